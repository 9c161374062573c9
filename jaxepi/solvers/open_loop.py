"""What the methods that fill one budget at a time can solve."""

from ..control.definition import AbstractProblem, draw_count, refuse_coupling, run_size
from ..errors import InputError

# A descent keeps several runs: the trial, the last accepted, and the best.
_RUNS_KEPT = 6


def draws_fault(problem: AbstractProblem) -> str | None:
    """Why a problem's draws cannot be stepped together, if they cannot."""
    if problem.uncertainty is None:
        return None
    kept = _RUNS_KEPT * draw_count(problem) * run_size(problem) // (problem.grid.period or 1)
    needed = kept * problem.step.itemsize
    if needed > problem.uncertainty.memory_limit:
        return f"these draws in under {needed / 1e9:.2g} GB, which is above their memory_limit"
    return None


def check_supplies_alone(problem: AbstractProblem, user: str, adjoint: str, but: str = "") -> None:
    refuse_coupling(problem, user, but)
    if adjoint == "costates" and (problem.uncertainty is not None or problem.grid.period):
        what = "decision_days" if problem.uncertainty is None else "draws"
        raise InputError(f'Hand-derived costates do not cover {what}. Use adjoint = "auto".')
    fault = draws_fault(problem)
    if fault:
        raise InputError(f'{user} cannot allow for {fault}. Use the default solver, "auto".')
