"""The few futures that a descent sees, out of the thousands that a chance needs.

The first stand for the loss, one from each stratum of it. The others are guards: they weigh
nothing, and are there because they come nearest to breaking a limit. Their number is fixed, so that
one compiled descent serves for every choice.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...control.limits.outcomes import PathLimit
from ...control.lowered.future import Future
from ...control.lowered.risk import breaches_allowed, highest
from ...control.lowered.stages import Stages
from ..shooting.program import Decisions, Program

# The more things are uncertain, the more ways there are for futures of one loss to differ.
_STRATA_FOR_EACH = 4
_STRATA = 8, 64
# About one future can bind in each decision period.
_GUARDS = 16, 48
# A limit is worth a guard in each period where some future comes within this share of it.
_NEAR = 0.05

Discarded = Bool[Array, "future constraint"]


def _sizes(stages: Stages) -> tuple[int, int]:
    """How many strata and guards."""
    problem = stages.problem
    assert problem.uncertainty is not None
    regions = 0 if problem.drift is None else problem.drift.columns - 1
    strata = int(np.clip(_STRATA_FOR_EACH * (len(problem.uncertainty.keys) + regions), *_STRATA))
    guards = int(np.clip(len(problem.grid.ahead.real_steps), *_GUARDS))
    return (stages.count, 0) if stages.count <= strata + guards else (strata, guards)


def _stratum_by_rank(stages: Stages) -> Int[np.ndarray, " future"]:
    return np.arange(stages.count) * _sizes(stages)[0] // stages.count


class WorkingSet(NamedTuple):
    """The future in each slot, and of all futures, those that may break each constraint."""

    futures: Int[Array, " slot"]
    discarded: Discarded

    @classmethod
    def first(cls, stages: Stages) -> "WorkingSet":
        nobody = jnp.zeros((stages.count, len(stages.problem.constraints)), bool)
        return cls(jnp.arange(sum(_sizes(stages))), nobody)

    def of(self, stages: Stages) -> Stages:
        members = np.bincount(_stratum_by_rank(stages), minlength=len(self.futures))
        weights = jnp.asarray(members / stages.count, stages.step.dtype)
        few = stages.among(self.futures)
        risk = few.risk._replace(weights=weights, discarded=self.discarded[self.futures])
        return dataclasses.replace(few, risk=risk)


class Survey(NamedTuple):
    """A plan's run in every future.

    Attributes:
        paths: The excess over each `Limit` at each step ahead, by its number among the constraints.
        rates: The highest row of the limits on rates, which follow who is left in each future.
    """

    losses: Float[Array, " future"]
    paths: dict[int, Float[Array, "future step"]]
    rates: Float[Array, "future period"]


def survey(program: Program, shares: Decisions) -> Survey:
    plan = program.plan(shares)
    steps = len(plan.allocation)

    def in_future(future: Future) -> tuple:
        loss, by_limit = program.run_in(future, plan)
        paths = {}
        rates = []
        for limit, rows, scale in zip(program.limits, by_limit, program.row_scales, strict=True):
            if isinstance(limit, PathLimit):
                paths[limit.number] = rows.ravel()[:steps]
            elif limit.follows_state:
                rates.append(jnp.where(scale.reshape(rows.shape) > 0, rows, -1.0))
        return loss, paths, jnp.hstack(rates).max(axis=1, initial=-1.0)

    return Survey(*program.stages.map(in_future))


def worst_futures(stages: Stages, found: Survey, fewer: Int[Array, " constraint"]) -> Discarded:
    """Those that each chance allows to break its limit, but for so many `fewer`."""
    risk = stages.risk.at(slice(stages.problem.grid.first, None))
    discarded = WorkingSet.first(stages).discarded
    for number, excess in found.paths.items():
        allowed = breaches_allowed(stages.problem.constraints[number], stages.count)
        if allowed:
            count = jnp.maximum(allowed - fewer[number], allowed // 2)
            discarded = discarded.at[:, number].set(highest(risk.peaks(excess), count))
    return discarded


def path_excess(stages: Stages, found: Survey, discarded: Discarded) -> Float[Array, "future cell"]:
    """The most in each period and under each `Limit`, where a future answers for it."""
    grid = stages.problem.grid
    risk = stages.risk.at(slice(grid.first, None))
    cells = []
    for number, excess in found.paths.items():
        counted = jnp.where(risk.without(discarded[:, number]), excess, -1.0)
        cells.append(jax.vmap(grid.ahead.by_period)(counted).max(axis=2))
    return jnp.hstack(cells)


def representatives(stages: Stages, losses: Float[Array, " future"]) -> Int[Array, " stratum"]:
    """From each stratum, the future whose loss is nearest to its mean."""
    order = jnp.argsort(losses)
    ranked = losses[order][None]
    stratum = _stratum_by_rank(stages)
    within = jnp.asarray(stratum[None] == np.unique(stratum)[:, None])
    means = jnp.mean(jnp.broadcast_to(ranked, within.shape), axis=1, where=within, keepdims=True)
    return order[jnp.where(within, jnp.abs(ranked - means), jnp.inf).argmin(axis=1)]


def with_guards(
    strata: Int[Array, " stratum"],
    before: Int[Array, " slot"],
    binding: Bool[Array, " slot"],
    paths: Float[Array, "future cell"],
    rates: Float[Array, "future period"],
) -> Int[Array, " slot"]:
    """The futures with the best claims to be guards.

    First come the worst in each period where a limit breaks, and then the guards that bind. Next
    are the worst in periods where it nearly breaks, and last the worst of all. Those would not do
    alone, since they may all break it in the same week.
    """
    old = before[len(strata) :]
    if not len(old):
        return before
    cells = jnp.hstack([paths, rates])
    most = cells.max(axis=0)
    still_binds = binding & (cells.max(axis=1)[before] > -_NEAR)
    tiers = jnp.zeros(len(cells), int).at[before].set(jnp.where(still_binds, 2, 0))
    tiers = tiers.at[cells.argmax(axis=0)].max(jnp.select([most > 0, most > -_NEAR], [3, 1], 0))
    claims = tiers.astype(paths.dtype) + jnp.arctan(paths.max(axis=1)) / jnp.pi
    chosen = jax.lax.top_k(claims.at[strata].set(-jnp.inf), len(old))[1].astype(old.dtype)

    # A guard that stays keeps its slot, and so its multipliers.
    stays = jnp.isin(old, chosen)
    newcomers = chosen[jnp.argsort(jnp.isin(chosen, old))]
    vacancy = jnp.cumsum((~stays).astype(old.dtype)) - 1
    return jnp.concatenate([strata, jnp.where(stays, old, newcomers[vacancy])])


def renewed(program: Program, shares: Decisions, before: WorkingSet) -> WorkingSet:
    """The working set for plans near this one, where no multipliers tell which futures bind."""
    stages = program.stages
    found = survey(program, shares)
    discarded = worst_futures(stages, found, jnp.zeros(before.discarded.shape[1], int))
    paths = path_excess(stages, found, discarded) if found.paths else found.rates
    strata = representatives(stages, found.losses)
    may_bind = jnp.ones(len(before.futures), bool)
    futures = with_guards(strata, before.futures, may_bind, paths, found.rates[:, :0])
    return WorkingSet(futures, discarded)
