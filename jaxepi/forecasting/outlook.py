"""What the draws of a fit say of the coming weeks, by draw."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import limits
from .._arrays import floats
from ..control.constraints import Limit
from ..control.plan import Plan
from ..control.problem import Problem
from ..fitting.counts import Counts
from ..fitting.noise import noisy
from ..fitting.result import FittedModel
from ..models.schedule import value_at
from ..population.ages import are_ages
from ..population.strata import region_labels
from .calendar import Calendar, Seen
from .rt import has_rt, strain_names
from .runs import Asked, outcome_parts, run_draws, steps_until, what_is_done

ByPeriod = Float[np.ndarray, "draw period"]


class Target(NamedTuple):
    """Something that is forecast. Its `location` is None if it is of everyone.

    Attributes:
        values: What might be counted, noise included. An outcome has no noise.
        counts: What was counted in each period, if this is a series.
    """

    name: str
    location: str | None
    is_flow: bool
    means: ByPeriod
    values: ByPeriod
    counts: Float[np.ndarray, " period"] | None = None


class Rt(NamedTuple):
    """For everyone under None, and for any regions. It is NaN while nobody is infectious.

    That is of all strains together. Where there are several, `by_strain` has each for everyone.
    """

    days: Int[np.ndarray, " day"]
    by_location: dict[str | None, Float[np.ndarray, "draw day"]]
    by_strain: dict[str, Float[np.ndarray, "draw day"]]


class Passing(NamedTuple):
    """The day after the counts on which each draw first passes a limit, or else infinity."""

    name: str
    days: Float[np.ndarray, " draw"]


class Outlook(NamedTuple):
    calendar: Calendar
    targets: list[Target]
    rt: Rt | None
    passing: list[Passing]


def target_of(series: Counts) -> tuple[str, str | None]:
    """The name and the location of a series. One of a column of groups is named after its own."""
    groups = series.counted.groups
    if groups is None:
        return series.name, None
    location = " + ".join(groups)
    return series.name.removesuffix(f", {location}"), location


def _regions(model: FittedModel) -> tuple[str, ...]:
    """Those that get an Rt of their own."""
    population = model.problem.model.population
    drift = model.problem.drift
    counted_apart = all(len(each.counted.groups or ()) == 1 for each in model.series)
    are_places = counted_apart and not are_ages(population.labels) and population.degrees is None
    by_region = drift is not None and drift.region_sd is not None
    labels = () if model.problem.model.reservoir_compartments() else region_labels(population)
    return labels if len(labels) > 1 and (population.crossed or by_region or are_places) else ()


def outlook(
    model: FittedModel, calendar: Calendar, seed: int, plan: Plan | None = None, whole: bool = True
) -> Outlook:
    """If `whole`, from day 0 to the problem's horizon at least. Else only the counts to come."""
    problem = model.problem
    step = float(problem.step)
    if whole:
        calendar = calendar.covering(problem.steps * step)
    # Under one shape, all the forecasts of a backtest share a program.
    steps = max(steps_until(problem, calendar.ends[-1] + 1), problem.steps)
    regions = _regions(model)
    rt_days = np.arange(1, calendar.ends[calendar.published][-1] + 1)
    with_rt = whole and has_rt(problem.model)
    kept = len(model.points) * (steps + with_rt * len(rt_days) * len(regions))
    remedy = "Take fewer draws, lengthen the step, or forecast fewer days."
    limits.check("draws × steps", kept, 10 * limits.DRAWS_TIMES_STEPS, remedy)
    # As many are added as to the counts, so that both change shape in the same week.
    counted = calendar.last_counted + 1
    padded_days = np.pad(rt_days, (0, limits.whole_quarters(counted) - counted), "edge")
    rt_steps = np.minimum(np.round(padded_days / step).astype(int), steps - 1)
    asked = Asked(
        done=what_is_done(model, steps, plan),
        counts=[calendar.counts_like(each) for each in model.series],
        whole=whole,
        rt_steps=rt_steps if with_rt else None,
        regions=len(regions) or 1,
    )
    runs = run_draws(model, calendar, asked, seed)
    targets = _series(model, calendar, asked, runs, np.random.default_rng([seed, 3]))
    if not whole:
        return Outlook(calendar, targets, None, [])
    ceilings = [each for each in problem.constraints if isinstance(each, Limit)]
    of_limits, of_outcomes = np.split(runs.levels, [len(ceilings)], axis=2)
    targets += _outcomes(model, calendar, of_outcomes, {each.name for each in targets})
    times = step * np.arange(1, steps + 1)
    passing = [
        _passing(limit, calendar, times, of_limits[..., at]) for at, limit in enumerate(ceilings)
    ]
    rt = _rt(problem, rt_days, regions, runs.brought_and_spent) if with_rt else None
    return Outlook(calendar, targets, rt, passing)


def _series(
    model: FittedModel, calendar: Calendar, asked: Asked, runs: Any, random: np.random.Generator
) -> list[Target]:
    ends = np.cumsum([len(days) for days, _ in asked.counts])[:-1]
    by_series = np.split(runs.means.astype(float), ends, axis=1)
    shape = len(runs.means), len(calendar.horizons), -1
    found = []
    for series, means, sizes in zip(model.series, by_series, runs.sizes.T, strict=True):
        values = noisy(random, means, sizes[:, None])
        means, values = (each.reshape(shape).sum(axis=2) for each in (means, values))
        counts = Seen.of(series, only_fitted=False).over(calendar.ends, calendar.period)
        found.append(Target(*target_of(series), bool(series.counted.flow), means, values, counts))
    return found


def _outcomes(
    model: FittedModel,
    calendar: Calendar,
    levels: Float[np.ndarray, "draw step part"],
    taken: set[str],
) -> list[Target]:
    """The model's own figures. The objective's days in a compartment add up, as flows do."""
    step = float(model.problem.step)
    times = step * np.arange(levels.shape[1] + 1)
    found = []
    for number, (name, parts) in enumerate(outcome_parts(model.problem).items()):
        own, levels = np.split(levels, [len(parts)], axis=2)
        by_step = own.sum(axis=2, dtype=float).clip(0)
        is_flow = number == 0 or bool(parts[0].flow)
        if is_flow:
            totals = step * np.cumsum(np.pad(by_step, ((0, 0), (1, 0))), axis=1)
            stops = calendar.ends + 1
            values = _at(times, totals, stops) - _at(times, totals, stops - calendar.period)
        else:
            values = _at(times[1:], by_step, calendar.ends)
        title = f"{name} in the model" if name in taken else name
        found.append(Target(title, None, is_flow, values, values))
    return found


def _at(times: np.ndarray, values: Float[np.ndarray, "draw time"], when: np.ndarray) -> ByPeriod:
    place = np.interp(when, times, np.arange(len(times)))
    before = np.floor(place).astype(int)
    after = np.ceil(place).astype(int)
    return values[:, before] + (place - before) * (values[:, after] - values[:, before])


def _passing(
    limit: Limit, calendar: Calendar, times: np.ndarray, levels: Float[np.ndarray, "draw step"]
) -> Passing:
    bounds = np.asarray(value_at(limit.at_most, floats("times", times)))
    # The people at the end of a step are those of the day that then starts.
    days = np.ceil(times - 1e-6) - (1 if limit.flow else 0)
    is_over = (levels > bounds) & (days > calendar.last_counted)
    return Passing(limit.title, np.where(is_over, days, np.inf).min(axis=1))


def _rt(
    problem: Problem,
    days: np.ndarray,
    regions: tuple[str, ...],
    parts: Float[np.ndarray, "draw _ strain 2 region"],
) -> Rt:
    def ratio(own: Float[np.ndarray, "draw day 2"]) -> np.ndarray:
        return own[..., 0] / np.where(own[..., 1] > 0, own[..., 1], np.nan)

    parts = parts[:, : len(days)]  # The rest is padding.
    names = strain_names(problem.model)
    by_strain = {name: ratio(parts[:, :, at].sum(axis=3)) for at, name in enumerate(names)}
    together = parts.sum(axis=2)
    by_region = {label: ratio(together[..., at]) for at, label in enumerate(regions)}
    everyone = ratio(together.sum(axis=3))
    if (
        problem.model.reservoir_compartments()
    ):  # Of several spectral radii, the largest is that of them all.
        everyone = np.max(list(by_strain.values()), axis=0)
    return Rt(days, {None: everyone, **by_region}, by_strain if len(names) > 1 else {})
