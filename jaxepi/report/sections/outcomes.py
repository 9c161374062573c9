"""What a plan leads to and what it takes, in plain words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from ..._words import amount, is_countable, quantity
from ...solvers.registry import BASELINES
from ..style import capital, total_name, unit_name
from .dates import day_name
from .wording import fewer, listed, with_interval

Summary = Mapping[str, Any]

# A difference of less than this share of the plan's own outcome is not worth a sentence.
_NOTICEABLE = 0.01


def own_name(summary: Summary) -> str:
    """That of the objective's own outcome."""
    return next(iter(summary["outcomes"]))


def own_total(figures: Summary) -> str:
    name = own_name(figures)
    return quantity(amount(figures["outcomes"][name]["total"]), name)


def _spread(summary: Summary, name: str) -> dict[str, Any]:
    """An outcome's `mean` and `interval`, and the same of what is `averted` against each rule."""
    if summary["uncertainty"]:
        return summary["uncertainty"]["outcomes"][name]
    total = summary["outcomes"][name]["total"]
    averted = {
        key: {"mean": score["outcomes"][name]["total"] - total, "interval": None}
        for key, score in summary["baselines"].items()
    }
    return {"mean": total, "interval": None, "averted": averted}


def _when(summary: Summary) -> str:
    days = summary["days"] + summary["run_out_days"] - summary["plan_from"]
    if summary["plan_from"]:
        when = f"in the {days:g} days from {day_name(summary, summary['plan_from'])}"
    else:
        when = f"in all {days:g} days"
    if summary["run_out_days"]:
        when += f", with nothing done in the last {summary['run_out_days']:g}"
    return when


def what_it_averts(summary: Summary) -> tuple[str, dict[str, str]]:
    """The objective's own outcome in the model, and a phrase for each fixed rule."""
    name = own_name(summary)
    spread = _spread(summary, name)
    against = {}
    for key, score in summary["baselines"].items():
        against[key] = fewer(name, spread["averted"][key], score["outcomes"][name]["total"], key)
        if key != "none" and not score.get("meets_constraints", True):
            against[key] += ", which breaks a constraint"
    outcome = quantity(with_interval(spread["mean"], spread["interval"]), name)
    return f"The model expects {outcome} {_when(summary)}.", against


def other_outcomes(summary: Summary) -> list[str]:
    """Those of `[outcomes]`. With runs on the graph in the headline, the objective's own too."""
    names = list(summary["outcomes"])
    if not summary.get("on_graph") or total_name(summary) in names:
        names = names[1:]
    phrases = []
    for name in names:
        figures = summary["outcomes"][name]
        if figures["counts"] == "people_in" and name != own_name(summary):
            peak = with_interval(figures["peak"], figures.get("peak_interval"))
            phrases.append(f"a peak of {peak} for “{name}”")
        else:
            spread = _spread(summary, name)
            phrases.append(quantity(with_interval(spread["mean"], spread["interval"]), name))
    return [f"The model also expects {listed(phrases)}."] if phrases else []


def _use(figures: Summary) -> str:
    units = [f"{amount(n)} {unit_name(name)}s" for name, n in figures["units_used"].items()]
    days = [
        f"{amount(n)} days of “{name}” at full strength"
        for name, n in figures["strength_days"].items()
    ]
    return listed([*units, *days])


def what_it_takes(summary: Summary) -> list[str]:
    uses = summary["units_used"] or summary["strength_days"]
    return [f"The plan takes {_use(summary)}."] if uses and summary.get("planned", True) else []


def _why_not(summary: Summary, score: Summary) -> str:
    """What speaks against a rule that has less of an outcome."""
    if not score.get("meets_constraints", True):
        return " It breaks a constraint."
    name = total_name(summary)
    if name in summary["outcomes"] or score["objective_total"] <= summary["objective_total"]:
        return ""
    theirs, own = (amount(each["objective_total"]) for each in (score, summary))
    return f" In {name}, it comes to {theirs} against the plan's {own}."


def better_rules(summary: Summary) -> list[str]:
    """For each outcome, the rule that has least of it, if that is less than the plan has."""
    lines = []
    for name in summary["outcomes"]:
        spread = _spread(summary, name)
        averted = spread["averted"]
        noticeable = _NOTICEABLE * abs(spread["mean"])
        better = [key for key in averted if averted[key]["mean"] < -noticeable]
        if not better:
            continue
        scores = summary["baselines"]
        kept = [key for key in better if scores[key].get("meets_constraints", True)]
        key = min(kept or better, key=lambda key: averted[key]["mean"])
        gain = with_interval(-averted[key]["mean"], averted[key]["interval"], sign=-1)
        in_days = summary["outcomes"][name]["counts"] == "people_in" and name != own_name(summary)
        counted = f"person-days of “{name}”" if in_days else name
        less = "fewer" if is_countable(counted) else "less"
        lines.append(
            f"{capital(BASELINES[key].phrase)} has {gain} {less} {counted} than the plan. It takes "
            f"{_use(scores[key])}, where the plan takes {_use(summary)}."
            + _why_not(summary, scores[key])
        )
    return lines


def outside_the_plan(summary: Summary) -> list[str]:
    """What came before the plan, and what would follow it."""
    name = own_name(summary)
    own = summary["outcomes"][name]
    lines = []
    if summary["plan_from"]:
        before = quantity(amount(own["before_plan"]), name)
        lines.append(
            f"Before {day_name(summary, summary['plan_from'])}, the model has {before}. No plan "
            "can change that, and it is not counted above."
        )
    after = summary["after_horizon"]
    if "reason" in after:
        return lines
    later = after["outcomes"][name]
    if after["changes_verdict"] or later["still_to_come"] > _NOTICEABLE * abs(own["total"]):
        line = (
            f"If nothing more is done after the last day, the model expects "
            f"{quantity(amount(later['still_to_come']), name)} still to come by "
            f"{day_name(summary, after['until_day'], year=True)}: {amount(later['total'])} in all"
        )
        if "none" in after["baselines"]:
            theirs = after["baselines"]["none"]["outcomes"][name]["total"]
            line += f", against {amount(theirs)} with no intervention"
        lines.append(f"{line}.")
    lines += [
        f"After the last day, {figures['name']} would reach {amount(figures['value'])}, above the "
        f"limit of {amount(figures['bound'])}."
        for figures in after["constraints"]
        if not figures["met"]
    ]
    return lines
