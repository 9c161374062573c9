"""Going on with a solve from a checkpoint of any format.

Before format 3, a state's arrays ran from day 0 and not from the first step to plan, and each
optimiser had a search of its own.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...control.lowered.rollout import replay
from ...control.lowered.stages import Stages
from ...errors import InputError
from ...solvers.base import AbstractSolver
from ...solvers.loop import LoopState
from ...solvers.pontryagin import PontryaginSweep
from ...solvers.projected_gradient.solver import USUAL_GAP, ProjectedGradient
from ...solvers.search import AbstractSearch
from .archive import filled, named_arrays
from .checkpoint import Checkpoint
from .fingerprint import fingerprint, matches

Arrays = dict[str, np.ndarray]


def resumed_solve(
    checkpoint: Checkpoint, stages: Stages, solver: AbstractSolver, start: LoopState
) -> LoopState:
    if isinstance(solver, ProjectedGradient) and solver.tolerance is None:
        # Checkpoints have always held its default as a number.
        solver = dataclasses.replace(solver, tolerance=USUAL_GAP)

    def restore(description: dict[str, Any], arrays: Arrays) -> LoopState:
        stored = solver
        if description["format"] == 1 and isinstance(solver, ProjectedGradient):
            # It had fewer iterations by default.
            stored = dataclasses.replace(solver, max_iterations=len(arrays.get(".history", ())))
        same_solver = description.get("solver", solver.name) == solver.name
        if not same_solver or not matches(description.get("inputs"), (stages.problem, stored)):
            raise InputError(
                "this checkpoint is of another problem, solver or seed. Restore those to go "
                "on, or delete it to start again."
            )
        if description["format"] >= 3:
            return filled(start, arrays)
        try:
            return filled(start, _migrated(stages, solver, start, arrays))
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"its arrays do not fit ({error}). Delete it.") from None

    description = {"inputs": fingerprint((stages.problem, solver)), "solver": solver.name}
    return checkpoint.resume(description, start, restore)


def _migrated(stages: Stages, solver: AbstractSolver, start: LoopState, arrays: Arrays) -> Arrays:
    if isinstance(solver, AbstractSearch):
        return named_arrays(_from_best_point(stages, solver, start, arrays))
    if isinstance(solver, PontryaginSweep):  # With draws, its runs kept no forces.
        for name in ("latest", "best"):
            amounts = arrays[f".state.{name}.allocation"][stages.problem.grid.earliest :]
            run = replay(stages.open_loop, jnp.asarray(amounts, stages.step.dtype))
            arrays |= {f".state.{name}{path}": leaf for path, leaf in named_arrays(run).items()}
    wanted = named_arrays(start)
    # A fixed rule's run kept the levels of its limits.
    if ".state.levels" not in wanted:
        arrays.pop(".state.levels", None)
    return {name: _without_past(stages, array, wanted.get(name)) for name, array in arrays.items()}


def _without_past(stages: Stages, array: np.ndarray, wanted: Any) -> np.ndarray:
    """The axis of the steps is the one that is too long by those of the history."""
    first = stages.problem.grid.earliest
    if wanted is None or wanted.ndim != array.ndim:
        return array
    sizes = zip(array.shape, wanted.shape, strict=True)
    return array[tuple(slice(first if old == new + first else 0, None) for old, new in sizes)]


def _best_point(arrays: Arrays) -> np.ndarray:
    if ".state.appraisal.gap" in arrays:  # Format 1 of the projected gradient.
        earlier = arrays[".state.search.to_beat"] < arrays[".state.run.loss"]
        return arrays[".state.search.kept" if earlier else ".state.appraisal.binding.rate"]
    if ".state.best.shares" in arrays:
        ended = ".state.best.shares"
        under_way = ".state.iterate.primal.shares"
    else:
        ended = ".state.incumbent.kkt.active_set.rate"
        under_way = ".state.descent.kkt.active_set.rate"
    return arrays[ended if arrays[".state.ended"] > 0 else under_way]


def _from_best_point(
    stages: Stages, solver: AbstractSearch, start: LoopState, arrays: Arrays
) -> LoopState:
    """The search begins again from the best point that it had, with its count and history."""
    periods = len(stages.problem.grid.ahead.real_steps)
    point = jnp.asarray(_best_point(arrays)[-periods:], stages.step.dtype)
    starts = solver.local_solver(stages).starting_at(start.state.starts, point)
    history = np.array(start.history)
    done = min(int(arrays[".iteration"]), len(history) - 1)
    history[:done] = arrays[".history"][:done]
    state = start.state._replace(starts=starts)
    return start._replace(state=state, iteration=np.array(done), history=history)
