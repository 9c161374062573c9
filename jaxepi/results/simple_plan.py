"""The simplest plan that is nearly as good: what it says, what it gives up, and its files."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..control.plan import Plan
from ..control.problem import Problem, is_large
from ..solvers.breaches import meets_constraints
from ..solvers.result import Result
from ..solvers.simplify.orders import Orders
from ..solvers.simplify.search import allowance, simplest_plan
from ..stochastic.lists.priority import PriorityList, listed_resources
from .costs import objective_figures
from .uncertainty import paired_figures

_SLIGHT = 1e-3


class Offer(NamedTuple):
    """`simple_plan` of the summary, and the plan itself unless that only gives a `reason`."""

    figures: dict[str, Any]
    plan: Plan | PriorityList | None = None


def _days(problem: Problem, start: int, end: int) -> dict[str, float]:
    step = float(problem.step)
    return {"start_day": round(float(start) * step, 4), "end_day": round(float(end) * step, 4)}


def _order(orders: Orders, tiers: np.ndarray, given: np.ndarray) -> dict[str, Any]:
    """The tiers by name, without the strata that get next to nothing."""
    if (strata := orders.strata) is None:
        return {"rule": orders.rule}
    of_strata, given = np.zeros(len(strata.names)), strata.sum(given)
    of_strata[strata.members] = tiers
    listed = (given > _SLIGHT * given.max()) & (of_strata > 0)
    ranked = (np.flatnonzero(listed & (of_strata == n)) for n in np.unique(of_strata[listed])[::-1])
    order = [strata.named(tier.tolist()) for tier in ranked]
    return {"rule": orders.rule, "by": strata.kind, "order": order}


def _resource_phases(problem: Problem, orders: Orders, plan: Plan) -> dict[str, list[dict]]:
    found, allocation = {}, np.asarray(plan.allocation) * float(problem.step)
    for at, name in enumerate(problem.model.resources):
        found[name] = []
        for phase, (start, end) in enumerate(pairwise(orders.bounds)):
            given, most = allocation[start:end, at].sum(axis=0), float(orders.per_day[phase, at])
            found[name].append(
                _days(problem, start, end)
                | _order(orders, orders.tiers[phase, at], given)
                | {"per_day": most if np.isfinite(most) else None, "units": float(given.sum())}
            )
    return found


def _measure_phases(problem: Problem, first: int, plan: Plan) -> dict[str, list[dict]]:
    found = {}
    for at, name in enumerate(problem.measures):
        strength = np.asarray(plan.strength)[:, at]
        changes = first + 1 + np.flatnonzero(np.abs(np.diff(strength[first:])) > 1e-5)
        found[name] = [
            _days(problem, start, end) | {"strength": round(float(strength[start]), 6)}
            for start, end in pairwise([first, *changes.tolist(), problem.steps])
        ]
    return found


def _list_by_contacts(solution: Result, played: dict[str, Any]) -> Offer:
    """A list's simple rival has been played on the graph already."""
    problem, network, rule = solution.problem, solution._network, "most_contacts_first"
    assert network is not None
    figures, days = played["baselines"][rule], _days(problem, 0, problem.steps)
    nothing = played["baselines"]["none"]["objective"]
    phase = days | {"rule": rule, "per_day": None, "units": None}
    order = np.argsort(-np.asarray(problem.model.population.degrees), kind="stable")
    return Offer(
        {
            "nearly_as_good": figures["averted"]["mean"] <= allowance(played["objective"], nothing),
            "resources": {name: [phase] for name in problem.model.resources},
            "measures": {},
            "on_graph": True,
            "loss": figures["objective"] / network.people,
            "loss_of_plan": played["objective"] / network.people,
            "objective_total": figures["objective"],
            "gives_up": figures["averted"],
            "breaches": None,
        },
        PriorityList(network, [network.ids[at] for at in order.tolist()]),
    )


def offer(solution: Result, nothing: dict[str, Any]) -> Offer:
    """`nothing` has the figures of no intervention."""
    problem, played = solution.problem, solution.on_graph
    if str(solution.status) == "fixed-rule":
        return Offer({"reason": "The plan is a fixed rule already."})
    if str(solution.status) == "infeasible" or not meets_constraints(solution.trajectory):
        return Offer({"reason": "No simpler plan is sought, since this one breaks a constraint."})
    listed = isinstance(solution.policy, PriorityList) and listed_resources(problem).all()
    if played and listed and not (problem.measures or problem.constraints):
        return _list_by_contacts(solution, played)
    if is_large(problem) and (problem.measures or problem.model.population.by_person):
        return Offer(
            {"reason": "No simpler plan is sought, since at this size that would take long."}
        )
    rival = nothing["loss"] if nothing.get("meets_constraints", True) else np.inf
    slack = allowance(float(solution.loss), rival)
    if (simple := simplest_plan(solution, slack)) is None:
        return Offer({"reason": "None of the simple plans that were tried meets the constraints."})
    orders, run = simple
    own, theirs = (
        objective_figures(problem, each)["objective_total"] for each in (run, solution.trajectory)
    )
    figures = {
        "nearly_as_good": float(run.loss) <= float(solution.loss) + slack,
        "resources": _resource_phases(problem, orders, run.plan),
        "measures": _measure_phases(problem, int(orders.bounds[0]), run.plan),
        "on_graph": False,
        "loss": float(run.loss),
        "loss_of_plan": float(solution.loss),
        "objective_total": own,
        "gives_up": {"mean": own - theirs, "interval": None},
        "breaches": None,
    }
    if problem.uncertainty is not None:
        figures |= paired_figures(problem, run.plan, solution.policy or solution.plan)
    return Offer(figures, run.plan)
