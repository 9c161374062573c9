"""The plan week by week: units and who gets them, strengths, and the peak under each limit."""

import math

import numpy as np

from ..._words import amount
from ...population.strata import Strata
from ...results.record import Record
from ..html import noted, section, table
from ..style import capital, unit_name
from .dates import day_name
from .wording import listed, phases_in_words

_MOST_ROWS = 60
_MOST = 0.8  # The share that counts as most of the units, or as much the same rate.
_SLIGHT_UNITS = 1e-4  # Of what the busiest day's pace would give. Less is shown as none.
_SLIGHT_STRENGTH = 0.005  # Less would be shown as 0%.


def _recipients(strata: Strata, given: np.ndarray, sizes: np.ndarray) -> str:
    """The fewest that together get most of the units."""
    rates = given[sizes > 0] / sizes[sizes > 0]
    if len(rates) == 1:
        return ""
    if rates.min() >= _MOST * rates.max():
        return "all alike"
    order = np.argsort(-given, kind="stable")
    enough = given[order].cumsum() >= _MOST * given.sum()
    chosen = order[: np.argmax(enough) + 1].tolist()
    names = listed(strata.named(chosen), 2)
    return f"{names} contacts" if strata.kind == "contacts" else names


def _peaks(record: Record, steps: np.ndarray) -> list[str]:
    if not record["limit"].size:
        return []
    if not record["draw_loss"].size:
        return [*map(amount, record["level"][steps, :, 0].max(axis=0))]
    peaks = record["draw_level"][:, steps].max(axis=1).T
    return [noted(amount(np.median(each)), f"up to {amount(each.max())}") for each in peaks]


def _key(record: Record, compares_groups: bool) -> str:
    """How to read the table."""
    sentences = []
    if compares_groups:
        sentences.append("Under each amount are those who get most of it.")
    if record["strength"].size:
        sentences.append("A measure's figure is the mean cut in the contacts that it acts on.")
    if record["draw_level"].size:
        sentences.append("Peaks are those of the median draw, and of the worst.")
    return " ".join(sentences)


def calendar(record: Record) -> str:
    summary = record.summary
    strata = record.strata[0]
    daily = strata.sum(record.daily)[: math.ceil(summary["days"])]
    sizes = strata.sum(record["group_size"])
    strengths = record.grid.mean_by_day(record["strength"])[: len(daily)]
    _, step_of, day_of = record.grid.intervals
    first = int(summary["plan_from"])
    weeks = (len(daily) - first) / 7
    span = 7 * max(math.ceil(weeks / _MOST_ROWS), 1)
    slight = _SLIGHT_UNITS * span * daily.sum(axis=2).max(axis=0)
    header = [
        "Week from" if span == 7 else f"{span // 7} weeks from",
        *(f"{capital(unit_name(name))}s" for name in record.names("resource")),
        *map(capital, record.names("measure")),
        *(f"Peak of {name}" for name in record.names("limit")),
    ]
    rows = []
    for start in range(first, len(daily), span):
        days = slice(start, start + span)
        number = f"day {start}" if summary["start_date"] else ""
        row: list[str] = [noted(day_name(summary, start), number)]
        for given, least in zip(daily[days].sum(axis=0), slight, strict=True):
            if given.sum() > least:
                row.append(noted(amount(given.sum()), _recipients(strata, given, sizes)))
            else:
                row.append("none")
        for mean in strengths[days].mean(axis=0):
            row.append(f"{mean:.0%}" if mean >= _SLIGHT_STRENGTH else "off")
        steps = step_of[(start <= day_of) & (day_of < start + span)]
        rows.append(row + _peaks(record, steps))
    text = [] if record.first else phases_in_words(record)
    if key := _key(record, compares_groups=len(sizes) > 1 and daily.size > 0):
        text.append(key)
    return section("Calendar", text, more=table(header, rows))
