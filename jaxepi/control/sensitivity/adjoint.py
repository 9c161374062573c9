"""The backward pass: the exact adjoint of the Heun steps, by hand-derived costates or autodiff."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import full_precision, ratio
from ...errors import position
from ...models.base import Allocation, Force, PerGroup, Scalar, State, has_costates
from ..definition import AbstractProblem
from ..limits.allocator import FeasibleSet
from ..lowered.base import AbstractStages, Forces, Observation, States
from ..lowered.forcing import force_of_infection, is_forced
from ..lowered.future import Future
from ..lowered.heun import StepInfo, cost_rates, known, summed
from ..lowered.rollout import Rollout
from ..measures import Strength

Adjoint = Literal["auto", "costates", "autodiff"]


class ActiveSet(NamedTuple):
    """Which limits a plan rests on. Where these follow the state, the costates feel them.

    Attributes:
        rate: Units per eligible person and day.
        at_min: Where the rate is at its minimum.
        at_max: Where the rate is at its maximum.
        budget_spent: Steps that use their whole daily budget.
        stock_price: What a unit from stock would be worth at another step.
    """

    rate: Float[Array, "*step resource group"]
    at_min: Bool[Array, "*step resource group"]
    at_max: Bool[Array, "*step resource group"]
    budget_spent: Bool[Array, "*step resource"]
    stock_price: Float[Array, "*step resource"]


class Sensitivity(NamedTuple):
    """The result of a backward pass, in the objective's own units (people, by default).

    Attributes:
        value: The cost that one more unit would avert: -N ∂loss/∂(allocation × step).
        strength_value: The same for one more strength-day of each measure, if there are any.
        costates: λ at the end of each step.
    """

    value: Float[Array, "*step resource group"]
    strength_value: Float[Array, "*step measure"] | None
    costates: Float[Array, "..."]


class _StepRecord(NamedTuple):
    """What the forward pass kept of one step."""

    info: StepInfo
    state: States
    allocation: Allocation
    force: Forces
    stage_force: Forces


def check_adjoint(name: str) -> None:
    position("adjoint", name, ("auto", "costates", "autodiff"))


Gradients = tuple[States, Allocation, Strength | None]
"""Derivatives by the state, the allocation and the strengths."""


def _hamiltonian_gradient(
    problem: AbstractProblem,
    time: Scalar,
    weight: Scalar,
    state: State,
    allocation: Allocation,
    strength: Strength | None,
    force: Force,
    costate: State,
) -> Gradients:
    """The model's hand-derived ∂H/∂x and ∂H/∂u, with the objective's own terms added.

    The model knows the path through its own force F₀ alone. Seasons, measures and imports make
    that F, which adds ∂H/∂F · ∂(F − F₀)/∂x, and likewise for the strengths.
    """
    model = problem.model

    def cost(state: State, *others: Any) -> Scalar:
        return weight * summed(cost_rates(problem, time, state, *others), state).sum()

    (_, flows), by_force = jax.vjp(partial(model.vector_field, time, state, allocation), force)
    slopes = jax.grad(cost, argnums=(0, 1, 2, 3))(state, allocation, flows, strength)
    of_state, of_allocation, prices, of_strength = slopes
    by_state, by_allocation = model.hamiltonian_gradient(
        time, state, allocation, force, costate, prices
    )
    if is_forced(problem):

        def added_force(state: State, strength: Strength | None) -> PerGroup:
            own = model.force_of_infection(time, state)
            return force_of_infection(problem, time, state, strength) - own

        added = jax.vjp(added_force, state, strength)[1](*by_force((costate, prices)))
        of_state, of_strength = jax.tree.map(jnp.add, (of_state, of_strength), added)
    return by_state + of_state, by_allocation + of_allocation, of_strength


def _back_by_costates(stages: AbstractStages, at: _StepRecord, costate: State) -> Gradients:
    """A Heun step of dλ/dt = -∂H/∂x, backwards through the forward pass's own stage values.

    As in `_back_by_autodiff`, it gives the earlier costate, and the values of the controls.
    """
    problem = stages.problem
    info, state, allocation, force, stage_force = at
    step = info.length
    stage = state + step * problem.model.vector_field(info.time, state, allocation, force)[0]
    controls = allocation, info.strength
    late, *late_controls = _hamiltonian_gradient(
        problem, info.time + step, info.next_weight, stage, *controls, stage_force, costate
    )
    early, *early_controls = _hamiltonian_gradient(
        problem, info.time, info.weight, state, *controls, force, costate + step * late
    )
    value, strength_value = jax.tree.map(lambda a, b: -(a + b) / 2, early_controls, late_controls)
    return costate + step / 2 * (early + late), value, strength_value


def _back_by_autodiff(stages: AbstractStages, at: _StepRecord, costate: States) -> Gradients:
    def cost_to_go(state: States, allocation: Allocation, strength: Strength | None) -> Scalar:
        info = at.info._replace(strength=strength)
        force = known(at.force, stages.force(info, state))
        after = stages.advance(info, state, allocation, force, at.stage_force)
        return after.cost.sum() + jnp.sum(costate * after.state)

    point = at.state, at.allocation, at.info.strength
    by_state, *by_controls = jax.grad(cost_to_go, argnums=(0, 1, 2))(*point)
    value, strength_value = jax.tree.map(lambda slope: -slope / stages.step, by_controls)
    return by_state, value, strength_value


def _multipliers(
    active_set: ActiveSet, eligible: Allocation, value: Allocation
) -> Float[Array, "resource group"]:
    """The multiplier of each rate limit at one step: a unit's price, less its value there.

    Where units are scarce, the groups between their bounds are at the margin, so their mean value
    is the price. Otherwise it is that of the stock.
    """
    free = jnp.where(active_set.at_min | active_set.at_max, 0.0, eligible)
    scarce = active_set.budget_spent | (active_set.stock_price > 0)
    margin = ratio((free * value).sum(axis=-1), free.sum(axis=-1))
    price = jnp.where(scarce & (free.sum(axis=-1) > 0), margin, active_set.stock_price)
    return price[:, None] - value


def on_active_set(active_set: ActiveSet, feasible: FeasibleSet) -> Allocation:
    """One step's amounts, with each active limit met exactly and the other rates as they were."""
    rate = jnp.where(active_set.at_min, feasible.min_rate, active_set.rate)
    return feasible.eligible * jnp.where(active_set.at_max, feasible.max_rate, rate)


