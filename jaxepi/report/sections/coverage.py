"""Coverage by group: how much each gets for its size, and how long it waits."""

from collections.abc import Iterator

import numpy as np

from ..._words import amount
from ...population.strata import Strata
from ...results.record import Record
from ..html import bar, each, noted, section, table
from ..style import capital, unit_name
from .dates import day_name
from .wording import people_count, whom

# A longer table shows only its two ends, and holds the whole in a fold unless that is very long.
_MOST_SHOWN = 24
_MOST_LISTED = 500
_AS_GOOD_AS_NONE = 0.005  # Of the mean rate over everyone.


def _waits(
    record: Record, strata: Strata, units: str, half: np.ndarray, present: np.ndarray
) -> str:
    """`half` is the day by which each has had half its units, or infinite if it gets none."""
    gets_some = np.isfinite(half[present])
    served = present[gets_some]
    left = present[~gets_some]
    if not served.size:
        return f"Nobody gets any {units}."
    sentences = []
    if left.size:
        named = whom(strata.kind, strata.named(left.tolist()))
        sentences.append(f"Next to no {units} go to {named}.")
    last = half[served].max()
    if last > half[served].min():
        latest = served[half[served] == last]
        named = whom(strata.kind, strata.named(latest.tolist()))
        sentences.append(
            f"Of those who get {units}, the longest wait is for {named}, who have had half of "
            f"theirs by {day_name(record.summary, last)}."
        )
    return " ".join(sentences)


def _tables(record: Record, strata: Strata) -> Iterator[str]:
    summary = record.summary
    sizes = strata.sum(record["group_size"])
    present = np.flatnonzero(sizes > 0)
    by_resource = strata.sum(record.daily).cumsum(axis=0).swapaxes(0, 1)
    for name, so_far in zip(record.names("resource"), by_resource, strict=True):
        units = f"{unit_name(name)}s"
        totals = so_far[-1]
        rates = totals / np.where(sizes > 0, sizes, np.inf)
        served = rates > _AS_GOOD_AS_NONE * totals.sum() / sizes.sum()
        half = np.where(served, np.argmax(so_far >= totals / 2, axis=0), np.inf)
        header = [capital(strata.kind), f"{capital(units)} per 100 people", "Half given by"]
        many = len(present) > _MOST_SHOWN
        order = present
        if many:  # By wait and then by rate, so that the ends are the extremes.
            order = present[np.lexsort((-rates[present], half[present]))]
        rows = []
        for at in order:
            who = noted(strata.names[at], people_count(sizes[at]))
            if served[at]:
                rate = bar(rates[at] / rates.max(), amount(100 * rates[at]))
                rows.append([who, rate, day_name(summary, half[at])])
            else:
                rows.append([who, "none", "never"])
        if waits := _waits(record, strata, units, half, present):
            yield each("p", [waits])
        if not many:
            yield table(header, rows)
            continue
        ends = _MOST_SHOWN // 3
        between = [f"{len(rows) - 2 * ends:,} others", "…", "…"]
        yield table(header, [*rows[:ends], between, *rows[-ends:]])
        if len(rows) <= _MOST_LISTED:
            yield f"<details><summary>All {len(rows)}</summary>{table(header, rows)}</details>"


def coverage(record: Record) -> str:
    has_past = record.summary["plan_from"] > 0
    since = ["Counts are from day 0, and so include the past."] if has_past else []
    tables = (part for strata in record.strata for part in _tables(record, strata))
    return section("Who waits", since, more="".join(tables))
