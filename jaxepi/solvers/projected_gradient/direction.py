"""The descent direction: two-metric projection (Gafni and Bertsekas, 1984).

Rates on a bound take a scaled gradient step, which may free them. The others take an L-BFGS step
in the null space of the active budget and stock constraints. If the last step met negative
curvature, as on leaving a saddle, the direction also goes on along it (Moré and Sorensen, 1979).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ..._arrays import group_sum, ratio
from ...control.limits.supplies import PerStepResource
from ...control.lowered.base import AbstractStages
from ...control.plan import Allocations
from ...control.sensitivity.optimality import KKTResidual
from ...models.base import Scalar
from .lbfgs import History, inverse_hessian_product

_EXTRAPOLATION = 2.0
# About how long a change in a rate goes on being felt.
_DAYS_FELT = 5.0
# Over more steps than this, sharpening would mostly magnify the kinks at the bounds.
_MOST_STEPS_FELT = 2.0


def diagonal_scaling(kkt: KKTResidual, eligible: Allocations) -> PerStepResource:
    """The size of a unit's value at each step. The metric is Σ eligible × scaling × rate².

    Values span many orders of magnitude over an epidemic. Dividing by this lets early and late
    steps move at one pace.
    """
    weights = kkt.active_set.rate * eligible + 1e-9 * eligible
    typical = ratio(group_sum(weights * jnp.abs(kkt.value)), group_sum(weights))
    typical = jnp.maximum(typical, kkt.active_set.stock_price)
    floor = jnp.finfo(typical.dtype).eps * typical.max(axis=0, keepdims=True)
    return jnp.where(floor > 0, jnp.maximum(typical, floor), 1.0)


def _null_space_projection(
    stages: AbstractStages,
    allocation: Allocations,
    kkt: KKTResidual,
    people: Allocations,
    scaling: PerStepResource,
) -> Callable[[Allocations], Allocations]:
    """Project a change in the rates of `people`, so that it keeps every total that is at its limit.

    A step that spends its budget has a total of its own. Other steps share one, up to the next
    step that ends with no stock in hand.
    """
    spent = kkt.active_set.budget_spent
    free = group_sum(people)
    if stages.stock is None:
        response = ratio(spent.astype(free.dtype), free)
        return lambda change: change - (response * group_sum(people * change))[..., None]
    steps = len(spent)
    own = jnp.arange(steps)[:, None]
    used = stages.step * jnp.cumsum(allocation.sum(axis=-1), axis=0)
    runs_out = used >= stages.stock.received * (1 - jnp.finfo(used.dtype).eps ** 0.6)
    until = jax.lax.cummin(jnp.where(runs_out, own, steps), reverse=True)
    constraint = jnp.where(spent, own, steps + until)

    def total(values: PerStepResource) -> PerStepResource:
        by_resource = jax.vmap(lambda v, c: jax.ops.segment_sum(v, c, 2 * steps + 1)[c], 1, 1)
        return by_resource(values, constraint)

    response = ratio(jnp.where(spent | (until < steps), 1 / scaling, 0.0), total(free / scaling))
    return lambda change: change - (response * total(group_sum(people * change)))[..., None]


def _sharpened(
    stages: AbstractStages, rate: Allocations, weights: Allocations, change: Allocations
) -> Allocations:
    """A rough inverse of the Hessian times a change, in the metric `weights`.

    What a group's rate does to its people fades at some pace a, to which the rate itself adds. So
    the Hessian is about exp(−a |t − s|), whose inverse is a − (d²/dt²) / a.
    """
    steps_felt = jnp.minimum(_DAYS_FELT / stages.step, _MOST_STEPS_FELT)
    # The barrier keeps the padding out of the loop below, which a CPU can then vectorise.
    all_weights, all_changes = jax.lax.optimization_barrier(
        [jnp.pad(part, ((1, 1), (0, 0), (0, 0))) for part in (weights, change)]
    )
    bend = sum(
        jnp.minimum(weights, all_weights[neighbours]) * (all_changes[neighbours] - change)
        for neighbours in (slice(None, -2), slice(2, None))
    )
    return (1 + _DAYS_FELT * rate) * change - steps_felt**2 * ratio(bend, weights)


def descent_direction(
    stages: AbstractStages,
    loss: Scalar,
    allocation: Allocations,
    kkt: KKTResidual,
    eligible: Allocations,
    scaling: PerStepResource,
    history: History,
    scale: Scalar,
) -> tuple[Allocations, Scalar]:
    """A change in the rates to project, and the scale of its gradient part.

    `history` holds changes in the gradient of the log loss, which varies less than the loss's own.
    """
    free = ~(kkt.active_set.at_min | kkt.active_set.at_max)
    people = jnp.where(free, eligible, 0.0)
    weights = people * scaling[..., None]
    inverse = (1 / scaling)[..., None]
    keep_totals = _null_space_projection(stages, allocation, kkt, people, scaling)

    def tangent(change: Allocations) -> Allocations:
        return jnp.where(free, keep_totals(change), 0.0)

    def precondition(y: Allocations) -> Allocations:
        return tangent(y * (jnp.abs(loss) * inverse))

    def dot(a: Allocations, b: Allocations) -> Scalar:
        return jnp.sum(group_sum(weights * a * b))

    sharpened = partial(_sharpened, stages, kkt.active_set.rate, weights)
    s, y = history.pair(0)
    y = precondition(y)
    curvature = jnp.where(history.added > 0, dot(s, y), 0.0)
    # These are the scales at which each guess at the inverse Hessian fits the newest pair best.
    plain = ratio(curvature, dot(y, y))
    sharp = ratio(curvature, dot(y, sharpened(y)))
    scale = jnp.clip(jnp.where(plain > 0, plain, scale), 1e-6, 1e4)

    def initial(change: Allocations) -> Allocations:
        return scale * jnp.where(plain > 0, ratio(sharp, plain) * sharpened(change), change)

    steepest = kkt.value * inverse
    reduced = tangent(steepest)
    newton = inverse_hessian_product(history, reduced, initial, dot, precondition)
    newton += jnp.where(curvature < 0, _EXTRAPOLATION * s, 0.0)
    return tangent(newton) + scale * (steepest - reduced), scale
