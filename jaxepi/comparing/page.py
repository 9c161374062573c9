"""A comparison in words and tables, for the terminal and for its page."""

import base64
import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from .._words import amount, is_countable, percent, quantity
from ..control.outcomes import COST
from ..report.figures import Mark, TradeOff, png_bytes, trade_off_figure
from ..report.html import assumptions, each, noted, page, section, table
from ..report.sections.dates import period
from ..report.sections.keys import key_in_words
from ..report.style import capital, unit_name
from .figures import STRENGTH_DAYS, UNITS

Summary = Mapping[str, Any]
Rows = list[Sequence[str]]

_ON_STRENGTH = "A strength-day is one day of a measure at full strength, or two at half."
_ON_DOMINANCE = (
    "An option is dominated if another, or a mix of two, does better for the same cost or less. "
    "For the rest, the last column has the extra cost for each one averted, against the next "
    "cheaper: the incremental cost-effectiveness ratio."
)
# A difference below this share of the figure itself is round-off, or a solver's tolerance.
_DUST = 1e-4


def cost_title(summary: Summary) -> str:
    name = summary["cost"]
    options = summary["options"].values()
    resources = {key for option in options for key in option[UNITS]}
    if name == COST:
        return "cost, as the objective counts it"
    if name == STRENGTH_DAYS:
        return "strength-days"
    if name == UNITS:
        return f"{unit_name(*resources)}s" if len(resources) == 1 else "units used"
    return f"{unit_name(name)}s" if name in resources else f"strength-days of {name}"


def _total(summary: Summary, name: str) -> Summary:
    return summary["options"][name]["outcomes"][summary["outcome"]]["total"]


def _signed(value: float, scale: float) -> str:
    if abs(value) <= _DUST * abs(scale):
        return "0"
    return f"+{amount(value)}" if value > 0 else amount(value)


def _share(share: float) -> str:
    """Rounding must not turn a few futures into none, or most into all."""
    return f"{share:.0%}" if share in (0, 1) or 0.01 <= share <= 0.99 else f"{share:.1%}"


def _level(figures: Summary) -> str:
    ends = figures["interval"] or ()
    return noted(amount(figures["mean"]), " to ".join(map(amount, ends)))


def _difference(figures: Summary) -> tuple[str, str]:
    """The mean, and the interval."""
    difference = figures["difference"]
    ends = [_signed(end, figures["mean"]) for end in difference["interval"] or ()]
    return _signed(difference["mean"], figures["mean"]), " to ".join(ends)


def _limits(option: Summary) -> str:
    return "kept" if option["keeps_limits"] else "BROKEN"


def _chance_best(option: Summary) -> str:
    return "" if option["verdict"] == "breaks-limits" else _share(option["chance_best"])


def _verdict(option: Summary) -> str:
    against = " and ".join(option["against"])
    if option["icer"] is not None:
        return f"{amount(option['icer'])} against {against}"
    return {
        "efficient": "the cheapest choice",
        "same": f"the same as {against}",
        "dominated": f"dominated by {against}",
        "extended-dominated": f"dominated by a mix of {against}",
        "breaks-limits": "breaks a limit",
    }[option["verdict"]]


def _is_uncertain(summary: Summary) -> bool:
    return summary["futures"] > 1


def overview(summary: Summary) -> Rows:
    """With a header, for the terminal."""
    spread = ["95% of futures", "Chance best"] if _is_uncertain(summary) else []
    cost = capital(cost_title(summary).partition(",")[0])
    header = ["", capital(summary["outcome"]), "Difference", *spread, "Limits", cost]
    rows: Rows = [[*header, "Extra for each averted"]]
    for name, option in summary["options"].items():
        total = _total(summary, name)
        mean, ends = ("", "") if name == summary["reference"] else _difference(total)
        row = [name, amount(total["mean"]), mean]
        row += [ends, _chance_best(option)] if spread else []
        rows.append([*row, _limits(option), amount(option["cost"]["mean"]), _verdict(option)])
    return rows


def _criterion(summary: Summary) -> str:
    outcome = summary["outcome"]
    if summary["judged_by"] == "loss":
        return "does best by the objective"
    return f"has the {'fewest' if is_countable(outcome) else 'least'} {outcome}"


def headlines(summary: Summary) -> list[str]:
    options = summary["options"]
    best = summary["best"]
    outcome = summary["outcome"]
    broken = [name for name, option in options.items() if not option["keeps_limits"]]
    among = "Of the options that keep the limits, " if 0 < len(broken) < len(options) else ""
    first = f"{among}“{best}” {_criterion(summary)}"
    first += f", with {quantity(amount(_total(summary, best)['mean']), outcome)}"
    if _is_uncertain(summary):
        first += f" on average. It is best in {_share(options[best]['chance_best'])} of the futures"
    lines = [f"{first}."]
    if len(broken) == len(options):
        lines.insert(0, "No option keeps the limits.")
    rivals = [name for name in options if options[name]["verdict"] != "breaks-limits"]
    lowest = min(rivals, key=lambda name: _total(summary, name)["mean"])
    own, theirs = (_total(summary, name)["mean"] for name in (best, lowest))
    if own - theirs > 10 * _DUST * abs(own):
        dearer, cheaper = (amount(options[name]["cost"]["mean"]) for name in (lowest, best))
        lines.append(
            f"“{lowest}” has {quantity(amount(theirs), outcome)}, but for {dearer} against "
            f"{cheaper} in {cost_title(summary)}."
        )
    if 0 < len(broken) < len(options):
        lines.append(f"These break a limit: {', '.join(f'“{name}”' for name in broken)}.")
    return lines


