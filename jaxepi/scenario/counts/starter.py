"""A first scenario for one place, from a file of its admissions and a table of its ages."""

import datetime
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, about, listing, quietly
from ...io.tables.counts.read_counts import read_counts
from ...io.tables.group_columns import read_settled
from ...io.tables.group_table import read_groups
from ...io.text.files import File, toml_value
from ...population.ages import age_bands, bands_from, lowest_ages, why_not_ages
from ...population.population import Population
from ..schema import DataSection, FileSection

CONTACTS = "guessed_contacts.csv"
SEVERITY = "guessed_severity.csv"
# The options of `read_counts` that a scenario's `fit.data` takes too.
OPTIONS = (
    "where",
    *(key for key in DataSection.model_fields if key not in FileSection.model_fields),
)

_LATENT_DAYS = 2
_INFECTIOUS_DAYS = 3
_STAY_DAYS = 7
_MOST_DAYS_FITTED = 84
_FEWEST_DAYS_FITTED = 21
_DAYS_PLANNED = 84
_DAYS_RUN_OUT = 56
# Beds, as a multiple of those in use. A rising wave fills more before any measure can act.
_ROOM_TO_GROW = 3
_USUAL_SHARE_ADMITTED = 0.01
# The share admitted is raised if the counts would otherwise have infected more people than this.
_MOST_INFECTED = 0.1
# The risks of admission, and of death once admitted, each double with so many years of age.
_YEARS_TO_DOUBLE = 16


class Starter(NamedTuple):
    scenario: str
    tables: dict[str, str]
    notes: list[str]


class _Recent(NamedTuple):
    """The admissions that will be fitted, in all and a day."""

    start: datetime.date
    days: int
    total: float
    first_rate: float
    highest_rate: float
    notes: list[str]


def _two_digits(value: float) -> int:
    return max(round(float(f"{value:.2g}")), 1)


def _ages(path: Path) -> tuple[list[str], np.ndarray]:
    table = read_groups(File(path), by_age=True)
    labels = table.labels or []
    with about(path):
        if not labels:
            raise InputError("it needs a column of ages, such as 0-17, 18-64 and 65+.")
        lowest = lowest_ages(labels)
        if lowest is None:
            raise InputError(f"{why_not_ages(labels)}. Correct the labels.")
    return labels if age_bands(labels) else bands_from(lowest), table.sizes


def _middle_ages(labels: list[str]) -> np.ndarray:
    bands = age_bands(labels)
    assert bands is not None
    # An open band is taken to end at 85, or 10 years after it starts.
    return np.array([(low + min(high, max(85, low + 10))) / 2 for low, high in bands])


def _contacts(labels: list[str], sizes: np.ndarray) -> np.ndarray:
    """The young meet more people than the old, and all meet more of their own age."""
    ages = _middle_ages(labels)
    activity = np.interp(ages, [0, 15, 45, 85], [1.0, 1.4, 1.1, 0.4])
    nearness = 1 + 2 * np.exp(-np.abs(ages - ages[:, None]) / 10)
    return 6 * np.outer(activity, activity) * nearness * sizes / sizes.sum()


def _only_column(path: Path) -> str | None:
    """The name of the one column that can hold the counts, whatever it is called."""
    with about(path), quietly():
        table = read_settled(File(path))
    others = table.matching(".*(date|day|week|year|age|population).*")
    numeric = [at for at in range(len(table.columns)) if table.is_numeric(at) and at not in others]
    return str(table.name(numeric[0])) if len(numeric) == 1 and table.header else None


