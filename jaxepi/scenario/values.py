"""The kinds of value in a scenario file, such as an amount or a value by group."""

import datetime
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, PlainValidator

from ..errors import InputError, about, position
from ..fitting.priors import median_and_sd
from ..io.text.numbers import is_number, parse
from ..models.delays import as_delay
from .symbols import as_whole, day_number, parameter

_DISTRIBUTIONS = ("uniform", "normal", "lognormal")
POOLING = ("by", "shared")
_USUALLY_SHARED = 0.5


class Share(NamedTuple):
    """An amount written as a share of the population."""

    fraction: float


class Timed(NamedTuple):
    """A value that changes with time."""

    days: list[float]
    values: list[Any]


def is_array(value: Any) -> bool:
    """Whether a value by group is a draw or is being fitted, and so is an array and no list."""
    return getattr(value.fraction if isinstance(value, Share) else value, "ndim", 0) > 0


def _number(value: Any) -> float:
    if (named := parameter(value)) is not None:
        return named
    if isinstance(value, str):
        # Either mark may be the decimal one. Where both can be, the point wins.
        attempts = [parse(value, mark) for mark in ".,"]
        readings = [number for number in attempts if number is not None]
        if len(set(readings)) > 1 and "," in value:
            raise InputError(f"{value!r} can be read in two ways. Write it without the comma.")
        if readings:
            value = readings[0]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number, not {value!r:.60}.")
    # This refuses NaN too, and an integer that is too large to become a float.
    if not abs(value) < 1e300:
        raise InputError(f"expected a finite number, not {value!r:.60}.")
    return float(value)


def _at_least_zero(value: Any) -> float:
    number = _number(value)
    if number < 0:
        raise InputError(f"expected a number that is at least 0, not {value!r}.")
    return number


def as_amount(value: Any) -> float | Share:
    number = _at_least_zero(value)
    return Share(number) if isinstance(value, str) and "%" in value else number


def _amounts(value: Any) -> float | Share | list[float | Share] | dict[str, float | Share]:
    if isinstance(value, dict) and value:
        return {str(key): as_amount(item) for key, item in value.items()}
    if isinstance(value, list) and value:
        return [as_amount(item) for item in value]
    return as_amount(value)


def _cases(value: Any) -> Any:
    """A list with text in it may be of ids, which must stay as they are written."""
    if isinstance(value, list):
        texts = [item for item in value if isinstance(item, str) and parameter(item) is None]
        if texts and not any("%" in text for text in texts):
            return [str(item) for item in value]
    return _amounts(value)


def _by_group(value: Any) -> float | str | list[Any] | dict[str, float]:
    if isinstance(value, dict):
        return {str(label): _at_least_zero(item) for label, item in value.items()}
    if isinstance(value, list):
        return _factors(value) if _is_product(value) else [*map(_at_least_zero, value)]
    return value if _is_name(value) else _at_least_zero(value)


def _counts(value: Any) -> Any:
    """People by group, in the forms of `_by_group`. A percentage stays a share."""
    if _is_product(value):
        return _factors(value)
    return value if _is_name(value) else _amounts(value)


def _is_product(value: Any) -> bool:
    """It starts with a column, or with parameters and then a column."""
    if not isinstance(value, list):
        return False
    return _is_name(next((item for item in value if parameter(item) is None), None))


def _factors(product: list[Any]) -> list[str | float]:
    factors = [factor if _is_name(factor) else _at_least_zero(factor) for factor in product]
    # The column in front tells a product from a list by group.
    first = next(at for at, factor in enumerate(factors) if isinstance(factor, str))
    return [factors.pop(first), *factors]


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and not is_number(value) and parameter(value) is None


def _is_schedule(value: Any) -> bool:
    return isinstance(value, dict) and set(value) == {"days", "values"}


def _in_time(read: Callable[[Any], Any], value: Any) -> Any:
    """A value that `read` takes, or a schedule of them."""
    if not _is_schedule(value):
        return read(value)
    if not all(isinstance(part, list) and part for part in value.values()):
        raise InputError("a schedule has two lists, as in {days = [0, 30], values = [0.1, 0.2]}.")
    return Timed([*map(_day_or_date, value["days"])], [*map(read, value["values"])])


def _timed(read: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: _in_time(read, value))


def _day_or_date(value: Any) -> float:
    return _at_least_zero(day_number(value))


def _days_by_group(value: Any) -> Any:
    if isinstance(value, dict):
        return _by_group({label: day_number(day) for label, day in value.items()})
    return _by_group([*map(day_number, value)] if isinstance(value, list) else day_number(value))


