"""A dated table of deliveries."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ... import limits
from ...errors import InputError, about, listing, warn
from ..text.files import FileLike, as_file, line_with
from ..text.table import Table, folded
from .dated.rows import only, read_dated
from .dated.totals import is_named_running, standing
from .shape import (
    Columns,
    amounts_in,
    columns_beside,
    indices,
    may_add,
    telling_apart,
    without_parts,
)

_AMOUNT_NAMES = (
    r"(total|cumulative|daily|new|numero|n)?"
    r"(dos(es|i|en|is)|tests|amount|units|quantity|deliver(y|ies|ed))"
    r"(delivered)?"
)
# Amounts that rise over so many dates are too like running totals to add up without asking.
_RISING_DATES = 5


class Deliveries(NamedTuple):
    """Units that arrive on days 0, 1, 2 and so on, and the date of day 0 if there is one."""

    amounts: Float[np.ndarray, " day"]
    start_date: datetime.date | None
    notes: tuple[str, ...]


def read_deliveries(
    file: FileLike,
    *,
    start_date: datetime.date | None = None,
    date_column: str | int | None = None,
    amount_column: Columns | None = None,
    cumulative: bool | None = None,
    day_first: bool | None = None,
    where: Mapping[str, Any] | None = None,
    date_unit: Literal["month", "week"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
) -> Deliveries:
    """Read deliveries in any order, with gaps, repeated dates and corrections.

    A negative correction is taken back from the latest deliveries before it.

    Args:
        file: A table with a column of dates, or of days counted from 0, and one of amounts. Or
            with a column for each date.
        start_date: The date of day 0. The default is that of the first row in time.
        date_column: By name or counted from 1, if the table leaves it open.
        amount_column: Likewise, or several to add up.
        cumulative: Whether the amounts are running totals.
        day_first: Whether `01/02/2021` is in February.
        where: Keep only the rows that have these values in these columns.
        date_unit: What a date such as `2031-11` stands for, if its column's name leaves that open.
        weeks: Whether numbered weeks are ISO's, from Monday, or the MMWR's, from Sunday.
        year: That of the earliest week, if the file has none.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("doses.csv").write_text("date,doses\\n2031-01-04,200\\n2031-01-01,500\\n")
        >>> je.read_deliveries("doses.csv").amounts.tolist()
        [500.0, 0.0, 0.0, 200.0]
    """
    file = as_file(file)
    if where:
        file = replace(file, where={**(file.where or {}), **where})
    with about(file):
        dating = {"date_column": date_column, "day_first": day_first, "date_unit": date_unit}
        dated = read_dated(file, start_date, dating | {"weeks": weeks, "year": year})
        dated.check()
        if dated.version is not None:
            latest = pd.Series(dated.published).groupby(dated.days).transform("max")
            dated = dated.rows(dated.published == latest.to_numpy())
        table = dated.table
        when = dated.when
        days = dated.days
        if amount_column is None:
            columns = [_amount_index(table, when)]
        else:
            columns = indices(table, amount_column)
        what = columns[0]
        values, amount_notes = amounts_in(table, columns, "amounts", gaps=True, signed=True)
        notes = [
            *table.notes,
            f"Took dates from {table.title(when)} and amounts from {table.title(what)}.",
            *amount_notes,
        ]

        blank = np.isnan(values)
        if blank.all():
            raise InputError(f"{table.title(what)} holds no amounts. Choose another amount_column.")
        if blank.any():
            warn(
                f"{file}: {blank.sum():,} rows have no amount and are skipped, the first on line "
                f"{table.lines[blank.argmax()]}."
            )
        table = table.rows(~blank)
        days = days[~blank]
        values = values[~blank]

        by = telling_apart(table, days, [*dated.taken, *columns])
        kept, varying, part_notes = without_parts(table, days, values, by, over_time=True)
        table = table.rows(kept)
        days = days[kept]
        values = values[kept]

        series = _series_of_rows(table, varying)
        if cumulative is None:
            cumulative = _is_cumulative(table, what, days, values, series)
        if not cumulative:
            _warn_of_copies(table, values)
        notes += part_notes + may_add(table, varying, "each date", usually=not cumulative)
        days_before = -min(days.min(), 0)
        limits.check(
            "days of deliveries", days.max() + days_before, limits.STEPS, "Check the dates."
        )
        totals = _running_totals(
            table, days + days_before, values, series if cumulative else None, notes
        )
    amounts = np.diff(totals, prepend=0.0)
    table.reading.found.append(f"{totals[-1]:,.10g} units in all")
    if early := amounts[:days_before].sum():
        warn(
            f"{file}: {early:,.0f} units were delivered before day 0 and are left out. Give any "
            "that were still in hand as stock."
        )
    from_day_0 = amounts[days_before:] if days.max() >= 0 else np.zeros(1)
    return Deliveries(from_day_0, dated.start_date, tuple(notes))


def _amount_index(table: Table, when: int) -> int:
    others = [at for at in range(len(table.columns)) if at != when]
    numeric = [
        at
        for at in columns_beside(table, [when])
        if table.is_numeric(at) and table.title(at) not in table.reading.used
    ]
    lone = others if len(others) == 1 else []
    return only(table, table.matching(_AMOUNT_NAMES, others) or numeric or lone, "amount_column")


def _warn_of_copies(table: Table, values: Float[np.ndarray, " row"]) -> None:
    """Two deliveries may be alike, but so are the rows of two reports that were pasted together."""
    cells = pd.DataFrame({at: table.text(at) for at in columns_beside(table, [])})
    copies = cells.duplicated().to_numpy() & (values != 0)
    if copies.any():
        warn(
            f"{table.file}: line {listing(np.unique(table.lines[copies]), 5)} repeats an earlier "
            f"one in every column. The repeats add {values[copies].sum():,.10g} units. Remove "
            "them, unless they are deliveries of their own."
        )


def _series_of_rows(table: Table, varying: list[int]) -> Int[np.ndarray, " row"]:
    """A number for each row, shared by those that agree in these columns, such as a supplier's."""
    if not varying:
        return np.zeros(len(table), int)
    keys = list(zip(*map(table.text, varying), strict=True))
    return pd.factorize(pd.Series(keys))[0]