def _outcomes(summary: Summary) -> str:
    reference = summary["reference"]
    uncertain = _is_uncertain(summary)
    text = f"Each difference is from “{reference}”."
    if uncertain:
        text += (
            " It is taken in each future, so it is surer than the two figures that it compares. "
            "Under each mean is the range of the middle 95% of the futures."
        )
    text += " “Still to come” follows the last day, if nothing more is done."
    tables = ""
    for outcome, kind in summary["options"][reference]["outcomes"].items():
        by_peak = kind["counts"] == "people_in" and outcome != summary["outcome"]
        header = ["", f"Peak of {outcome}" if by_peak else capital(outcome), "Difference"]
        header += ["Lower in"] if uncertain else []
        header += [] if by_peak else ["Still to come"]
        rows = []
        for name, option in summary["options"].items():
            own = option["outcomes"][outcome]
            figures = own["peak" if by_peak else "total"]
            paired = [noted(*_difference(figures))]
            paired += [_share(figures["chance_lower"])] if uncertain else []
            row = [name, _level(figures), *([""] * len(paired) if name == reference else paired)]
            if not by_peak:
                later = own["still_to_come"]
                row.append("unknown" if later is None else amount(round(later, 2)))
            rows.append(row)
        tables += table(header, rows)
    return section("Outcomes", [text], more=tables)


def _limit(summary: Summary, figures: Summary) -> str:
    note = f"broken in {_share(figures['broken_in'])} of futures" if _is_uncertain(summary) else ""
    if "chance" in figures:
        note += f"; {percent(1 - figures['chance'])} allowed"
    return noted("kept" if figures["met"] else "BROKEN", note)


def _limits_and_use(summary: Summary) -> str:
    cells = {}
    for name, option in summary["options"].items():
        own = {capital(each["name"]): _limit(summary, each) for each in option["constraints"]}
        own |= {f"{capital(unit_name(key))}s": amount(n) for key, n in option[UNITS].items()}
        own |= {f"Strength-days of {key}": amount(n) for key, n in option[STRENGTH_DAYS].items()}
        cells[name] = own
    header = list(dict.fromkeys(key for own in cells.values() for key in own))
    rows = [[name, *(own.get(key, "") for key in header)] for name, own in cells.items()]
    options = summary["options"].items()
    text = [_ON_STRENGTH] if any(option[STRENGTH_DAYS] for _, option in options) else []
    text += [f"{name}: {breach}" for name, option in options for breach in option["breaches"]]
    return section("Limits and resources", text, more=table(["", *header], rows))


def _value(summary: Summary) -> str:
    options = summary["options"]
    marks = {
        name: Mark(
            name, option["cost"]["mean"], _total(summary, name)["mean"], option["keeps_limits"]
        )
        for name, option in options.items()
    }
    order = sorted(options, key=lambda name: marks[name].cost)
    efficient = [
        marks[name]._replace(title="") for name in order if options[name]["verdict"] == "efficient"
    ]
    across = capital(cost_title(summary))
    up = capital(summary["outcome"])
    curves = {"Not dominated": efficient} if len(efficient) > 1 else {}
    figure = trade_off_figure([TradeOff("", across, curves, list(marks.values()))], up)
    source = base64.b64encode(png_bytes(figure, dpi=200)).decode()
    alt = escape(f"{up} against {cost_title(summary)}. The table has the same figures.")
    picture = f'<img alt="{alt}" src="data:image/png;base64,{source}">'
    rows = [
        [name, amount(marks[name].cost), amount(marks[name].outcome), _verdict(options[name])]
        for name in order
    ]
    more = picture + table(["", across, up, "Extra for each averted"], rows)
    return section("Value for cost", [_ON_DOMINANCE], more=more)


def _assumed(summary: Summary) -> list[str]:
    said = ["The keys below are those of the first scenario."] if "scenario" in summary else []
    if not _is_uncertain(summary):
        return ["Nothing is taken to be uncertain, so there is one future.", *said]
    kind = "kept back from planning" if summary["unseen"] else "also those planned for"
    said.insert(0, f"The futures are {kind}.")
    if not summary["has_drift"]:
        said.insert(1, "Transmission is taken not to drift, so the ranges may be too narrow.")
    return said


def _without_keys(summary: Summary, lines: list[str]) -> list[str]:
    """A variant is named by its keys, as in "disease.r0 = 2". The tables keep those names."""
    key = re.compile(r"[a-z_]+(\.[^ .]+)+(?= = )")
    return [key.sub(lambda found: key_in_words(summary, found[0]), line) for line in lines]


def comparison_html(summary: Summary) -> str:
    options = summary["options"]
    end = summary["days"] + summary["run_out_days"]
    scope = f"{len(options)} options, {period(summary, summary['plan_from'], end, year=True)}"
    if _is_uncertain(summary):
        scope += f", on the same {summary['futures']:,} futures"
    header = ["", capital(summary["outcome"]), "Limits"]
    header += ["Chance best"] if _is_uncertain(summary) else []
    rows = [
        [name, amount(_total(summary, name)["mean"]), _limits(own), _chance_best(own)]
        for name, own in options.items()
    ]
    opening = f'<p class="scope">{scope}</p>' + each(
        "p", _without_keys(summary, headlines(summary))
    )
    opening += table(header, [row[: len(header)] for row in rows])
    sections = [
        _outcomes(summary),
        _limits_and_use(summary),
        _value(summary),
        assumptions(summary, _assumed(summary), []),
    ]
    return page("Comparison", "Which option is best?", opening, sections, summary["warnings"])
