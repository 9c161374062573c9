"""The figures of a comparison, from each option's run in every future."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from ..control.constraints import chance_of
from ..control.definition import first_step
from ..control.lowered.trajectory import SLACK, ByFuture
from ..control.outcomes import COST
from ..control.problem import Problem
from ..control.simulate import AnyPlan, degree_pools_if_large, simulate_in_pools
from ..control.uncertainty import CHANCE_MARGIN
from ..errors import InputError, listing
from ..results.after_horizon import after_horizon
from ..results.evaluation import plan_breaches
from ..results.outcomes import interval, outcome_figures, outcome_names
from ..results.uncertainty import judged
from ..solvers.breaches import constraint_figures, is_breach, peak_excess
from .frontier import Point, frontier

STRENGTH_DAYS = "strength_days"
UNITS = "units_used"
# Options that come this near each other in a future are tied there.
_TIED = 1e-6
_COST_TERMS = ("unit_costs.", "squared_costs.")

Figures = dict[str, Any]


class Run(NamedTuple):
    """An option in the futures that it is judged on, and what `evaluate` would say of it."""

    problem: Problem
    futures: ByFuture
    outcomes: Figures
    constraints: list[Figures]
    breaches: list[str]
    after_horizon: Figures


def run_of(problem: Problem, plan: AnyPlan) -> Run:
    pools = degree_pools_if_large(problem)
    trajectory = simulate_in_pools(problem, plan, pools)
    nothing = simulate_in_pools(problem, 0.0, pools)
    futures = trajectory.details.futures
    if problem.uncertainty is not None and problem.uncertainty.unseen is not None:
        (futures,) = judged(problem, [plan])
    return Run(
        problem,
        futures,
        outcome_figures(problem, trajectory),
        constraint_figures(problem, trajectory),
        plan_breaches(problem, plan, trajectory),
        after_horizon(problem, trajectory, {"none": nothing}),
    )


def shared_outcomes(problems: Sequence[Problem]) -> list[str]:
    first, *others = map(outcome_names, problems)
    return [name for name in first if all(name in names for names in others)]


def chosen_outcome(problems: Sequence[Problem], name: str | None) -> str:
    """The default is the first option's own."""
    names = shared_outcomes(problems)
    name = outcome_names(problems[0])[0] if name is None else name
    if name not in names:
        raise InputError(
            f"Not every option counts the outcome {name!r}. Those that all count are: "
            f"{listing(names) if names else 'none'}. Name one, or add it under [outcomes]."
        )
    return name


def _are_alike(parts: Sequence[Any]) -> bool:
    return bool(eqx.tree_equal(*parts, rtol=1e-6))


def chosen_cost(problems: Sequence[Problem], name: str | None) -> str:
    """The objective's costs add up only if every option prices them alike."""
    prices = [(each.objective.unit_costs, each.objective.squared_costs) for each in problems]
    measures = [key for each in problems for key in each.measures]
    resources = [key for each in problems for key in each.model.resources]
    names = [COST] if any(prices[0]) and _are_alike(prices) else []
    names += [STRENGTH_DAYS] if measures else []
    names += dict.fromkeys([UNITS, *measures, *resources])
    if name is not None and name not in names:
        raise InputError(f"The cost must be one of {listing(names)}, not {name!r}.")
    return name or names[0]


def _by_name(names: Sequence[str], by_future: Any) -> dict[str, np.ndarray]:
    return dict(zip(names, np.asarray(by_future, float).T, strict=True))


def _uses(run: Run) -> dict[str, dict[str, np.ndarray]]:
    return {
        UNITS: _by_name(run.problem.model.resources, run.futures.units),
        STRENGTH_DAYS: _by_name(list(run.problem.measures), run.futures.strength_days),
    }


def _cost(run: Run, name: str) -> np.ndarray:
    uses = _uses(run)
    if name == COST:
        terms = [each for key, each in run.futures.costs.items() if key.startswith(_COST_TERMS)]
        parts = [np.asarray(each)[:, first_step(run.problem) :].sum(axis=1) for each in terms]
    elif name in uses:
        parts = list(uses[name].values())
    else:
        parts = [use[name] for use in uses.values() if name in use]
    return sum(parts, np.zeros(len(run.futures.loss)))


def _limits(run: Run) -> list[Figures]:
    """A chance is judged on these futures, and any other limit where the plan had to keep it."""
    found = []
    by_constraint = zip(run.problem.constraints, run.constraints, run.futures.excess, strict=True)
    for constraint, planned, excess in by_constraint:
        figures = {
            "name": planned["name"],
            "met": not is_breach(planned),
            "broken_in": float(np.mean(np.max(excess, axis=1) > SLACK)),
        }
        chance = chance_of(constraint)
        if chance is not None:
            held_in = np.mean(peak_excess(run.problem, excess) <= SLACK)
            figures |= {"met": bool(held_in >= chance - CHANCE_MARGIN), "chance": chance}
        found.append(figures)
    return found


