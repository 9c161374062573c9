"""The tables and keys of a scenario file."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from .. import limits
from ..errors import InputError, unknown
from ..io.text.files import File
from .values import (
    Amount,
    Amounts,
    ByGroup,
    Cases,
    Cells,
    ColumnName,
    ColumnNames,
    ColumnPair,
    Compartments,
    Counts,
    Date,
    Day,
    DayNumber,
    DaysByGroup,
    Delay,
    Distribution,
    Dotted,
    Keyword,
    Listed,
    NamedNumbers,
    Names,
    Number,
    Positive,
    Probability,
    Regrouping,
    Signed,
    Target,
    Timestamp,
    Varying,
    VaryingAmount,
    VaryingCounts,
    VaryingNumber,
    Weekdays,
    Whole,
    plain_key,
)

DateUnit = Annotated[Literal["month", "week"], Keyword]
Weeks = Annotated[Literal["iso", "mmwr"], Keyword]
Noise = Annotated[Literal["poisson", "negative-binomial"], Keyword]
TransitionKind = Literal[
    "infection", "progression", "intervention", "shedding", "birth", "death", "ageing"
]


class Section(BaseModel):
    """A table of a scenario. A misspelt key is refused with the nearest valid one."""

    # Validators are built on first use, so that importing this module stays quick.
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
            name = plain_key(key)
            if name not in valid:
                raise InputError(unknown("key", key, valid))
            if name in tidy:
                raise InputError(f"the key {name!r} is there twice. Remove one.")
            tidy[name] = value
        return tidy

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return given

    def given(self, *names: str) -> dict[str, Any]:
        """The keys that the file sets, among those named or else among all."""
        wanted = names or tuple(type(self).model_fields)
        values = {name: getattr(self, name) for name in wanted if name in self.model_fields_set}
        return {name: value for name, value in values.items() if value is not None}


class FileSection(Section):
    """A path alone, or a table with the path and the options of `File`."""

    file: str
    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: StrictBool | None = None
    where: dict[str, Cells] | None = None
    skip: Cells = None
    sum_over: ColumnNames = None

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str) else given

    def locate(self, folder: Path, key: str = "") -> File:
        """The file, whose path may have been written on Windows. `key` names it in the scenario."""
        path = folder / self.file
        if "\\" in self.file and not os.path.exists(path):
            path = folder / self.file.replace("\\", "/")
        option_names = FileSection.model_fields.keys() - {"file"}
        options = self.given(*option_names)
        given = {name: value for name, value in self.given().items() if name != "weight"}
        return File(path, **options, _key=key, _given=given)


class MatrixSection(FileSection):
    value_column: ColumnName = None


class LayerSection(MatrixSection):
    name: str | None = None
    weight: VaryingNumber = 1.0


class DeliveriesSection(FileSection):
    date_column: ColumnName = None
    amount_column: ColumnNames = None
    cumulative: StrictBool | None = None
    day_first: StrictBool | None = None
    date_unit: DateUnit | None = None
    weeks: Weeks | None = None
    year: Whole | None = None


class PopulationSection(Section):
    network: FileSection | None = None
    columns: ColumnPair | None = None
    layout: (
        Annotated[Literal["edge-list", "adjacency", "adjacency-list", "lgl"], Keyword] | None
    ) = None
    measure_columns: dict[str, ColumnName] | None = None
    time_window: list[Timestamp] | None = None
    max_distance: Number | None = None
    min_duration: Number | None = None
    min_weight: Signed | None = None
    weighted: StrictBool | None = None
    not_people: Cells = None
    nodes: FileSection | None = None
    attribute_columns: dict[str, ColumnPair] | None = None
    generator: Annotated[Literal["barabasi-albert", "stochastic-block"], Keyword] | None = None
    people: Whole | None = None
    links: Whole | None = None
    probabilities: Annotated[list[list[Probability]], Field(min_length=1)] | None = None
    seed: Whole | None = None
    max_degree: Whole | None = None
    group_by: Annotated[list[str], Listed] | None = None
    degree_bins: list[Whole] | None = None
    degrees: FileSection | None = None
    contacts: Annotated[list[LayerSection], Listed, Field(min_length=1)] | None = None
    mobility: MatrixSection | None = None
    mixing: Annotated[Literal["none"], Keyword] | None = None
    groups: FileSection | None = None
    size_column: ColumnNames = None
    group_values: Annotated[list[FileSection], Listed] | None = None
    orientation: Annotated[Literal["rows", "columns"], Keyword] | None = None
    contacts_per: Annotated[Literal["person", "pair", "group"], Keyword] | None = None
    age_bands: list[Whole] | None = None
    regroup: Regrouping = None


class DriftSection(Section):
    sd: Probability
    keep: Probability = 1.0
    every: Positive = 7.0
    region_sd: Probability | None = None


class DiseaseSection(Section):
    r0: Number | None = None
    beta: Number | None = None
    infectious_days: Varying = None
    latent_days: Varying = None
    immunity_days: Varying = None
    initial_infected: Cases = None
    transmission: Varying = None
    drift: DriftSection | None = None
    imported: VaryingCounts = None
    closure: Annotated[Literal["mean-field", "edge-based", "auto"], Keyword] = "mean-field"


class SupplySection(Section):
    per_day: Amounts = None
    stock: Amount = None
    deliveries: DeliveriesSection | None = None
    start_day: DaysByGroup = 0.0
    min_rate: ByGroup = 0.0
    max_rate: ByGroup = 1.0
    max_amount: Counts = None
    order: list[Any] | None = None
    follows: str | None = None
    min_interval: Positive | None = None


class TestingSection(SupplySection):
    isolated_transmission: ByGroup = None
    isolated_days: Varying = None
    avoid_retesting: StrictBool | None = None
    bias: Signed | None = None
    false_negative: Varying = None
    false_positive: ByGroup = None
    release_days: Varying = None


class VaccinationSection(SupplySection):
    efficacy: Varying = None
    protection: Annotated[Literal["all-or-nothing", "leaky"], Keyword] | None = None
    refusal: ByGroup = None
    targeted: StrictBool | None = None
    immunity_days: Varying = None


class CapacitySection(Section):
    resources: Names
    per_day: Amounts


class StockpileSection(Section):
    resources: Names
    stock: Amount = None
    deliveries: DeliveriesSection | None = None
    shelf_days: Positive | None = None
    wastage: Probability = 0.0


class MeasureSection(Section):
    layers: Names | None = None
    transitions: Names | None = None
    max_strength: Probability = 1.0
    start_day: DayNumber = 0.0
    total: Number | None = None


class TierSection(Section):
    name: Annotated[str, Field(max_length=60)]
    strengths: dict[str, Probability] = {}


class TiersSection(Section):
    levels: list[TierSection]
    min_days: Number = 0.0


class WatchSection(Section):
    name: Annotated[str, Field(max_length=60)] | None = None
    people_in: Names | None = None
    flow: Names | None = None
    groups: Annotated[list[ColumnName], Listed] | None = None
    reported: VaryingNumber = 1.0
    delay: Delay = None
    noise: Annotated[Literal["poisson", "negative-binomial", "none"], Keyword] | None = None
    size: Positive | None = None


class TriggersSection(Section):
    watch: WatchSection
    average_days: Whole = 7
    recent: Annotated[list[Number], Listed] | None = None


class ConstraintSection(Section):
    people_in: Names | None = None
    flow: Names | None = None
    groups: Annotated[list[ColumnName], Listed] | None = None
    at_most: VaryingAmount = None
    chance: Number | None = None
    doses: Names | None = None
    at_least: ByGroup = None
    by_day: DayNumber | None = None


class TransitionSection(Section):
    kind: Annotated[TransitionKind, Keyword]
    name: str | None = None
    source: str | list[str] | None = Field(None, alias="from")
    target: Target = Field(None, alias="to")
    susceptibility: Varying = None
    by: Compartments = None
    half_saturation: Varying = None
    imported: VaryingCounts = None
    rate: Varying = None
    days: Varying = None
    stages: Whole | None = None
    resource: str | None = None
    eligible: Compartments = None
    moves: dict[str, Target] | None = None


class ModelSection(Section):
    compartments: Annotated[list[str], Field(max_length=limits.COMPARTMENTS)]
    infectious: Compartments = None
    start: Compartments = None
    seed: Compartments = None
    absent: Annotated[list[str], Listed] = []
    reservoirs: Compartments = None
    reservoirs_by: Annotated[Literal["region", "group"], Keyword] | None = None
    transitions: Annotated[list[TransitionSection], Field(max_length=5 * limits.COMPARTMENTS)]


class ObjectiveSection(Section):
    name: Annotated[str, Field(max_length=60)] | None = None
    flows: dict[str, Varying] | None = None
    days_in: dict[str, Varying] | None = None
    unit_costs: dict[str, Varying] | None = None
    squared_costs: dict[str, Varying] | None = None


class OutcomeSection(Section):
    people_in: Names | None = None
    flow: Names | None = None
    groups: Annotated[list[ColumnName], Listed] | None = None
    weight: Varying = None


class TimeSection(Section):
    days: Annotated[DayNumber, Field(gt=0)]
    run_out_days: Number | None = None
    step: Positive = 0.25
    decision_days: Positive | None = None
    discount: Annotated[Positive, Field(le=1)] = 1.0
    start_date: Date = None
    plan_from: Day = None
    history: Annotated[list[FileSection], Listed, Field(min_length=1)] | None = None


class UncertaintySection(Section):
    draws: FileSection | None = None
    ranges: Annotated[dict[str, Distribution], Dotted] | None = None
    count: Whole | None = None
    seed: Whole | None = None
    worst_share: Annotated[Positive, Field(le=1)] | None = None
    robust_days: Number | list[Number] | None = None
    memory_limit: Positive | None = None


class CountsSection(Section):
    """How a table of counts is read. `[fit]` sets these for its file, and a series for itself."""

    where: dict[str, Cells] | None = None
    cumulative: StrictBool | None = None
    period: Whole | None = None
    dated: Annotated[Literal["start", "end"], Keyword] | None = None
    group_column: ColumnName = None
    rolling: Annotated[Literal["sum", "mean"], Keyword] | None = None
    missing: Annotated[Literal["unknown", "zero", "included"], Keyword] | None = None
    totals: StrictBool | None = None
    catch_up: StrictBool | None = None
    line_list: StrictBool | None = None
    per: Number | None = None
    hidden_below: Annotated[Whole, Field(gt=0)] | None = None


class DataSection(FileSection, CountsSection):
    date_column: ColumnName = None
    day_first: StrictBool | None = None
    date_unit: DateUnit | None = None
    version_column: ColumnName = None
    end_column: ColumnName = None
    weeks: Weeks | None = None
    year: Whole | None = None


class SeriesSection(CountsSection):
    column: ColumnNames = None
    people_in: Names | None = None
    flow: Names | None = None
    groups: Annotated[list[ColumnName], Listed] | None = None
    reported: Varying = 1.0
    delay: Delay = None
    weekdays: Weekdays = False
    complete: Annotated[list[Positive], Listed] | None = None
    complete_sd: Annotated[list[Number], Listed] | None = None
    noise: Noise | None = None
    size: Positive | None = None


class FitSection(CountsSection):
    data: DataSection
    observe: Annotated[dict[str, SeriesSection], Field(min_length=1)]
    noise: Noise = "negative-binomial"
    size: Positive | None = None
    until: Day = None
    as_of: Day = None
    window: Whole | None = None
    priors: Annotated[dict[str, Distribution], Dotted, Field(min_length=1)]
    method: Annotated[Literal["nuts", "laplace"], Keyword] = "nuts"
    draws: Whole | None = None
    chains: Whole | None = None
    warmup: Whole | None = None
    seed: Whole | None = None


class ForecastSection(Section):
    days: Whole | None = None
    period: Whole | None = None
    reference_date: Date = None
    location: str | None = None


class SolverSection(Section):
    name: Annotated[str, Keyword] = "auto"
    tolerance: Number | None = None
    max_iterations: Whole | None = None
    adjoint: Annotated[str, Keyword] | None = None
    coarsen: Whole | None = None
    restarts: Whole | None = None
    runs: Whole | None = None
    generations: Whole | None = None
    hessian: Annotated[str, Keyword] | None = None
    order: list[Any] | None = None
    switch_on: Number | None = None
    switch_off: Number | None = None
    strength: Probability | None = None
    share: Annotated[str, Keyword] | None = None
    seed: Whole | None = None
    warm_start: StrictBool | None = None
    learning_rate: Number | None = None
    width: Whole | None = None
    depth: Whole | None = None
    batch_size: Whole | None = None
    r0_range: list[Number] | None = None
    infected_range: list[Number] | None = None
    preset: Annotated[Literal["paper"], Keyword] | None = None
    episodes: Whole | None = None
    environments: Whole | None = None
    updates: Whole | None = None
    target_refresh: Whole | None = None
    memory: Whole | None = None
    trace: Probability | None = None
    slopes: StrictBool | None = None
    activation: Annotated[str, Keyword] | None = None
    batch_norm: StrictBool | None = None


class ScenarioFile(Section):
    parameters: NamedNumbers | None = None
    population: PopulationSection
    disease: DiseaseSection
    testing: TestingSection | None = None
    vaccination: VaccinationSection | None = None
    model: ModelSection | None = None
    initial: dict[str, Counts] | None = None
    resources: dict[str, SupplySection] | None = None
    capacities: dict[str, CapacitySection] | None = None
    stockpiles: dict[str, StockpileSection] | None = None
    measures: dict[str, MeasureSection] | None = None
    tiers: TiersSection | None = None
    triggers: TriggersSection | None = None
    constraints: Annotated[list[ConstraintSection], Listed, Field(max_length=1000)] | None = None
    objective: ObjectiveSection = Field(default_factory=ObjectiveSection)
    outcomes: Annotated[dict[str, OutcomeSection], Field(max_length=100)] | None = None
    time: TimeSection
    uncertainty: UncertaintySection | None = None
    fit: FitSection | None = None
    forecast: ForecastSection | None = None
    solver: SolverSection = Field(default_factory=SolverSection)
