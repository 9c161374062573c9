"""From a file of counts to its series. Scenarios and Python share this.

Each file takes the same steps, and each step has its options:

1. Rows, dates and versions, which deliveries share (`dated`).
2. Cells: hidden counts and rates (`cells`).
3. The model's groups, and totals and their parts (`groups`, `parts`).
4. Periods, or increments of running totals, and corrections (`entry`, `periods`, `increments`).
"""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....errors import InputError, listing, warn
from ....fitting.counts import Counts
from ....population.population import Population
from ...text.files import File, line_with
from ...text.numbers import MISSING
from ...text.select import is_where
from ...text.table import folded
from ..dated.days import NO_DAY
from ..dated.rows import Dated, columns_of_dates, only, read_dated
from ..shape import Columns, columns_beside, indices, is_total, melted
from .entry import Entry, Request
from .groups import AGE_NAMES, Model, age_in
from .parts import read_entry
from .series import Series
from .versions import Completeness, learn_completeness

_FOR_FLOWS = ("cumulative", "period", "dated", "rolling", "catch_up", "line_list")
_NOT_FOR_TOTALS = ("period", "dated", "rolling")
_NOT_FOR_CASES = (*_NOT_FOR_TOTALS, "cumulative", "per", "hidden_below", "missing")
# The numbers that a line list may have, none of which counts cases.
_OF_A_CASE = f"{AGE_NAMES}|.*(id|code|number|no|fips|year|week|month|lat|lon|lng|sex|zip|temp|days)"
_MOST_NOTED = 6


class NamedSeries(NamedTuple):
    name: str
    groups: list[str] | None
    series: Series
    completeness: Completeness | None = None

    def counts(self, censored: bool = False, **options: Any) -> Counts:
        """`options` say what is counted, and how. A series that is traced cannot show if it is
        `censored`."""
        days, period, values, most = self.series
        if options.get("flow"):
            options["period"] = period
        if self.completeness is not None:
            options |= {"complete": self.completeness.shares, "complete_sd": self.completeness.sds}
        at_most = most if censored else None
        return Counts(days, values, at_most=at_most, groups=self.groups, name=self.name, **options)

    def taking(self, rows: np.ndarray) -> "NamedSeries":
        completeness = self.completeness and Completeness(*(p[rows] for p in self.completeness))
        return self._replace(series=self.series.taking(rows), completeness=completeness)

    def from_day(self, day: float) -> "NamedSeries":
        """With its days counted from this one."""
        return self._replace(series=self.series._replace(days=self.series.days - day))


def within(found: Sequence[NamedSeries], horizon: float, notes: list[str]) -> list[NamedSeries]:
    """The counts from day 0 to the horizon."""
    span = f"days 0 to {horizon:g}" if horizon < np.inf else "the days from 0 on"
    kept = []
    outside = {}
    for each in found:
        days, period, *_ = each.series
        inside = (days >= 0) & (days + period <= horizon * (1 + 1e-9))
        if not inside.any():
            raise InputError(
                f"no count of {each.name!r} lies within {span}. Check start_date and days."
            )
        kept.append(each.taking(inside))
        if not inside.all():
            outside[repr(each.name)] = int(np.sum(~inside))
    if len(outside) > _MOST_NOTED:
        outside = {f"{len(outside):,} series": sum(outside.values())}
    notes += [f"Left out {n:,} counts of {name} outside {span}." for name, n in outside.items()]
    return kept


def known_series(
    entry: Entry, day: float, learn: bool, notes: list[str]
) -> tuple[list[NamedSeries], dict[str, list[str]]]:
    """Those with any count by the end of a day, and how each was read.

    `learn` says to allow for counts that are incomplete.
    """
    found = entry.as_of(day)
    if not found:
        remedy = "Move as_of later." if day < np.inf else "Check the file."
        raise InputError(f"no count of {entry.request.name!r} was known by then. {remedy}")
    named = [NamedSeries(*each.whom, each.series) for each in found]
    of_all = list(entry.notes)
    if learn and entry.dated.version is not None:
        learnt = learn_completeness(entry, {each.name: each.series for each in named}, day)
        newest = np.mean([each.shares[-1] for each in learnt])
        of_all.append(
            f"By its earlier versions, the newest count is {newest:.0%} of what it will be."
        )
        named = [each._replace(completeness=own) for each, own in zip(named, learnt, strict=True)]
    notes += [*of_all, *dict.fromkeys(line for each in found for line in each.said)]
    _record(entry, named)
    return named, {each.whom.name: [*each.said, *of_all] for each in found}


