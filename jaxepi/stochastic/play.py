"""Carry out a plan or a policy on the graph, many times."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..compiling.programs import program
from ..control.definition import central, plan_shape
from ..control.lowered.closed_loop import run_policy
from ..control.lowered.rollout import replay
from ..control.lowered.stages import lower
from ..control.plan import Plan, after_history, ahead, as_plan, with_history
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.simulate import AnyPlan, prepared
from ..errors import check_count, check_seed, install, warn
from ..limits import cores
from ..population.network import Network, as_network
from ..solvers.rules import TieredPriority
from .compiled import COMPILED, run_seeds, threads
from .delivery import Accounts, Amounts, Listed, WholeSupply, advance, open_accounts
from .engine import COST, PEAK, Epidemic
from .feedback import Feedback
from .lists.priority import PriorityList
from .tables import Tables, event_tables

# People times runs in a block. A fixed plan has a block on each core. A policy has one at a time,
# and a larger one, to spread the cost of calling JAX at every step.
_PEOPLE_AT_ONCE = 100_000
_PEOPLE_IN_STEP = 2_000_000
_MOST_RUNS_AT_ONCE = 200
_PEOPLE_WORTH_NUMBA = 100_000

Progress = Callable[[int, int], None]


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


class Block(NamedTuple):
    """Some runs. `cost` is the discounted objective, and `caught` counts runs for each person."""

    curves: Int[np.ndarray, "run time 2"]
    peak: Int[np.ndarray, " run"]
    given: Int[np.ndarray, "run day resource"]
    cost: Float[np.ndarray, " run"]
    caught: Int[np.ndarray, " person"]


@program
def plan_of(problem: Problem, plan: AbstractPolicy | Plan) -> Plan:
    """What a prepared plan or policy gives in the central guess. No state of the run is kept."""
    future = lower(central(problem)).first_future
    if isinstance(plan, AbstractPolicy):
        run = run_policy(future, plan)
    else:
        run = replay(future, *ahead(problem, plan))
    return after_history(problem, Plan(run.allocation, run.strength))


class Simulator:
    """A problem on its network, ready to play any number of plans."""

    def __init__(self, problem: Problem, network: Network):
        self.problem = problem
        self.network = network
        self.tables: Tables = event_tables(self.problem, network)
        self.supply = WholeSupply.of(central(self.problem))

    def blocks(self, plan: AnyPlan, seeds: np.ndarray) -> Iterator[Block]:
        """One run for each seed. A policy is asked for many runs at once, so those go in step."""
        way, listed = self._carried_out(plan)
        blocks = self._divided(len(seeds), in_step=isinstance(way, AbstractPolicy))
        with threads() as spread:
            if isinstance(way, AbstractPolicy):
                policy = Feedback(central(self.problem), way)
                yield from (self._in_step(policy, listed, seeds, spread, at) for at in blocks)
            else:
                strength = _strengths(self.problem, way.strength)[None]
                amounts = Amounts.of(0, np.asarray(way.allocation)[None], np.prod(1 - strength, 2))
                costs = self._measure_costs(strength)
                yield from spread(partial(self._at_once, amounts, costs, listed, seeds), blocks)

    def _divided(self, runs: int, in_step: bool) -> list[Int[np.ndarray, " _"]]:
        """The numbers of the runs, in blocks that fit in memory and keep every core busy."""
        if in_step:
            # The bound is for a state of four rows, and a policy holds a state for each run.
            people = _PEOPLE_IN_STEP // len(self.problem.initial_state) * 4
            fewest_blocks = 1
        else:
            people = _PEOPLE_AT_ONCE
            fewest_blocks = min(cores(), runs)
        most_runs = int(np.clip(people // self.network.people, 1, _MOST_RUNS_AT_ONCE))
        return np.array_split(np.arange(runs), max(math.ceil(runs / most_runs), fewest_blocks))

    def _carried_out(self, plan: AnyPlan) -> tuple[AbstractPolicy | Plan, Listed]:
        """A policy to ask at each step, or else fixed amounts; and the list for any doses.

        Among individuals, a fixed rule is a list whose ties are broken at random.
        """
        problem = self.problem
        way = prepared(central(problem), plan)
        people = np.zeros(0, np.int32)
        tiers = None
        nothing = np.broadcast_to(0.0, plan_shape(problem))
        rule = way if isinstance(way, TieredPriority) and way.is_one_list else None
        if isinstance(way, PriorityList):
            people = np.array(way.positions)
        elif rule is not None and not rule.gives:
            way = Plan(nothing)
        elif rule is not None and problem.model.population.by_person:
            people = np.argsort(-np.asarray(rule.tiers), kind="stable").astype(np.int32)
            tiers = np.asarray(rule.tiers)[people]
        listed = Listed.of(problem, self.tables.disease, people, tiers)
        if len(people) and listed.resources.all() and not problem.measures:
            way = Plan(nothing)
        elif len(people) or (isinstance(plan, AbstractPolicy) and plan.is_open_loop(problem)):
            # What the list leaves is fixed in advance, at the amounts of the model's own run.
            way = way if isinstance(way, Plan) else plan_of(problem, way)
        if isinstance(way, Plan) and problem.history is not None:
            way = with_history(problem, as_plan(problem, way))
        return way, listed

    def _measure_costs(self, strength: Float[np.ndarray, "run step measure"]) -> np.ndarray:
        """What the measures cost in each run, discounted by the trapezoid rule."""
        problem = self.problem
        sizes = np.asarray(problem.model.population.sizes)
        weights = float(problem.discount) ** np.asarray(problem.times)
        days = float(problem.step) * (weights[1:] + weights[:-1]) / 2
        total = 0.0
        for power, costs in (
            (1, problem.objective.unit_costs),
            (2, problem.objective.squared_costs),
        ):
            prices = [np.sum(sizes * np.asarray(costs.get(name, 0))) for name in problem.measures]
            total += strength**power @ np.array(prices) @ days
        return np.asarray(total)

    def _opened(self, listed: Listed, seeds: np.ndarray, numbers: np.ndarray) -> tuple:
        runs = Epidemic.empty(self.tables, seeds[numbers], numbers)
        accounts = Accounts.empty(self.supply, listed, len(numbers))
        with np.errstate(over="ignore"):
            open_accounts(self.tables, listed, runs, accounts)
        return runs, accounts

    def _at_once(
        self, amounts: Amounts, costs: np.ndarray, listed: Listed, seeds: np.ndarray, at: np.ndarray
    ) -> Block:
        runs, accounts = self._opened(listed, seeds, at)
        advance(self.tables, self.supply, listed, amounts, runs, accounts, (0, len(at)))
        return _block(runs, accounts, costs)

    def _in_step(
        self, policy: Feedback, listed: Listed, seeds: np.ndarray, spread: Callable, at: np.ndarray
    ) -> Block:
        runs, accounts = self._opened(listed, seeds, at)
        bounds = np.linspace(0, len(at), cores() + 1).astype(int)
        shares = list(pairwise(bounds.tolist()))
        memory = policy.first_memory(len(at))
        strengths = []
        for step in range(self.problem.steps):
            allocation, strength, memory = policy.decide(step, runs.counts, accounts.used, memory)
            amounts = Amounts.of(step, allocation[:, None], np.prod(1 - strength, 1)[:, None])
            go = partial(advance, self.tables, self.supply, listed, amounts, runs, accounts)
            list(spread(go, shares))
            strengths.append(strength)
        return _block(runs, accounts, self._measure_costs(np.stack(strengths, axis=1)))


def _strengths(problem: Problem, strength: Any) -> Float[np.ndarray, "step measure"]:
    if strength is None:
        return np.zeros((problem.steps, len(problem.measures)))
    return np.asarray(strength, float)


def _block(runs: Epidemic, accounts: Accounts, measure_costs: np.ndarray) -> Block:
    cost = runs.floats[:, COST] + measure_costs
    caught = np.sum(runs.caught > 0, axis=0)
    return Block(accounts.curves, runs.totals[:, PEAK], accounts.given, cost, caught)


def outbreaks(
    simulator: Simulator, plan: AnyPlan, runs: int, seed: int, progress: Progress | None
) -> Outbreaks:
    people = simulator.network.people
    parts = []
    done = 0
    if not COMPILED and runs * people > _PEOPLE_WORTH_NUMBA:
        warn(f"Without Numba this is slow. {install('stochastic')}")
    for block in simulator.blocks(plan, run_seeds(check_seed(seed), 0, runs)):
        parts.append((block.curves, block.peak, block.given))
        done += len(block.peak)
        if progress is not None:
            progress(done, runs)
    curves, peak, given = map(np.concatenate, zip(*parts, strict=True))
    times = np.asarray(simulator.problem.times)
    return Outbreaks(times, curves[..., 0], curves[..., 1], peak, given, people)


def play(
    problem: Problem,
    plan: AnyPlan,
    network: Any,
    *,
    runs: int = 100,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Outbreaks:
    """Simulate the epidemic person by person on a network, exactly and in continuous time.

    Units are whole, and kept within each day's budget and the stock. Those of a step are given at
    its middle, each to an eligible member of its group drawn at random. It uses every core.

    Args:
        problem: A paper, standard or declared model, under any closure, and its supplies. If it
            has draws, the runs take them in turn.
        plan: A `Plan`, or units a day by step, resource and group; or a `PriorityList`, a fixed
            rule or a trained policy, which then sees each run's own state.
        network: The `Network` or NetworkX graph that the population was made from.
        runs: How many outbreaks.
        seed: The random seed. Run n has the same first cases under any plan, and each person in it
            the same random numbers.
        progress: Called with the runs finished and their total.

    Examples:
        >>> network = je.barabasi_albert(200)
        >>> town = je.Population.from_graph(network)
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(2), initial_infected=5, days=30, step=1)
        >>> runs = je.play(problem, je.Uniform(), network, runs=10)
        >>> runs.infected_fraction.shape, int(runs.given.max())
        ((10,), 2)
    """
    check_count("runs", runs, most=1_000_000)
    return outbreaks(Simulator(problem, as_network(network)), plan, runs, seed, progress)
