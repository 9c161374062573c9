"""The `[fit]` table: from a scenario to priors, counts, and a function of the keys to be fitted."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..control.limits.strengths import strength_ceilings
from ..control.limits.supplies import supply_by_step
from ..control.problem import Problem
from ..errors import InputError, about, warn
from ..fitting.likelihood import Counts
from ..fitting.priors import AbstractPrior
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
    priors: dict[str, AbstractPrior]
    read: list[_Read]
    until: float | None
    notes: list[str]

    def __call__(self, **values: Any) -> tuple[Problem, list[Counts]]:
        problem = self.parameters.problem(**values)
        section = self.parameters.settings(values).fit
        assert section is not None
        return problem, [self._counts(read, section) for read in self.read]

    def _counts(self, read: _Read, section: FitSection) -> Counts:
        own = section.observe[read.entry]
        days, period, counts = read.series
        # A series that asks for Poisson noise has no use for the size that the others share.
        options = {} if own.noise == "poisson" else section.given("size")
        options |= own.given("people_in", "flow", "reported", "delay", "size")
        if own.flow:
            options["period"] = period
        with about(f"observe.{read.entry}"):
            return Counts(
                days,
                counts,
                groups=read.groups,
                noise=own.noise or section.noise,
                until=self.until,
                name=read.name,
                **options,
            )


def fit_inputs(scenario: Scenario) -> FitInputs:
    section = scenario.sections.fit
    problem = scenario.problem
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
    file = section.data.locate(scenario.path.parent, "data")
    # A series may have a `where` of its own, so the rows are chosen later.
    file = dataclasses.replace(file, where=None)
    with about("fit"), about(file), recording(scenario.readings):
        options = section.data.given("date_column", "day_first", "date_unit")
        table, when, days, start = read_dated(file, problem.grid.start_date, **options)
        notes = [*table.notes, f"Took the days of the counts from {table.title(when)}."]
        if start != problem.grid.start_date:
            notes.append(f"Day 0 is {start}, the first date there.")
        table = _with_days(table, days)
        read = [
            each
            for entry, own in section.observe.items()
            for each in _series(table, when, entry, own, section, problem, start, notes)
        ]
    with about("fit.until"):
        # The day that is named is fitted too, up to its end.
        until = None if section.until is None else day_of(section.until, start) + 1
    _warn_of_unknown_past(problem, read, until)
    return FitInputs(parameters, priors, read, until, list(dict.fromkeys(notes)))


def _with_days(table: Table, days: Any) -> Table:
    """With the days as a last column, so that each row carries its own when it is picked out."""
    return dataclasses.replace(
        table,
        columns=[*table.columns, days],
        header=[*table.header, ""] if table.header else table.header,
        numbered=(*table.numbered, None) if table.numbered else table.numbered,
    )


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
    keys = tuple(CountsSection.model_fields)
    options = section.given(*keys) | section.data.given(*keys) | own.given(*keys)
    options["start_date"] = start
    stray = own.given("cumulative", "period", "dated")
    if stray and not own.flow:
        raise InputError(f"observe.{entry}: {next(iter(stray))} is for a flow. Remove it.")
    where = (section.where or {}) | (section.data.where or {}) | (own.where or {})
    usual_column = "amount" if table.numbered else entry
    selected = rows_where(table, where)
    columns = indices(table, own.column or usual_column)
    labels = problem.model.population.labels
    chosen = Labels(labels).named(own.groups) if own.groups else own.groups
    group_column = _group_column(selected, options)
    if group_column is None:
        parts = [(entry, chosen, selected)]
    else:
        by_group = _rows_by_group(selected, group_column, labels, chosen)
        parts = [(f"{entry}, {label}", [label], rows) for label, rows in by_group]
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


def _group_column(table: Table, options: dict[str, Any]) -> int | None:
    """The column that is named, or one that looks like it if any day has several rows."""
    if "group_column" in options:
        return table.index(options["group_column"])
    days = table.columns[-1]
    if len(set(days)) == len(table):
        return None
    return next(iter(table.matching(_GROUP_NAMES)), None)


def _rows_by_group(
    table: Table, column: int, labels: tuple[str, ...], chosen: list[str] | None
) -> list[tuple[str, Table]]:
    """The rows of each chosen group, or else of each that has any. Totals are left out."""
    is_group = [cell in labels or not is_total(cell) for cell in table.text(column)]
    table = table.rows(np.array(is_group))
    finder = Labels(labels)
    cells = table.text(table.use(column, "groups"))
    found = np.array([labels[finder.position(cell)] for cell in cells], object)
    wanted = chosen or [label for label in labels if label in found]
    return [(label, table.rows(found == label)) for label in wanted]


def _warn_of_unknown_past(problem: Problem, read: list[_Read], until: float | None) -> None:
    last = max(np.max(each.series.days + each.series.period) for each in read)
    if until:
        last = min(last, until)
    known = np.sum(~np.asarray(problem.planned)) * float(problem.step)
    # What is done on the last day comes too late to show in the counts.
    in_time = np.asarray(problem.times[:-1]) < last - 1
    could_give = np.any(supply_by_step(problem).budget[in_time] > 0)
    if could_give or np.any(np.asarray(strength_ceilings(problem))[in_time]):
        warn(
            "The fit takes it that nothing was given and no measure was in force from day "
            f"{known:g} to day {last:g}. If any was, say what in time.history."
        )
