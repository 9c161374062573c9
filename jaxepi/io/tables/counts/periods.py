"""From values by date to counts over periods: gaps, rolling sums, and days with no report."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....errors import InputError, warn
from ...text.files import line_with
from ..dated.rows import END_NAMES, Dated
from .cells import is_mean
from .series import PerCount, Series

_SATURDAY = 5
# So many of a kind make a pattern.
_PATTERN = 3
# Among counts of this size a day, a zero is no accident.
_NEVER_ZERO = 8
# A count after days with none, over the usual: from this it makes up for them, and up to that not.
_CATCHES_UP = 1.5
_USUAL = 1.25


class Context(NamedTuple):
    """What is known of a column of counts, beside its values.

    Attributes:
        words: What the file calls it.
        gaps: Those between all the file's dates, for when only one of them is known yet.
        shows_zeros: Whether any cell is 0.
        said: What was done, to which each step adds.
    """

    dated: Dated
    title: str
    words: str
    options: Mapping[str, Any]
    gaps: np.ndarray
    shows_zeros: bool
    said: list[str]

    def line(self, **options: Any) -> str:
        return line_with(self.dated.table.file, **options)


def over_periods(rows: Series, context: Context) -> Series:
    """`rows` has each date as its day, its own length as its period or else 0, and NaN if blank."""
    options = context.options
    is_known = ~np.isnan(rows.values)
    from_end = False
    says_length = rows.period.all() and "period" not in options and options.get("dated") != "end"
    if says_length or context.dated.end is not None:
        lengths = np.unique(rows.period)
        span = f"{lengths[0]:g}" + (f" to {lengths[-1]:g}" if len(lengths) > 1 else "")
        cover = "one day" if span == "1" else f"its own {span} days"
        context.said.append(f"Took each count to cover {cover}.")
        series = rows
    elif months := _months(rows, context):
        series = months
    else:
        series, from_end = _by_spacing(rows, is_known, context)
    if is_mean(context.words, options):
        context.said.append("Took each value as a mean a day, and multiplied it by its days.")
        totals = (np.round(part * series.period) for part in (series.values, series.most))
        series = Series(series.days, series.period, *totals)
    return _with_missing(_apart(series.taking(is_known), context), from_end, context)


def _months(rows: Series, context: Context) -> Series | None:
    start_date = context.dated.start_date
    if start_date is None or "period" in context.options or len(rows.days) < 2:
        return None
    dates = pd.DatetimeIndex(pd.Timestamp(start_date) + pd.to_timedelta(rows.days, "D"))
    lengths = dates.days_in_month.to_numpy(float)
    for firsts, is_edge in (
        (rows.days, dates.day == 1),
        (rows.days - lengths + 1, dates.day == lengths),
    ):
        if is_edge.all():
            context.said.append("Took each count to cover its month.")
            return rows._replace(days=firsts, period=lengths)
    return None


def _named_days(context: Context) -> int | None:
    found = re.search(r"(\d\d?)[ -]?(days?|d|tages?|j|jours|dma)\b|\bma ?(\d\d?)\b", context.words)
    if found:
        return int(found[1] or found[3]) or None
    return 7 if re.search(r"seven[ -]?day|weekly|per week", context.words) else None


def _by_spacing(rows: Series, is_known: np.ndarray, context: Context) -> tuple[Series, bool]:
    """Also whether each date ends its period."""
    options = context.options
    gaps = np.diff(rows.days) if len(rows.days) > 1 else context.gaps  # Blank rows show it too.
    least_gap = gaps.min() if gaps.size else 1
    period = options.get("period") or _period(rows.days[is_known], least_gap, context)
    if options.get("missing") == "zero" and "period" not in options and gaps.size:
        period = np.gcd.reduce(gaps.astype(int))
    is_irregular = period == least_gap > 1 and np.any(gaps % period)
    if is_irregular and not {"period", "missing"} & set(options):
        raise InputError(
            f"the rows are {gaps.min():g} to {gaps.max():g} days apart, which leaves open how long "
            "each count covers. Give the days with period. If a day with no row had no case, set "
            'missing = "zero", or if it is part of a later or an earlier count, "included".'
        )
    # Among daily rows, a sum over more days is of those that have passed.
    from_end = _dated_at_end(rows.days, period, period > least_gap, context)
    if period > 1:
        side = "up to and including its date" if from_end else "from its date on"
        context.said.append(f"Took each count to cover the {period:g} days {side}.")
    else:
        context.said.append("Took each count to cover one day.")
    firsts = rows.days - (period - 1) if from_end else rows.days
    series = rows._replace(days=firsts, period=np.full(len(firsts), float(period)))
    return series, from_end or (period == 1 and "dated" not in options)


def _period(known: PerCount, least_gap: float, context: Context) -> float:
    """The rows' spacing, unless the column's name or its blanks say otherwise."""
    options = context.options
    named = _named_days(context)
    between = np.diff(known)
    is_rolling = "rolling" in options or re.search(
        r"rolling|moving|smoothed|glissant", context.words
    )
    is_kind_known = is_rolling or is_mean(context.words, options) or "sum" in context.words.split()
    if named and named > least_gap:
        if is_kind_known or not np.any(between < named):
            return named
        raise InputError(
            f"{context.title} is named for {named} days, but has a value every {least_gap:g}. If "
            f"each is a sum, set {context.line(period=named, dated='end', rolling='sum')}; if a "
            f'mean a day, rolling = "mean"; if for its own days, period = {least_gap:g}.'
        )
    if least_gap == 1 and (is_rolling or is_mean(context.words, options)):
        raise InputError(
            f"{context.title} is a rolling figure, but nothing says over how many days. Set "
            f"{context.line(period=7, dated='end')}."
        )
    is_regular = len(between) >= _PATTERN - 1 and between.min() > least_gap
    if is_regular and not np.any(between % between.min()) and "missing" not in options:
        days = int(between.min())
        raise InputError(
            f"the values of {context.title} are {days} days apart, among blank rows. If each "
            f"covers the {days} days up to its date, set {context.line(period=days, dated='end')}. "
            f"If only its own, set period = {least_gap:g}."
        )
    return least_gap


def _dated_at_end(dates: PerCount, period: float, is_trailing: bool, context: Context) -> bool:
    dated = context.dated
    table = dated.table
    if "dated" in context.options:
        return context.options["dated"] == "end"
    if table.matching(END_NAMES + "|.*end(ing)?", [dated.when]):
        return True
    if period == 1 or table.matching(".*(start|begin|commenc|from).*", [dated.when]):
        return False
    if is_trailing and "period" not in context.options:
        return True
    on_saturdays = False
    if dated.start_date is not None and period == 7:
        on_saturdays = (dated.start_date + datetime.timedelta(dates[0])).weekday() == _SATURDAY
    is_aligned = not np.any(dates % period)
    ends_periods = not np.any((dates + 1) % period)
    if dated.calendar is None and not is_aligned and (ends_periods or on_saturdays or is_trailing):
        raise InputError(
            f"{table.title(dated.when)} may give the last of the {period:g} days that each count "
            f'covers, or the first. Settle it with {context.line(dated="end")}, or with "start".'
        )
    if dated.calendar is None and (dates[0] == period or on_saturdays or is_trailing):
        warn(
            f"{table.file}: the first count is on day {dates[0]:g}, and is taken to cover the "
            f'{period:g} days from then. If it covers those up to then, set dated = "end".'
        )
    return False


def _apart(series: Series, context: Context) -> Series:
    """Of periods that overlap, keep those that follow each other up to the last."""
    ends = series.days + series.period
    if not np.any(series.days[1:] < ends[:-1]):
        return series
    kept = []
    for at in reversed(range(len(ends))):
        if not kept or ends[at] <= series.days[kept[-1]]:
            kept.append(at)
    context.said.append("The periods overlap, so kept only those that count no case twice.")
    return series.taking(np.array(kept[::-1]))


def _with_missing(series: Series, from_end: bool, context: Context) -> Series:
    """Deal with the days between one count and the next."""
    between = series.days[1:] - (series.days + series.period)[:-1]
    if not between.any():
        return series
    missing = context.options.get("missing") or _what_is_missing(series, between, context)
    if missing == "unknown":
        context.said.append("Left out the days that have no count.")
        return series
    if missing == "included":
        context.said.append(
            f"Took days with no count to be in the {'next' if from_end else 'last'}."
        )
        if from_end:
            added = np.append(0, between)
            return series._replace(days=series.days - added, period=series.period + added)
        return series._replace(period=series.period + np.append(between, between[-1]))
    context.said.append("Took the days that have no count as 0.")
    usual = series.period.min()
    ends = series.days + series.period
    pairs = zip(ends[:-1], series.days[1:], strict=True)
    days = np.concatenate([np.arange(end, start, usual) for end, start in pairs])
    lengths = np.minimum(usual, series.days[np.searchsorted(series.days, days)] - days)
    both = Series(*map(np.append, series, (days, lengths, 0 * days, 0 * days)))
    return both.taking(np.argsort(both.days))


def _what_is_missing(series: Series, between: PerCount, context: Context) -> str:
    """They are gaps, unless there is a sign that they are not."""
    question = (
        f'Settle it with {context.line(missing="zero")}; or with "included", if they are part '
        'of the next count; or with "unknown".'
    )
    lengths = between[between > 0]
    if not context.shows_zeros and series.values.min() <= 2 and len(lengths) >= _PATTERN:
        raise InputError(
            f"{context.title} never has a 0, and {lengths.sum():g} days have no count. They may be "
            f"zeros or gaps. {question}"
        )
    as_before = (between[1:] == between[:-1]) & (between[1:] > 0)
    if np.any(as_before[1:] & as_before[:-1]) and np.any(between == 0):
        raise InputError(
            f"the counts of {context.title} come every {series.period.min():g} days at times, and "
            f"at others less often, so their period may change. {question}"
        )
    after_gap = np.append(False, between > 0)
    weekdays = np.bincount((series.days[after_gap] % 7).astype(int))
    if weekdays.max() < _PATTERN - 1 or series.period.max() > 1:
        return "unknown"
    is_weekly = after_gap & (series.days % 7 == weekdays.argmax())
    usual = np.interp(series.days[is_weekly], series.days[~after_gap], series.values[~after_gap])
    ratio = series.values[is_weekly].sum() / max(usual.sum(), 1)
    if ratio > _CATCHES_UP and weekdays.max() >= _PATTERN and usual.mean() >= _NEVER_ZERO:
        return "included"
    if ratio > _USUAL and weekdays.max() >= _PATTERN:
        raise InputError(
            f"{context.title} has no count on the same days of each week, and the next is higher "
            f"than usual. {question}"
        )
    return "unknown"


def with_catch_up(series: Series, context: Context) -> Series:
    """Zeros on days with no report, such as weekends, join the count that makes up for them."""
    told = context.options.get("catch_up")
    is_zero = series.most == 0
    if told is False or not is_zero.any():
        return series
    unreported = is_zero if told else _weekly_zeros(series, is_zero)
    if not unreported.any():
        return series
    context.said.append("Took zeros on days with no report as part of the next count.")
    joined = series.joined(unreported & np.append(series.follows_on[1:], False))
    # Zeros that nothing follows yet say nothing. The first count may make up for earlier days.
    last_days = joined.days + joined.period
    joined = joined.taking(~np.isin(last_days, (series.days + series.period)[unreported]))
    ends = joined.days + joined.period
    alike = joined.period[1:][(ends[1:] - ends[:1]) % 7 == 0][:_PATTERN]
    if alike.size and alike.min() > joined.period[0]:
        joined.days[0] = ends[0] - alike.min()
        joined.period[0] = alike.min()
    return joined


def _weekly_zeros(series: Series, is_zero: np.ndarray) -> np.ndarray:
    """Runs of zeros among large daily counts, if they come on the same weekday week after week."""
    days = series.days
    totals = np.append(0, np.cumsum(series.values))
    before, after = (np.searchsorted(days, days + shift) for shift in (-7, 8))
    is_odd = is_zero & (series.period == 1)
    is_odd &= totals[after] - totals[before] >= _NEVER_ZERO * (after - before)
    is_weekly = is_odd & (np.isin(days + 7, days[is_odd]) | np.isin(days - 7, days[is_odd]))
    # A week of nothing is an epidemic that has not begun, or has ended.
    runs = np.cumsum(~is_zero)
    is_short = np.bincount(runs, is_zero)[runs] < 7
    if np.sum(is_weekly & is_short) < _PATTERN:
        return np.zeros_like(is_zero)
    # Holidays go the same way, and so do those weekdays when counts are small.
    weekdays = days % 7
    seen_on = np.bincount(weekdays.astype(int), is_weekly & is_short, 7) >= _PATTERN - 1
    return is_zero & is_short & (is_odd | seen_on[weekdays.astype(int)])
