"""What a reader of a plan should be warned of."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..compiling.programs import program
from ..control.definition import first_step, has_order
from ..control.limits.strengths import strength_ceilings
from ..control.limits.supplies import capacities_by_step, supply_by_step
from ..control.lowered.trajectory import Trajectory
from ..control.problem import Problem
from ..control.sensitivity.accuracy import half_step_loss, step_matters
from ..control.simulate import one_pool_if_large, simulate, simulate_in_pools
from ..models.base import Allocation
from .breaches import breach_advice, meets_constraints, solution_constraints
from .registry import BASELINES, baselines
from .result import Result

_NOTICEABLE = 1e-3


def run_baselines(problem: Problem) -> dict[str, Trajectory]:
    pools = one_pool_if_large(problem)
    rules = baselines(problem)
    return {name: simulate_in_pools(problem, rule, pools) for name, rule in rules.items()}


def solution_advice(
    solution: Result, rules: Mapping[str, Trajectory], finer: float | None = None
) -> list[str]:
    """`finer` is the plan's loss at half the step, if the caller has it already."""
    problem = solution.problem
    advice = []
    if not solution.status.ok:
        gap = "" if solution.gap is None else f", with a gap of {float(solution.gap):.2g}"
        advice.append(f"Status {solution.status}{gap}. {solution.status.message}")
    elif solution.cut_short:
        advice.append(
            "The search for better optima ran out of iterations. Raise max_iterations to finish "
            "it, or lower restarts."
        )
    advice += breach_advice(solution_constraints(solution))
    if str(solution.status) != "fixed-rule" and solution.on_graph is None:
        advice += _lost_to_a_rule(solution, rules)
    advice += trajectory_advice(problem, solution.trajectory)
    if solution.gap is not None or problem.triggers is not None:
        advice += step_advice(problem, solution.trajectory, finer)
    advice += holding_advice(problem)
    if solution.solver == "projected-gradient":
        advice += _delivery_advice(problem)
    return advice


def keeps_the_limits(problem: Problem, rule: str) -> bool:
    """Giving nothing is no rival to a plan that has minimum rates to meet.

    Nor is a rule with an order of its own to one that must follow a supply's.
    """
    if has_order(problem):
        return rule == "threshold"
    return rule != "none" or not any(np.asarray(s.min_rate).any() for s in problem.supplies)


def loses(loss: Any, rival: Any) -> Any:
    return loss > rival + _NOTICEABLE * abs(rival)


def _lost_to_a_rule(solution: Result, rules: Mapping[str, Trajectory]) -> list[str]:
    losses = {
        name: float(run.loss)
        for name, run in rules.items()
        if keeps_the_limits(solution.problem, name) and meets_constraints(run)
    }
    best = min(losses, key=losses.__getitem__, default=None)
    if best is None or not loses(float(solution.loss), losses[best]):
        return []
    if solution.problem.uncertainty is not None and solution.policy is None:
        return [
            f"The plan does worse than {BASELINES[best].phrase}, which reacts to each draw: its "
            f"loss is {float(solution.loss):.4g}, against {losses[best]:.4g}. Plan again as the "
            "epidemic unfolds, or follow that rule."
        ]
    message = (
        f"The {solution.solver} solver's plan is worse than a fixed rule: its loss is "
        f"{float(solution.loss):.4g}, against {losses[best]:.4g} for {BASELINES[best].phrase}. "
        "Use that rule or the default solver."
    )
    if solution.policy is not None:
        message += " A policy trained over a range can lose at one end of it."
    return [message]


def step_advice(problem: Problem, trajectory: Trajectory, finer: float | None = None) -> list[str]:
    if trajectory.details.pools is not None:
        return []
    if problem.uncertainty is not None:  # A policy's mean amounts are not what it gave in any draw.
        trajectory = simulate(problem, trajectory.plan)
    loss = float(trajectory.loss)
    step = float(problem.step)
    if finer is None:
        finer = float(half_step_loss(problem, trajectory.plan))
    if not step_matters(loss, finer):
        return []
    return [
        f"The step of {step:g} days is too long to trust: at half of it, the plan's loss moves "
        f"from {loss:.4g} to {finer:.4g}. Use step = {step / 2:.8g} or less."
    ]


