"""Running tasks of one form in batches, which are refilled as their members converge."""

import threading
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from ..compiling.xla import Options
from ..control.sensitivity.adjoint import ActiveSet
from ..solvers import loop, status
from . import programs
from .programs import Batch, Task, batched

Row = dict[str, Any]

# In place of a point's number, for a lane that holds padding or whose task has left it.
_EMPTY = -1
_FIRST_CALL = threading.Lock()
_compiled: set[Hashable] = set()


class _Begun(NamedTuple):
    """A batch whose solves have started. `points` is changed in place, as lanes empty and fill."""

    points: np.ndarray
    batch: Batch
    state: loop.LoopState


def _rows(figures: programs.Figures, points: np.ndarray) -> Iterator[tuple[int, Row]]:
    leaves, structure = jax.tree.flatten(jax.device_get(figures))
    for lane in np.flatnonzero(points != _EMPTY):
        own = [leaf[lane] if leaf.ndim > 1 else leaf[lane].item() for leaf in leaves]
        yield int(points[lane]), jax.tree.unflatten(structure, own)


class Batches:
    """Tasks under the numbers of their points. A batch has `lanes` of them on each device."""

    def __init__(
        self,
        tasks: Mapping[int, Task],
        form: Hashable,
        lanes: int,
        same_people: bool,
        options: Options = (),
    ):
        self._tasks = tasks
        self._form = (form, lanes, options)
        self._options = options
        self._same_people = same_people
        self._devices = tuple(jax.local_devices())
        self._size = lanes * len(self._devices)

    def _stacked(self) -> Iterator[tuple[np.ndarray, Batch]]:
        """The point in each lane, and the batch. Padding keeps to one shape and one compilation."""
        waiting = list(self._tasks)
        for start in range(0, len(waiting), self._size):
            points = waiting[start : start + self._size]
            padding = self._size - len(points)
            tasks = [self._tasks[point] for point in points]
            tasks += [tasks[-1]] * padding
            batch = programs.stack(tasks, self._same_people, self._devices)
            yield np.array(points + [_EMPTY] * padding), batch

    def _run(self, function: Any, *arguments: Any) -> Any:
        """Call a program. Threads take turns at the first call, so that only one builds it."""
        first = (function, self._form) not in _compiled
        with _FIRST_CALL if first else nullcontext():
            result = batched(function, self._devices, self._options)(*arguments)
        _compiled.add((function, self._form))
        return result

    def scored(self) -> Iterator[tuple[int, Row]]:
        for points, batch in self._stacked():
            yield from _rows(self._run(programs.score, batch), points)

    def _begun(self) -> Iterator[_Begun]:
        for points, batch in self._stacked():
            yield _Begun(points, batch, self._run(programs.begin, batch))

    def _refilled(self, current: _Begun, spare: _Begun) -> _Begun:
        """Move as many of the spare batch's tasks as fit into the empty lanes of this one."""
        free = np.flatnonzero(current.points == _EMPTY)
        moving = np.flatnonzero(spare.points != _EMPTY)[: free.size]
        filled = free[: moving.size]
        current.points[filled] = spare.points[moving]
        spare.points[moving] = _EMPTY

        sources = np.full(self._size, _EMPTY)
        sources[filled] = moving
        lanes = (current.batch.own, current.state)
        others = (spare.batch.own, spare.state)
        own, state = programs.refilled(lanes, others, sources, self._devices)
        return _Begun(current.points, current.batch._replace(own=own), state)

    def _advanced(self, begun: _Begun, stop: threading.Event | None) -> _Begun:
        if stop is not None and stop.is_set():
            raise CancelledError
        return begun._replace(state=self._run(programs.advance, begun.batch, begun.state))

    def solved_in_line(self, stop: threading.Event | None) -> dict[int, Row]:
        """The ends as usual. Each other task starts between the one before it and the last."""
        if self._size > 1 or len(self._tasks) < 3:
            return dict(self.solved(stop))
        rows: dict[int, Row] = {}

        def optimum(points: np.ndarray, batch: Batch, *neighbours: Any) -> ActiveSet:
            begin = programs.begin_between if neighbours else programs.begin
            begun = _Begun(points, batch, self._run(begin, batch, *neighbours))
            while np.array(begun.state.code).item() == status.RUNNING:
                begun = self._advanced(begun, stop)
            rows.update(_rows(self._run(programs.finish, batch, begun.state), points))
            return begun.state.state.best.kkt.active_set

        first, *between, last = self._stacked()
        latest = optimum(*first)
        end = optimum(*last)
        for done, task in enumerate(between):
            share = np.full(1, 1 / (len(between) - done + 1), end.rate.dtype)
            latest = optimum(*task, latest, end, share)
        return rows

    def solved(self, stop: threading.Event | None) -> Iterator[tuple[int, Row]]:
        """Under vmap a loop runs until its slowest member ends. So once half of a batch have,
        members of the next take their lanes. Between strides the host reads only the statuses."""
        begun = self._begun()
        current = next(begun)
        spare = next(begun, None)
        while (current.points != _EMPTY).any():
            current = self._advanced(current, stop)
            codes = np.array(current.state.code)
            running = (current.points != _EMPTY) & (codes == status.RUNNING)
            # With no task left to take a lane, the batch runs until all have ended.
            share_to_wait_for = 0.0 if spare is None else 0.5
            if running.mean() > share_to_wait_for:
                continue

            figures = self._run(programs.finish, current.batch, current.state)
            yield from _rows(figures, np.where(running, _EMPTY, current.points))
            current.points[~running] = _EMPTY
            while spare is not None and (current.points == _EMPTY).any():
                current = self._refilled(current, spare)
                if (spare.points == _EMPTY).all():
                    spare = next(begun, None)
