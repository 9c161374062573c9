"""The first screen: what to do now, what that gains, how sure it is, and what would change it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._words import amount, round_amount
from ...results.record import Record
from ...solvers.breaches import in_futures, in_words, where_required
from ...solvers.registry import RULES
from ..html import Markup, each
from ..style import unit_name
from . import on_graph, outcomes, simple_plan, tiers, uncertainty, wording
from .calendar import changes_within_weeks, strength_in_words, weeks
from .dates import day_name, day_names, period
from .keys import key_in_words

_INFEASIBLE = "No plan was found that meets the constraints. This one comes closest."
_NO_INTERVAL = (
    "There is no interval, since every number in the scenario is taken as known. Draws from a fit, "
    "or ranges, under [uncertainty] would give one."
)
# Left alone, the epidemic must pass a limit by this factor for that to be worth saying.
_CLEARLY_ABOVE = 1.01
# What comes after the last day, as a share of what is counted. Less is told under the outcomes.
_WORTH_THE_FIRST_SCREEN = 0.25
_DAYS_TO_REVIEW = 14


def _this_week(record: Record) -> list[str]:
    summary = record.summary
    stretches = weeks(record)
    if not stretches:
        return []
    week = stretches[0]
    parts = []
    for name, pace in zip(record.names("resource"), week.pace, strict=True):
        units = f"{unit_name(name)}s"
        parts.append(f"give {round_amount(pace)} {units} a day" if pace else f"give no {units}")
    if tier := ((summary.get("tiers") or {}).get("calendar") or [None])[0]:
        last = day_name(summary, tier["end_day"] - 1)
        parts.append(f"be in the tier “{tier['tier']}”, which lasts until {last}")
    else:
        for name, strength in zip(record.names("measure"), week.strengths, strict=True):
            cut = strength_in_words(strength)
            parts.append(f"set “{name}” to {cut}" if strength else f"leave “{name}” off")
    if not parts:
        return []
    when = "This week" if week.end - week.first <= 7 else "At first"
    until = day_name(summary, week.end - 1)
    mean = ", on average" if changes_within_weeks(summary) else ""
    said = f"{when}, until {until}{mean}: {wording.listed(parts, len(parts))}."
    return [Markup(each("b", [said]))]


def _steps(record: Record) -> list[str]:
    summary = record.summary
    steps = [_INFEASIBLE] if summary.get("status") == "infeasible" else []
    broken = [figures for figures in summary["constraints"] if not figures["met"]]
    steps += [in_words(figures, day_names(summary)) for figures in broken]
    if summary.get("planned", True):
        # A rule that follows the counts has no week that is settled beforehand.
        steps += tiers.what_to_do(summary) if summary.get("triggers") else _this_week(record.told)
        steps += wording.who_comes_first(record.told)
    return steps


def _rivals(summary: Mapping[str, Any]) -> list[str]:
    """Doing nothing, and the best of the fixed rules that meet the constraints."""
    played = summary.get("on_graph")
    scores = played["baselines"] if played else summary["baselines"]
    judged_by = "objective" if played else "loss"
    rivals = ["none"] if "none" in scores else []
    rules = [key for key in scores if key in RULES and key != "none"]
    kept = [key for key in rules if scores[key].get("meets_constraints", True)]
    if kept:
        rivals.append(min(kept, key=lambda key: scores[key][judged_by]))
    return rivals


def _limits_kept(record: Record) -> list[str]:
    summary = record.summary
    strategies = record.names("strategy")
    # The record of a run without intervention has that as its only strategy.
    left_alone = strategies.index("none") if "none" in strategies else 0
    ahead = slice(round(summary["plan_from"] / summary["step"]), None)
    ceilings = [figures for figures in summary["constraints"] if figures["kind"] == "at_most"]
    lines = []
    for at, figures in enumerate(ceilings):
        bounds = record["at_most"][ahead, at]
        if not figures["met"] or not bounds.size:
            continue
        line = f"It keeps {figures['name']} within the limit"
        if bounds.min() == bounds.max():
            line += f" of {amount(figures['bound'])}"
        if figures["in_worst_draw"]:
            line += " in the futures planned for"
        if "robust_days" in figures:
            line += " where it must"
        elif "chance" in figures:
            line += f" {in_futures(figures)}"
        peak = record["level"][ahead, at, left_alone].max()
        if peak > _CLEARLY_ABOVE * bounds.max():
            verb = "could" if summary["uncertainty"] else "would"
            line += f"; left alone, that {verb} reach {amount(peak)}"
        line += "."
        if "robust_days" in figures:
            line += f" {where_required(figures, day_names(summary))}"
        if not figures.get("in_history", figures)["met"]:
            was = "may have been" if summary["uncertainty"] else "was"
            line += f" The limit {was} broken before the plan starts."
        lines.append(line)
    return lines


def _achieves(record: Record) -> list[str]:
    summary = record.summary
    if summary.get("on_graph"):
        outcome, against = on_graph.what_it_averts(summary)
    else:
        outcome, against = outcomes.what_it_averts(summary)
    rivals = _rivals(summary)
    comparisons = [
        against[key] if key == "none" else f"{against[key]}, the best fixed rule" for key in rivals
    ]
    if comparisons:
        outcome += f" That is {', and '.join(comparisons)}."
    if len(rivals) < min(len(summary["baselines"]), 2):
        outcome += " No fixed rule meets the constraints."
    first = " ".join([outcome, *outcomes.what_it_takes(summary)])
    return [
        first,
        *tiers.days_in_words(summary),
        *outcomes.other_outcomes(summary),
        *outcomes.better_rules(summary),
        *_limits_kept(record),
        *outcomes.after_the_plan(summary, _WORTH_THE_FIRST_SCREEN),
    ]


def _how_sure(summary: Mapping[str, Any]) -> list[str]:
    if played := summary.get("on_graph"):
        runs = (
            f"The 95% intervals are for the mean of {played['runs']:,} simulated outbreaks. Any "
            "one outbreak can differ far more."
        )
        return [runs, *played["verdicts"], *uncertainty.risk_lines(summary)]
    if summary["uncertainty"]:
        return [" ".join([uncertainty.intervals(summary), *uncertainty.risk_lines(summary)])]
    return [_NO_INTERVAL]


def _when_to_plan_again(record: Record) -> list[str]:
    """A level that can be counted, and that would show the futures planned for to be wrong."""
    summary = record.summary
    step = round((summary["plan_from"] + _DAYS_TO_REVIEW) / summary["step"]) - 1
    if not record["draw_level"].size or step >= len(record["time"]) or summary.get("triggers"):
        return []
    low, high = np.quantile(record["draw_level"][:, step, 0], [0.025, 0.975])
    day = day_name(summary, summary["plan_from"] + _DAYS_TO_REVIEW - 1)
    return [
        f"Plan again if the count of {record.names('limit')[0]} on {day} is below "
        f"{round_amount(low)} or above {round_amount(high)}."
    ]


def _what_would_change_it(record: Record) -> str:
    summary = record.summary
    said = _when_to_plan_again(record)
    influence = (summary["uncertainty"] or {}).get("influence", {}).get("objective")
    if influence:
        said.append(f"The outcome depends most on {key_in_words(summary, next(iter(influence)))}.")
    return " ".join(said) or "A new estimate of transmission, or a change in supply or in a limit."


def answer(record: Record) -> str:
    summary = record.summary
    days = period(summary, summary["plan_from"], summary["days"], year=True)
    achieves = _achieves(record)
    if teaser := simple_plan.teaser(summary):
        achieves.append(Markup(f'{each("span", teaser)} <a href="#a-simpler-plan">See it</a>.'))
    heading = "<h2>What it achieves</h2>" if summary.get("planned", True) else ""
    change = "<h2>What would change this</h2>" + each("p", [_what_would_change_it(record)])
    return (
        f'<p class="scope">For {amount(summary["people"])} people, {days}</p>'
        + each("p", _steps(record))
        + heading
        + each("p", achieves)
        + "<h2>How sure this is</h2>"
        + each("p", _how_sure(summary))
        + (change if "solver" in summary else "")
    )
