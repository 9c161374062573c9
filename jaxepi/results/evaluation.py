"""Score a plan that came from outside, and find where it breaks the limits."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..compiling.programs import program
from ..control.definition import first_step, planned_on_host
from ..control.draws import central_guess
from ..control.limits.base import AbstractLimit, Course
from ..control.limits.outcomes import limited
from ..control.lowered.rollout import Recording, feasible_sets, replay
from ..control.lowered.stages import Stages, lower
from ..control.lowered.trajectory import Trajectory
from ..control.plan import Plan, ahead, as_plan, with_empty_past, with_history
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.simulate import AnyPlan
from ..control.time_grid import TimeGrid
from ..io.tables.plans import Days
from ..population.network import Network
from ..solvers.advice import step_advice, trajectory_advice
from ..solvers.breaches import breach_advice
from ..solvers.registry import baselines as fixed_rules
from ..solvers.rules import AbstractRule
from ..stochastic.lists.priority import PriorityList, list_advice
from .priority import order_breaches
from .summary import FORMAT, comparison
from .tiers import tier_breaches
from .uncertainty import chance_advice

# An amount this small is not worth a warning, beside a bound that a file meets only roughly.
_SLIGHT = 1e-3


class _Check(NamedTuple):
    """A limit's level and its bound, by day, name and group."""

    limit: AbstractLimit
    level: Days
    bound: Days


@program
def _sides(stages: Stages, plan: Plan) -> list[tuple[Array, Array]]:
    """Each limit's level and bound from day 0, for a plan as it stands."""
    future = stages.first_future
    problem = stages.problem
    allocation, strength = ahead(problem, plan)
    run = replay(future, allocation, strength, Recording(limited(problem)))
    feasible = feasible_sets(future, run)
    # A held amount answers to the minimum rate where its period starts.
    grid = problem.grid.ahead
    lower = grid.held(grid.by_period(feasible.lower)[:, 0])
    course = Course(allocation, strength, lower, feasible.upper, run.levels)
    return with_empty_past(problem, [each.sides(problem, course) for each in future.infos.limits])


def _by_day(grid: TimeGrid, limit: AbstractLimit, level: np.ndarray, bound: np.ndarray) -> _Check:
    """A file goes by the day, so that is how it is judged."""
    level, bound = (side.reshape(*side.shape[:2], -1) for side in (level, bound))
    if limit.cumulative:
        return _Check(limit, grid.by_day(level).cumsum(axis=0), grid.at_day_ends(bound))
    # In place of infinity, which cannot be shared out among days.
    unlimited = 10 * level.sum() / float(grid.step) + 1
    bound = np.where(np.isfinite(bound), bound, unlimited)
    share_of_day = grid.by_day(np.ones((grid.steps, 1, 1))) if limit.is_mean else 1.0
    return _Check(limit, grid.by_day(level) / share_of_day, grid.by_day(bound) / share_of_day)


def _is_broken(check: _Check) -> np.ndarray:
    limit, level, bound = check
    over = bound - level if limit.at_least else level - bound
    slight = _SLIGHT * min(1.0, level.max(initial=0.0)) if limit.follows_state else 0.0
    # A bound that is the same on the next day or the last, as `max_amount` is, can be met exactly.
    unchanged = np.isclose(bound[1:], bound[:-1], rtol=1e-9, atol=0.0)
    steady = np.zeros(bound.shape, bool)
    steady[1:] |= unchanged
    steady[:-1] |= unchanged
    return over > np.where(steady, AbstractLimit.tolerance, limit.tolerance) * bound + slight


def _breaches(problem: Problem, plan: Plan) -> Iterator[str]:
    stages = lower(central_guess(problem))
    sides = jax.device_get(_sides(stages, plan))
    # Those on totals are told first, since they are what a supply is known by.
    pairs = sorted(zip(stages.infos.limits, sides, strict=True), key=lambda p: not p[0].on_totals)
    for limit, (level, bound) in pairs:
        wording = limit.wording(problem)
        if wording is None or not wording.names:
            continue
        check = _by_day(problem.grid, limit, level, bound)
        for at, name in enumerate(wording.names):
            broken = np.argwhere(_is_broken(check)[:, at])
            if not broken.size:
                continue
            day, group = broken[0]
            whom = f" to group {problem.model.population.labels[group]!r}" if level.ndim > 2 else ""
            yield (
                f"{name}: on day {day} the plan {wording.verb} {check.level[day, at, group]:.6g}"
                f"{whom}, but {wording.phrase} {check.bound[day, at, group]:.6g}. It breaks this "
                f"limit on {len(set(broken[:, 0]))} of {len(check.level)} days, and is scored as "
                "it stands."
            )


