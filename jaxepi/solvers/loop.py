"""The one loop that drives every solver."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import full_precision
from ..compiling.programs import is_built_in, program
from ..control.lowered.stages import Stages
from . import status
from .base import AbstractSolver


class LoopState(NamedTuple):
    """A solver's own state, and the record that is kept beside it."""

    state: Any
    iteration: Int[Array, "*batch"]
    code: Int[Array, "*batch"]
    history: Float[Array, "*batch iteration"]


def _strongly_typed(loop: LoopState) -> LoopState:
    """A type that is weak in one call of `advance` and strong in the next compiles it twice."""
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, jnp.result_type(leaf)), loop
    )


def _shown(stages: Stages, solver: AbstractSolver) -> Any:
    """A solver of the user's own works on the problem as it was written."""
    return stages if is_built_in(solver) else stages.problem


def first_loop(stages: Stages, solver: AbstractSolver, state: Any) -> LoopState:
    history = jnp.zeros(solver.max_iterations, stages.step.dtype)
    loop = LoopState(state, jnp.array(0), jnp.array(status.RUNNING), history)
    return _strongly_typed(loop)


@partial(program, often=True)
@full_precision
def begin(stages: Stages, solver: AbstractSolver) -> LoopState:
    return first_loop(stages, solver, solver.init(_shown(stages, solver)))


@partial(program, donates=True, often=True)
@full_precision
def advance(task: tuple[Stages, AbstractSolver, Int[ArrayLike, ""]], loop: LoopState) -> LoopState:
    """Iterate until the solver ends or the count reaches the task's third member."""
    stages, solver, until = task
    problem = _shown(stages, solver)

    def iterate(loop: LoopState) -> LoopState:
        state, loss, ending = solver.step(problem, loop.state, loop.iteration)
        code = jnp.asarray(ending).astype(loop.code.dtype)
        spent = (code == status.RUNNING) & (loop.iteration + 1 >= solver.max_iterations)
        code = jnp.where(spent, status.MAX_ITERATIONS, code)
        return LoopState(state, loop.iteration + 1, code, loop.history.at[loop.iteration].set(loss))

    def unfinished(loop: LoopState) -> Array:
        return (loop.code == status.RUNNING) & (loop.iteration < until)

    return _strongly_typed(jax.lax.while_loop(unfinished, iterate, loop))


def run_to_end(stages: Stages, solver: AbstractSolver) -> LoopState:
    return advance((stages, solver, np.array(solver.max_iterations)), begin(stages, solver))
