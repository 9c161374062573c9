"""What a strategy leads to and what it takes, from `plan_from` on and each in its own units."""

from typing import Any

import jax
import numpy as np

from ..control.lowered.trajectory import Trajectory
from ..control.outcomes import all_outcomes
from ..control.problem import Problem


def outcome_names(problem: Problem) -> list[str]:
    """The objective's own comes first."""
    return list(all_outcomes(problem.objective, problem.outcomes))


def interval(values: np.ndarray) -> list[float]:
    """The middle 95% of the futures."""
    return np.quantile(values, [0.025, 0.975]).tolist()


def _by_label(problem: Problem, by_group: np.ndarray) -> dict[str, float]:
    """Individuals go by their number of contacts."""
    population = problem.model.population
    labels = population.labels
    if population.by_person:
        degrees, members = np.unique(np.asarray(population.degrees, int), return_inverse=True)
        labels = [str(degree) for degree in degrees]
        by_group = np.bincount(members, by_group)
    return dict(zip(labels, by_group.tolist(), strict=True))


def outcome_figures(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, Any]]:
    """With draws, these are means over those that were planned for."""
    tally = jax.device_get(trajectory.details.futures.outcomes)
    by_group = np.asarray(trajectory.details.outcomes.by_group, float)
    parts = all_outcomes(problem.objective, problem.outcomes)
    found = {}
    for at, name in enumerate(parts):
        total, peak, peak_day, before = (np.asarray(each[:, at], float) for each in tally)
        figures = {
            "counts": "people_in" if all(each.people_in for each in parts[name]) else "flow",
            "total": float(total.mean()),
            "peak": float(peak.mean()),
            "peak_day": round(float(peak_day.mean()), 4),
            "by_group": _by_label(problem, by_group[at]),
            "before_plan": float(before.mean()),
        }
        if problem.uncertainty is not None:
            figures["interval"] = interval(total)
            figures["peak_interval"] = interval(peak)
            figures["peak_day_interval"] = interval(peak_day)
        found[name] = figures
    return found


def use_figures(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, float]]:
    """The units of each resource and the strength-days of each measure."""
    futures = trajectory.details.futures
    units = np.asarray(futures.units, float).mean(axis=0)
    days = np.asarray(futures.strength_days, float).mean(axis=0)
    return {
        "units_used": dict(zip(problem.model.resources, units.tolist(), strict=True)),
        "strength_days": dict(zip(problem.measures, days.tolist(), strict=True)),
    }
