"""The `sweep` function."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import limits
from .._workers import Workers, pool, thread_count
from ..compiling.xla import xla_options
from ..control.definition import coupling_keys, draw_count, keeps_reserve
from ..control.plan import as_plan
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.simulate import AnyPlan, check_kept_size
from ..errors import InputError, check_count, warn
from ..io.store.output import check_destination, write_results
from ..io.text.files import FileLike
from ..scenario.load import Scenario, load_scenario
from ..scenario.settings import keys_behind
from ..stochastic.on_graph import OnGraph, in_model
from . import lines
from .batches import Row
from .job import LOST, Chunk, Job, run_chunk
from .journal import Journal
from .memory import scenario_bytes
from .points import Columns, Points, make_points
from .results import SWEEP_FILES, Results, sweep_advice, sweep_files

# On a CPU, batching solves pays only where a problem is so small that overheads dominate.
_CPU_LANES = 32
_CELLS_BATCHED_ON_CPU = 4000
_MOST_LANES = 1024
# A batch is refilled from the others of its chunk, and a chunk is saved when all have ended.
_BATCHES_A_CHUNK = 4
_SUPPLIES = ("testing", "vaccination", "resources", "stockpiles", "measures")
# An infinite limit on memory is taken as this many bytes, from which counts can be worked out.
_MOST_MEMORY = 1e18


def sweep(
    scenario: Scenario | str | os.PathLike[str],
    grid: Columns | None = None,
    *,
    samples: Columns | FileLike | None = None,
    plan: AnyPlan | None = None,
    optimise: bool = True,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    memory_limit: float = 2e9,
    threads: int | None = None,
    batch_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    force: bool = False,
) -> xr.Dataset:
    """Solve a scenario at many values of its keys, in batches over all local devices or on Dask.

    Args:
        scenario: A scenario, or the path of one.
        grid: Values for keys such as `"disease.r0"`. Every combination is solved.
        samples: In place of a grid, a table with a column for each key: a mapping, a data frame or
            a file. Every row is solved.
        plan: A plan or a policy to score at every point. `loss` is then that plan's, and
            `regret` is what it loses against the point's own `optimal_loss`.
        optimise: With a plan, False scores it alone, which is far faster.
        out: A folder for the results. Batches are saved there as they end, and the same call
            resumes from them.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        memory_limit: Bytes for all the batches in flight here, or for each one on a Dask worker.
        threads: Batches in flight on this machine. The default uses every core.
        batch_size: The most scenarios that a device takes in one batch. The default suits it.
        progress: Called with the scenarios finished and their total.
        force: Start again if `out` holds another sweep, and replace edited files.

    Returns:
        A dataset with a dimension for each key of a grid, or the dimension `sample`. A scenario
        that fails has its own `status` and `message`, and NaN to mark its missing numbers.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("town.toml").write_text('''
        ... population = { generator = "barabasi-albert", people = 1000 }
        ... disease = { r0 = 2, infectious_days = 5, initial_infected = 5, closure = "mean-field" }
        ... vaccination = { per_day = "1%" }
        ... time = { days = 100, step = 0.5 }
        ... ''')
        >>> grid = {"disease.r0": [1.5, 2, 3]}
        >>> found = je.sweep("town.toml", grid, plan=je.Uniform(), optimise=False)
        >>> found["loss"].dims, bool((found["loss"].diff("disease.r0") > 0).all())
        (('disease.r0',), True)
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    points = make_points(scenario, grid, samples)
    if plan is None and not optimise:
        raise InputError("With nothing to optimise, a sweep needs a plan to score.")
    # A scenario with no supply of its own may get one from the values that are swept.
    if optimise and not _varies(scenario, points, _SUPPLIES):
        scenario.check_plannable()
    if not memory_limit > 0:
        raise InputError(f"The memory limit must be above 0, not {memory_limit}.")
    threads = thread_count(threads, scheduler)
    if optimise and isinstance(scenario.solver, OnGraph):
        warn(
            "A sweep solves the model alone. Unlike plan, it plays no candidates on the graph for "
            'closure = "auto" or group_by = "person".'
        )
    check_kept_size(scenario.problem)

    # Memory goes first to batches in flight, and what is left to the lanes of each.
    same_people = not _varies(scenario, points, ("population",))
    solver = in_model(scenario.solver, scenario.problem) if optimise else None
    bytes_each = scenario_bytes(scenario.problem, solver, same_people)
    devices = jax.local_device_count()
    device_memory = min(memory_limit, _MOST_MEMORY) / devices
    if scheduler is not None:
        threads = 1  # On Dask the limit is for each batch.
    threads = int(np.clip(device_memory // bytes_each, 1, threads))
    batch_memory = device_memory / threads
    if batch_size is None:
        most_lanes = _lanes(scenario.problem, optimise)
    else:
        most_lanes = check_count("batch_size", batch_size)
    lanes_that_fit = max(int(batch_memory // bytes_each), 1)
    lanes_needed = math.ceil(len(points) / (threads * devices))
    lanes = min(most_lanes, lanes_that_fit, lanes_needed)

    if plan is not None and not isinstance(plan, AbstractPolicy):
        # Without the run-out, whose length may be swept.
        last = scenario.problem.grid.last
        arrays = jax.tree.map(lambda part: np.asarray(part)[:last], as_plan(scenario.problem, plan))
        plan = arrays.allocation if arrays.strength is None else arrays
    # A worker may have another working directory.
    scenario = dataclasses.replace(scenario, path=scenario.path.absolute())
    one_core = min(threads, len(points)) >= limits.cores()
    # A cluster's workers may have another JAX.
    options = xla_options(one_core) if scheduler is None else ()
    job = Job(scenario, plan, optimise, same_people, lanes, batch_memory, options)

    results = Results(job, points)
    journal = None
    if out is not None:
        check_destination(Path(out), SWEEP_FILES, force, [*scenario.files, *points.files])
        journal = Journal(Path(out), job, points, force)
        for index, row in journal.rows():
            results.add(index, row)
    done = int(results.finished.sum())

    # A GPU, or a batch size that was asked for, would take three points no sooner than many.
    one_by_one = batch_size is None and devices == 1 and jax.default_backend() == "cpu"
    spares = one_by_one and lines.has_restarts_to_spare(solver)
    stretches = list(lines.stretches(points, results.finished)) if spares else []

    with pool(partial(run_chunk, job), scheduler, threads) as workers:
        share = math.ceil((len(points) - done) / workers.in_flight())
        size = _chunk_size(job, lanes * devices, share)
        for rows in _chunks_of_rows(workers, points, ~results.finished, stretches, size):
            if journal is not None:
                journal.add(rows)
            for index, row in rows.items():
                results.add(index, row)
            done += len(rows)
            if progress is not None:
                progress(done, len(points))

    dataset = results.to_xarray()
    if out is not None:
        write_results(Path(out), sweep_files(dataset, job), force)
    for message in sweep_advice(dataset, job):
        warn(message)
    return dataset


def _chunks_of_rows(
    workers: Workers, points: Points, wanted: np.ndarray, stretches: list[np.ndarray], size: int
) -> Iterator[dict[int, Row]]:
    """The ends and middle of each stretch come first, since they tell how to search the rest."""

    def run(parts: Iterable[np.ndarray], search: lines.Search) -> Iterator[dict[int, Row]]:
        chunks = (Chunk({int(at): points[at] for at in part}, search) for part in parts)
        for chunk, found in workers.run(chunks):
            yield {index: dict(LOST) for index in chunk.points} if found is None else found

    left = wanted.copy()
    one_will_do = np.zeros_like(wanted)
    for rows in run(map(lines.ends_and_middle, stretches), lines.both_ways):
        for index, row in rows.items():
            left[index] = False
            one_will_do[index] = row.pop(lines.ONE_WILL_DO, False)
        yield rows

    spared = np.zeros_like(wanted)
    for stretch in stretches:
        spared[stretch] = one_will_do[lines.ends_and_middle(stretch)].all()
    yield from run(_parts(points, left & ~spared, size), lines.in_full)
    if size > 1 or not lines.is_dense(points):  # A batch cannot wait for its own members' optima.
        yield from run(_parts(points, left & spared, size), lines.by_one_descent)
        return
    waiting = (stretch[(left & spared)[stretch]] for stretch in stretches)
    parts = itertools.chain.from_iterable(map(lines.neighbours, waiting))
    yield from run(parts, partial(lines.by_one_descent, in_line=True))


def _varies(scenario: Scenario, points: Points, sections: tuple[str, ...]) -> bool:
    places = (place for key in points.columns for place in keys_behind(scenario.sections, key))
    return any(place.casefold().startswith(sections) for place in places)


def _chunk_size(job: Job, batch: int, share: int) -> int:
    """No more batches to a chunk than make up one worker's `share` of the points."""
    refills = job.optimise and batch > 1
    return batch * int(np.clip(share // batch, 1, _BATCHES_A_CHUNK)) if refills else batch


def _parts(points: Points, wanted: np.ndarray, size: int) -> Iterator[np.ndarray]:
    order = points.order()
    waiting = order[wanted[order]]
    for start in range(0, len(waiting), size):
        yield waiting[start : start + size]


def _lanes(problem: Problem, optimise: bool) -> int:
    """The scenarios in a batch on each device, if memory allows."""
    if jax.default_backend() != "cpu":
        return _MOST_LANES
    cells = draw_count(problem) * problem.steps * len(problem.model.population.labels)
    # In a batch, each search for a reserve would wait for the slowest.
    small = cells <= _CELLS_BATCHED_ON_CPU and not keeps_reserve(problem)
    # A Newton step is a batch of products already.
    small &= not coupling_keys(problem)
    return _CPU_LANES if small or not optimise else 1
