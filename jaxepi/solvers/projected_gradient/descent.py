"""One local descent: a direction, its projection, and a line search along it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._arrays import ratio, select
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

_kkt_residual = eqx.filter_jit(kkt_residual)  # So that `begin` and `descend` share one trace.


class Descent(NamedTuple):
    """The best iterate of a descent."""

    run: Rollout
    kkt: KKTResidual
    history: History
    search: Backtracking

    @classmethod
    def begin(cls, stages: AbstractStages, adjoint: Adjoint) -> "Descent":
        """Zeros, for the first iteration to fill in."""
        trial = Trial.of(jnp.zeros(stages.plan_shape, stages.step.dtype))
        run = zeros_like_result(projected_rollout, stages, trial)
        kkt = zeros_like_result(_kkt_residual, stages, run, adjoint, trial.planned)
        return cls(run, kkt, History.like(trial.target), Backtracking(run.loss, jnp.array(0)))


def _propose(stages: AbstractStages, descent: Descent) -> tuple[Trial, Scalar]:
    run, kkt, history, search = descent
    feasible = feasible_sets(stages, run)
    scaling = diagonal_scaling(kkt, feasible.eligible)
    direction, scale = descent_direction(
        stages, run, kkt, feasible.eligible, scaling, history, search.scale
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
    old = descent.kkt
    trial, scale = jax.lax.cond(
        fresh, lambda: (Trial.of(start()), first_scale), lambda: _propose(stages, descent)
    )
    run = projected_rollout(stages, trial, descent.run if stages.keeps_reserve else None)
    accepted = fresh | (run.loss < descent.run.loss)

    def accept() -> tuple[Rollout, KKTResidual, Backtracking]:
        search = descent.search.accept(scale)
        search = select(fresh, search._replace(scale=scale), search)
        return run, _kkt_residual(stages, run, adjoint, old.active_set.stock_price), search

    kept, new, search = jax.lax.cond(
        accepted, accept, lambda: (descent.run, old, descent.search.reject())
    )
    y = ratio(old.value, jnp.abs(descent.run.loss)) - ratio(new.value, jnp.abs(kept.loss))
    history = descent.history.add(new.active_set.rate - old.active_set.rate, y, accepted)
    history = history.cleared(fresh | search.falls_back)
    return Descent(kept, new, history, search)
