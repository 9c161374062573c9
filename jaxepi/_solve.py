"""The one entry point to every solver."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import equinox as eqx
import jax
import numpy as np

from ._arrays import stop_gradient, traced, tracing
from ._solution import Solution
from ._workers import in_background
from .control.definition import check_plannable
from .control.lowered.stages import Stages, lower
from .control.problem import Problem
from .control.sensitivity.accuracy import half_step_loss
from .control.simulate import check_kept_size, step_too_long
from .errors import warn
from .io.store.checkpoint import Checkpoint
from .io.store.resume import resumed_solve
from .solvers import status
from .solvers.advice import run_baselines, solution_advice
from .solvers.base import AbstractSolver
from .solvers.in_order import AbstractTurns
from .solvers.loop import LoopState, advance, begin, run_to_end
from .solvers.result import conclude, differentiable, final_outcome, result_of
from .solvers.rules import AbstractRule
from .solvers.search import AbstractSearch
from .solvers.tiers.thresholds import TriggerSearch
from .stochastic.on_graph import OnGraph, in_model, refuse_on_graph

_SECONDS_BETWEEN_REPORTS = 0.5


def solve(
    problem: Problem,
    solver: AbstractSolver | OnGraph | None = None,
    *,
    progress: Callable[[int, int, float], None] | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Find a plan. It works under `jit` and `vmap`, and its loss under `grad`.

    The loss of an optimised plan has first derivatives by the problem's numbers, from the envelope
    theorem. They are as accurate as the plan is stationary. A rule or a trained policy is held
    fixed, and its whole trajectory has derivatives.

    Args:
        problem: What to solve.
        solver: The method. The default is `ProjectedGradient()`. With measures, capacities,
            constraints or `decision_days` it is `AugmentedLagrangian()`, or `InteriorPoint()` for a
            small problem with no draws. With tiers it is `TierSearch()`, or `TriggerSearch()`.
            `OnGraph` also plays the plans on a network.
        progress: Called about twice a second with the iterations done, the most allowed and the
            latest loss. Traced solves never call it.
        checkpoint: A `Checkpoint` to resume from and to save to. Traced solves do not use it.

    Raises:
        InputError: If the step is too long for the rates. A traced solve says so in its status.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> solution = je.solve(problem)
        >>> str(solution.status), round(float(solution.infected_fraction), 2)
        ('converged', 0.15)
        >>> solution.allocation[0, 0].round().tolist()  # The young come first.
        [20.0, 0.0]
    """
    solution, finer = _solve(problem, solver, progress, checkpoint, halves_step=True)
    if traced(problem, solver) or tracing():
        return solution
    # A search starts from the fixed rules. Any other method may lose to one, unawares.
    method = solver if isinstance(solver, OnGraph) else in_model(solver, problem)
    searches = isinstance(method, AbstractSearch | AbstractTurns | TriggerSearch | OnGraph)
    rules = {} if searches or isinstance(method, AbstractRule) else run_baselines(problem)
    for message in solution_advice(solution, rules, finer and float(finer.result())):
        warn(message)
    return solution


def solve_without_advice(
    problem: Problem,
    solver: AbstractSolver | OnGraph | None,
    progress: Callable[[int, int, float], None] | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """For a caller that goes on to a summary, which has the same warnings."""
    return _solve(problem, solver, progress, checkpoint, halves_step=False)[0]


def _solve(
    problem: Problem,
    solver: AbstractSolver | OnGraph | None,
    progress: Callable[[int, int, float], None] | None,
    checkpoint: Checkpoint | None,
    halves_step: bool,
) -> tuple[Solution, Future | None]:
    """Also the loss at half the step, if that is asked for and can be run beside the plan's own."""
    if isinstance(solver, OnGraph):
        refuse_on_graph(problem)
        if not traced(problem, solver) and not tracing():
            return _on_graph(problem, solver, progress), None
        warn(
            "Nothing can be played on the graph under jit, vmap or grad. This is the model's plan."
        )
    solver = in_model(solver, problem)
    check_plannable(problem)
    check_kept_size(problem)
    solver.check_options(problem)
    if traced(problem, solver) or tracing():
        stages = lower(stop_gradient(problem))
        fixed = stop_gradient(solver)
        loop = run_to_end(stages, fixed)
        result = differentiable(conclude(stages, fixed, loop), problem, fixed, loop)
        return Solution(**vars(result)), None

    stages = lower(problem)
    loop = _run_in_strides(stages, solver, progress, checkpoint)
    outcome, history = final_outcome(stages, solver, loop)
    finer = None
    # Only a search in one future knows its amounts before they are run.
    if halves_step and isinstance(solver, AbstractSearch) and problem.uncertainty is None:
        finer = in_background(half_step_loss, problem, outcome.plan)
    solution = Solution(**vars(result_of(stages, solver, loop, outcome, history)))
    if int(solution.status.code) == status.STEP_TOO_LONG:
        raise step_too_long(problem)
    history = jax.device_put(np.asarray(solution.history)[: int(loop.iteration)])
    return eqx.tree_at(lambda s: s.history, solution, history), finer


def _run_in_strides(
    stages: Stages, solver: AbstractSolver, progress: Callable | None, checkpoint: Checkpoint | None
) -> LoopState:
    loop = begin(stages, solver)
    # A new loop's state is not waited for, so `advance` is compiled or loaded while `begin` runs.
    done = 0
    code = status.RUNNING
    if checkpoint is not None:
        loop = resumed_solve(checkpoint, stages, solver, loop)
        done = int(loop.iteration)
        code = int(loop.code)
    # Compiled code cannot be interrupted, and a callback inside it would defeat the cache.
    stride = 1
    while code == status.RUNNING:
        started = time.perf_counter()
        loop = advance((stages, solver, np.array(done + stride)), loop)
        done = int(loop.iteration)
        code = int(loop.code)
        pace = (time.perf_counter() - started) / stride
        stride = int(np.clip(_SECONDS_BETWEEN_REPORTS / pace, 1, 8 * stride))
        if checkpoint is not None:
            checkpoint.save(loop)
        if progress is not None:
            progress(done, solver.max_iterations, float(np.array(loop.history)[done - 1]))
    return loop


def _on_graph(problem: Problem, solver: OnGraph, progress: Callable | None) -> Solution:
    from .stochastic.choose import choose  # It loads Numba.

    check_plannable(problem)
    in_model_alone = partial(solve_without_advice, progress=progress)
    without_loss = progress and (lambda done, total: progress(done, total, np.nan))
    return Solution(**vars(choose(problem, solver, in_model_alone, without_loss)))
