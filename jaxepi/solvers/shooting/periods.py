"""What is known of each decision period beforehand: the ranges of its unknowns, and its rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import lesser
from ...control.limits.base import find, finite
from ...control.limits.kinds import feasible_within
from ...control.limits.strengths import StrengthTotal
from ...control.lowered.heun import StepInfo, infos_by_period
from ...control.lowered.stages import Stages
from ...control.plan import Allocations

Vector = Float[Array, " _"]

# A range is wider than its limits let it use, so that they are all rows, and have multipliers.
_RANGE = 2.0
_FULLEST_RESERVOIR = 1e6


class Period(NamedTuple):
    """What is known of a period beforehand. Many may be stacked.

    Attributes:
        infos: Of each step within it.
        days: Their lengths, which are 0 for steps that only fill the last period up.
        ranges: The top of each unknown: the amounts, the strengths, and any threshold.
        settled: What is added to each unknown. Where a decision is settled, its range is 0.
        scales: What each limit's excess is measured against, at each step; 0 if it cannot bind.
    """

    infos: StepInfo
    days: Float[Array, "*period within"]
    is_last: Bool[Array, "*period"]
    ranges: Float[Array, "*period decision"]
    settled: Float[Array, "*period decision"] | None
    scales: tuple[Float[Array, "..."], ...]

    def with_settled(self, chosen: Float[Array, "*period decision"]) -> Array:
        return chosen if self.settled is None else chosen + self.settled


def threshold_range(stages: Stages) -> float:
    """Of the threshold for the worst share. It is centred on 0, and as wide as precision allows."""
    return 2000.0 if stages.step.itemsize == 8 else 50.0


def _amount_ranges(stages: Stages, firsts: StepInfo) -> Allocations:
    """From what could be given if everyone were eligible, and all the stock so far were left."""
    problem = stages.problem
    everyone = jnp.broadcast_to(problem.model.population.sizes, stages.plan_shape[1:])
    reservoirs = problem.model.reservoir_compartments()
    if reservoirs and problem.supplies:
        # What a reservoir may come to hold is not known, so the supply alone sets its range.
        is_reservoir = np.isin(problem.model.compartments, reservoirs)[:, None]
        acts_on_one = problem.model.eligible(jnp.where(is_reservoir, everyone[:1], 0.0)) > 0
        everyone = jnp.where(acts_on_one, _FULLEST_RESERVOIR * everyone, everyone)
    fastest = jnp.full_like(everyone, 1 / stages.step)
    feasible = jax.vmap(
        lambda limits: feasible_within(problem, limits, everyone, fastest, None, stages.step)
    )(firsts.limits)
    most = feasible.budget
    if stages.stock is not None:
        received = problem.grid.ahead.by_period(stages.stock.received)[:, 0]
        most = jnp.minimum(most, received / stages.step)
    return _RANGE * jnp.minimum(feasible.upper, most[..., None])


def periods_of(stages: Stages) -> Period:
    problem = stages.problem
    grid = problem.grid.ahead
    real = grid.real_steps
    infos = infos_by_period(problem, stages.infos)
    firsts = jax.tree.map(lambda column: column[:, 0], infos)
    is_last = jnp.arange(len(real)) == len(real) - 1

    amounts = _amount_ranges(stages, firsts)
    settled = stages.settled
    if settled is not None:
        amounts = jnp.where(settled.resources[None, :, None], 0.0, amounts)
    ranges = [amounts.reshape(len(real), -1)]
    totals = find(firsts.limits, StrengthTotal)
    if totals is not None and firsts.max_strength is not None:
        days = stages.step * jnp.asarray(real.sum(axis=1, keepdims=True), amounts.dtype)
        lasting = jnp.where(jnp.isfinite(totals.left), _RANGE * finite(totals.left) / days, jnp.inf)
        assert settled is not None
        ranges.append(jnp.where(settled.measures, 0.0, lesser(firsts.max_strength, lasting)))
    if stages.risk.worst_share is not None:
        ranges.append(threshold_range(stages) * is_last[:, None].astype(amounts.dtype))

    def by_period(scale: Array) -> Array:
        counts = (infos.length > 0).reshape(real.shape + (1,) * (scale.ndim - 1))
        return jnp.where(counts, grid.by_period(scale), 0.0)

    by_step = grid.held(amounts)
    scales = tuple(by_period(each.scale(problem, by_step)) for each in stages.infos.limits)
    days = jnp.where(real, stages.step, 0.0)
    tops = jnp.hstack(ranges)
    return Period(infos, days, is_last, tops, _settled_decisions(stages, tops.shape[1]), scales)


def _settled_decisions(stages: Stages, decisions: int) -> Float[Array, "period decision"] | None:
    if stages.settled is None:
        return None
    amounts, strength = stages.settled.plan
    # Amounts that use a supply up would leave a barrier no room.
    inside = 1 - (1e-7 if stages.step.itemsize == 8 else 1e-5)
    both = jnp.hstack([inside * amounts.reshape(len(amounts), -1), strength])
    return jnp.pad(both, ((0, 0), (0, decisions - both.shape[1])))
