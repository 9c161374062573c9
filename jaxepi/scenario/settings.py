"""From a scenario's TOML text and overrides to checked settings."""

import contextlib
import copy
import datetime
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from .. import limits
from ..errors import InputError, unknown
from ..io.text.files import File, read_bytes, to_utf8
from .schema import ScenarioFile
from .symbols import Named, Symbols, reading_with
from .values import Date, NamedNumbers, Share, Timed, plain_key

# Only one of each pair may be given, so an override of one removes the other.
_RIVALS: dict[tuple[str, ...], str] = {("disease", "r0"): "beta", ("disease", "beta"): "r0"}
_HINTS = (
    (r"=\s*[\d.,]+\s*%", 'Put a share in quotes, as in "0.6%".'),
    (r"=\s*\d+(,\d+)+", "Write numbers with a decimal point and without separators, as in 4.5."),
    (r"[“”‘’]", 'Use straight quotes (").'),
    (r'".*\\', "Write paths with / or put them in single quotes."),
    (r"=\s*[A-Za-z./]", "Put text in quotes."),
)


def read_toml(file: File) -> dict[str, Any]:
    text = to_utf8(read_bytes(file, limits.SCENARIO_BYTES), file).decode()
    # Text pasted from a web page has no-break spaces, which TOML does not take for spaces.
    return _parse(text.replace("\xa0", " "))


def _parse(text: str) -> dict[str, Any]:
    # The parser's time grows with the square of a dotted key's length.
    keys = (re.split("[=#]", line)[0] for line in text.split("\n"))
    if any(key.count(".") - key.count(",") > limits.NESTING for key in keys):
        raise InputError(f"a key is nested past the limit of {limits.NESTING} levels. Flatten it.")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"values are nested past the limit of {limits.NESTING} levels.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        at = int(found[1]) - 1 if found else -1  # A fault at the very end has no line number.
        line = text.split("\n")[at][:200]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct it.")
        raise InputError(f"this is not valid TOML: {error}, in {line.strip()!r}. {hint}") from None
    _check_depth(document, 0)
    return document


def _check_depth(value: Any, depth: int) -> None:
    limits.check("levels of nesting", depth, limits.NESTING, "Flatten the file.")
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        for item in items:
            _check_depth(item, depth + 1)


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it is valid, and otherwise text."""
    try:
        document = _parse(f"value = {text}")
    except InputError:
        return text.strip()
    return document["value"] if len(document) == 1 else text


def overridden(document: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set. A number in a key picks an entry of a list, counted from 1."""
    document = copy.deepcopy(document)
    for key, value in overrides.items():
        parts = _parts(key)
        *path, last = parts
        # The constraints are a list and not a table, so they alone are set whole.
        needs_table = not path and plain_key(last) != "constraints"
        if needs_table or len(parts) > limits.NESTING:
            raise InputError(f"cannot set {key!r}. A key reads table.key, as in disease.r0.")
        table: Any = document
        for part in path:
            slot = _slot(table, part, key)
            if isinstance(table, dict):
                inner = table.setdefault(slot, {})
                if isinstance(inner, str):  # A path alone is short for a table that holds it.
                    table[slot] = {"file": inner}
            table = table[slot]
        slot = _slot(table, last, key)
        table[slot] = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        rival = _RIVALS.get(tuple(map(plain_key, parts)))
        if rival:
            table.pop(_slot(table, rival, key), None)
    _refuse_repeats(document, overrides)
    return document


def _refuse_repeats(document: dict[str, Any], keys: Iterable[str]) -> None:
    """A key may change part of a table that an earlier one gave, but must not undo it."""
    earlier: dict[tuple[Any, ...], str] = {}
    for key in keys:
        address = _address(document, key)
        if address in earlier:
            raise InputError(f"{key!r} would take the place of {earlier[address]!r}. Keep one.")
        for depth in range(1, len(address) + 1):
            earlier[address[:depth]] = key


