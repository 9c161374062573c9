"""The compiled programs that run a batch: vmapped over scenarios, and split among devices."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int

from ..compiling.xla import Options
from ..control.lowered.stages import lower
from ..control.lowered.trajectory import trajectory_of, worst_excess
from ..control.objective import may_be_negative
from ..control.plan import Plan, as_plan
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.sensitivity.accuracy import half_step_loss
from ..control.sensitivity.adjoint import ActiveSet
from ..models.base import Scalar
from ..results.after_horizon import is_over
from ..solvers import loop
from ..solvers.base import AbstractSolver
from ..solvers.projected_gradient import continuation
from ..solvers.projected_gradient.solver import ProjectedGradient
from ..solvers.registry import baselines
from ..solvers.result import conclude
from ..solvers.rules import stacked_baselines
from ..solvers.tiers.rule import TriggerRule
from .outcomes import Achieved, achieved

Figures = dict[str, Any]
Devices = tuple[Any, ...]

# The iterations that a batch makes before the host looks at which of its members have ended.
STRIDE = 8
WORST_OPTIMUM = "worst optimum"
"""Among a solve's figures, but in no column: the highest loss at which a descent ended."""
_AXIS = "scenario"


class Task(NamedTuple):
    """One scenario, the fixed plan to score in it if any, and the steps to run on for."""

    problem: Problem
    solver: AbstractSolver
    plan: Plan | AbstractPolicy | None
    steps_after: int


class Batch(NamedTuple):
    """Tasks, as the arrays that they share and the stacked arrays that are their own."""

    shared: Task
    own: Task


def _spread(devices: Devices) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), _AXIS), PartitionSpec(_AXIS))


def stack(tasks: Sequence[Task], same_people: bool, devices: Devices) -> Batch:
    """Stack tasks of one structure. A shared contact matrix makes their products one product."""
    is_own = jax.tree.map(eqx.is_array, tasks[0])
    if same_people:

        def common(task: Task) -> tuple:
            return task.problem.model.population, task.plan

        is_own = eqx.tree_at(common, is_own, (False, False), is_leaf=lambda part: part is None)
    own_parts = [eqx.filter(task, is_own) for task in tasks]
    own = jax.tree.map(lambda *leaves: np.stack(leaves), *own_parts)
    shared = eqx.filter(tasks[0], is_own, inverse=True)
    return Batch(shared, jax.device_put(own, _spread(devices)))


@jax.jit
def _moved(lanes: Any, others: Any, sources: Int[ArrayLike, " lane"]) -> Any:
    def move(old: Array, new: Array) -> Array:
        return jax.vmap(jnp.where)(jnp.asarray(sources) < 0, old, new[sources])

    return jax.tree.map(move, lanes, others)


def refilled(lanes: Any, others: Any, sources: np.ndarray, devices: Devices) -> Any:
    """Stacked arrays, in which lane n is lane `sources[n]` of the others, unless that is -1."""
    if np.array_equal(sources, np.arange(len(sources))):
        return others
    return jax.device_put(_moved(lanes, others, sources), _spread(devices))


@functools.cache
def batched(
    function: Callable[..., Any], devices: Devices, options: Options = ()
) -> Callable[..., Any]:
    """`function(task, *rest)` for a batch. Each device runs its own part, at its own pace.

    With `options` for the compiler, it cannot be part of another program.
    """

    def program(batch: Batch, *rest: Any) -> Any:
        arrays, others = eqx.partition(batch.shared, eqx.is_array)

        def one(arrays: Task, own: Task, *rest: Any) -> Any:
            return function(eqx.combine(own, arrays, others), *rest)

        def on_device(arrays: Task, *parts: Any) -> Any:
            lanes = len(jax.tree.leaves(parts)[0])
            if lanes > 1:
                return jax.vmap(functools.partial(one, arrays))(*parts)
            # vmap would run both sides of every branch, even for a batch of one.
            result = one(arrays, *jax.tree.map(lambda leaf: leaf[0], parts))
            return jax.tree.map(lambda leaf: leaf[None], result)

        whole = PartitionSpec()
        split = PartitionSpec(_AXIS)
        on_devices = jax.shard_map(
            on_device,
            mesh=Mesh(np.array(devices), _AXIS),
            in_specs=(whole, split, *(split for _ in rest)),
            out_specs=split,
            check_vma=False,
        )
        return on_devices(arrays, batch.own, *rest)

    program.__name__ = function.__name__
    # Only `advance` replaces the state that it is given. The batch is needed again.
    donate = "all-except-first" if function is advance else "none"
    for_jax: dict[str, Any] = {"compiler_options": dict(options)}
    return eqx.filter_jit(program, donate=donate, **for_jax)


