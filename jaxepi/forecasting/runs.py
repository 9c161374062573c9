"""Running each draw of a fit on past its counts."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import full_precision
from ..control.definition import first_step
from ..control.limits.outcomes import limited
from ..control.lowered.base import Observation
from ..control.lowered.future import Future
from ..control.lowered.heun import idle_infos
from ..control.lowered.rollout import Recording, rollout
from ..control.observable import Observable
from ..control.outcomes import all_outcomes
from ..control.plan import Plan, as_plan
from ..control.problem import Problem
from ..control.uncertainty import drift_shocks
from ..errors import InputError
from ..fitting.counts import last_fitted
from ..fitting.likelihood import counts_of_run, watched_by
from ..fitting.posterior import Point, Posterior, in_batches
from ..fitting.result import NO_EPIDEMIC, FittedModel
from ..models.drift import Knots
from .calendar import Calendar
from .rt import brought_and_spent


class Asked(NamedTuple):
    """What every draw is run under, and what is wanted of it.

    Attributes:
        counts: For each series, the days and the periods of the counts to come.
        whole: Whether the outcomes and the limits are wanted too.
        rt_steps: The steps at which Rt is wanted, in each of so many `regions`.
    """

    done: Plan
    counts: list[tuple[np.ndarray, np.ndarray]]
    whole: bool
    rt_steps: np.ndarray | None
    regions: int


class Runs(NamedTuple):
    """`levels` are those of the limits, and then of each part of each outcome."""

    means: Float[Array, "*draw count"]
    sizes: Float[Array, "*draw series"]
    levels: Float[Array, "*draw step observable"]
    brought_and_spent: Float[Array, "*draw day strain 2 region"] | None


def outcome_parts(problem: Problem) -> dict[str, tuple[Observable, ...]]:
    return all_outcomes(problem.objective, problem.outcomes)


def steps_until(problem: Problem, time: float) -> int:
    # The margin keeps rounding from adding a step.
    return math.ceil(time / float(problem.step) - 1e-6)


def what_is_done(model: FittedModel, steps: int, plan: Plan | None) -> Plan:
    """The history as far as it was known. Then the plan, or else the last measures and no doses."""
    problem = model.problem
    counted = steps_until(problem, float(last_fitted(model.series)))
    known = first_step(problem)
    if model.known_until < np.inf:
        known = min(known, steps_until(problem, model.known_until))
    now = max(counted, known)

    def by_step(given: Any) -> Any:
        def padded(part: Array) -> np.ndarray:
            kept = np.asarray(part)[:steps]
            return np.pad(kept, [(0, steps - len(kept))] + [(0, 0)] * (kept.ndim - 1))

        return jax.tree.map(padded, as_plan(problem, given))

    history = problem.history
    strength = history.strength if history is not None and problem.measures else None
    done = by_step(0.0 if history is None else Plan(history.allocation, strength))
    planned = by_step(0.0 if plan is None else plan)
    if plan is None and planned.strength is not None and now:
        planned.strength[:] = done.strength[min(now, steps) - 1]
    return jax.tree.map(lambda past, rest: np.concatenate([past[:now], rest[now:]]), done, planned)


@full_precision
def _run(posterior: Posterior, asked: Asked, point: Point, shocks: Knots) -> Runs:
    problem, series, _, sizes, _ = posterior.at(point)
    if problem.drift is not None:
        problem = eqx.tree_at(lambda p: p.drift, problem, problem.drift.with_shocks(shocks))
    # What is forecast is each count as it will be in the end.
    final = {"until": None, "at_most": None, "complete": None, "complete_sd": None}
    to_come = [
        each.replace(days=days, values=jnp.zeros_like(days), period=period, **final)
        for each, (days, period) in zip(series, asked.counts, strict=True)
    ]
    counted = watched_by(to_come)
    others = (*limited(problem), *sum(outcome_parts(problem).values(), ())) if asked.whole else ()

    allocation, strength = asked.done
    infos = idle_infos(problem, jnp.arange(len(allocation)), strength)
    future = Future(problem, problem.initial_state, jnp.zeros_like(problem.step), infos)

    def follow(observation: Observation, wanted: Array, _: None) -> tuple:
        record = None
        if asked.rt_steps is not None:
            by_group = brought_and_spent(problem, observation.info, observation.state)
            record = by_group.reshape(len(by_group), 2, asked.regions, -1).sum(axis=3)
        return future.takeable(observation, wanted), record, None

    recording = Recording((*counted, *others), by_group=True)
    run, record = rollout(future, follow, allocation, recording=recording)
    assert run.levels is not None
    means = counts_of_run(problem, to_come, run.levels)
    levels = run.levels[:, len(counted) :].sum(axis=2)
    return Runs(means, sizes, levels, None if record is None else record[asked.rt_steps])


@eqx.filter_jit
def _run_all(posterior: Posterior, asked: Asked, points: Array, shocks: Array) -> Runs:
    return jax.vmap(functools.partial(_run, posterior, asked))(points, shocks)


def run_draws(model: FittedModel, calendar: Calendar, asked: Asked, seed: int) -> Any:
    """`Runs`, in NumPy. Past the problem's horizon, each draw's drift gets moves of its own."""
    drift = model.problem.drift
    knots = columns = 1
    if drift is not None:
        knots = max(drift.knots_until(calendar.ends[-1] + 1) - drift.knots, 0)
        columns = drift.columns
    shocks = drift_shocks(seed, len(model.points), knots, columns)
    run_all = functools.partial(_run_all, model.posterior, asked)
    runs = in_batches(run_all, model.problem, model.points, shocks)
    if not all(np.isfinite(part).all() for part in (runs.means, runs.levels)):
        raise InputError(NO_EPIDEMIC)
    return runs
