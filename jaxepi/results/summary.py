"""A plan's figures beside those of the fixed rules, as plain values."""

import platform
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._version import __version__
from ..control.definition import first_step, forcing_keys, has_many_unknowns
from ..control.limits.supplies import capacities_by_step, sharing, supply_by_step
from ..control.lowered.trajectory import Trajectory
from ..control.problem import Problem
from ..control.sensitivity.accuracy import half_step_loss
from ..control.simulate import AnyPlan
from ..models.final_size import closure_advice
from ..solvers.advice import loses, solution_advice
from ..solvers.base import MOST_GAP_PRICED
from ..solvers.breaches import constraint_figures, meets_constraints
from ..solvers.result import Result
from ..stochastic.lists.priority import list_advice
from .after_horizon import after_horizon
from .costs import objective_figures, objective_in_words, objective_name
from .model import model_figures, stockpile_use, strain_figures
from .outcomes import outcome_figures, use_figures
from .prices import with_prices
from .priority import gain_figures
from .tiers import threshold_figures, tier_figures, trigger_figures
from .uncertainty import chance_advice, cost_of_caution, drift_figures, uncertainty_figures

FORMAT = 1
GAP_MEANING = "A first-order gap near 0 certifies a stationary point, not a global optimum."
_GAP_OF_A_CALENDAR = "The gap is that of the amounts. The calendar is the best that a search found."
_GAP_OF_MANY = (
    "With so many unknowns, the solver stops once the loss has levelled off, and leaves the gap "
    "open. Closing it, as prices need, takes a small solver.tolerance and far longer."
)
# Less than this share of a supply left over is round-off, and is reported as none.
_ROUND_OFF = 2e-5


def score(problem: Problem, trajectory: Trajectory) -> dict[str, Any]:
    infections = float(np.asarray(trajectory.infections).sum())
    people = float(np.asarray(problem.model.population.sizes).sum())
    figures = {
        **objective_figures(trajectory),
        "loss": float(trajectory.loss),
        "infected_fraction": infections / people,
        "infections": infections,
        "outcomes": outcome_figures(problem, trajectory),
        **use_figures(problem, trajectory),
        **threshold_figures(problem, trajectory),
    }
    if problem.constraints:
        figures["meets_constraints"] = meets_constraints(trajectory)
    return figures


def _supplied(budget: np.ndarray, received: np.ndarray) -> float:
    """The most units that could be used, given each step's limit and the deliveries so far."""
    # `ahead[n]` is the sum of the limits from step n on. No plan can use more than all that has
    # come by the end of a step, plus the limits of the later steps.
    ahead = np.append(np.cumsum(budget[::-1])[::-1], 0.0)
    return float(min(ahead[0], np.min(received + ahead[1:])))


def resource_use(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, float]]:
    supply = supply_by_step(problem)
    step = float(problem.step)
    used = np.asarray(trajectory.allocation).sum(axis=(0, 2)) * step
    if problem.history is None:
        used_in_past = np.zeros_like(used)
    else:
        used_in_past = np.asarray(problem.history.allocation).sum(axis=(0, 2)) * step
    piles = stockpile_use(problem, trajectory).values()
    use = {}
    for at, name in enumerate(problem.model.resources):
        budget = np.asarray(supply.budget[:, at]) * step
        received = np.asarray(supply.received[:, at])
        supplied = float(used_in_past[at]) + _supplied(budget, received)
        for pile in piles:
            if name in pile["resources"]:  # What the others took was not there for it.
                supplied = min(supplied, float(used[at]) + pile["expired"] + pile["left"])
        left = supplied - float(used[at])
        unused = left if left > _ROUND_OFF * max(supplied, 1.0) else 0.0
        use[name] = {"supplied": supplied, "used": float(used[at]), "unused": unused}
    return use


def measure_use(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, Any]]:
    columns = () if trajectory.strength is None else np.asarray(trajectory.strength).T
    return {
        name: {
            "strength_days": float(strength.sum() * float(problem.step)),
            "highest": float(strength.max()),
            "total": None if measure.total is None else float(measure.total),
        }
        for (name, measure), strength in zip(problem.measures.items(), columns, strict=True)
    }


def capacity_use(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, Any]]:
    if not problem.capacities:
        return {}
    given = sharing(problem) @ np.asarray(trajectory.allocation).sum(axis=2).T
    limits = np.asarray(capacities_by_step(problem)).T
    step = float(problem.step)
    return {
        name: {
            "resources": list(capacity.resources),
            "supplied": float(limits[at, : problem.grid.last].sum() * step),
            "used": float(given[at].sum() * step),
        }
        for at, (name, capacity) in enumerate(problem.capacities.items())
    }


