"""What officials do: a fixed rule for doses, and measures that are switched on at a threshold."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import number, stop_gradient, traced, tracing
from ..compiling.programs import program
from ..control.constraints import Limit
from ..control.definition import AbstractProblem, draw_count
from ..control.draws import central_guess
from ..control.lowered.stages import lower
from ..control.lowered.trajectory import SLACK, Trajectory, trajectory_of, worst_excess
from ..control.problem import Problem
from ..control.simulate import one_pool_if_large
from ..errors import InputError
from ..models.base import Scalar
from .rules import AbstractRule, TieredPriority, usual_order
from .trigger import Trigger

_THRESHOLDS = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9)
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
_MOST_CELLS_BATCHED = 10_000


class Threshold(AbstractRule):
    """Give doses by a fixed rule, and switch all measures on when an indicator reaches a threshold.

    The indicator is what the problem's first `Limit` bounds, or else new infections a day. It is
    read at the start of each decision period. Whatever is left out is tuned on a grid: the rule
    kept is that of lowest loss among those that meet the constraints, or else the closest.

    It is a trigger rule of two tiers that sees the truth, with no delay and no noise. With `Tiers`,
    it switches between the lowest and one other.

    Args:
        doses: The rule for the resources. The default is each supply's `order`, or else
            `MostAtRiskFirst()`, or `MostContactsFirst()` if the objective counts infections.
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
        on = self.switch_on
        off = self.switch_off
        if off is not None and (on is None or (not traced(on, off) and off > on)):
            raise InputError("switch_off needs a switch_on that is at least as high.")

    def prepare(self, problem: Problem) -> TieredPriority:
        self.check_options(problem)
        rule = usual_order(problem) if self.doses is None else self.doses.prepare(problem)
        return _tuned(stop_gradient(problem), rule, self.switch_on, self.switch_off, self.strength)

    def check_options(self, problem: Problem) -> None:
        if not problem.measures:
            raise InputError("The threshold rule switches measures, and the problem has none.")
        if problem.tiers is not None and self.strength is not None:
            raise InputError("strength does not go with tiers, which set the strengths. Remove it.")

    def is_baseline_for(self, problem: Problem) -> bool:
        return bool(problem.measures)

    def is_open_loop(self, problem: Problem) -> bool:
        return False


@program
def _highest_worth_trying(problem: AbstractProblem, free: Trajectory) -> Scalar:
    """The indicator's peak with no measure. Under a limit, useful thresholds lie below that."""
    pairs = zip(problem.constraints, free.details.levels, strict=True)
    limited = [levels for constraint, levels in pairs if isinstance(constraint, Limit)]
    levels = limited[0] if limited else free.infections.sum(axis=1) / problem.step
    return levels.max() / (1 + worst_excess(problem, free, limits_only=True))


@program
def _grid(
    problem: AbstractProblem,
    highest: Scalar | None,
    on: Scalar | None,
    off: Scalar | None,
    share: Scalar | None,
) -> Trigger:
    """Every pair of a threshold and the strengths to switch on."""
    dtype = problem.step.dtype
    if problem.tiers is None:
        ceilings = jnp.stack([measure.max_strength for measure in problem.measures.values()])
        shares = jnp.array(_SHARES if share is None else [share], dtype)
        lowest = jnp.zeros_like(ceilings)
        higher = shares[:, None] * ceilings[None]
        min_days = jnp.zeros((), dtype)
    else:
        table = jnp.asarray(problem.tiers.table(problem.measures))
        lowest = table[0]
        higher = table[1:]
        min_days = problem.tiers.min_days
    thresholds = jnp.array([on] if highest is None else [part * highest for part in _THRESHOLDS])
    ons = jnp.repeat(thresholds, len(higher))[:, None]
    higher = jnp.tile(higher, (len(thresholds), 1))
    return Trigger(
        enter_at=ons,
        leave_below=ons / 2 if off is None else jnp.full_like(ons, off),
        levels=jnp.stack([jnp.broadcast_to(lowest, higher.shape), higher], axis=1),
        min_days=jnp.full(len(ons), min_days),
    )


@program
def _score(problem: AbstractProblem, run: Trajectory) -> Float[Array, "2"]:
    return jnp.stack([run.loss, worst_excess(problem, run, limits_only=True)])


@program
def _best(triggers: Trigger, scores: Float[Array, "trigger 2"]) -> Trigger:
    losses, excess = scores.T
    closest = excess <= jnp.maximum(excess.min() * (1 + SLACK), SLACK)
    best = jnp.argmin(jnp.where(closest, losses, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], triggers)


def _tuned(
    problem: Problem,
    rule: TieredPriority,
    on: Scalar | None,
    off: Scalar | None,
    share: Scalar | None,
) -> TieredPriority:
    pools = one_pool_if_large(problem)
    highest = None
    if on is None:
        guess = lower(central_guess(problem), pools)
        highest = _highest_worth_trying(problem, trajectory_of(guess, rule, rough=True))
    triggers = _grid(problem, highest, on, off, share)
    stages = lower(problem, pools)

    def score(trigger: Trigger) -> Float[Array, "2"]:
        policy = dataclasses.replace(rule, trigger=trigger)
        return _score(problem, trajectory_of(stages, policy, rough=True))

    if tracing() or traced(problem, rule, triggers):
        small = draw_count(problem) * problem.steps * rule.tiers.size < _MOST_CELLS_BATCHED
        scores = jax.lax.map(score, triggers, batch_size=len(triggers.levels) if small else None)
    else:  # One by one, since the program that runs a rule is then compiled already.
        rows = zip(*jax.device_get(jax.tree.leaves(triggers)), strict=True)
        scores = [score(Trigger(*jax.device_put(row))) for row in rows]
        scores = jax.device_put(np.stack(scores))
    return dataclasses.replace(rule, trigger=_best(triggers, scores))
