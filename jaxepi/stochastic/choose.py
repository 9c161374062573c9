"""What `OnGraph` does: gather the candidates, play them, and make a result of the winner."""

import dataclasses
import itertools
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ..compiling.programs import program
from ..control.definition import central, draw_count, with_uncertainty
from ..control.lowered.closed_loop import run_within_limits
from ..control.lowered.stages import lower
from ..control.plan import Allocations, Plan, after_history, ahead
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.simulate import AnyPlan, degree_pools_if_large, prepared, simulate, simulate_in_pools
from ..errors import InputError, install, warn
from ..models.base import AbstractModel
from ..models.edge_based import EdgeBased
from ..models.schedule import first_value
from ..solvers import status
from ..solvers.advice import keeps_the_limits
from ..solvers.breaches import meets_constraints
from ..solvers.projected_gradient.solver import ProjectedGradient
from ..solvers.registry import baselines
from ..solvers.result import Played, Result
from ..solvers.rules import AbstractRule
from .compiled import COMPILED
from .contest import against_rules, check_countable, mean_costs, usual_runs
from .lists import candidates as lists
from .lists.by_model import coarsened
from .on_graph import OnGraph, in_model
from .play import Progress, Simulator, plan_of

Solve = Callable[[Problem, Any], Result]

_MOST_WITHOUT_NUMBA = 5_000
_ROUGH_ITERATIONS = 80


def _with_model(problem: Problem, model: AbstractModel) -> Problem:
    return eqx.tree_at(lambda p: p.model, problem, model)


def _closures(problem: Problem) -> dict[str, Problem]:
    """The problem under each closure that can represent it, its own first."""
    model = problem.model
    if isinstance(model, EdgeBased):

        def is_closed(part: Any) -> bool:
            return isinstance(part, EdgeBased)

        def opened(part: Any) -> Any:
            return part.mean_field if is_closed(part) else part

        draws = jax.tree.map(opened, problem.uncertainty, is_leaf=is_closed)
        mean_field = with_uncertainty(_with_model(problem, model.mean_field), draws)
        return {"edge-based": problem, "mean-field": mean_field}
    found = {"mean-field": problem}
    varies_by_group = (
        problem.transmission is not None and first_value(problem.transmission).ndim > 0
    )
    if problem.uncertainty is None and not varies_by_group:
        with suppress(InputError):  # Not every model has an edge-based form.
            found["edge-based"] = _with_model(problem, EdgeBased(model))
    return found


def _solved(problem: Problem, solver: OnGraph, solve: Solve) -> dict[str, Result]:
    """A closure whose steps fail is no candidate, unless it is the problem's own."""
    method = in_model(solver, problem).for_one_solve(problem)
    if problem.model.population.by_person:
        return {"model": solve(problem, method)}
    (name, own), *others = _closures(problem).items()
    found = {name: solve(own, method)}
    for name, other in others:
        with suppress(InputError):
            found[name] = solve(other, method)
    return found


