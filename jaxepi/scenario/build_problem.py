"""From a scenario's tables to a problem."""

import datetime
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from .._arrays import traced
from ..control.constraints import Constraint, Coverage, Limit
from ..control.measures import Measure
from ..control.outcomes import Outcome
from ..control.problem import Problem
from ..control.supply import Capacity, Stockpile, Supply
from ..control.tiers.levels import Tiers
from ..control.tiers.triggers import Triggers
from ..errors import InputError, about, listing
from ..io.tables.deliveries import Deliveries, read_deliveries
from ..io.tables.plans import read_history
from ..models.drift import Drift
from ..population.labels import Labels
from .build_model import build_model, build_objective
from .people import People
from .schema import (
    ConstraintSection,
    DeliveriesSection,
    OutcomeSection,
    ScenarioFile,
    StockpileSection,
    SupplySection,
    TiersSection,
    TimeSection,
    TriggersSection,
)
from .values import Share, as_amount, is_array

# A million units for each person is no cap in effect, and is finite.
_NO_CAP = Share(1e6)


def build_problem(
    settings: ScenarioFile, people: People, folder: Path, tables: dict[str, Any]
) -> tuple[Problem, list[str]]:
    """The problem, and notes on how its delivery tables were read.

    `tables` keeps those that have been read, so that the scenarios of a sweep share them.
    """
    time = settings.time
    notes = []
    starts = set()

    def delivered(section: SupplySection | StockpileSection) -> Any:
        if section.deliveries is None:
            return None
        arrivals, start, told = _deliveries(section.deliveries, time, folder, tables)
        notes.extend(told)
        if start is not None:
            notes.append(f"Day 0 is {start}.")
            starts.add(start)
        return arrivals

    supplies = {}
    for name, section in supply_sections(settings).items():
        with about(f"resources.{name}" if name in (settings.resources or {}) else name):
            supplies[name] = _supply(section, delivered(section), people, time.days)
    stockpiles = _each(
        "stockpiles", settings.stockpiles, lambda each: _stockpile(each, delivered(each), people)
    )
    if len(starts) > 1:
        raise InputError("the delivery tables start on different dates. Set time.start_date.")
    model = build_model(settings, people)
    start_and_forcing = _start_and_forcing(settings, people)
    objective = build_objective(settings, people)
    measures = _each("measures", settings.measures, lambda each: Measure(**each.given()))
    capacities = _each(
        "capacities",
        settings.capacities,
        lambda each: Capacity(each.resources, _per_day(each.per_day, people, time.days)),
    )
    numbered = dict(enumerate(settings.constraints or [], 1))
    constraints = _each("constraints", numbered, lambda each: _constraint(each, people))
    make = partial(
        Problem,
        model,
        # With no supply and no measure there is nothing to plan, but the epidemic can be run.
        supplies if supplies or measures else None,
        **start_and_forcing,
        days=time.days,
        run_out_days=time.run_out_days or 0.0,
        step=time.step,
        decision_days=time.decision_days,
        discount=time.discount,
        start_date=time.start_date or next(iter(starts), None),
        objective=objective,
        outcomes=_each("outcomes", settings.outcomes, lambda each: _outcome(each, people)),
        measures=measures,
        tiers=settings.tiers and _tiers(settings.tiers),
        triggers=settings.triggers and _triggers(settings.triggers, people),
        capacities=capacities,
        stockpiles=stockpiles,
        constraints=list(constraints.values()),
    )
    if time.plan_from is None and time.history is None:
        return make(), notes
    # The history is read against the problem's own grid and groups, so that is made twice.
    with about("time"):
        past, told = _past(time, make(), folder, tables)
    return make(**past), notes + told


def _deliveries(
    table: DeliveriesSection, time: TimeSection, folder: Path, tables: dict[str, Any]
) -> Deliveries:
    key = repr((table, time.start_date))
    if key not in tables:
        file = table.locate(folder, "deliveries")
        options = table.given(
            "date_column", "amount_column", "cumulative", "day_first", "date_unit", "weeks", "year"
        )
        tables[key] = read_deliveries(file, start_date=time.start_date, **options)
    return tables[key]


