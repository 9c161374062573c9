"""How a plan fares over the draws, and above all over those that it was not made for."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._words import percent
from ..control.constraints import Limit, chance_of
from ..control.definition import central, draw_count, has_many_unknowns
from ..control.draws import central_guess, unseen_blocks
from ..control.lowered.risk import loss_at_risk
from ..control.lowered.stages import lower
from ..control.lowered.trajectory import SLACK, ByFuture, Trajectory, trajectory_of
from ..control.plan import Plan
from ..control.problem import Problem
from ..control.simulate import AnyPlan, prepared, simulate, step_too_long
from ..control.uncertainty import CHANCE_MARGIN
from ..solvers.augmented_lagrangian.solver import AugmentedLagrangian
from ..solvers.breaches import peak_excess
from ..solvers.default import fitted_to, solver_class
from ..solvers.loop import run_to_end
from ..solvers.registry import baselines
from ..solvers.result import conclude
from ..solvers.tiers.calendar import TierSearch
from .outcomes import interval, outcome_names

# The plan for the central guess only serves as a yardstick.
_ROUGH_GAP = 1e-3


def judged(problem: Problem, plans: list[AnyPlan]) -> list[ByFuture]:
    """Each plan's run in the draws that were kept back or, with none, in those planned for."""
    ready = [prepared(problem, plan) for plan in plans]
    found = []
    for block in unseen_blocks(problem) or [problem]:
        stages = lower(block)
        runs = [trajectory_of(stages, plan).details for plan in ready]
        if not all(run.stable for run in runs):
            raise step_too_long(block)
        found.append(jax.device_get([run.futures for run in runs]))
    count = len(_judged_values(problem))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *found)


def _judged_values(problem: Problem) -> np.ndarray:
    assert problem.uncertainty is not None
    return np.asarray((problem.uncertainty.unseen or problem.uncertainty.draws).values)


def _has_unseen(problem: Problem) -> bool:
    return problem.uncertainty is not None and problem.uncertainty.unseen is not None


def _totals(draws: ByFuture) -> np.ndarray:
    """The objective in each draw, in its own units."""
    by_term = (np.sum(costs, axis=1) for costs in draws.costs.values())
    return sum(by_term, np.zeros(len(draws.loss)))


def _spread(values: np.ndarray) -> dict[str, Any]:
    return {"mean": float(values.mean()), "interval": interval(values)}


def _chance(broken: np.ndarray) -> dict[str, Any]:
    """A share of the draws, with Clopper and Pearson's 95% confidence interval."""
    from scipy.special import betaincinv

    count = int(broken.sum())
    draws = len(broken)
    low = betaincinv(count, draws - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, draws - count, 0.975) if count < draws else 1.0
    return {"chance": count / draws, "chance_interval": [float(low), float(high)]}


def _breaches(problem: Problem, draws: ByFuture) -> list[dict[str, Any]]:
    assert problem.uncertainty is not None
    found = []
    for constraint, excess in zip(problem.constraints, draws.excess, strict=True):
        by_draw = np.asarray(excess)
        figures = {
            "name": constraint.title,
            **_chance(by_draw.max(axis=1) > SLACK),
            "worst_excess": float(max(by_draw.max(), 0.0)),
        }
        if problem.uncertainty.robust_days is not None and isinstance(constraint, Limit):
            figures["within_robust_days"] = _chance(peak_excess(problem, by_draw) > SLACK)
        if chance_of(constraint) is not None:
            figures["chance_asked"] = chance_of(constraint)
            figures["held_in"] = float(np.mean(peak_excess(problem, by_draw) <= SLACK))
        found.append(figures)
    return found


def chance_advice(figures: Mapping[str, Any]) -> list[str]:
    """For a chance that the futures planned for bear out, and the others do not."""
    breaches = (figures["uncertainty"] or {}).get("breaches") or []
    return [
        f"The limit on {unseen['name']} holds in only {unseen['held_in']:.1%} of the futures that "
        f"the plan never saw, against the {percent(unseen['chance_asked'])} asked for. Plan for "
        "more draws, or ask for a higher chance."
        for planned, unseen in zip(figures["constraints"], breaches, strict=False)
        if "chance" in planned
        and planned["met"]
        and unseen["held_in"] < unseen["chance_asked"] - CHANCE_MARGIN
    ]


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    """Ranks, centred and of length 1, so that a dot product of two is their correlation."""
    ordered = np.sort(values)
    # Ties share the middle of their places. The factor of 2 goes in the scaling.
    ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    centred = ranks - ranks.mean()
    length = np.linalg.norm(centred)
    return centred / length if length else centred


def _influence(problem: Problem, outcome: np.ndarray) -> dict[str, float]:
    """Spearman's rank correlation of each key with an outcome, the strongest first."""
    assert problem.uncertainty is not None
    columns = _judged_values(problem).T
    outcome_ranks = _unit_ranks(outcome)
    correlations = {
        key: float(_unit_ranks(column) @ outcome_ranks)
        for key, column in zip(problem.uncertainty.keys, columns, strict=True)
    }
    return dict(sorted(correlations.items(), key=lambda item: -abs(item[1])))


