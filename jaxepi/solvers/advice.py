"""What a reader of a plan should be warned of."""

import numpy as np

from ..control.problem import Problem
from ..control.simulate import Trajectory
from .solution import Solution


def solution_advice(solution: Solution) -> list[str]:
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
            f"The epidemic is still growing on the last day (day {problem.steps * step:g}), so the "
            "plan may only be delaying it. Lengthen the horizon to see."
        )
    for name, supply in zip(problem.model.resources, problem.supplies, strict=True):
        if (rate := float(np.max(np.asarray(supply.max_rate)))) * step > 1 + 1e-6:
            advice.append(
                f"{name}: a step of {step:g} days is too long for max_rate = {rate:g}, so rates "
                f"are held below {1 / step:g} a day to keep people from going negative. To allow "
                f"it in full, use step = {step / np.ceil(2 * rate * step):.8g}."
            )
    return advice
