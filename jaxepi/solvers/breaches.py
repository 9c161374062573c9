"""Whether a run meets its constraints and, if not, which breaks, when and by how much."""

from typing import Any

import numpy as np

from ..control.constraints import Coverage, Limit
from ..control.lowered.trajectory import SLACK, Trajectory
from ..control.problem import Problem
from ..models.transitions import Schedule
from . import status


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


def constraint_figures(
    problem: Problem, trajectory: Trajectory, slack: float = SLACK
) -> list[dict[str, Any]]:
    """For each constraint, its `value` against its `bound` where it comes nearest to breaking."""
    found = []
    for number, constraint in enumerate(problem.constraints):
        # These go by group for a coverage, and by step for a limit.
        levels = np.asarray(trajectory.details.levels[number])
        excess = np.asarray(trajectory.details.excess[number])
        worst = int(excess.argmax())
        broken = np.flatnonzero(excess > slack).tolist()
        if isinstance(constraint, Coverage):
            labels = problem.model.population.labels
            bound = float(np.broadcast_to(np.asarray(constraint.at_least), levels.shape)[worst])
            over = bound - levels[worst]
            if constraint.by_day is None:
                deadline = problem.steps * float(problem.step)
            else:
                deadline = float(constraint.by_day)
            place = {
                "kind": "at_least",
                "group": labels[worst],
                "day": round(deadline, 6),
                "groups_short": [labels[group] for group in broken],
            }
        else:
            bound = float(bound_by_step(problem, constraint)[worst])
            over = levels[worst] - bound
            days = [_end_of_step(problem, step) for step in broken]
            place = {
                "kind": "at_most",
                "day": _end_of_step(problem, worst),
                "days_over": [days[0], days[-1]] if days else [],
            }
        figures = {
            "name": constraint.title,
            "met": not broken,
            "bound": bound,
            "value": float(levels[worst]),
            "excess": float(over) if broken else 0.0,
            **place,
            "in_worst_draw": problem.uncertainty is not None,
        }
        found.append(figures)
    return found


def solution_constraints(solution: Any) -> list[dict[str, Any]]:
    """As `constraint_figures`. A plan called infeasible shows its excess, however small."""
    infeasible = int(solution.status.code) == status.INFEASIBLE
    slack = SLACK / 20 if infeasible else SLACK
    return constraint_figures(solution.problem, solution.trajectory, slack)


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.4g}"


def in_words(figures: dict[str, Any]) -> str:
    name = figures["name"]
    value = figures["value"]
    bound = figures["bound"]
    day = figures["day"]
    if figures["kind"] == "at_least":
        verdict = "met" if figures["met"] else "missed"
        words = (
            f"The {name} is {verdict}: group {figures['group']!r} has {value:.1%} by day {day:g}, "
            f"against at least {bound:.1%}."
        )
        others = len(figures["groups_short"]) - 1
        if others > 0:
            words += f" It is missed in {others} more of the groups."
        return words
    draw = " in the worst draw" if figures["in_worst_draw"] else ""
    worst = f"{_count(value)} on day {day:g}{draw}, against at most {_count(bound)}"
    if figures["met"]:
        return f"The limit on {name} holds: it comes nearest with {worst}."
    first, last = figures["days_over"]
    share = f" ({figures['excess'] / bound:.1%})" if bound else ""
    return (
        f"The limit on {name} breaks between days {first:g} and {last:g}. At worst it is {worst}: "
        f"{_count(figures['excess'])} too many{share}."
    )


def breach_advice(constraints: list[dict[str, Any]]) -> list[str]:
    return [in_words(figures) for figures in constraints if not figures["met"]]
