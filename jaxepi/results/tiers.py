"""The tiers that a run goes through, and the thresholds of the rule behind it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ..control.definition import first_step
from ..control.lowered.trajectory import Trajectory
from ..control.plan import Plan, with_history
from ..control.problem import Problem
from ..control.tiers.levels import SAME_STRENGTH, tier_of
from ..models.delays import as_mixture
from ..solvers.trigger import Trigger, has_lasted, stay_so_far, watched
from .outcomes import interval


def _strengths(problem: Problem, row: Any) -> dict[str, float]:
    return {name: round(float(each), 6) for name, each in zip(problem.measures, row, strict=True)}


def _count(value: Any) -> float:
    """Without the last digits of a product such as 3.1 × 10."""
    return float(f"{float(value):.6g}")


def stays(tiers: Int[np.ndarray, " step"]) -> list[tuple[int, int, int]]:
    """Each tier in turn, with its first step and the one after its last."""
    bounds = [0, *(1 + np.flatnonzero(np.diff(tiers))).tolist(), len(tiers)]
    return [(int(tiers[start]), start, end) for start, end in pairwise(bounds) if end > start]


def _spread(problem: Problem, values: np.ndarray) -> dict[str, Any]:
    is_certain = problem.uncertainty is None
    return {"mean": float(values.mean()), "interval": None if is_certain else interval(values)}


def tier_figures(problem: Problem, trajectory: Trajectory) -> dict[str, Any] | None:
    """From `plan_from` to the last day. There is a `calendar` only if all futures share one."""
    if problem.tiers is None:
        return None
    names = problem.tiers.names
    levels = problem.tiers.table(problem.measures)
    step = float(problem.step)
    first = first_step(problem)
    by_future = np.asarray(trajectory.details.futures.tier)[:, : problem.grid.last]
    ahead = by_future[:, first:]
    calendar = None
    if np.all(ahead == ahead[:1]):
        calendar = [
            {
                "tier": names[tier],
                "start_day": round((first + start) * step, 6),
                "end_day": round((first + end) * step, 6),
            }
            for tier, start, end in stays(ahead[0])
        ]
    # Leaving the history's last tier is a change, but taking up the very first is not.
    changes = np.count_nonzero(np.diff(by_future[:, max(first - 1, 0) :], axis=1), axis=1)
    return {
        "levels": {name: _strengths(problem, row) for name, row in zip(names, levels, strict=True)},
        "min_days": float(problem.tiers.min_days),
        "calendar": calendar,
        "days_in": {
            name: _spread(problem, step * np.sum(ahead == at, axis=1))
            for at, name in enumerate(names)
        },
        "changes": _spread(problem, changes),
    }


def _trigger_of(trajectory: Trajectory) -> Trigger | None:
    trigger = trajectory.details.thresholds
    return jax.device_get(trigger) if isinstance(trigger, Trigger) else None


def threshold_figures(problem: Problem, trajectory: Trajectory) -> dict[str, Any]:
    """What the threshold rule was tuned to. Any other strategy has no such entry."""
    trigger = _trigger_of(trajectory)
    if trigger is None or trigger.counts or not trigger.levels.any():
        return {}
    figures = {
        "watches": watched(problem).title,
        "switch_on": float(trigger.enter_at[0]),
        "switch_off": float(trigger.leave_below[0]),
        "strengths": _strengths(problem, trigger.levels[1]),
    }
    return {"thresholds": figures}


def trigger_figures(problem: Problem, trajectory: Trajectory) -> dict[str, Any] | None:
    """The rule, and what it calls for at its first review."""
    trigger = _trigger_of(trajectory)
    triggers = problem.triggers
    if trigger is None or not trigger.counts or triggers is None or problem.tiers is None:
        return None
    names = problem.tiers.names
    rows = zip(names[1:], trigger.enter_at, trigger.leave_below, strict=True)
    before, lasted = stay_so_far(problem, jax.device_put(trigger.levels))
    now = None
    if first_step(problem) < problem.grid.last:
        called_for = np.asarray(trajectory.details.futures.tier)[:, first_step(problem)]
        shares = np.bincount(called_for) / len(called_for)
        recent = triggers.recent
        now = {
            "indicator": None if recent is None else float(recent[-triggers.average_days :].mean()),
            "tier_before": names[int(before)],
            "days_in_it": float(lasted),
            "tier": names[shares.argmax()],
            "share_of_futures": float(shares.max()),
        }
    return {
        "watches": triggers.title,
        "counts": "flow" if triggers.counted.flow else "people_in",
        "average_days": triggers.average_days,
        "delay": float(as_mixture(triggers.delay).mean),
        "noise": triggers.noise,
        "rule": [
            {"tier": name, "enter_at": _count(enter), "leave_below": _count(leave)}
            for name, enter, leave in rows
        ],
        "now": now,
    }


def tier_breaches(problem: Problem, plan: Plan) -> Iterator[str]:
    """Where a plan's strengths are no tier's, or a tier is left too soon."""
    if problem.tiers is None:
        return
    step = float(problem.step)
    levels = problem.tiers.table(problem.measures)
    strength = np.asarray(with_history(problem, plan).strength)[: problem.grid.last]
    tiers = np.asarray(tier_of(levels, strength))
    between = np.abs(strength - levels[tiers]).max(axis=1) > 10 * SAME_STRENGTH
    between[: first_step(problem)] = False
    if between.any():
        yield (
            f"tiers: on day {int(between.argmax() * step)} the plan's strengths are those of no "
            "tier. It is scored as it stands, and counted with the next stricter one."
        )
        return
    *ended, _ = stays(tiers)
    for tier, start, end in ended:
        days = (end - start) * step
        if end >= first_step(problem) and not has_lasted(days, problem.tiers.min_days):
            yield (
                f"tiers: on day {int(end * step)} the plan leaves {problem.tiers.names[tier]!r} "
                f"after {days:g} days, but min_days is {float(problem.tiers.min_days):g}. It is "
                "scored as it stands."
            )
            return
