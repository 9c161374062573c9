"""The plan in round numbers, as people are told it. It is checked and scored like any other."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...control.definition import first_step, is_large, planned_on_host
from ...control.lowered.trajectory import Trajectory
from ...control.plan import Plan, ahead
from ...control.problem import Problem
from ...control.simulate import simulate
from ...solvers.breaches import meets_constraints
from ...solvers.result import Result
from ..costs import objective_figures
from ..evaluation import plan_breaches
from ..outcomes import outcome_figures, use_figures

Amounts = Float[np.ndarray, "day resource group"]

# Rounding may add this share to the loss.
_ALLOWED = 0.01
# What a solver leaves between a total and its limit, as a share of a rounding unit.
_DUST = 0.1


class Rounding(NamedTuple):
    """Amounts keep so many `digits` of the busiest day's total, and are at least whole units.

    Attributes:
        keeps_totals: Whether a day's total is rounded and then shared out, or each amount is
            rounded down.
    """

    digits: int
    keeps_totals: bool


class StrengthRounding(NamedTuple):
    """To multiples of `unit`: `upwards`, or else so that their running total never grows."""

    unit: float
    upwards: bool


# Each has the roundest first.
_OF_AMOUNTS = (
    Rounding(2, keeps_totals=True),
    Rounding(3, keeps_totals=True),
    Rounding(4, keeps_totals=False),
    Rounding(6, keeps_totals=False),
)
_OF_STRENGTHS = (
    StrengthRounding(0.01, upwards=True),
    StrengthRounding(0.01, upwards=False),
    StrengthRounding(0.001, upwards=True),
    StrengthRounding(0.001, upwards=False),
)


class Rounded(NamedTuple):
    summary: dict[str, Any]
    trajectory: Trajectory | None = None


def round_amounts(daily: Amounts, rounding: Rounding) -> Amounts:
    busiest = daily.sum(axis=2).max(axis=0, initial=1.0)
    # The margin counts a total that is a hair short of 1,000 as having four digits.
    places = np.floor(np.log10(1.001 * busiest)) + 1 - rounding.digits
    unit = np.maximum(10.0**places, 1.0)[None, :, None]
    units = daily / unit
    whole = np.floor(units + 1e-9)
    if not rounding.keeps_totals:
        return unit * whole
    # The method of largest remainders.
    spare = np.floor(units.sum(axis=2) + _DUST) - whole.sum(axis=2)
    ranks = np.argsort(np.argsort(whole - units, axis=2, kind="stable"), axis=2)
    return unit * (whole + (ranks < spare[..., None]))


def _round_strength(
    problem: Problem, strength: np.ndarray, rounding: StrengthRounding
) -> np.ndarray:
    grid = problem.grid.ahead
    units = grid.by_period(ahead(problem, strength))[:, 0] / rounding.unit
    if rounding.upwards:
        whole = np.ceil(units - _DUST)
    else:
        whole = np.diff(np.floor(units.cumsum(axis=0) + 1e-9), axis=0, prepend=0.0)
    first = first_step(problem)
    rounded = grid.held(rounding.unit * np.maximum(whole, 0.0))
    return np.concatenate([strength[:first], rounded[first - problem.grid.earliest :]])


def _strengths(problem: Problem, plan: Plan) -> Sequence[np.ndarray | None]:
    if plan.strength is None:
        return [None]
    strength = np.asarray(plan.strength, float)
    if problem.tiers is not None:  # A tier's are the user's own.
        return [strength]
    return [_round_strength(problem, strength, rounding) for rounding in _OF_STRENGTHS]


def candidates(problem: Problem, plan: Plan) -> Iterator[Plan]:
    """Every pair, since strengths that need fine steps are no reason to tell of 999 doses."""
    grid = problem.grid
    planned = planned_on_host(problem)[:, None, None]
    daily = grid.by_day(np.where(planned, np.asarray(plan.allocation, float), 0.0))
    strengths = _strengths(problem, plan)
    for rounding in _OF_AMOUNTS:
        amounts = np.where(planned, grid.by_step(round_amounts(daily, rounding)), 0.0)
        for strength in strengths:
            yield Plan(amounts, strength)  # pyright: ignore[reportArgumentType]


def _why_not(solution: Result) -> str | None:
    problem = solution.problem
    if solution.policy is not None or solution.played is not None:
        return "The plan is a rule, a list or a policy, and not a table of amounts."
    if problem.model.population.by_person or is_large(problem):
        return "The plan has too many amounts to be told one by one."
    if not meets_constraints(solution.trajectory):
        return "The plan breaks a constraint."
    return None


def rounded_plan(solution: Result) -> Rounded:
    """The roundest that keeps every limit, and is all but as good."""
    if reason := _why_not(solution):
        return Rounded({"reason": reason})
    problem = solution.problem
    best = float(solution.loss)
    for plan in candidates(problem, solution.plan):
        run = simulate(problem, plan)
        is_good = float(run.loss) <= best + _ALLOWED * abs(best) and meets_constraints(run)
        if is_good and not plan_breaches(problem, plan, run):
            figures = {
                "loss": float(run.loss),
                "objective_total": objective_figures(run)["objective_total"],
                "outcomes": outcome_figures(problem, run),
                **use_figures(problem, run),
            }
            return Rounded(figures, run)
    return Rounded({"reason": "Each rounding that was tried breaks a limit, or costs over 1%."})
