"""One local descent: a direction, its projection, and a line search along it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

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


class Iterate(NamedTuple):
    """What is kept of a plan's run. Its states are not, since they would be copied each time."""

    loss: Scalar
    allocation: Allocations
    kkt: KKTResidual


class Descent(NamedTuple):
    """The best iterate of a descent, and the limits that it met."""

    best: Iterate
    feasible: FeasibleSet
    history: History
    search: Backtracking

    @classmethod
    def begin(cls, stages: AbstractStages, adjoint: Adjoint) -> "Descent":
        """Zeros, for the first iteration to fill in."""
        trial = Trial.of(jnp.zeros(stages.plan_shape, stages.step.dtype))
        run = zeros_like_result(projected_rollout, stages, trial)
        best, feasible = zeros_like_result(_appraised, stages, run, adjoint, trial.planned)
        search = Backtracking(best.loss, jnp.array(0))
        return cls(best, feasible, History.like(trial.target), search)


@eqx.filter_jit  # So that `begin` and `descend` share one trace.
def _appraised(
    stages: AbstractStages, run: Rollout, adjoint: Adjoint, stock_price: PerStepResource
) -> tuple[Iterate, FeasibleSet]:
    kkt = kkt_residual(stages, run, adjoint, stock_price)
    return Iterate(run.loss, run.allocation, kkt), feasible_sets(stages, run)


def _propose(stages: AbstractStages, descent: Descent) -> tuple[Trial, Scalar]:
    (loss, allocation, kkt), feasible, history, search = descent
    scaling = diagonal_scaling(kkt, feasible.eligible)
    direction, scale = descent_direction(
        stages, loss, allocation, kkt, feasible.eligible, scaling, history, search.scale
    )
    target = kkt.active_set.rate + direction * search.step_size
    return project_onto_stock(stages, feasible, target, scaling), scale


def descend(
    stages: AbstractStages,
    descent: Descent,
    fresh: Bool[Array, ""],
    start: Callable[[], Allocations],
    first_scale: Scalar,
    adjoint: Adjoint,
) -> Descent:
    """Try one point: the rates that `start` gives at first, and then the line search's next."""
    old = descent.best
    trial, scale = jax.lax.cond(
        fresh, lambda: (Trial.of(start()), first_scale), lambda: _propose(stages, descent)
    )
    minimums = descent.feasible.lower.sum(axis=-1) if stages.keeps_reserve else None
    run = projected_rollout(stages, trial, minimums)
    accepted = fresh | (run.loss < old.loss)

    def accept() -> tuple[Iterate, FeasibleSet, Backtracking]:
        search = descent.search.accept(scale)
        search = select(fresh, search._replace(scale=scale), search)
        return *_appraised(stages, run, adjoint, old.kkt.active_set.stock_price), search

    new, feasible, search = jax.lax.cond(
        accepted, accept, lambda: (old, descent.feasible, descent.search.reject())
    )
    s = new.kkt.active_set.rate - old.kkt.active_set.rate
    y = ratio(old.kkt.value, jnp.abs(old.loss)) - ratio(new.kkt.value, jnp.abs(new.loss))
    history = descent.history.add(s, y, accepted).cleared(fresh | search.falls_back)
    return Descent(new, feasible, history, search)