def _recent(path: Path, people: Population, column: Any, options: Mapping[str, Any]) -> _Recent:
    read_from = partial(
        read_counts, path, column, flow="admitted", name="admissions", population=people, **options
    )
    with quietly():
        first_date = read_from().start_date
    if first_date is None:
        raise InputError(f"{path}: a forecast needs dates, and this has only the numbers of days.")
    # A count that is dated by its end begins before the file's first date.
    day_zero = first_date - datetime.timedelta(_MOST_DAYS_FITTED)
    read = read_from(start_date=day_zero)
    with about(path):
        parts = [np.stack([each.days, each.period, each.values]) for each in read.series]
        starts, periods, values = np.hstack(parts).astype(float)
        end = int((starts + periods).max())
        first = int(starts[starts >= end - _MOST_DAYS_FITTED].min(initial=end))
        if end - first < _FEWEST_DAYS_FITTED:
            raise InputError(f"a fit needs counts for {_FEWEST_DAYS_FITTED} days or more.")
        days = np.arange(first, end)[:, None]
        daily = np.where((starts <= days) & (days < starts + periods), values / periods, 0.0)
        weekly = np.convolve(daily.sum(axis=1), np.ones(7) / 7, "valid")
        if not weekly.any():
            raise InputError("its recent counts are all 0, so there is nothing to fit.")
    start = day_zero + datetime.timedelta(first)
    first_rate = max(weekly[0], 0.1)
    return _Recent(start, end - first, daily.sum(), first_rate, weekly.max(), list(read.notes))


def starter(
    scenario: Path, counts: Path, ages: Path, contacts: Path | None, options: Mapping[str, Any]
) -> Starter:
    """`options` say how the counts are read. The files stay where they are."""
    options = dict(options)
    column = options.pop("column", None) or _only_column(counts)
    if unknown := [key for key in options if key not in OPTIONS]:
        raise InputError(
            f"{listing(unknown)} is no way to read counts. Use {listing(['column', *OPTIONS], 30)}."
        )
    labels, sizes = _ages(ages)
    mixing = _contacts(labels, sizes)
    recent = _recent(counts, Population(mixing, sizes, labels), column, options)

    people = sizes.sum()
    share = max(_USUAL_SHARE_ADMITTED, recent.total / (_MOST_INFECTED * people))
    risk = 2 ** (_middle_ages(labels) / _YEARS_TO_DOUBLE)
    # Those with most contacts are infected most.
    risk /= np.average(risk, weights=sizes * mixing.sum(axis=1))
    if share * risk.max() > 1:
        raise InputError(
            f"{counts} has {recent.total:,.0f} admissions in {recent.days} days, among the "
            f"{people:,.0f} people of {ages}. Check that both are of one place, and count people."
        )
    index = pd.Index(labels, name="age")
    severity = pd.DataFrame(
        {"admitted": share * risk, "fatal": np.minimum(0.02 * risk, 0.5)}, index
    )
    tables = {SEVERITY: severity.to_csv(float_format="%.3g", lineterminator="\n")}
    if contacts is None:
        matrix = pd.DataFrame(mixing, index, labels)
        tables[CONTACTS] = matrix.to_csv(float_format="%.4g", lineterminator="\n")

    def from_scenario(path: Path) -> str:
        return Path(os.path.relpath(path.resolve(), scenario.parent.resolve())).as_posix()

    today = recent.start + datetime.timedelta(recent.days)
    deaths_a_day = 0.05 * recent.highest_rate
    text = Template(Path(__file__).with_name("starter.toml").read_text("utf-8")).substitute(
        name=scenario.name,
        counts=counts.name,
        ages=ages.name,
        groups=toml_value(from_scenario(ages)),
        contacts=toml_value(CONTACTS if contacts is None else from_scenario(contacts)),
        severity=SEVERITY,
        data=toml_value({"file": from_scenario(counts), **options}),
        column="" if column is None else f", column = {toml_value(column)}",
        infected=_two_digits(recent.first_rate / share * (_LATENT_DAYS + _INFECTIOUS_DAYS)),
        latent=_LATENT_DAYS,
        infectious=_INFECTIOUS_DAYS,
        stay=_STAY_DAYS,
        doses=_two_digits(0.002 * people),
        cost=f"{20 * deaths_a_day / people:.1e}",
        beds=_two_digits(_ROOM_TO_GROW * _STAY_DAYS * recent.highest_rate),
        start=recent.start,
        today=today,
        days=today + datetime.timedelta(_DAYS_PLANNED),
        run_out=_DAYS_RUN_OUT,
        counted=_DAYS_PLANNED + _DAYS_RUN_OUT,
    )
    return Starter(text, tables, recent.notes)
