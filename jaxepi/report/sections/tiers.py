"""Tiers, triggers and thresholds in plain words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._words import amount
from ...results.record import Record
from ...solvers.registry import BASELINES, IN_ORDER
from .. import charts
from ..html import section, table
from ..style import PALETTE, capital, total_name
from .dates import day_name, period
from .wording import listed

Summary = Mapping[str, Any]

# The futures that are drawn stand at these quantiles of the loss.
_SAMPLES = (
    ("A mild future", 0.1, PALETTE[2], (2, 2)),
    ("A middling future", 0.5, PALETTE[1], (6, 2)),
    ("A severe future", 0.9, PALETTE[0], ()),
)
# Less than this share of the objective is within what the solvers' tolerances leave.
_NEGLIGIBLE = 2e-3


def _calendar_in_words(summary: Summary) -> str:
    stays = [
        f"“{stay['tier']}” {period(summary, stay['start_day'], stay['end_day'])}"
        for stay in summary["tiers"]["calendar"]
    ]
    return f"Be in the tier {', then '.join(stays)}."


def _a_day(triggers: Summary, count: float) -> str:
    return f"{count:,g} a day" if triggers["counts"] == "flow" else f"{count:,g}"


def _rule_in_words(summary: Summary) -> list[str]:
    triggers = summary["triggers"]
    watches = triggers["watches"]
    lines = []
    for row in triggers["rule"]:
        if row["enter_at"] == 0:
            lines.append(f"Move to “{row['tier']}” at once, whatever the counts.")
            continue
        leave = "Stay there."
        if row["leave_below"]:
            leave = f"Step down from it below {row['leave_below']:,g}."
        lines.append(
            f"Move to “{row['tier']}” when {watches} average {_a_day(triggers, row['enter_at'])}. "
            f"{leave}"
        )
    review = (
        f"Review this every {summary['decision_days']:g} days, by the mean of the last "
        f"{triggers['average_days']} days' counts. Step down one tier at a time"
    )
    if min_days := summary["tiers"]["min_days"]:
        review += f", and only after {min_days:g} days in it"
    return [*lines, f"{review}."]


def _called_for(summary: Summary) -> list[str]:
    triggers = summary["triggers"]
    now = triggers["now"]
    if now is None:
        return []
    today = day_name(summary, summary["plan_from"])
    if now["indicator"] is None:
        sure = (
            "" if now["share_of_futures"] == 1 else f" in {now['share_of_futures']:.0%} of futures"
        )
        return [
            f"By the model's counts, it calls for “{now['tier']}” on {today}{sure}. Real ones can "
            "be given as triggers.recent."
        ]
    verb = "staying in" if now["tier"] == now["tier_before"] else "moving to"
    latest = _a_day(triggers, float(f"{now['indicator']:.4g}"))
    return [
        f"The latest counts average {latest}. That calls for {verb} “{now['tier']}” on {today}."
    ]


def what_to_do(summary: Summary) -> list[str]:
    """Nothing, unless the strategy is a calendar of tiers or a trigger rule."""
    if summary.get("triggers"):
        return _rule_in_words(summary) + _called_for(summary)
    has_calendar = summary.get("tiers") and summary["tiers"]["calendar"]
    return [_calendar_in_words(summary)] if has_calendar else []


def cost_of_tiers(summary: Summary) -> list[str]:
    continuous = (summary.get("tiers") or {}).get("continuous_loss")
    if continuous is None or summary["status"] == "infeasible":
        return []
    loss = summary["loss"]
    found = f"If any strengths could be ordered, the loss would be {continuous:.4g}"
    if loss - continuous <= _NEGLIGIBLE * abs(loss):
        return [
            f"No better plan was found with any strengths allowed: its loss is {continuous:.4g}."
        ]
    more = f"{(loss - continuous) / abs(continuous):.1%}" if continuous else f"{loss:.4g}"
    return [f"{found}, against {loss:.4g}. So keeping to tiers adds {more}."]


def _in_whole(spread: Summary) -> str:
    ends = spread["interval"]
    within = "" if ends is None else f" ({ends[0]:.0f} to {ends[1]:.0f})"
    return f"{spread['mean']:.0f}{within}"


def days_in_words(summary: Summary) -> list[str]:
    tiers = summary.get("tiers")
    if not tiers or tiers["calendar"] is not None:
        return []
    days = [f"{each['mean']:.0f} in “{name}”" for name, each in tiers["days_in"].items()]
    return [
        f"Of the days ahead, expect {listed(days, len(days))}. Expect "
        f"{_in_whole(tiers['changes'])} changes of tier."
    ]


def threshold_lines(summary: Summary) -> list[str]:
    """What the threshold rule was tuned to, be it the strategy or a baseline."""
    found = summary.get("thresholds") or summary["baselines"].get("threshold", {}).get("thresholds")
    if not found:
        return []
    cuts = listed([f"“{name}” to {cut:.0%}" for name, cut in found["strengths"].items() if cut])
    if found["switch_on"] == 0:
        return [f"The threshold rule sets {cuts} throughout."]
    return [
        f"The threshold rule sets {cuts} at {amount(found['switch_on'])} {found['watches']}, and "
        f"lifts that below {amount(found['switch_off'])}."
    ]


def gain_lines(summary: Summary) -> list[str]:
    gains = summary.get("gains")
    if not gains or gains["from_allocation"] is None:
        return []
    slight = _NEGLIGIBLE * abs(summary["objective_total"])

    def saves(gain: float) -> str:
        return f"saves {amount(gain)}" if gain > slight else "saves next to nothing"

    line = (
        f"In {total_name(summary)}, choosing who is served {saves(gains['from_allocation'])} "
        f"against {BASELINES[IN_ORDER].phrase}."
    )
    if gains["from_measures"] is not None:
        line += (
            f" Choosing the measures {saves(gains['from_measures'])} against the threshold rule."
        )
    return [line]


def _sample_charts(record: Record) -> list[charts.LineChart]:
    """The tier, and what the first limit bounds, in a few futures."""
    summary = record.summary
    if summary["tiers"]["calendar"] is not None:
        return []
    ranked = np.argsort(record["draw_loss"][:, 0])

    def lines(by_draw: np.ndarray) -> list[charts.Series]:
        return [
            charts.Series(title, colour, dashes, by_draw[ranked[int(share * len(ranked))]])
            for title, share, colour, dashes in _SAMPLES
        ]

    # A tier holds from the start of its step to the end.
    times = np.repeat(record["state_time"], 2)[1:-1]
    tiers = np.repeat(record["draw_tier"], 2, axis=1).astype(float)
    levels = tuple(summary["tiers"]["levels"])
    found = [charts.LineChart("The tier in three futures", times, lines(tiers), levels=levels)]
    if record["limit"].size:
        title = f"{capital(record.names('limit')[0])} in those futures"
        series = [*lines(record["draw_level"][..., 0]), charts.limit_line(record, 0)]
        found.append(charts.LineChart(title, record["state_time"][1:], series))
    return found


def tiers_section(record: Record) -> str:
    summary = record.summary
    tiers = summary.get("tiers")
    if not tiers or not summary.get("planned", True):
        return ""
    has_calendar = tiers["calendar"] is not None
    header = [
        "Tier",
        *map(capital, record.names("measure")),
        "Days" if has_calendar else "Days expected",
    ]
    rows = []
    for name, strengths in tiers["levels"].items():
        days = tiers["days_in"][name]
        cuts = [f"{cut:.0%}" if cut else "off" for cut in strengths.values()]
        rows.append([name, *cuts, f"{days['mean']:g}" if has_calendar else _in_whole(days)])
    text = [
        *(what_to_do(summary) if has_calendar else []),
        *cost_of_tiers(summary),
        "A measure's figure is the cut in the contacts that it acts on.",
    ]
    if not has_calendar:
        text.append("The calendar below is the mean over the futures, and no order to be given.")
    samples = charts.dated(_sample_charts(record), record.grid.start_date)
    return section("Tiers", text, samples, more=table(header, rows))
