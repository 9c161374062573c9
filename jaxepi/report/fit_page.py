"""The report of a fit: the counts against the predictive bands, and priors against posteriors."""

import datetime
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..control.draws import spread_rows
from ..errors import InputError
from ..fitting.advice import mixing_by_name
from ..fitting.result import FitResult, Predicted, by_element
from ..forecasting.calendar import Calendar
from ..forecasting.figures import outlook_figures
from ..forecasting.outlook import outlook
from ..models.drift import DRAWN_KEYS
from . import svg
from .charts import Band, LineChart, Series
from .forecast_page import NO_DRIFT, assumed, headlines, outlook_sections
from .html import Markup, assumptions, each, noted, page, section
from .sections.keys import key_in_words
from .style import PALETTE, capital

_MOST_CHARTS = 40
_MOST_LISTED = 20
_DRAWS_RUN_ON = 512
_BINS = 40
# In standard deviations: a chart spans the middle 99% of the prior, and all of the posterior.
_PRIOR_SHOWN = 2.6
_ON_SERIES = "The bands hold the counts that the fitted model would give, noise included."
_ON_PARAMETERS = "A posterior as wide as its prior means that the data say little about that key."
_ASSUMPTIONS = (
    "But for any drift, all chance is in the counting, and independent between counts.",
    "The intervals allow for the keys that were fitted, and take the model and all else as right.",
)


def series_charts(fit: FitResult) -> list[LineChart]:
    charts = [_series_chart(series) for series in fit.series[:_MOST_CHARTS]]
    return [chart._replace(start_date=_start_date(fit)) for chart in charts]


def _start_date(fit: FitResult) -> datetime.date | None:
    written = fit.summary["start_date"]
    return written and datetime.date.fromisoformat(written)


def _drift_charts(fit: FitResult) -> list[LineChart]:
    drift = fit.summary["drift"]
    if drift is None:
        return []
    low, high = np.array([[1.0, 1.0], *drift["interval"]]).T
    median = Series("Median", PALETTE[0], (), np.array([1.0, *drift["median"]]))
    days = np.array([0.0, *drift["days"]])
    title = "Drift, as a factor on transmission"
    chart = LineChart(title, days, [median], from_zero=False, bands=[Band("95% band", low, high)])
    return [chart._replace(start_date=_start_date(fit))]


def _coming_weeks(fit: FitResult) -> tuple[list[str], list[str]]:
    """Headlines and sections. A fit that has been pickled cannot be run on."""
    model = fit.model
    if model is None:
        return [], []
    some = model._replace(points=spread_rows(model.points, _DRAWS_RUN_ON))
    try:
        found = outlook(some, Calendar.after(model.series, model.start_date), fit.summary["seed"])
    except InputError as error:  # The fit itself is sound, and must not be lost.
        return [f"The coming weeks are not shown. {error}"], []
    figures = outlook_figures(found)
    taken = assumed(model.problem, follows_plan=False)
    if model.problem.drift is None:
        taken.append(NO_DRIFT)
    return [*headlines(figures), " ".join(taken)], outlook_sections(figures, found)


def _series_chart(series: Predicted) -> LineChart:
    order = np.argsort(series.days)
    title = series.name
    scale = 1.0
    if np.ptp(series.period):
        # Counts over periods of different lengths can be compared only by the day.
        title += ", a day"
        scale = 1 / series.period[order]
    lowest, low, median, high, highest = series.bands[:, order] * scale
    values = series.at_most[order] * scale
    fitted = series.fitted[order]
    censored = (series.at_most > series.values)[order]
    kinds = (
        ("Counts", "#000000", fitted & ~censored),
        ("At most", PALETTE[2], fitted & censored),
        ("Not fitted", PALETTE[1], ~fitted),
    )
    lines = [
        Series(label, colour, (), np.where(part, values, np.nan), as_points=True)
        for label, colour, part in kinds
        if part.any()
    ]
    lines.append(Series("Median", PALETTE[0], (), median))
    shaded = Band("95% band", lowest, highest), Band("50% band", low, high)
    return LineChart(title, series.days[order], lines, bands=shaded)


def parameter_charts(fit: FitResult) -> list[LineChart]:
    with_priors = {key: draws for key, draws in fit.draws.items() if key not in DRAWN_KEYS}
    elements = zip(by_element(with_priors).items(), _marginals(fit), strict=True)
    return [
        _parameter_chart(name, draws, scores, quantiles)
        for (name, draws), (scores, quantiles) in itertools.islice(elements, _MOST_CHARTS)
    ]


