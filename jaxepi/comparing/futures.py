"""One set of futures for every option, so that differences are paired (common random numbers)."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ..control.definition import first_step, with_uncertainty
from ..control.problem import Problem
from ..control.uncertainty import DRIFT_KEY, Draws
from ..errors import InputError, about
from ..scenario.load import Scenario, drawn_like

Case = Problem | Scenario
"""What an option is planned for."""


def problem_of(case: Case) -> Problem:
    return case.problem if isinstance(case, Scenario) else case


def _judged_draws(problem: Problem) -> Draws | None:
    uncertainty = problem.uncertainty
    return None if uncertainty is None else uncertainty.unseen or uncertainty.draws


def _random_numbers(problem: Problem, draws: Draws) -> dict[str, np.ndarray]:
    """What tells one future from another. A drift goes by its first shock, whatever its size."""
    assert problem.uncertainty is not None
    found = dict(zip(problem.uncertainty.keys, np.asarray(draws.values).T, strict=True))
    if DRIFT_KEY in found:
        found[DRIFT_KEY] = np.asarray(draws.parts["drift"].shocks)[:, :1, 0]
    return found


def _are_paired(problem: Problem, other: Problem) -> bool:
    own = _judged_draws(problem)
    theirs = _judged_draws(other)
    if own is None or theirs is None:
        return own is theirs
    if len(own.values) != len(theirs.values):
        return False
    first = _random_numbers(problem, own)
    second = _random_numbers(other, theirs)
    # A drift that one of them lacks is a variant of the disease, and not another sample.
    differing = (first.keys() ^ second.keys()) - {DRIFT_KEY}
    return not differing and all(
        np.array_equal(first[key], second[key]) for key in first & second.keys()
    )


def _in_futures_of(case: Case, source: Case) -> Problem:
    problem = problem_of(case)
    if _are_paired(problem, problem_of(source)):
        return problem
    if isinstance(case, Scenario) and isinstance(source, Scenario):
        drawn = drawn_like(case, source).uncertainty
        if drawn is not None:
            # How its plan weighs the futures stays its own.
            own = problem.uncertainty
            risk = {name: getattr(own, name, None) for name in ("worst_share", "robust_days")}
            problem = with_uncertainty(problem, dataclasses.replace(drawn, **risk))
    if not _are_paired(problem, problem_of(source)):
        raise InputError(
            "its futures are not those of the other options, so their differences cannot be "
            "paired. Give them all the same draws, drift, count and seed."
        )
    return problem


def _span(problem: Problem) -> tuple[float, float]:
    step = float(problem.step)
    return round(first_step(problem) * step, 6), round(problem.steps * step, 6)


def on_the_same_futures(cases: Mapping[str, Case]) -> dict[str, Problem]:
    """Each option's problem, with the futures of the first that has any."""
    first, *_ = cases.values()
    uncertain = (case for case in cases.values() if problem_of(case).uncertainty is not None)
    source = next(uncertain, first)
    start, end = _span(problem_of(first))
    found: dict[int, Problem] = {}
    for name, case in cases.items():
        with about(name):
            own_start, own_end = _span(problem_of(case))
            if (own_start, own_end) != (start, end):
                raise InputError(
                    f"its outcomes count from day {own_start:g} to {own_end:g}, and the first "
                    f"option's from day {start:g} to {end:g}. Give them one plan_from, and one "
                    "sum of days and run_out_days."
                )
            if id(case) not in found:
                found[id(case)] = _in_futures_of(case, source)
    return {name: found[id(case)] for name, case in cases.items()}