def _record(entry: Entry, named: list[NamedSeries]) -> None:
    table = entry.dated.table
    columns = entry.request.columns
    title = table.title(columns[0]) if columns else "the rows"
    for some in [[each] for each in named] if len(named) <= _MOST_NOTED else [named]:
        values = np.concatenate([each.series.values for each in some])
        total = f", which add up to {values.sum():,.10g}" if entry.request.is_flow else ""
        table.reading.found.append(f"{len(values):,} counts in {title}{total}")


@dataclasses.dataclass(frozen=True)
class CountTable:
    """A file of counts with its dates read, and the population that they are of, if it is known.

    Attributes:
        notes: What was chosen or left out.
    """

    dated: Dated
    population: Population | None
    notes: list[str]

    @classmethod
    def read(
        cls,
        file: File,
        start_date: datetime.date | None,
        population: Population | None,
        dating: Mapping[str, Any],
        wheres: Sequence[Mapping[str, Any]],
    ) -> "CountTable":
        # A series may have a `where` of its own, so the rows are chosen later.
        dated = read_dated(dataclasses.replace(file, where=None), start_date, dating, wheres)
        table = dated.table
        if dated.calendar is not None and dated.calendar.is_assumed:
            warn(
                f"{file}: nothing says which weeks these are, so they are taken as "
                f'{dated.calendar.title}. Set weeks = "iso" or "mmwr".'
            )
        notes = [*table.notes, f"Took the days of the counts from {table.title(dated.when)}."]
        return cls(dated, population, notes)

    @property
    def start_date(self) -> datetime.date | None:
        return self.dated.start_date

    def day_of(self, as_of: datetime.date | float | None) -> float:
        """With no date, all is known."""
        if not isinstance(as_of, datetime.date):
            return np.inf if as_of is None else as_of
        if self.start_date is None:
            raise InputError(f"the counts have no dates, so {as_of} needs a start_date.")
        return (as_of - self.start_date).days

    def entry(
        self,
        name: str,
        column: Columns | None,
        groups: Sequence[str] | None,
        is_flow: bool,
        options: Mapping[str, Any],
    ) -> Entry:
        """`options` are `where`, and the keys that say how counts are read."""
        where = options.get("where") or {}
        dated = self.dated.rows(is_where(self.dated.table, where))
        notes = [f"Kept the rows whose {key} is {value}." for key, value in where.items()]
        population = self.population
        model = Model(None if population is None else population.labels)
        dated, columns = _counted(dated, name, column, is_flow, model, options)
        span = 0, 0
        if columns:
            dated.check()
            if options.get("cumulative"):
                _refuse(options, _NOT_FOR_TOTALS, "running totals")
        else:
            _refuse(options, _NOT_FOR_CASES, "a line list")
            dated = _dated_cases(dated, options, notes)
            # The list was kept for as long as any place has a case in it.
            days = self.dated.days[self.dated.days != NO_DAY]
            span = int(days.min()), int(days.max())
        sizes = None if population is None else np.asarray(population.sizes, float)
        request = Request(name, columns, groups, is_flow, options)
        entry = read_entry(dated, request, model, sizes, span)
        entry.notes[:0] = notes
        return entry


def _refuse(options: Mapping[str, Any], keys: Sequence[str], kind: str) -> None:
    # An option that is set for all of a file's series is for those that it suits.
    if stray := [key for key in keys if key in options.get("own", ())]:
        raise InputError(f"{listing(stray)} does not go with {kind}. Remove it.")


