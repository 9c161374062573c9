"""Forecasting from past dates with only what was then known, and scoring that by what came."""

import datetime
import os
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._forecast import NO_DATES, check_date, forecast_method
from ._version import __version__
from ._workers import pool, thread_count
from .errors import InputError, about, check_count, listing, quietly, warn
from .fitting.estimate import Options, Progress, draw_points
from .forecasting.calendar import Calendar, Seen
from .forecasting.figures import EVERYONE, FORMAT, hubverse_table, quantiles
from .forecasting.outlook import Outlook, outlook
from .forecasting.scores import flat_forecast, score_columns, score_figures
from .io.tables.counts.entry import Entry
from .report.backtest_page import backtest_advice
from .scenario.counts.build_fit import Builder, FitData, FitInputs
from .scenario.load import Scenario, load_certain
from .scenario.parameters import Parameters

_USUAL_ROUNDS = 12
# The first forecast has at least these days of counts behind it.
_FEWEST_DAYS = 21

Round = datetime.date | tuple[datetime.date, datetime.date]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Past forecasts, and how they turned out. `backtest` makes one.

    Attributes:
        quantiles: The rows of `forecast.csv`, for every date.
        scores: The rows of `scores.csv`: one for each forecast whose count has come.
        summary: What `summary.json` holds. Under `targets` are the weighted interval score, as it
            is and over a flat forecast's, and the coverage, also by horizon and by location.
    """

    quantiles: pd.DataFrame
    scores: pd.DataFrame
    summary: dict[str, Any]

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files of `jaxepi backtest`, all of them or none."""
        from .report.save_fit import save_backtest

        save_backtest(self.quantiles, self.scores, self.summary, Path(folder), force)


def backtest(
    scenario: Scenario | str | os.PathLike[str],
    dates: Iterable[Round] | None = None,
    *,
    rounds: int | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
    scheduler: Any = None,
    threads: int | None = None,
) -> Backtest:
    """Forecast the counts as `forecast` would have on past dates, and score the result.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of one. If its file has versions,
            each date sees only those until then. The latest is what a forecast is scored by.
        dates: Each is an `as_of`, or a pair of that and a `reference_date`.
        rounds: With no `dates`, take this many of the latest that can be scored, a week or a
            period apart. The default is 12.
        seed: The random seed.
        progress: Called after each date with the number done and their total.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to share the dates.
        threads: Dates in flight on this machine, which take its devices in turn. The default uses
            every core.

    Examples:
        >>> from pathlib import Path
        >>> counts = [60, 85, 140, 180, 290, 390]
        >>> rows = "".join(f"{7 * week},{count}\\n" for week, count in enumerate(counts))
        >>> _ = Path("cases.csv").write_text("day,cases\\n" + rows)
        >>> _ = Path("town.toml").write_text('''
        ... population = { generator = "barabasi-albert", people = 50_000, group_by = [] }
        ... time = { days = 42, step = 1, start_date = 2031-01-05 }
        ... [disease]
        ... r0 = 1.3
        ... infectious_days = 5
        ... initial_infected = 30
        ... closure = "mean-field"
        ... drift = { sd = 0.05 }
        ... [fit]
        ... data = "cases.csv"
        ... observe = { cases = { flow = "infection" } }
        ... priors = { "disease.r0" = { uniform = [1, 2] } }
        ... ''')
        >>> found = je.backtest("town.toml")
        >>> found.summary["dates"]
        ['2031-01-25', '2031-02-01', '2031-02-08']
        >>> found.summary["targets"]["cases"]["relative_wis"] < 1
        True
    """
    loaded = scenario if isinstance(scenario, Scenario) else load_certain(scenario)
    with about(loaded.path):
        data = FitData.of(loaded)
        options = {} if loaded.sections.forecast is None else loaded.sections.forecast.given()
        _check_keys(data, options)
        everyone = options.pop("location", EVERYONE)
        chosen = _rounds(data, dates, rounds)
        fitting = Options(**data.section.given(*Options._fields))
        fitting = fitting._replace(method=forecast_method(loaded))
        if seed is not None:
            fitting = fitting._replace(seed=seed)
        inputs_read = loaded.inputs_read()  # Each date would add its own lines to this.
        work = partial(_forecast, data.parameters, fitting)
        threads = thread_count(threads, scheduler, device_each=True)
        parts = (_Date.of(data, at, *each, options) for at, each in enumerate(chosen))
        tables = {}
        scores = {}
        periods = set()
        with pool(work, scheduler, threads, device_each=True) as workers:
            # Threads share what the first date compiles, so they wait for it.
            first = workers.run(islice(parts, 1 if scheduler is None else 0))
            for date, found in chain(first, workers.run(parts)):
                if found is None:
                    raise InputError(f"every worker that tried the date {date.as_of} died.")
                periods.add(found.calendar.period)
                tables[date.number] = hubverse_table(found, everyone)
                scores[date.number] = _scores(data, date, found, everyone, fitting.seed)
                if progress is not None:
                    progress(len(tables), len(chosen))
        if len(periods) > 1:
            raise InputError("the counts' period changes between the dates. Set forecast.period.")
    scored = _in_order(scores).dropna(subset="count").reset_index(drop=True)
    summary = {
        "format": FORMAT,
        "dates": [as_of.isoformat() for as_of, _ in chosen],
        "period": periods.pop(),
        "method": fitting.method,
        "seed": fitting.seed,
        "has_versions": data.table.dated.version is not None,
        "has_drift": loaded.problem.drift is not None,
        "targets": score_figures(scored),
        "start_date": None,
        "notes": [*loaded.notes, *data.table.notes],
        "scenario": loaded.settings,
        "inputs": inputs_read,
        "versions": {"jaxepi": __version__},
    }
    summary["warnings"] = backtest_advice(summary)
    for message in summary["warnings"]:
        warn(message)
    return Backtest(_in_order(tables), scored, summary)


