"""How sure a plan is, in plain words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from ..._words import amount, percent
from ...solvers.registry import BASELINES
from ..style import capital, outcome_title, total_name
from .keys import key_in_words, keys_in_words
from .wording import is_dust, listed

_MOST_KEYS = 4


def interval(spread: Mapping[str, Any]) -> str:
    low, high = spread["interval"]
    return f"{amount(spread['mean'])} (95% of draws: {amount(low)} to {amount(high)})"


def _draws_judged(found: Mapping[str, Any]) -> int:
    """The figures are from the draws that the plan never saw, if any were to spare."""
    return found["unseen_draws"] or found["draws"]


def _chance(figures: Mapping[str, Any]) -> str:
    low, high = figures["chance_interval"]
    return f"{figures['chance']:.1%} (95% CI {low:.1%} to {high:.1%})"


def intervals(summary: Mapping[str, Any]) -> str:
    count = _draws_judged(summary["uncertainty"])
    return f"The intervals hold 95% of {count:,} futures, or draws. {drift_line(summary)}"


def futures(summary: Mapping[str, Any]) -> str:
    """What the futures differ in, and so what they leave out."""
    found = summary["uncertainty"]
    is_noisy = summary.get("triggers") and summary["triggers"]["noise"] != "none"
    causes = keys_in_words(summary, found["keys"])
    causes += ["the counts' noise"] if is_noisy or not causes else []
    return f"The futures differ only in {listed(causes, 8)}."


def drift_line(summary: Mapping[str, Any]) -> str:
    drift = summary.get("drift")
    if drift is None:
        return "They assume no drift in transmission, and so are too hopeful."
    every = f"every {drift['every']:g} days"
    own = "" if drift["region_sd"] is None else f", and by {drift['region_sd']:.1%} in each region"
    return f"In each future, transmission drifts by about {drift['sd']:.1%} {every}{own}."


def risk_lines(summary: Mapping[str, Any]) -> list[str]:
    """The chance of breaking each constraint."""
    found = summary["uncertainty"]
    if not found or not summary["constraints"]:
        return []
    if found["breaches"] is None:
        return [
            f"All {found['draws']:,} draws were planned for, and there were none to spare. So the "
            "chance of breaking a constraint is not known, and is higher than they suggest."
        ]
    lines = []
    for figures in found["breaches"]:
        line = (
            f"On {found['unseen_draws']:,} draws that the plan never saw, the chance of breaking "
            f"the constraint on {figures['name']} is {_chance(figures)}"
        )
        line += f", at worst by {figures['worst_excess']:.1%}." if figures["chance"] else "."
        if "within_robust_days" in figures:
            first, last = found["robust_days"]
            line += (
                f" That is if the plan is never made again; between {first:g} and {last:g} days "
                f"into it, the chance is {_chance(figures['within_robust_days'])}."
            )
        if "chance_asked" in figures:
            line += (
                f" So it holds in {figures['held_in']:.1%} of them, against the "
                f"{percent(figures['chance_asked'])} asked for."
            )
        lines.append(line)
    return lines


def _caution(caution: Mapping[str, Any]) -> str:
    own = caution["loss_if_central"]["plan"]
    theirs = caution["loss_if_central"]["central_plan"]
    share = f" ({(own - theirs) / abs(theirs):.1%} more)" if theirs else ""
    broken = "".join(
        f" It breaks the constraint on {figures['name']} in {figures['chance']:.0%} of the draws."
        for figures in caution["central_plan_breaches"]
    )
    return (
        f"If the central guess is right, caution costs a loss of {own:.4g}{share}, against "
        f"{theirs:.4g} for the plan made for that guess alone. Over the draws, that plan's loss is "
        f"{caution['loss_over_draws']['central_plan']:.4g}, against "
        f"{caution['loss_over_draws']['plan']:.4g}.{broken}"
    )


def _averted(by_rule: Mapping[str, Any], total: float) -> list[str]:
    def in_words(spread: Mapping[str, Any]) -> str:
        return "none" if is_dust(max(map(abs, spread["interval"])), total) else interval(spread)

    return [
        f"Averted against {BASELINES[rule].phrase}, draw by draw: {in_words(spread)}."
        for rule, spread in by_rule.items()
    ]


def lines(summary: Mapping[str, Any]) -> list[str]:
    found = summary["uncertainty"]
    if not found:
        return []
    name = total_name(summary)
    counted = f"{found['draws']:,} draws"
    if found["worst_share"] is not None:
        counted = f"the worst {found['worst_share']:.0%} of {counted}"
    judged = "that the plan never saw" if found["unseen_draws"] else "that it was made for"
    said = [
        f"The loss is the mean over {counted}. The figures here are from the "
        f"{_draws_judged(found):,} draws {judged}.",
        drift_line(summary),
    ]
    for at, (outcome, spread) in enumerate(found["outcomes"].items()):
        said.append(f"{capital(outcome_title(summary, outcome))}: {interval(spread)}.")
        if at == 0:
            said += _averted(spread["averted"], spread["mean"])
    if name not in found["outcomes"]:
        said.append(f"{capital(name)}, from day 0: {interval(found['objective_total'])}.")
        said += _averted(found["averted"], found["objective_total"]["mean"])
    said += risk_lines(summary)
    if "caution" in found:
        said.append(_caution(found["caution"]))
    for outcome, by_key in found["influence"].items():
        if not by_key:
            continue
        strongest = list(by_key.items())[:_MOST_KEYS]
        ranked = "; ".join(
            f"{key_in_words(summary, key)} ({key}, {value:+.2f})" for key, value in strongest
        )
        what = f"the {name}" if outcome == "objective" else f"the peak of {outcome}"
        said.append(f"What matters most for {what}, by rank correlation: {ranked}.")
    return said
