"""A solution as named arrays: what `result.nc` holds and what the figures draw.

It needs neither xarray nor Matplotlib, whose imports would cost a command more than its solve.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._workers import in_background
from ..control.constraints import Limit
from ..control.definition import first_step, is_large
from ..control.limits.supplies import capacities_by_step, supply_by_step
from ..control.lowered.risk import breaches_allowed
from ..control.lowered.trajectory import Trajectory
from ..control.plan import Plan
from ..control.problem import Problem
from ..control.simulate import AnyPlan, degree_pools_if_large, simulate_in_pools
from ..control.time_grid import TimeGrid
from ..errors import warn
from ..io.store.netcdf import Variable, netcdf_bytes
from ..population.strata import Strata, by_degree, stratify
from ..solvers.advice import run_baselines
from ..solvers.base import AbstractSolver
from ..solvers.breaches import bound_by_step, peak_excess
from ..solvers.result import Result
from ..stochastic.lists.priority import PriorityList
from .costs import costs_by_step
from .evaluation import evaluation
from .outcomes import outcome_names
from .priority import priority_baseline
from .summary import FORMAT, provenance, score, summarise
from .told.rounded import rounded_plan
from .told.simple_plan import simple_plan

if TYPE_CHECKING:
    import xarray

_PEOPLE_NAMED = 5
_LEVEL = "people at the end of the step, or people a day during it"
# The dimensions and the meaning of each array.
_LAYOUT = {
    "time": ("time", "day on which the step starts"),
    "state_time": ("state_time", "day"),
    "resource": ("resource", "resource"),
    "group": ("group", "group"),
    "compartment": ("compartment", "compartment"),
    "measure": ("measure", "measure"),
    "capacity": ("capacity", "capacity"),
    "limit": ("limit", "what a constraint limits"),
    "strategy": ("strategy", "the plan, or a fixed rule"),
    "allocation": ("time resource group", "units a day"),
    "strength": ("time measure", "strength"),
    "infections": ("time group", "new infections in the step"),
    "people": ("state_time compartment group", "people"),
    "infected_fraction": ("state_time strategy", "share newly infected so far"),
    "objective": ("state_time strategy", "the objective so far, undiscounted"),
    "outcome": ("outcome", "outcome"),
    "outcome_total": ("state_time outcome strategy", "the outcome so far, from plan_from on"),
    "outcome_level": ("time outcome strategy", _LEVEL),
    "loss": ("strategy", "loss"),
    "marginal_value": ("time resource", "cost averted by one more unit"),
    "budget": ("time resource", "most units a day"),
    "received": ("time resource", "units delivered so far"),
    "shared_budget": ("time capacity", "most units a day"),
    "level": ("time limit strategy", _LEVEL),
    "at_most": ("time limit", "the limit on that level"),
    "key": ("key", "scenario key that is uncertain"),
    "draws": ("draw key", "value in each draw that was planned for"),
    "draw_loss": ("draw strategy", "loss"),
    "draw_level": ("draw time limit", "level under the plan"),
    "draw_infections": ("draw time", "new infections in the step, under the plan"),
    "draw_tier": ("draw time", "tier in force under the plan, counted from 0"),
    "group_size": ("group", "people"),
    "contacts": ("group", "number of contacts"),
    "history": ("iteration", "loss after each iteration"),
}


@dataclass(frozen=True)
class Record:
    """Files leave out the arrays that are empty, such as `strength` where there is no measure.

    `first` names the first few people, if the plan is a list. `simple` is the simpler plan, and
    `rounded` the record of the plan in round numbers.
    """

    arrays: dict[str, np.ndarray]
    summary: dict[str, Any]
    grid: TimeGrid
    strata: list[Strata]
    first: tuple[str, ...] = ()
    simple: Plan | PriorityList | None = None
    rounded: "Record | None" = None

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def names(self, dimension: str) -> list[str]:
        return [str(name) for name in self.arrays[dimension]]

    @property
    def told(self) -> "Record":
        """The plan that a reader is told to carry out."""
        return self.rounded or self

    @cached_property
    def daily(self) -> np.ndarray:
        """Units given on each day."""
        return self.grid.by_day(self["allocation"])

    def merged(self, names: np.ndarray, members: np.ndarray) -> "Record":
        """The amounts and sizes of new groups, given the one to which each of these belongs."""
        merged = {
            name: np.apply_along_axis(lambda row: np.bincount(members, row), -1, self[name])
            for name in ("allocation", "group_size")
            if self[name].size
        }
        return replace(self, arrays=self.arrays | merged | {"group": names})

    @cached_property
    def views(self) -> dict[str, "Record"]:
        """The amounts in groups that can be drawn and told, under what those go by.

        Individuals go by their degree, and many regions × ages by each of the two.
        """
        if self["contacts"].size:
            degrees, members = np.unique(self["contacts"], return_inverse=True)
            summary = self.summary | {"grouped_by_degree": True}
            return {"contacts": replace(self.merged(degrees, members), summary=summary)}
        if len(self.strata) == 1:
            return {"": self}
        return {
            strata.kind: self.merged(np.array(strata.names, object), strata.members)
            for strata in self.strata
        }

    def per_member(self, values: np.ndarray) -> np.ndarray:
        sizes = self["group_size"]
        return values / np.where(sizes > 0, sizes, np.inf)

    def _variables(self) -> dict[str, Variable]:
        return {
            name: Variable(dimensions.split(), self[name], {"long_name": meaning})
            for name, (dimensions, meaning) in _LAYOUT.items()
            if self[name].size
        }

    def _attributes(self) -> dict[str, Any]:
        return {"format": FORMAT, "summary": json.dumps(self.summary, allow_nan=False)}

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(self._variables(), attrs=self._attributes())

    def to_netcdf(self) -> bytes:
        return netcdf_bytes(self._variables(), self._attributes())


def _group_coordinate(labels: tuple[str, ...]) -> np.ndarray:
    """Degrees, and any other labels that are all plain integers, are kept as numbers."""
    # Nine digits fit in an int32, and a leading zero would be lost.
    if all(re.fullmatch("0|[1-9][0-9]{0,8}", label) for label in labels):
        return np.array([int(label) for label in labels], np.int32)
    return np.array(labels, object)


def _objective_so_far(problem: Problem, trajectory: Trajectory) -> np.ndarray:
    costs = sum(costs_by_step(trajectory).values(), np.zeros(problem.steps))
    return np.append(0.0, costs.cumsum())


def record_of(
    solution: Result,
    baselines: Mapping[str, Trajectory] | None = None,
    simplify: bool = True,
    solver: AbstractSolver | None = None,
) -> Record:
    """Unless it is to `simplify`, nothing more is searched for. `solver` found the solution."""
    problem = solution.problem
    if baselines is None:
        baselines = run_baselines(problem)
    if simplify:
        baselines = {**baselines, **priority_baseline(solution, solver)}
    arrays = _arrays(problem, solution.trajectory, baselines)
    if solution.marginal_value is not None:
        arrays["marginal_value"] = np.asarray(solution.marginal_value)
    arrays["history"] = np.asarray(solution.history)
    if not simplify:
        return _record(problem, arrays, summarise(solution, baselines), solution.policy)

    rounding = in_background(rounded_plan, solution)
    nothing = score(problem, baselines["none"])
    simpler = in_background(simple_plan, solution, nothing, unless=is_large(problem))
    summary = summarise(solution, baselines)
    record = _record(problem, arrays, summary, solution.policy)
    summary["simple_plan"], simple = simpler.result()
    summary["rounded_plan"], run = rounding.result()
    rounded = None if run is None else replace(record, arrays=_arrays(problem, run, {}))
    return replace(record, simple=simple, rounded=rounded)


def simulation_record(problem: Problem, plan: AnyPlan | None) -> Record:
    """The record of a plan that was given and not found. With none, it is of the epidemic alone."""
    pools = degree_pools_if_large(problem)
    if pools is not None:
        warn("There are too many people and steps to keep each, so the files give degree classes.")
    trajectory = simulate_in_pools(problem, 0.0 if plan is None else plan, pools)
    baselines = {} if plan is None else run_baselines(problem)
    figures = evaluation(problem, plan, trajectory, baselines)
    ending = provenance(problem, trajectory, figures["warnings"])
    summary = figures | ending | {"planned": plan is not None}
    arrays = _arrays(problem, trajectory, baselines)
    return _record(problem, arrays, summary, plan)


def _record(problem: Problem, arrays: dict, summary: dict[str, Any], plan: Any) -> Record:
    first = tuple(plan.people[:_PEOPLE_NAMED]) if isinstance(plan, PriorityList) else ()
    if arrays["contacts"].size:  # The groups may be people, or their degree classes.
        strata = [by_degree(arrays["contacts"], arrays["group_size"])]
    else:
        strata = stratify(problem.model.population)
    return Record(arrays, summary, problem.grid, strata, first)


def _groups(problem: Problem, trajectory: Trajectory) -> dict[str, Any]:
    population = problem.model.population
    pools = trajectory.details.pools
    if pools is not None:
        degrees = np.array(pools.degrees, np.int32)
        sizes = np.bincount(np.asarray(pools.members)).astype(float)
        return {"group": degrees, "group_size": sizes, "contacts": degrees}
    return {
        "group": _group_coordinate(population.labels),
        "group_size": population.sizes,
        "contacts": np.asarray(population.degrees, np.int32) if population.by_person else [],
    }


def _highest_level(problem: Problem, run: Trajectory, number: int) -> np.ndarray:
    """Of all the draws, but for those that a chance lets break the limit."""
    futures = run.details.futures
    order = np.argsort(-peak_excess(problem, futures.excess[number]))
    allowed = breaches_allowed(problem.constraints[number], len(order))
    return np.asarray(futures.levels[number])[order[allowed:]].max(axis=0)


def _limits(problem: Problem, runs: Mapping[str, Trajectory]) -> dict[str, Any]:
    limits = {at: each for at, each in enumerate(problem.constraints) if isinstance(each, Limit)}
    titles = [limit.title for limit in limits.values()]
    if len(set(titles)) < len(titles):
        titles = [f"{limit.title} (constraint {at + 1})" for at, limit in limits.items()]
    levels = [[_highest_level(problem, run, at) for at in limits] for run in runs.values()]
    bounds = np.array([bound_by_step(problem, limit) for limit in limits.values()])
    return {"limit": np.array(titles, object), "level": np.array(levels).T, "at_most": bounds.T}


def _outcomes(problem: Problem, runs: Mapping[str, Trajectory]) -> dict[str, Any]:
    amounts = np.stack([np.asarray(run.details.outcomes.amounts) for run in runs.values()], axis=-1)
    amounts[: first_step(problem)] = 0.0
    levels = [np.asarray(run.details.outcomes.levels) for run in runs.values()]
    return {
        "outcome": np.array(outcome_names(problem), object),
        "outcome_total": np.insert(amounts.cumsum(axis=0), 0, 0.0, axis=0),
        "outcome_level": np.stack(levels, axis=-1),
    }


def _draws(problem: Problem, runs: Mapping[str, Trajectory]) -> dict[str, Any]:
    own = runs["plan"].details.futures
    if problem.uncertainty is None:
        return {name: [] for name in _LAYOUT if name.startswith(("draw", "key"))}
    levels = [
        np.asarray(level).T
        for constraint, level in zip(problem.constraints, own.levels, strict=True)
        if isinstance(constraint, Limit)
    ]
    return {
        "key": np.array(problem.uncertainty.keys, object),
        "draws": problem.uncertainty.draws.values,
        "draw_loss": np.stack([np.asarray(run.losses) for run in runs.values()], axis=1),
        "draw_level": np.array(levels).T,
        "draw_infections": own.infections,
        "draw_tier": [] if own.tier is None else own.tier,
    }


def _arrays(
    problem: Problem, trajectory: Trajectory, baselines: Mapping[str, Trajectory]
) -> dict[str, np.ndarray]:
    model = problem.model
    # The files show the supply of every day, past ones included.
    supply = supply_by_step(problem, after_history=False)
    sizes = np.asarray(model.population.sizes)
    times = np.asarray(trajectory.times)
    runs = {"plan": trajectory, **baselines}

    infections = np.stack([np.asarray(run.infections).sum(axis=1) for run in runs.values()], axis=1)
    infected_fraction = infections.cumsum(axis=0) / sizes.sum()

    # The states are by far the largest array, so they are copied once and clipped in place.
    stored_dtype = np.float32 if is_large(problem) else sizes.dtype
    states = np.asarray(trajectory.details.states)
    final_state = np.asarray(trajectory.details.final_state)
    people = np.concatenate([states, final_state[None]], dtype=stored_dtype)
    # The check of the step has passed, so anything below zero here is round-off.
    people.clip(0, out=people)

    strength = trajectory.strength
    if strength is None:
        strength = np.zeros((problem.steps, 0))
    arrays = {
        "time": times[:-1],
        "state_time": times,
        "resource": np.array(model.resources, object),
        **_groups(problem, trajectory),
        "compartment": np.array(model.compartments, object),
        "strategy": np.array(list(runs), object),
        "allocation": trajectory.allocation,
        "infections": np.asarray(trajectory.infections, stored_dtype),
        "people": people,
        "infected_fraction": np.vstack([np.zeros(len(runs)), infected_fraction]),
        "objective": np.stack([_objective_so_far(problem, run) for run in runs.values()], axis=1),
        "loss": [float(run.loss) for run in runs.values()],
        "measure": np.array(list(problem.measures), object),
        "strength": strength,
        "capacity": np.array(list(problem.capacities), object),
        "shared_budget": capacities_by_step(problem) if problem.capacities else [],
        **_outcomes(problem, runs),
        **_limits(problem, runs),
        **_draws(problem, runs),
        "budget": supply.budget,
        "received": supply.received,
        # Only a solve has these.
        "marginal_value": [],
        "history": [],
    }
    return {name: np.asarray(values) for name, values in arrays.items()}