def _amounts_by_day(value: Any) -> Any:
    if isinstance(value, dict):
        by_number = {str(day_number(day)): amount for day, amount in value.items()}
        if len(by_number) < len(value):
            raise InputError("one day is there twice, by its number and its date. Keep one.")
        return _amounts(by_number)
    return _amounts(value)


def _target(value: Any) -> str | dict[str, Any]:
    if isinstance(value, dict):
        return {str(name): _in_time(_by_group, item) for name, item in value.items()}
    if not isinstance(value, str):
        raise InputError(
            f"expected a compartment, or a table of them with numbers, not {value!r:.60}."
        )
    return value


def _parameters(table: Any) -> dict[str, float]:
    if not isinstance(table, dict):
        raise InputError(f"expected a table of names with numbers, not {table!r:.60}.")
    for name, value in table.items():
        if not name.isidentifier() or name in ("rest", "default") or is_number(name):
            raise InputError(f"{name!r} cannot be a name. Use another, of letters, digits and _.")
        if isinstance(value, str) and ("%" in value or value in table):
            raise InputError(f"{name} must be a plain number, not {value!r:.60}.")
    found = {}
    for name, value in table.items():
        with about(name):
            found[name] = _number(value)
    return found


def _compartments(value: Any) -> str | list[str] | dict[str, Any]:
    is_list = isinstance(value, list) and all(isinstance(name, str) for name in value)
    return value if is_list else _target(value)


def _regrouping(value: Any) -> list[int] | dict[str, list[str]]:
    if isinstance(value, dict):
        return {new: [str(label) for label in _listed(old)] for new, old in value.items()}
    return [_whole(age) for age in _listed(value)]


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date) or _is_name(value)


def _timestamp(value: Any) -> float | str:
    return str(value) if _is_date(value) else _number(value)


def _date(value: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(value)[:10])
    except ValueError:
        raise InputError(f"expected a date such as 2021-01-31, not {value!r:.60}.") from None


def _day(value: Any) -> float | datetime.date:
    return _date(value) if _is_date(value) else _at_least_zero(value)


def _delay(value: Any) -> Any:
    if isinstance(value, list):
        found: Any = [_at_least_zero(share) for share in value]
    elif isinstance(value, dict):
        found = {_kind(kind): _numbers_in(numbers) for kind, numbers in value.items()}
    else:
        return _at_least_zero(value)
    as_delay(found)  # Refuses one that is no distribution.
    return found


def _numbers_in(value: Any) -> Any:
    if isinstance(value, dict):
        return {plain_key(key): _number(item) for key, item in value.items()}
    return [_number(item) for item in _listed(value)]


def _weekdays(value: Any) -> bool | list[float]:
    if isinstance(value, bool):
        return value
    if not isinstance(value, list) or len(value) != 7:
        raise InputError("expected true, to fit them, or seven factors from Monday on.")
    return [_at_least_zero(factor) for factor in value]


def _distribution(value: Any) -> dict[str, Any]:
    """A distribution, and after it any keys that give one number to each group or region."""
    if not isinstance(value, dict):
        return _one_distribution(value)
    pooling = {plain_key(key): item for key, item in value.items() if plain_key(key) in POOLING}
    found = _one_distribution({k: v for k, v in value.items() if plain_key(k) not in POOLING})
    if not pooling:
        return found
    if "by" not in pooling:
        raise InputError('shared needs by = "region" or "group".')
    by = plain_key(str(pooling["by"]))
    position("value of by,", by, ("region", "group"))
    shared = _at_least_zero(pooling.get("shared", _USUALLY_SHARED))
    if shared >= 1:
        raise InputError("shared must be below 1. For one number for all, remove it and by.")
    return found | {"by": by, "shared": shared}


def _one_distribution(value: Any) -> dict[str, Any]:
    if isinstance(value, dict) and "median" in value:
        raise InputError("name the distribution, as in { lognormal = { median = 4, sd = 0.2 } }.")
    if not isinstance(value, dict) or len(value) != 1:
        raise InputError("expected one distribution, as in { uniform = [0.02, 0.05] }.")
    ((name, numbers),) = value.items()
    kind = _kind(name)
    position("distribution", kind, _DISTRIBUTIONS)  # Refuses one that is unknown.
    if isinstance(numbers, dict):
        table = {plain_key(str(key)): item for key, item in numbers.items()}
        if len(table) < len(numbers):
            raise InputError(f"{name} has one key twice. Remove one.")
        median, sd = median_and_sd(kind, table)
        return {kind: {"median": as_amount(median), "sd": _number(sd)}}
    if not isinstance(numbers, list) or len(numbers) != 2:
        raise InputError(f"{name} takes a list of two numbers, not {numbers!r:.60}.")
    read = [as_amount(n) if isinstance(n, str) and "%" in n else _number(n) for n in numbers]
    return {kind: read}


