"""From running totals to the counts between them, and what to do with corrections."""

import re

import numpy as np
from jaxtyping import Float

from ....errors import InputError, warn
from ..dated.totals import is_named_running, standing
from .periods import Context
from .series import Series

# So many values that hardly ever fall are running totals, or likely are, or may be.
_SURELY_RUNNING = 100
_LONG_RISE = 40
_MAYBE_RUNNING = 15


def are_running_totals(values: Float[np.ndarray, "part date"], context: Context) -> bool:
    """Counts of a growing epidemic rise too, so only a name or a very long rise settles it."""
    if "cumulative" in context.options:
        return context.options["cumulative"]
    changes = np.concatenate([np.diff(own[~np.isnan(own)]) for own in values])
    falls = np.sum(changes < 0)
    rises = np.sum(changes > 0)
    question = f"Settle it with {context.line(cumulative=True)}, or with false."
    if is_named_running(context.words):
        if falls >= _MAYBE_RUNNING / 3 and 3 * falls > rises:
            raise InputError(
                f"{context.title} is named as a running total, but often falls. {question}"
            )
        return True
    # A running total falls only when it is corrected, which is rare.
    is_rising = rises > 1 and rises > 10 * falls
    if not is_rising or re.search(r"\b(daily|weekly|new|nuovi|rolling|\d+ ?days?)", context.words):
        return False
    dates = values.shape[1]
    if context.words.startswith("total") or (dates >= _SURELY_RUNNING and rises >= dates / 2):
        return True
    if dates < _MAYBE_RUNNING or rises < _MAYBE_RUNNING / 2:
        return False
    doubt = f"{context.title} almost never falls, so it may hold running totals. {question}"
    whole = np.nansum(values, axis=0)[~np.isnan(values).all(axis=0)]
    if _is_noisy(np.diff(whole)) and (dates >= _LONG_RISE or not _is_noisy(whole)):
        raise InputError(doubt)
    warn(f"{context.dated.table.file}: {doubt} Until then it is read as separate counts.")
    return False


def _is_noisy(values: Float[np.ndarray, " date"]) -> bool:
    """Whether they vary as counts do. Poisson noise would make this mean about 1."""
    bends = np.diff(values, 2) ** 2 / 6
    return bool(np.mean(bends / np.maximum(values[1:-1], 1)) > 0.3)


def increments(rows: Series, context: Context) -> Series:
    """Each total is up to the end of its day, week or month. Hidden ones are passed over."""
    rows = rows.taking(rows.values == rows.most)
    is_kept = standing(rows.values)
    context.said.append(f"Read {context.title} as running totals, each up to the end of its day.")
    if not is_kept.all():
        context.said.append("Passed over the totals that a later one corrects.")
    ends = (rows.days + np.maximum(rows.period, 1))[is_kept]
    counts = np.diff(rows.values[is_kept])
    return Series(ends[:-1], np.diff(ends), counts, counts)


def with_corrections(series: Series, context: Context) -> Series:
    """A count below 0 is taken back from those before it, which become one longer period."""
    if not np.any(series.values < 0):
        return series
    context.said.append("Took each count below 0 together with those that it corrects.")
    runs = np.split(np.arange(len(series.days)), np.flatnonzero(~series.follows_on)[1:])
    is_end = np.concatenate([standing(np.cumsum(series.values[run])) for run in runs])
    joined = series.joined(~is_end)
    if np.any(joined.values < 0):
        context.said.append("Left out a correction that is more than all that came before it.")
    return joined.taking(joined.values >= 0)
