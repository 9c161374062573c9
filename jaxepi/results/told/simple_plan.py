"""The simplest plan that is nearly as good: what it says, what it gives up, and its files."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...control.definition import has_order, is_large
from ...control.plan import Plan
from ...control.problem import Problem
from ...solvers.breaches import meets_constraints
from ...solvers.result import Result
from ...solvers.simplify.orders import Orders
from ...solvers.simplify.search import allowance, simplest_plan
from ...stochastic.lists.priority import PriorityList, listed_resources
from ..costs import objective_figures
from ..outcomes import outcome_figures, use_figures
from ..uncertainty import paired_figures

# A stratum that gets less than this share of what the best served one gets is not named.
_SLIGHT = 1e-3
# A strength that moves by less than this is taken to be constant.
_ROUND_OFF = 1e-5


class SimplePlan(NamedTuple):
    """What `simplify` found.

    Attributes:
        summary: As `simple_plan` in `summary.json`: the phases, what the plan gives up, and whether
            it is `nearly_as_good`. Where there is no such plan, it gives only the `reason`.
        plan: For `simulate` or `evaluate`; `None` if there is none.

    Examples:
        >>> je.SimplePlan._fields
        ('summary', 'plan')
    """

    summary: dict[str, Any]
    plan: Plan | PriorityList | None = None


def _days(problem: Problem, start: int, end: int) -> dict[str, float]:
    step = float(problem.step)
    return {"start_day": round(float(start) * step, 4), "end_day": round(float(end) * step, 4)}


def _order(orders: Orders, tiers: np.ndarray, given: np.ndarray) -> dict[str, Any]:
    """The tiers by name, without the strata that get next to nothing."""
    strata = orders.strata
    if strata is None:
        return {"rule": orders.rule}
    tier_of_stratum = np.zeros(len(strata.names))
    tier_of_stratum[strata.members] = tiers
    units = strata.sum(given)
    served = (units > _SLIGHT * units.max()) & (tier_of_stratum > 0)
    order = []
    for tier in reversed(np.unique(tier_of_stratum[served])):
        in_tier = np.flatnonzero(served & (tier_of_stratum == tier))
        order.append(strata.named(in_tier.tolist()))
    return {"rule": orders.rule, "by": strata.kind, "order": order}


def _resource_phases(problem: Problem, orders: Orders, plan: Plan) -> dict[str, list[dict]]:
    units = np.asarray(plan.allocation) * float(problem.step)
    found = {}
    for at, name in enumerate(problem.model.resources):
        found[name] = []
        for phase, (start, end) in enumerate(pairwise(orders.bounds)):
            given = units[start:end, at].sum(axis=0)
            per_day = float(orders.per_day[phase, at])
            figures = {
                **_days(problem, start, end),
                **_order(orders, orders.tiers[phase, at], given),
                "per_day": per_day if np.isfinite(per_day) else None,
                "units": float(given.sum()),
            }
            found[name].append(figures)
    return found


def _measure_phases(problem: Problem, first: int, plan: Plan) -> dict[str, list[dict]]:
    found = {}
    for at, name in enumerate(problem.measures):
        strength = np.asarray(plan.strength)[: problem.grid.last, at]
        jumps = np.abs(np.diff(strength[first:]))
        changes = first + 1 + np.flatnonzero(jumps > _ROUND_OFF)
        found[name] = [
            _days(problem, start, end) | {"strength": round(float(strength[start]), 6)}
            for start, end in pairwise([first, *changes.tolist(), problem.grid.last])
        ]
    return found


def _list_by_contacts(solution: Result, played: dict[str, Any]) -> SimplePlan:
    """A list's simple rival has been played on the graph already."""
    problem = solution.problem
    assert solution.played is not None
    network = solution.played.network
    rule = "most_contacts_first"
    rival = played["baselines"][rule]
    slack = allowance(played["objective"], played["baselines"]["none"]["objective"])
    phase = _days(problem, 0, problem.grid.last) | {"rule": rule, "per_day": None, "units": None}
    figures = {
        "nearly_as_good": rival["averted"]["mean"] <= slack,
        "resources": {name: [phase] for name in problem.model.resources},
        "measures": {},
        "on_graph": True,
        "loss": rival["objective"] / network.people,
        "loss_of_plan": played["objective"] / network.people,
        "objective_total": rival["objective"],
        "gives_up": rival["averted"],
        "breaches": None,
    }
    order = np.argsort(-np.asarray(problem.model.population.degrees), kind="stable")
    people = [network.ids[at] for at in order.tolist()]
    return SimplePlan(figures, PriorityList(network, people))


def simple_plan(solution: Result, nothing: dict[str, Any]) -> SimplePlan:
    """`nothing` has the figures of no intervention."""
    problem = solution.problem
    if str(solution.status) == "fixed-rule":
        return SimplePlan({"reason": "The plan is a fixed rule already."})
    if problem.tiers is not None or has_order(problem):
        return SimplePlan({"reason": "No simpler plan is sought beside tiers or a supply's order."})
    if str(solution.status) == "infeasible" or not meets_constraints(solution.trajectory):
        return SimplePlan(
            {"reason": "No simpler plan is sought, since this one breaks a constraint."}
        )
    all_by_list = isinstance(solution.policy, PriorityList) and listed_resources(problem).all()
    if solution.on_graph and all_by_list and not (problem.measures or problem.constraints):
        return _list_by_contacts(solution, solution.on_graph)
    if is_large(problem) and (problem.measures or problem.model.population.by_person):
        reason = "No simpler plan is sought, since at this size that would take long."
        return SimplePlan({"reason": reason})

    # Doing nothing is no yardstick where it breaks a constraint.
    doing_nothing = nothing["loss"] if nothing.get("meets_constraints", True) else np.inf
    slack = allowance(float(solution.loss), doing_nothing)
    simple = simplest_plan(solution, slack)
    if simple is None:
        return SimplePlan(
            {"reason": "None of the simple plans that were tried meets the constraints."}
        )

    orders, run = simple
    total = objective_figures(run)["objective_total"]
    total_of_plan = objective_figures(solution.trajectory)["objective_total"]
    figures = {
        "nearly_as_good": float(run.loss) <= float(solution.loss) + slack,
        "resources": _resource_phases(problem, orders, run.plan),
        "measures": _measure_phases(problem, int(orders.bounds[0]), run.plan),
        "on_graph": False,
        "loss": float(run.loss),
        "loss_of_plan": float(solution.loss),
        "objective_total": total,
        "outcomes": outcome_figures(problem, run),
        **use_figures(problem, run),
        "gives_up": {"mean": total - total_of_plan, "interval": None},
        "breaches": None,
    }
    if problem.uncertainty is not None:
        figures |= paired_figures(problem, run.plan, solution.policy or solution.plan)
    return SimplePlan(figures, run.plan)
