"""Derivatives of an optimal loss by the envelope theorem (Milgrom and Segal, 2002).

At a stationary plan, the loss moves with a parameter as the Lagrangian does with the plan and its
multipliers held fixed. So no solver's iterations need differentiating.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import nondifferentiable_backward
from jaxtyping import Array, Float

from ...errors import InputError
from ...models.base import Scalar
from ..definition import AbstractProblem
from ..limits.base import find
from ..limits.supplies import Budget
from ..lowered.base import AbstractStages, Observation
from ..lowered.rollout import replay, rollout
from ..plan import Allocations
from .adjoint import ActiveSet, on_active_set
from .optimality import KKTResidual, kkt_residual

_REMEDY = "Differentiate simulate(problem, plan) for a fixed plan, or take finite differences."


def _lagrangian(stages: AbstractStages, kkt: KKTResidual) -> Scalar:
    """The loss with each active rate limit met, plus the priced excess over budget and stock."""

    def decide(observation: Observation, active: ActiveSet, _: None) -> tuple:
        return on_active_set(active, stages.feasible_set(*observation[:3])), None, None

    active = kkt.active_set
    price = kkt.marginal_value
    # Where the two bounds meet, it is the upper that counts if a unit there is worth its price.
    at_max = active.at_max & (~active.at_min | (kkt.value > price[..., None]))
    run = rollout(stages, decide, active._replace(at_max=at_max))[0]
    daily = run.allocation.sum(axis=-1)

    def priced(multiplier: Array, used: Array, limit: Array) -> Scalar:
        return jnp.sum(multiplier * (used - jnp.where(multiplier > 0, limit, 0.0)))

    budget = find(stages.infos.limits, Budget)
    assert budget is not None
    excess = priced(stages.step * (price - active.stock_price), daily, budget.most)
    if stages.stock is not None:
        falls = -jnp.diff(active.stock_price, axis=0, append=0.0)
        excess += priced(falls, stages.step * jnp.cumsum(daily, axis=0), stages.stock.received)
    return run.loss + excess / stages.people


def lagrangian_at(stages: AbstractStages, plan: Allocations) -> Callable[[AbstractStages], Scalar]:
    """The Lagrangian as a function of the stages, with the multipliers that price a plan."""
    return partial(_lagrangian, kkt=kkt_residual(stages, replay(stages, plan), "auto"))


@jax.custom_jvp
def _first_order(arrays: Any) -> Any:
    return arrays


@_first_order.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(f"An optimal loss has first derivatives only. {_REMEDY}")


@eqx.filter_custom_jvp
def optimal_loss(problem: AbstractProblem, answer: tuple, loss: Scalar) -> Scalar:
    """`loss`, which is that of a stationary plan, with its derivative by the problem.

    `answer` holds the solver, its last state and its plan.
    """
    return loss


@optimal_loss.def_jvp
def _optimal_loss_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    problem, (solver, state, plan), loss = primals
    arrays, rest = eqx.partition(problem, eqx.is_inexact_array)
    fixed = eqx.combine(_first_order(arrays), rest)
    _, slope = eqx.filter_jvp(solver.lagrangian_of(fixed, state, plan), (fixed,), tangents[:1])
    return loss, slope


@jax.custom_jvp
def without_derivative(value: Float[Array, "*shape"], loss: Scalar) -> Float[Array, "*shape"]:
    """`value`, whose derivative is an error in reverse mode and NaN in forward mode.

    Forward mode computes every output's derivative, used or not, so it cannot refuse.
    """
    return value


@without_derivative.defjvp
def _undefined(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    message = f"Of a solution, only the loss has a derivative. {_REMEDY}"
    undefined = nondifferentiable_backward(jnp.nan * tangents[1], msg=message)
    return without_derivative(*primals), jnp.broadcast_to(undefined, primals[0].shape)
