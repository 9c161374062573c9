"""The `[solver]` table."""

import importlib
import inspect
from typing import Any

from ..control.problem import Problem
from ..errors import InputError, listing, position
from ..solvers.base import AbstractSolver
from ..solvers.rules import Priority
from .schema import SolverSection

# By module and class, so that Optax is imported only for a solver that learns.
_SOLVERS = {
    "auto": ("projected_gradient", "ProjectedGradient"),
    "projected-gradient": ("projected_gradient", "ProjectedGradient"),
    "pontryagin": ("pontryagin", "PontryaginSweep"),
    "q-learning": ("q_learning", "QLearning"),
    "neural": ("neural", "NeuralControl"),
    "none": ("rules", "NoIntervention"),
    "uniform": ("rules", "Uniform"),
    "most-contacts-first": ("rules", "MostContactsFirst"),
    "priority": ("rules", "Priority"),
}


def _solver_class(name: str) -> Any:
    position("solver", name, tuple(_SOLVERS))
    module, kind = _SOLVERS[name]
    return getattr(importlib.import_module(f"..solvers.{module}", __package__), kind)


def solver_options(name: str) -> set[str]:
    """The keys of `[solver]` that a solver takes."""
    kind = _solver_class(name)
    presets = {"preset"} if hasattr(kind, "paper") else set()
    return presets | set(inspect.signature(kind).parameters) & set(SolverSection.model_fields)


def build_solver(section: SolverSection, problem: Problem) -> AbstractSolver:
    valid, kind = solver_options(section.name), _solver_class(section.name)
    if stray := [key for key in section.given() if key not in (*valid, "name", "seed")]:
        takes = f"It takes {listing(sorted(valid), 20)}." if valid else "It takes none."
        raise InputError(f"{listing(stray)} is no option of {section.name!r}. {takes}")
    if section.name == "priority" and section.order is None:
        raise InputError('"priority" needs an order, such as order = ["80+", "70-79"].')
    options = {key: value for key, value in section.given().items() if key in valid}
    solver = (kind.paper if options.pop("preset", None) else kind)(**options)
    if isinstance(solver, Priority):
        solver.prepare(problem)
    return solver
