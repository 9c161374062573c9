"""How a plan fares over the draws, and above all over those that it was not made for."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..control.constraints import Limit
from ..control.draws import central, draw_count, unseen, within_robust_days
from ..control.plan import Plan
from ..control.problem import Problem
from ..control.simulate import SLACK, AnyPlan, ByDraw, Trajectory, simulate
from ..solvers.loop import run_to_end
from ..solvers.registry import baselines, solver_class
from ..solvers.result import conclude


def _by_draw(trajectory: Trajectory) -> ByDraw:
    return jax.device_get(trajectory._draws)


def _totals(draws: ByDraw) -> np.ndarray:
    """The objective in each draw, in its own units."""
    by_term = (np.sum(costs, axis=1) for costs in draws.costs.values())
    return sum(by_term, np.zeros(len(draws.loss)))


def _spread(values: np.ndarray) -> dict[str, Any]:
    return {"mean": float(values.mean()), "interval": np.quantile(values, [0.025, 0.975]).tolist()}


def _chance(broken: np.ndarray) -> dict[str, Any]:
    """A share of the draws, with Clopper and Pearson's 95% confidence interval."""
    from scipy.special import betaincinv

    count = int(broken.sum())
    draws = len(broken)
    low = betaincinv(count, draws - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, draws - count, 0.975) if count < draws else 1.0
    return {"chance": count / draws, "chance_interval": [float(low), float(high)]}


def _breaches(problem: Problem, draws: ByDraw) -> list[dict[str, Any]]:
    found = []
    for constraint, excess in zip(problem.constraints, draws.excess, strict=True):
        by_draw = np.asarray(excess)
        figures = {
            "name": constraint.title,
            **_chance(by_draw.max(axis=1) > SLACK),
            "worst_excess": float(max(by_draw.max(), 0.0)),
        }
        if problem.uncertainty.robust_days is not None and isinstance(constraint, Limit):
            soon = by_draw[:, np.asarray(within_robust_days(problem))]
            figures["within_robust_days"] = _chance(soon.max(axis=1, initial=0.0) > SLACK)
        found.append(figures)
    return found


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
    columns = np.asarray(problem.uncertainty.draws.values).T
    outcome_ranks = _unit_ranks(outcome)
    correlations = {
        key: float(_unit_ranks(column) @ outcome_ranks)
        for key, column in zip(problem.uncertainty.keys, columns, strict=True)
    }
    return dict(sorted(correlations.items(), key=lambda item: -abs(item[1])))


def uncertainty_figures(
    problem: Problem, trajectory: Trajectory, rules: Mapping[str, Trajectory], plan: AnyPlan
) -> dict[str, Any] | None:
    """Intervals hold the middle 95% of the unseen draws or, with none, of those planned for."""
    if problem.uncertainty is None:
        return None
    settings = problem.uncertainty
    tested = unseen(problem)
    if tested is not None:
        trajectory = simulate(tested, plan)
        policies = baselines(problem)
        rules = {name: simulate(tested, policies[name].prepare(problem)) for name in rules}
    judged = tested or problem
    draws = _by_draw(trajectory)
    totals = _totals(draws)
    limits = {
        constraint.title: _influence(judged, np.max(excess, axis=1))
        for constraint, excess in zip(problem.constraints, draws.excess, strict=True)
        if isinstance(constraint, Limit)
    }
    values = np.asarray(settings.draws.values).T
    return {
        "draws": draw_count(problem),
        "unseen_draws": 0 if tested is None else draw_count(tested),
        "worst_share": None if settings.worst_share is None else float(settings.worst_share),
        "robust_days": None if settings.robust_days is None else settings.robust_days.tolist(),
        "keys": {key: _spread(column) for key, column in zip(settings.keys, values, strict=True)},
        "objective_total": _spread(totals),
        "objective_terms": {
            term: _spread(np.sum(costs, axis=1)) for term, costs in draws.costs.items()
        },
        "infections": _spread(np.sum(draws.infections, axis=1)),
        "averted": {name: _spread(_totals(_by_draw(run)) - totals) for name, run in rules.items()},
        "breaches": None if tested is None else _breaches(problem, draws),
        "influence": {"objective": _influence(judged, totals), **limits},
    }


def paired_figures(problem: Problem, plan: AnyPlan, rival: AnyPlan) -> dict[str, Any]:
    """What a plan gives up against a rival, on the draws that `uncertainty_figures` judges by."""
    tested = unseen(problem)
    judged = tested or problem
    own = _by_draw(simulate(judged, plan))
    theirs = _by_draw(simulate(judged, rival))
    return {
        "objective_total": float(_totals(own).mean()),
        "gives_up": _spread(_totals(own) - _totals(theirs)),
        "breaches": None if tested is None else _breaches(problem, own),
    }


def cost_of_caution(problem: Problem, plan: Plan) -> dict[str, Any]:
    """A plan beside the best one for the central guess: if that guess is right, and over draws."""
    guess = central(problem)
    judged = unseen(problem) or problem
    solver = solver_class("auto", guess)(restarts=0)._for_one_solve(guess)
    bold = conclude(guess, solver, run_to_end(guess, solver))
    own = simulate(judged, plan)
    theirs = simulate(judged, bold.plan)
    return {
        "central_status": str(bold.status),
        "loss_if_central": {
            "plan": float(simulate(guess, plan).loss),
            "central_plan": float(bold.loss),
        },
        "loss_over_draws": {"plan": float(own.loss), "central_plan": float(theirs.loss)},
        "cost": _spread(_totals(_by_draw(own)) - _totals(_by_draw(theirs))),
        "central_plan_breaches": _breaches(problem, _by_draw(theirs)),
    }
