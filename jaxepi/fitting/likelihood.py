"""What a model expects of some counts, and how likely they then are.

Series that are made alike, as those of many places are, are worked out together. Each would
otherwise add its own part to the program, and to the time that takes to compile.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..control.lowered.future import Future
from ..control.lowered.rollout import Recording, replay
from ..control.observable import Observable
from ..control.plan import only_history
from ..control.problem import Problem
from ..models.base import Scalar
from ..models.delays import as_mixture
from ..models.schedule import Schedule
from .counts import Counts, joined, possible_counts
from .noise import PerCount, log_probabilities

Levels = Float[Array, "step observable group"]
Owners = Int[np.ndarray, "count 1"]
"""The series of each count."""

# Added to every mean, so that a count where the model expects nobody has a finite likelihood.
_LEAST_EXPECTED = 1e-6
# Negative-binomial noise of this size is Poisson noise, but for counts of many millions.
_POISSON_SIZE = 1e9


def _in_every_group(series: Counts) -> Observable:
    return Observable(people_in=series.counted.people_in, flow=series.counted.flow)


def watched_by(series: Sequence[Counts]) -> tuple[Observable, ...]:
    """What a run must record by group, each thing once."""
    return tuple(dict.fromkeys(map(_in_every_group, series)))


def expected_counts(problem: Problem, series: Sequence[Counts]) -> PerCount:
    """The mean of each count, if nothing is done but the problem's history."""
    recording = Recording(watched_by(series), by_group=True)
    run = replay(Future.from_day_zero(problem), only_history(problem), recording=recording)
    assert run.levels is not None
    return counts_of_run(problem, series, run.levels)


def counts_of_run(problem: Problem, series: Sequence[Counts], levels: Levels) -> Array:
    """The mean of each count, series after series. The first levels are those of `watched_by`."""
    watched = watched_by(series)

    def making(each: Counts) -> tuple:
        numbers, structure = jax.tree.flatten((each.reported, each.delay, each.weekdays))
        groups = len(each.counted.members(problem.model))
        shapes = [number.shape for number in numbers]
        return _in_every_group(each), groups, structure, shapes, each.complete is None

    means = []
    for (counted, *_), alike in itertools.groupby(series, making):
        means.append(_means(problem, list(alike), levels[:, watched.index(counted)]))
    return jnp.concatenate(means)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _means(problem: Problem, alike: list[Counts], by_group: Float[Array, "step group"]) -> PerCount:
    counted = _in_every_group(alike[0])
    times = problem.step * jnp.arange(len(by_group) + 1, dtype=by_group.dtype)
    if counted.people_in:
        first = counted.by_group(problem.model, problem.initial_state, {})
        by_group = jnp.vstack([first, by_group])
    else:
        times = times[:-1] + problem.step / 2
    levels = _ascertained(problem, alike, by_group, times)

    owner = np.repeat(np.arange(len(alike)), [len(each.days) for each in alike])
    days = jnp.concatenate([each.days for each in alike])
    period = jnp.concatenate([each.period for each in alike])
    delays = jax.tree.map(lambda part: part[owner], _stacked([as_mixture(s.delay) for s in alike]))
    starts = days[:, None] - delays.days
    if counted.people_in:
        by_delay = _level_at(levels, problem.step, starts, owner[:, None])
    else:
        ends = starts + period[:, None]
        by_delay = _flow_between(levels, problem.step, starts, ends, owner[:, None])
    means = jnp.sum(delays.shares * by_delay, axis=1)

    if alike[0].weekdays is not None:
        factors = _stacked([each.weekdays for each in alike])
        means *= _weekday_effect(factors[owner], days, period)
    if alike[0].complete is not None:
        means *= joined([each.complete for each in alike])
    return jnp.maximum(means, 0.0) + _LEAST_EXPECTED