def undone(document: dict[str, Any], keys: Iterable[str], by: Iterable[str]) -> list[str]:
    """Those of `keys` that have no effect once the others are set, however each is spelt."""
    taken = {_address(document, key) for key in by}

    def is_undone(key: str) -> bool:
        address = _address(document, key)
        return any(address[:depth] in taken for depth in range(1, len(address) + 1))

    return list(filter(is_undone, keys))


def _address(document: dict[str, Any], key: str) -> tuple[Any, ...]:
    """The same for two keys if they set the same thing."""
    parts = _parts(key)
    plain = tuple(map(plain_key, parts))
    if plain in _RIVALS:
        return plain[0], min(plain[1], _RIVALS[plain])
    address: list[Any] = []
    table: Any = document
    for part, name in zip(parts, plain, strict=True):
        if isinstance(table, list) and part.isdecimal() and 1 <= int(part) <= len(table):
            address.append(int(part))
            table = table[int(part) - 1]
        elif isinstance(table, dict):
            # Labels that differ only in letter case are different groups, if the table has both.
            alike = [own for own in table if plain_key(own) == name]
            slot = _slot(table, part, key)
            address.append(slot if len(alike) > 1 else name)
            table = table.get(slot)
        else:
            address.append(name)
            table = None
    return tuple(address)


def holds_entries(document: dict[str, Any], key: str) -> bool:
    """Whether the file has a list or a table under a dotted key."""
    table: Any = document
    for part in _parts(key):
        if not isinstance(table, dict | list):
            return False
        slot = _slot(table, part, key)
        table = table.get(slot) if isinstance(table, dict) else table[slot]
    return isinstance(table, dict | list)


def _parts(key: str) -> list[str]:
    """A prior or a range is under a scenario key, whose own dots do not divide it."""
    found = re.fullmatch(r'(?i)(fit)\.(priors)\."?(.+?)"?|(uncertainty)\.(ranges)\."?(.+?)"?', key)
    return [part for part in found.groups() if part] if found else key.split(".")


def _slot(table: Any, part: str, key: str) -> Any:
    """The index in a list, or the table's own spelling of the key, that `part` stands for."""
    is_number = re.fullmatch("[0-9]{1,6}", part)
    if isinstance(table, list) and is_number and 1 <= int(part) <= len(table):
        return int(part) - 1
    if not isinstance(table, dict):
        raise InputError(f"cannot set {key!r}: there is no table or list entry at {part!r}.")
    if part in table:
        return part
    return next((name for name in table if plain_key(name) == plain_key(part)), part)


def _entries(table: Any) -> Any:
    """A section or a schedule as a dictionary under the file's keys. Anything else as it is."""
    if isinstance(table, BaseModel):
        fields = type(table).model_fields
        return {fields[name].alias or name: value for name, value in table}
    return table._asdict() if isinstance(table, Timed) else table


def _place(table: Any, part: str, key: str) -> Any:
    if table is None:
        raise InputError(f"{key}: there is no table to hold {part!r}. Add it.")
    entries = _entries(table)
    slot = _slot(entries, part, key)
    if isinstance(entries, dict) and slot not in entries:
        raise InputError(f"{key}: {unknown('key', part, entries)}")
    return slot


def value_of(settings: ScenarioFile, key: str) -> Any:
    """What a dotted key holds, or None if its table leaves it out."""
    table: Any = settings
    for part in key.split("."):
        slot = _place(table, part, key)
        table = _entries(table)[slot]
    return table


def with_value(table: Any, key: str, value: Any) -> Any:
    """Settings in which a dotted key holds another value, which is not checked."""
    part, _, rest = key.partition(".")
    slot = _place(table, part, key)
    entries = copy.copy(_entries(table))
    entries[slot] = with_value(entries[slot], rest, value) if rest else value
    if isinstance(table, BaseModel):
        fields = type(table).model_fields
        name = next(name for name, field in fields.items() if (field.alias or name) == slot)
        return table.model_copy(update={name: entries[slot]})
    return Timed(**entries) if isinstance(table, Timed) else entries


