"""The smallest supply that meets a problem's constraints."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._solution import Solution
from .control.definition import check_chances
from .control.lowered.stages import lower
from .control.problem import Problem
from .control.simulate import simulate, step_too_long
from .errors import InputError, about, listing, warn
from .results.after_horizon import after_horizon
from .scenario.load import Scenario, load_scenario
from .scenario.settings import keys_behind, value_of
from .scenario.values import Share, plain_key
from .solvers import status
from .solvers.advice import history_advice
from .solvers.breaches import breach_advice, meets_constraints, solution_constraints
from .solvers.default import constrained_solver, fitted_to
from .solvers.in_order import InOrder
from .solvers.loop import run_to_end
from .solvers.result import conclude
from .solvers.shooting.assessment import slack
from .solvers.shooting.solver import AbstractConstrainedSolver
from .solvers.tiers.calendar import TierSearch
from .stochastic.on_graph import in_model

_KEYS = ("per_day", "stock", "max_rate", "total", "max_strength", "at_most")
# The search ends when its bracket is this share of the value wide.
_PRECISION = 1e-3
# Until there is a bracket, each value tried is this many times more, or less, than the last.
_GROWTH = 4.0
# The search stays within this factor of the first value, where it knows no better bound.
_MOST_GROWTH = 1e6
# For the progress bar: a few solves to find a bracket, and a dozen to halve it to the precision.
_USUAL_SOLVES = 16


class Needs(NamedTuple):
    """What `needs` found.

    Attributes:
        value: The smallest value that meets the constraints, to 0.1%; `None` if there is none.
        solved_at: That value, or else the largest that was tried.
        solution: The plan there.

    Examples:
        >>> je.Needs._fields
        ('value', 'solved_at', 'solution')
    """

    value: float | None
    solved_at: float
    solution: Solution


def needs(
    scenario: Scenario | str | os.PathLike[str] | Callable[[float], Problem],
    vary: str | float,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> Needs:
    """Find the smallest supply at which the constraints can be met, by bisection over solves.

    The value found is shown to be enough, by its plan. That a smaller one is not rests on a local
    search, like every `infeasible`: one descent, unless the scenario sets `solver.restarts`.

    Args:
        scenario: A scenario, or the path of one. Or a function that makes a `Problem` from a
            value, which must be easier the larger that is.
        vary: A key such as `"vaccination.per_day"`, which may end in `per_day`, `stock`,
            `max_rate`, `total`, `max_strength` or `at_most`. For a function, a value to try first.
        progress: Called with the solves made, and about how many it will take.

    Examples:
        Covering 30% of 1,000 people in 30 days takes 10 doses a day.

        >>> town = je.Population([[10]], [1000])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> def problem(per_day):
        ...     goal = [je.Coverage("vaccination", at_least=0.3)]
        ...     return je.Problem(
        ...         model, je.Supply(per_day), initial_infected=1, days=30, step=1, constraints=goal
        ...     )
        >>> round(je.needs(problem, 16.0).value, 1)
        10.0
    """
    if callable(scenario):
        if isinstance(vary, str) or not 0 < vary < math.inf:
            raise InputError(f"With a function, vary is a first value above 0, not {vary!r}.")
        return _warned(_search(scenario, None, vary, _MOST_GROWTH * vary, progress))
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    key = str(vary)
    with about(loaded.path):
        first, most = _range(loaded, key)
        _check_constrained(loaded.problem)
    own = in_model(loaded.solver, loaded.problem)
    own = own.solver if isinstance(own, InOrder) else own
    solver = None  # Options that were set for another kind of method do not carry over.
    if isinstance(own, AbstractConstrainedSolver):
        options = loaded.sections.solver.given("tolerance", "max_iterations", "hessian", "restarts")
        solver = type(own)(**{"restarts": 0, **options})

    def build(value: float) -> Problem:
        return loaded.replace({key: value}).problem

    return _warned(_search(build, solver, first, most, progress))


def after_horizon_of(found: Needs) -> dict[str, Any]:
    """As in a summary, with no intervention as the only baseline."""
    problem = found.solution.problem
    return after_horizon(problem, found.solution.trajectory, {"none": simulate(problem)})


def _warned(found: Needs) -> Needs:
    """Of what the value does not answer for: the days before the plan and after the horizon."""
    solution = found.solution
    past = [each for each in solution_constraints(solution) if each.get("before_plan")]
    advice = breach_advice(past) + history_advice(solution.problem, solution.trajectory)
    if found.value is not None:
        advice += after_horizon_of(found)["warnings"]
    for message in advice:
        warn(message)
    return found


def _check_constrained(problem: Problem) -> None:
    if not problem.constraints:
        raise InputError("there are no constraints, so any supply will do. Add some.")
    check_chances(problem)
    if problem.triggers is not None:
        raise InputError("needs cannot allow for triggers. Sweep the key, or remove them.")


def _range(scenario: Scenario, key: str) -> tuple[float, float]:
    """A value to try first, and one above which nothing can change."""
    problem = scenario.problem
    kinds = {plain_key(each.rpartition(".")[2]) for each in keys_behind(scenario.sections, key)}
    kind = kinds.pop() if len(kinds) == 1 else ""
    if kind not in _KEYS:
        raise InputError(f"{key!r} is no supply. The key must end in one of {listing(_KEYS)}.")
    people = float(np.asarray(problem.model.population.sizes).sum())
    step = float(problem.step)
    most = {
        "max_strength": 1.0,
        "max_rate": 1 / step,
        "total": problem.steps * step,
        "stock": people * problem.steps,
    }.get(kind, people / min(step, 1))
    now: Any = value_of(scenario.sections, key)
    if isinstance(now, Share):
        now = now.fraction * people
    if now is not None and not isinstance(now, float):
        raise InputError(f"{key} varies by day or by group, so it has no one smallest value.")
    # From 0 nothing grows, so the search then starts four growths below the top.
    first = now or most / _GROWTH**4
    return min(first, most), most


def _search(
    build: Callable[[float], Problem],
    solver: AbstractConstrainedSolver | None,
    first: float,
    most: float,
    progress: Callable[[int, int], None] | None,
) -> Needs:
    solutions: dict[float, Solution] = {}

    def meets(value: float) -> bool:
        try:
            problem = build(value)
        except InputError:
            if not solutions or value > min(solutions):
                raise
            return False  # It is too little even for the minimum rates.
        _check_constrained(problem)
        stages = lower(problem)
        kind = constrained_solver(problem) if problem.tiers is None else TierSearch
        method = fitted_to(solver or kind(restarts=0), problem)
        result = conclude(stages, method, run_to_end(stages, method))
        code = int(result.status.code)
        if code == status.STEP_TOO_LONG:
            raise step_too_long(problem)
        solutions[value] = Solution(**vars(result))
        # By the solver's own standard, which is stricter than that for a plan from outside.
        met = meets_constraints(result.trajectory, slack(problem))
        if not met and code != status.INFEASIBLE:
            warn(f"At {value:.6g} the solver ended as {result.status}, so less may be enough.")
        if progress is not None:
            progress(len(solutions), max(_USUAL_SOLVES, len(solutions) + 1))
        return met

    # `high` is enough once this loop ends, and `low` is 0 or too little.
    low = 0.0
    high = first
    while not meets(high):
        if high >= most:
            return Needs(None, high, solutions[high])
        low = high
        high = min(_GROWTH * high, most)
    if low == 0 and meets(0.0):
        high = 0.0
    while high - low > _PRECISION * high and high > first / _MOST_GROWTH:
        middle = (low + high) / 2 if low else high / _GROWTH
        # The answer is one of these values, so it has few digits and can be printed exactly.
        middle = float(f"{middle:.4g}")
        if not low < middle < high:
            break
        if meets(middle):
            high = middle
        else:
            low = middle
    return Needs(high, high, solutions[high])
