"""Limits on what a plan leads to. A policy cannot be projected onto them, so it may break them."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import dot, ratio
from ...models.base import PerGroup
from ...models.transitions import value_at
from ..constraints import Coverage, Limit
from ..definition import AbstractProblem
from ..observable import Observable
from .base import AbstractLimit, ByStep, Course

# An excess is a share of its limit, or of this share of the people where the limit is about 0.
_LEAST_SCALE = 1e-6


def limited(problem: AbstractProblem) -> tuple[Observable, ...]:
    """What each `Limit` bounds, which a run must record."""
    return tuple(each.observable for each in problem.constraints if isinstance(each, Limit))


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
        return jnp.maximum(self.most, _LEAST_SCALE * problem.model.population.total)

    def outcome(self, problem: AbstractProblem, course: Course) -> tuple[Array, Array]:
        level, bound = self.sides(problem, course)
        excess = (level - bound) / self.scale(problem, course.allocation)
        return level, jnp.where(problem.planned, excess, -1.0)  # The past cannot be mended.


class CoverageFloor(AbstractOutcomeLimit):
    """A `Coverage`. `counted` is the share of each step that lies before its deadline."""

    counted: Float[Array, "*step"]

    cumulative: ClassVar = True
    at_least: ClassVar = True
    once_a_period: ClassVar = True

    @classmethod
    def of(cls, problem: AbstractProblem, number: int, coverage: Coverage) -> "CoverageFloor":
        deadline = problem.grid.horizon if coverage.by_day is None else coverage.by_day
        return cls(number, 1 - problem.grid.share_after(deadline))

    def _coverage(self, problem: AbstractProblem) -> Coverage:
        coverage = problem.constraints[self.number]
        assert isinstance(coverage, Coverage)
        return coverage

    def _asked(self, problem: AbstractProblem) -> PerGroup:
        return jnp.where(problem.model.population.sizes > 0, self._coverage(problem).at_least, 0.0)

    def _per_member(self, problem: AbstractProblem, allocation: ByStep) -> ByStep:
        counts = np.isin(problem.model.resources, self._coverage(problem).doses)
        given = allocation[:, counts].sum(axis=1)
        return ratio(given, jnp.broadcast_to(problem.model.population.sizes, given.shape))

    def _covered(self, problem: AbstractProblem, allocation: ByStep) -> PerGroup:
        """By amounts for every step from day 0."""
        counted = self.of(problem, self.number, self._coverage(problem)).counted
        return dot(problem.step * counted, self._per_member(problem, allocation))

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        level = self.counted[:, None] * self._per_member(problem, course.allocation)
        owed = self._asked(problem)
        if problem.history is not None:
            owed -= self._covered(problem, problem.history.allocation)
        return level, jnp.broadcast_to(owed, level.shape)

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        is_last = jnp.arange(len(self.counted)) == len(self.counted) - 1
        return jnp.where(is_last[:, None], self._asked(problem)[None], 0.0)

    def outcome(self, problem: AbstractProblem, course: Course) -> tuple[Array, Array]:
        covered = self._covered(problem, course.allocation)
        asked = self._asked(problem)
        return covered, jnp.where(asked > 0, 1 - ratio(covered, asked), -1.0)


def outcome_limits(problem: AbstractProblem) -> list[AbstractOutcomeLimit]:
    """One for each of a problem's constraints, over every step from day 0."""
    return [
        PathLimit.of(problem, number, constraint)
        if isinstance(constraint, Limit)
        else CoverageFloor.of(problem, number, constraint)
        for number, constraint in enumerate(problem.constraints)
    ]
