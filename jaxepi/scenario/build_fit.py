"""The `[fit]` table: from a scenario to priors, counts, and a function of the keys to be fitted."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..control.feasible.limits import strength_ceilings, supply_by_step
from ..control.problem import Problem
from ..errors import InputError, about, warn
from ..fitting.likelihood import Counts
from ..fitting.priors import Prior
from ..io.tables.counts import Series, read_series
from ..io.tables.dated import read_dated
from ..io.tables.shape import indices, is_total
from ..io.text.reading import recording
from ..io.text.select import rows_where
from ..io.text.table import Table
from ..population.labels import Labels
from .build_problem import day_of
from .load import Scenario
from .parameters import Parameters, has_shares
from .schema import CountsSection, FitSection, SeriesSection

_GROUP_NAMES = "(age)?group|age(band)?"


class _Read(NamedTuple):
    """A series as it was read, and the entry of `observe` that it came from."""

    entry: str
    name: str
    groups: list[str] | None
    series: Series


@dataclasses.dataclass(frozen=True, eq=False)
class FitInputs:
    """Call it with the keys' values for the problem and its counts."""

    parameters: Parameters
    priors: dict[str, Prior]
    read: list[_Read]
    until: float | None
    notes: list[str]

    def __call__(self, **values: Any) -> tuple[Problem, list[Counts]]:
        problem, section = self.parameters.problem(**values), self.parameters.settings(values).fit
        assert section is not None
        found = []
        for entry, name, groups, (days, period, counts) in self.read:
            own = section.observe[entry]
            noise = own.noise or section.noise
            shared = section.given("size") if own.noise != "poisson" else {}
            options = shared | own.given("people_in", "flow", "reported", "delay", "size")
            options |= {"period": period} if own.flow else {}
            with about(f"observe.{entry}"):
                found.append(
                    Counts(
                        days,
                        counts,
                        groups=groups,
                        noise=noise,
                        until=self.until,
                        name=name,
                        **options,
                    )
                )
        return problem, found


def fit_inputs(scenario: Scenario) -> FitInputs:
    section, problem = scenario.sections.fit, scenario.problem
    if section is None:
        raise InputError(
            "there is nothing to fit. Add a [fit] table with data, observe and priors."
        )
    shares = frozenset(key for key, prior in section.priors.items() if has_shares(prior))
    parameters = Parameters(
        scenario.document, scenario.people, scenario.path.parent, scenario.tables, shares
    )
    with about("fit.priors"):
        priors = {key: parameters.prior(key, given) for key, given in section.priors.items()}
    # A series may have a `where` of its own, so the rows are chosen later.
    file, notes = (
        dataclasses.replace(section.data.locate(scenario.path.parent, "data"), where=None),
        [],
    )
    with about("fit"), about(file), recording(scenario.readings):
        options = section.data.given("date_column", "day_first", "date_unit")
        table, when, days, start = read_dated(file, problem.grid.start_date, **options)
        notes += [*table.notes, f"Took the days of the counts from {table.title(when)}."]
        notes += [f"Day 0 is {start}, the first date there."] * (start != problem.grid.start_date)
        # Each row carries its day along as it is picked out.
        table = dataclasses.replace(
            table,
            columns=[*table.columns, days],
            header=table.header and [*table.header, ""],
            numbered=table.numbered and (*table.numbered, None),
        )
        read = [
            each
            for entry, own in section.observe.items()
            for each in _series(table, when, entry, own, section, problem, start, notes)
        ]
    with about("fit.until"):
        until = None if section.until is None else day_of(section.until, start) + 1
    _warn_of_unknown_past(problem, read, until)
    return FitInputs(parameters, priors, read, until, list(dict.fromkeys(notes)))


def _series(
    table: Table,
    when: int,
    entry: str,
    own: SeriesSection,
    section: FitSection,
    problem: Problem,
    start: datetime.date | None,
    notes: list[str],
) -> Iterator[_Read]:
    keys, labels = tuple(CountsSection.model_fields), problem.model.population.labels
    options = section.given(*keys) | section.data.given(*keys) | own.given(*keys)
    options["start_date"] = start
    if not own.flow and (stray := own.given("cumulative", "period", "dated")):
        raise InputError(f"observe.{entry}: {next(iter(stray))} is for a flow. Remove it.")
    where = (section.where or {}) | (section.data.where or {}) | (own.where or {})
    named = own.column or ("amount" if table.numbered else entry)
    table, columns = rows_where(table, where), indices(table, named)
    finder = Labels(labels)
    parts = [(entry, own.groups and finder.named(own.groups), table)]
    by_group = [table.index(options["group_column"])] if "group_column" in options else []
    if not by_group and len(set(table.columns[-1])) < len(table):
        by_group = table.matching(_GROUP_NAMES)
    if by_group:
        table = table.rows(
            np.array([not is_total(c) or c in labels for c in table.text(by_group[0])])
        )
        cells = table.text(table.use(by_group[0], "groups"))
        found = np.array([labels[finder.position(cell)] for cell in cells], object)
        wanted = parts[0][1] or [label for label in labels if label in found]
        parts = [(f"{entry}, {label}", [label], table.rows(found == label)) for label in wanted]
    horizon = problem.steps * float(problem.step)
    for name, groups, rows in parts:
        series = read_series(rows, rows.columns[-1], columns, when, bool(own.flow), options, notes)
        inside = (series.days >= 0) & (series.days + series.period <= horizon * (1 + 1e-9))
        if not inside.any():
            raise InputError(
                f"no count of {name!r} lies within days 0 to {horizon:g}. Check time.start_date "
                "and time.days."
            )
        if outside := int(np.sum(~inside)):
            notes.append(f"Left out {outside:,} counts of {name!r} outside days 0 to {horizon:g}.")
        yield _Read(entry, name, groups, Series(*(part[inside] for part in series)))


def _warn_of_unknown_past(problem: Problem, read: list[_Read], until: float | None) -> None:
    last = min(max(np.max(each.series.days + each.series.period) for each in read), until or np.inf)
    known = np.sum(~np.asarray(problem.planned)) * float(problem.step)
    ahead = np.asarray(problem.times[:-1]) < last - 1
    possible = np.any(supply_by_step(problem).budget[ahead] > 0) or np.any(
        np.asarray(strength_ceilings(problem))[ahead]
    )
    if possible:
        warn(
            "The fit takes it that nothing was given and no measure was in force from day "
            f"{known:g} to day {last:g}. If any was, say what in time.history."
        )
