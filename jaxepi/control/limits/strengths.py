"""Limits on the strengths of measures."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import lesser, stack
from ...models.base import Scalar
from ..definition import AbstractProblem
from ..measures import Strength, Strengths
from .base import AbstractLimit, ByStep, Course, Wording, before_each_rise, finite


def strength_ceilings(problem: AbstractProblem) -> Strengths:
    """The highest strength of each measure at each step that is planned, and 0 at the others."""
    rows = [
        measure.max_strength * problem.grid.share_open(measure.start_day)
        for measure in problem.measures.values()
    ]
    return jnp.where(problem.planned[:, None], stack(rows, problem.times[1:]).T, 0.0)


def strength_totals(problem: AbstractProblem) -> Strength:
    """The most strength-days of each measure; infinite if there is no such limit."""
    totals = [jnp.inf if each.total is None else each.total for each in problem.measures.values()]
    return jnp.array(totals, problem.step.dtype)


def strength_days_left(problem: AbstractProblem) -> Strength:
    spent = 0.0 if problem.history is None else problem.step * problem.history.strength.sum(axis=0)
    return jnp.maximum(strength_totals(problem) - spent, 0.0)


class Ceiling(AbstractLimit):
    """`max_strength` and `start_day`. `held` is the lowest ceiling of the step's period."""

    most: Float[Array, "*step measure"]
    held: Float[Array, "*step measure"]

    is_mean: ClassVar = True
    once_a_period: ClassVar = True

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        assert course.strength is not None
        return course.strength, self.most

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return jnp.zeros_like(self.most)  # A solver's unknowns range only up to the ceiling.

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(tuple(problem.measures), "has a strength of", "the ceiling then is")

    def cut_strength(self, wanted: Strength, strength_days: Strength, days: Scalar) -> Strength:
        return lesser(jnp.where(wanted < 0, 0.0, wanted), self.held)


class StrengthTotal(AbstractLimit):
    """`total` of each measure. `left` is what the history leaves of it."""

    total: Float[Array, "*step measure"]
    left: Float[Array, "*step measure"]

    cumulative: ClassVar = True
    on_totals: ClassVar = True
    once_a_period: ClassVar = True

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        assert course.strength is not None
        return course.strength, self.left

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return before_each_rise(self.left)

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(tuple(problem.measures), "has used", "the total strength-days are")

    def cut_strength(self, wanted: Strength, strength_days: Strength, days: Scalar) -> Strength:
        lasting = jnp.maximum(finite(self.total) - strength_days, 0.0) / days
        return jnp.where(jnp.isfinite(self.total), lesser(wanted, lasting), wanted)
