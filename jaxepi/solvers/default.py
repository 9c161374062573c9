"""Which solver `"auto"` stands for."""

from typing import Any

from ..control.definition import coupling_keys
from ..control.problem import Problem
from ..errors import position
from .augmented_lagrangian.solver import AugmentedLagrangian
from .interior_point.solver import InteriorPoint, forms_blocks
from .open_loop import draws_fault
from .projected_gradient.solver import ProjectedGradient
from .registry import NAMES, SOLVERS, load

# Above this, decision periods alone are no reason for a constrained solver.
_MOST_GROUPS_FOR_PERIODS = 100
# Above this, second derivatives take longer to compile than a solve without them takes to run.
_MOST_COMPARTMENTS_FOR_NEWTON = 8


def constrained_solver(problem: Problem) -> Any:
    """Newton's method, which is the more exact, where it is also quick."""
    few = len(problem.model.compartments) <= _MOST_COMPARTMENTS_FOR_NEWTON
    if few and problem.uncertainty is None and forms_blocks(problem):
        return InteriorPoint
    return AugmentedLagrangian


def solver_class(name: str, problem: Problem) -> Any:
    position("solver", name, NAMES)
    if name != "auto":
        return load(SOLVERS[name])
    keys = set(coupling_keys(problem))
    if len(problem.model.population.labels) > _MOST_GROUPS_FOR_PERIODS:
        keys -= {"decision_days"}
    return constrained_solver(problem) if keys or draws_fault(problem) else ProjectedGradient
