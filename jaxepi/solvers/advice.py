"""What a reader of a plan should be warned of."""

import jax
import numpy as np

from ..control.problem import Problem
from ..control.simulate import Trajectory
from ..models.base import Allocation
from .result import Result


def solution_advice(solution: Result) -> list[str]:
    advice = trajectory_advice(solution.problem, solution.trajectory)
    if not solution.status.ok:
        ending = f"Status {solution.status}, with a gap of {float(solution.gap):.2g}."
        advice.insert(0, f"{ending} {solution.status.message}")
    return advice


def trajectory_advice(problem: Problem, trajectory: Trajectory) -> list[str]:
    advice = []
    step = float(problem.step)
    new = np.asarray(trajectory.infections)[-2:].sum(axis=1)
    if new[-1] > new[0] * (1 + 1e-6) > 0:
        advice.append(
            f"The epidemic is still growing on the last day (day {problem.grid.horizon:g}), so "
            "the plan may only be delaying it. Lengthen the horizon to see."
        )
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


@jax.jit
def _safe_before_infection(problem: Problem) -> Allocation:
    state = problem.initial_state
    return problem.model.safe_rate(problem.times[0], state, 0 * state[0], problem.step)
