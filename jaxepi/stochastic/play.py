"""Carry out a plan or a policy on the graph, many times."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numbers
from ..control.integrate import PerResource, Tick, heun_step, observe, ticks
from ..control.problem import Problem, has_stock
from ..control.simulate import AbstractPolicy, as_plan, simulate
from ..errors import warn
from ..models.base import Allocation, State
from ..models.edge_based import EdgeBased
from ..models.standard import as_compartments
from ..population.network import as_network
from ..solvers.base import counted
from ..solvers.rules import AbstractRule, NoIntervention
from . import engine
from .rationing import Calendar, Rations
from .world import build_world, start_outbreak

_PEOPLE_AT_ONCE = 2_000_000
_MOST_RUNS_AT_ONCE = 100
_PEOPLE_WORTH_NUMBA = 100_000


class Outbreaks(NamedTuple):
    """Stochastic runs, as NumPy arrays with a row for each run.

    Attributes:
        times: The start of every step, and the end of the last.
        infections: New infections so far, at those times.
        prevalence: People who are infected, at those times.
        peak: The most people infected at any one moment.
        given: Whole units given, by day and resource.
        people: The size of the population.
    """

    times: Float[np.ndarray, " time"]
    infections: Int[np.ndarray, "run time"]
    prevalence: Int[np.ndarray, "run time"]
    peak: Int[np.ndarray, " run"]
    given: Int[np.ndarray, "run day resource"]
    people: int

    @property
    def infected_fraction(self) -> Float[np.ndarray, " run"]:
        """New infections by the last day, as a share of the population."""
        return self.infections[:, -1] / self.people


class _Run:
    """One outbreak, with its own random numbers, its rations and its record."""

    def __init__(self, world: engine.World, calendar: Calendar, begin: Callable, seed: list[int]):
        self._world, self._calendar = world, calendar
        self._random, for_rations = np.random.default_rng(seed).spawn(2)
        self.outbreak: engine.Outbreak = begin(self._random)
        self._rations = Rations(calendar, len(world.first_member), for_rations)
        self._tallies = np.tile(self.outbreak.tally[:2], (len(calendar.lengths) + 1, 1))
        self.given = np.zeros(calendar.budget.shape, np.int64)

    def carry_out(self, step: int, plan: Float[np.ndarray, "step resource group"]) -> None:
        """Go on from a step, for as many steps as the plan has."""
        calendar = self._calendar
        bounds = calendar.first_piece[step : step + len(plan) + 1]
        first, last = bounds[0], bounds[-1]
        rates = np.repeat(plan, np.diff(bounds), axis=0)
        units = np.zeros(rates.shape, np.int64)
        for at in np.flatnonzero(rates.any(axis=(1, 2))):
            units[at] = self._rations.issue(first + at, rates[at])
        lengths = calendar.lengths[first:last]
        self._tallies[first + 1 : last + 1], given = engine.advance(
            self._world, self.outbreak, lengths, units, self._random
        )
        np.add.at(self.given, calendar.day[first:last], given)

    def record(self) -> tuple[np.ndarray, ...]:
        return *self._tallies[self._calendar.first_piece].T, self.outbreak.tally[2], self.given


@eqx.filter_jit
def _decide(problem: Problem, policy: AbstractPolicy, tick: Tick, *by_run: Any) -> tuple:
    def one(
        people: State, used: PerResource, expected: State, memory: PerResource
    ) -> tuple[Allocation, State, PerResource]:
        model, state = problem.model, people
        if isinstance(model, EdgeBased):
            # A run has no θ and φ to show, so the model's own are carried along beside it.
            state = model._with_people(expected, people)
        moment = observe(problem, tick, state, used)
        allocation, memory = policy.allocate(problem, moment, memory)
        return allocation, heun_step(problem, tick, state, allocation, moment.force).state, memory

    return jax.vmap(one)(*by_run)


def _follow(problem: Problem, policy: AbstractPolicy, runs: list[_Run]) -> None:
    timed, dtype = jax.device_get(jax.jit(ticks)(problem)), problem.step.dtype
    expected = np.tile(problem.initial_state, (len(runs), 1, 1))
    memory = np.zeros((len(runs), len(problem.supplies)), dtype)
    for step in range(problem.steps):
        tick = jax.tree.map(lambda column, step=step: np.asarray(column[step]), timed)
        people = np.array([run.outbreak.counts.T for run in runs], dtype)
        used = np.array([run.given.sum(axis=0) for run in runs], dtype)
        allocations, expected, memory = _decide(
            problem, policy, tick, people, used, expected, memory
        )
        for run, allocation in zip(runs, np.asarray(allocations, float), strict=True):
            run.carry_out(step, allocation[None])


def play(
    problem: Problem,
    plan: AbstractPolicy | Numbers,
    network: Any,
    *,
    runs: int = 100,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Outbreaks:
    """Simulate the epidemic person by person on a network, exactly and in continuous time.

    Units are whole, and kept within each day's budget and the stock. Those of a step are given at
    its middle, each to an eligible member of its group drawn at random.

    Args:
        problem: A paper, standard or declared model, under either closure, and its supplies.
        plan: Units a day by step, resource and group; or a fixed rule or trained policy, which
            then sees each run's own state.
        network: The `Network` or NetworkX graph that the population was made from.
        runs: How many outbreaks.
        seed: The random seed. Run n starts from the same first cases under any plan.
        progress: Called with the runs finished and their total.
    """
    counted("runs", runs, most=1_000_000)
    counted("seed", seed, least=0, most=2**31 - 1)
    network = as_network(network)
    model = problem.model.mean_field if isinstance(problem.model, EdgeBased) else problem.model
    model = as_compartments(model, "The simulator")
    if not engine.COMPILED and runs * network.people > _PEOPLE_WORTH_NUMBA:
        warn("Without Numba this is slow. Install jaxepi's stochastic extra.")
    world, calendar = build_world(model, network), Calendar.of(problem)
    if isinstance(plan, NoIntervention):
        plan = 0.0
    elif isinstance(plan, AbstractRule) and not (model.limits_follow_state or has_stock(problem)):
        plan = simulate(problem, plan).allocation  # It gives the same in every run.
    policy = plan.prepare(problem) if isinstance(plan, AbstractPolicy) else None
    fixed = None if isinstance(plan, AbstractPolicy) else np.asarray(as_plan(problem, plan), float)
    begin = partial(start_outbreak, world, model, np.asarray(problem.initial_infected, float))
    # A policy is asked for many runs at once, so those go in step.
    together = (
        1 if policy is None else np.clip(_PEOPLE_AT_ONCE // network.people, 1, _MOST_RUNS_AT_ONCE)
    )
    records = []
    for first in range(0, runs, together):
        block = [
            _Run(world, calendar, begin, [seed, n])
            for n in range(first, min(first + together, runs))
        ]
        if policy is not None:
            _follow(problem, policy, block)
        elif fixed is not None:
            block[0].carry_out(0, fixed)
        records += [run.record() for run in block]
        if progress is not None:
            progress(len(records), runs)
    infections, prevalence, peak, given = map(np.stack, zip(*records, strict=True))
    return Outbreaks(np.asarray(problem.times), infections, prevalence, peak, given, network.people)