def parameter_places(value: Any, key: str = "") -> Iterator[tuple[str, Named]]:
    """Each dotted key at which a parameter stands, with its number there."""
    if isinstance(value, Named):
        yield key, value
    entries = _entries(value)
    if isinstance(entries, list):
        entries = dict(enumerate(entries, 1))
    for name, item in entries.items() if isinstance(entries, dict) else ():
        yield from parameter_places(item, f"{key}.{name}".lstrip("."))


def parameter_name(settings: ScenarioFile, key: str) -> str:
    """As the file spells it, or nothing if a key is no parameter's."""
    section, _, name = key.partition(".")
    return _slot(settings.parameters or {}, name, key) if plain_key(section) == "parameters" else ""


def keys_behind(settings: ScenarioFile, key: str) -> list[str]:
    """The places of a key such as `parameters.stay`. Any other stands for itself."""
    name = parameter_name(settings, key)
    if not name:
        return [key]
    return [place for place, number in parameter_places(settings) if number.name == name]


def with_parameters(value: Any, numbers: Mapping[str, Any]) -> Any:
    """Settings with other numbers wherever these parameters stand. They are not checked."""
    if isinstance(value, Named):
        return numbers.get(value.name, value)
    if isinstance(value, BaseModel):
        changes = {
            name: with_parameters(getattr(value, name), numbers) for name in value.model_fields_set
        }
        return value.model_copy(update=changes)
    if isinstance(value, Timed):
        return Timed(*(with_parameters(part, numbers) for part in value))
    if isinstance(value, dict):
        return {name: with_parameters(item, numbers) for name, item in value.items()}
    return [with_parameters(item, numbers) for item in value] if isinstance(value, list) else value


class _Symbols(BaseModel):
    """The keys that the others are read by. They are checked again with the rest."""

    model_config = ConfigDict(defer_build=True)

    parameters: NamedNumbers = {}
    start_date: Date = None


def _symbols(document: dict[str, Any]) -> Symbols:
    def under(table: Any, key: str) -> dict[str, Any]:
        items = table.items() if isinstance(table, dict) else ()
        return next(({key: value} for name, value in items if plain_key(name) == key), {})

    dated = under(under(document, "time").get("time"), "start_date")
    named = under(document, "parameters")
    found = _Symbols.model_validate(named)
    with contextlib.suppress(ValidationError):  # Its fault is told with its place, later.
        found = _Symbols.model_validate(named | dated)
    return Symbols(found.parameters, found.start_date)


def validated(document: dict[str, Any]) -> ScenarioFile:
    try:
        with reading_with(_symbols(document)):
            return ScenarioFile.model_validate(document)
    except ValidationError as error:
        raise InputError(_describe(error.errors()[0])) from None


def _describe(fault: Mapping[str, Any]) -> str:
    # A scenario counts the entries of a list from 1.
    parts = [part + 1 if isinstance(part, int) else part for part in fault["loc"]]
    place = ".".join(map(str, parts))
    if fault["type"] == "missing":
        return f"{place} is missing. Add it; `jaxepi init` writes a scenario with every table."
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        cause = f"{fault['msg'].replace('Input', 'the value', 1)}, not {fault['input']!r:.60}."
    return f"{place}: {cause}" if place else cause


def as_plain(value: Any) -> Any:
    """Settings, defaults included, as the plain values that a scenario file would hold."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {fields[key].alias or key: as_plain(item) for key, item in value if item is not None}
    if isinstance(value, Named):
        return value.name
    if isinstance(value, Share):
        return f"{100 * value.fraction:.12g}%"
    if isinstance(value, Timed):
        return as_plain(value._asdict())
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
