"""What may stand in a scenario for a number: the name of a parameter, and for a day its date."""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..errors import InputError

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


class Named:
    """A number that knows the parameter which gave it, so that a draw can take its place."""

    name: str


class NamedFloat(Named, float):
    pass


class NamedInt(Named, int):
    pass


class Symbols(NamedTuple):
    parameters: Mapping[str, float]
    start_date: datetime.date | None


_SYMBOLS: ContextVar[Symbols | None] = ContextVar("symbols", default=None)


@contextmanager
def reading_with(symbols: Symbols) -> Iterator[None]:
    token = _SYMBOLS.set(symbols)
    try:
        yield
    finally:
        _SYMBOLS.reset(token)


def parameter(value: Any) -> NamedFloat | None:
    """What a parameter of this name holds, if there is one."""
    symbols = _SYMBOLS.get()
    if symbols is None or not isinstance(value, str) or value not in symbols.parameters:
        return None
    found = NamedFloat(symbols.parameters[value])
    found.name = value
    return found


def as_whole(number: float) -> int:
    if not isinstance(number, Named):
        return int(number)
    found = NamedInt(number)
    found.name = number.name
    return found


def day_number(value: Any) -> Any:
    """The day that a date is, counted from `time.start_date`. Anything else as it is."""
    if not isinstance(value, datetime.date) and not _DATE.fullmatch(str(value)):
        return value
    symbols = _SYMBOLS.get()
    try:
        date = datetime.date.fromisoformat(str(value)[:10])
    except ValueError:
        raise InputError(f"there is no date {value}.") from None
    if symbols is None or symbols.start_date is None or date < symbols.start_date:
        raise InputError(f"the date {date} needs a time.start_date that is no later.")
    return (date - symbols.start_date).days
