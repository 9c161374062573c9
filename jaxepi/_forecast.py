"""The one entry point to forecasting."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ._fit import Fit, fit
from .control.plan import Plan
from .control.policy import AbstractPolicy
from .errors import InputError, about, listing, warn
from .fitting.estimate import Progress
from .forecasting.calendar import Calendar
from .forecasting.figures import EVERYONE, FORMAT, hubverse_table, outlook_figures, rt_table
from .forecasting.outlook import Outlook, outlook
from .report.forecast_page import NO_DRIFT, assumed, forecast_charts, notebook_html
from .scenario.load import Scenario, load_certain
from .scenario.schema import ForecastSection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_DATES = "a forecast needs dates. Give day 0 one with time.start_date."


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What is to come, by a fit. `forecast` makes one.

    Attributes:
        quantiles: The rows of `forecast.csv`, in the hubverse's columns.
        rt: The rows of `rt.csv`: the reproduction number by day, with its intervals.
        summary: What `summary.json` holds: each of the `targets` with its `peak`, the latest `rt`,
            and the chance of passing each of the `limits`.
        fit: The fit behind it.
    """

    quantiles: pd.DataFrame
    rt: pd.DataFrame
    summary: dict[str, Any]
    fit: Fit
    outlook: Outlook

    def plot(self) -> "Figure":
        """Fan charts of each target, and of Rt."""
        from .report.figures import figure_of

        return figure_of(forecast_charts(self.outlook))

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files of `jaxepi forecast`, all of them or none."""
        from .report.save_fit import save_forecast

        tables = {"forecast.csv": self.quantiles, "rt.csv": self.rt}
        save_forecast(tables, self.summary, self.outlook, self.fit, Path(folder), force)

    def _repr_html_(self) -> str:
        return notebook_html(self.summary, self.outlook)


def check_date(name: str, date: Any) -> None:
    if date is not None and type(date) is not datetime.date:
        raise InputError(f"{name} must be a datetime.date, not {date!r:.60}.")


def forecast_method(scenario: Scenario) -> Literal["nuts", "laplace"]:
    """Unless the scenario names one, it is that which a backtest can afford."""
    section = scenario.sections.fit
    return "laplace" if section is None else section.given("method").get("method", "laplace")


def forecast(
    source: Scenario | str | os.PathLike[str] | Fit,
    *,
    days: int | None = None,
    period: int | None = None,
    reference_date: datetime.date | None = None,
    as_of: datetime.date | None = None,
    plan: Plan | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Forecast:
    """Forecast the counts, the outcomes and Rt. Options left out are those of `[forecast]`.

    Args:
        source: A scenario with a `[fit]` table, or the path of one. It is fitted by the Laplace
            approximation, unless it names a `method`. Or a `Fit` that has been made already.
        days: How far ahead. The default is 28.
        period: The days in each period. The default is that of the counts.
        reference_date: The last day of the first period, which is horizon 0. By default that period
            is the one after the counts.
        as_of: For a scenario: use only what was known at the end of this day.
        plan: What is done after the counts end. By default the measures stay as they last were,
            and no more doses are given.
        seed: The random seed.
        progress: As for `fit`.

    Examples:
        >>> import datetime
        >>> town = je.Population([[10]], [100_000])
        >>> def observed(r0):
        ...     model = je.standard_model(town, r0=r0, infectious_days=5)
        ...     start = {"initial_infected": 20, "start_date": datetime.date(2031, 1, 5)}
        ...     problem = je.Problem(model, days=28, step=1, drift=je.Drift(0.05), **start)
        ...     weeks = [0, 7, 14, 21]
        ...     return problem, je.Counts(weeks, [61, 118, 245, 480], flow="infection", period=7)
        >>> found = je.forecast(je.fit(observed, {"r0": {"uniform": [1, 3]}}, method="laplace"))
        >>> found.summary["reference_date"], round(found.summary["rt"]["all"]["median"], 1)
        ('2031-02-08', 1.5)
    """
    check_date("reference_date", reference_date)
    check_date("as_of", as_of)
    if isinstance(plan, AbstractPolicy):
        raise InputError(
            "A forecast follows a plan's amounts and strengths, and no rule or policy."
        )
    if isinstance(source, Fit):
        if given := [key for key, value in {"as_of": as_of, "progress": progress}.items() if value]:
            raise InputError(f"{listing(given)} is for a scenario, and this is a fit already made.")
        fitted = source
    else:
        scenario = source if isinstance(source, Scenario) else load_certain(source)
        if as_of is not None and scenario.sections.fit is not None:
            scenario = scenario.replace({"fit.as_of": as_of})
        fitted = fit(scenario, method=forecast_method(scenario), seed=seed, progress=progress)
    model = fitted.model
    if model is None:
        raise InputError("This fit has been pickled, which leaves its model behind. Fit it again.")
    if model.start_date is None:
        raise InputError(NO_DATES.capitalize())
    written = fitted.summary.get("scenario", {}).get("forecast", {})
    options = ForecastSection.model_validate(written).given()
    chosen = {"days": days, "period": period, "reference_date": reference_date}
    options |= {key: value for key, value in chosen.items() if value is not None}
    everyone = options.pop("location", EVERYONE)
    with about("forecast"):
        calendar = Calendar.after(model.series, model.start_date, **options)
        found = outlook(model, calendar, fitted.summary["seed"] if seed is None else seed, plan)
    warnings = list(fitted.summary["warnings"])
    if model.problem.drift is None:
        warn(NO_DRIFT)
        warnings.append(NO_DRIFT)
    summary = {
        "format": FORMAT,
        **outlook_figures(found, everyone),
        "assumed": assumed(model.problem, plan is not None),
        "fit": fitted.summary,
        "warnings": warnings,
    }
    return Forecast(
        hubverse_table(found, everyone), rt_table(found, everyone), summary, fitted, found
    )
