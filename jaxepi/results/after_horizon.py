"""What a plan comes to if the epidemic runs on, and whether that changes the verdict on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._words import amount, quantity
from ..control.constraints import Limit
from ..control.lowered.run_on import Peak, RunOn, run_on, steps_after
from ..control.lowered.trajectory import SLACK, Trajectory
from ..control.problem import Problem
from ..models.base import Scalar
from ..solvers.breaches import meets_constraints
from ..solvers.registry import BASELINES
from .outcomes import interval, outcome_names

# The verdict changes if more than this share of what a plan averts is only put off.
_PUT_OFF = 0.1
# A difference of less than this share of the totals changes nothing.
_SLIGHT = 0.01
_REMEDY = "Set or lengthen time.run_out_days, so that the plan answers for those days."
UNSTABLE = (
    "The epidemic cannot be followed beyond the last day: the step is too long for the rates that "
    "it reaches then. Shorten time.step."
)


class Totals(NamedTuple):
    """The objective's own outcome under one strategy, by the last day and after running on."""

    now: float
    later: float


def until_day(problem: Problem) -> float:
    return round((problem.steps + steps_after(problem)) * float(problem.step), 4)


def is_over(total: Scalar, to_come: Scalar) -> Bool[Array, ""]:
    """Whether a plan leaves so little to come that the verdict stands, however the rules go on.

    This holds for an outcome that is never negative.
    """
    return to_come <= _SLIGHT / 2 * total


def _changed_verdict(name: str, plan: Totals, rules: Mapping[str, Totals]) -> str | None:
    """`rules` are no intervention and those that meet the constraints."""
    if "none" not in rules:
        return None
    nothing = rules["none"]
    slight = _SLIGHT * abs(nothing.later)
    averted = Totals(nothing.now - plan.now, nothing.later - plan.later)
    if averted.now - averted.later > max(_PUT_OFF * abs(averted.now), slight):
        if averted.later <= 0:
            return f"The plan then averts nothing, and not {amount(averted.now)}."
        return f"The plan then averts {amount(averted.later)}, and not {amount(averted.now)}."
    for key, rule in rules.items():
        margin = _SLIGHT * max(abs(plan.later), slight)
        if plan.now <= rule.now and plan.later > rule.later + margin:
            phrase = BASELINES[key].phrase
            return f"With {phrase} the end is better: {quantity(amount(rule.later), name)}."
    if plan.later - plan.now > max(abs(plan.now), slight):
        return "So most of the harm falls after the last day."
    return None


def verdict_advice(name: str, until: float, plan: Totals, rules: Mapping[str, Totals]) -> list[str]:
    verdict = _changed_verdict(name, plan, rules)
    if verdict is None:
        return []
    return [
        "The epidemic is not over after the last day. If nothing more is done, expect about "
        f"{quantity(amount(plan.later - plan.now), name)} still to come by day {until:g}, which "
        f"makes {amount(plan.later)} in all, against {amount(plan.now)} within the horizon. "
        f"{verdict} {_REMEDY}"
    ]


def limit_figures(limit: Limit, peak: Peak) -> dict[str, Any]:
    return {
        "name": limit.title,
        "met": bool(peak.excess <= SLACK),
        "bound": float(peak.bound),
        "value": float(peak.value),
        "day": round(float(peak.day), 4),
    }


def limit_advice(limits: list[dict[str, Any]]) -> list[str]:
    return [
        f"The limit on {figures['name']} breaks after the last day, if nothing more is done: it "
        f"reaches {amount(figures['value'])} on day {figures['day']:g}, against at most "
        f"{amount(figures['bound'])}. {_REMEDY}"
        for figures in limits
        if not figures["met"]
    ]


def _figures(problem: Problem, trajectory: Trajectory, after: RunOn) -> dict[str, Any]:
    to_come = np.asarray(after.to_come, float)
    totals = np.asarray(trajectory.details.futures.outcomes.total, float) + to_come
    outcomes = {}
    for at, name in enumerate(outcome_names(problem)):
        outcomes[name] = {
            "total": float(totals[:, at].mean()),
            "still_to_come": float(to_come[:, at].mean()),
        }
        if problem.uncertainty is not None:
            outcomes[name]["interval"] = interval(totals[:, at])
    limits = [each for each in problem.constraints if isinstance(each, Limit)]
    return {"outcomes": outcomes, "constraints": list(map(limit_figures, limits, after.peaks))}


def _own_totals(figures: Mapping[str, Any]) -> Totals:
    own = next(iter(figures["outcomes"].values()))
    return Totals(own["total"] - own["still_to_come"], own["total"])


def after_horizon(
    problem: Problem, trajectory: Trajectory, baselines: Mapping[str, Trajectory]
) -> dict[str, Any]:
    """`after_horizon` of a summary. Its `warnings` belong among those of the summary too."""
    found = {}
    for key, run in {"plan": trajectory, **baselines}.items():
        after = jax.device_get(run_on(problem, run.details.ends, steps_after(problem)))
        if not after.stable:
            return {"reason": UNSTABLE, "warnings": [UNSTABLE]}
        found[key] = _figures(problem, run, after)
    own = found.pop("plan")
    rivals = {
        key: _own_totals(figures)
        for key, figures in found.items()
        if key == "none" or meets_constraints(baselines[key])
    }
    until = until_day(problem)
    changed = verdict_advice(outcome_names(problem)[0], until, _own_totals(own), rivals)
    return {
        "until_day": until,
        **own,
        "baselines": found,
        "changes_verdict": bool(changed),
        "warnings": changed + limit_advice(own["constraints"]),
    }
