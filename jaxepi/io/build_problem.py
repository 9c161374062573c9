"""From a scenario's tables to a problem and a solver."""

import inspect
import re
from typing import Any

import numpy as np

from .. import limits
from ..control.problem import Problem
from ..control.supply import Supply
from ..errors import InputError, listing, position
from ..models.paper import TestingModel, VaccinationModel
from ..solvers.base import AbstractSolver
from ..solvers.pontryagin import PontryaginSweep
from ..solvers.projected_gradient import ProjectedGradient
from ..solvers.rules import MostContactsFirst, NoIntervention, Priority, Uniform
from .build_population import People
from .files import about
from .labels import Labels
from .schema import ScenarioFile, SolverSection, SupplySection

_SOLVERS: dict[str, Any] = {"auto": ProjectedGradient} | {
    solver.name: solver
    for solver in (
        ProjectedGradient,
        PontryaginSweep,
        NoIntervention,
        Uniform,
        MostContactsFirst,
        Priority,
    )
}


def build_problem(settings: ScenarioFile, people: People) -> Problem:
    sections = settings.given("testing", "vaccination")
    if len(sections) != 1:
        raise InputError("there is nothing to plan. Add a [testing] or a [vaccination] table.")
    supplies = {}
    for name, section in sections.items():
        with about(name):
            supplies[name] = _supply(section, people, settings.time.days)
    with about("disease"):
        disease = settings.disease.given("r0", "beta", "infectious_days")
        if settings.testing is not None:
            isolated = settings.testing.isolated_transmission
            model = TestingModel(people.population, isolated_transmission=isolated, **disease)
        else:
            model = VaccinationModel(people.population, **disease)
    with about("disease.initial_infected"):
        infected = _infected(settings.disease.initial_infected, people)
    time = settings.time
    return Problem(
        model,
        supplies,
        initial_infected=infected,
        days=time.days,
        step=time.step,
        discount=time.discount,
    )


def _infected(amounts: Any, people: People) -> Any:
    labels = people.population.labels
    if isinstance(amounts, dict):
        finder = Labels(labels)
        return {labels[finder.position(label)]: people.count(a) for label, a in amounts.items()}
    if isinstance(amounts, list):
        return [people.count(amount) for amount in amounts]
    return people.count(amounts)


def _per_day(amounts: Any, people: People, days: float) -> Any:
    if isinstance(amounts, list):
        return [people.count(amount) for amount in amounts]
    if not isinstance(amounts, dict):
        return people.count(amounts)
    if not all(re.fullmatch("[0-9]{1,9}", day) for day in amounts):
        raise InputError("a table of amounts is keyed by whole days, as in {0 = 100, 30 = 500}.")
    daily = np.zeros(int(min(days, limits.STEPS)) + 1)
    for day in sorted(amounts, key=int):
        daily[int(day) :] = people.count(amounts[day])
    return daily


def _supply(section: SupplySection, people: People, days: float) -> Supply:
    with about("per_day"):
        per_day = None if section.per_day is None else _per_day(section.per_day, people, days)
    with about("min_rate"):
        min_rate = people.by_group(section.min_rate, 0.0)
    with about("max_rate"):
        max_rate = people.by_group(section.max_rate, 1.0)
    return Supply(
        per_day,
        stock=None if section.stock is None else people.count(section.stock),
        start_day=section.start_day,
        min_rate=min_rate,
        max_rate=max_rate,
    )


def solver_options(name: str) -> set[str]:
    """The keys of `[solver]` that a solver takes."""
    position("solver", name, tuple(_SOLVERS))
    return set(inspect.signature(_SOLVERS[name]).parameters) & set(SolverSection.model_fields)


def build_solver(section: SolverSection, problem: Problem) -> AbstractSolver:
    valid = solver_options(section.name)
    options = {key: value for key, value in section.given().items() if key != "name"}
    if stray := [key for key in options if key not in (*valid, "seed")]:
        takes = f"It takes {listing(sorted(valid))}." if valid else "It takes none."
        raise InputError(f"{listing(stray)} is no option of {section.name!r}. {takes}")
    if section.name == "priority" and section.order is None:
        raise InputError('"priority" needs an order, such as order = ["80+", "70-79"].')
    solver = _SOLVERS[section.name](**{key: options[key] for key in valid & set(options)})
    if isinstance(solver, Priority):
        solver.prepare(problem)
    return solver
