"""The one entry point to every solver."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import traced
from .control.problem import Problem
from .control.simulate import Trajectory, is_sound, step_too_long
from .errors import InputError, warn
from .solvers import status
from .solvers.advice import solution_advice
from .solvers.base import AbstractSolver
from .solvers.loop import Loop, advance, begin
from .solvers.projected_gradient.solver import ProjectedGradient
from ._solution import Solution

_SECONDS_BETWEEN_REPORTS = 0.5


class Keeper(Protocol):
    """Keeps a loop between runs. `Checkpoint` is one."""

    def _resume(self, inputs: Any, start: Loop) -> Loop: ...

    def _save(self, loop: Loop) -> None: ...


@eqx.filter_jit
def conclude(problem: Problem, solver: AbstractSolver, loop: Loop) -> Solution:
    run, appraisal, policy = solver.finish(problem, loop.state)
    code = jnp.where(is_sound(problem, run), loop.code, status.STEP_TOO_LONG)
    history = loop.history[jnp.minimum(jnp.arange(loop.history.size), loop.iteration - 1)]
    return Solution(
        problem=problem,
        trajectory=Trajectory(problem, run),
        gap=appraisal.gap,
        marginal_value=appraisal.marginal_value,
        status=status.Status(code),
        iterations=loop.iteration,
        history=history,
        policy=policy,
        solver=solver.name,
    )


def solve(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    progress: Callable[[int, int, float], None] | None = None,
    checkpoint: Keeper | None = None,
) -> Solution:
    """Find a plan. It works under `jit` and `vmap`.

    Args:
        problem: What to solve.
        solver: The method. The default is `ProjectedGradient()`.
        progress: Called about twice a second with the iterations done, the most allowed and the
            latest loss. Traced solves never call it.
        checkpoint: A `Checkpoint` to resume from and to save to. Traced solves do not use it.

    Raises:
        InputError: If the step is too long for the rates. A traced solve says so in its status.
    """
    solver = ProjectedGradient() if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"Expected a solver such as ProjectedGradient(), not {solver!r}.")
    loop = begin(problem, solver)
    if traced(loop):
        loop = advance((problem, solver, jnp.array(solver.max_iterations)), loop)
        return conclude(problem, solver, loop)
    if checkpoint is not None:
        loop = checkpoint._resume((problem, solver), loop)
    # Compiled code cannot be interrupted, and a callback inside it would defeat the cache.
    done, stride = int(loop.iteration), 1
    while int(loop.code) == status.RUNNING:
        started = time.perf_counter()
        loop = advance((problem, solver, np.array(done + stride)), loop)
        done = int(loop.iteration)
        pace = (time.perf_counter() - started) / stride
        stride = int(np.clip(_SECONDS_BETWEEN_REPORTS / pace, 1, 8 * stride))
        if checkpoint is not None:
            checkpoint._save(loop)
        if progress is not None:
            progress(done, solver.max_iterations, float(np.array(loop.history)[done - 1]))
    solution = conclude(problem, solver, loop)
    if int(solution.status._code) == status.STEP_TOO_LONG:
        raise step_too_long(problem)
    for message in solution_advice(solution):
        warn(message)
    history = jax.device_put(np.asarray(solution.history)[:done])
    return eqx.tree_at(lambda s: s.history, solution, history)
