"""A model, a start, a horizon, an objective and the limits on each resource."""

import datetime
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import limits
from .._arrays import Numbers, check_per_group, floats, traced, tracing
from ..errors import InputError, listing, position, warn
from ..models.base import AbstractModel, Allocation, PerGroup, Scalar, State
from .objective import Objective
from .supply import Supply, SupplySchedule, carries_over, supply_schedule
from .time_grid import TimeGrid


class Problem(eqx.Module):
    """Everything that a solver needs. Only `days` and `step` fix the shapes that are compiled.

    Args:
        model: The epidemic.
        supply: The limits on the model's resource, or a mapping with an entry for each resource.
        initial_infected: People infected on day 0. One number is spread in proportion to size.
            A list gives each group's, and a mapping such as `{20: 1}` those of the labels named.
        days: The horizon (T).
        step: The length in days of an improved-Euler step (Δt). Each step has its own decision.
        discount: A cost on day t counts for `discount ** t` (δ).
        objective: What to minimise. The default is new infections.
        start_date: The date of day 0, for the outputs to give.
    """

    model: AbstractModel
    supplies: tuple[Supply, ...]
    initial_infected: Scalar | PerGroup
    discount: Scalar
    objective: Objective
    grid: TimeGrid
    # Whether the stock to keep back depends on the run, and what it is for. See `reserve`.
    _reserves: bool | None = eqx.field(static=True, repr=False)
    _minimums: Float[Array, "step resource"] | None = eqx.field(repr=False)

    def __init__(
        self,
        model: AbstractModel,
        supply: Supply | Mapping[str, Supply],
        *,
        initial_infected: Numbers | Mapping[object, ArrayLike],
        days: float,
        step: float = 0.25,
        discount: ArrayLike = 1.0,
        objective: Objective | None = None,
        start_date: datetime.date | None = None,
    ):
        labels = model.population.labels
        self.model = model
        self.supplies = _in_model_order(supply, model.resources)
        if isinstance(initial_infected, Mapping):
            seeds: list[ArrayLike] = [0.0] * len(labels)
            for label, people in initial_infected.items():
                seeds[position("group", label, labels)] = people
            initial_infected = seeds
        self.initial_infected = floats("initial_infected", initial_infected)
        self.discount = floats("discount", discount, high=1.0, positive=True)
        self.objective = Objective() if objective is None else objective
        rates = [supply.min_rate for supply in self.supplies if carries_over(supply)]
        guaranteed = traced(rates) or any(np.asarray(rate).any() for rate in rates)
        self._reserves, self._minimums = (guaranteed and model.limits_follow_state) or None, None
        self.grid = TimeGrid.over(days, step, start_date)
        remedy = "Lengthen the step, shorten the horizon or merge groups."
        limits.check("steps × groups", self.steps * len(labels), limits.STEPS_TIMES_GROUPS, remedy)
        _check_shapes(self)
        if not traced(self) and not tracing():
            _check_amounts(self)

    @property
    def step(self) -> Scalar:
        """The length of a step in days."""
        return self.grid.step

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.grid.steps

    @property
    def times(self) -> Float[Array, " time"]:
        """The start of every step, and the end of the last."""
        return self.grid.times

    @property
    def r_day_0(self) -> Scalar | None:
        """The reproduction number on day 0, given who is immune or infected, if the model says."""
        return _r_day_0(self)

    @property
    def initial_state(self) -> State:
        """People by compartment and group on day 0."""
        population, infected = self.model.population, self.initial_infected
        if infected.ndim == 0:
            infected = population.sizes * (infected / population.total)
        return self.model.initial_state(infected)


@eqx.filter_jit
def _r_day_0(problem: Problem) -> Scalar | None:
    return problem.model._reproduction_number(problem.initial_state)


def with_steps(problem: Problem, steps: int) -> Problem:
    """The same problem, with its horizon cut into another number of steps."""
    return eqx.tree_at(lambda p: p.grid, problem, problem.grid.with_steps(steps))


def plan_shape(problem: Problem) -> tuple[int, int, int]:
    return problem.steps, len(problem.supplies), len(problem.model.population.labels)


def has_stock(problem: Problem) -> bool:
    return any(carries_over(supply) for supply in problem.supplies)


def _schedules(problem: Problem, minimums: Float[Array, "step resource"] | None) -> SupplySchedule:
    tables = [
        supply_schedule(supply, problem.grid, None if minimums is None else minimums[:, at])
        for at, supply in enumerate(problem.supplies)
    ]
    return jax.tree.map(lambda *columns: jnp.stack(columns, axis=1), *tables)


def day_zero_minimums(problem: Problem) -> Float[Array, "step resource"]:
    """Units a day that the minimum rates would take, if those eligible on day 0 stayed so."""
    needed = jnp.sum(rate_limits(problem)[0] * problem.model.eligible(problem.initial_state), -1)
    schedule = _schedules(problem, None)
    return jnp.minimum(schedule.active * needed[None], schedule.budget)


def supply_schedules(problem: Problem) -> SupplySchedule:
    """The schedule of every resource, with fields shaped (step, resource)."""
    known = problem._minimums
    return _schedules(problem, day_zero_minimums(problem) if known is None else known)


_supply_schedules = jax.jit(supply_schedules)


