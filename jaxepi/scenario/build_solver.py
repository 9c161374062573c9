"""The `[solver]` table."""

import inspect

from ..control.problem import Problem
from ..errors import InputError, listing
from ..population.network import Network
from ..solvers.base import AbstractSolver
from ..solvers.registry import solver_class
from ..solvers.rules import AbstractRule
from ..stochastic.on_graph import OnGraph
from .schema import SolverSection


def solver_options(name: str, problem: Problem) -> set[str]:
    """The keys of `[solver]` that a solver takes."""
    kind = solver_class(name, problem)
    presets = {"preset"} if hasattr(kind, "paper") else set()
    return presets | set(inspect.signature(kind).parameters) & set(SolverSection.model_fields)


def build_solver(
    section: SolverSection, problem: Problem, network: Network | None
) -> AbstractSolver | OnGraph:
    """`network` is given if the plans are to be played on it."""
    solver, by_person = _for_the_model(section, problem), problem.model.population.by_person
    if network is None or solver.learns or (isinstance(solver, AbstractRule) and not by_person):
        if section.runs is not None:
            raise InputError(
                'runs is for plans that are played on a network, under closure = "auto" or '
                f'group_by = "person", and that of {solver.name!r} is not. Remove it.'
            )
        return solver
    chosen = section.name != "auto" or set(section.given()) - {"name", "seed", "runs"}
    own = solver if chosen or not by_person else None
    return OnGraph(network, own, runs=section.runs, seed=section.seed or 0)


def _for_the_model(section: SolverSection, problem: Problem) -> AbstractSolver:
    valid, kind = solver_options(section.name, problem), solver_class(section.name, problem)
    if stray := [key for key in section.given() if key not in (*valid, "name", "seed", "runs")]:
        takes = f"It takes {listing(sorted(valid), 20)}." if valid else "It takes none."
        chosen = f", which is {kind.name!r} for this problem" * (section.name == "auto")
        raise InputError(f"{listing(stray)} is no option of {section.name!r}{chosen}. {takes}")
    if section.name == "priority" and section.order is None:
        raise InputError('"priority" needs an order, such as order = ["80+", "70-79"].')
    options = {key: value for key, value in section.given().items() if key in valid}
    solver = (kind.paper if options.pop("preset", None) else kind)(**options)
    solver._check(problem)
    return solver
