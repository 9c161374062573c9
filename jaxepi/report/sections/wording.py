"""A plan in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._words import amount, is_countable, quantity
from ...control.outcomes import INFECTIONS
from ...results.costs import term_in_words
from ...results.record import Record
from ...solvers.registry import BASELINES
from ..style import capital, loss_name, total_name, unit_name
from .dates import period

_LEADING_SHARE = 0.8
_MOST_PHASES = 3
_MOST_NAMES = 5
_SLIGHT = 0.005  # A weaker measure would be shown as 0%.
_PAUSED = 1e-3  # A day with less than this share of the busiest day's units gives nothing.
_TIED = 0.9  # A group whose rate is this near to the last leader's leads too.
_SOLID = 0.95  # A range of degrees is named whole if the leaders are this share of its people.


class Phase(NamedTuple):
    """Days on which some groups lead, and their share of the units given then."""

    groups: list[int]
    first_day: int
    last_day: int
    share: float


def _phases(daily: np.ndarray, sizes: np.ndarray) -> list[Phase]:
    """The leaders get most for their size, and four fifths of the units. They lead until their
    share has halved or the giving pauses for good."""
    totals = daily.sum(axis=1)
    giving = np.flatnonzero(totals > _PAUSED * totals.max())
    found: list[Phase] = []
    while giving.size and len(found) <= _MOST_PHASES:
        # The leaders are judged over a fiftieth of the horizon, since one day may be untypical.
        opening = giving[: max(len(daily) // 50, 1)]
        given = daily[opening].sum(axis=0)
        rates = given / np.where(sizes > 0, sizes, np.inf)
        order = np.argsort(-rates)
        enough = given[order].cumsum() >= _LEADING_SHARE * given.sum()
        last = order[np.argmax(enough)]
        leaders = np.flatnonzero(rates >= _TIED * rates[last])
        shares = daily[giving][:, leaders].sum(axis=1) / totals[giving]
        fallen = (shares < _LEADING_SHARE / 2) & (giving > opening[-1])
        end = np.argmax(fallen) if fallen.any() else giving.size
        days, giving = np.split(giving, [end])
        share = daily[days][:, leaders].sum() / totals[days].sum()
        found.append(Phase(leaders.tolist(), int(days[0]), int(days[-1]), float(share)))
    return found


def listed(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    if len(names) > most + 1:  # "And 1 more" is no shorter than the name.
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def people_count(count: float) -> str:
    return "1 person" if amount(count) == "1" else f"{amount(count)} people"


def whom(kind: str, names: Sequence[str]) -> str:
    if kind == "contacts":
        noun = "contact" if list(names) == ["1"] else "contacts"
        return f"people with {' or '.join(names)} {noun}"
    noun = "age group" if kind == "age" else kind
    if len(names) > 1:
        noun += "s"
    return f"the {noun} {listed(names)}"


def _leaders(record: Record, groups: list[int], kind: str) -> str:
    labels = record.names("group")
    sizes = record["group_size"]
    present = np.flatnonzero(sizes > 0).tolist()
    if len(groups) == len(present):
        return f"every {kind} alike" if kind else "everyone alike"
    if not record.summary["grouped_by_degree"]:
        return whom(kind or "group", [labels[at] for at in groups])

    # Degree classes are named by their ranges: two at most, or else one that spans them all.
    present.sort(key=lambda at: int(labels[at]))
    runs = [list(run) for leads, run in groupby(present, key=lambda at: at in groups) if leads]
    lowest = runs[0][0]
    highest = runs[-1][-1]
    spanned = present[present.index(lowest) : present.index(highest) + 1]
    solid = sizes[groups].sum() >= _SOLID * sizes[spanned].sum()
    named = [spanned] if solid or len(runs) > 2 else runs
    ranges = [
        labels[run[0]] if len(run) == 1 else f"{labels[run[0]]} to {labels[run[-1]]}"
        for run in named
    ]
    who = "people" if solid or len(runs) == 2 else "some people"
    return f"{who} with {' or '.join(ranges)} contacts"


def _by_resource(record: Record) -> Iterator[tuple[str, list[Phase], list[str], list[float]]]:
    """Its units, its phases, who leads in each, and how many they are."""
    for kind, view in record.views.items():
        daily = view.daily.copy()
        daily[: int(record.summary["plan_from"])] = 0  # What is past needs no advice.
        for at, resource in enumerate(record.names("resource")):
            phases = _phases(daily[:, at], view["group_size"])
            names = [_leaders(view, phase.groups, kind) for phase in phases]
            people = [view["group_size"][phase.groups].sum() for phase in phases]
            yield f"{unit_name(resource)}s", phases, names, people


def who_comes_first(record: Record) -> list[str]:
    """One sentence or two for each resource."""
    if record.first:
        return [
            "Give each day's doses down the list of people in priority.csv, passing over those who "
            f"can no longer take one. It starts with {listed(record.first)}."
        ]
    said = []
    for units, phases, names, _ in _by_resource(record):
        if not phases:
            said.append(f"The plan gives no {units}.")
            continue
        when = period(record.summary, phases[0].first_day, phases[0].last_day + 1)
        order = "to" if names[0].endswith(" alike") else "first to"
        advice = f"Give {units} {order} {names[0]}, {when}."
        if len(names) > 1:
            advice += f" Then they go mostly to {names[1]}."
        said.append(advice)
    if record["contacts"].size:
        said.append("Each person's amounts are in plan.csv, and their mean rate in people.csv.")
    return said


def phases_in_words(record: Record) -> list[str]:
    """One paragraph for each resource, unless it goes to all alike throughout."""
    paragraphs = []
    for units, phases, names, people in _by_resource(record):
        sentences = []
        for phase, name, count in zip(phases, names, people, strict=True):
            if name.endswith(" alike"):
                continue
            when = capital(period(record.summary, phase.first_day, phase.last_day + 1))
            sentences.append(
                f"{when}, {phase.share:.0%} of the {units} go to {name}: {people_count(count)}."
            )
        if sentences:
            paragraphs.append(" ".join(sentences[:_MOST_PHASES]))
    return paragraphs


def measures_taken(record: Record) -> list[str]:
    """One sentence for each measure."""
    summary = record.summary
    times = record["state_time"]
    first = round(summary["plan_from"] / summary["step"])
    sentences = []
    for name, strength in zip(record.names("measure"), record["strength"].T, strict=True):
        strength = np.where(np.arange(len(strength)) >= first, strength, 0.0)
        if strength.max() < _SLIGHT:
            sentences.append(f"The measure “{name}” is not used.")
            continue
        used = np.flatnonzero(strength >= _SLIGHT)
        breaks = ", with breaks" if np.any(np.diff(used) > 1) else ""
        most = strength.max()
        visibly_less = most - 2 * _SLIGHT  # By a whole percentage point.
        cut = f"{most:.0%}"
        if strength[used].min() < visibly_less:
            cut = f"up to {cut}"
        if _SLIGHT <= strength[first] < visibly_less:
            cut = f"{strength[first]:.0%} at first, and later by {cut}"
        when = period(summary, float(times[used[0]]), float(times[used[-1] + 1]))
        sentences.append(f"Use “{name}” {when}{breaks}, to cut its contacts by {cut}.")
    return sentences


def with_interval(mean: float, interval: Sequence[float] | None, sign: int = 1) -> str:
    if interval is None:
        return amount(mean)
    low, high = sorted(sign * end for end in interval)
    return f"{amount(mean)} ({amount(low)} to {amount(high)})"


def counted(summary: Mapping[str, Any], figure: str) -> str:
    """A figure of the objective, costs and all. Only those from the graph are discounted."""
    return quantity(figure, loss_name(summary) if summary.get("on_graph") else total_name(summary))


def is_dust(difference: float, total: float) -> bool:
    """Whether a difference is no more than a solver's tolerance leaves."""
    return abs(difference) <= 1e-5 * abs(total)


