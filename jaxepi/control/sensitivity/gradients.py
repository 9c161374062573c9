"""The gradient of the loss, and a check of its three derivations against each other."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Numbers, full_precision, ratio
from ...errors import InputError
from ...models.base import Allocation, Scalar, has_costates
from ..definition import plan_shape
from ..limits.base import PerResource
from ..lowered.base import Observation
from ..lowered.closed_loop import run_policy
from ..lowered.future import Future
from ..lowered.rollout import replay, rollout
from ..lowered.stages import lower
from ..plan import (
    Allocations,
    Plan,
    ahead,
    as_allocations,
    as_plan,
    with_empty_past,
    with_empty_run_out,
)
from ..policy import AbstractPolicy
from ..problem import Problem
from ..simulate import simulate
from .adjoint import Adjoint, backward, check_adjoint


@eqx.filter_jit
def _loss_and_gradient(problem: Problem, plan: Plan, adjoint: Adjoint) -> tuple[Scalar, Plan]:
    stages = lower(problem)

    def in_future(future: Future) -> tuple[Scalar, Plan]:
        run = replay(future, *ahead(problem, plan))
        return run.loss, Plan(*backward(future, run, adjoint)[:2])

    losses, values = stages.map(in_future)
    loss, weights = jax.value_and_grad(stages.risk.loss)(losses)
    weights *= -problem.step / stages.people
    gradient = jax.tree.map(full_precision(lambda x: jnp.tensordot(weights, x, 1)), values)
    return loss, with_empty_run_out(problem, with_empty_past(problem, gradient))


def loss_and_gradient(
    problem: Problem, allocation: Plan | Numbers, adjoint: Adjoint = "auto"
) -> tuple[Scalar, Any]:
    """The loss of a plan, and its derivative by each amount given, with the others held fixed.

    Args:
        problem: The epidemic.
        allocation: Units a day, shaped (step, resource, group). For a `Plan`, the derivative is
            a `Plan` too, with that by each strength.
        adjoint: `"costates"` for the model's hand-derived equations, `"autodiff"`, or `"auto"`
            for the first where the model has them.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> loss, gradient = je.loss_and_gradient(problem, 1.0)
        >>> (gradient[0, 0] * town.total).round().tolist()  # Infections, by a dose on day 0.
        [-2.0, -1.0]
    """
    check_adjoint(adjoint)
    loss, gradient = _loss_and_gradient(problem, as_plan(problem, allocation), adjoint)
    return loss, gradient if isinstance(allocation, Plan) else gradient.allocation


class GradientCheck(NamedTuple):
    """How far the gradients differ, each relative to the size of the one by autodiff.

    Attributes:
        relative_error: Hand-derived costates against autodiff; `None` if the model has none.
        finite_difference_error: Central differences against autodiff, along random directions.
        passed: Whether both are as small as the precision allows: 1e-10 and 1e-5 in float64.
    """

    relative_error: float | None
    finite_difference_error: float
    passed: bool


class _InteriorPolicy(AbstractPolicy):
    """Random amounts well inside every limit, where the loss is smooth."""

    shares: Allocations

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        feasible = observation.feasible
        # Slow enough that no group runs out of eligible people.
        most = feasible.eligible * jnp.minimum(feasible.max_rate, 1 / problem.grid.horizon)
        affordable = ratio(jnp.minimum(feasible.budget, most.sum(axis=-1)), most.sum(axis=-1))
        return most * affordable[:, None] * self.shares[observation.info.number], memory


@eqx.filter_jit
def _in_every_draw(problem: Problem, policy: AbstractPolicy) -> Allocations:
    amounts = lower(problem).map(lambda future: run_policy(future, policy).allocation)
    return with_empty_past(problem, amounts.min(axis=0))


@eqx.filter_jit
def _loss(plan: Plan, problem: Problem) -> Scalar:
    def follow(_: Observation, given: Allocation, __: None) -> tuple:
        return given, None, None

    stages = lower(problem)
    allocation, strength = ahead(problem, with_empty_run_out(problem, plan))
    losses = stages.map(lambda future: rollout(future, follow, allocation, None, strength)[0].loss)
    return stages.risk.loss(losses)


def _along(plan: Plan, way: Plan, distance: float) -> Plan:
    return jax.tree.map(lambda here, change: here + distance * change, plan, way)


def check_gradients(problem: Problem, *, seed: int = 0) -> GradientCheck:
    """Compare hand-derived costates, autodiff and finite differences at a random plan.

    Autodiff here differentiates the whole integration, and shares nothing with the backward pass
    that the costates take. Amounts and strengths are checked apart, and the worse error is given.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.check_gradients(problem).passed
        True
    """
    random = np.random.default_rng(seed)
    dtype = problem.step.dtype
    shares = as_allocations(problem, random.uniform(0.2, 0.8, plan_shape(problem)))
    strength = random.uniform(0.05, 0.3, (problem.steps, len(problem.measures)))
    policy = _InteriorPolicy(shares)
    allocation = simulate(problem, policy).allocation
    if problem.uncertainty is not None:  # The mean could be too much for the severest draw.
        allocation = _in_every_draw(problem, policy)
    plan = as_plan(problem, Plan(allocation, strength if problem.measures else None))
    parts = [at for at, part in enumerate(plan) if part is not None and part.size]
    if not parts:
        raise InputError("There is no resource and no measure, so there is no gradient to check.")
    autodiff = jax.device_get(eqx.filter_jit(jax.grad(_loss))(plan, problem))
    eps = float(jnp.finfo(dtype).eps)

    def mismatch(other: Numbers, reference: np.ndarray) -> float:
        error = np.linalg.norm(np.asarray(other, float) - reference)
        return float(error / max(np.linalg.norm(reference), np.finfo(dtype).tiny))

    finite = 0.0
    passed = True
    nudge = eps**0.25
    noise = 100 * eps * abs(float(_loss(plan, problem))) / nudge
    for at in parts:
        differences, slopes = np.zeros((2, 3))
        for trial in range(3):
            way = [None if part is None else 0 * part for part in plan]
            way[at] = plan[at] * jnp.asarray(random.uniform(0, 1, plan[at].shape), dtype)
            above, below = (_loss(_along(plan, Plan(*way), d), problem) for d in (nudge, -nudge))
            differences[trial] = (above - below) / (2 * nudge)
            slopes[trial] = np.sum(autodiff[at].astype(float) * np.asarray(way[at]))
        error = mismatch(differences, slopes)
        finite = max(finite, error)
        passed &= error <= max(1e-5, 1e5 * eps) or np.abs(differences - slopes).max() <= noise
    if not has_costates(problem.model):
        return GradientCheck(None, finite, bool(passed))
    by_hand = loss_and_gradient(problem, plan, "costates")[1]
    costates = max(mismatch(by_hand[at], autodiff[at]) for at in parts)
    return GradientCheck(costates, finite, bool(passed and costates <= max(1e-10, 1000 * eps)))
