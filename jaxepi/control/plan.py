"""A plan: amounts and strengths for every step."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, Tree, floats, numpy_for, on_host, traced
from ..errors import InputError, position
from ..population.indexed import index_of, order_of, ordered
from .definition import AbstractProblem, plan_shape
from .measures import Strengths

Allocations = Float[Array, "step resource group"]


class Plan(NamedTuple):
    """Amounts and strengths, for wherever a plan is taken. Amounts alone mean no measures.

    Nothing is done in a problem's run-out, so those steps may be left out.

    Attributes:
        allocation: Units a day, shaped (step, resource, group). Leading axes may be left out.
        strength: Shaped (step, measure) or (measure,), or a mapping from the names of measures to
            one number or one for each step.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6)}
        >>> problem = je.Problem(model, initial_infected=1, days=100, measures=measures)
        >>> plan = je.Plan(strength={"distancing": np.where(problem.times[:-1] >= 20, 0.5, 0)})
        >>> je.simulate(problem, plan).strength[79:81, 0].tolist()
        [0.0, 0.5]
    """

    allocation: Any = 0.0
    strength: Any = None


def _by_label(problem: AbstractProblem, allocation: Any) -> Any:
    """One from xarray may have its dimensions and its resources in any order too."""
    if {"resource", "group"} <= set(getattr(allocation, "dims", ())):
        allocation = allocation.transpose(..., "resource", "group")
        order = order_of("The allocation", index_of(allocation, -2), problem.model.resources)
        allocation = allocation.isel(resource=order)
    return ordered("The allocation", allocation, problem.model.population.labels)


def _before_run_out(problem: AbstractProblem, by_step: Array, axes: int) -> Array:
    """Values for the plan's own steps, followed by zeros for those of the run-out."""
    grid = problem.grid
    if grid.run_out_from is None or by_step.ndim != axes:
        return by_step
    if len(by_step) not in (grid.last, grid.steps):
        return by_step
    run_out = jnp.zeros((grid.steps - grid.last, *by_step.shape[1:]), by_step.dtype)
    return jnp.concatenate([by_step[: grid.last], run_out])


def as_allocations(problem: AbstractProblem, allocation: Numbers) -> Allocations:
    """Check an allocation, and spread it over whichever leading axes it leaves out."""
    shape = plan_shape(problem)
    if isinstance(allocation, jax.Array) and allocation.dtype == problem.step.dtype:
        plan = allocation
        if not traced(plan) and not np.asarray(plan).min(initial=0.0) >= 0:
            raise InputError("The allocation must be made of numbers that are at least 0.")
    else:
        plan = floats("The allocation", _by_label(problem, allocation))
    plan = _before_run_out(problem, plan, axes=3)
    if plan.shape not in (shape, shape[1:], shape[2:], ()):
        raise InputError(
            f"The allocation has shape {plan.shape}, but (step, resource, group) is {shape}."
        )
    return plan if plan.shape == shape else jnp.broadcast_to(plan, shape)


def _strengths_by_name(problem: AbstractProblem, strength: Mapping[str, Numbers]) -> list[Array]:
    steps = problem.steps
    columns = [jnp.zeros(steps, problem.step.dtype)] * len(problem.measures)
    for name, values in strength.items():
        column = floats(f"The strength of {name!r}", values, high=1.0)
        column = _before_run_out(problem, column, axes=1)
        if column.shape not in ((), (steps,)):
            raise InputError(f"The strength of {name!r} needs one number, or {steps}.")
        at = position("measure", name, tuple(problem.measures))
        columns[at] = jnp.broadcast_to(column, (steps,))
    return columns