def fewer(name: str, averted: Mapping[str, Any], theirs: float, key: str) -> str:
    """What a plan averts against a fixed rule, with the interval if there is one."""
    mean = averted["mean"]
    phrase = BASELINES[key].phrase
    if is_dust(mean, theirs):
        return f"the same as with {phrase}"
    less = "fewer" if is_countable(name) else "less"
    figure = with_interval(abs(mean), averted["interval"], 1 if mean > 0 else -1)
    share = f" ({abs(mean / theirs):.1%})" if theirs and averted["interval"] is None else ""
    return f"{figure} {less if mean > 0 else 'more'} than with {phrase}{share}"


def terms(summary: Mapping[str, Any]) -> list[str]:
    """What the objective adds up, where that is more than one thing."""
    totals = summary["objective_terms"]
    if len(totals) < 2 or summary.get("on_graph"):
        return []
    draws = summary["uncertainty"] or {}
    spreads = draws.get("objective_terms")
    if not spreads:
        spreads = {key: {"mean": total, "interval": None} for key, total in totals.items()}
    parts = [f"{with_interval(**each)} from {term_in_words(key)}" for key, each in spreads.items()]
    return [f"From day 0, the objective counts {listed(parts)}."]


def aim(summary: Mapping[str, Any]) -> str:
    """What was minimised."""
    name = total_name(summary)
    subject = "plan" if summary.get("planned", True) else "epidemic"
    if name == INFECTIONS:
        sentence = f"The {subject} is judged by {summary['objective']}."
    else:
        sentence = (
            f"The {subject} is judged by {name}: {summary['objective']}. From day 0, there "
            f"are {amount(summary['infections'])} infections."
        )
    if summary["discount"] < 1:
        sentence += (
            f" Each day counts for {summary['discount']:g} of the day before, which rewards delay."
        )
    return sentence
