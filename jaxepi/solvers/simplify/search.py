"""Trying simple plans in turn, until one is nearly as good as the optimised plan."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ...control.constraints import Limit
from ...control.draws import central_guess
from ...control.lowered.stages import Stages, lower
from ...control.lowered.trajectory import SLACK, Trajectory, trajectory_of
from ...control.plan import Plan, ahead, with_empty_past
from ...control.problem import Problem
from ..in_order import InOrderPolicy, carried_out
from ..result import Result
from .orders import Orders, candidate_orders
from .phases import phase_by_step
from .strengths import ByStep, candidate_strengths

# A simple plan may add this share to the loss,
_OF_THE_LOSS = 0.05
# and give up this share of the gain over doing nothing,
_OF_THE_GAIN = 0.1
# unless that is less than this share of the loss, within which plans count as equal.
_NOISE = 1e-3
# A limit that is broken by 1% counts as 2% more loss, while the measures may yet mend it.
_PRICE_OF_EXCESS = 2

Candidate = TypeVar("Candidate")


class Simplest(NamedTuple):
    orders: Orders
    trajectory: Trajectory


def _policy(stages: Stages, orders: Orders, strength: ByStep | None) -> InOrderPolicy:
    problem = stages.problem
    phase = ahead(problem, phase_by_step(problem, orders.bounds))
    wanted = Plan(np.zeros(stages.plan_shape), ahead(problem, strength))
    numbers = wanted, orders.tiers[phase], orders.per_day[phase]
    numbers = jax.tree.map(lambda part: np.asarray(part, problem.step.dtype), numbers)
    every = np.ones(len(problem.supplies), bool)
    return InOrderPolicy(*jax.device_put((*numbers, every)))


def run_simple(
    stages: Stages, guess: Stages, orders: Orders, strength: ByStep | None
) -> Trajectory:
    """With draws, the amounts are those that the orders give under the central `guess`."""
    plan, _ = carried_out(guess, _policy(stages, orders, strength))
    return trajectory_of(stages, with_empty_past(stages.problem, plan))


def _loss(problem: Problem, found: Trajectory, mendable: bool = False) -> float:
    """Infinite if a constraint breaks. A limit that measures may yet mend is only penalised."""
    loss = float(found.loss)
    for constraint, excess in zip(problem.constraints, found.details.excess, strict=True):
        over = float(np.max(np.asarray(excess)))
        if over > SLACK:
            if not (mendable and isinstance(constraint, Limit)):
                return np.inf
            loss += _PRICE_OF_EXCESS * over * abs(loss)
    return loss


def allowance(loss: float, doing_nothing: float) -> float:
    """How much higher a loss may be and still be nearly as good. Most of the gain must be kept."""
    gain = max(_OF_THE_GAIN * (doing_nothing - loss), _NOISE * abs(loss))
    return min(_OF_THE_LOSS * abs(loss), gain)


def _simplest(
    candidates: Iterable[Candidate], loss: Callable[[Candidate], float], best: float, slack: float
) -> Candidate | None:
    """The first that comes near the best loss or, failing that, near the lowest of them all."""
    tried = []
    for candidate in candidates:
        found = loss(candidate)
        if found <= best + slack:
            return candidate
        if np.isfinite(found):
            tried.append((found, candidate))
    lowest = min((found for found, _ in tried), default=0.0)
    for found, candidate in tried:
        if found <= lowest + slack / 2:
            return candidate
    return None


def simplest_plan(solution: Result, slack: float) -> Simplest | None:
    """First the amounts, under the plan's own strengths, and then the strengths.

    It is None if no candidate meets the constraints.
    """
    problem = solution.problem
    stages = lower(problem)
    guess = lower(central_guess(problem))
    best = float(solution.loss)
    measured = bool(problem.measures)
    strength = np.asarray(solution.strength, float) if measured else None

    def loss_of_orders(orders: Orders) -> float:
        if problem.uncertainty is None and not problem.constraints:  # One run then tells all.
            return float(carried_out(guess, _policy(stages, orders, strength))[1])
        return _loss(problem, run_simple(stages, guess, orders, strength), mendable=measured)

    # Half of the slack is kept for simplifying the strengths.
    slack_of_orders = slack / 2 if measured else slack
    orders = _simplest(candidate_orders(solution), loss_of_orders, best, slack_of_orders)
    if orders is None:
        return None

    def run(strength: ByStep | None) -> Trajectory:
        return run_simple(stages, guess, orders, strength)

    if strength is not None:
        candidates = candidate_strengths(problem, strength, run)
        strength = _simplest(candidates, lambda each: _loss(problem, run(each)), best, slack)
        if strength is None:
            return None
    return Simplest(orders, run(strength))