def _is_cumulative(
    table: Table,
    index: int,
    days: Int[np.ndarray, " row"],
    values: Float[np.ndarray, " row"],
    series: Int[np.ndarray, " row"],
) -> bool:
    """Running totals rise now and then, and fall only to be corrected."""
    name = folded(table.header[index]) if table.header else ""
    if is_named_running(str(table.name(index))):
        return True
    order = np.lexsort((values, days, series))
    same_series = np.diff(series[order]) == 0
    changes = np.diff(values[order])[same_series]
    rises = np.sum(changes > 0)
    falls = np.sum(changes < 0)
    rising = rises > 10 * falls and falls < 0.05 * changes.size
    if rising and name.startswith("total"):
        return True
    question = (
        f"the amounts in {table.title(index)} may be running totals or separate deliveries. Settle "
        f"it with {line_with(table.file, cumulative=True)}, or with false."
    )
    if re.search("^daily|^new|perday|^weekly|perweek", name):
        return False
    named_total = "total" in name and 2 * falls < changes.size
    long_rise = rising and rises > 1 and changes.size >= _RISING_DATES - 1
    if named_total or long_rise:
        raise InputError(question)
    if rising and changes.size > 1:
        warn(f"{table.file}: {question} Until then they are added up.")
    return False


def _running_totals(
    table: Table,
    days: Int[np.ndarray, " row"],
    values: Float[np.ndarray, " row"],
    series: Int[np.ndarray, " row"] | None,
    notes: list[str],
) -> Float[np.ndarray, " day"]:
    """If the values are running totals already, `series` says whose each is."""
    if series is not None:
        frame = pd.DataFrame({"day": days, "series": series, "total": values}).drop_duplicates()
        clash = frame.duplicated(["day", "series"])
        if clash.any():
            line = table.lines[frame.index[clash][:1]][0]
            raise InputError(
                f"line {line}: this date has another running total further up. Keep one."
            )
        # A series keeps its last total over the days on which it has no row.
        by_day = frame.pivot(index="day", columns="series", values="total").sort_index().ffill()
        every_day = by_day.sum(axis=1).reindex(range(days.max() + 1))
        totals = every_day.ffill().fillna(0).to_numpy(float)
        notes.append("Read the amounts as running totals.")
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            totals = np.bincount(days, values).cumsum()
    if not np.all(np.abs(totals) < 1e300) or totals[-1] < 0:
        raise InputError(f"the amounts add up to {totals[-1]:g}. Correct them.")
    # No total may exceed a later one, which takes each correction back from the latest deliveries.
    stands = standing(totals) if series is not None else True
    before = pd.Series(np.where(stands, totals, np.nan)).ffill().fillna(0).to_numpy()
    # A total that dips by mistake is the one before it.
    kept = np.minimum.accumulate(np.maximum(totals, before)[::-1])[::-1].clip(0)
    if falls := int(np.sum(np.diff(totals, prepend=0.0) < 0)):
        notes.append(f"Took net corrections ({falls} in all) back from the deliveries before them.")
    return kept
