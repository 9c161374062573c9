"""The objective in its own units, term by term and undiscounted."""

from typing import Any

import numpy as np

from ..control.lowered.trajectory import Trajectory
from ..control.objective import Objective, term_keys
from ..control.outcomes import COST, INFECTIONS
from ..models.schedule import Schedule


def _is_infection_count(objective: Objective, key: str) -> bool:
    weight = objective.flows.get("infection")
    is_fixed = key == "flows.infection" and not isinstance(weight, Schedule)
    return is_fixed and bool(np.all(np.asarray(weight) == 1))


def counts_only_infections(objective: Objective) -> bool:
    keys = term_keys(objective)
    return len(keys) == 1 and _is_infection_count(objective, keys[0])


def objective_name(objective: Objective) -> str:
    if objective.name:
        return objective.name
    return INFECTIONS if counts_only_infections(objective) else COST


def term_in_words(key: str) -> str:
    kind, _, name = key.partition(".")
    return {
        "flows": f"the weighted flow “{name}”",
        "days_in": f"days spent in “{name}”",
        "unit_costs": f"the cost of {name}",
        "squared_costs": f"the squared cost of {name}",
    }.get(kind, f"the {kind} cost given in Python")


def objective_in_words(objective: Objective) -> str:
    words = [
        "new infections" if _is_infection_count(objective, key) else term_in_words(key)
        for key in term_keys(objective)
    ]
    return " plus ".join(words) or "nothing"


def costs_by_step(trajectory: Trajectory) -> dict[str, np.ndarray]:
    """What each term comes to in each step, as a mean over the futures."""
    costs = trajectory.details.futures.costs
    return {key: np.asarray(by_future).mean(axis=0) for key, by_future in costs.items()}


def objective_figures(trajectory: Trajectory) -> dict[str, Any]:
    totals = {key: float(by_step.sum()) for key, by_step in costs_by_step(trajectory).items()}
    return {"objective_total": sum(totals.values(), 0.0), "objective_terms": totals}