def _ascertained(
    problem: Problem,
    alike: list[Counts],
    by_group: Float[Array, "time group"],
    times: Float[Array, " time"],
) -> Float[Array, "time series"]:
    """What each series will count of its groups."""
    members = np.stack([each.counted.members(problem.model) for each in alike])
    own = by_group[:, members]
    reported = _stacked([each.reported for each in alike])
    if isinstance(reported, Schedule):
        late = jnp.stack([as_mixture(each.delay).mean for each in alike])
        shares = jax.vmap(lambda schedule, late: schedule(times + late))(reported, late)
        return shares.T * own.sum(axis=2)
    if reported.ndim == 1:
        return reported[None] * own.sum(axis=2)
    return jnp.sum(jnp.take_along_axis(reported, members, axis=1)[None] * own, axis=2)


def _weekday_effect(factors: Float[Array, "count 7"], days: PerCount, period: PerCount) -> PerCount:
    """The mean factor over each count's days."""

    def so_far(time: PerCount) -> Float[Array, "count 7"]:
        weeks, rest = jnp.divmod(time[:, None], 7.0)
        return weeks + jnp.clip(rest - jnp.arange(7, dtype=time.dtype)[None], 0.0, 1.0)

    length = jnp.where(period > 0, period, 1.0)
    of_each = so_far(days + length) - so_far(days)
    return jnp.sum(of_each * factors, axis=1) / (length * factors.mean(axis=1))


def _level_at(
    levels: Float[Array, "time series"], step: Scalar, times: Array, owner: Owners
) -> Array:
    """In straight lines between the steps, and before day 0 as on it."""
    place = jnp.clip(times / step, 0, len(levels) - 1)
    index = jnp.minimum(jnp.floor(place), len(levels) - 2)
    before = levels[index.astype(int), owner]
    after = levels[index.astype(int) + 1, owner]
    return before + (place - index) * (after - before)


def _flow_between(
    rates: Float[Array, "step series"], step: Scalar, starts: Array, ends: Array, owner: Owners
) -> Array:
    """The integral of a rate that is constant in each step, and before day 0 is as on it."""
    place = jnp.minimum(jnp.stack([starts, ends]) / step, len(rates))
    index = jnp.clip(jnp.floor(place), 0, len(rates) - 1)
    at = index.astype(int), owner[None]
    # Late in a large wave, a count is a small difference of two large totals. So keep what
    # rounding takes from the totals, and take the difference of that too.
    nothing = jnp.zeros_like(rates[:1])
    totals = jnp.cumsum(jnp.vstack([nothing, rates]), axis=0)
    lost = jnp.cumsum(jnp.vstack([nothing, rates - jnp.diff(totals, axis=0)]), axis=0)
    parts = totals[at], lost[at], (place - index) * rates[at]
    return step * sum(after - before for before, after in parts)


def log_likelihoods(
    series: Sequence[Counts], means: PerCount, sizes: Float[Array, " series"]
) -> tuple[PerCount, PerCount]:
    """Of each count, and the size of its noise. A size is infinite for Poisson noise."""
    lengths = [len(each.days) for each in series]
    count_sizes = sizes[np.repeat(np.arange(len(series)), lengths)]
    is_poisson = np.repeat([each.noise == "poisson" for each in series], lengths)
    if any(each.complete_sd is not None for each in series):
        doubts = [
            jnp.zeros_like(each.days) if each.complete_sd is None else each.complete_sd
            for each in series
        ]
        # Doubt about a share adds its variance to the relative variance of the count.
        count_sizes = 1 / (1 / jnp.minimum(count_sizes, _POISSON_SIZE) + joined(doubts) ** 2)
        is_poisson[:] = False
    counts, log_weights = map(jnp.asarray, possible_counts(series))
    if counts.shape[1] == 1:
        return log_probabilities(counts[:, 0], means, count_sizes, is_poisson), count_sizes
    by_value = jax.vmap(lambda own: log_probabilities(own, means, count_sizes, is_poisson), 1, 1)
    return jax.nn.logsumexp(by_value(counts) + log_weights, axis=1), count_sizes
