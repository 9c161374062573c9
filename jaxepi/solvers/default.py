"""Which solver `"auto"` stands for, and which can keep to tiers and orders."""

from typing import Any

from ..control.definition import coupling_keys, has_order
from ..control.problem import Problem
from ..errors import InputError, position
from .augmented_lagrangian.solver import AugmentedLagrangian
from .base import AbstractSolver
from .in_order import InOrder
from .interior_point.solver import InteriorPoint, forms_blocks
from .open_loop import draws_fault
from .projected_gradient.solver import ProjectedGradient
from .registry import NAMES, SOLVERS, load
from .rules import AbstractRule
from .shooting.solver import AbstractConstrainedSolver
from .threshold import Threshold
from .tiers.calendar import TierSearch
from .tiers.rule import TriggerRule
from .tiers.thresholds import TriggerSearch

# Above this, decision periods alone are no reason for a constrained solver.
_MOST_GROUPS_FOR_PERIODS = 100
# Above this, second derivatives take longer to compile than a solve without them takes to run.
_MOST_COMPARTMENTS_FOR_NEWTON = 8


def constrained_solver(problem: Problem) -> Any:
    """Newton's method, which is the more exact, where it is also quick."""
    few = len(problem.model.compartments) <= _MOST_COMPARTMENTS_FOR_NEWTON
    # An interval's doses, and a total for each batch that expires, would add to that state.
    few &= not problem.grid.lags and not any(pile.batches for pile in problem.stockpiles.values())
    if few and problem.uncertainty is None and forms_blocks(problem):
        return InteriorPoint
    return AugmentedLagrangian


def solver_class(name: str, problem: Problem) -> Any:
    position("solver", name, NAMES)
    if name != "auto":
        return load(SOLVERS[name])
    if problem.tiers is not None:
        return TierSearch if problem.triggers is None else TriggerSearch
    keys = set(coupling_keys(problem))
    if len(problem.model.population.labels) > _MOST_GROUPS_FOR_PERIODS:
        keys -= {"decision_days"}
    return constrained_solver(problem) if keys or draws_fault(problem) else ProjectedGradient


def fitted_to(solver: AbstractSolver, problem: Problem) -> AbstractSolver:
    """The solver in a form that keeps to the problem's tiers and orders, or else an error."""
    if isinstance(solver, TierSearch | TriggerSearch | TriggerRule):
        return solver
    if problem.tiers is not None and not isinstance(solver, AbstractRule):
        raise _refusal(solver, "tiers")
    if not has_order(problem) or isinstance(solver, InOrder):
        return solver
    if isinstance(solver, AbstractConstrainedSolver):
        return InOrder(solver)
    if isinstance(solver, Threshold) and solver.doses is None:
        return solver
    raise _refusal(solver, "a supply's order")


def _refusal(solver: AbstractSolver, key: str) -> InputError:
    return InputError(
        f'The solver {solver.name!r} cannot allow for {key}. Use the default solver, "auto", or '
        "remove that."
    )