def _constraint_term(
    stages: AbstractStages, at: _StepRecord, active_set: ActiveSet, value: Allocation
) -> States:
    """μ · ∂g/∂x, for rate limits g(x, u) that move with the state.

    This is the direct adjoining of mixed constraints (Hartl, Sethi and Vickson, 1995).
    """

    def amounts(state: States) -> Allocation:
        force = known(at.force, stages.force(at.info, state))
        return on_active_set(active_set, stages.feasible_set(at.info, state, force))

    multipliers = _multipliers(active_set, stages.eligible(at.state), value)
    return jax.vjp(amounts, at.state)[1](stages.step * multipliers)[0]


def _by_hand(stages: AbstractStages, adjoint: Adjoint) -> bool:
    """A model's own costates are for the Heun steps of one future."""
    possible = isinstance(stages, Future) and has_costates(stages.problem.model)
    return adjoint == "costates" or (adjoint == "auto" and possible)


def switching_function(
    stages: AbstractStages,
    adjoint: Adjoint,
    observation: Observation,
    allocation: Allocation,
    costate: States,
) -> Allocation:
    """-∂H/∂u: what each unit is worth at the start of a step, given the costates."""
    info, state, force, *_ = observation
    if _by_hand(stages, adjoint):
        point = info.time, info.weight, state, allocation, info.strength, force, costate
        return -_hamiltonian_gradient(stages.problem, *point)[1]

    def hamiltonian(allocation: Allocation) -> Scalar:
        change, cost = stages.rates_of_change(info, state, allocation, force)
        return info.weight * cost.sum() + jnp.sum(costate * change)

    return -jax.grad(hamiltonian)(allocation)


@full_precision
def backward(
    stages: AbstractStages, run: Rollout, adjoint: Adjoint, active_set: ActiveSet | None = None
) -> Sensitivity:
    """Step the costates back through a run.

    Without `active_set`, every other amount in the plan is held fixed. With it, amounts that rest
    on a limit follow that limit as the state moves it.
    """
    back = _back_by_costates if _by_hand(stages, adjoint) else _back_by_autodiff

    def step_back(costate: States, scanned: tuple) -> tuple[States, Sensitivity]:
        at, active = scanned
        earlier, value, strength_value = back(stages, at, costate)
        if active is not None and stages.problem.model.limits_follow_state:
            earlier += _constraint_term(stages, at, active, value)
        return earlier, Sensitivity(value, strength_value, costate)

    last = jax.grad(lambda state: stages.terminal_cost(state))(run.final_state)
    infos = stages.infos._replace(strength=run.strength)
    kept = _StepRecord(infos, run.states, run.allocation, run.forces, run.stage_forces)
    return jax.lax.scan(step_back, last, (kept, active_set), reverse=True)[1]
