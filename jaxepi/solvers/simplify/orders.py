"""Orders of priority that resemble a plan's amounts, the simplest first."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...compiling.programs import program
from ...control.definition import first_step, plan_shape
from ...control.lowered.heun import StepInfo
from ...control.lowered.stages import Stages, lower
from ...control.plan import Allocations, ahead, with_empty_past
from ...control.problem import Problem
from ...population.strata import Strata, stratify
from ..registry import baselines
from ..result import Result
from .phases import Bounds, segmentations

_RULES = ("uniform", "most_contacts_first", "most_at_risk_first")
_MOST_TIERS = 6
# A share of the units, of the highest pace or of the highest value that is too small to matter.
_SLIGHT = 0.02
# In place of a divisor of 0.
_TINY = 1e-30

ByStratum = Float[np.ndarray, "step stratum"]


class Orders(NamedTuple):
    """Tiers are filled from the highest down. They may be a `rule`'s, or be told by `strata`."""

    bounds: Bounds
    tiers: Float[np.ndarray, "phase resource group"]
    per_day: Float[np.ndarray, "phase resource"]
    rule: str | None = None
    strata: Strata | None = None


@program
def _amount_limits(stages: Stages, people: Float[Array, "step compartment group"]) -> Allocations:
    """The most that each group could take, along a plan's own trajectory."""
    future = stages.first_future
    problem = stages.problem

    def upper(info: StepInfo, people: Array) -> Array:
        state = problem.model.with_people(future.start, people)
        return future.feasible_set(info, state, future.force(info, state)).upper

    return with_empty_past(problem, jax.vmap(upper)(future.infos, ahead(problem, people)))


def _tiers(given: ByStratum, caps: ByStratum, most: int) -> Float[np.ndarray, " stratum"]:
    """Those who are nearest their caps, and soonest, lead. Tiers share the units about equally."""
    if not given.any():
        return np.zeros(given.shape[1])
    filled = np.divide(given, caps, out=np.zeros_like(given), where=caps > 0).clip(0, 1)
    # The sum of a running total counts each step once for every step from it on: early ones most.
    urgency = filled.cumsum(axis=0).sum(axis=0)
    order = np.argsort(-urgency, kind="stable")
    units = given.cumsum(axis=0).sum(axis=0)[order]
    share_ahead = (units.cumsum() - units) / units.sum()
    served = share_ahead < 1 - _SLIGHT
    one_each = served.sum() <= most
    places = np.arange(len(order)) if one_each else np.floor(share_ahead * most)
    tiers = np.empty(len(order))
    tiers[order] = np.where(served, most - places, 0.0)
    return tiers


def _rounded_down(values: np.ndarray) -> np.ndarray:
    """To two digits."""
    unit = 10.0 ** np.floor(np.log10(np.maximum(values, _TINY)) - 1)
    # The nudge keeps a pace that is a hair short of 20 from becoming 19.
    return np.floor(values / unit + 1e-3) * unit


def _holds_back(problem: Problem) -> bool:
    """Whether it can pay to give less than the day's supply allows."""
    stocked = any(
        supply.stock is not None or supply.deliveries is not None for supply in problem.supplies
    )
    priced = set(problem.objective.unit_costs) & set(problem.model.resources)
    return bool(
        stocked or priced or problem.capacities or problem.stockpiles or problem.objective.running
    )


def _resembling(solution: Result, strata: Strata) -> Iterator[list[Orders]]:
    """For one phase, two and so on: leaders together or in order, at full pace or the plan's."""
    problem = solution.problem
    limits = _amount_limits(lower(problem), solution.trajectory.details.states)
    given = strata.sum(np.asarray(solution.allocation, float))
    caps = strata.sum(np.asarray(limits, float))
    totals = given.sum(axis=2)
    peak = totals.max(axis=0)
    shares = given / np.maximum(peak, _TINY)[:, None]

    # Where a unit is worth little, the plan is loosely determined and should not set the phases.
    if solution.marginal_value is None or np.isnan(solution.marginal_value).any():
        value = np.ones(problem.steps)
    else:
        value = np.asarray(solution.marginal_value).mean(axis=1)
    weights = value / max(value.max(), _TINY) + _SLIGHT

    resources = range(given.shape[1])
    tier_counts = [1, _MOST_TIERS] if len(strata.names) > 1 else [1]
    for bounds in segmentations(problem, shares.reshape(problem.steps, -1), weights):
        phases = [slice(start, end) for start, end in pairwise(bounds)]
        pace = np.array([totals[phase].mean(axis=0) for phase in phases])
        paces = [np.full_like(pace, np.inf)]
        if _holds_back(problem):
            paces.append(_rounded_down(np.where(pace > _SLIGHT * peak, pace, 0.0)))
        found = []
        for most in tier_counts:
            tiers = [
                [_tiers(given[phase, at], caps[phase, at], most) for at in resources]
                for phase in phases
            ]
            by_group = np.array(tiers)[..., strata.members]
            found += [Orders(bounds, by_group, per_day, strata=strata) for per_day in paces]
        yield found


def candidate_orders(solution: Result) -> Iterator[Orders]:
    """The fixed rules, and then orders drawn from the plan, with ever more phases."""
    problem = solution.problem
    _, resources, groups = plan_shape(problem)
    one_phase = np.array([first_step(problem), problem.grid.last])
    unlimited = np.full((1, resources), np.inf)
    if not resources:
        yield Orders(one_phase, np.zeros((1, 0, groups)), unlimited)
        return

    ways = stratify(problem.model.population)
    # A rule's order is spelt out only where the groups are few enough to name one by one.
    nameable = len(ways[0].names) == groups and 1 < groups <= 2 * _MOST_TIERS
    rules = baselines(problem)
    for name in _RULES:
        if name in rules:
            tiers = np.broadcast_to(rules[name].prepare(problem).tiers, (1, resources, groups))
            strata = ways[0] if nameable and name != "uniform" else None
            # Tier 0 goes unnamed in a report, and a rule's order has a place for every group.
            yield Orders(one_phase, tiers + 1, unlimited, name, strata)

    by_strata = (_resembling(solution, strata) for strata in ways)
    for as_many_phases in zip(*by_strata, strict=True):
        for found in as_many_phases:
            yield from found
