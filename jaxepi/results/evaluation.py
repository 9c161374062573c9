"""Score a plan that came from outside, and find where it breaks the limits."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._programs import program
from ..control.feasible.limits import (
    capacities_by_step,
    sharing,
    strength_ceilings,
    strength_days_left,
    supply_by_step,
)
from ..control.history import with_history
from ..control.integrate import feasible_sets, replay
from ..control.plan import Plan, as_plan
from ..control.policy import AbstractPolicy
from ..control.problem import Problem, unpooled
from ..control.simulate import AnyPlan, Trajectory
from ..io.tables.plans import Days
from ..population.network import Network
from ..solvers.advice import step_advice, trajectory_advice
from ..solvers.breaches import breach_advice
from ..solvers.registry import baselines as fixed_rules
from ..stochastic.lists.priority import PriorityList, list_advice
from .summary import FORMAT, comparison

_SLACK = 1e-6
# A day's doses are spread evenly, so a cap that shrinks within the day is met only roughly.
_BOUND_SLACK = 0.05


class _Check(NamedTuple):
    """Amounts by day, name and group, their limit, and the margin: below 0 where that breaks."""

    names: tuple[str, ...]
    verb: str
    amounts: Days
    phrase: str
    limit: Days
    margin: Days


@program
def _bounds(problem: Problem, plan: Plan) -> tuple[Array, ...]:
    feasible = feasible_sets(problem, replay(problem, *plan))
    # A held amount answers to the minimum rate where its period starts.
    lower = problem.grid.held(problem.grid.by_period(feasible.lower)[:, 0])
    others = capacities_by_step(problem), strength_ceilings(problem), strength_days_left(problem)
    return lower, feasible.upper, *others


def _at_most(names: Any, verb: str, amounts: Days, phrase: str, limit: Days) -> _Check:
    limit = np.broadcast_to(limit, amounts.shape)
    return _Check(tuple(names), verb, amounts, phrase, limit, limit * (1 + _SLACK) - amounts)


def _checks(problem: Problem, plan: Plan) -> Iterator[_Check]:
    grid, supply, resources = problem.grid, supply_by_step(problem), problem.model.resources
    lower, upper, capacities, ceilings, strength_days = jax.device_get(_bounds(problem, plan))
    given, lower, upper = (
        grid.by_day(np.asarray(each)) for each in (plan.allocation, lower, upper)
    )
    totals = given.sum(axis=2, keepdims=True)
    unlimited = 10 * totals.sum() / float(grid.step) + 1
    budget = grid.by_day(np.minimum(supply.budget, unlimited)[..., None])
    received = grid.at_day_ends(np.asarray(supply.received))[..., None]
    yield _at_most(resources, "gives", totals, "the budget is", budget)
    yield _at_most(resources, "gives", totals.cumsum(axis=0), "the stock so far is", received)
    fuzz = 1e-3 * min(1.0, given.max(initial=0.0))
    margins = upper * (1 + _BOUND_SLACK) - given, given - lower * (1 - _BOUND_SLACK)
    capped = any(supply.max_amount is not None for supply in problem.supplies)
    phrase = "max_rate and max_amount allow" if capped else "max_rate allows"
    yield _Check(resources, "gives", given, phrase, upper, margins[0] + fuzz)
    yield _Check(resources, "gives", given, "min_rate asks for", lower, margins[1] + fuzz)
    shared, most = sharing(problem) @ totals, grid.by_day(capacities)[..., None]
    yield _at_most(problem.capacities, "gives", shared, "the capacity is", most)
    if plan.strength is not None:
        strength, measures = np.asarray(plan.strength), problem.measures
        daily, most = (grid.mean_by_day(each)[..., None] for each in (strength, ceilings))
        yield _at_most(measures, "has a strength of", daily, "the ceiling then is", most)
        spent = grid.by_day(strength).cumsum(axis=0)[..., None]
        yield _at_most(
            measures, "has used", spent, "the total strength-days are", strength_days[:, None]
        )


def _breaches(problem: Problem, plan: Plan) -> Iterator[str]:
    for names, verb, amounts, phrase, limit, margin in _checks(problem, plan):
        for at, name in enumerate(names):
            if not (broken := np.argwhere(margin[:, at] < 0)).size:
                continue
            day, group = broken[0]
            label = problem.model.population.labels[group]
            whom = f" to group {label!r}" if "rate" in phrase else ""
            yield (
                f"{name}: on day {day} the plan {verb} {amounts[day, at, group]:.6g}{whom}, but "
                f"{phrase} {limit[day, at, group]:.6g}. It breaks this limit on "
                f"{len(set(broken[:, 0]))} of {len(amounts)} days, and is scored as it stands."
            )


def _changes_within_periods(problem: Problem, plan: Plan) -> Iterator[str]:
    """A file by the day cannot show a period that ends within one, so those are let pass."""
    period, step = problem.grid.period or 1, float(problem.step)
    if period == 1 or not np.isclose(period * step, round(period * step)):
        return
    columns = [*np.asarray(plan.allocation).swapaxes(0, 1)]
    columns += [] if plan.strength is None else [*np.asarray(plan.strength).T[..., None]]
    for name, values in zip((*problem.model.resources, *problem.measures), columns, strict=True):
        held = problem.grid.held(problem.grid.by_period(values)[:, 0])
        if np.any(moved := np.abs(values - held).max(axis=1) > 1e-3 * values.max()):
            yield (
                f"{name}: the plan changes on day {int(moved.argmax() * step)}, within a decision "
                f"period of {period * step:g} days. It is scored as it stands."
            )


def _differs_from_history(problem: Problem, plan: Plan) -> bool:
    """A plan that leaves the past empty does not."""
    past, *done = jax.device_get(problem.history)
    pairs = [
        (np.asarray(a)[past], b[past]) for a, b in zip(plan, done, strict=True) if a is not None
    ]
    return any(a.any() and not np.allclose(a, b, rtol=1e-3, atol=1e-3) for a, b in pairs)


def evaluation(
    problem: Problem,
    plan: AnyPlan | None,
    trajectory: Trajectory,
    baselines: Mapping[str, Trajectory],
) -> dict[str, Any]:
    """What `jaxepi evaluate` reports of a plan, given its trajectory. No plan breaks no supply."""
    follows = plan is None or isinstance(plan, AbstractPolicy)
    figures = comparison(problem, trajectory, baselines, 0.0 if plan is None else plan)
    missed = breach_advice(figures["constraints"])
    if isinstance(plan, PriorityList) or (follows and problem._pools is not None):
        warnings = missed + list_advice(problem, plan) + trajectory_advice(problem, trajectory)
        return {"format": FORMAT, **figures, "feasible": not missed, "warnings": warnings}
    arrays = as_plan(problem, trajectory.plan if follows else plan)  # pyright: ignore[reportArgumentType]
    past = ~np.asarray(problem.planned)
    ahead = jax.tree.map(lambda part: np.where(past, 0.0, np.asarray(part).T).T, arrays)
    # Under draws, a policy's amounts are a mean, which the central guess need not allow.
    unchecked = plan is None or (follows and problem.uncertainty is not None)
    breaches = [] if unchecked else [*_breaches(unpooled(problem), ahead)]
    breaches += [] if follows else _changes_within_periods(problem, ahead)
    warnings = breaches or step_advice(problem, trajectory)
    warnings = warnings + missed + trajectory_advice(problem, trajectory)
    planned = np.asarray(with_history(problem, arrays.allocation)).sum(axis=(0, 2)) * float(
        problem.step
    )
    for (resource, use), total in zip(figures["resources"].items(), planned, strict=True):
        use["planned"] = float(total)
        if total - use["used"] > 1e-3 * total:
            warnings.append(
                f"{resource}: {total - use['used']:,.6g} of the plan's {total:,.6g} units go "
                "unused, because too few eligible people are left to take them."
            )
    if not follows and problem.history is not None and _differs_from_history(problem, arrays):
        warnings.append(
            "The plan differs from the history before plan_from, where the history counts."
        )
    feasible = not breaches and not missed
    return {"format": FORMAT, **figures, "feasible": feasible, "warnings": warnings}


def played_figures(problem: Problem, plan: AnyPlan, network: Network | None) -> dict | None:
    """The figures `on_graph` for a plan that names people, since the model alone can mislead."""
    if network is None or not (isinstance(plan, PriorityList) or network.by_person):
        return None
    from ..stochastic.contest import against_rules, usual_runs  # These load Numba.
    from ..stochastic.play import Simulator

    runs = usual_runs(problem, network)
    return against_rules(Simulator(problem, network), plan, fixed_rules(problem), runs, 0)[0]