def _counted(
    dated: Dated,
    name: str,
    column: Columns | None,
    is_flow: bool,
    model: Model,
    options: Mapping[str, Any],
) -> tuple[Dated, list[int]]:
    """The columns of counts, in a long table. A line list has none."""
    table = dated.table
    if options.get("line_list") and is_flow:
        if column is not None:
            raise InputError("a line list counts its rows, and so has no column. Remove one.")
        return dated, []
    if column is not None:
        columns = indices(table, column)
        totals = [at for at in columns if is_total(str(table.name(at)))]
        if totals and len(columns) > 1:
            raise InputError(f"{table.title(totals[0])} is a total. Do not add it to its parts.")
        return dated, columns
    if table.numbered:
        return dated, [table.index("amount")]
    if (named := table.named({folded(name)})) is not None:
        return dated, [named]
    others = columns_beside(table, dated.taken)
    titles = {at: str(table.name(at)) for at in others if not is_total(str(table.name(at)))}
    across = [at for at, title in titles.items() if model.name(title)]
    ages = [at for at, title in titles.items() if age_in(title)]
    # Where there are such columns of several things, the series' own name picks one.
    ages = [at for at in ages if folded(name) in folded(titles[at])] or ages
    if len(ages) > 1 or len(across) > 1:
        across = max(ages, across, key=len)
        return _melted(dated, across, "age" if across == ages else "group")
    numbers = [at for at in others if table.is_numeric(at) and not table.matching(_OF_A_CASE, [at])]
    ids = table.matching(".*id|(case|patient)(no|number)?", others)
    repeats = pd.Series(dated.days).duplicated().any()
    # The id of a place comes again on every date, and that of a case does not.
    has_id = any(len(set(table.columns[at][:1000])) > 0.9 * min(len(table), 1000) for at in ids)
    is_of_cases = has_id or (repeats and table.matching(".*onset.*", [dated.when]))
    if is_flow and options.get("line_list") is None and not numbers and is_of_cases:
        return dated, []
    try:
        return dated, [table.index(name)]
    except InputError as error:
        listed = line_with(table.file, line_list=True)
        hint = f" If each row is a case, set {listed}." if is_flow and repeats else ""
        raise InputError(f"{error} Or name the column that holds the counts.{hint}") from None


def _melted(dated: Dated, across: list[int], key: str) -> tuple[Dated, list[int]]:
    """A column for each group, as a row for each."""
    header = list(dated.table.header or ())
    for at in across if key == "age" else ():
        header[at] = age_in(header[at]) or header[at]
    if len({header[at] for at in across}) < len(across):
        raise InputError("there are columns by age of several things. Name one with column.")
    table = melted(dataclasses.replace(dated.table, header=header), across, key, "count")
    others = [at for at in range(len(dated.table.columns)) if at not in across]
    places = {name: getattr(dated, name) for name in ("when", "end", "version")}
    changes: dict[str, Any] = {
        n: at if at is None else others.index(at) for n, at in places.items()
    }
    for name in ("days", "lengths", "published"):
        changes[name] = np.tile(getattr(dated, name), len(across))
    faults = {others.index(at): own for at, own in dated.faults.items()}
    return dataclasses.replace(dated, table=table, faults=faults, **changes), [len(others) + 1]


def _dated_cases(dated: Dated, options: Mapping[str, Any], notes: list[str]) -> Dated:
    """The rows of a line list, less those with no date."""
    table = dated.table
    if not options.get("has_date_column"):
        only(
            table,
            [at for at in columns_of_dates(table) if at != dated.version] or [dated.when],
            "date_column",
        )
    if dated.version is not None and len(np.unique(dated.published)) > 1:
        raise InputError(
            f"{table.title(dated.version)} gives versions of a line list, which would count a case "
            "once in each. Choose one with where."
        )
    levels, codes = table.levels(dated.when)
    is_blank = np.array([level.casefold() in MISSING for level in levels])[codes]
    if is_blank.all():
        raise InputError(f"{table.title(dated.when)} holds no dates.")
    if is_blank.any():
        warn(
            f"{table.file}: {is_blank.sum():,} of {len(table):,} cases have no date in "
            f"{table.title(dated.when)}, and are left out. Allow for that in reported."
        )
    dated = dated.rows(~is_blank)
    dated.check()
    _warn_of_repeats(dated)
    notes.append(f"Counted each row as a case, by {table.title(dated.when)}. A day with none is 0.")
    return dated


def _warn_of_repeats(dated: Dated) -> None:
    table = dated.table
    for at in table.matching("(case|patient|record)?(id|number|no)")[:1]:
        if repeats := len(table) - len(set(table.columns[at])):
            warn(
                f"{table.file}: {repeats:,} rows repeat an id in {table.title(at)}, and each "
                "counts as a case. Remove them, if they are not."
            )


def check_flow_options(given: Mapping[str, Any], is_flow: bool) -> None:
    stray = [key for key in _FOR_FLOWS if key in given]
    if stray and not is_flow:
        raise InputError(f"{stray[0]} is for a flow. Remove it.")
