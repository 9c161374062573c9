"""One local descent: a direction, its projection, and a line search along it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._arrays import ratio, select
from ...control.limits.allocator import FeasibleSet
from ...control.limits.supplies import PerStepResource
from ...control.lowered.base import AbstractStages
from ...control.lowered.rollout import Rollout, feasible_sets
from ...control.plan import Allocations
from ...control.sensitivity.adjoint import Adjoint
from ...control.sensitivity.optimality import KKTResidual, kkt_residual
from ...models.base import Scalar
from ..base import zeros_like_result
from .direction import descent_direction, diagonal_scaling
from .lbfgs import History
from .line_search import Backtracking
from .projection import Trial, project_onto_stock, projected_rollout
from .starts import Rivals


class Iterate(NamedTuple):
    """What is kept of a plan's run. Its states are not, since they would be copied each time."""

    loss: Scalar
    allocation: Allocations
    kkt: KKTResidual


class Descent(NamedTuple):
    """The best iterate of a descent, the limits that it met, and any rivals to its start."""

    best: Iterate
    feasible: FeasibleSet
    history: History
    search: Backtracking
    rivals: Rivals | None

    @classmethod
    def begin(cls, stages: AbstractStages, adjoint: Adjoint, rivals: Rivals | None) -> "Descent":
        """Zeros, for the first iteration to fill in."""
        trial = Trial.of(jnp.zeros(stages.plan_shape, stages.step.dtype))
        run = zeros_like_result(projected_rollout, stages, trial, None, False)
        best, feasible = zeros_like_result(_appraised, stages, run, adjoint, trial.planned)
        search = Backtracking(best.loss, jnp.array(0))
        return cls(best, feasible, History.like(trial.target), search, rivals)


@eqx.filter_jit  # So that `begin` and `descend` share one trace.
def _appraised(
    stages: AbstractStages, run: Rollout, adjoint: Adjoint, stock_price: PerStepResource
) -> tuple[Iterate, FeasibleSet]:
    kkt = kkt_residual(stages, run, adjoint, stock_price)
    return Iterate(run.loss, run.allocation, kkt), feasible_sets(stages, run)


def _propose(stages: AbstractStages, descent: Descent) -> tuple[Trial, Scalar]:
    (loss, allocation, kkt), feasible, history, search, _ = descent
    scaling = diagonal_scaling(kkt, feasible.eligible)
    direction, scale = descent_direction(
        stages, loss, allocation, kkt, feasible.eligible, scaling, history, search.scale
    )
    target = kkt.active_set.rate + direction * search.step_size
    return project_onto_stock(stages, feasible, target, scaling), scale


def _try_point(
    stages: AbstractStages,
    descent: Descent,
    fresh: Bool[Array, ""],
    start: Callable[[], Allocations],
    first_scale: Scalar,
    adjoint: Adjoint,
) -> Descent:
    """Try a start if `fresh`, or else the line search's next point. Keep it if it is better."""
    old = descent.best
    trial, scale = jax.lax.cond(
        fresh, lambda: (Trial.of(start()), first_scale), lambda: _propose(stages, descent)
    )
    minimums = descent.feasible.lower.sum(axis=-1) if stages.keeps_reserve else None
    run = projected_rollout(stages, trial, minimums, in_batch=False)
    accepted = (run.loss < old.loss) | ~jnp.isfinite(old.loss)
    new, feasible = jax.lax.cond(
        accepted,
        lambda: _appraised(stages, run, adjoint, old.kkt.active_set.stock_price),
        lambda: (old, descent.feasible),
    )
    search = select(accepted, descent.search.accept(scale), descent.search.reject())
    search = select(fresh, Backtracking(scale, jnp.array(0)), search)

    s = new.kkt.active_set.rate - old.kkt.active_set.rate
    y = ratio(old.kkt.value, jnp.abs(old.loss)) - ratio(new.kkt.value, jnp.abs(new.loss))
    history = descent.history.add(s, y, accepted).cleared(fresh | search.falls_back)
    return Descent(new, feasible, history, search, descent.rivals)


def descend(
    stages: AbstractStages,
    descent: Descent,
    fresh: Bool[Array, ""],
    start: Callable[[], Allocations],
    first_scale: Scalar,
    adjoint: Adjoint,
) -> Descent:
    """One iteration. If `fresh`, it is at the best of `start` and its rivals."""
    to_beat = jnp.where(fresh, jnp.inf, descent.best.loss)
    descent = descent._replace(best=descent.best._replace(loss=to_beat))
    rivals = descent.rivals
    if rivals is None:
        return _try_point(stages, descent, fresh, start, first_scale, adjoint)

    # One loop serves the start, its rivals and later points, so that they are compiled once.
    def try_next(carry: tuple[Int[Array, ""], Descent]) -> tuple[Int[Array, ""], Descent]:
        tried, descent = carry

        def rates() -> Allocations:
            return jnp.where(tried == 0, start(), rivals.rates(stages, tried - 1))

        return tried + 1, _try_point(stages, descent, fresh, rates, first_scale, adjoint)

    def any_left(carry: tuple[Int[Array, ""], Descent]) -> Bool[Array, ""]:
        tried, descent = carry
        is_confirmed = (tried == 1) & rivals.are_needless(descent.best.loss)
        return (tried == 0) | (fresh & ~is_confirmed & (tried <= len(rivals.tiers)))

    return jax.lax.while_loop(any_left, try_next, (jnp.array(0), descent))[1]
