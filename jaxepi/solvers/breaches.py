"""Whether a run meets its constraints and, if not, which breaks, when and by how much."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._words import percent
from ..control.constraints import Coverage, Limit
from ..control.definition import first_step
from ..control.limits.outcomes import is_past
from ..control.lowered.risk import within_robust_days
from ..control.lowered.trajectory import SLACK, Details, Trajectory
from ..control.problem import Problem
from ..models.schedule import Schedule
from . import status

DayNames = Callable[..., str]
"""The words for one day, or for two."""

# In place of a bound of 0, to measure an excess against.
_TINY = 1e-9


def meets_constraints(trajectory: Trajectory, slack: float = SLACK) -> bool:
    return all(np.asarray(excess).max() <= slack for excess in trajectory.details.excess)


def bound_by_step(problem: Problem, limit: Limit) -> np.ndarray:
    bound = limit.at_most
    if isinstance(bound, Schedule):
        ends = np.arange(1, problem.steps + 1) * float(problem.step)
        return np.interp(ends, np.asarray(bound.days), np.asarray(bound.values))
    return np.full(problem.steps, float(bound))


def _end_of_step(problem: Problem, number: int) -> float:
    return round(float(number + 1) * float(problem.step), 6)


def _coverage_figures(
    problem: Problem, coverage: Coverage, levels: np.ndarray, slack: float
) -> dict[str, Any]:
    """A deadline that is past is not held against the plan, but is still met or missed."""
    population = problem.model.population
    bounds = np.broadcast_to(np.asarray(coverage.at_least), levels.shape)
    asked = (bounds > 0) & (np.asarray(population.sizes) > 0)
    excess = np.where(asked, 1 - levels / np.where(asked, bounds, 1), -np.inf)
    worst = int(excess.argmax())
    short = np.flatnonzero(excess > slack).tolist()
    step = float(problem.step)
    deadline = problem.grid.last * step if coverage.by_day is None else float(coverage.by_day)
    return {
        "met": not short,
        "bound": float(bounds[worst]),
        "value": float(levels[worst]),
        "excess": float(bounds[worst] - levels[worst]) if short else 0.0,
        "kind": "at_least",
        "group": population.labels[worst],
        "day": round(deadline, 6),
        "groups_short": [population.labels[group] for group in short],
        "before_plan": bool(is_past(problem, coverage)),
    }


def _nearest(
    problem: Problem, levels: np.ndarray, bounds: np.ndarray, start: int
) -> dict[str, Any]:
    """Where levels from a step on are furthest above their bounds, or least below."""
    bounds = bounds[start : start + len(levels)]
    excess = (levels - bounds) / np.maximum(bounds, _TINY)
    at = int(excess.argmax())
    return {
        "met": bool(excess[at] <= SLACK),
        "bound": float(bounds[at]),
        "value": float(levels[at]),
        "day": _end_of_step(problem, start + at),
    }


def peak_excess(problem: Problem, excess: Any) -> np.ndarray:
    """Each future's, over the days on which all must keep a limit."""
    robust = np.asarray(within_robust_days(problem))
    return np.asarray(excess)[:, robust].max(axis=1, initial=-1.0)


def _limit_figures(
    problem: Problem, limit: Limit, details: Details, number: int, slack: float
) -> dict[str, Any]:
    levels = np.asarray(details.levels[number])
    excess = np.asarray(details.excess[number])
    bounds = bound_by_step(problem, limit)
    first = first_step(problem)
    # At no level at all the excess is -1, as it is throughout the past.
    worst = first + int(excess[first:].argmax()) if first < problem.steps else first - 1
    days = [_end_of_step(problem, step) for step in np.flatnonzero(excess > slack).tolist()]
    figures = {
        "met": not days,
        "bound": float(bounds[worst]),
        "value": float(levels[worst]),
        "excess": float(levels[worst] - bounds[worst]) if days else 0.0,
        "kind": "at_most",
        "day": _end_of_step(problem, worst),
        "days_over": [days[0], days[-1]] if days else [],
    }
    highest = np.asarray(details.futures.levels[number]).max(axis=0)
    if first:
        figures["in_history"] = _nearest(problem, highest[:first], bounds, 0)
    robust_days = None if problem.uncertainty is None else problem.uncertainty.robust_days
    if robust_days is not None and first < problem.steps:
        figures["robust_days"] = np.asarray(robust_days).tolist()
        figures["in_any_draw"] = _nearest(problem, highest[first:], bounds, first)
    if limit.chance is not None and problem.uncertainty is not None:
        peaks = peak_excess(problem, details.futures.excess[number])
        figures["chance"] = limit.chance
        figures["held_in"] = float(np.mean(peaks <= slack))
    return figures


