"""Write files whole or not at all, and never over someone's own."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...errors import InputError
from .signals import uninterrupted, unwound_first

MANIFEST = ".jaxepi-files.json"
# These kinds of result name their report and summary alike. Each is known by the first of
# these files that it has.
_KINDS = {
    "plan.csv": "a plan",
    "epidemic.csv": "a simulation",
    "rt.csv": "a forecast",
    "scores.csv": "a backtest",
    "compare.csv": "a comparison",
    "draws.csv": "a fit",
}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _manifest(folder: Path) -> dict[str, str]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


@contextmanager
def _writing(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{place}: cannot write here ({error.strerror or error}). Earlier results are as they "
            "were. Close any program that has them open, free some space, or choose another place."
        ) from None


def check_destination(
    folder: Path, names: Collection[str], force: bool, inputs: Collection[Path] = ()
) -> None:
    """Refuse, before any long work, a folder in which these files cannot or must not be written.

    A file may be replaced if jaxepi wrote it for the same kind of result, and it has not changed
    since. Not even `force` replaces one of the `inputs`.
    """
    with _writing(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"{existing}: this is a file, but a folder is needed. Choose another.")
        tempfile.TemporaryFile(dir=existing).close()
        _refuse_inputs(folder, names, inputs)
        others = _other_kinds(folder, names)
        if others and not force:
            raise InputError(
                f"{folder}: this holds {_KINDS[others[0]]}, whose report would be replaced. Choose "
                "another folder, or use --force (force=True in Python)."
            )
        ours = _manifest(folder)
        for name in names:
            path = folder / name
            if path.parent.is_file():
                raise InputError(
                    f"{path.parent}: a file is in the way. Move it, or write elsewhere."
                )
            if path.is_dir():
                raise InputError(f"{path}: a folder is in the way. Move it, or write elsewhere.")
            if not force and path.exists() and ours.get(name) != _digest(path.read_bytes()):
                raise InputError(
                    f"{path}: this file was edited, or is not from jaxepi, and would be replaced. "
                    "Choose another folder, or pass --force (force=True in Python)."
                )


def _refuse_inputs(folder: Path, names: Collection[str], inputs: Collection[Path]) -> None:
    for path, read in itertools.product((folder / name for name in names), inputs):
        if path.exists() and read.exists() and path.samefile(read):
            raise InputError(
                f"{path}: this is an input of the run, and would be replaced. Choose another "
                "folder, or read from a copy."
            )


def _other_kinds(folder: Path, names: Collection[str]) -> list[str]:
    """The files that mark another kind of result, whose report would be lost to these names."""
    own = next((name for name in _KINDS if name in names), None)
    marks = [name for name in written_before(folder, _KINDS) if (folder / name).exists()]
    if own is None or marks[:1] == [own]:
        return []
    return [name for name in marks if name != own]


def _put(path: Path, source: Path | None) -> None:
    """Move a file to `path`. With none, leave nothing there."""
    if source is None:
        path.unlink(missing_ok=True)
    else:
        os.replace(source, path)


def _move_in(moves: Mapping[Path, Path | None], backups: Mapping[Path, Path]) -> None:
    """Replace or remove every file. If one cannot be, put back those that were."""
    done: list[Path] = []
    try:
        for path, new in moves.items():
            with _writing(path):
                _put(path, new)
            done.append(path)
    except InputError:
        for path in done:
            _put(path, backups.get(path))
        raise


def replace_files(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Write all the files aside, then move them in: all of them, or none. `None` removes a file.

    They are staged in the folder itself. On Windows they would keep a private folder's permissions.
    """
    with unwound_first(), _writing(folder), ExitStack() as cleanup:

        def aside() -> Path:
            path = folder / f".jaxepi-{uuid.uuid4().hex}"
            cleanup.callback(_discard, path)
            return path

        folder.mkdir(parents=True, exist_ok=True)
        moves: dict[Path, Path | None] = {}
        for name, content in files.items():
            path = folder / name
            if path.parent != folder:
                cleanup.callback(_discard_if_empty, path.parent)
                path.parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                moves[path] = None
            else:
                new = aside()
                moves[path] = new
                with open(new, "xb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
        # The last move needs no backup, since nothing after it can fail.
        backups = {path: aside() for path in list(moves)[:-1] if path.exists()}
        for path, backup in backups.items():
            try:
                os.link(path, backup)
            except OSError:  # Not every file system has hard links.
                with _writing(path):
                    shutil.copy2(path, backup)
        with uninterrupted():
            _move_in(moves, backups)
            cleanup.close()


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _discard_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def written_before(folder: Path, names: Iterable[str]) -> list[str]:
    ours = _manifest(folder)
    return [name for name in names if name in ours]


def write_results(folder: Path, files: Mapping[str, bytes | None], force: bool) -> None:
    """Replace a set of results, and note their checksums so that later edits are noticed.

    `None` removes what an earlier run left under a name, and never a file of someone's own.
    """
    earlier = written_before(folder, files)
    changes = {
        name: content for name, content in files.items() if content is not None or name in earlier
    }
    check_destination(folder, changes, force)
    # Another kind's data stays, but no longer stands for what the folder holds.
    gone = {*changes, *_other_kinds(folder, changes)}
    manifest = {name: digest for name, digest in _manifest(folder).items() if name not in gone}
    for name, content in changes.items():
        if content is not None:
            manifest[name] = _digest(content)
    replace_files(folder, {**changes, MANIFEST: json.dumps(manifest, indent=1).encode()})


def write_file(path: Path, content: bytes, force: bool) -> None:
    """Write one file, over an existing one only if forced."""
    if path.exists() and not force:
        raise InputError(
            f"{path}: this file exists. Choose another, or pass --force (force=True in Python)."
        )
    replace_files(path.parent, {path.name: content})


def check_format(found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError("this file has no jaxepi format version, so jaxepi did not write it.")
    if found > newest:
        raise InputError(
            f"this file has format {found}, and this jaxepi reads up to {newest}. Upgrade jaxepi."
        )
