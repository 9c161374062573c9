"""Strengths that change only a few times, tuned to keep the constraints."""

import functools
from collections.abc import Callable, Iterator
from itertools import pairwise

import jax
import numpy as np
from jaxtyping import Float

from ...compiling.programs import program
from ...control.limits.strengths import strength_ceilings, strength_days_left
from ...control.lowered.trajectory import Trajectory
from ...control.problem import Problem
from .phases import Bounds, phase_by_step, segmentations

ByStep = Float[np.ndarray, "step measure"]

# The step of the finite differences. SciPy's default would be lost in float32.
_DIFFERENCE = 1e-3
# The share by which a sum of strengths may pass its total through round-off.
_ROUND_OFF = 1e-7


@program
def _limits(problem: Problem) -> tuple[jax.Array, jax.Array]:
    return strength_ceilings(problem), strength_days_left(problem)


def _tuned(
    problem: Problem, optimised: ByStep, bounds: Bounds, run: Callable[[ByStep], Trajectory]
) -> list[ByStep]:
    """By SLSQP from the phases' means, and then rounded each way, to 1% and else to 0.1%.

    There are so few unknowns that differences cost less than compiling a derivative would.
    """
    from scipy.optimize import minimize

    ceilings, left = jax.device_get(_limits(problem))
    phases = [slice(start, end) for start, end in pairwise(bounds)]
    most = np.array([ceilings[phase].min(axis=0) for phase in phases], float)
    means = np.array([optimised[phase].mean(axis=0) for phase in phases])
    phase_of_step = phase_by_step(problem, bounds)
    days = np.diff(bounds) * float(problem.step)

    # SciPy asks for the loss and for the margins in turn, at the same points.
    @functools.cache
    def outcome(*levels: float) -> tuple[float, np.ndarray]:
        """The loss, and the margins that must not be negative."""
        by_phase = np.reshape(levels, most.shape)
        found = run(by_phase[phase_of_step])
        # Margins are capped at 1, since that of a measure with no total is infinite.
        spare = np.minimum(left - days @ by_phase, days.sum()) / days.sum()
        margins = [-np.maximum(np.asarray(excess), -1) for excess in found.details.excess]
        return float(found.loss), np.concatenate([spare, *margins])

    start = np.minimum(means, most).ravel()
    start_loss, _ = outcome(*start)
    scale = abs(start_loss) or 1.0
    result = minimize(
        lambda levels: outcome(*levels)[0] / scale,
        start,
        method="SLSQP",
        bounds=[(0, ceiling) for ceiling in most.ravel()],
        constraints={"type": "ineq", "fun": lambda levels: outcome(*levels)[1]},
        options={"eps": _DIFFERENCE, "ftol": 1e-4, "maxiter": 20},
    )
    levels = result.x.reshape(most.shape)

    options = []
    for parts in (100, 1000):
        # Rounded a little first, so that 30.001 does not go up to 31.
        in_parts = np.round(levels * parts, 2)
        for rounded in (np.round, np.ceil, np.floor):
            option = np.clip(rounded(in_parts) / parts, 0, most)
            if np.all(days @ option <= left * (1 + _ROUND_OFF)):
                options.append(option[phase_of_step])
    return options


def candidate_strengths(
    problem: Problem, optimised: ByStep, run: Callable[[ByStep], Trajectory]
) -> Iterator[ByStep]:
    """The simplest first."""
    for bounds in segmentations(problem, optimised, np.ones(problem.steps)):
        yield from _tuned(problem, optimised, bounds, run)
