"""The plan in phases: units and who gets them, strengths, and the peak under each limit."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._words import amount, round_amount
from ...population.strata import Strata
from ...results.record import Record
from ..html import noted, section, table
from ..style import capital, unit_name
from .dates import day_name
from .outcomes import own_total
from .wording import listed, measures_taken, phases_in_words

_MOST_ROWS = 60
_MOST = 0.8  # The share that counts as most of the units, or as much the same rate.
_SLIGHT_UNITS = 1e-4  # Of what the busiest day's pace would give. Less is shown as none.
_SLIGHT_STRENGTH = 0.005  # Less would be shown as 0%.
# Weeks make one phase while their units are within this share, and their strengths this near.
_LIKE_PACE = 0.1
_LIKE_STRENGTH = 0.05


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


class Stretch(NamedTuple):
    """Some days of the plan. `pace` is each resource's units a day, and 0 if next to none."""

    first: int
    end: int
    pace: np.ndarray
    recipients: tuple[str, ...]
    strengths: np.ndarray

    def is_like(self, other: "Stretch") -> bool:
        same_pace = np.allclose(self.pace, other.pace, rtol=_LIKE_PACE, atol=0)
        same_measures = np.allclose(self.strengths, other.strengths, rtol=0, atol=_LIKE_STRENGTH)
        same_measures &= np.array_equal(self.strengths > 0, other.strengths > 0)
        return same_pace and same_measures and self.recipients == other.recipients


def weeks(record: Record) -> list[Stretch]:
    """From the first day of the plan. Over a long horizon, each is several weeks."""
    summary = record.summary
    strata = record.strata[0]
    daily = strata.sum(record.daily)[: math.ceil(summary["days"])]
    sizes = strata.sum(record["group_size"])
    strengths = record.grid.mean_by_day(record["strength"])[: len(daily)]
    first = int(summary["plan_from"])
    span = 7 * max(math.ceil((len(daily) - first) / 7 / _MOST_ROWS), 1)
    slight = _SLIGHT_UNITS * daily.sum(axis=2).max(axis=0)
    found = []
    for start in range(first, len(daily), span):
        end = min(start + span, len(daily))
        given = daily[start:end].mean(axis=0)
        pace = np.where(given.sum(axis=1) > slight, given.sum(axis=1), 0.0)
        pairs = zip(given, pace, strict=True)
        whom = tuple(_recipients(strata, each, sizes) if some else "" for each, some in pairs)
        cuts = strengths[start:end].mean(axis=0)
        found.append(Stretch(start, end, pace, whom, np.where(cuts < _SLIGHT_STRENGTH, 0.0, cuts)))
    return found


def changes_within_weeks(summary: Mapping[str, Any]) -> bool:
    """Whether a week's figures may be means of days that differ."""
    return summary["decision_days"] % 7 != 0


def _phases(stretches: list[Stretch]) -> list[list[Stretch]]:
    """Runs of weeks that are each much like the first of them."""
    phases: list[list[Stretch]] = []
    for week in stretches:
        if phases and week.is_like(phases[-1][0]):
            phases[-1].append(week)
        else:
            phases.append([week])
    return phases


def strength_in_words(strength: float) -> str:
    return f"{strength:.0%}" if strength else "off"


def _span(values: np.ndarray, in_words: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(in_words(each) for each in (values.min(), values.max())))


def _row(record: Record, phase: list[Stretch]) -> list[str]:
    summary = record.summary
    first = phase[0].first
    end = phase[-1].end
    row: list[str] = [noted(day_name(summary, first), f"to {day_name(summary, end - 1)}")]
    paces = np.array([week.pace for week in phase]).T
    for pace, whom in zip(paces, phase[0].recipients, strict=True):
        row.append(noted(_span(pace, round_amount), whom) if pace.any() else "none")
    for strengths in np.array([week.strengths for week in phase]).T:
        row.append(_span(strengths, strength_in_words))
    _, step_of, day_of = record.grid.intervals
    return row + _peaks(record, step_of[(first <= day_of) & (day_of < end)])


def _key(record: Record) -> str:
    """How to read the table."""
    sentences = []
    if changes_within_weeks(record.summary):
        sentences.append("The figures are weekly means, and the files have each day's.")
    if len(record.strata[0].names) > 1 and record["resource"].size:
        sentences.append("Under each amount are those who get most of it.")
    if record["strength"].size:
        sentences.append("A measure's figure is the cut in the contacts that it acts on.")
    if record["draw_level"].size:
        sentences.append("Peaks are those of the median draw, and of the worst.")
    return " ".join(sentences)


def _rounding(summary: Mapping[str, Any]) -> list[str]:
    rounded = summary.get("rounded_plan", {})
    if "loss" not in rounded:
        return []
    files = (
        "rounded_plan.csv and rounded_measures.csv" if summary["measures"] else "rounded_plan.csv"
    )
    return [
        f"This is the plan in round numbers, which is in {files} day by day. It keeps every limit, "
        f"and comes to {own_total(rounded)}, against {own_total(summary)} before rounding."
    ]


def calendar(record: Record) -> str:
    told = record.told
    header = [
        "From",
        *(f"{capital(unit_name(name))}s a day" for name in record.names("resource")),
        *map(capital, record.names("measure")),
        *(f"Peak of {name}" for name in record.names("limit")),
    ]
    rows = [_row(told, phase) for phase in _phases(weeks(told))]
    text = [] if record.first else phases_in_words(told)
    text += [] if record.summary.get("tiers") else measures_taken(told)
    text += [*_rounding(record.summary), _key(record)]
    return section("Calendar", filter(None, text), more=table(header, rows))
