"""Sparing the restarts along a line of a grid, where its ends and its middle need none.

Neighbouring scenarios have much the same optima, and most of a small solve goes to looking for
others. So a stretch of a line is searched in full at three points. If each has one optimum, which a
single descent finds too, the points between them get a single descent. On a dense line, most of
those start between their neighbours' optima.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

import numpy as np

from ..solvers import status
from ..solvers.advice import loses
from ..solvers.base import AbstractSolver
from ..solvers.projected_gradient.solver import ProjectedGradient
from .batches import Row
from .points import Points
from .programs import WORST_OPTIMUM, Task

# With fewer points, they are far apart, and a second program is not worth compiling.
_FEWEST = 32
_MOST = 64
_FEWEST_TO_INTERPOLATE = 128
_NEIGHBOURS = 5
# A single descent must come within this share of the search's loss.
_SAME = 2e-4

ONE_WILL_DO = "one descent will do"
"""Among the figures of a point that was solved both ways, but in no column."""

Tasks = Mapping[int, Task]


class Solve(Protocol):
    def __call__(self, tasks: Tasks, lanes: int | None, in_line: bool = False) -> dict[int, Row]:
        """Run tasks in batches of so many lanes, or else of the usual number.

        Those that are `in_line` are neighbours in order, and may start from each other's optima.
        """
        ...


Search = Callable[[Tasks, Solve], dict[int, Row]]


def has_restarts_to_spare(solver: AbstractSolver | None) -> bool:
    """Restarts that were asked for are always made."""
    return isinstance(solver, ProjectedGradient) and solver.restarts is None


def stretches(points: Points, finished: np.ndarray) -> Iterator[np.ndarray]:
    """The unfinished points of each line in order, in equal parts, if there are enough of them."""
    lines = points.lines()
    if lines.shape[1] < _FEWEST:
        return
    for line in lines:
        left = line[~finished[line]]
        if left.size >= _FEWEST // 2:
            yield from np.array_split(left, -(-left.size // _MOST))


def is_dense(points: Points) -> bool:
    """Whether a start between two neighbours' optima is likely to be better than a coarse solve."""
    return points.lines().shape[1] >= _FEWEST_TO_INTERPOLATE


def neighbours(stretch: np.ndarray) -> list[np.ndarray]:
    """A few at a time, of which the first and the last are solved from scratch."""
    return np.array_split(stretch, -(-stretch.size // _NEIGHBOURS)) if stretch.size else []


def ends_and_middle(stretch: np.ndarray) -> np.ndarray:
    return stretch[[0, len(stretch) // 2, -1]]


def _with_one_descent(tasks: Tasks) -> Tasks:
    """Those that have restarts to spare. The solver may differ from point to point."""
    return {
        point: task._replace(solver=dataclasses.replace(task.solver, restarts=0))
        for point, task in tasks.items()
        if has_restarts_to_spare(task.solver)
    }


def _agree(searched: Row, descended: Row) -> bool:
    converged = searched["code"] == descended["code"] == status.CONVERGED
    best = searched["loss"]
    has_one_optimum = not loses(searched[WORST_OPTIMUM], best)
    return converged and has_one_optimum and descended["loss"] <= best + _SAME * abs(best)


def in_full(tasks: Tasks, solved: Solve) -> dict[int, Row]:
    return solved(tasks, None)


def both_ways(tasks: Tasks, solved: Solve) -> dict[int, Row]:
    """The rows of full searches, which say whether `ONE_WILL_DO`."""
    searched = solved(tasks, 1)
    for point, descended in solved(_with_one_descent(tasks), 1).items():
        searched[point][ONE_WILL_DO] = _agree(searched[point], descended)
    return searched


def by_one_descent(tasks: Tasks, solved: Solve, in_line: bool = False) -> dict[int, Row]:
    """Where that does not converge, the search is made after all."""
    rows = solved(_with_one_descent(tasks), None, in_line)
    rows = {point: row for point, row in rows.items() if row["code"] == status.CONVERGED}
    return rows | solved({point: task for point, task in tasks.items() if point not in rows}, 1)