def _spread(values: np.ndarray) -> Figures:
    return {"mean": float(values.mean()), "interval": interval(values) if len(values) > 1 else None}


def _paired(values: np.ndarray, reference: np.ndarray) -> Figures:
    """The difference is taken future by future, so what is common to both cancels."""
    difference = values - reference
    lower = difference < -_TIED * np.abs(reference)
    return {
        **_spread(values),
        "difference": _spread(difference),
        "chance_lower": lower.mean().item(),
    }


def chances_lowest(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The share of futures in which each has the least. A tie is shared."""
    stacked = np.stack(list(values.values()))
    least = stacked.min(axis=0)
    is_least = stacked <= least + _TIED * np.abs(least)
    return dict(zip(values, (is_least / is_least.sum(axis=0)).mean(axis=1).tolist(), strict=True))


def _tally(run: Run, figure: str, outcome: str) -> np.ndarray:
    return _by_name(list(run.outcomes), getattr(run.futures.outcomes, figure))[outcome]


def _loss(run: Run) -> np.ndarray:
    return np.asarray(run.futures.loss, float)


def _option(run: Run, reference: Run, outcomes: Sequence[str], cost: str) -> Figures:
    later = run.after_horizon.get("outcomes")
    limits = _limits(run)
    return {
        "outcomes": {
            name: {
                "counts": run.outcomes[name]["counts"],
                "total": _paired(_tally(run, "total", name), _tally(reference, "total", name)),
                "peak": _paired(_tally(run, "peak", name), _tally(reference, "peak", name)),
                "still_to_come": later and later[name]["still_to_come"],
            }
            for name in outcomes
        },
        "loss": float(_loss(run).mean()),
        "cost": _paired(_cost(run, cost), _cost(reference, cost)),
        **{
            kind: {name: float(values.mean()) for name, values in use.items()}
            for kind, use in _uses(run).items()
        },
        "constraints": limits,
        "breaches": run.breaches,
        "keeps_limits": not run.breaches and all(each["met"] for each in limits),
    }


def comparison_figures(runs: Mapping[str, Run], reference: str, outcome: str, cost: str) -> Figures:
    problems = [run.problem for run in runs.values()]
    outcomes = shared_outcomes(problems)
    options = {name: _option(run, runs[reference], outcomes, cost) for name, run in runs.items()}
    # Breaking a limit is no way to win, unless nothing keeps them all.
    rivals = [name for name in runs if options[name]["keeps_limits"]] or list(runs)
    by_loss = _are_alike([(each.objective, each.discount) for each in problems])
    totals = {name: _tally(runs[name], "total", outcome) for name in rivals}
    scores = {name: _loss(runs[name]) for name in rivals} if by_loss else totals
    chances = chances_lowest(scores)
    on_average = chances_lowest({name: each.mean(keepdims=True) for name, each in scores.items()})
    points = {
        name: Point(options[name]["cost"]["mean"], totals[name].mean().item()) for name in rivals
    }
    verdicts = frontier(points)
    ruled_out = {"verdict": "breaks-limits", "against": [], "icer": None}
    for name, figures in options.items():
        figures["chance_best"] = chances.get(name, 0.0)
        figures |= verdicts.get(name, ruled_out)
    first = problems[0]
    step = float(first.step)
    return {
        "futures": len(runs[reference].futures.loss),
        "unseen": first.uncertainty is not None and first.uncertainty.unseen is not None,
        "plan_from": round(first_step(first) * step, 6),
        "days": round(first.grid.last * step, 6),
        "run_out_days": round((first.steps - first.grid.last) * step, 6),
        "reference": reference,
        "outcome": outcome,
        "cost": cost,
        "judged_by": "loss" if by_loss else "outcome",
        "best": max(on_average, key=on_average.__getitem__),
        "options": options,
    }


def _columns(name: str, figures: Figures) -> Figures:
    found = {}
    for column, spread in ((name, figures), (f"{name}_difference", figures["difference"])):
        found[column] = spread["mean"]
        if spread["interval"] is not None:
            found[f"{column}_low"], found[f"{column}_high"] = spread["interval"]
    return found


def _row(option: Figures) -> Figures:
    row = {key: option[key] for key in ("keeps_limits", "chance_best", "loss")}
    for name, figures in option["outcomes"].items():
        row |= _columns(f"{name}_total", figures["total"])
        row |= _columns(f"{name}_peak", figures["peak"])
        row[f"{name}_still_to_come"] = figures["still_to_come"]
    row |= {f"{name}_used": units for name, units in option[UNITS].items()}
    row |= {f"{name}_strength_days": days for name, days in option[STRENGTH_DAYS].items()}
    row |= {f"{each['name']} broken_in": each["broken_in"] for each in option["constraints"]}
    row |= _columns("cost", option["cost"])
    against = " and ".join(option["against"])
    return row | {"verdict": option["verdict"], "against": against, "icer": option["icer"]}


def comparison_table(figures: Figures) -> pd.DataFrame:
    rows = {name: _row(option) for name, option in figures["options"].items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("option")