def _kind(name: str) -> str:
    return plain_key(name).replace("_", "")


def _is_part_of_key(name: str, value: Any) -> bool:
    """Whether an entry leads on to a distribution. A group may be named like one, as "normal"."""
    if not isinstance(value, dict):
        return False
    holds_more = any(isinstance(item, dict | list) for item in value.values())
    return holds_more or _kind(name) not in _DISTRIBUTIONS


def _dotted(table: Any) -> Any:
    """TOML makes nested tables of `disease.beta = ...` without quotes. Join their keys again."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for key, value in table.items():
        entries = value.items() if isinstance(value, dict) else ()
        if entries and all(_is_part_of_key(*entry) for entry in entries):
            for rest, item in _dotted(value).items():
                flat[f"{key}.{rest}"] = item
        else:
            flat[key] = value
    return flat


def _whole(value: Any) -> int:
    number = _at_least_zero(value)
    if number % 1 or number >= 2**31:
        raise InputError(f"expected a whole number below {2**31:,}, not {value!r}.")
    return as_whole(number)


def _column(value: Any) -> str | int:
    return value if isinstance(value, str) else _whole(value)


def _one_or_several(read: Callable[[Any], Any]) -> PlainValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, list) and value:
            return [read(item) for item in value]
        return read(value)

    return PlainValidator(validate)


def _cell(value: Any) -> str | int:
    if not isinstance(value, str | int | float | datetime.date):
        raise InputError(f"expected text or a number, not {value!r:.60}.")
    return value if type(value) is int else str(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _keyword(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    words = value.casefold().replace("_", " ").split()
    return "-".join(words)


def _pair(value: Any) -> Any:
    """A list in a column's place is several that make one id, as "house+member" is."""
    if isinstance(value, list):
        return ["+".join(map(str, part)) if isinstance(part, list) else part for part in value]
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def plain_key(key: str) -> str:
    """A key without its letter case or stray spaces."""
    return "_".join(key.casefold().replace("-", " ").split())


# Pydantic's own check of a number would make a plain one of it, and lose a parameter's name.
Number = Annotated[float, PlainValidator(_at_least_zero)]
DayNumber = Annotated[float, PlainValidator(_day_or_date)]
DaysByGroup = Annotated[Any, PlainValidator(_days_by_group)]
NamedNumbers = Annotated[dict[str, float], PlainValidator(_parameters)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(le=1)]
Whole = Annotated[int, PlainValidator(_whole)]
Amount = Annotated[Any, PlainValidator(as_amount)]
Amounts = Annotated[Any, PlainValidator(_amounts_by_day)]
Cases = Annotated[Any, PlainValidator(_cases)]
ByGroup = Annotated[Any, PlainValidator(_by_group)]
Counts = Annotated[Any, PlainValidator(_counts)]
Varying = Annotated[Any, _timed(_by_group)]
VaryingNumber = Annotated[Any, _timed(_at_least_zero)]
VaryingAmount = Annotated[Any, _timed(as_amount)]
VaryingCounts = Annotated[Any, _timed(_counts)]
Target = Annotated[Any, PlainValidator(_target)]
Compartments = Annotated[Any, PlainValidator(_compartments)]
Regrouping = Annotated[Any, PlainValidator(_regrouping)]
Date = Annotated[Any, PlainValidator(_date)]
Day = Annotated[Any, PlainValidator(_day)]
Delay = Annotated[Any, PlainValidator(_delay)]
Weekdays = Annotated[Any, PlainValidator(_weekdays)]
Distribution = Annotated[Any, PlainValidator(_distribution)]
Dotted = BeforeValidator(_dotted)
Timestamp = Annotated[Any, PlainValidator(_timestamp)]
Signed = Annotated[float, PlainValidator(_number)]
ColumnName = Annotated[Any, PlainValidator(_column)]
ColumnNames = Annotated[Any, _one_or_several(_column)]
Cells = Annotated[Any, _one_or_several(_cell)]
ColumnPair = Annotated[list[ColumnName], BeforeValidator(_pair)]
Keyword = BeforeValidator(_keyword)
Listed = BeforeValidator(_listed)
Names = Annotated[list[str], Listed, Field(min_length=1)]
