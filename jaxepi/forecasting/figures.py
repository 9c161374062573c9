"""An outlook as tables and plain figures."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Real

from .calendar import Calendar
from .outlook import Outlook, Passing, Target

FORMAT = 1
EVERYONE = "all"
QUANTILES = (0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99)
"""The 23 that the forecast hubs ask for."""
RT_COLUMNS = {
    "median": 0.5,
    "lower_50": 0.25,
    "upper_50": 0.75,
    "lower_95": 0.025,
    "upper_95": 0.975,
}


def quantiles(values: np.ndarray, levels: Any = QUANTILES) -> Real[np.ndarray, "level ..."]:
    """Over the first axis. Each is one of the draws, so those of counts are whole numbers."""
    # This is NumPy's "inverted_cdf", which takes several times as long as sorting does.
    ranks = np.ceil(np.multiply(levels, len(values)) - 1e-9).astype(int)
    return np.sort(values, axis=0)[np.maximum(ranks - 1, 0)]


def hubverse_table(outlook: Outlook, everyone: str = EVERYONE) -> pd.DataFrame:
    calendar = outlook.calendar
    ahead = calendar.published
    levels = len(QUANTILES)
    rows = levels * calendar.ahead
    values = [quantiles(each.values[:, ahead]).T.ravel() for each in outlook.targets]
    dates = [calendar.date(day) for day in calendar.ends[ahead]]
    count = len(outlook.targets)
    return pd.DataFrame(
        {
            "reference_date": calendar.date(calendar.reference),
            "target": np.repeat([each.name for each in outlook.targets], rows),
            "horizon": np.tile(np.repeat(calendar.horizons[ahead], levels), count),
            "target_end_date": np.tile(np.repeat(dates, levels), count),
            "location": np.repeat([each.location or everyone for each in outlook.targets], rows),
            "output_type": "quantile",
            "output_type_id": np.tile(QUANTILES, calendar.ahead * count),
            "value": np.concatenate(values),
        }
    )


def rt_table(outlook: Outlook, everyone: str = EVERYONE) -> pd.DataFrame:
    """Days on which some draw has nobody infectious have no row. Several strains add a column."""
    columns = ["date", "location", *RT_COLUMNS, "chance_above_1", "is_forecast"]
    if outlook.rt is None:
        return pd.DataFrame(columns=columns)
    calendar = outlook.calendar
    tables = []
    series = [(location, EVERYONE, draws) for location, draws in outlook.rt.by_location.items()]
    series += [(None, strain, draws) for strain, draws in outlook.rt.by_strain.items()]
    for location, strain, draws in series:
        is_known = np.isfinite(draws).all(axis=0)
        days = outlook.rt.days[is_known]
        values = [
            [calendar.date(day) for day in days],
            [location or everyone] * len(days),
            *quantiles(draws[:, is_known], list(RT_COLUMNS.values())),
            np.mean(draws[:, is_known] > 1, axis=0),
            days > calendar.last_counted,
        ]
        table = pd.DataFrame(dict(zip(columns, values, strict=True)))
        tables.append(table.assign(strain=strain) if outlook.rt.by_strain else table)
    return pd.concat(tables, ignore_index=True)


def _spread(draws: Real[np.ndarray, " draw"]) -> dict[str, Any]:
    low, median, high = quantiles(draws, [0.025, 0.5, 0.975]).tolist()
    return {"median": median, "interval": [low, high]}


def _dated(calendar: Calendar, days: Real[np.ndarray, " draw"]) -> dict[str, Any]:
    spread = _spread(days)
    ends = [calendar.date(day) for day in spread["interval"]]
    return {"median": calendar.date(spread["median"]), "interval": ends}


def _peak(calendar: Calendar, target: Target) -> dict[str, Any]:
    """The highest period of each draw, with no noise, from day 0 to the end of the run."""
    highest = target.means.argmax(axis=1)
    days = calendar.ends[highest]
    return {
        "size": _spread(target.means.max(axis=1)),
        "date": _dated(calendar, days),
        "chance_past": float(np.mean(days <= calendar.last_counted)),
        "chance_still_rising": float(np.mean(highest == len(calendar.ends) - 1)),
    }


def _target_figures(calendar: Calendar, target: Target, everyone: str) -> dict[str, Any]:
    ahead = zip(calendar.ends, target.values.T, calendar.published, strict=True)
    return {
        "target": target.name,
        "location": target.location or everyone,
        "counts": "flow" if target.is_flow else "people_in",
        "is_series": target.counts is not None,
        "ahead": [
            {"date": calendar.date(day), **_spread(draws)} for day, draws, shown in ahead if shown
        ],
        "peak": _peak(calendar, target),
    }


def _limit_figures(calendar: Calendar, passing: Passing) -> dict[str, Any]:
    passes = np.isfinite(passing.days)
    return {
        "name": passing.name,
        "chance": float(np.mean(passing.days <= calendar.ends[calendar.published][-1])),
        "chance_by_last_date": float(passes.mean()),
        "first_date": _dated(calendar, passing.days[passes]) if passes.any() else None,
    }


def _rt_figures(outlook: Outlook, everyone: str, by_strain: bool = False) -> dict[str, Any]:
    """On the last day of the counts."""
    if outlook.rt is None:
        return {}
    today = int(np.abs(outlook.rt.days - outlook.calendar.last_counted).argmin())
    series = outlook.rt.by_strain if by_strain else outlook.rt.by_location
    now = {location: draws[:, today] for location, draws in series.items()}
    return {
        location or everyone: {**_spread(draws), "chance_above_1": float(np.mean(draws > 1))}
        for location, draws in now.items()
        if np.isfinite(draws).all()
    }


def outlook_figures(outlook: Outlook, everyone: str = EVERYONE) -> dict[str, Any]:
    calendar = outlook.calendar
    return {
        "last_counted": calendar.date(calendar.last_counted),
        "reference_date": calendar.date(calendar.reference),
        "last_date": calendar.date(calendar.ends[-1]),
        "period": calendar.period,
        "everyone": everyone,
        "targets": [_target_figures(calendar, each, everyone) for each in outlook.targets],
        "rt": _rt_figures(outlook, everyone),
        "rt_by_strain": _rt_figures(outlook, everyone, by_strain=True),
        "limits": [_limit_figures(calendar, each) for each in outlook.passing],
    }
