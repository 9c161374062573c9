"""From a path to UTF-8 text: unpacking and decoding, within the limits."""

import bz2
import codecs
import gzip
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import IO, Any, Literal

from ... import limits
from ...errors import InputError, listing, position, warn

_CHUNK = 2**24
# So much of a packed file is held in memory before its whole size is known.
_KEPT_UNCOUNTED = 2**26
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# The first bytes of formats that people try, so that the refusal can name them.
_UNREAD = {
    rb"PAR1": "Parquet",
    rb"ARROW1": "Arrow or Feather",
    rb"\x89HDF|CDF[\x01\x02]": "HDF5 or NetCDF",
    rb"\x93NUMPY": "NumPy",
    rb"\x80[\x02-\x05]": "Python pickle",
    rb"MATLAB \d": "MATLAB",
    rb"RD[XA]\d\n|X\n\0\0\0": "R data",
    rb"SQLite format": "SQLite",
    rb"<stata_dta>": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"%PDF-": "PDF",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "7z or RAR",
    rb"(?s:.{257})ustar[ \0]": "tar",
    rb"(?s:PK.{28})mimetypeapplication/vnd.oasis": "OpenDocument",
    rb"(?i:\s*<(!doctype html|html|table))": "HTML",
}
# The little-endian mark of UTF-32 starts with that of UTF-16, so it must be tried first.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


@dataclass(frozen=True)
class File:
    """A path, with whatever the file itself leaves open. Every reader takes one for a path.

    Attributes:
        file: Where it is.
        sheet: The sheet of an Excel workbook.
        member: The member of a zip archive.
        encoding: The code page of text that is not Unicode, such as `"cp1251"`.
        delimiter: What separates the columns; `" "` stands for any run of blanks.
        decimal: The decimal mark, which settles a number such as `1,234`.
        header: Whether the first row names the columns.
        where: Keep only the rows that have, in each of these columns, this value or one of a list.
        skip: Leave out the rows in which a cell is one of these, such as `"Unknown"`.
        sum_over: Add up the rows that differ only in these columns, such as `"district"`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("met.csv").write_text("i;j;ward\\nann;bo;A\\nbo;cy;A\\ncy;di;B\\n")
        >>> len(je.read_network(je.File("met.csv", where={"ward": "A"})).edges)
        2
    """

    file: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    where: Mapping[str, Any] | None = field(default=None, hash=False)
    skip: str | Sequence[Any] = field(default=(), hash=False)
    sum_over: str | Sequence[str | int] = field(default=(), hash=False)
    # The key of a scenario that names the file, and that key's table.
    _key: str = field(default="", compare=False, repr=False)
    _given: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'{self}: decimal must be "." or ",", not {self.decimal!r}.')

    def __str__(self) -> str:
        return os.fspath(self.file) + (f", sheet {self.sheet!r}" if self.sheet else "")

    @property
    def given_path(self) -> str:
        """The path as it was written, without the folder of the scenario that names it."""
        return self._given.get("file", str(self.file))

    @property
    def record_key(self) -> str:
        """What tells this use of the file from every other in a scenario."""
        # Each resource may have deliveries, so that key alone does not say which are meant.
        if self._key in ("", "deliveries"):
            return repr((self, self._given))
        return self._key

    def as_toml(self, options: Mapping[str, Any]) -> str:
        """The scenario's line for this file, with these options. Outside one, just the options."""
        if not self._key:
            return ", ".join(f"{name} = {toml_value(value)}" for name, value in options.items())
        return f"{self._key} = {toml_value({**self._given, **options})}"


FileLike = File | str | os.PathLike[str]


def as_file(file: FileLike) -> File:
    return file if isinstance(file, File) else File(file)


def option(name: str, value: str) -> str:
    """How to set an option of a file, for a message."""
    flag = f"for inspect, --{name}; " if name in File.__annotations__ else ""
    return f'{name} = {value} ({flag}in a scenario, {{file = "...", {name} = {value}}})'


def toml_entry(key: str, value: Any) -> str:
    is_bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
    return f"{key if is_bare else toml_value(key)} = {toml_value(value)}"


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_entry(key, item) for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def line_with(file: File, **options: Any) -> str:
    """The line of a scenario that names a file, with these options added, for a message."""
    if "where" in options:
        options["where"] = {**(file.where or {}), **options["where"]}
    return file.as_toml(options)


def _refuse_unread(data: bytes) -> None:
    # A text may start with "PAR1" by chance, so a binary format must also hold a zero byte.
    for signature, name in _UNREAD.items():
        if re.match(signature, data[:400]) and (b"\0" in data or name in ("HTML", "PDF")):
            raise InputError(f"this is a {name} file, which is not read. Save it as CSV or .xlsx.")