def _changes_within_periods(problem: Problem, plan: Plan) -> Iterator[str]:
    """A file by the day cannot show a period that ends within one, so those are let pass."""
    period = problem.grid.period or 1
    step = float(problem.step)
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


def _differs_from_history(problem: Problem, plan: Plan, trajectory: Trajectory) -> bool:
    """A plan does not if it leaves the past empty, or has only the part that people could take."""
    past, allocation, strength = jax.device_get(problem.history)

    def differs(given: Any, done: Any) -> bool:
        if given is None:
            return False
        before = np.asarray(given)[past]
        return bool(before.any()) and not np.allclose(before, done[past], rtol=1e-3, atol=1e-3)

    taken = np.asarray(trajectory.allocation) if trajectory.details.pools is None else allocation
    amounts = differs(plan.allocation, allocation) and differs(plan.allocation, taken)
    return amounts or differs(plan.strength, strength)


def _lacks_amounts(plan: AnyPlan | None, trajectory: Trajectory) -> bool:
    """Whether a plan's amounts by group are not at hand."""
    follows = plan is None or isinstance(plan, AbstractPolicy)
    return isinstance(plan, PriorityList) or (follows and trajectory.details.pools is not None)


def _arrays(problem: Problem, plan: AnyPlan | None, trajectory: Trajectory) -> Plan:
    follows = plan is None or isinstance(plan, AbstractPolicy)
    return as_plan(problem, trajectory.plan if follows else plan)  # pyright: ignore[reportArgumentType]


def plan_breaches(problem: Problem, plan: AnyPlan | None, trajectory: Trajectory) -> list[str]:
    """Where a plan breaks a supply, a ceiling, an order, its periods or its tiers."""
    follows = isinstance(plan, AbstractPolicy)
    # Under draws, a policy's amounts are a mean, which the central guess need not allow.
    is_mean = follows and problem.uncertainty is not None
    if plan is None or is_mean or _lacks_amounts(plan, trajectory):
        return []
    arrays = _arrays(problem, plan, trajectory)
    breaches = [*_breaches(problem, arrays), *order_breaches(problem, arrays)]
    if not follows:
        past = ~planned_on_host(problem)
        planned = jax.tree.map(lambda part: np.where(past, 0.0, np.asarray(part).T).T, arrays)
        breaches += _changes_within_periods(problem, planned)
    # A fixed rule for doses takes no measure.
    if not isinstance(plan, AbstractRule):
        breaches += tier_breaches(problem, arrays)
    return breaches


def evaluation(
    problem: Problem,
    plan: AnyPlan | None,
    trajectory: Trajectory,
    baselines: Mapping[str, Trajectory],
) -> dict[str, Any]:
    """What `jaxepi evaluate` reports of a plan, given its trajectory. No plan breaks no supply."""
    follows = plan is None or isinstance(plan, AbstractPolicy)
    figures = comparison(problem, trajectory, baselines, 0.0 if plan is None else plan)
    missed = breach_advice(figures["constraints"]) + chance_advice(figures)
    met = figures.get("meets_constraints", True)
    later = figures["after_horizon"]["warnings"]
    if _lacks_amounts(plan, trajectory):
        warnings = missed + list_advice(problem, plan) + trajectory_advice(problem, trajectory)
        return {"format": FORMAT, **figures, "feasible": met, "warnings": warnings + later}
    arrays = _arrays(problem, plan, trajectory)
    breaches = plan_breaches(problem, plan, trajectory)
    warnings = breaches or step_advice(problem, trajectory)
    warnings = warnings + missed + trajectory_advice(problem, trajectory)
    units = np.asarray(with_history(problem, arrays).allocation).sum(axis=2) * float(problem.step)
    for at, (resource, use) in enumerate(figures["resources"].items()):
        use["planned"] = float(units[:, at].sum())
        total = units[first_step(problem) :, at].sum()
        unused = total - figures["units_used"][resource]
        if unused > 1e-3 * total:
            warnings.append(
                f"{resource}: {unused:,.6g} of the plan's {total:,.6g} units go "
                "unused, because too few eligible people are left to take them."
            )
    if not follows and problem.history and _differs_from_history(problem, arrays, trajectory):
        warnings.append(
            "The plan differs from the history before plan_from, where the history counts."
        )
    feasible = met and not breaches
    return {"format": FORMAT, **figures, "feasible": feasible, "warnings": warnings + later}


def played_figures(problem: Problem, plan: AnyPlan, network: Network | None) -> dict | None:
    """The figures `on_graph` for a plan that names people, since the model alone can mislead."""
    if network is None or not (isinstance(plan, PriorityList) or network.by_person):
        return None
    from ..stochastic.contest import against_rules, usual_runs  # These load Numba.
    from ..stochastic.play import Simulator

    runs = usual_runs(problem, network)
    return against_rules(Simulator(problem, network), plan, fixed_rules(problem), runs, 0)[0]
