"""Scores of quantile forecasts, and the flat forecast that they are set against."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .calendar import Calendar, Seen
from .figures import QUANTILES, quantiles

Quantiles = Float[np.ndarray, "level period"]
Counted = Float[np.ndarray, " period"]

_BASELINE_DRAWS = 1000


def weighted_interval_score(forecast: Quantiles, counts: Counted) -> Counted:
    """Twice the mean pinball loss (Bracher, Ray, Gneiting and Reich, 2021). Lower is better."""
    levels = np.array(QUANTILES)[:, None]
    return 2 * np.mean(((counts < forecast) - levels) * (forecast - counts), axis=0)


def flat_forecast(known: Seen, calendar: Calendar, random: np.random.Generator) -> Quantiles:
    """As the hubs' baseline: the last count, plus a past change of either sign for each period."""
    periods = (calendar.reference - int(known.days.min())) // calendar.period + 1
    before = known.over(calendar.reference - calendar.period * np.arange(periods), calendar.period)
    if np.isnan(before).all():
        return np.full((len(QUANTILES), calendar.ahead), np.nan)
    behind = int(np.isfinite(before).argmax())
    changes = np.diff(before)
    changes = changes[np.isfinite(changes)]
    shape = _BASELINE_DRAWS, behind + calendar.ahead
    moves = random.choice(changes if changes.size else [0.0], shape)
    moves *= random.choice([-1, 1], moves.shape)
    moves[:, 0] = 0.0
    walks = np.cumsum(moves, axis=1)[:, behind:]
    # Each walk and its mirror image, so that the median is the last count exactly.
    both = np.vstack([walks, -walks, np.zeros_like(walks[:1])])
    return np.maximum(before[behind] + quantiles(both), 0.0)


def score_columns(forecast: Quantiles, flat: Quantiles, counts: Counted) -> dict[str, Counted]:
    def within(low: float, high: float) -> np.ndarray:
        return (forecast[QUANTILES.index(low)] <= counts) & (
            counts <= forecast[QUANTILES.index(high)]
        )

    logs = np.log1p(counts)
    return {
        "count": counts,
        "median": forecast[QUANTILES.index(0.5)],
        "wis": weighted_interval_score(forecast, counts),
        "wis_log": weighted_interval_score(np.log1p(forecast), logs),
        "baseline_wis": weighted_interval_score(flat, counts),
        "baseline_wis_log": weighted_interval_score(np.log1p(flat), logs),
        "in_50": within(0.25, 0.75),
        "in_95": within(0.025, 0.975),
    }


def _figures(scores: Any) -> dict[str, Any]:
    def relative(column: str) -> float | None:
        paired = scores[scores[f"baseline_{column}"].notna()]
        baseline = paired[f"baseline_{column}"].sum()
        return float(paired[column].sum() / baseline) if baseline > 0 else None

    return {
        "scored": len(scores),
        "wis": float(scores["wis"].mean()),
        "wis_log": float(scores["wis_log"].mean()),
        "relative_wis": relative("wis"),
        "relative_wis_log": relative("wis_log"),
        "coverage_50": float(scores["in_50"].mean()),
        "coverage_95": float(scores["in_95"].mean()),
    }


def score_figures(scores: pd.DataFrame) -> dict[str, Any]:
    """For each target: over all its forecasts, and by horizon and by location."""
    return {
        str(target): {
            **_figures(own),
            "by_horizon": {str(key): _figures(part) for key, part in own.groupby("horizon")},
            "by_location": {str(key): _figures(part) for key, part in own.groupby("location")},
        }
        for target, own in scores.groupby("target", sort=False)
    }