def _as_strengths(problem: AbstractProblem, strength: Any) -> Strengths | None:
    measures = tuple(problem.measures)
    if getattr(strength, "ndim", 0):
        strength = ordered("The strength", strength, measures)
    if isinstance(strength, Mapping):
        columns = _strengths_by_name(problem, strength)
        return jnp.stack(columns, axis=1) if measures else None
    if not measures:
        if strength is not None:
            raise InputError("The plan has strengths, but the problem has no measures.")
        return None
    values = floats("The strength", 0.0 if strength is None else strength, high=1.0)
    values = _before_run_out(problem, values, axes=2)
    shape = problem.steps, len(measures)
    if values.shape not in (shape, shape[1:], ()):
        raise InputError(f"The strength has shape {values.shape}, but (step, measure) is {shape}.")
    return jnp.broadcast_to(values, shape)


def as_plan(problem: AbstractProblem, plan: Plan | Numbers) -> Plan:
    """Check a plan, and give its arrays in full. Its strength is None if there are no measures."""
    allocation, strength = plan if isinstance(plan, Plan) else (plan, None)
    full = Plan(as_allocations(problem, allocation), _as_strengths(problem, strength))
    return with_empty_run_out(problem, full)  # What was given for all steps alike ends there too.


def with_empty_run_out(problem: AbstractProblem, by_step: Tree) -> Tree:
    return jax.tree.map(lambda part: _before_run_out(problem, part, part.ndim), by_step)


def _where_planned(problem: AbstractProblem, start: int, planned: Any, past: Any) -> Any:
    """Choose among values for the steps from `start` on. NumPy's arrays stay so, if they can."""
    if problem.history is None or problem.grid.earliest == problem.grid.latest:
        return planned
    xp = numpy_for(problem.history.past, past) if isinstance(planned, np.ndarray) else jnp
    is_past = xp.asarray(problem.history.past)[start : start + len(planned)]
    return xp.where(is_past.reshape(-1, *[1] * (planned.ndim - 1)), past, planned)


def ahead(problem: AbstractProblem, by_step: Tree) -> Tree:
    """The part of any arrays by step that a solver sees. Its steps that are past hold zeros."""
    earliest = problem.grid.earliest

    def cut(part: Any) -> Any:
        kept = part[earliest:] if earliest else part
        return _where_planned(problem, earliest, kept, np.zeros((), part.dtype))

    def cut_in_kind(part: Any) -> Any:
        return cut(part) if isinstance(part, np.ndarray) else on_host(cut, part)

    return jax.tree.map(cut_in_kind, by_step) if problem.grid.latest else by_step


def after_past(
    problem: AbstractProblem, past: Array | np.ndarray, rest: Array | np.ndarray
) -> Array:
    """Values from day 0, from some that reach to `plan_from` or beyond, and those ahead."""
    earliest = problem.grid.earliest
    latest = problem.grid.latest
    either = latest - earliest

    def join(past: Any, rest: Any) -> Any:
        middle = _where_planned(problem, earliest, rest[:either], past[earliest:latest])
        parts = [past[:earliest], middle, rest[either:]]
        return numpy_for(parts).concatenate(parts)

    return on_host(join, past, rest)


def with_empty_past(problem: AbstractProblem, by_step: Tree) -> Tree:
    """Arrays over the steps ahead, with zeros for all that are past."""
    latest = problem.grid.latest

    def from_day_zero(part: Array) -> Array:
        nothing = numpy_for(part).zeros((latest, *part.shape[1:]), part.dtype)
        return after_past(problem, nothing, part)

    return jax.tree.map(from_day_zero, by_step) if latest else by_step


def after_history(problem: AbstractProblem, plan: Plan) -> Plan:
    """A plan for the steps ahead, with the history in front of it."""
    if problem.history is None:
        return plan
    _, allocation, strength = problem.history
    done = Plan(allocation, None if plan.strength is None else strength)
    return jax.tree.map(partial(after_past, problem), done, plan)


def with_history(problem: AbstractProblem, plan: Plan) -> Plan:
    """A plan for every step, with the history in place of its first steps."""
    return after_history(problem, ahead(problem, plan))


def only_history(problem: AbstractProblem) -> Allocations:
    """The amounts at every step, if nothing more is given."""
    if problem.history is None:
        return jnp.zeros(plan_shape(problem), problem.step.dtype)
    return problem.history.allocation
