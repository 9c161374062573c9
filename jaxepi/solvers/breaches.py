"""Whether a run meets its constraints and, if not, which breaks, when and by how much."""

from typing import Any

import numpy as np

from ..control.constraints import Coverage, Limit
from ..control.problem import Problem
from ..control.simulate import SLACK, Trajectory
from ..models.transitions import Schedule
from . import status


def meets_constraints(trajectory: Trajectory) -> bool:
    return all(np.asarray(excess).max() <= SLACK for excess in trajectory._excess)


def bound_by_step(problem: Problem, limit: Limit) -> np.ndarray:
    ends, bound = np.arange(1, problem.steps + 1) * float(problem.step), limit.at_most
    if isinstance(bound, Schedule):
        return np.interp(ends, np.asarray(bound.days), np.asarray(bound.values))
    return np.full(problem.steps, float(bound))


def constraint_figures(
    problem: Problem, trajectory: Trajectory, slack: float = SLACK
) -> list[dict[str, Any]]:
    """For each constraint, its `value` against its `bound` where it comes nearest to breaking."""
    found = []
    for constraint, *arrays in zip(
        problem.constraints, trajectory._levels, trajectory._excess, strict=True
    ):
        levels, excess = map(np.asarray, arrays)
        at, broken = int(excess.argmax()), np.flatnonzero(excess > slack)
        if isinstance(constraint, Coverage):
            labels, deadline = problem.model.population.labels, constraint.by_day
            bound = float(np.broadcast_to(np.asarray(constraint.at_least), levels.shape)[at])
            day = problem.steps * float(problem.step) if deadline is None else float(deadline)
            place = {"kind": "at_least", "group": labels[at], "day": round(day, 6)}
            place["groups_short"], over = [labels[n] for n in broken], bound - levels[at]
        else:
            bound = float(bound_by_step(problem, constraint)[at])
            day, *days = (round(float(n + 1) * float(problem.step), 6) for n in (at, *broken))
            place = {"kind": "at_most", "day": day}
            place["days_over"], over = days and [days[0], days[-1]], levels[at] - bound
        figures = {
            "bound": bound,
            "value": float(levels[at]),
            "excess": float(over) * bool(broken.size),
        }
        place["in_worst_draw"] = problem.uncertainty is not None
        found.append({"name": constraint.title, "met": not broken.size, **figures, **place})
    return found


def solution_constraints(solution: Any) -> list[dict[str, Any]]:
    """As `constraint_figures`. A plan called infeasible shows its excess, however small."""
    infeasible = int(solution.status.code) == status.INFEASIBLE
    return constraint_figures(
        solution.problem, solution.trajectory, SLACK / (20 if infeasible else 1)
    )


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.4g}"


def in_words(figures: dict[str, Any]) -> str:
    name, value, bound, day = (figures[key] for key in ("name", "value", "bound", "day"))
    if figures["kind"] == "at_least":
        others = len(figures["groups_short"]) - 1
        return (
            f"The {name} is {'met' if figures['met'] else 'missed'}: group {figures['group']!r} "
            f"has {value:.1%} by day {day:g}, against at least {bound:.1%}."
            + f" It is missed in {others} more of the groups."
            * (others > 0)
        )
    draw = " in the worst draw" * figures["in_worst_draw"]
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
