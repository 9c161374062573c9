"""Judging a plan that is given, and seeking a simpler one than a solver's."""

from typing import Any

from ._arrays import traced, tracing
from .control.definition import check_chances
from .control.problem import Problem
from .control.simulate import AnyPlan, degree_pools_if_large, one_pool_if_large, simulate_in_pools
from .errors import InputError, warn
from .population.network import as_network
from .results.evaluation import evaluation, played_figures
from .results.summary import score
from .results.told.simple_plan import SimplePlan, simple_plan
from .solvers.advice import run_baselines
from .solvers.result import Result


def _refuse_traced(name: str, *given: Any) -> None:
    if tracing() or traced(*given):
        raise InputError(f"{name} gives plain numbers, so it cannot run under jit, vmap or grad.")


def evaluate(problem: Problem, plan: AnyPlan, *, network: Any = None) -> dict[str, Any]:
    """Score a plan against the fixed rules, and warn where it breaks the limits.

    Args:
        problem: The epidemic and its limits.
        plan: Anything that `simulate` takes, such as a rule, or what `read_plan` gives.
        network: The people whom the plan names, if it does. It is then played on their graph too.

    Returns:
        What `jaxepi evaluate --json` prints: the `outcomes`, those of the `baselines`,
        `after_horizon`, whether the plan is `feasible`, and the `warnings`.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> found = je.evaluate(problem, je.MostContactsFirst())
        >>> found["feasible"], round(found["outcomes"]["infections"]["total"], -1)
        (True, 300.0)
    """
    _refuse_traced("evaluate", problem, plan)
    check_chances(problem)
    trajectory = simulate_in_pools(problem, plan, degree_pools_if_large(problem))
    figures = evaluation(problem, plan, trajectory, run_baselines(problem))
    graph = None if network is None else as_network(network)
    figures["on_graph"] = played_figures(problem, plan, graph)
    for message in figures["warnings"]:
        warn(message)
    return figures


def simplify(solution: Result) -> SimplePlan:
    """The simplest plan that is nearly as good as a solution's, as `jaxepi plan` offers it.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> simple = je.simplify(je.solve(problem))
        >>> simple.summary["resources"]["vaccination"][0]["order"]
        [['young'], ['old']]
        >>> round(float(je.simulate(problem, simple.plan).infected_fraction), 2)
        0.15
    """
    if not isinstance(solution, Result):
        raise InputError(f"simplify takes what solve returns, not a {type(solution).__name__}.")
    _refuse_traced("simplify", solution)
    if solution.loss.ndim:
        raise InputError("simplify takes one solution, not a batch of them.")
    problem = solution.problem
    nothing = simulate_in_pools(problem, 0.0, one_pool_if_large(problem))
    return simple_plan(solution, score(problem, nothing))
