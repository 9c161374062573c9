"""What follows the last day, if nothing more is done."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...compiling.programs import program
from ...models.base import State
from ...models.schedule import value_at
from ...population.individuals import Pools
from ..constraints import Limit
from ..definition import AbstractProblem, plan_shape, run_size
from ..limits.outcomes import excess_over, limited
from .base import Observation
from .future import Future
from .heun import idle_infos
from .over_draws import over_draws
from .risk import Risk
from .rollout import Recording, rollout
from .trajectory import is_stable

# A year takes in every season, and lets a wave grow back from far less than one case.
_DAYS = 365
_MOST_STEPS = 100_000


class Peak(NamedTuple):
    """Where a limit comes nearest to breaking. `excess` is a share of the bound."""

    excess: Float[Array, "*future"]
    value: Float[Array, "*future"]
    bound: Float[Array, "*future"]
    day: Float[Array, "*future"]


class RunOn(NamedTuple):
    """The days after the horizon.

    Attributes:
        to_come: What each outcome comes to in them.
        peaks: For each `Limit`, in the worst of the futures that must keep it on the last day.
        stable: Whether the steps were short enough.
    """

    to_come: Float[Array, "future outcome"]
    peaks: tuple[Peak, ...]
    stable: Bool[Array, ""]


def steps_after(problem: AbstractProblem) -> int:
    """A year's worth. The step must be a number that can be seen."""
    return min(max(round(_DAYS / float(problem.step)), 1), _MOST_STEPS)


def _worst(peaks: Peak) -> Peak:
    at = peaks.excess.argmax()
    return Peak(*(figure[at] for figure in peaks))


@partial(program, often=True)
def run_on(problem: AbstractProblem, ends: Float[Array, "future row group"], steps: int) -> RunOn:
    """From the state in which each future ended."""
    no_measures = jnp.zeros((steps, len(problem.measures)), problem.step.dtype)
    numbers = problem.steps + jnp.arange(steps)
    infos = idle_infos(problem, numbers, no_measures if problem.measures else None)
    days = infos.time + problem.step
    nothing = jnp.zeros(plan_shape(problem)[1:], days.dtype)
    limits = [each for each in problem.constraints if isinstance(each, Limit)]

    def give_nothing(observation: Observation, given: None, memory: None) -> tuple:
        return nothing, None, None

    def in_future(draw: AbstractProblem, start: State) -> tuple:
        future = Future(draw, start, jnp.zeros_like(draw.step), infos)
        recording = Recording(limited(draw), audit=True, pools=Pools(None, ()))
        run, _ = rollout(future, give_nothing, recording=recording)
        assert run.audit is not None
        peaks = []
        for at, limit in enumerate(limits):
            assert run.levels is not None
            levels = run.levels[:, at]
            bounds = value_at(limit.at_most, days) + jnp.zeros_like(days)
            peaks.append(_worst(Peak(excess_over(draw, levels, bounds), levels, bounds, days)))
        return None, (run.audit.amounts.sum(axis=0), peaks, is_stable(future, run))

    _, (to_come, peaks, stable) = over_draws(in_future, problem, (ends,), run_size(problem))
    risk = Risk.of(problem).at(slice(-1, None))

    def worst_that_answers(limit: Limit, peaks: Peak) -> Peak:
        answers = risk.answering(limit, peaks.excess[:, None])[:, 0]
        return _worst(peaks._replace(excess=jnp.where(answers, peaks.excess, -1.0)))

    return RunOn(to_come, tuple(map(worst_that_answers, limits, peaks)), stable.all())
