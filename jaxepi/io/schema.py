"""The keys of a scenario file, and the values that each may take."""

import math
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    model_validator,
)

from ..errors import InputError, unknown
from .numbers import parse


class Share(NamedTuple):
    """An amount written as a share of the population."""

    fraction: float


def _number(value: Any) -> float:
    if isinstance(value, str):
        readings = {parse(value, mark) for mark in ".,"} - {None}
        if len(readings) > 1 and "," in value:
            raise InputError(f"{value!r} can be read in two ways. Write it without the comma.")
        if readings:
            value = next(r for mark in ".," if (r := parse(value, mark)) is not None)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number, not {value!r:.60}.")
    if not abs(value) < 1e300 or math.isnan(value):
        raise InputError(f"expected a finite number, not {value!r:.60}.")
    return float(value)


def _at_least_zero(value: Any) -> float:
    if (number := _number(value)) < 0:
        raise InputError(f"expected a number that is at least 0, not {value!r}.")
    return number


def _amount(value: Any) -> float | Share:
    number = _at_least_zero(value)
    return Share(number) if isinstance(value, str) and "%" in value else number


def _amounts(value: Any) -> float | Share | list[float | Share] | dict[str, float | Share]:
    if isinstance(value, dict) and value:
        return {str(key): _amount(item) for key, item in value.items()}
    return (
        [_amount(item) for item in value] if isinstance(value, list) and value else _amount(value)
    )


def _by_group(value: Any) -> float | str | list[float] | dict[str, float]:
    if isinstance(value, dict):
        return {str(label): _at_least_zero(item) for label, item in value.items()}
    if isinstance(value, list):
        return [_at_least_zero(item) for item in value]
    if isinstance(value, str) and all(parse(value, mark) is None for mark in ".,"):
        return value
    return _at_least_zero(value)


def _whole(value: Any) -> int:
    if (number := _at_least_zero(value)) % 1 or number >= 2**31:
        raise InputError(f"expected a whole number below {2**31:,}, not {value!r}.")
    return int(number)


def _column(value: Any) -> str | int:
    return value if isinstance(value, str) else _whole(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _keyword(value: Any) -> Any:
    return "-".join(value.casefold().replace("_", " ").split()) if isinstance(value, str) else value


def _pair(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def plain_key(key: str) -> str:
    """A key without its letter case or stray spaces."""
    return "_".join(key.casefold().replace("-", " ").split())


Number = Annotated[float, BeforeValidator(_at_least_zero)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(le=1)]
Whole = Annotated[int, BeforeValidator(_whole)]
Amount = Annotated[Any, PlainValidator(_amount)]
Amounts = Annotated[Any, PlainValidator(_amounts)]
ByGroup = Annotated[Any, PlainValidator(_by_group)]
ColumnName = Annotated[Any, PlainValidator(_column)]
Keyword = BeforeValidator(_keyword)
Listed = BeforeValidator(_listed)


class Section(BaseModel):
    """A table of a scenario. A misspelt key is refused with the nearest valid one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        given = cls._expand(given)
        if not isinstance(given, dict):
            raise InputError(f"expected a table of keys, not {given!r:.60}.")
        valid = [field.alias or name for name, field in cls.model_fields.items()]
        tidy: dict[str, Any] = {}
        for key, value in given.items():
            if plain_key(key) not in valid:
                raise InputError(unknown("key", key, valid))
            if plain_key(key) in tidy:
                raise InputError(f"the key {plain_key(key)!r} is there twice. Remove one.")
            tidy[plain_key(key)] = value
        return tidy

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return given

    def given(self, *names: str) -> dict[str, Any]:
        """The keys that the file sets, among those named or else among all."""
        wanted = names or tuple(type(self).model_fields)
        return {name: getattr(self, name) for name in wanted if name in self.model_fields_set}


class FileSection(Section):
    """A path alone, or a table with the path and the options of `File`."""

    file: str
    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: StrictBool | None = None

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str) else given


class PopulationSection(Section):
    network: FileSection | None = None
    columns: Annotated[list[ColumnName], BeforeValidator(_pair)] | None = None
    generator: Annotated[Literal["barabasi-albert", "stochastic-block"], Keyword] | None = None
    people: Whole | None = None
    links: Whole | None = None
    probabilities: list[list[Probability]] | None = None
    seed: Whole | None = None
    max_degree: Whole | None = None
    degrees: FileSection | None = None
    contacts: Annotated[list[FileSection], Listed, Field(min_length=1)] | None = None
    groups: FileSection | None = None
    size_column: ColumnName = None
    orientation: Annotated[Literal["rows", "columns"], Keyword] | None = None


class DiseaseSection(Section):
    r0: Number | None = None
    beta: Number | None = None
    infectious_days: ByGroup = None
    initial_infected: Amounts


class SupplySection(Section):
    per_day: Amounts = None
    stock: Amount = None
    start_day: Number = 0.0
    min_rate: ByGroup = 0.0
    max_rate: ByGroup = 1.0


class TestingSection(SupplySection):
    isolated_transmission: Number = 0.1


class VaccinationSection(SupplySection):
    pass


class TimeSection(Section):
    days: Positive
    step: Positive = 0.25
    discount: Annotated[Positive, Field(le=1)] = 1.0


class SolverSection(Section):
    name: Annotated[str, Keyword] = "auto"
    tolerance: Number | None = None
    max_iterations: Whole | None = None
    adjoint: Annotated[str, Keyword] | None = None
    order: list[Any] | None = None
    share: Annotated[str, Keyword] | None = None
    seed: Whole | None = None


class ScenarioFile(Section):
    population: PopulationSection
    disease: DiseaseSection
    testing: TestingSection | None = None
    vaccination: VaccinationSection | None = None
    time: TimeSection
    solver: SolverSection = Field(default_factory=SolverSection)
