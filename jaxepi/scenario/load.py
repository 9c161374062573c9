"""A scenario file, read and checked."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..control.definition import check_chances
from ..control.problem import Problem
from ..errors import InputError, about, listing, quietly, unknown, warn
from ..io.text.files import File
from ..io.text.reading import Reading, recording
from ..models.closure import AbstractClosure
from ..population.network import Network
from ..solvers.base import AbstractSolver
from ..solvers.default import solver_class
from ..stochastic.on_graph import OnGraph
from .build_model import closure_of
from .build_population import build_population
from .build_problem import build_problem, supply_sections
from .build_solver import build_solver, solver_options
from .build_uncertainty import build_uncertainty
from .counts.build_fit import fit_inputs
from .counts.recent_counts import watched_entry, with_recent
from .parameters import Parameters
from .people import People
from .schema import ScenarioFile
from .settings import (
    as_plain,
    overridden,
    parameter_name,
    parameter_places,
    read_toml,
    undone,
    validated,
)
from .values import plain_key

# Below this mean degree, a network that is left to the mean-field closure gets a warning.
_SPARSE = 12


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scenario file asks for. `load_scenario` makes one.

    Attributes:
        path: The file.
        problem: The problem, ready for `solve`.
        solver: The solver that the file names, inside `OnGraph` if its plans are to be played.
        notes: What the readers chose, merged or dropped.
    """

    path: Path
    problem: Problem = field(repr=False)
    solver: AbstractSolver | OnGraph = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    document: dict[str, Any] = field(repr=False)
    sections: ScenarioFile = field(repr=False)
    people: People = field(repr=False)
    tables: dict[str, Any] = field(repr=False)
    readings: dict[str, Reading] = field(repr=False, default_factory=dict)
    changed_keys: tuple[str, ...] = field(repr=False, default=())

    @property
    def settings(self) -> dict[str, Any]:
        """Every key, with overrides and defaults filled in."""
        plain = as_plain(self.sections)
        plain["disease"]["closure"] = closure_of(self.sections, self.people)
        return plain

    @property
    def network(self) -> Network | None:
        """The contacts person by person, if the population came from a network."""
        return self.people.network

    @property
    def files(self) -> list[Path]:
        """This file, and those that it has been built from or that a fit would read."""
        read = [reading.path for reading in self.readings.values()]
        fit = self.sections.fit
        counts = [] if fit is None else [fit.data.locate(self.path.parent).file]
        return [self.path, *map(Path, read + counts)]

    def inputs_read(self) -> dict[str, Any]:
        """What was read from each file, and the groups that came of it."""
        population = self.problem.model.population
        files = [reading.as_plain() for reading in self.readings.values()]
        sizes = zip(population.labels, np.asarray(population.sizes).tolist(), strict=True)
        return {"files": files, "groups": None if population.by_person else dict(sizes)}

    def check_plannable(self) -> None:
        if not (
            supply_sections(self.sections) or self.sections.stockpiles or self.sections.measures
        ):
            raise InputError(
                f"{self.path}: there is nothing to plan. Add a [testing] or a [vaccination] table, "
                "or one under [resources] or [measures]. `jaxepi simulate` needs none."
            )

    def closure_advice(self, summary: dict[str, Any]) -> list[str]:
        """For a sparse network whose closure was left out, unless the summary speaks of it."""
        network = self.network
        given = "closure" in self.sections.disease.model_fields_set
        if network is None or network.by_person or given:
            return []
        degree = network.degrees.mean()
        told = any("closure" in text for text in summary["warnings"])
        if told or degree >= _SPARSE:
            return []
        return [
            f"disease.closure is missing, which means mean-field. With {degree:.2g} contacts a "
            "person the network is sparse, and that overstates the spread. Set disease.closure = "
            '"auto".'
        ]

    def replace(self, overrides: Mapping[str, Any]) -> "Scenario":
        """The same scenario with keys such as `"disease.r0"` changed.

        The population's files are read again only if one of its keys changes.
        """
        with about(self.path):
            return _build(self.path, self.document, overrides, self)


