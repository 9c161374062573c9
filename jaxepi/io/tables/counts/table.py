"""From a file of counts to its series, one for each group. Scenarios and Python share this."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....errors import InputError
from ....fitting.counts import Counts
from ....population.labels import Labels
from ...text.files import File
from ...text.select import rows_where
from ...text.table import Table, as_text, distinct
from ..dated import read_dated
from ..dates import looks_like_date, read_dates
from ..shape import Columns, indices, is_total
from .series import Series, read_series
from .versions import Completeness, Source, learn_completeness

_GROUP_NAMES = "(age)?group|age(band)?"
_VERSION_NAMES = "(asof|issue|version|vintage)(date)?"
_FOR_FLOWS = ("cumulative", "period", "dated")


class NamedSeries(NamedTuple):
    name: str
    groups: list[str] | None
    series: Series
    completeness: Completeness | None = None

    def counts(self, **options: Any) -> Counts:
        """`options` say what is counted, and how."""
        days, period, values = self.series
        if options.get("flow"):
            options["period"] = period
        if self.completeness is not None:
            options |= {"complete": self.completeness.shares, "complete_sd": self.completeness.sds}
        return Counts(days, values, groups=self.groups, name=self.name, **options)

    def taking(self, rows: np.ndarray) -> "NamedSeries":
        completeness = self.completeness and Completeness(*(p[rows] for p in self.completeness))
        series = Series(*(part[rows] for part in self.series))
        return self._replace(series=series, completeness=completeness)

    def from_day(self, day: float) -> "NamedSeries":
        """With its days counted from this one."""
        return self._replace(series=self.series._replace(days=self.series.days - day))

    def within(self, horizon: float, notes: list[str]) -> "NamedSeries":
        days, period, _ = self.series
        inside = (days >= 0) & (days + period <= horizon * (1 + 1e-9))
        span = f"days 0 to {horizon:g}" if horizon < np.inf else "the days from 0 on"
        if not inside.any():
            raise InputError(
                f"no count of {self.name!r} lies within {span}. Check start_date and days."
            )
        if outside := int(np.sum(~inside)):
            notes.append(f"Left out {outside:,} counts of {self.name!r} outside {span}.")
        return self.taking(inside)


@dataclasses.dataclass(frozen=True)
class CountTable:
    """A table that ends in the day of each row's version, and then the row's own day.

    So rows carry both when they are picked out. With no versions, the two are the same.

    Attributes:
        when: The column of dates, and `version` that of versions.
        labels: The population's groups. Without them, groups go by the file's own labels.
        notes: What was chosen or left out.
    """

    table: Table
    when: int
    version: int | None
    start_date: datetime.date | None
    labels: tuple[str, ...] | None
    notes: list[str]

    @classmethod
    def read(
        cls,
        file: File,
        start_date: datetime.date | None,
        labels: tuple[str, ...] | None,
        version_column: str | int | None = None,
        **dating: Any,
    ) -> "CountTable":
        # A series may have a `where` of its own, so the rows are chosen later.
        file = dataclasses.replace(file, where=None)
        table, when, days, start = read_dated(file, start_date, **dating)
        notes = [*table.notes, f"Took the days of the counts from {table.title(when)}."]
        version = _version_index(table, when, version_column)
        published = days
        if version is not None:
            published = _version_days(table, version, start, dating.get("day_first"))
            notes.append(f"Took each date's latest version, by {table.title(version)}.")
        table = dataclasses.replace(
            table,
            columns=[*table.columns, published, days],
            header=[*table.header, "", ""] if table.header else table.header,
            numbered=(*table.numbered, None, None) if table.numbered else table.numbered,
        )
        return cls(table, when, version, start, labels, notes)

    def day_of(self, as_of: datetime.date | float | None) -> float:
        """With no date, all is known."""
        if not isinstance(as_of, datetime.date):
            return np.inf if as_of is None else as_of
        if self.start_date is None:
            raise InputError(f"the counts have no dates, so {as_of} needs a start_date.")
        return (as_of - self.start_date).days

    def sources(
        self,
        name: str,
        column: Columns | None,
        groups: Sequence[str] | None,
        is_flow: bool,
        options: Mapping[str, Any],
    ) -> list[Source]:
        """`options` are `where`, `group_column`, `cumulative`, `period` and `dated`."""
        selected = rows_where(self.table, options.get("where"))
        usual_column = "amount" if self.table.numbered else name
        columns = indices(self.table, column or usual_column)
        gaps = np.diff(np.unique(selected.columns[-1]))
        options = {**options, "start_date": self.start_date, "gaps": gaps}

        def read(rows: Table, notes: list[str]) -> Series:
            return read_series(rows, rows.columns[-1], columns, self.when, is_flow, options, notes)

        parts = self._parts(selected, name, groups, options)
        return [Source(*part, read, self.version is not None) for part in parts]

    def _parts(
        self, rows: Table, name: str, groups: Sequence[str] | None, options: Mapping[str, Any]
    ) -> list[tuple[str, list[str] | None, Table]]:
        """The name, the groups and the rows of each series. Totals of the groups are left out."""
        column = _group_column(rows, options)
        if column is None:
            if groups and self.labels:
                groups = Labels(self.labels).named(groups)
            return [(name, None if groups is None else list(groups), rows)]
        levels, codes = distinct(rows.columns[rows.use(column, "groups")])
        cells = as_text(levels).tolist()
        of_groups = [cell for cell in cells if cell in (self.labels or ()) or not is_total(cell)]
        labels = self.labels or _distinct_labels(of_groups)
        finder = Labels(labels)
        places = {cell: finder.position(cell) for cell in of_groups}
        found = np.array([places.get(cell, -1) for cell in cells])[codes]
        present = [labels[at] for at in sorted(set(places.values()))]
        wanted = finder.named(groups) if groups else present
        if not wanted:
            raise InputError(f"{rows.title(column)} holds only totals. Remove group_column.")
        if missing := [label for label in wanted if label not in present]:
            raise InputError(f"{rows.title(column)} has no row of the group {missing[0]!r}.")
        return [
            (f"{name}, {label}", [label], rows.rows(found == labels.index(label)))
            for label in wanted
        ]


def known_series(
    sources: Sequence[Source], day: float, learn: bool, notes: list[str]
) -> list[NamedSeries]:
    """Those with any count by the end of a day. `learn` says to allow for incomplete counts."""
    known = [(each, series) for each in sources if (series := each.as_of(day, notes))]
    if not known:
        raise InputError(f"no count of {sources[0].name!r} was known by then. Move as_of later.")
    named = [NamedSeries(each.name, each.groups, series) for each, series in known]
    if not learn or not sources[0].has_versions:
        return named
    learnt = learn_completeness([each for each, _ in known], [each.series for each in named], day)
    newest = np.mean([each.shares[-1] for each in learnt])
    notes.append(f"By its earlier versions, the newest count is {newest:.0%} of what it will be.")
    return [each._replace(completeness=own) for each, own in zip(named, learnt, strict=True)]


def _version_index(table: Table, when: int, given: str | int | None) -> int | None:
    if given is not None:
        return table.use(table.index(given), "versions")
    others = [at for at in range(len(table.columns)) if at != when]
    named = table.matching(_VERSION_NAMES, others)
    dated = [at for at in named if looks_like_date(str(table.columns[at][0]))]
    return table.use(dated[0], "versions") if dated else None


def _version_days(
    table: Table, index: int, start_date: datetime.date | None, day_first: bool | None
) -> np.ndarray:
    if not looks_like_date(str(table.columns[index][0])):
        return table.numbers(index, signed=True).astype(int)
    if start_date is None:
        raise InputError(f"{table.title(index)} holds dates, so the days need a start_date.")
    dates = read_dates(table, index, table.text(index), day_first, None)
    return np.array([date.toordinal() for date in dates]) - start_date.toordinal()


def _group_column(table: Table, options: Mapping[str, Any]) -> int | None:
    """The column that is named, or one that looks like it if any day has several rows."""
    if "group_column" in options:
        return table.index(options["group_column"])
    if np.unique(np.stack(table.columns[-2:]), axis=1).shape[1] == len(table):
        return None
    return next(iter(table.matching(_GROUP_NAMES)), None)


def _distinct_labels(cells: list[str]) -> tuple[str, ...]:
    """The first spelling of each."""
    labels: list[str] = []
    for cell in dict.fromkeys(cells):
        if Labels(labels).find(cell) is None:
            labels.append(cell)
    return tuple(labels)


def check_flow_options(given: Mapping[str, Any], is_flow: bool) -> None:
    stray = [key for key in _FOR_FLOWS if key in given]
    if stray and not is_flow:
        raise InputError(f"{stray[0]} is for a flow. Remove it.")
