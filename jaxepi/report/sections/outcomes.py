"""What a plan leads to and what it takes, in plain words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from ..._words import amount, is_countable, quantity, round_amount
from ...solvers.registry import BASELINES
from ..style import capital, outcome_title, total_name, unit_name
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
    # The runs count the whole objective from day 0, which need not be the outcome.
    runs_differ = total_name(summary) not in names or summary["plan_from"]
    if not (summary.get("on_graph") and runs_differ):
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
    since = f" from {day_name(summary, summary['plan_from'])} on" if summary["plan_from"] else ""
    return [f"The model also expects {listed(phrases)}{since}."] if phrases else []


def _uses(figures: Summary) -> dict[str, float]:
    """What a strategy takes, under the words for its units."""
    units = {f"{unit_name(name)}s": n for name, n in figures["units_used"].items()}
    days = {f"days of “{name}” at full strength": n for name, n in figures["strength_days"].items()}
    return units | days


def what_it_takes(summary: Summary) -> list[str]:
    doses = len(summary["units_used"])
    # Units are whole, but a measure at part strength makes parts of a day.
    uses = [
        f"{round_amount(n) if at < doses else amount(n)} {words}"
        for at, (words, n) in enumerate(_uses(summary).items())
    ]
    return [f"The plan takes {listed(uses)}."] if uses and summary.get("planned", True) else []


def _what_a_rule_takes(summary: Summary, score: Summary) -> str:
    own = _uses(summary)
    differences = [
        f"{amount(n)} {words} (the plan takes {amount(own[words])})"
        for words, n in _uses(score).items()
        if abs(n - own[words]) > _NOTICEABLE * own[words]
    ]
    return f"It takes {listed(differences)}." if differences else "It takes about as much."


def _why_not(summary: Summary, score: Summary) -> str:
    """What speaks against a rule that has less of an outcome."""
    if not score.get("meets_constraints", True):
        return " It breaks a constraint."
    name = total_name(summary)
    if name in summary["outcomes"] or score["objective_total"] <= summary["objective_total"]:
        return ""
    theirs, own = (amount(each["objective_total"]) for each in (score, summary))
    return f" In {name}, it comes to {theirs} against the plan's {own}."


def _best_rule(summary: Summary, name: str) -> str | None:
    """The rule with least of an outcome, if that is less than the plan has.

    One that meets the constraints is preferred.
    """
    spread = _spread(summary, name)
    averted = {key: each["mean"] for key, each in spread["averted"].items()}
    better = [key for key in averted if averted[key] < -_NOTICEABLE * abs(spread["mean"])]
    kept = [key for key in better if summary["baselines"][key].get("meets_constraints", True)]
    return min(kept or better, key=averted.__getitem__, default=None)


def _gain(summary: Summary, name: str, rule: str) -> str:
    averted = _spread(summary, name)["averted"][rule]
    gain = with_interval(-averted["mean"], averted["interval"], sign=-1)
    title = outcome_title(summary, name)
    return f"{gain} {'fewer' if is_countable(title) else 'less'} {title}"


def better_rules(summary: Summary) -> list[str]:
    """The rules that do better than the plan by some outcome, and what they take."""
    best = {name: _best_rule(summary, name) for name in summary["outcomes"]}
    lines = []
    for rule in dict.fromkeys(filter(None, best.values())):
        gains = [_gain(summary, name, rule) for name in best if best[name] == rule]
        score = summary["baselines"][rule]
        lines.append(
            f"{capital(BASELINES[rule].phrase)} has {listed(gains)} than the plan. "
            f"{_what_a_rule_takes(summary, score)}{_why_not(summary, score)}"
        )
    return lines


def before_the_plan(summary: Summary) -> list[str]:
    if not summary["plan_from"]:
        return []
    name = own_name(summary)
    before = quantity(amount(summary["outcomes"][name]["before_plan"]), name)
    return [
        f"Before {day_name(summary, summary['plan_from'])}, the model has {before}. No plan can "
        "change that, and none is credited with it."
    ]


def after_the_plan(summary: Summary, least_share: float = _NOTICEABLE) -> list[str]:
    """What would follow it, if that matters or is at least this share of what was counted."""
    name = own_name(summary)
    own = summary["outcomes"][name]
    lines = []
    after = summary["after_horizon"]
    if "reason" in after:
        return lines
    later = after["outcomes"][name]
    if after["changes_verdict"] or later["still_to_come"] > least_share * abs(own["total"]):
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
