"""Cutting the planned days into a few phases."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ...control.definition import AbstractProblem, first_step
from ...control.problem import Problem

MOST_PHASES = 4
# The work of finding the phases grows with the square of the places at which they may start.
_MOST_BOUNDS = 120

Bounds = Int[np.ndarray, " bound"]
"""The step at which each phase starts, and the end of the last."""


def phase_by_step(problem: AbstractProblem, bounds: Bounds) -> Int[np.ndarray, " step"]:
    """The past counts as the first phase, and any run-out as the last."""
    return np.searchsorted(bounds[1:-1], np.arange(problem.steps), side="right")


def _possible_bounds(problem: Problem) -> Bounds:
    """The starts of decision periods or else of days, thinned out if there are very many."""
    first = first_step(problem)
    last = problem.grid.last
    steps_a_day = max(round(1 / float(problem.step)), 1)
    period = problem.grid.period or steps_a_day
    thinning = math.ceil((last - first) / (period * _MOST_BOUNDS))
    starts = np.arange(first, last, period * thinning)
    return np.append(starts, last)


def _sums_before(bounds: Bounds, values: np.ndarray) -> np.ndarray:
    """The sum of the values from the first bound up to each."""
    between = np.add.reduceat(values[: bounds[-1]], bounds[:-1])
    return np.insert(between.cumsum(axis=0), 0, 0, axis=0)


def segmentations(
    problem: Problem, values: Float[np.ndarray, "step _"], weights: Float[np.ndarray, " step"]
) -> Iterator[Bounds]:
    """For one phase, two and so on, those within which the values vary least.

    This is segmented least squares, by dynamic programming (Bellman, 1961).
    """
    bounds = _possible_bounds(problem)
    # About its mean, a phase has the squared error Σ w |x|² - |Σ w x|² / Σ w. The first term adds
    # up to the same however the days are cut, so the best cut has the largest sum of the second.
    # Entry [i, j] of these matrices is for a phase from bound i to bound j.
    weight = _sums_before(bounds, weights)
    total = _sums_before(bounds, values * weights[:, None])
    between = weight[None] - weight[:, None]
    # |a - b|² = |a|² + |b|² - 2 a·b, which needs no array of every difference.
    gram = total @ total.T
    squares = np.diag(gram)[None] + np.diag(gram)[:, None] - 2 * gram
    explained = np.divide(squares, between, out=np.full_like(gram, -np.inf), where=between > 0)

    # For each bound, the most that so many phases ending there explain, and their bounds.
    best = explained[0]
    paths = [[0, end] for end in range(len(bounds))]
    for _ in range(min(MOST_PHASES, len(bounds) - 1)):
        yield bounds[paths[-1]]
        longer = best[:, None] + explained
        best = longer.max(axis=0)
        paths = [[*paths[start], end] for end, start in enumerate(longer.argmax(axis=0))]