def load_scenario(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a scenario file and the files that it names.

    Args:
        path: A TOML file.
        overrides: Values for keys such as `"disease.r0"`, in place of the file's.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("town.toml").write_text('''
        ... population = { generator = "barabasi-albert", people = 1000 }
        ... disease = { r0 = 2, infectious_days = 5, initial_infected = 5, closure = "mean-field" }
        ... vaccination = { per_day = "1%" }
        ... time = { days = 100, step = 0.5 }
        ... ''')
        >>> scenario = je.load_scenario("town.toml", {"disease.r0": 3})
        >>> round(float(scenario.problem.model.r0), 3), float(scenario.problem.supplies[0].per_day)
        (3.0, 10.0)
    """
    with about(os.fspath(path)):
        scenario = _build(Path(path), read_toml(File(path)), overrides or {}, None)
        check_chances(scenario.problem)
        return scenario


def load_certain(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """A scenario without its `[uncertainty]`, whose draws a fit may be about to make."""
    with about(os.fspath(path)):
        document = overridden(read_toml(File(path)), overrides or {})
        kept = {key: table for key, table in document.items() if plain_key(key) != "uncertainty"}
        return _build(Path(path), kept, {}, None)


def drawn_like(scenario: Scenario, source: Scenario) -> Problem:
    """A scenario's problem under another's `[uncertainty]`, and so with the same draws."""

    def is_borrowed(key: str) -> bool:
        # A constraint's chance decides how many are drawn.
        return plain_key(key) in ("uncertainty", "constraints")

    document = {key: table for key, table in scenario.document.items() if not is_borrowed(key)}
    document |= {key: table for key, table in source.document.items() if is_borrowed(key)}
    section = source.sections.uncertainty
    if section is not None and section.draws is not None:
        file = Path(section.draws.locate(source.path.parent).file).absolute()
        document = overridden(document, {"uncertainty.draws.file": str(file)})
    with about(f"with the futures of {source.path}"), quietly():
        return _build(scenario.path, document, {}, scenario).problem


def _build(
    path: Path, document: dict[str, Any], overrides: Mapping[str, Any], previous: Scenario | None
) -> Scenario:
    """Files that are not read again keep their record."""
    readings = {} if previous is None else dict(previous.readings)
    with recording(readings):
        scenario = _assemble(path, overridden(document, overrides), overrides, previous)
    return replace(scenario, readings=readings, changed_keys=tuple(overrides))


def _assemble(
    path: Path, document: dict[str, Any], overrides: Mapping[str, Any], previous: Scenario | None
) -> Scenario:
    settings = validated(document)
    if previous is not None and previous.sections.population == settings.population:
        people = previous.people
    else:
        with about("population"):
            people = build_population(settings.population, path.parent)
    _check_parameters(settings, people, overrides)
    tables = {} if previous is None else previous.tables
    problem, notes = build_problem(settings, people, path.parent, tables)
    if settings.uncertainty is not None:
        parameters = Parameters(document, people, path.parent, tables, frozenset())
        with about("uncertainty"):
            problem, told = build_uncertainty(settings.uncertainty, parameters, problem)
        notes += told
        assert problem.uncertainty is not None
        warn_if_replaced(document, overrides, problem.uncertainty.keys, "the draws take")
    if undone(document, overrides, by=["solver.name"]):
        document = _without_foreign_options(document, settings.solver.name, problem, overrides)
        settings = validated(document)
    auto = closure_of(settings, people) == "auto"
    plays = auto or people.population.by_person
    with about("solver"):
        solver = build_solver(settings.solver, problem, people.network if plays else None)
    if auto:
        notes.append(_closure_note(problem, solver))
    scenario = Scenario(path, problem, solver, (), document, settings, people, tables)
    if entry := watched_entry(settings.fit, problem):
        with quietly():  # What it says of the counts is for a fit.
            read = fit_inputs(scenario).build.read
        problem = with_recent(problem, entry, read, notes)
    return replace(scenario, problem=problem, notes=(*people.notes, *notes))


def _check_parameters(settings: ScenarioFile, people: People, changed: Iterable[str]) -> None:
    names = list(settings.parameters or ())
    if both := [name for name in names if name in people.columns.by_name]:
        raise InputError(
            f"parameters: a column of the group table is {listing(both)} too. Rename one."
        )
    used = {number.name for _, number in parameter_places(settings)} if names else set()
    for key in changed:
        if (name := parameter_name(settings, key)) and name not in used:
            raise InputError(
                f"{key} stands nowhere in the scenario: {unknown('parameter', name, used)}"
            )
    if unused := [name for name in names if name not in used]:
        warn(f"parameters: {listing(unused)} stands nowhere in the scenario, and has no effect.")


def warn_if_replaced(
    document: dict[str, Any], keys: Iterable[str], by: Collection[str], cause: str
) -> None:
    """Of keys that were set, when `by` are given other values later. `cause` has its verb."""
    for key in keys:
        if undone(document, [key], by):
            warn(f"{key!r} is set, but to no effect: {cause} its place.")
        elif parts := undone(document, by, [key]):
            warn(f"{key!r} is set, but {listing(parts)} in it has no effect: {cause} its place.")


def _closure_note(problem: Problem, solver: AbstractSolver | OnGraph) -> str:
    if problem.model.population.by_person:
        if isinstance(problem.model, AbstractClosure):
            return "Individuals are modelled by message passing."
        return "Message passing cannot represent this disease, so the model is mean-field."
    closure = "edge-based" if isinstance(problem.model, AbstractClosure) else "mean-field"
    if not isinstance(solver, OnGraph):
        return f'closure = "auto" plays no plans here, and takes the {closure} closure.'
    return f'With closure = "auto", plan chooses on the graph. Other commands take {closure}.'


def _without_foreign_options(
    document: dict[str, Any], name: str, problem: Problem, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """When another solver is asked for, the file's options for its own one fall away."""
    with about("solver"):
        valid = {"name", "seed", "runs", *solver_options(solver_class(name, problem))}
    table = next(key for key in document if plain_key(key) == "solver")
    given = {plain_key(key): value for key, value in document[table].items()}
    kept = {
        key: value
        for key, value in given.items()
        if key in valid or undone(document, overrides, by=[f"solver.{key}"])
    }
    return document | {table: kept}