def begin(task: Task) -> loop.LoopState:
    return loop.begin(lower(task.problem), task.solver)


def begin_between(task: Task, one: ActiveSet, other: ActiveSet, share: Scalar) -> loop.LoopState:
    assert isinstance(task.solver, ProjectedGradient)
    return continuation.begin_between(lower(task.problem), task.solver, one, other, share)


def advance(task: Task, state: loop.LoopState) -> loop.LoopState:
    return loop.advance((lower(task.problem), task.solver, state.iteration + STRIDE), state)


def finish(task: Task, state: loop.LoopState) -> Figures:
    problem = task.problem
    stages = lower(problem)
    solution = conclude(stages, task.solver, state)

    own = achieved(problem, solution.trajectory, task.steps_after)
    # What follows the last day under a rule is in no column. It only bears on a plan's verdict.
    in_doubt = ~is_over(own.total[0], own.to_come[0]) | may_be_negative(problem.objective)
    in_doubt |= task.plan is not None

    def outcome(rule: AbstractPolicy) -> tuple[Array, Achieved]:
        run = trajectory_of(stages, rule)
        return run.loss, achieved(problem, run, task.steps_after, runs_on=in_doubt)

    losses, rules = jax.lax.map(outcome, stacked_baselines(problem))
    figures = {
        "code": solution.status.code,
        "loss": solution.loss,
        "infected_fraction": solution.infected_fraction,
        "gap": jnp.full_like(solution.loss, jnp.nan) if solution.gap is None else solution.gap,
        "half_step_loss": half_step_loss(problem, solution.plan),
        "iterations": solution.iterations,
        "achieved": own,
        "rules": {},
        WORST_OPTIMUM: solution.loss if solution.optima is None else solution.optima.max(),
    }
    for at, name in enumerate(baselines(problem)):
        figures["rules"][name] = jax.tree.map(operator.itemgetter(at), rules)
        figures[f"{name}_loss"] = losses[at]
        if problem.constraints:
            figures[f"{name}_excess"] = rules.excess[at]
    if solution.continuous_loss is not None:
        figures["continuous_loss"] = solution.continuous_loss
    if isinstance(solution.policy, TriggerRule):
        for name, count in solution.policy.enter_at.items():
            figures[f"{name}_enter_at"] = count
            figures[f"{name}_leave_below"] = solution.policy.leave_below[name]
    if problem.constraints:
        figures["excess"] = worst_excess(problem, solution.trajectory)
        if solution.prices is not None:
            for number, price in enumerate(solution.prices.constraints, 1):
                figures[f"price_{number}"] = price
    return figures


def score(task: Task) -> Figures:
    problem = task.problem
    assert task.plan is not None
    stages = lower(problem)
    run = trajectory_of(stages, task.plan)
    nothing = trajectory_of(stages, as_plan(problem, 0.0))
    figures = {
        "loss": run.loss,
        "infected_fraction": run.infected_fraction,
        "stable": run.details.stable,
        "achieved": achieved(problem, run, task.steps_after),
        "rules": {"none": achieved(problem, nothing, task.steps_after)},
    }
    if problem.constraints:
        figures["excess"] = worst_excess(problem, run)
    return figures
