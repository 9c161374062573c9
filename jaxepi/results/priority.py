"""The fair rival to a plan: doses down a priority order, and the measures as well as possible."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..control.definition import first_step, has_many_unknowns, has_order, is_large
from ..control.lowered.stages import lower
from ..control.lowered.trajectory import Trajectory
from ..control.plan import Plan, ahead
from ..control.problem import Problem
from ..solvers.base import AbstractSolver
from ..solvers.default import solver_class
from ..solvers.in_order import has_settled, in_order, in_own_order, with_amounts
from ..solvers.loop import run_to_end
from ..solvers.registry import IN_ORDER
from ..solvers.result import Result, conclude
from ..solvers.rules import usual_order

_SOLVERS = ("augmented-lagrangian", "interior-point", "tiers")
_MOST_TURNS = 3
# A yardstick need follow its order only to within this share of the units.
_ROUGHLY = 0.01
# A file spreads a day's units evenly, and may have been rounded.
_STRAYED = 0.02


def _is_worth_having(solution: Result) -> bool:
    problem = solution.problem
    groups = np.ones(len(problem.model.population.labels))
    has_choice = any(
        np.count_nonzero(groups * np.asarray(each.max_rate)) > 1 for each in problem.supplies
    )
    has_rival = has_choice and bool(problem.measures) and not has_order(problem)
    is_solved = solution.solver in _SOLVERS and solution.played is None
    return has_rival and is_solved and not (is_large(problem) or has_many_unknowns(problem))


def priority_baseline(solution: Result, solver: AbstractSolver | None) -> dict[str, Trajectory]:
    """Under its key, or nothing. With the solution's own solver, it compiles no solve anew."""
    if not _is_worth_having(solution):
        return {}
    problem = solution.problem
    method: Any = solver or solver_class(solution.solver, problem)().for_one_solve(problem)
    stages = lower(problem)
    ranks = usual_order(problem).tiers
    every = jax.device_put(np.ones(len(problem.supplies), bool))
    run = solution.trajectory
    given = None
    for _ in range(_MOST_TURNS):
        due = in_order(stages, ahead(problem, run.plan), ranks, every)
        if given is not None and has_settled(given, due, _ROUGHLY):
            break
        given = due
        settled = stages.settling(with_amounts(stages, given, every))
        run = conclude(settled, method, run_to_end(settled, method)).trajectory
    return {IN_ORDER: run}


def gain_figures(figures: Mapping[str, Any]) -> dict[str, float | None] | None:
    """What the plan saves of the objective's total against the threshold rule, in two parts.

    That rule gives doses in the same order. A part is None if it would compare with a strategy
    that breaks a constraint.
    """
    rules = figures["baselines"]
    if IN_ORDER not in rules:
        return None

    def saved(better: Mapping[str, Any], worse: Mapping[str, Any]) -> float | None:
        if not all(each.get("meets_constraints", True) for each in (better, worse)):
            return None
        return worse["objective_total"] - better["objective_total"]

    return {
        "from_measures": saved(rules[IN_ORDER], rules["threshold"]),
        "from_allocation": saved(figures, rules[IN_ORDER]),
    }


def order_breaches(problem: Problem, plan: Plan) -> Iterator[str]:
    if not has_order(problem) or first_step(problem) == problem.steps:
        return
    given = ahead(problem, plan)
    due = np.asarray(in_own_order(lower(problem), given).allocation)
    strayed = np.abs(np.asarray(given.allocation) - due).sum(axis=(0, 2))
    for at, (name, supply) in enumerate(
        zip(problem.model.resources, problem.supplies, strict=True)
    ):
        if supply.order is not None and strayed[at] > _STRAYED * due[:, at].sum():
            yield f"{name}: the plan does not follow the supply's order. It is scored as it stands."