def supply_by_step(problem: Problem) -> SupplySchedule:
    """`supply_schedules` in NumPy, with a budget of 0 wherever nothing can be given yet."""
    table = jax.device_get(_supply_schedules(problem))
    return table._replace(budget=np.where(table.active > 0, table.budget, 0.0))


def rate_limits(problem: Problem) -> tuple[Allocation, Allocation]:
    """The lowest and the highest rate that the supplies ask for."""
    ones = jnp.ones_like(problem.model.population.sizes)
    return (
        jnp.stack([supply.min_rate * ones for supply in problem.supplies]),
        jnp.stack([supply.max_rate * ones for supply in problem.supplies]),
    )


def _in_model_order(
    supply: Supply | Mapping[str, Supply], resources: tuple[str, ...]
) -> tuple[Supply, ...]:
    if not resources:
        raise InputError("The model has no resource, so there is nothing to plan.")
    named = {resources[0]: supply} if isinstance(supply, Supply) else supply
    for name in named:
        position("resource", name, resources)
    if missing := [name for name in resources if name not in named]:
        raise InputError(f"There is no supply of {listing(missing)}. Give one for each resource.")
    return tuple(named[name] for name in resources)


def _check_shapes(problem: Problem) -> None:
    model, objective = problem.model, problem.objective
    groups = len(model.population.labels)
    check_per_group("initial_infected", problem.initial_infected, groups)
    for supply in problem.supplies:
        check_per_group("min_rate", supply.min_rate, groups)
        check_per_group("max_rate", supply.max_rate, groups)
    state, (change, flows) = _first_field.eval_shape(problem)
    if change.shape != state.shape or state.shape[-1] != groups or "infection" not in flows:
        raise InputError(
            f"{type(model).__name__}.vector_field must return a change shaped like the state, "
            f'(compartments, {groups}), and flows that include "infection".'
        )
    for kind, weights, valid in (
        ("flow", objective.flows, tuple(flows)),
        ("compartment", objective.days_in, model.compartments),
        ("resource", objective.unit_costs, model.resources),
    ):
        for name, weight in weights.items():
            position(kind, name, valid)
            check_per_group(f"The weight of {name!r}", weight, groups)


@jax.jit
def _first_field(problem: Problem) -> tuple[State, tuple[State, dict[str, PerGroup]]]:
    model, state, time = problem.model, problem.initial_state, problem.times[0]
    nothing = jnp.zeros_like(model.eligible(state))
    return state, model.vector_field(time, state, nothing, model.force_of_infection(time, state))


@jax.jit
def _at_the_start(problem: Problem) -> tuple[Allocation, SupplySchedule]:
    return problem.model.eligible(problem.initial_state), supply_schedules(problem)


def _check_amounts(problem: Problem) -> None:
    population = problem.model.population
    sizes, infected = np.asarray(population.sizes), np.asarray(problem.initial_infected)
    people = np.atleast_1d(sizes if infected.ndim else sizes.sum())
    if np.any(over := infected > people * (1 + 1e-6)):
        at = int(over.argmax())
        whom = f"group {population.labels[at]!r}" if infected.ndim else "the population"
        raise InputError(
            f"initial_infected is {infected.flat[at]:g}, but {whom} has {people[at]:g} people."
        )
    for index, (name, supply) in enumerate(
        zip(problem.model.resources, problem.supplies, strict=True)
    ):
        low, high = np.broadcast_arrays(np.asarray(supply.min_rate), np.asarray(supply.max_rate))
        if np.any(crossed := low > high):
            raise InputError(
                f"{name}: min_rate ({low[crossed].flat[0]:g}) is above max_rate "
                f"({high[crossed].flat[0]:g}). Lower the one or raise the other."
            )
        for key, amount in (("per_day", supply.per_day), ("stock", supply.stock)):
            if amount is not None and 0 < (most := np.asarray(amount).max()) < 1 < sizes.sum() / 2:
                warn(
                    f"{name}: {key} = {most:g} is less than one unit for {sizes.sum():,.0f} "
                    f'people. For a share of the population, a scenario takes "{100 * most:g}%".'
                )
        if low.any():
            _check_minimums(problem, index, low)


def _check_minimums(problem: Problem, index: int, min_rate: np.ndarray) -> None:
    name = problem.model.resources[index]
    eligible, tables = jax.device_get(_at_the_start(problem))
    active, budget, received, _ = (column[:, index] for column in tables)
    needed = active * np.sum(min_rate * eligible[index]) * (budget > 0)
    if np.any(short := needed > budget * (1 + 1e-6)):
        at = int(short.argmax())
        raise InputError(
            f"{name}: the minimum rates need {needed[at] / active[at]:g} units a day, but per_day "
            f"allows {budget[at] / active[at]:g}. Lower min_rate or raise per_day."
        )
    if problem._reserves and np.any(np.cumsum(needed) * float(problem.step) > received):
        from .reserve import least_minimums  # It runs the problem, so it imports this module.

        needed = np.asarray(least_minimums(problem))[:, index]
    so_far = np.cumsum(needed) * float(problem.step)
    if np.any(short := so_far > received * (1 + 1e-6)):
        at = int(np.flatnonzero(short)[-1])
        raise InputError(
            f"{name}: the minimum rates need {so_far[at]:g} units by day "
            f"{(at + 1) * float(problem.step):g}, but only {received[at]:g} are in hand. "
            "Lower min_rate or add stock."
        )
