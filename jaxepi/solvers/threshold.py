"""What officials do: a fixed rule for doses, and measures that are switched on at a threshold."""

import dataclasses
import itertools
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import number, stop_gradient, traced
from .._programs import program
from ..control.draws import draw_count
from ..control.feasible.reserve import with_rough_reserve
from ..control.objective import counts_infections
from ..control.policy import run_policy
from ..control.problem import Problem
from ..control.simulate import SLACK, Trajectory, trajectory_of, worst_excess
from ..errors import InputError
from ..models.base import Scalar
from .rules import AbstractRule, MostAtRiskFirst, MostContactsFirst, TieredPriority
from .trigger import Trigger, indicator

_THRESHOLDS = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9)
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)


class Threshold(AbstractRule):
    """Give doses by a fixed rule, and switch all measures on when an indicator reaches a threshold.

    The indicator is what the problem's first `Limit` bounds, or else new infections a day. It is
    read at the start of each decision period. Whatever is left out is tuned on a grid: the rule
    kept is that of lowest loss among those that meet the constraints, or else the closest.

    Args:
        doses: The rule for the resources. The default is `MostAtRiskFirst()`, or
            `MostContactsFirst()` if the objective counts infections.
        switch_on: The indicator's value at which the measures begin.
        switch_off: The value below which they end. The default is half of `switch_on`.
        strength: Each one's strength while they last, as a share of its ceiling.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6)}
        >>> problem = je.Problem(model, initial_infected=1, days=100, measures=measures)
        >>> run = je.simulate(problem, je.Threshold(switch_on=10, strength=1))
        >>> round(float(run.infections.max() / problem.step))  # New infections a day.
        13
    """

    name: ClassVar[str] = "threshold"
    doses: AbstractRule | None
    switch_on: Scalar | None
    switch_off: Scalar | None
    strength: Scalar | None

    def __init__(
        self,
        doses: AbstractRule | None = None,
        *,
        switch_on: ArrayLike | None = None,
        switch_off: ArrayLike | None = None,
        strength: ArrayLike | None = None,
    ):
        if doses is not None and not isinstance(doses, AbstractRule):
            raise InputError(f"doses must be a fixed rule such as Uniform(), not {doses!r}.")
        self.doses = doses
        self.switch_on = None if switch_on is None else number("switch_on", switch_on)
        self.switch_off = None if switch_off is None else number("switch_off", switch_off)
        self.strength = None if strength is None else number("strength", strength, high=1.0)
        on, off = self.switch_on, self.switch_off
        if off is not None and (on is None or (not traced(on, off) and off > on)):
            raise InputError("switch_off needs a switch_on that is at least as high.")

    def prepare(self, problem: Problem) -> TieredPriority:
        self._check(problem)
        usual = MostContactsFirst() if counts_infections(problem.objective) else MostAtRiskFirst()
        rule = (self.doses or usual).prepare(problem)
        return _tuned(stop_gradient(problem), rule, self.switch_on, self.switch_off, self.strength)

    def _check(self, problem: Problem) -> None:
        if not problem.measures:
            raise InputError("The threshold rule switches measures, and the problem has none.")

    def _is_baseline(self, problem: Problem) -> bool:
        return bool(problem.measures)

    def is_open_loop(self, problem: Problem) -> bool:
        return False


@program
def _tuned(
    problem: Problem,
    rule: TieredPriority,
    on: Scalar | None,
    off: Scalar | None,
    share: Scalar | None,
) -> TieredPriority:
    thresholds = [on]
    if on is None:
        free = run_policy(problem, dataclasses.replace(rule, trigger=None), with_rough_reserve)
        points = problem.times[:-1], free.states, free.forces, free.strength
        peak = jax.vmap(partial(indicator, problem))(*points).max()
        # Under a limit, the thresholds worth trying lie below it.
        peak /= 1 + worst_excess(problem, Trajectory(problem, free), limits_only=True)
        thresholds = [part * peak for part in _THRESHOLDS]
    grid = itertools.product(thresholds, _SHARES if share is None else [share])
    ons, shares = (jnp.array(column, problem.step.dtype) for column in zip(*grid, strict=True))
    triggers = Trigger(ons, ons / 2 if off is None else jnp.full_like(ons, off), shares)

    def outcome(trigger: Trigger) -> tuple[Scalar, Scalar]:
        policy = dataclasses.replace(rule, trigger=trigger)
        found, _ = trajectory_of(problem, policy, with_rough_reserve)
        return found.loss, worst_excess(problem, found, limits_only=True)

    at_once = len(ons) if draw_count(problem) * problem.steps * rule.tiers.size < 10_000 else None
    losses, excess = jax.lax.map(outcome, triggers, batch_size=at_once)
    closest = excess <= jnp.maximum(excess.min() * (1 + SLACK), SLACK)
    best = jnp.argmin(jnp.where(closest, losses, jnp.inf))
    return dataclasses.replace(rule, trigger=jax.tree.map(lambda leaf: leaf[best], triggers))