def _in_order(by_date: dict[int, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([by_date[number] for number in sorted(by_date)], ignore_index=True)


def _check_keys(data: FitData, options: dict[str, Any]) -> None:
    if data.table.start_date is None:
        raise InputError(NO_DATES)
    fixed = [f"fit.{key}" for key in data.section.given("until", "as_of")]
    fixed += ["forecast.reference_date"] if "reference_date" in options else []
    if fixed:
        raise InputError(f"a backtest has dates of its own, so remove {listing(fixed)}.")
    for entry, own in data.section.observe.items():
        if own.given("complete") and data.table.dated.version is None:
            raise InputError(
                f"observe.{entry}.complete is for counts as they were first published, and the "
                "file has only their last version. Remove it for a backtest."
            )


def _rounds(
    data: FitData, dates: Iterable[Round] | None, count: int | None
) -> Sequence[tuple[datetime.date, datetime.date | None]]:
    if dates is None:
        count = check_count("rounds", _USUAL_ROUNDS if count is None else count)
        return [(date, None) for date in _usual_dates(data)[-count:]]
    if count is not None:
        raise InputError("give dates or rounds, and not both.")
    pairs = [each if isinstance(each, tuple) else (each, None) for each in dates]
    for as_of, reference_date in pairs:
        check_date("A date", as_of)
        check_date("A reference date", reference_date)
    if not pairs or len(set(pairs)) < len(pairs):
        raise InputError("the dates must be at least one, and each there once.")
    return pairs


def _usual_dates(data: FitData) -> list[datetime.date]:
    """Back from the last on which a later count is known, while there are enough counts to fit."""
    entry = next(iter(data.entries.values()))
    name = next(iter(entry.looking_back(np.inf)))
    latest = _seen(entry, name, np.inf, 0.0)
    assert latest is not None and data.table.start_date is not None
    every = max(7, latest.usual_period)
    first = max(latest.days.min(), 0.0) + _FEWEST_DAYS - 1
    last = latest.last_day
    if data.section.window is None:
        is_inside = latest.days + latest.period <= data.horizon
        last = Seen(*(part[is_inside] for part in latest)).last_day
    days = np.arange(last - every, first - 1, -every)
    if entry.dated.version is not None:
        days = []
        for version in entry.versions[::-1]:
            known = _seen(entry, name, version, 0.0)
            is_apart = not days or version < days[-1] - every * 2 / 3
            if is_apart and known is not None and first <= known.last_day < last:
                days.append(version)
    if not len(days):
        raise InputError(
            f"there are too few counts for a backtest, which needs {_FEWEST_DAYS} days of them to "
            "fit, and later ones to score by."
        )
    return [data.table.start_date + datetime.timedelta(int(day)) for day in reversed(days)]


def _seen(entry: Entry, name: str, day: float, origin: float) -> Seen | None:
    series = entry.looking_back(day).get(name)
    if series is None:
        return None
    values = np.where(series.is_censored, np.nan, series.values)
    return Seen(series.days - origin, series.period, values)


class _Date(NamedTuple):
    """All that a worker needs for one forecast. `build` is that of `inputs`, padded."""

    number: int
    as_of: datetime.date
    inputs: FitInputs
    build: Builder
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        data: FitData,
        number: int,
        as_of: datetime.date,
        reference_date: datetime.date | None,
        options: dict[str, Any],
    ) -> "_Date":
        with about(f"as of {as_of}"):
            inputs = data.inputs(as_of)
        # Every date then shares a program.
        build = inputs.build.padded(data.horizon)
        return cls(number, as_of, inputs, build, options | {"reference_date": reference_date})


def _forecast(
    parameters: Parameters, fitting: Options, date: _Date, stop: threading.Event | None
) -> Outlook:
    inputs = date.inputs
    # On a cluster, each date brings a copy of the parameters, which would be traced anew.
    build = replace(date.build, parameters=parameters)
    with about(f"as of {date.as_of}"):
        with quietly():
            model = draw_points(build, inputs.priors, fitting)
        model = model._replace(start_date=inputs.start_date, known_until=inputs.known_until)
        calendar = Calendar.after(model.series, inputs.start_date, **date.options)
        return outlook(model, calendar, fitting.seed, whole=False)


def _scores(data: FitData, date: _Date, found: Outlook, everyone: str, seed: int) -> pd.DataFrame:
    inputs = date.inputs
    as_of = date.as_of
    calendar = found.calendar
    random = np.random.default_rng([seed, 4])
    tables = []
    for (entry, read), target in zip(inputs.build.read, found.targets, strict=True):
        latest = _seen(data.entries[entry], read.name, np.inf, inputs.origin)
        known = _seen(data.entries[entry], read.name, data.table.day_of(as_of), inputs.origin)
        assert latest is not None and known is not None
        flat = flat_forecast(known, calendar, random)
        counts = latest.over(calendar.ends, calendar.period)
        columns = {
            "as_of": as_of.isoformat(),
            "reference_date": calendar.date(calendar.reference),
            "target": target.name,
            "horizon": calendar.horizons,
            "target_end_date": [calendar.date(day) for day in calendar.ends],
            "location": target.location or everyone,
        }
        tables.append(pd.DataFrame(columns | score_columns(quantiles(target.values), flat, counts)))
    return pd.concat(tables)
