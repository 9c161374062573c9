"""The simplest plan that is nearly as good, in plain words."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import Any

from ..._words import amount
from ..html import each, section
from ..style import capital, total_name, unit_name
from .dates import period
from .outcomes import own_total
from .wording import counted, listed, whom, with_interval

_RULES = {
    "uniform": "to everyone alike",
    "most_contacts_first": "to those with most contacts first",
    "most_at_risk_first": "to those most at risk first",
}


def _giving(name: str, phase: Mapping[str, Any]) -> str:
    units = f"{unit_name(name)}s"
    most = phase["per_day"]
    if phase["units"] is not None and phase["units"] < 1e-6:
        return f"give no {units}"
    if most == 0:
        return f"give only the {units} that are guaranteed"
    what = f"give {units}" if most is None else f"give up to {amount(most)} {units} a day"
    to_whom = []
    if phase["rule"] in _RULES:
        to_whom.append(_RULES[phase["rule"]])
    tiers = [whom(phase["by"], tier) for tier in phase.get("order", [])]
    if tiers:
        to_whom.append("to " + ", then to ".join([*tiers, "anyone else"]))
    return f"{what} {': '.join(to_whom)}".strip()


def _during(summary: Mapping[str, Any], first: Mapping[str, Any], last: Mapping[str, Any]) -> str:
    return period(summary, first["start_day"], last["end_day"])


def _steps(summary: Mapping[str, Any]) -> Iterator[str]:
    simple = summary["simple_plan"]
    for name, phases in simple["resources"].items():
        for text, alike in groupby(phases, partial(_giving, name)):
            run = list(alike)
            yield f"{capital(_during(summary, run[0], run[-1]))}, {text}."
    for name, phases in simple["measures"].items():
        used = [
            f"{100 * phase['strength']:.3g}% {_during(summary, phase, phase)}"
            for phase in phases
            if phase["strength"] > 0
        ]
        yield f"Use “{name}” at {listed(used)}." if used else f"Do not use “{name}”."


def _gives_up(summary: Mapping[str, Any]) -> str:
    simple = summary["simple_plan"]
    lost = simple["gives_up"]
    mean = lost["mean"]
    base = simple["objective_total"] - mean  # That of the full plan.
    if abs(mean) <= 1e-4 * abs(base):
        return "gives up next to nothing"
    share = f", or {abs(mean / base):.1%}" if base and not summary["plan_from"] else ""
    if mean < 0:
        gain = with_interval(-mean, lost["interval"], sign=-1)
        return f"does better by {counted(summary, gain)}{share}"
    loss = with_interval(mean, lost["interval"])
    return f"gives up {counted(summary, loss)}{share}"


def teaser(summary: Mapping[str, Any]) -> list[str]:
    simple = summary.get("simple_plan", {})
    return [f"A simpler plan {_gives_up(summary)}."] if simple.get("nearly_as_good") else []


def verdict(summary: Mapping[str, Any]) -> str:
    """For the page and the terminal alike."""
    simple = summary["simple_plan"]
    if "reason" in simple:
        return simple["reason"]
    where = "On the graph" if simple["on_graph"] else "In the model"
    files = "simple_priority.csv" if simple["on_graph"] else "simple_plan.csv"
    if simple["measures"]:
        files += " and simple_measures.csv"
    if simple["nearly_as_good"]:
        text = f"The simplest plan that is nearly as good is in {files}."
    else:
        text = f"No simple plan was nearly as good. The closest is in {files}."
    text += f" {where}, it {_gives_up(summary)}."
    if "outcomes" in simple and total_name(summary) not in simple["outcomes"]:
        text += f" It has {own_total(simple)}, against {own_total(summary)} under the full plan."
    if summary["discount"] < 1 and simple["loss_of_plan"] and not simple["on_graph"]:
        change = (simple["loss"] - simple["loss_of_plan"]) / abs(simple["loss_of_plan"])
        text += f" Plans are judged by the discounted loss, which changes by {change:+.1%}."
    for figures in simple["breaches"] or []:
        text += (
            f" It breaks the constraint on {figures['name']} in {figures['chance']:.1%} of the "
            "draws that it never saw."
        )
    return text


def simple_plan(summary: Mapping[str, Any]) -> str:
    if "simple_plan" not in summary or summary["status"] == "fixed-rule":
        return ""
    steps = [] if "reason" in summary["simple_plan"] else [*_steps(summary)]
    return section("A simpler plan", [verdict(summary)], more=f"<ul>{each('li', steps)}</ul>")