def _outcomes(problem: Problem, own: ByFuture, rules: Mapping[str, ByFuture]) -> dict[str, Any]:
    """Each outcome's total, and what the plan averts of it against each rule, draw by draw."""
    found = {}
    for at, name in enumerate(outcome_names(problem)):
        totals = np.asarray(own.outcomes.total)[:, at]
        theirs = {rule: np.asarray(run.outcomes.total)[:, at] for rule, run in rules.items()}
        averted = {rule: _spread(each - totals) for rule, each in theirs.items()}
        found[name] = {**_spread(totals), "averted": averted}
    return found


def drift_figures(problem: Problem) -> dict[str, Any] | None:
    """The central guess of its numbers, and the day until which a fit has given its path."""
    drift = problem.drift
    if drift is None:
        return None
    return {
        "sd": float(drift.sd),
        "keep": float(drift.keep),
        "every": drift.every,
        "region_sd": None if drift.region_sd is None else float(drift.region_sd),
        "fitted_until": float(drift.known) * drift.every,
    }


def uncertainty_figures(
    problem: Problem, trajectory: Trajectory, rules: Mapping[str, Trajectory], plan: AnyPlan
) -> dict[str, Any] | None:
    """Intervals hold the middle 95% of the unseen draws or, with none, of those planned for."""
    if problem.uncertainty is None:
        return None
    settings = problem.uncertainty
    if _has_unseen(problem):
        policies = baselines(problem)
        rivals = [policies.get(name, run.plan) for name, run in rules.items()]
        draws, *of_rules = judged(problem, [plan, *rivals])
    else:
        runs = [trajectory, *rules.values()]
        draws, *of_rules = jax.device_get([run.details.futures for run in runs])
    totals = _totals(draws)
    limits = {
        constraint.title: _influence(problem, np.max(excess, axis=1))
        for constraint, excess in zip(problem.constraints, draws.excess, strict=True)
        if isinstance(constraint, Limit)
    }
    values = np.asarray(settings.draws.values).T
    return {
        "draws": draw_count(problem),
        "unseen_draws": len(totals) if _has_unseen(problem) else 0,
        "worst_share": None if settings.worst_share is None else float(settings.worst_share),
        "robust_days": None if settings.robust_days is None else settings.robust_days.tolist(),
        "keys": {key: _spread(column) for key, column in zip(settings.keys, values, strict=True)},
        "objective_total": _spread(totals),
        "objective_terms": {
            term: _spread(np.sum(costs, axis=1)) for term, costs in draws.costs.items()
        },
        "infections": _spread(np.sum(draws.infections, axis=1)),
        "outcomes": _outcomes(problem, draws, dict(zip(rules, of_rules, strict=True))),
        "averted": {
            name: _spread(_totals(run) - totals) for name, run in zip(rules, of_rules, strict=True)
        },
        "breaches": _breaches(problem, draws) if _has_unseen(problem) else None,
        "influence": {"objective": _influence(problem, totals), **limits},
    }


def paired_figures(problem: Problem, plan: AnyPlan, rival: AnyPlan) -> dict[str, Any]:
    """What a plan gives up against a rival, on the draws that `uncertainty_figures` judges by."""
    own, theirs = judged(problem, [plan, rival])
    return {
        "objective_total": float(_totals(own).mean()),
        "gives_up": _spread(_totals(own) - _totals(theirs)),
        "breaches": _breaches(problem, own) if _has_unseen(problem) else None,
    }


def cost_of_caution(problem: Problem, plan: Plan) -> dict[str, Any]:
    """A plan beside the best one for the central guess: if that guess is right, and over draws."""
    kind = solver_class("auto" if problem.tiers is None else "tiers", problem)
    # In this form, their programs have been compiled already.
    if kind in (AugmentedLagrangian, TierSearch):
        guess = central_guess(problem)
        tolerance = None if has_many_unknowns(problem) else _ROUGH_GAP
        solver = kind(restarts=0, tolerance=tolerance).for_one_solve(guess)
    else:
        guess = central(problem)
        solver = kind(restarts=0).for_one_solve(guess)
    solver = fitted_to(solver, guess)
    stages = lower(guess)
    bold = conclude(stages, solver, run_to_end(stages, solver))
    own, theirs = judged(problem, [plan, bold.plan])
    assert problem.uncertainty is not None
    share = problem.uncertainty.worst_share
    return {
        "central_status": str(bold.status),
        "loss_if_central": {
            "plan": float(simulate(guess, plan).loss),
            "central_plan": float(bold.loss),
        },
        "loss_over_draws": {
            "plan": float(loss_at_risk(share, jax.device_put(own.loss))),
            "central_plan": float(loss_at_risk(share, jax.device_put(theirs.loss))),
        },
        "cost": _spread(_totals(own) - _totals(theirs)),
        "central_plan_breaches": _breaches(problem, theirs),
    }