def constraint_figures(
    problem: Problem, trajectory: Trajectory, slack: float = SLACK
) -> list[dict[str, Any]]:
    """For each constraint, its `value` against its `bound` where it comes nearest to breaking."""
    found = []
    for number, constraint in enumerate(problem.constraints):
        if isinstance(constraint, Coverage):
            levels = np.asarray(trajectory.details.levels[number])
            figures = _coverage_figures(problem, constraint, levels, slack)
        else:
            figures = _limit_figures(problem, constraint, trajectory.details, number, slack)
        in_every_draw = "robust_days" not in figures and "chance" not in figures
        in_worst_draw = problem.uncertainty is not None and in_every_draw
        found.append({"name": constraint.title, **figures, "in_worst_draw": in_worst_draw})
    return found


def is_breach(figures: Mapping[str, Any]) -> bool:
    """Whether a constraint is broken, and the plan answers for that."""
    return not figures["met"] and not figures.get("before_plan")


def solution_constraints(solution: Any) -> list[dict[str, Any]]:
    """As `constraint_figures`. A plan called infeasible shows its excess, however small."""
    infeasible = int(solution.status.code) == status.INFEASIBLE
    slack = SLACK / 20 if infeasible else SLACK
    return constraint_figures(solution.problem, solution.trajectory, slack)


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.4g}"


def by_number(*days: float) -> str:
    numbers = " and ".join(f"{day:g}" for day in days)
    return f"day {numbers}" if len(days) == 1 else f"days {numbers}"


def _coverage_in_words(figures: Mapping[str, Any], named: DayNames) -> str:
    verdict = "met" if figures["met"] else "missed"
    was = "was" if figures["before_plan"] else "is"
    had = "had" if figures["before_plan"] else "has"
    words = (
        f"The {figures['name']} {was} {verdict}: group {figures['group']!r} {had} "
        f"{figures['value']:.1%} by {named(figures['day'])}, against at least "
        f"{figures['bound']:.1%}."
    )
    others = len(figures["groups_short"]) - 1
    if others > 0:
        words += f" It {was} missed in {others} more of the groups."
    if figures["before_plan"]:
        words += " That deadline is past, before plan_from, so it is not held against the plan."
    return words


def _reached(figures: Mapping[str, Any], named: DayNames) -> str:
    return f"{_count(figures['value'])} on {named(figures['day'])}"


def in_futures(figures: Mapping[str, Any]) -> str:
    return f"in {percent(figures['chance'])} of futures"


def where_required(figures: Mapping[str, Any], named: DayNames) -> str:
    """In which draws a limit with `robust_days` must hold, and what the others come to."""
    first, last = figures["robust_days"]
    window = f"from {first:g} to {last:g} days into" if first else f"for the first {last:g} days of"
    worst = figures["in_any_draw"]
    outcome = "comes nearest with" if worst["met"] else "breaks it, with"
    draws = in_futures(figures) if "chance" in figures else "in every draw"
    return (
        f"By robust_days, it must hold {draws} only {window} the plan, and otherwise in the "
        f"central draw. The worst draw {outcome} {_reached(worst, named)}."
    )


def _limit_in_words(figures: Mapping[str, Any], named: DayNames) -> str:
    bound = figures["bound"]
    draw = " in the worst draw" if figures["in_worst_draw"] else ""
    worst = f"{_reached(figures, named)}{draw}, against at most {_count(bound)}"
    if figures["met"]:
        where = f" {in_futures(figures)}" if "chance" in figures else ""
        where = " where it must" if "robust_days" in figures else where
        words = f"The limit on {figures['name']} holds{where}: it comes nearest with {worst}."
    else:
        first, last = figures["days_over"]
        share = f" ({figures['excess'] / bound:.1%})" if bound else ""
        words = (
            f"The limit on {figures['name']} breaks between {named(first, last)}. At worst "
            f"it is {worst}: {_count(figures['excess'])} too many{share}."
        )
        if "chance" in figures:
            words += (
                f" That leaves out the worst {percent(1 - figures['chance'])} of futures. It must "
                f"hold {in_futures(figures)}, and does in {figures['held_in']:.1%}."
            )
    if "robust_days" in figures:
        words += f" {where_required(figures, named)}"
    past = figures.get("in_history")
    if past and not past["met"]:
        if "chance" in figures or "robust_days" in figures:
            draw = " in some futures"
        words += f" It was broken before the plan starts, with {_reached(past, named)}{draw}."
    return words


def in_words(figures: Mapping[str, Any], named: DayNames = by_number) -> str:
    told = _coverage_in_words if figures["kind"] == "at_least" else _limit_in_words
    return told(figures, named)


def breach_advice(constraints: list[dict[str, Any]]) -> list[str]:
    return [in_words(figures) for figures in constraints if not figures["met"]]