def day_of(value: float | datetime.date, start_date: datetime.date | None) -> float:
    if not isinstance(value, datetime.date):
        return value
    if start_date is None or value < start_date:
        raise InputError(f"the date {value} needs a time.start_date that is no later.")
    return (value - start_date).days


def _past(
    time: TimeSection, problem: Problem, folder: Path, tables: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The arguments `plan_from` and `history`, and notes on them."""
    start = None if time.plan_from is None else day_of(time.plan_from, problem.grid.start_date)
    if time.history is None:
        note = f"There is no history, so nothing is taken to have been done before day {start:g}."
        return {"plan_from": start}, [note] if start else []
    layout = (problem.model.resources, problem.model.population.labels, tuple(problem.measures))
    key = repr((time.history, time.days, time.step, layout))
    if key not in tables:
        with about("history"):
            tables[key] = read_history([each.locate(folder) for each in time.history], problem)
    done, days, files = tables[key]
    if start is None:
        start = min(days, time.days)
    note = f"The days before day {start:g} follow {' and '.join(map(str, files))}."
    if problem.measures and done.strength is None:
        note += " No measure is taken in them."
    if days > start + 1 - 1e-9:  # At least a whole day more.
        note += " Later rows there are left out."
    return {"plan_from": start, "history": done}, [note]


def supply_sections(settings: ScenarioFile) -> dict[str, SupplySection]:
    own: dict[str, SupplySection] = settings.given("testing", "vaccination")
    if twice := [name for name in own if name in (settings.resources or {})]:
        raise InputError(f"[{twice[0]}] and [resources.{twice[0]}] are one supply. Keep one.")
    return own | (settings.resources or {})


def _each(place: str, tables: dict[Any, Any] | None, build: Callable[[Any], Any]) -> dict[Any, Any]:
    built = {}
    for name, table in (tables or {}).items():
        with about(f"{place}.{name}"):
            built[name] = build(table)
    return built


def _start_and_forcing(settings: ScenarioFile, people: People) -> dict[str, Any]:
    disease = settings.disease
    if not (disease.given("initial_infected", "imported") or settings.initial):
        raise InputError(
            "disease.initial_infected is missing. Add it, or say who is where with [initial]."
        )
    readers = {
        "initial_infected": lambda amounts: _infected(amounts, people),
        "transmission": people.varying,
        "drift": lambda section: Drift(**section.given()),
        "imported": lambda value: people.varying(value, people.counts),
    }
    found = {}
    for key, value in disease.given(*readers).items():
        with about(f"disease.{key}"):
            found[key] = readers[key](value)
    initial = _each("initial", settings.initial, people.counts)
    return found | {"initial": initial, "layer_weights": people.layer_weights}


def _tiers(section: TiersSection) -> Tiers:
    levels = {level.name: level.strengths for level in section.levels}
    with about("tiers"):
        if len(levels) < len(section.levels):
            raise InputError("two tiers have one name. Give each its own.")
        return Tiers(levels, section.min_days)


def _triggers(section: TriggersSection, people: People) -> Triggers:
    watch = section.watch
    with about("triggers"):
        return Triggers(
            **watch.given() | {"reported": people.varying(watch.reported)},
            **section.given("average_days", "recent"),
        )


def _constraint(section: ConstraintSection, people: People) -> Constraint:
    given = section.given()
    covers = "doses" in given
    if covers:
        bound = "at_least"
        others = ("doses", "by_day")
    else:
        bound = "at_most"
        others = ("people_in", "flow")
    if bound not in given or not set(given) & set(others):
        raise InputError(
            "a constraint has people_in or flow with at_most, or else doses with at_least."
        )
    if stray := [key for key in given if key not in (bound, *others, "groups", "chance")]:
        raise InputError(f"{listing(stray)} does not go with {bound}. Remove it.")
    groups = section.groups
    if not covers:
        at_most = people.varying(section.at_most, people.count)
        return Limit(
            at_most=at_most, groups=groups, chance=section.chance, **section.given(*others)
        )
    targets = _targets(section, people)
    return Coverage(given["doses"], at_least=targets, **section.given("by_day", "chance"))


def _targets(section: ConstraintSection, people: People) -> Any:
    """A coverage's `at_least`, in the `groups` that it is for."""
    shares = people.by_group(section.at_least, 0.0)
    if section.groups is None:
        return shares
    if not section.groups:
        raise InputError("groups is empty. Name some, or leave it out to mean all.")
    labels = people.population.labels
    finder = Labels(labels)
    chosen = np.isin(labels, finder.named([str(label) for label in section.groups]))
    targets = chosen.astype(float) * shares
    if traced(shares):
        return targets
    if isinstance(section.at_least, dict):
        # A region may be named in the one and an age in the other, so it is enough that they meet.
        for key, share in section.at_least.items():
            is_label = key != "default" or key in labels
            if is_label and share and not np.isin(labels, finder.named([key]))[chosen].any():
                raise InputError(
                    f"at_least has a target for {key!r}, which groups leaves out. Add it to "
                    "groups, or remove groups."
                )
    if np.any(shares) and not targets.any():
        raise InputError("at_least has no target for any of groups. Change one of them.")
    return targets


def _outcome(section: OutcomeSection, people: People) -> Outcome:
    with about("weight"):
        weight = None if section.weight is None else people.varying(section.weight)
    return Outcome(weight=weight, **section.given("people_in", "flow", "groups"))


def _infected(amounts: Any, people: People) -> Any:
    labels = people.population.labels
    if isinstance(amounts, dict):
        Labels(labels).named(list(amounts))  # A number would otherwise pass for a position.
        return {label: people.count(amount) for label, amount in amounts.items()}
    if is_array(amounts):
        return people.counts(amounts)
    if not isinstance(amounts, list):
        return people.count(amounts)
    texts = isinstance(amounts[0], str)
    # Among individuals, a list names the first cases, unless it has a number for each person.
    if people.population.by_person and (texts or len(amounts) != len(labels)):
        # An id such as 17 has been read as the number 17.0.
        ids = [f"{item:.15g}" if isinstance(item, float) else item for item in amounts]
        finder = Labels(labels)
        return [labels[finder.position(id, "person")] for id in ids]
    if people.network is not None and len(amounts) != len(labels):
        raise InputError(
            f"the list has {len(amounts)} values for {len(labels)} groups. To name the first cases "
            'by id, set population.group_by = "person".'
        )
    if texts:
        amounts = [as_amount(item) for item in amounts]
    return [people.count(item) for item in amounts]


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


def _max_amount(given: Any, people: People) -> Any:
    """A plain number holds for each group. One that a table leaves out has no cap of its own."""
    if isinstance(given, dict):
        return people.counts({"default": people.count(_NO_CAP), **given})
    return people.counts(given) if isinstance(given, str | list | Share) else given


def _supply(section: SupplySection, deliveries: Any, people: People, days: float) -> Supply:
    with about("per_day"):
        per_day = None if section.per_day is None else _per_day(section.per_day, people, days)
    with about("min_rate"):
        min_rate = people.by_group(section.min_rate, 0.0)
    with about("max_rate"):
        max_rate = people.by_group(section.max_rate, 1.0)
    with about("start_day"):
        start_day = people.by_group(section.start_day, 0.0)
    with about("max_amount"):
        max_amount = _max_amount(section.max_amount, people)
    return Supply(
        per_day,
        stock=None if section.stock is None else people.count(section.stock),
        deliveries=deliveries,
        start_day=start_day,
        min_rate=min_rate,
        max_rate=max_rate,
        max_amount=max_amount,
        **section.given("order", "follows", "min_interval"),
    )


def _stockpile(section: StockpileSection, deliveries: Any, people: People) -> Stockpile:
    stock = None if section.stock is None else people.count(section.stock)
    given = section.given("shelf_days", "wastage")
    return Stockpile(section.resources, stock=stock, deliveries=deliveries, **given)
