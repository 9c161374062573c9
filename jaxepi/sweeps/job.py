"""From some points of a sweep to their rows of results. This is what a thread or a worker runs."""

import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..compiling.xla import Options
from ..control.definition import check_chances
from ..control.lowered.run_on import steps_after
from ..control.simulate import AnyPlan, prepared
from ..errors import InputError
from ..scenario.load import Scenario
from ..solvers import status
from ..stochastic.on_graph import in_model
from .batches import Batches, Row
from .lines import Search, Tasks
from .memory import scenario_bytes
from .outcomes import columns
from .programs import WORST_OPTIMUM, Task

# The statuses of a point that has no result: its batch crashed, or its values were refused.
FAILED = "failed"
INVALID = "invalid"
LOST = {
    "status": FAILED,
    "message": "Every worker that tried this batch died. Lower the memory limit.",
}
_LONGEST_MESSAGE = 500


@dataclass(frozen=True)
class Job:
    """All that is the same for every point.

    A batch has at most `lanes` scenarios on each device, and takes at most `memory` bytes there.
    The `options` are for the compiler.
    """

    scenario: Scenario
    plan: AnyPlan | None
    optimise: bool
    same_people: bool
    lanes: int
    memory: float
    options: Options

    def lanes_for(self, task: Task) -> int:
        solver = task.solver if self.optimise else None
        each = scenario_bytes(task.problem, solver, self.same_people)
        return int(np.clip(self.memory // each, 1, self.lanes))


class Chunk(NamedTuple):
    """The values of some points, by their numbers, and how to search them for optima."""

    points: Mapping[int, Mapping[str, Any]]
    search: Search


def _form(task: Task) -> Hashable:
    """Tasks of one form can be stacked, and share their compiled programs."""
    arrays, structure = jax.tree.flatten(eqx.filter(task, eqx.is_array))
    return structure, tuple(array.shape for array in arrays), task.steps_after


def run_chunk(job: Job, chunk: Chunk, stop: threading.Event | None = None) -> dict[int, Row]:
    def solve(tasks: Tasks, lanes: int | None, in_line: bool = False) -> dict[int, Row]:
        if not tasks:
            return {}
        batches = _batches(job, tasks, lanes)
        return batches.solved_in_line(stop) if in_line else dict(batches.solved(stop))

    rows: dict[int, Row] = {}
    alike: dict[Hashable, dict[int, Task]] = {}
    for index, point in chunk.points.items():
        try:
            task = _task(job, point)
        except InputError as error:
            rows[index] = {"status": INVALID, "message": str(error)}
            continue
        alike.setdefault(_form(task), {})[index] = task
    for tasks in alike.values():
        try:
            solved = chunk.search(tasks, solve) if job.optimise else {}
            scored = {} if job.plan is None else dict(_batches(job, tasks).scored())
            for index, task in tasks.items():
                rows[index] = _row(task, solved.get(index, {}), scored.get(index, {}))
        except jax.errors.JaxRuntimeError as error:
            message = str(error)[:_LONGEST_MESSAGE]
            rows |= {index: {"status": FAILED, "message": message} for index in tasks}
    return rows


def _batches(job: Job, tasks: Tasks, lanes: int | None = None) -> Batches:
    first = next(iter(tasks.values()))
    lanes = lanes or job.lanes_for(first)
    return Batches(tasks, _form(first), lanes, job.same_people, job.options)


def _task(job: Job, point: Mapping[str, Any]) -> Task:
    scenario = job.scenario.replace(point)
    problem = scenario.problem
    check_chances(problem)
    plan = None if job.plan is None else prepared(problem, job.plan)
    return Task(problem, in_model(scenario.solver, problem), plan, steps_after(problem))


def _row(task: Task, solved: Row, scored: Row) -> Row:
    code = solved.pop("code", status.FIXED_RULE)
    solved.pop(WORST_OPTIMUM, None)
    if not scored.pop("stable", True):
        code = status.STEP_TOO_LONG
    ending = status.Status(np.array(code))  # pyright: ignore[reportArgumentType]
    row = {"status": str(ending), "message": "" if ending.ok else ending.message}
    if code == status.STEP_TOO_LONG:
        return row
    rules = scored.pop("rules", {}) | solved.pop("rules", {})
    optimal = solved.pop("achieved", None)
    if not scored:
        return solved | row | columns(task.problem, optimal, rules, None)
    row |= columns(task.problem, scored.pop("achieved"), rules, optimal)
    if solved:
        # The fixed plan's figures take the plain names, so the optimum's need others.
        solved["optimal_loss"] = solved["loss"]
        solved["regret"] = scored["loss"] - solved["loss"]
        if "excess" in solved:
            solved["optimal_excess"] = solved["excess"]
    return solved | scored | row
