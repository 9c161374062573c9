"""From a file of counts to its series, one for each group. Scenarios and Python share this."""

import dataclasses
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....errors import InputError
from ....fitting.likelihood import Counts
from ....population.labels import Labels
from ...text.files import File
from ...text.select import rows_where
from ...text.table import Table
from ..dated import read_dated
from ..shape import Columns, indices, is_total
from .series import Series, read_series

_GROUP_NAMES = "(age)?group|age(band)?"
_FOR_FLOWS = ("cumulative", "period", "dated")


class NamedSeries(NamedTuple):
    name: str
    groups: list[str] | None
    series: Series

    def counts(self, **options: Any) -> Counts:
        """`options` say what is counted, and how."""
        days, period, values = self.series
        if options.get("flow"):
            options["period"] = period
        return Counts(days, values, groups=self.groups, name=self.name, **options)


@dataclasses.dataclass(frozen=True)
class CountTable:
    """A table whose last column holds each row's day, so that rows carry it when picked out.

    Attributes:
        when: The column of dates.
        labels: The population's groups. Without them, groups go by the file's own labels.
        horizon: Counts that reach beyond this day are left out.
        notes: What was chosen or left out, which each series adds to.
    """

    table: Table
    when: int
    start_date: datetime.date | None
    labels: tuple[str, ...] | None
    horizon: float
    notes: list[str]

    @classmethod
    def read(
        cls,
        file: File,
        start_date: datetime.date | None,
        labels: tuple[str, ...] | None,
        horizon: float,
        **dating: Any,
    ) -> "CountTable":
        # A series may have a `where` of its own, so the rows are chosen later.
        file = dataclasses.replace(file, where=None)
        table, when, days, start = read_dated(file, start_date, **dating)
        notes = [*table.notes, f"Took the days of the counts from {table.title(when)}."]
        if start != start_date:
            notes.append(f"Day 0 is {start}, the first date there.")
        table = dataclasses.replace(
            table,
            columns=[*table.columns, days],
            header=[*table.header, ""] if table.header else table.header,
            numbered=(*table.numbered, None) if table.numbered else table.numbered,
        )
        return cls(table, when, start, labels, horizon, notes)

    def series(
        self,
        name: str,
        column: Columns | None,
        groups: Sequence[str] | None,
        is_flow: bool,
        options: Mapping[str, Any],
    ) -> Iterator[NamedSeries]:
        """`options` are `where`, `group_column`, `cumulative`, `period` and `dated`."""
        selected = rows_where(self.table, options.get("where"))
        usual_column = "amount" if self.table.numbered else name
        columns = indices(self.table, column or usual_column)
        options = {**options, "start_date": self.start_date}
        for title, labels, rows in self._parts(selected, name, groups, options):
            days = rows.columns[-1]
            series = read_series(rows, days, columns, self.when, is_flow, options, self.notes)
            yield NamedSeries(title, labels, self._within_horizon(title, series))

    def _parts(
        self, rows: Table, name: str, groups: Sequence[str] | None, options: Mapping[str, Any]
    ) -> list[tuple[str, list[str] | None, Table]]:
        """The name, the groups and the rows of each series. Totals of the groups are left out."""
        column = _group_column(rows, options)
        if column is None:
            if groups and self.labels:
                groups = Labels(self.labels).named(groups)
            return [(name, None if groups is None else list(groups), rows)]
        known = self.labels or ()
        rows = rows.rows(np.array([c in known or not is_total(c) for c in rows.text(column)]))
        cells = rows.text(rows.use(column, "groups"))
        labels = self.labels or _distinct_labels(cells)
        finder = Labels(labels)
        found = np.array([labels[finder.position(cell)] for cell in cells], object)
        wanted = finder.named(groups) if groups else [label for label in labels if label in found]
        if not wanted:
            raise InputError(f"{rows.title(column)} holds only totals. Remove group_column.")
        return [(f"{name}, {label}", [label], rows.rows(found == label)) for label in wanted]

    def _within_horizon(self, name: str, series: Series) -> Series:
        inside = (series.days >= 0) & (series.days + series.period <= self.horizon * (1 + 1e-9))
        span = f"days 0 to {self.horizon:g}" if self.horizon < np.inf else "the days from 0 on"
        if not inside.any():
            raise InputError(f"no count of {name!r} lies within {span}. Check start_date and days.")
        if outside := int(np.sum(~inside)):
            self.notes.append(f"Left out {outside:,} counts of {name!r} outside {span}.")
        return Series(*(part[inside] for part in series))


def _group_column(table: Table, options: Mapping[str, Any]) -> int | None:
    """The column that is named, or one that looks like it if any day has several rows."""
    if "group_column" in options:
        return table.index(options["group_column"])
    days = table.columns[-1]
    if len(set(days)) == len(table):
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