def read_bytes(file: File, limit: int = limits.FILE_BYTES) -> bytes:
    """A file's content, unpacked if its first bytes say that it is packed."""
    path = Path(file.file)
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file. Name the file itself, not its folder.")
        limits.check("bytes", path.stat().st_size, limit, "Split or thin the file.")
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(
            "there is no such file. Check the path, which in a scenario starts from the "
            "scenario's own folder."
        ) from None
    except InputError:  # It is a ValueError, which the next clause would reword.
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"the file cannot be read ({error}). Check its path and rights.") from None
    try:
        return _unpacked(data, file.member, min(limit, limits.UNPACKED_BYTES))
    except InputError:
        raise
    except ARCHIVE_ERRORS as error:
        raise InputError(
            f"the archive cannot be unpacked ({error}). It may be cut short, damaged or locked: "
            "fetch it again, or unpack it yourself."
        ) from None


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook" in data


def _unpacked(data: bytes, member: str | None, limit: int) -> bytes:
    for magic, opener in _STREAMS.items():
        if data.startswith(magic):
            return _drained(lambda opener=opener: opener(BytesIO(data)), limit)
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return data
    _refuse_unread(data)
    archive = zipfile.ZipFile(BytesIO(data))
    if "xl/workbook.xml" in archive.namelist():
        return data
    names = tuple(
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
    )
    if not names:
        raise InputError("the archive is empty.")
    if member is None and len(names) > 1:
        remedy = option("member", f'"{names[0]}"')
        raise InputError(f"the archive holds {listing(names)}. Choose one with {remedy}.")
    name = names[0 if member is None else position("member", member, names)]
    limits.check("unpacked bytes", archive.getinfo(name).file_size, limit, "Thin the file.")
    return _drained(lambda: archive.open(name), limit)


def _drained(opened: Callable[[], IO[bytes]], limit: int) -> bytes:
    """Read a stream. A large one is first measured without being kept, lest it fill the memory."""
    with opened() as stream:
        start = stream.read(min(_KEPT_UNCOUNTED, limit + 1))
        size = len(start)
        while size <= limit and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
    limits.check("unpacked bytes or more", size, limit, "Thin the file.")
    if size == len(start):
        return start
    with opened() as stream:
        return stream.read(size)


def to_utf8(data: bytes, file: File) -> bytes:
    """Text in any encoding and with any line ends, as UTF-8 with plain line feeds."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or locked Excel workbook. Save it as .xlsx or as CSV.")
    _refuse_unread(data)
    marked = next((name for bom, name in _BOMS if data.startswith(bom)), None)
    encoding = marked or file.encoding or _unmarked_utf16(data[:4096])
    if encoding is None and not data.isascii():
        encoding = _utf8_or_western(data, file)
    if encoding is not None:
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except LookupError:
            raise InputError(f'{encoding!r} is no known encoding. One is "cp1252".') from None
        except ValueError as error:
            remedy = option("encoding", '"..."')
            raise InputError(f"this is not {encoding} text ({error}). Set {remedy}.") from None
    if b"\0" in data:
        raise InputError("this is not a text file. Save it as CSV, plain text or .xlsx.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"```" in data or b"~~~" in data:  # The fence of a block that was copied from Markdown.
        data = re.sub(rb"(?m)^ {0,3}(```|~~~)[`~]*[ \w-]*$", b"", data)
    return data.removesuffix(b"\x1a")  # DOS ends a file with it.


def _unmarked_utf16(start: bytes) -> str | None:
    """Latin text in UTF-16 has many zero bytes, nearly all on one side of their pair."""
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    many = max(even, odd) >= len(start) / 8
    one_sided = 4 * min(even, odd) < max(even, odd)
    if not (many and one_sided):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _utf8_or_western(data: bytes, file: File) -> str:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        text = data.decode(errors="replace")
        faults = text.count("\ufffd")
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        # In another code page, nearly every character beyond ASCII would be a fault.
        if beyond_ascii > 3 * faults:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} has a byte that is not UTF-8, unlike the rest. Retype it."
            ) from None
    else:
        return "utf-8"
    if b"\0" not in data:
        remedy = option("encoding", '"cp1251"')
        warn(
            f"{file}: this is not Unicode, so it is read as Western European text. If names look "
            f"wrong, give the right code page, such as {remedy}."
        )
    # These five bytes have no meaning in the Windows code page.
    return "latin-1" if any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d") else "cp1252"
