"""From a scenario's tables to a problem."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..control.problem import Problem
from ..control.supply import Supply
from ..errors import InputError, about
from ..io.tables.deliveries import Deliveries, read_deliveries
from ..io.tables.labels import Labels
from .build_model import build_model, build_objective
from .people import People
from .schema import ScenarioFile, SupplySection


def build_problem(
    settings: ScenarioFile, people: People, folder: Path, tables: dict[str, Deliveries]
) -> tuple[Problem, list[str]]:
    """The problem, and notes on how its delivery tables were read.

    `tables` keeps those that have been read, so that the scenarios of a sweep share them.
    """
    sections: dict[str, SupplySection] = settings.given("testing", "vaccination")
    if not sections:
        raise InputError("there is nothing to plan. Add a [testing] or a [vaccination] table.")
    time, supplies, notes, starts = settings.time, {}, [], set()
    for name, section in sections.items():
        with about(name):
            arrivals = None
            if (table := section.deliveries) is not None:
                options = table.given(
                    "date_column", "amount_column", "cumulative", "day_first", "where"
                )
                if (key := repr((table, time.start_date))) not in tables:
                    tables[key] = read_deliveries(
                        table.locate(folder), start_date=time.start_date, **options
                    )
                arrivals, start, told = tables[key]
                notes += [*told, f"Day 0 is {start}."] if start else told
                starts |= {start} - {None}
            supplies[name] = _supply(section, arrivals, people, time.days)
    if len(starts) > 1:
        raise InputError("the delivery tables start on different dates. Set time.start_date.")
    with about("disease.initial_infected"):
        infected = _infected(settings.disease.initial_infected, people)
    problem = Problem(
        build_model(settings, people),
        supplies,
        initial_infected=infected,
        days=time.days,
        step=time.step,
        discount=time.discount,
        start_date=time.start_date or next(iter(starts), None),
        objective=build_objective(settings, people),
    )
    return problem, notes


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


def _supply(section: SupplySection, deliveries: Any, people: People, days: float) -> Supply:
    with about("per_day"):
        per_day = None if section.per_day is None else _per_day(section.per_day, people, days)
    with about("min_rate"):
        min_rate = people.by_group(section.min_rate, 0.0)
    with about("max_rate"):
        max_rate = people.by_group(section.max_rate, 1.0)
    return Supply(
        per_day,
        stock=None if section.stock is None else people.count(section.stock),
        deliveries=deliveries,
        start_day=section.start_day,
        min_rate=min_rate,
        max_rate=max_rate,
    )