@program
def _on_own_steps(problem: Problem, allocation: Allocations) -> Plan:
    finer = jnp.repeat(allocation, problem.steps // len(allocation), axis=0)
    run = run_within_limits(lower(problem).first_future, ahead(problem, finer))
    return after_history(problem, Plan(run.allocation))


def _rough_plan(simulator: Simulator, solve: Solve) -> Plan:
    """One short descent on long steps. More would be lost in the model's own error."""
    coarse = coarsened(simulator.problem, simulator.tables.disease)
    method = ProjectedGradient(
        tolerance=3e-3, max_iterations=_ROUGH_ITERATIONS, coarsen=1, restarts=0
    )
    with suppress(InputError):  # The long steps may be too long.
        return _on_own_steps(central(simulator.problem), solve(coarse, method).allocation)
    return solve(simulator.problem, method).plan


def _candidates(
    simulator: Simulator, solver: OnGraph, solve: Solve, report: Callable[[], None]
) -> tuple[dict[str, AnyPlan], dict[str, AnyPlan], dict[str, Result]]:
    """The candidates in order of preference, the rules to report against, and any solves."""
    problem = simulator.problem
    rules = baselines(problem)
    by_person = problem.model.population.by_person
    as_list = by_person and lists.takes_a_list(problem)
    only_list = as_list and lists.is_only_a_list(problem)
    rivals = [name for name in rules if keeps_the_limits(problem, name)]
    if as_list:
        rivals = [name for name in rules if name.startswith("most")]
        for name in rivals:
            rules[name] = lists.list_from_rule(simulator, rules[name], solver.seed)
        # Where units have a price, it may be best to give none.
        if set(problem.objective.unit_costs) & set(problem.model.resources):
            rivals.append("none")

    if isinstance(solver.solver, AbstractRule):
        rule = solver.solver
        name = rule.name.replace("-", "_")
        others = {key: each for key, each in rules.items() if key != name}
        if as_list and name != "none":
            return {name: lists.list_from_rule(simulator, rule, solver.seed)}, others, {}
        return {name: rule}, others, {}

    plans: dict[str, AnyPlan] = {}
    solved: dict[str, Result] = {}
    needs_full_solve = not only_list and not isinstance(in_model(None, problem), ProjectedGradient)
    if solver.solver is not None or needs_full_solve or not by_person:
        solved = _solved(problem, solver, solve)
        plans |= {name: each.plan for name, each in solved.items()}
    elif not only_list:
        plans["model"] = _rough_plan(simulator, solve)
    if as_list:
        plans = {
            name: lists.list_from_plan(simulator, cast(Plan, plan)) for name, plan in plans.items()
        }
    if only_list:
        plans |= lists.optimised_lists(
            simulator, by_model=not solved, seed=solver.seed, report=report
        )
    plans |= {name: rules[name] for name in rivals}
    if problem.constraints:
        within = {
            name: plan for name, plan in plans.items() if meets_constraints(simulate(problem, plan))
        }
        # If none meets them, the most preferred stands alone.
        plans = within or dict(itertools.islice(plans.items(), 1))
    return plans, rules, solved


def _result_of(problem: Problem, plan: AnyPlan, solved: Result | None) -> Result:
    """A plan for individuals. If it is not the very one that was solved for, no gap is known."""
    policy = plan if isinstance(plan, AbstractPolicy) else None
    trajectory = simulate_in_pools(problem, plan, degree_pools_if_large(problem))
    if solved is not None and policy is None:
        return dataclasses.replace(solved, problem=problem, trajectory=trajectory)
    return Result(
        problem=problem,
        trajectory=trajectory,
        gap=None,
        marginal_value=None,
        status=status.Status(jnp.array(status.PLAYED)),
        iterations=jnp.array(1),
        history=trajectory.loss[None],
        policy=policy,
        optima=None,
        prices=None,
        cut_short=None,
        solver=OnGraph.name,
    )


def choose(problem: Problem, solver: OnGraph, solve: Solve, progress: Progress | None) -> Result:
    network = solver.network
    by_person = problem.model.population.by_person
    check_countable(problem)
    too_slow = not COMPILED and network.people > _MOST_WITHOUT_NUMBA
    if too_slow and not by_person and solver.runs is None:
        warn(
            "Without Numba, playing the candidates on this network would take long, so the plan is "
            f"the model's alone. {install('stochastic')} Or set solver.runs."
        )
        return solve(problem, in_model(solver, problem))
    simulator = Simulator(problem, network)
    done = itertools.count(1)
    # Progress counts the candidates, which are at most the rules and two plans, and any descents.
    total = len(baselines(problem)) + 2
    if by_person:
        total += lists.MODEL_ITERATIONS + lists.SAMPLING_ITERATIONS

    def report() -> None:
        if progress is not None:
            progress(next(done), total)

    runs = max(solver.runs or usual_runs(problem, network), draw_count(problem))
    plans, rules, solved = _candidates(simulator, solver, solve, report)
    means = mean_costs(simulator, plans, runs, solver.seed, report)
    winner = min(means, key=means.__getitem__)
    figures, score = against_rules(simulator, plans[winner], rules, runs, solver.seed)
    if by_person:
        result = _result_of(simulator.problem, plans[winner], solved.get(winner))
    else:
        result = solved[winner] if winner in solved else solve(problem, plans[winner])
    on_graph = json.dumps({"winner": winner, "candidates": means, **figures})
    whole = None
    if result.trajectory.details.pools is not None:
        whole = plan_of(problem, prepared(central(problem), plans[winner]))
    played = Played(on_graph, network, jax.device_put(score.infected), whole)
    return dataclasses.replace(result, played=played)
