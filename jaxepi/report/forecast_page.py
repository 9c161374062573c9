"""The report of a forecast: what is to come in words, and fan charts of it."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._words import amount
from ..control.problem import Problem
from ..forecasting.figures import quantiles
from ..forecasting.outlook import Outlook, Target
from . import svg
from .charts import Band, LineChart, Series
from .html import assumptions, each, page, section, table
from .style import PALETTE, capital

NO_DRIFT = (
    "This forecast assumes no drift: that transmission changes only as the scenario says. On real "
    "counts its intervals will be too narrow. Add disease.drift = { sd = 0.05 }."
)
_BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_CHARTS = 60
_MOST_TOLD = 4
# The past that a fan chart shows, as a multiple of the time that is forecast.
_PAST_SHOWN = 3
_ON_FANS = (
    "The dark band should hold half of the counts to come, and the light one 95% of them. The "
    "upright line is the last day of the counts. The bands are for counts that are complete, so "
    "any that are still coming in lie low."
)
_ON_RT = (
    "Rt is the number of people whom one infection leads to. Above 1, the epidemic grows. The "
    "latest values rest on few counts, since infections take time to be counted."
)


def assumed(problem: Problem, follows_plan: bool) -> list[str]:
    said = []
    if follows_plan:
        said.append("After the counts end, the plan that was given is carried out.")
    else:
        said += ["The measures stay as they last were."] if problem.measures else []
        said += ["No more doses or tests are given."] if problem.supplies else []
    if problem.drift is not None:
        said.append("Transmission goes on drifting at random. A new variant could do more.")
    return said


def day_name(date: str | float) -> str:
    if not isinstance(date, str):
        return f"day {date:g}"
    day = datetime.date.fromisoformat(date)
    return f"{day.day} {day:%b} {day.year}"


def _when(figures: Mapping[str, Any], target: Mapping[str, Any], date: str | float) -> str:
    days = figures["period"]
    if target["counts"] == "people_in" or days == 1:
        return f"on {day_name(date)}"
    return f"in the {'week' if days == 7 else f'{days} days'} to {day_name(date)}"


def _range(spread: Mapping[str, Any]) -> str:
    low, high = spread["interval"]
    return f"{amount(spread['median'])} ({amount(low)} to {amount(high)})"


def _dates(spread: Mapping[str, Any]) -> str:
    first, last = map(day_name, spread["interval"])
    return day_name(spread["median"]) + ("" if first == last else f" ({first} to {last})")


def chance(share: float) -> str:
    """Draws cannot show that anything is certain."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def _title(figures: Mapping[str, Any], target: Mapping[str, Any]) -> str:
    place = "" if target["location"] == figures["everyone"] else f", {target['location']}"
    return capital(target["target"]) + place


def _peak(figures: Mapping[str, Any], target: Mapping[str, Any]) -> str:
    peak = target["peak"]
    if peak["chance_past"] > 0.5:
        return f"The chance that the peak is past is {chance(peak['chance_past'])}."
    rising = f"{chance(peak['chance_still_rising'])} chance"
    if peak["chance_still_rising"] > 0.5:
        return f"It is likely ({rising}) to be still rising on {day_name(figures['last_date'])}."
    words = f"It peaks at {_range(peak['size'])}, around {_dates(peak['date'])}"
    if peak["chance_still_rising"] > 0.025:
        words += f", unless it is still rising on {day_name(figures['last_date'])} ({rising})"
    return words + "."


def headlines(figures: Mapping[str, Any]) -> list[str]:
    """Of a few series, of Rt and of the limits. Many places are left to a table."""
    series = [target for target in figures["targets"] if target["is_series"]]
    lines = []
    for target in series if len(series) <= _MOST_TOLD else []:
        last = target["ahead"][-1]
        when = _when(figures, target, last["date"])
        lines.append(f"{_title(figures, target)}: {_range(last)} {when}. {_peak(figures, target)}")
    if len(series) > _MOST_TOLD:
        to_come = sum(target["peak"]["chance_past"] <= 0.5 for target in series)
        lines.append(
            f"In {to_come} of {len(series)} series, the peak is more likely ahead than past."
        )
    if rt := figures["rt"].get(figures["everyone"]):
        low, high = rt["interval"]
        lines.append(
            f"Rt on {day_name(figures['last_counted'])} is {rt['median']:.2f} ({low:.2f} to "
            f"{high:.2f}). The chance that it is above 1 is {chance(rt['chance_above_1'])}."
        )
    for limit in figures["limits"]:
        soon = figures["targets"][0]["ahead"][-1]["date"]
        line = (
            f"The chance of passing the limit on {limit['name']} is {chance(limit['chance'])} by "
        )
        line += day_name(soon)
        if figures["last_date"] != soon:
            line += f", and {chance(limit['chance_by_last_date'])} by "
            line += day_name(figures["last_date"])
        if limit["chance_by_last_date"] >= 0.01:
            line += f". If so, it is passed on {_dates(limit['first_date'])}"
        lines.append(line + ".")
    return lines


def _fan(draws: np.ndarray) -> tuple[Series, tuple[Band, Band]]:
    lowest, low, median, high, highest = quantiles(draws, _BANDS)
    bands = Band("95% band", lowest, highest), Band("50% band", low, high)
    return Series("Median", PALETTE[0], (), median), bands


