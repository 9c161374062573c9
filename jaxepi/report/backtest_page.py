"""The report of a backtest: whether the forecasts beat a flat one, and whether their bands held."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._words import amount
from .charts import Band, LineChart, Series
from .forecast_page import day_name
from .html import assumptions, each, page, section, table
from .style import PALETTE, capital

_MOST_PLACES = 6
_MOST_HORIZONS = 8
# Forecasts that overlap are not independent, so only so low a coverage is taken as a fault.
_LEAST_COVERAGE = 0.85
_ON_SCORES = (
    "The weighted interval score (WIS) is about the distance from the forecast to the count, and "
    "lower is better. It is set against a flat forecast, which says that the last count will stay. "
    "On the log scale, small counts weigh as much as large ones."
)
_ONE_VERSION = (
    "The file has one version of each count, so each date saw the counts as they are now. If they "
    "were revised, real forecasts would have done worse."
)


def _ratio(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def verdicts(summary: Mapping[str, Any]) -> list[str]:
    lines = []
    for name, figures in summary["targets"].items():
        line = (
            f"{capital(name)}: of {figures['scored']:,} counts, {figures['coverage_95']:.0%} lay "
            f"in the 95% band and {figures['coverage_50']:.0%} in the 50% band."
        )
        if (ratio := figures["relative_wis"]) is not None:
            side = "better" if ratio < 1 else "no better"
            line += f" The score was {ratio:.2f} times a flat forecast's, which is {side}."
        lines.append(line)
    return lines or ["None of the counts that were forecast has come yet."]


def backtest_advice(summary: Mapping[str, Any]) -> list[str]:
    remedy = "Raise disease.drift.sd, or give it a prior"
    if not summary["has_drift"]:
        remedy = "Add disease.drift"
    advice = []
    for name, figures in summary["targets"].items():
        if figures["coverage_95"] < _LEAST_COVERAGE:
            advice.append(
                f"The 95% bands of {name!r} held only {figures['coverage_95']:.0%} of the counts, "
                f"so a plan's chances would be too hopeful. {remedy}."
            )
        if (figures["relative_wis"] or 0) >= 1:
            advice.append(f"The forecasts of {name!r} did no better than repeating the last count.")
    return advice


def _row(title: str, figures: Mapping[str, Any]) -> list[str]:
    ratios = map(_ratio, (figures["relative_wis"], figures["relative_wis_log"]))
    coverage = f"{figures['coverage_50']:.0%}", f"{figures['coverage_95']:.0%}"
    return [title, f"{figures['scored']:,}", amount(figures["wis"]), *ratios, *coverage]


def _header(first: str) -> list[str]:
    return [first, "Counts", "WIS", "Over flat", "In logs", "In 50%", "In 95%"]


def horizon_rows(figures: Mapping[str, Any]) -> list[list[str]]:
    """A header, some of the horizons, and all together."""
    horizons = list(figures["by_horizon"].items())
    picked = np.unique(np.linspace(0, len(horizons) - 1, _MOST_HORIZONS).round().astype(int))
    return [_header("Horizon"), *(_row(*horizons[at]) for at in picked), _row("All", figures)]


def _charts(name: str, quantiles: Any, scores: Any) -> list[LineChart]:
    """In the places with most counts, the forecasts that looked least far ahead, and furthest."""
    own = scores[scores["target"] == name]
    places = own.groupby("location")["count"].sum().nlargest(_MOST_PLACES).index
    found = []
    for place in places:
        here = own[own["location"] == place]
        for horizon in dict.fromkeys([here["horizon"].min(), here["horizon"].max()]):
            counts = here[here["horizon"] == horizon].groupby("target_end_date")["count"].last()
            rows = quantiles.query("target == @name and location == @place and horizon == @horizon")
            wide = rows.pivot_table("value", "target_end_date", "output_type_id", "last")
            wide = wide.loc[counts.index]
            dates = [datetime.date.fromisoformat(date) for date in counts.index]
            lines = [
                Series("Counts", "#000000", (), counts.to_numpy(), as_points=True),
                Series("Median forecast", PALETTE[0], (), wide[0.5].to_numpy()),
            ]
            bands = (
                Band("95% band", wide[0.025].to_numpy(), wide[0.975].to_numpy()),
                Band("50% band", wide[0.25].to_numpy(), wide[0.75].to_numpy()),
            )
            days = np.array([(date - dates[0]).days for date in dates], float)
            where = f", {place}" if own["location"].nunique() > 1 else ""
            title = f"{capital(name)}{where}, at horizon {horizon}"
            found.append(LineChart(title, days, lines, bands=bands, start_date=dates[0]))
    return found


def backtest_html(quantiles: pd.DataFrame, scores: pd.DataFrame, summary: Mapping[str, Any]) -> str:
    days = summary["period"]
    period = {1: "day", 7: "week"}.get(days, f"{days} days")
    on_horizons = f"Horizon 0 is the first {period} of a forecast, horizon 1 the next, and so on."
    sections = [section("Scores", [_ON_SCORES, on_horizons])]
    for name, figures in summary["targets"].items():
        header, *rows = horizon_rows(figures)
        tables = table(header, rows)
        if len(figures["by_location"]) > 1:
            places = [_row(*item) for item in figures["by_location"].items()]
            tables += table(_header("Location"), places)
        sections.append(section(capital(name), [], _charts(name, quantiles, scores), tables))
    said = [] if summary["has_versions"] else [_ONE_VERSION]
    sections.append(assumptions(summary, said, []))
    dates = summary["dates"]
    scope = (
        f"Forecasts on {len(dates)} dates, from {day_name(min(dates))} to {day_name(max(dates))}"
    )
    opening = f'<p class="scope">{scope}</p>' + each("p", [*verdicts(summary), *said])
    return page("Backtest", "How past forecasts did", opening, sections, summary["warnings"])
