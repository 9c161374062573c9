"""Limits on what a plan leads to. A policy cannot be projected onto them, so it may break them."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import dot, ratio
from ...models.base import PerGroup, Scalar
from ...models.schedule import value_at
from ..constraints import Coverage, Limit
from ..definition import AbstractProblem, first_day
from ..observable import Observable
from .base import AbstractLimit, ByStep, Course

# An excess is a share of its limit, or of this share of the people where the limit is about 0.
_LEAST_SCALE = 1e-6

Taken = Float[Array, "future past resource _"]
"""The units a day of the history that there were people to take."""


def limited(problem: AbstractProblem) -> tuple[Observable, ...]:
    """What each `Limit` bounds, which a run must record."""
    return tuple(each.observable for each in problem.constraints if isinstance(each, Limit))


def _scale(problem: AbstractProblem, bound: ByStep) -> ByStep:
    return jnp.maximum(bound, _LEAST_SCALE * problem.model.population.total)


def excess_over(problem: AbstractProblem, level: ByStep, bound: ByStep) -> ByStep:
    return (level - bound) / _scale(problem, bound)


class AbstractOutcomeLimit(AbstractLimit):
    """One of a problem's constraints. `number` is its place among them."""

    number: int = eqx.field(static=True)

    elastic: ClassVar = True

    @abc.abstractmethod
    def outcome(self, problem: AbstractProblem, course: Course) -> tuple[Array, Array]:
        """What a whole run from day 0 comes to, and its excess as a share of the bound."""


class PathLimit(AbstractOutcomeLimit):
    """A `Limit`. `most` is its bound at the end of each step."""

    most: Float[Array, "*step"]

    follows_state: ClassVar = True

    @classmethod
    def of(cls, problem: AbstractProblem, number: int, limit: Limit) -> "PathLimit":
        ends = problem.times[1:]
        return cls(number, value_at(limit.at_most, ends) + jnp.zeros_like(ends))

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        assert course.observed is not None
        column = sum(isinstance(each, Limit) for each in problem.constraints[: self.number])
        return course.observed[:, column], self.most

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return _scale(problem, self.most)

    def outcome(self, problem: AbstractProblem, course: Course) -> tuple[Array, Array]:
        level, bound = self.sides(problem, course)
        excess = excess_over(problem, level, bound)
        return level, jnp.where(problem.planned, excess, -1.0)  # The past cannot be mended.


def deadline_of(problem: AbstractProblem, coverage: Coverage) -> Scalar:
    return problem.step * problem.grid.last if coverage.by_day is None else coverage.by_day


def is_past(problem: AbstractProblem, coverage: Coverage) -> Bool[Array, ""]:
    """Whether its deadline comes before anything that is planned."""
    today = first_day(problem)
    return (deadline_of(problem, coverage) <= today * (1 + 1e-6)) & (today > 0)


def _targets(problem: AbstractProblem, coverage: Coverage) -> PerGroup:
    """The past cannot be mended, so a deadline in it asks for nothing."""
    counts = (problem.model.population.sizes > 0) & ~is_past(problem, coverage)
    return jnp.where(counts, coverage.at_least, 0.0)


def _per_member(problem: AbstractProblem, coverage: Coverage, allocation: Array) -> Array:
    counts = np.isin(problem.model.resources, coverage.doses)
    given = allocation[..., counts, :].sum(axis=-2)
    return ratio(given, jnp.broadcast_to(problem.model.population.sizes, given.shape))


class CoverageFloor(AbstractOutcomeLimit):
    """A `Coverage`.

    Attributes:
        counted: The share of each step that lies before its deadline.
        owed: What the history leaves of each group's target, in the future where that is most.
    """

    counted: Float[Array, "*step"]
    owed: Float[Array, "*step group"]

    cumulative: ClassVar = True
    at_least: ClassVar = True
    once_a_period: ClassVar = True

    @classmethod
    def of(
        cls, problem: AbstractProblem, number: int, coverage: Coverage, taken: Taken | None
    ) -> "CoverageFloor":
        counted = 1 - problem.grid.share_after(deadline_of(problem, coverage))
        owed = _targets(problem, coverage)
        if taken is not None:
            days = problem.step * counted[: problem.grid.latest]
            had = jnp.sum(days[None, :, None] * _per_member(problem, coverage, taken), axis=1)
            owed -= jnp.take_along_axis(had, had.argmin(axis=0)[None], axis=0)[0]
        return cls(number, counted, jnp.broadcast_to(owed, (problem.steps, len(owed))))

    def _coverage(self, problem: AbstractProblem) -> Coverage:
        coverage = problem.constraints[self.number]
        assert isinstance(coverage, Coverage)
        return coverage

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        given = _per_member(problem, self._coverage(problem), course.allocation)
        return self.counted[:, None] * given, self.owed

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        is_last = jnp.arange(len(self.counted)) == len(self.counted) - 1
        return jnp.where(is_last[:, None], _targets(problem, self._coverage(problem))[None], 0.0)

    def outcome(self, problem: AbstractProblem, course: Course) -> tuple[Array, Array]:
        coverage = self._coverage(problem)
        given = _per_member(problem, coverage, course.allocation)
        covered = dot(problem.step * self.counted, given)
        asked = _targets(problem, coverage)
        return covered, jnp.where(asked > 0, 1 - ratio(covered, asked), -1.0)


def outcome_limits(
    problem: AbstractProblem, taken: Taken | None = None
) -> list[AbstractOutcomeLimit]:
    """One for each of a problem's constraints, over every step from day 0."""
    return [
        PathLimit.of(problem, number, constraint)
        if isinstance(constraint, Limit)
        else CoverageFloor.of(problem, number, constraint, taken)
        for number, constraint in enumerate(problem.constraints)
    ]