def _target_chart(outlook: Outlook, target: Target) -> LineChart:
    calendar = outlook.calendar
    shown = (calendar.horizons >= -_PAST_SHOWN * calendar.ahead) & (
        calendar.horizons < calendar.ahead
    )
    days = calendar.ends[shown]
    median, bands = _fan(target.values[:, shown])
    lines = []
    if target.counts is not None:
        is_past = days <= calendar.last_counted
        for label, colour, part in (
            ("Counts", "#000000", is_past),
            ("Not fitted", PALETTE[1], ~is_past),
        ):
            counts = np.where(part, target.counts[shown], np.nan)
            if np.isfinite(counts).any():
                lines.append(Series(label, colour, (), counts, as_points=True))
    title = capital(target.name) + ("" if target.location is None else f", {target.location}")
    if target.is_flow:
        title += {1: ", a day", 7: ", a week"}.get(calendar.period, f", in {calendar.period} days")
    dating = {"start_date": calendar.start_date, "today": calendar.last_counted}
    return LineChart(title, days, [*lines, median], bands=bands, **dating)


def target_charts(outlook: Outlook, series: bool) -> list[LineChart]:
    own = [target for target in outlook.targets if (target.counts is not None) == series]
    return [_target_chart(outlook, target) for target in own[:_MOST_CHARTS]]


def rt_charts(outlook: Outlook, most: int = 1) -> list[LineChart]:
    """That of everyone, and then those of the regions and of the strains."""
    if outlook.rt is None:
        return []
    calendar = outlook.calendar
    dating = {"start_date": calendar.start_date, "today": calendar.last_counted}
    found = []
    places = list(outlook.rt.by_location.items())[:most]
    for location, draws in [*places, *outlook.rt.by_strain.items()]:
        is_known = np.isfinite(draws).all(axis=0)
        if is_known.any():
            median, bands = _fan(draws[:, is_known])
            one = Series("No growth", "#000000", (3, 5), np.ones(is_known.sum()))
            title = "Rt" if location is None else f"Rt, {location}"
            days = outlook.rt.days[is_known]
            found.append(
                LineChart(title, days, [median, one], from_zero=False, bands=bands, **dating)
            )
    return found


def forecast_charts(outlook: Outlook) -> list[LineChart]:
    few = 2 * _MOST_TOLD
    return [*target_charts(outlook, series=True)[:few], *rt_charts(outlook)]


def figure_rows(figures: Mapping[str, Any]) -> list[list[str]]:
    """A header, and for each target its median and 95% interval at up to four of the dates."""
    count = len(figures["targets"][0]["ahead"])
    picked = sorted({round(count * (n + 1) / 4 + 0.49) - 1 for n in range(4)})
    dates = [day_name(figures["targets"][0]["ahead"][at]["date"]) for at in picked]
    rows = [
        [_title(figures, target), *(_range(target["ahead"][at]) for at in picked)]
        for target in figures["targets"]
    ]
    return [["", *dates], *rows]


def outlook_sections(figures: Mapping[str, Any], outlook: Outlook) -> list[str]:
    """Those that a fit's report has too."""
    header, *rows = figure_rows(figures)
    days = figures["period"]
    period = "that day" if days == 1 else f"the {days} days up to that date"
    said = [_ON_FANS, f"The table has medians and 95% intervals. New events are those of {period}."]
    charts = [*target_charts(outlook, series=True), *target_charts(outlook, series=False)]
    found = [section("The coming weeks", said, charts, table(header, rows))]
    if outlook.rt is not None:
        regions = [
            [
                place,
                f"{rt['median']:.2f} ({rt['interval'][0]:.2f} to {rt['interval'][1]:.2f})",
                chance(rt["chance_above_1"]),
            ]
            for place, rt in [*figures["rt"].items(), *figures["rt_by_strain"].items()]
        ]
        columns = ["", f"Rt on {day_name(figures['last_counted'])}", "Chance above 1"]
        more = table(columns, regions) if len(regions) > 1 else ""
        found.append(section("Reproduction number", [_ON_RT], rt_charts(outlook), more))
    return found


def _peak_section(figures: Mapping[str, Any]) -> str:
    said = (
        f"The highest period from the start of the model to {day_name(figures['last_date'])}, "
        "without the noise of counting. Where it is still rising then, the true peak is later."
    )
    rows = []
    for target in figures["targets"]:
        peak = target["peak"]
        chances = map(chance, (peak["chance_past"], peak["chance_still_rising"]))
        rows.append([_title(figures, target), _range(peak["size"]), _dates(peak["date"]), *chances])
    return section(
        "The peak", [said], more=table(["", "Size", "Date", "Past", "Still rising"], rows)
    )


def _opening(summary: Mapping[str, Any]) -> str:
    scope = (
        f"From the counts until {day_name(summary['last_counted'])}. In brackets: 95% intervals."
    )
    return f'<p class="scope">{scope}</p>' + each(
        "p", [*headlines(summary), " ".join(summary["assumed"])]
    )


def forecast_html(summary: Mapping[str, Any], outlook: Outlook, method: str) -> str:
    trust = "jaxepi backtest shows how such forecasts would have done on these counts."
    sections = [
        *outlook_sections(summary, outlook),
        _peak_section(summary),
        section("Method", [method, trust]),
        assumptions(summary["fit"], summary["assumed"], []),
    ]
    return page("Forecast", "What is to come", _opening(summary), sections, summary["warnings"])


def notebook_html(summary: Mapping[str, Any], outlook: Outlook) -> str:
    drawn = svg.side_by_side(forecast_charts(outlook))
    return f'<div style="max-width:900px">{_opening(summary)}{drawn}</div>'
