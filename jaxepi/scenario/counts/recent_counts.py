"""The latest of the counts under `[fit]`, for a trigger rule that watches the same thing."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._arrays import floats
from ...control.definition import first_step, is_none
from ...control.observable import Observable
from ...control.problem import Problem
from ...errors import warn
from ...io.tables.counts.series import Series
from ..schema import FitSection
from .build_fit import Read


def watched_entry(section: FitSection | None, problem: Problem) -> str | None:
    """The entry of `observe` whose counts the rule is to take as its latest, if there is one."""
    triggers = problem.triggers
    if (
        section is None
        or triggers is None
        or triggers.recent is not None
        or not first_step(problem)
    ):
        return None
    for name, series in section.observe.items():
        if Observable(**series.given("people_in", "flow", "groups")) == triggers.counted:
            return name
    return None


def _by_day(series: Series, days: np.ndarray, is_flow: bool) -> Float[np.ndarray, " day"]:
    """A flow's count is spread evenly over its period. A day that has none is NaN."""
    lengths = np.maximum(series.period, 1.0)
    covers = (series.days[None] <= days[:, None]) & (days[:, None] < (series.days + lengths)[None])
    middles = (series.values + series.most) / 2
    daily = middles / lengths if is_flow else middles
    return np.where(covers.any(axis=1), daily[covers.argmax(axis=1)], np.nan)


def with_recent(problem: Problem, entry: str, read: Read, notes: list[str]) -> Problem:
    triggers = problem.triggers
    assert triggers is not None
    today = round(first_step(problem) * float(problem.step))
    days = np.arange(today - triggers.average_days, today)
    is_flow = bool(triggers.counted.flow)
    parts = [_by_day(each.series, days, is_flow) for name, each in read if name == entry]
    counts = np.sum(parts, axis=0)
    if np.isnan(counts).any():
        warn(
            f"The counts of {entry!r} lack day {days[np.isnan(counts)][0]}, so the trigger rule "
            "starts from the model's. Give the last days' counts as triggers.recent."
        )
        return problem
    notes.append(f"The trigger rule starts from the counts of {entry!r} until day {today - 1}.")
    recent = floats("recent", counts)
    return eqx.tree_at(lambda each: each.triggers.recent, problem, recent, is_leaf=is_none)