def comparison(
    problem: Problem, trajectory: Trajectory, baselines: Mapping[str, Trajectory], plan: AnyPlan
) -> dict[str, Any]:
    """The figures that `plan` and `evaluate` share, for a plan and its trajectory."""
    model = problem.model
    rates = {name: getattr(model, name, None) for name in ("beta", "r0", "edge_based_r0")}
    rates["r_day_0"] = problem.r_day_0
    step = float(problem.step)
    start_date = problem.grid.start_date
    return {
        "objective_name": objective_name(problem.objective),
        "objective": objective_in_words(problem.objective),
        **score(problem, trajectory),
        **{name: None if rate is None else float(rate) for name, rate in rates.items()},
        "people": float(np.asarray(model.population.sizes).sum()),
        "days": round(problem.grid.last * step, 6),
        "run_out_days": round((problem.steps - problem.grid.last) * step, 6),
        "start_date": None if start_date is None else start_date.isoformat(),
        "step": step,
        "discount": float(problem.discount),
        "resources": resource_use(problem, trajectory),
        "measures": measure_use(problem, trajectory),
        "capacities": capacity_use(problem, trajectory),
        "stockpiles": stockpile_use(problem, trajectory),
        "model": model_figures(problem),
        "strains": strain_figures(problem),
        "constraints": constraint_figures(problem, trajectory),
        "tiers": tier_figures(problem, trajectory),
        "triggers": trigger_figures(problem, trajectory),
        "decision_days": (problem.grid.period or 1) * step,
        "plan_from": round(first_step(problem) * step, 6),
        "drift": drift_figures(problem),
        "uncertainty": uncertainty_figures(problem, trajectory, baselines, plan),
        "baselines": {name: score(problem, run) for name, run in baselines.items()},
        "after_horizon": after_horizon(problem, trajectory, baselines),
    }


def _optima(solution: Result) -> dict[str, Any] | None:
    """The distinct losses at which the descents ended, and the worst one's excess over the best."""
    if solution.optima is None:
        return None
    losses = [float(solution.loss)]
    for loss in np.sort(np.asarray(solution.optima)).tolist():
        if loses(loss, losses[-1]):
            losses.append(loss)
    best = losses[0]
    spread = (losses[-1] - best) / abs(best) if best else 0.0
    return {
        "descents": solution.optima.size,
        "distinct": len(losses),
        "losses": losses,
        "spread": spread,
    }


def _grouped_by_degree(problem: Problem, trajectory: Trajectory) -> bool:
    population = problem.model.population
    if population.by_person:
        return trajectory.details.pools is not None
    return population.by_degree


def _gap_meaning(solution: Result) -> str:
    if solution.continuous_loss is not None:
        return _GAP_OF_A_CALENDAR
    is_wide = solution.gap is not None and float(solution.gap) > MOST_GAP_PRICED
    is_level = solution.solver == "augmented-lagrangian" and str(solution.status) == "converged"
    if is_wide and is_level and has_many_unknowns(solution.problem):
        return _GAP_OF_MANY
    return GAP_MEANING


def summarise(solution: Result, baselines: Mapping[str, Trajectory]) -> dict[str, Any]:
    problem = solution.problem
    plan = solution.policy or solution.plan
    figures = comparison(problem, solution.trajectory, baselines, plan)
    figures["gains"] = gain_figures(figures)
    if solution.continuous_loss is not None:
        figures["tiers"]["continuous_loss"] = float(solution.continuous_loss)
    exact = solution.gap is not None and solution.trajectory.details.pools is None
    if problem.uncertainty is not None and solution.policy is None and exact:
        figures["uncertainty"]["caution"] = cost_of_caution(problem, solution.plan)
    finer = float(half_step_loss(problem, solution.plan)) if exact else None
    advice = solution_advice(solution, baselines, finer) + list_advice(problem, plan)
    advice += chance_advice(figures)
    advice += figures["after_horizon"]["warnings"]
    return {
        "format": FORMAT,
        "solver": solution.solver,
        "status": str(solution.status),
        "iterations": int(solution.iterations),
        "gap": None if solution.gap is None else float(solution.gap),
        "gap_meaning": _gap_meaning(solution),
        "optima": _optima(solution),
        "half_step_loss": finer,
        "on_graph": solution.on_graph,
        **with_prices(solution, figures),
        **provenance(problem, solution.trajectory, advice, played=solution.on_graph is not None),
    }


def provenance(
    problem: Problem, trajectory: Trajectory, warnings: list[str], played: bool = False
) -> dict[str, Any]:
    """What ends every summary that is saved."""
    # The final-size equations know nothing of the other keys.
    other_keys = set(forcing_keys(problem)) - {"uncertainty", "plan_from"}
    if not played and not other_keys:
        warnings = warnings + closure_advice(problem.model, problem.initial_infected)
    return {
        "grouped_by_degree": _grouped_by_degree(problem, trajectory),
        "warnings": warnings,
        "precision": problem.step.dtype.name,
        "versions": {
            "jaxepi": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }
