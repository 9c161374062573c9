"""The columns of a sweep that give outcomes, what a plan takes, and what follows the horizon."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..control.constraints import Limit
from ..control.lowered.run_on import Peak, run_on
from ..control.lowered.trajectory import SLACK, Trajectory, worst_excess
from ..control.problem import Problem
from ..results.after_horizon import (
    UNSTABLE,
    Totals,
    limit_advice,
    limit_figures,
    until_day,
    verdict_advice,
)
from ..results.outcomes import outcome_names
from ..solvers.base import zeros_like_result

# With more groups than this, a row does not give each.
MOST_GROUPS = 32
_RESERVED = {"loss", "infected_fraction", "gap", "iterations", "regret", "excess", "sample"}
_RESERVED |= {"status", "message", "warning"}


class Achieved(NamedTuple):
    """What a row keeps of one run. Outcomes are means over the futures."""

    total: Float[Array | np.ndarray, "*batch outcome"]
    peak: Float[Array | np.ndarray, "*batch outcome"]
    peak_day: Float[Array | np.ndarray, "*batch outcome"]
    by_group: Float[Array | np.ndarray, "*batch outcome _"]
    to_come: Float[Array | np.ndarray, "*batch outcome"]
    units: Float[Array | np.ndarray, "*batch resource"]
    strength_days: Float[Array | np.ndarray, "*batch measure"]
    excess: Float[Array | np.ndarray, "*batch"]
    peaks_after: tuple[Peak, ...]
    stable_after: Bool[Array | np.ndarray, "*batch"]


def _labels(problem: Problem) -> tuple[str, ...]:
    population = problem.model.population
    few = 1 < len(population.labels) <= MOST_GROUPS and not population.by_person
    return population.labels if few else ()


def achieved(
    problem: Problem, run: Trajectory, steps_after: int, runs_on: Bool[Array, ""] | bool = True
) -> Achieved:
    """Unless it `runs_on`, nothing is taken to follow the last day."""
    tally = run.details.futures.outcomes
    follow = partial(run_on, problem, run.details.ends, steps_after)
    nothing = zeros_like_result(follow)._replace(stable=jnp.array(True))
    after = jax.lax.cond(runs_on, follow, lambda: nothing)
    return Achieved(
        total=tally.total.mean(axis=0),
        peak=tally.peak.mean(axis=0),
        peak_day=tally.peak_day.mean(axis=0),
        by_group=run.details.outcomes.by_group[:, : len(_labels(problem))],
        to_come=after.to_come.mean(axis=0),
        units=run.details.futures.units.mean(axis=0),
        strength_days=run.details.futures.strength_days.mean(axis=0),
        excess=worst_excess(problem, run),
        peaks_after=after.peaks,
        stable_after=after.stable,
    )


def outcome_columns(problem: Problem) -> list[str]:
    """The column of each outcome's total. The others that tell of it start with that."""
    return [f"{name}_total" if name in _RESERVED else name for name in outcome_names(problem)]


def use_columns(problem: Problem) -> list[str]:
    """Those of the resources, and then of the measures."""
    resources = [f"{name}_used" for name in problem.model.resources]
    return resources + [f"{name}_strength_days" for name in problem.measures]


def _warning(problem: Problem, own: Achieved, rules: Mapping[str, Achieved]) -> str:
    def totals(run: Achieved) -> Totals:
        return Totals(float(run.total[0]), float(run.total[0] + run.to_come[0]))

    if not all(run.stable_after for run in (own, *rules.values())):
        return UNSTABLE
    rivals = {
        key: totals(run) for key, run in rules.items() if key == "none" or run.excess <= SLACK
    }
    limits = [each for each in problem.constraints if isinstance(each, Limit)]
    advice = verdict_advice(outcome_names(problem)[0], until_day(problem), totals(own), rivals)
    advice += limit_advice(list(map(limit_figures, limits, own.peaks_after)))
    return " ".join(advice)


def columns(
    problem: Problem, own: Achieved, rules: Mapping[str, Achieved], optimal: Achieved | None
) -> dict[str, Any]:
    """`optimal` is the optimised plan, where `own` is a fixed one."""
    others = dict(rules) if optimal is None else {"optimal": optimal, **rules}
    row = {}
    for at, name in enumerate(outcome_columns(problem)):
        row[name] = own.total[at]
        row[f"{name}_peak"] = own.peak[at]
        row[f"{name}_peak_day"] = own.peak_day[at]
        if own.stable_after:
            row[f"{name}_still_to_come"] = own.to_come[at]
        for label, total in zip(_labels(problem), own.by_group[at], strict=True):
            row[f"{name}_in_{label}"] = total
        for key, run in others.items():
            row[f"{key}_{name}"] = run.total[at]
    for prefix, run in {"": own, **{f"{key}_": run for key, run in others.items()}}.items():
        for name, used in zip(use_columns(problem), [*run.units, *run.strength_days], strict=True):
            row[prefix + name] = used
    numbers = {name: float(value) for name, value in row.items()}
    return numbers | {"warning": _warning(problem, own, rules)}