def holding_advice(problem: Problem) -> list[str]:
    """An amount that is held must fit every day of its period, which can leave supply unused."""
    if not (period := problem.grid.period):
        return []
    grid = problem.grid
    days = period * float(problem.step)
    supply = supply_by_step(problem)
    capacities, ceilings = jax.device_get(_daily_limits(problem))
    usable = np.where(
        np.isfinite(supply.budget), supply.budget, supply.active * (supply.received > 0)
    )
    names = (*problem.model.resources, *problem.capacities, *problem.measures)
    advice = []
    for name, limit in zip(names, np.hstack([usable, capacities, ceilings]).T, strict=True):
        limit[grid.last :] = 0.0
        held = grid.least_in_period(limit)
        if np.any(cut := held < limit * (1 - 1e-3)):
            first = grid.held(grid.period_bounds)[cut.argmax()] * float(problem.step)
            advice.append(
                f"{name}: its limit changes within the decision period from day {first:g}, and "
                f"what is held for {days:g} days must fit the lowest. That leaves "
                f"{1 - held.sum() / limit.sum():.1%} of it out of reach. Let start_day and per_day "
                "change only where a period begins, or shorten decision_days."
            )
    return advice


def _delivery_advice(problem: Problem) -> list[str]:
    if not problem.grid.period:
        return []
    received = problem.grid.by_period(np.asarray(supply_by_step(problem).received))
    received = received[problem.grid.period_bounds[:-1] < problem.grid.last]
    within = (received[:, -1] > received[:, 0]).any(axis=0)
    return [
        f"{name}: deliveries arrive within decision periods. This solver keeps no stock back to "
        "last until they do, so a better plan may exist. Let periods begin on the days of "
        'delivery, or use "augmented-lagrangian".'
        for name in np.array(problem.model.resources)[within]
    ]


@program
def _daily_limits(problem: Problem) -> tuple[Array, Array]:
    return capacities_by_step(problem), strength_ceilings(problem)


def history_advice(problem: Problem, trajectory: Trajectory) -> list[str]:
    if problem.history is None:
        return []
    step = float(problem.step)
    stated = np.asarray(problem.history.allocation).sum(axis=(0, 2)) * step
    taken = np.asarray(trajectory.allocation)[: first_step(problem)].sum(axis=(0, 2)) * step
    return [
        f"{name}: {units - placed:,.6g} of the history's {units:,.6g} units go unused, because too "
        f"few eligible people are left to take them. Only {placed:,.0f} count as given, but all "
        "are gone from any stock."
        for name, units, placed in zip(problem.model.resources, stated, taken, strict=True)
        if units - placed > _NOTICEABLE * units
    ]


def trajectory_advice(problem: Problem, trajectory: Trajectory) -> list[str]:
    advice = history_advice(problem, trajectory)
    step = float(problem.step)
    new = np.asarray(trajectory.infections)[-2:].sum(axis=1)
    if new[-1] > new[0] * (1 + 1e-6) > 0:
        advice.append(
            f"The epidemic is still growing on the last day (day {problem.grid.horizon:g}), so "
            "the plan may only be delaying it. Set run_out_days, or lengthen the horizon."
        )
    if problem.model.population.by_person:  # A step seldom leaves the whole of max_rate.
        return advice
    safe = np.asarray(_safe_before_infection(problem))
    for name, supply, caps in zip(problem.model.resources, problem.supplies, safe, strict=True):
        wanted = np.broadcast_to(np.asarray(supply.max_rate), caps.shape)
        if np.any(caps < 0.8 * wanted):
            at = np.argmax(wanted - caps)
            parts = np.ceil(2 * wanted[at] / max(caps[at], 1e-3))
            advice.append(
                f"{name}: a step of {step:g} days is too long for max_rate = {wanted[at]:g}, so "
                f"rates are held below {caps[at]:.3g} a day to keep people from going negative. "
                f"To allow it in full, use step = {step / parts:.8g}."
            )
    return advice


@program
def _safe_before_infection(problem: Problem) -> Allocation:
    state = problem.initial_state
    no_force = 0 * problem.model.outside_force(state)
    return problem.model.safe_rate(problem.times[0], state, no_force, problem.step)
