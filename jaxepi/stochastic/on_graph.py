"""The solver that gives the graph the last word."""

from typing import Any, ClassVar

import equinox as eqx

from ..control.definition import has_order
from ..control.problem import Problem
from ..errors import InputError, check_count, check_seed
from ..population.network import Network, as_network
from ..solvers.base import AbstractSolver
from ..solvers.default import fitted_to, solver_class


class OnGraph(eqx.Module):
    """Make several plans, play them and the fixed rules on the network, and keep the best.

    For degree classes, it solves under each closure. For individuals and doses, it makes one
    `PriorityList` from the model's adjoint and another from sampled outbreaks. All are played with
    common random numbers, and the solution's `on_graph` has the winner's advantage in fresh runs.
    Under `jit` nothing can be played, so `solve` warns and gives the model's plan.

    Args:
        network: The `Network` or NetworkX graph that the population was made from.
        solver: What solves the model. The default is that of `solve`. For individuals it is one
            short descent on long steps, or mirror descent for a list.
        runs: Outbreaks for each candidate, and as many again to report. The default falls with
            the size of the network, from 5,000 for individuals and 400 for classes to 20.
        seed: The random seed.

    Examples:
        >>> network = je.barabasi_albert(200)
        >>> town = je.Population.from_graph(network)
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(2), initial_infected=5, days=30, step=1)
        >>> solution = je.solve(problem, je.OnGraph(network, je.Uniform(), runs=100))
        >>> solution.on_graph["baselines"]["none"]["averted"]["mean"] > 0
        True
    """

    name: ClassVar[str] = "on-graph"
    solver: AbstractSolver | None
    runs: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    _network: Network = eqx.field(static=True, repr=False)

    def __init__(
        self,
        network: Any,
        solver: AbstractSolver | None = None,
        *,
        runs: int | None = None,
        seed: int = 0,
    ):
        if solver is not None and (not isinstance(solver, AbstractSolver) or solver.learns):
            raise InputError(f"OnGraph takes a solver that does not train, not {solver!r:.60}.")
        self._network = as_network(network)
        self.solver = solver
        self.seed = check_seed(seed)
        self.runs = None if runs is None else check_count("runs", runs, 2, 1_000_000)

    @property
    def network(self) -> Network:
        """The network on which the plans are played."""
        return self._network


def in_model(solver: AbstractSolver | OnGraph | None, problem: Problem) -> AbstractSolver:
    """The solver for the model alone."""
    if isinstance(solver, OnGraph):
        refuse_on_graph(problem)
        solver = solver.solver
    if solver is None:
        solver = solver_class("auto", problem)()
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"Expected a solver such as ProjectedGradient(), not {solver!r}.")
    return fitted_to(solver, problem)


def refuse_on_graph(problem: Problem) -> None:
    if problem.tiers is not None or has_order(problem):
        raise InputError(
            "Plans that are chosen on the graph cannot allow for tiers or a supply's order. Plan "
            'for groups, with closure = "mean-field" or "edge-based".'
        )


def with_solver(solver: AbstractSolver | OnGraph, inner: AbstractSolver) -> Any:
    if not isinstance(solver, OnGraph):
        return inner
    return OnGraph(solver.network, inner, runs=solver.runs, seed=solver.seed)
