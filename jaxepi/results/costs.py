"""The objective in its own units, term by term and undiscounted."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._programs import program
from ..control.integrate import replay
from ..control.objective import Objective, terms
from ..control.plan import Plan
from ..control.problem import Problem
from ..control.simulate import Trajectory, costs_by_term

INFECTIONS = "infections"


def _is_infection_count(key: str, term: Objective) -> bool:
    return key == "flows.infection" and bool(np.all(np.asarray(term.flows["infection"]) == 1))


def counts_only_infections(objective: Objective) -> bool:
    parts = terms(objective)
    if len(parts) != 1:
        return False
    [(key, term)] = parts.items()
    return _is_infection_count(key, term)


def objective_name(objective: Objective) -> str:
    if objective.name:
        return objective.name
    return INFECTIONS if counts_only_infections(objective) else "cost"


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
        "new infections" if _is_infection_count(key, term) else term_in_words(key)
        for key, term in terms(objective).items()
    ]
    return " plus ".join(words) or "nothing"


@program
def _costs_by_step(problem: Problem, plan: Plan) -> dict[str, Float[Array, " step"]]:
    return costs_by_term(problem, replay(problem, *plan))


def costs_by_step(problem: Problem, trajectory: Trajectory) -> dict[str, np.ndarray]:
    """What each term comes to in each step. A cost on the last day falls in the last step."""
    draws = trajectory._draws
    if draws is not None:
        return {key: np.asarray(costs).mean(axis=0) for key, costs in draws.costs.items()}
    if trajectory._costs is not None:
        return jax.device_get(trajectory._costs)
    # The usual objective is in the trajectory already, which saves compiling a replay.
    if counts_only_infections(problem.objective):
        return {"flows.infection": np.asarray(trajectory.infections).sum(axis=1)}
    return jax.device_get(_costs_by_step(problem, trajectory.plan))


def objective_figures(problem: Problem, trajectory: Trajectory) -> dict[str, Any]:
    costs = costs_by_step(problem, trajectory)
    totals = {key: float(by_step.sum()) for key, by_step in costs.items()}
    return {"objective_total": sum(totals.values(), 0.0), "objective_terms": totals}
