"""The backward pass: the exact adjoint of the Heun steps, by hand-derived costates or autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import ratio
from ..errors import position
from ..models.base import AbstractModel, Allocation, PerGroup, Scalar, State, has_costates
from .integrate import Moment, Plan, Run, Tick, closing_cost, heun_step, room_at, ticks
from .objective import running_cost
from .problem import Problem

Adjoint = Literal["auto", "costates", "autodiff"]


class Binding(NamedTuple):
    """Which limits a plan rests on. Where these follow the state, the costates feel them.

    Attributes:
        rate: Units per eligible person and day.
        at_min: Where the rate is at its minimum.
        at_max: Where the rate is at its maximum.
        budget_spent: Steps that use their whole daily budget.
        stock_price: What a unit from stock would be worth at another step.
    """

    rate: Plan
    at_min: Bool[Array, "step resource group"]
    at_max: Bool[Array, "step resource group"]
    budget_spent: Bool[Array, "step resource"]
    stock_price: Float[Array, "step resource"]


class Sensitivity(NamedTuple):
    """The result of a backward pass, in the objective's own units (people, by default).

    Attributes:
        value: The cost that one more unit would avert: -N ∂loss/∂(allocation × step).
        costates: λ at the end of each step.
    """

    value: Plan
    costates: Float[Array, "step row group"]


def check_adjoint(name: str) -> None:
    position("adjoint", name, ("auto", "costates", "autodiff"))


def _hamiltonian_gradient(
    problem: Problem,
    time: Scalar,
    weight: Scalar,
    state: State,
    allocation: Allocation,
    force: PerGroup,
    costate: State,
) -> tuple[State, Allocation]:
    """The model's hand-derived ∂H/∂x and ∂H/∂u, with the objective's own terms added."""
    model = problem.model
    _, flows = model.vector_field(time, state, allocation, force)
    cost = partial(running_cost, problem.objective, model, time)
    of_state, of_allocation, prices = jax.grad(
        lambda *point: weight * cost(*point).sum(), argnums=(0, 1, 2)
    )(state, allocation, flows)
    by_state, by_allocation = model.hamiltonian_gradient(
        time, state, allocation, force, costate, prices
    )
    return by_state + of_state, by_allocation + of_allocation


def _back_by_costates(
    problem: Problem,
    tick: Tick,
    state: State,
    allocation: Allocation,
    force: PerGroup,
    stage_force: PerGroup,
    costate: State,
) -> tuple[State, Allocation]:
    """A Heun step of dλ/dt = -∂H/∂x, backwards through the forward pass's own stage values."""
    step = problem.step
    stage = state + step * problem.model.vector_field(tick.time, state, allocation, force)[0]
    late, late_control = _hamiltonian_gradient(
        problem, tick.time + step, tick.next_weight, stage, allocation, stage_force, costate
    )
    early, early_control = _hamiltonian_gradient(
        problem, tick.time, tick.weight, state, allocation, force, costate + step * late
    )
    return costate + step / 2 * (early + late), -(early_control + late_control) / 2


@jax.custom_jvp
def _known(value: PerGroup, computed: PerGroup) -> PerGroup:
    """`value`, with the derivative of `computed`, which the compiler then need not compute."""
    return value


_known.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _stored_force(model: AbstractModel, force: PerGroup) -> Callable[[Scalar, State], PerGroup]:
    return lambda time, state: _known(force, model.force_of_infection(time, state))


def _back_by_autodiff(
    problem: Problem,
    tick: Tick,
    state: State,
    allocation: Allocation,
    force: PerGroup,
    stage_force: PerGroup,
    costate: State,
) -> tuple[State, Allocation]:
    def cost_to_go(state: State, allocation: Allocation) -> Scalar:
        start_force = _stored_force(problem.model, force)(tick.time, state)
        at_stage = _stored_force(problem.model, stage_force)
        after = heun_step(problem, tick, state, allocation, start_force, at_stage)
        return after.cost.sum() + jnp.sum(costate * after.state)

    by_state, by_allocation = jax.grad(cost_to_go, argnums=(0, 1))(state, allocation)
    return by_state, -by_allocation / problem.step


def _through_limits(
    problem: Problem, tick: Tick, state: State, force: PerGroup, binding: Binding, value: Allocation
) -> State:
    """The multipliers' term in the costates: a state that moves a limit moves the plan on it."""

    def following(state: State) -> Allocation:
        moved_force = _stored_force(problem.model, force)(tick.time, state)
        room = room_at(problem, tick, state, moved_force)
        held = jnp.where(binding.at_min, room.min_rate, binding.rate)
        return room.eligible * jnp.where(binding.at_max, room.max_rate, held)

    free = jnp.where(binding.at_min | binding.at_max, 0.0, problem.model.eligible(state))
    # Groups between their bounds make up for what the others take, where units are scarce.
    shared = (binding.budget_spent | (binding.stock_price > 0)) & (free.sum(axis=-1) > 0)
    margin = ratio((free * value).sum(axis=-1), free.sum(axis=-1))
    price = jnp.where(shared, margin, binding.stock_price)
    return jax.vjp(following, state)[1](problem.step * (price[:, None] - value))[0]


def _by_hand(problem: Problem, adjoint: Adjoint) -> bool:
    return adjoint == "costates" or (adjoint == "auto" and has_costates(problem.model))


def switching_function(
    problem: Problem, adjoint: Adjoint, moment: Moment, allocation: Allocation, costate: State
) -> Allocation:
    """-∂H/∂u: what each unit is worth at a moment, given the costates."""
    model, tick, state, force = problem.model, moment.tick, moment.state, moment.force
    if _by_hand(problem, adjoint):
        point = tick.time, tick.weight, state, allocation, force, costate
        return -_hamiltonian_gradient(problem, *point)[1]

    def hamiltonian(allocation: Allocation) -> Scalar:
        change, flows = model.vector_field(tick.time, state, allocation, force)
        cost = running_cost(problem.objective, model, tick.time, state, allocation, flows)
        return tick.weight * cost.sum() + jnp.sum(costate * change)

    return -jax.grad(hamiltonian)(allocation)


def backward(
    problem: Problem, run: Run, adjoint: Adjoint, binding: Binding | None = None
) -> Sensitivity:
    """Step the costates back through a run.

    Without `binding`, every other amount in the plan is held fixed. With it, amounts that rest
    on a limit follow that limit as the state moves it.
    """
    back = _back_by_costates if _by_hand(problem, adjoint) else _back_by_autodiff

    def retreat(costate: State, given: tuple) -> tuple[State, Sensitivity]:
        tick, state, allocation, force, stage_force, binds = given
        earlier, value = back(problem, tick, state, allocation, force, stage_force, costate)
        if binds is not None and problem.model.limits_follow_state:
            earlier += _through_limits(problem, tick, state, force, binds, value)
        return earlier, Sensitivity(value, costate)

    last = jax.grad(partial(closing_cost, problem))(run.final_state)
    given = ticks(problem), run.states, run.allocation, run.forces, run.stage_forces, binding
    return jax.lax.scan(retreat, last, given, reverse=True)[1]
