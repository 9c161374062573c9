"""One thing that is counted, as of any day: its parts added up, and then put over periods."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .... import limits
from ....errors import quietly
from ..dated.rows import Dated
from ..shape import Codes, Values
from .cells import words_for
from .increments import are_running_totals, increments, with_corrections
from .periods import Context, over_periods, with_catch_up
from .series import Series

Matrix = Float[np.ndarray, "part date"]

# A part whose least count is above this is not near 0, so a missing row of its is a gap.
_NEAR_ZERO = 10
# A censored count with more values than this says too little to be worth its cost.
_WIDEST_CENSORING = 200


class Whom(NamedTuple):
    """The name of a series, and the groups that it counts. None is everyone."""

    name: str
    groups: list[str] | None


class Read(NamedTuple):
    """A series, and how it was read."""

    whom: Whom
    series: Series
    said: list[str]


class Request(NamedTuple):
    """What is to be read. With no `columns`, each row is a case."""

    name: str
    columns: list[int]
    groups: Sequence[str] | None
    is_flow: bool
    options: Mapping[str, Any]


class _Grid(NamedTuple):
    """The latest value of each part on each date. Where it has no row, that is NaN."""

    days: Int[np.ndarray, " date"]
    lengths: Int[np.ndarray, " date"]
    least: Matrix
    most: Matrix
    has_row: Bool[np.ndarray, "part date"]


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """Rows that are added up into series.

    Attributes:
        parts: That of each row. The parts of a series are added up, and `owners` has each one's.
        scales: For each series, what turns a rate into a count.
        span: The first and the last day on which a case could have been listed.
        notes: What was chosen or left out, of all the series alike.
    """

    request: Request
    dated: Dated
    least: Values
    most: Values
    parts: Codes
    owners: Int[np.ndarray, " part"]
    whom: list[Whom]
    scales: Float[np.ndarray, " series"] | None
    span: tuple[int, int]
    notes: list[str]
    _earlier: dict[int, dict[str, Series]] = dataclasses.field(default_factory=dict)

    @cached_property
    def versions(self) -> Int[np.ndarray, " version"]:
        return np.unique(self.dated.published)

    @cached_property
    def _context(self) -> Context:
        table = self.dated.table
        columns = self.request.columns
        title = table.title(columns[0]) if columns else "the list of cases"
        words = words_for(table, columns[0]) if columns else ""
        options = dict(self.request.options)
        gaps = np.diff(np.unique(self.dated.days))
        return Context(self.dated, title, words, options, gaps, bool(np.any(self.most == 0)), [])

    @cached_property
    def _is_running(self) -> bool:
        """It is the same for every version."""
        if not self.request.is_flow or not self.request.columns:
            return False
        return are_running_totals(self._grid(np.inf).least, self._context)

    def _grid(self, day: float) -> _Grid:
        rows = np.flatnonzero(self.dated.published <= day)
        if self.request.columns:
            rows = rows[np.argsort(self.dated.published[rows], kind="stable")]
            days, firsts, dates = np.unique(
                self.dated.days[rows], return_index=True, return_inverse=True
            )
            lengths = self.dated.lengths[rows[firsts]]
        else:
            days, lengths = self._days_listed(day)
            dates = np.searchsorted(days, self.dated.days[rows])
        shape = len(self.owners), len(days)
        limits.check("parts × dates", shape[0] * shape[1], limits.CELLS, "Choose rows with where.")
        cells = self.parts[rows] * len(days) + dates
        if not self.request.columns:
            counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).astype(float)
            return _Grid(days, lengths, counts, counts, np.ones(shape, bool))
        latest = np.full(shape[0] * shape[1], -1)
        np.maximum.at(latest, cells, np.arange(len(rows)))
        source = np.append(rows, -1)[latest].reshape(shape)
        least, most = (np.append(each, np.nan)[source] for each in (self.least, self.most))
        return _Grid(days, lengths, least, most, source >= 0)

    def _days_listed(self, day: float) -> tuple[np.ndarray, np.ndarray]:
        """Every day or week, with a case or not. Months are left as they are."""
        first, last = self.span
        lengths = np.unique(self.dated.lengths)
        if lengths.tolist() not in ([0], [7]):
            days, firsts = np.unique(self.dated.days, return_index=True)
            return days, self.dated.lengths[firsts]
        days = np.arange(first, min(last, day) + 1, max(lengths[0], 1)).astype(int)
        return days, np.full(len(days), max(lengths[0], 1))

    def _filled(self, grid: _Grid, said: list[str]) -> _Grid:
        """A part with no row on a date keeps its running total, or has 0 if zeros are left out."""
        if self._is_running:
            is_exact = grid.least == grid.most
            totals = pd.DataFrame(np.where(is_exact, grid.least, np.nan)).ffill(axis=1).fillna(0)
            has_others = np.bincount(self.owners)[self.owners, None] > 1
            some_known = pd.DataFrame(is_exact).groupby(self.owners).transform("any").to_numpy()
            filled = ~is_exact & has_others & some_known
            if filled.any():
                said.append("Where a part has no total, took its last.")
            values = np.where(filled, totals.to_numpy(), np.where(is_exact, grid.least, np.nan))
            return grid._replace(least=values, most=values)
        missing = self.request.options.get("missing")
        is_small = np.fmin.reduce(grid.least, axis=1, initial=np.inf)[:, None] <= _NEAR_ZERO
        leaves_out_zeros = missing is None and not self._context.shows_zeros
        filled = ~grid.has_row & ((missing == "zero") | (leaves_out_zeros & is_small))
        # A part that only later versions have was not left out of this one.
        if self.dated.version is not None:
            filled |= ~grid.has_row.any(axis=1)[:, None] & self._has_any(grid)[self.owners]
        if filled.any():
            said.append("The file leaves zeros out, so took a part's missing rows as 0.")
        least, most = (np.where(filled, 0.0, each) for each in (grid.least, grid.most))
        return grid._replace(least=least, most=most, has_row=grid.has_row | filled)

    def _has_any(self, grid: _Grid) -> Bool[np.ndarray, "series date"]:
        firsts = np.searchsorted(self.owners, np.arange(len(self.whom)))
        return np.logical_or.reduceat(grid.has_row, firsts)

    def as_of(self, day: float) -> list[Read]:
        """What was known at the end of a day, of each series that then had any count."""
        if day < self.versions[0]:
            return []
        of_all: list[str] = []
        grid = self._filled(self._grid(day), of_all)
        firsts = np.searchsorted(self.owners, np.arange(len(self.whom)))
        sums = [np.add.reduceat(each, firsts) for each in (grid.least, grid.most)]
        if self.scales is not None:
            sums = [np.round(each * self.scales[:, None]) for each in sums]
        is_partial = np.isnan(sums[0]) & np.logical_or.reduceat(~np.isnan(grid.least), firsts)
        found = []
        for at, has_row in enumerate(self._has_any(grid)):
            said = list(of_all)
            if is_partial[at].any():
                said.append("Left out the dates on which some part has no count.")
            rows = Series(
                grid.days.astype(float), grid.lengths.astype(float), sums[0][at], sums[1][at]
            )
            if not np.isnan(rows.values).all():
                series = self._series(rows.taking(has_row), self._context._replace(said=said))
                series = series.taking(series.days + series.period <= day + 1)
                found += [Read(self.whom[at], series, said)] if series.days.size else []
        return found

    def _series(self, rows: Series, context: Context) -> Series:
        if not self.request.is_flow:
            context.said.append("Took each count as the people at the start of its day.")
            if self.dated.end is not None:
                rows = rows._replace(days=rows.days + rows.period - 1)
            series = rows._replace(period=0 * rows.period).taking(~np.isnan(rows.values))
            if np.any(series.values < 0):
                context.said.append("Left out the counts that are below 0.")
            series = series.taking(series.values >= 0)
        else:
            step = increments if self._is_running else over_periods
            series = with_catch_up(with_corrections(step(rows, context), context), context)
        return series.taking(series.most - series.values <= _WIDEST_CENSORING)

    def looking_back(self, day: float) -> dict[str, Series]:
        """The series by name, with no notes. They are kept, since a backtest asks again."""
        published = self.versions[self.versions <= day]
        if not published.size:
            return {}
        version = int(published[-1] if self.dated.version is not None else min(day, 2**31))
        if version not in self._earlier:
            with quietly():
                self._earlier[version] = {r.whom.name: r.series for r in self.as_of(version)}
        return self._earlier[version]