def _marginals(fit: FitResult) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each element, standard normal quantiles and those of its prior."""
    for prior in fit.priors:
        scores, quantiles = prior.marginals()
        for own in quantiles.T:
            yield scores, own


def _parameter_chart(
    name: str, draws: np.ndarray, scores: np.ndarray, quantiles: np.ndarray
) -> LineChart:
    from scipy.special import ndtr

    shown = quantiles[np.abs(scores) < _PRIOR_SHOWN]
    edges = _bin_edges(draws, shown[0], shown[-1])
    widths = np.diff(edges)
    posterior = np.histogram(draws, edges)[0] / len(draws) / widths
    prior = np.diff(ndtr(np.interp(edges, quantiles, scores))) / widths
    lines = [
        Series("Posterior", PALETTE[0], (), posterior / posterior.max()),
        Series("Prior", PALETTE[6], (6, 2), prior / posterior.max()),
    ]
    return LineChart(name, (edges[1:] + edges[:-1]) / 2, lines, "Value")


def _bin_edges(draws: np.ndarray, low: float, high: float) -> np.ndarray:
    """Finer where the posterior lies, however small a part of the prior that is."""
    # Draws that are all the same, even all 0, must still span some width.
    top = draws.max() + 1e-12 * abs(draws.max()) + 1e-300
    fine = np.linspace(draws.min(), top, _BINS // 2)
    # An empty bin on each side brings the line down to 0.
    gap = fine[1] - fine[0]
    first = fine[0] - gap
    last = fine[-1] + gap
    coarse = np.linspace(low, high, _BINS)
    return np.union1d([first, *fine, last], coarse[(coarse < first) | (coarse > last)])


def _estimated(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each key and its figures. A long array is told as one."""
    by_key = itertools.groupby(
        summary["parameters"].items(), lambda item: item[0].rpartition(".")[0]
    )
    for key, group in by_key:
        elements = dict(group)
        if len(elements) > _MOST_LISTED and f"{key}.1" in elements:
            medians = [figures["median"] for figures in elements.values()]
            yield key, f"from {min(medians):.4g} to {max(medians):.4g}, by element"
            continue
        for name, figures in elements.items():
            low, high = figures["interval"]
            yield name, f"{figures['median']:.4g} (95% interval {low:.4g} to {high:.4g})"


def estimates(summary: Mapping[str, Any]) -> list[str]:
    return [f"{key} is {figures}." for key, figures in _estimated(summary)]


def _in_words(summary: Mapping[str, Any]) -> list[Markup]:
    """Each estimate under its name in plain words, with its key in small print."""
    return [
        noted(f"{capital(key_in_words(summary, key))} is {figures}.", key)
        for key, figures in _estimated(summary)
    ]


def agreement(summary: Mapping[str, Any]) -> list[str]:
    lines = []
    for name, figures in summary["series"].items():
        line = f"{name}: {figures['inside_95']} of {figures['counts']} counts lie in the 95% band."
        if (later := figures["forecast"]) is not None:
            line += (
                f" Of the {later['counts']} that were not fitted, {later['inside_95']} do, and "
                f"{later['inside_50']} lie in the 50% band."
            )
        lines.append(line)
    return lines


def method(summary: Mapping[str, Any]) -> str:
    if summary["method"] == "laplace" and summary["drift"] is not None:
        return f"{summary['draws']:,} draws from the nested Laplace approximation."
    if summary["method"] == "laplace":
        return (
            f"{summary['draws']:,} draws from the Laplace approximation. Weighted to the true "
            f"posterior, {summary['importance_share']:.0%} of them would count."
        )
    r_hats, effective = zip(*mixing_by_name(summary).values(), strict=True)
    depth = summary["tree_depth"]
    return (
        f"{summary['draws']:,} draws from {summary['chains']} chains of NUTS, with "
        f"{summary['divergences']} divergences. R-hat is at most {max(r_hats):.3f}, and there are "
        f"at least {int(min(effective)):,} effective draws. The tree depth is {depth['mean']:.1f} "
        f"on average and at most {depth['max']}; {depth['draws_at_limit']:,} draws reach its limit "
        f"of {depth['limit']}."
    )


def fit_html(fit: FitResult) -> str:
    summary = fit.summary
    said, ahead = _coming_weeks(fit)
    charts = [*series_charts(fit), *_drift_charts(fit)]
    sections = [
        section("Counts and model", [_ON_SERIES, *agreement(summary)], charts),
        *ahead,
        section("Priors and posteriors", [_ON_PARAMETERS], parameter_charts(fit)),
        section("Method", [method(summary)]),
        assumptions(summary, _ASSUMPTIONS, []),
    ]
    opening = f"{each('p', said)}<ul>{each('li', _in_words(summary))}</ul>"
    return page("Fit to counts", "What the counts say", opening, sections, summary["warnings"])


def notebook_html(fit: FitResult) -> str:
    drawn = svg.side_by_side([*series_charts(fit), *parameter_charts(fit)])
    opening = f"<ul>{each('li', _in_words(fit.summary))}</ul>"
    closing = each("p", [method(fit.summary)])
    return f'<div style="max-width:900px">{opening}{drawn}{closing}</div>'
