"""How much memory one scenario of a batch takes, reckoned before anything is compiled."""

import math
from typing import Any

import equinox as eqx
import jax

from ..control.definition import draw_count, plan_shape
from ..control.lowered.stages import lower
from ..control.problem import Problem
from ..solvers import loop
from ..solvers.base import AbstractSolver


def _bytes(tree: Any) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def scenario_bytes(problem: Problem, solver: AbstractSolver | None, same_people: bool) -> float:
    """A bound on its arrays at their peak. A test holds it above what XLA says it allocates."""
    steps, resources, groups = plan_shape(problem)
    rows = eqx.filter_eval_shape(lambda: problem.initial_state).shape[0]
    itemsize = problem.step.itemsize
    # A run is allowed 3 arrays of the size of its states, and 8 of the size of its plan.
    run = steps * groups * (3 * rows + 8 * resources) * itemsize
    run *= draw_count(problem)
    if not same_people:
        # A population of its own is held as it was read, as it is stacked, and on the device.
        run += 4 * _bytes(problem.model.population)
    if solver is None:
        return run
    state = _bytes(eqx.filter_eval_shape(lambda: loop.begin(lower(problem), solver)))
    scratch = max(1.5 * state, solver.scratch_size(problem, rows) * itemsize)
    # There are two states: the next batch has begun too, so as to refill this one.
    return run + 2 * state + scratch
