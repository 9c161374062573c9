"""The `[solver]` table."""

import inspect
from typing import Any

from ..control.constraints import chances
from ..control.problem import Problem
from ..errors import InputError, listing
from ..population.network import Network
from ..solvers.augmented_lagrangian.solver import AugmentedLagrangian
from ..solvers.base import AbstractSolver
from ..solvers.default import fitted_to, solver_class
from ..solvers.interior_point.solver import InteriorPoint
from ..solvers.rules import AbstractRule
from ..stochastic.on_graph import OnGraph, refuse_on_graph
from .schema import SolverSection

# Gradients alone seldom close the gap further than this.
_FINEST_FIRST_ORDER = 1e-4


def solver_options(kind: type) -> set[str]:
    """The keys of `[solver]` that a solver takes."""
    presets = {"preset"} if hasattr(kind, "paper") else set()
    return presets | set(inspect.signature(kind).parameters) & set(SolverSection.model_fields)


def build_solver(
    section: SolverSection, problem: Problem, network: Network | None
) -> AbstractSolver | OnGraph:
    """`network` is given if the plans are to be played on it."""
    solver = _for_the_model(section, problem)
    by_person = problem.model.population.by_person
    if network is None or solver.learns or (isinstance(solver, AbstractRule) and not by_person):
        if section.runs is not None:
            raise InputError(
                'runs is for plans that are played on a network, under closure = "auto" or '
                f'group_by = "person", and that of {solver.name!r} is not. Remove it.'
            )
        return solver
    refuse_on_graph(problem)
    chosen = section.name != "auto" or set(section.given()) - {"name", "seed", "runs"}
    own = solver if chosen or not by_person else None
    return OnGraph(network, own, runs=section.runs, seed=section.seed or 0)


def _kind(section: SolverSection, problem: Problem) -> Any:
    """Under "auto", an option that only Newton's method can honour chooses that."""
    kind = solver_class(section.name, problem)
    fine = section.tolerance is not None and section.tolerance < _FINEST_FIRST_ORDER
    fine &= not chances(problem.constraints)  # Newton's method would refuse it.
    if section.name == "auto" and kind is AugmentedLagrangian and (fine or section.hessian):
        return InteriorPoint
    return kind


def _for_the_model(section: SolverSection, problem: Problem) -> AbstractSolver:
    kind = _kind(section, problem)
    valid = solver_options(kind)
    if stray := [key for key in section.given() if key not in (*valid, "name", "seed", "runs")]:
        takes = f"It takes {listing(sorted(valid), 20)}." if valid else "It takes none."
        chosen = f", which is {kind.name!r} for this problem" if section.name == "auto" else ""
        raise InputError(f"{listing(stray)} is no option of {section.name!r}{chosen}. {takes}")
    if section.name == "priority" and section.order is None:
        raise InputError('"priority" needs an order, such as order = ["80+", "70-79"].')
    options = {key: value for key, value in section.given().items() if key in valid}
    solver = (kind.paper if options.pop("preset", None) else kind)(**options)
    fitted_to(solver, problem).check_options(problem)
    return solver
