"""Sparing the restarts along a line of a grid, where its ends and its middle need none.

Neighbouring scenarios have much the same optima, and most of a small solve goes to looking for
others. So a stretch of a line is searched in full at three points. If each has one optimum, which a
single descent finds too, the points between them get a single descent.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..solvers import status
from ..solvers.advice import loses
from ..solvers.base import AbstractSolver
from ..solvers.projected_gradient.solver import ProjectedGradient
from .batches import Row
from .points import Points
from .programs import WORST_OPTIMUM, Task

# With fewer points, they are far apart, and a second program is not worth compiling.
FEWEST = 32
_MOST = 64
# A single descent must come within this share of the search's loss.
_SAME = 2e-4

Tasks = Mapping[int, Task]


def has_restarts_to_spare(solver: AbstractSolver | None) -> bool:
    """Restarts that were asked for are always made."""
    return isinstance(solver, ProjectedGradient) and solver.restarts is None


def stretches(points: Points, finished: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """The unfinished points of each line in order, in equal parts of at most so many."""
    for line in points.lines():
        left = line[~finished[line]]
        if left.size:
            yield from np.array_split(left, -(-left.size // min(most, _MOST)))


def _with_one_descent(tasks: Tasks) -> Tasks:
    return {
        point: task._replace(solver=dataclasses.replace(task.solver, restarts=0))
        for point, task in tasks.items()
    }


def _agree(searched: Row, descended: Row) -> bool:
    converged = searched["code"] == descended["code"] == status.CONVERGED
    best = searched["loss"]
    has_one_optimum = not loses(searched[WORST_OPTIMUM], best)
    return converged and has_one_optimum and descended["loss"] <= best + _SAME * abs(best)


def solved_along(
    tasks: Tasks,
    solved: Callable[[Tasks], dict[int, Row]],
    alone: Callable[[Tasks], dict[int, Row]],
) -> dict[int, Row]:
    """The tasks are a stretch, in order. `solved` runs some in batches, and `alone` one by one."""
    order = list(tasks)
    if len(order) < FEWEST // 2 or not has_restarts_to_spare(tasks[order[0]].solver):
        return solved(tasks)
    tried = {point: tasks[point] for point in (order[0], order[len(order) // 2], order[-1])}
    between = {point: task for point, task in tasks.items() if point not in tried}
    searched = alone(tried)
    descended = alone(_with_one_descent(tried))
    if not all(_agree(searched[point], descended[point]) for point in tried):
        return searched | solved(between)
    rows = solved(_with_one_descent(between))
    short = {
        point: between[point] for point, row in rows.items() if row["code"] != status.CONVERGED
    }
    return searched | rows | (alone(short) if short else {})
