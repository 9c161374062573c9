"""The `[fit]` table: from a scenario to priors, counts, and a function of the keys to be fitted."""

import dataclasses
import datetime
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ... import limits
from ..._arrays import numpy_for
from ...control.definition import History, first_step, is_none
from ...control.limits.strengths import strength_ceilings
from ...control.limits.supplies import supply_by_step
from ...control.problem import Problem
from ...errors import InputError, about, listing, warn
from ...fitting.correlated import Weekdays
from ...fitting.counts import Counts
from ...fitting.priors import AbstractPrior
from ...io.tables.counts.entry import Entry
from ...io.tables.counts.series import spacing
from ...io.tables.counts.table import (
    CountTable,
    NamedSeries,
    check_flow_options,
    known_series,
    within,
)
from ...io.tables.dated.rows import DATING
from ...io.text.files import File
from ...io.text.reading import recording
from ..build_problem import day_of, supply_sections
from ..parameters import Parameters, has_shares
from ..schema import CountsSection, FitSection

if TYPE_CHECKING:
    from ..load import Scenario

Read = list[tuple[str, NamedSeries]]
"""Series, each under its entry of `observe`."""


class Builder(eqx.Module):
    """Call it with the keys' values for the problem and its counts.

    The counts and the history are its leaves, so that those of another week compile nothing.

    Attributes:
        untils: For each series, the time from which its counts are not fitted.
        weekday: That of day 0. Monday is 0.
        censored: The entries that have any censored count.
    """

    parameters: Parameters = eqx.field(static=True)
    read: Read
    untils: list[np.ndarray | None]
    weekday: np.ndarray
    history: History | None
    censored: frozenset[str] = eqx.field(static=True)

    def __call__(self, **values: Any) -> tuple[Problem, list[Counts]]:
        problem = self.parameters.problem(**values)
        problem = eqx.tree_at(lambda each: each.history, problem, self.history, is_leaf=is_none)
        section = self.parameters.settings(values).fit
        assert section is not None
        options = {entry: self._options(entry, section) for entry in section.observe}
        series = []
        for (entry, read), until in zip(self.read, self.untils, strict=True):
            with about(f"observe.{entry}"):
                series.append(read.counts(entry in self.censored, until=until, **options[entry]))
        return problem, series

    def padded(self, days: float) -> "Builder":
        """With room for the counts of so many days. The padding comes first, and is not fitted."""
        read = []
        untils = []
        for (entry, each), until in zip(self.read, self.untils, strict=True):
            count = len(each.series.days)
            room = max(int(days // spacing(each.series)) + 1, count)
            places = np.arange(count - room, count)
            read.append((entry, each.taking(np.maximum(places, 0))))
            after_all = np.max(each.series.days + each.series.period) + 1
            untils.append(np.where(places < 0, 0.0, after_all if until is None else until))
        return dataclasses.replace(self, read=read, untils=untils)

    def _options(self, entry: str, section: FitSection) -> dict[str, Any]:
        own = section.observe[entry]
        # A series that asks for Poisson noise has no use for the size that the others share.
        options = {} if own.noise == "poisson" else section.given("size")
        options |= own.given("people_in", "flow", "delay", "size", "complete", "complete_sd")
        options["noise"] = own.noise or section.noise
        with about(f"observe.{entry}.reported"):
            options["reported"] = self.parameters.people.varying(own.reported)
        if not isinstance(own.weekdays, bool):
            xp = numpy_for(own.weekdays, self.weekday)
            options["weekdays"] = xp.roll(xp.asarray(own.weekdays), -self.weekday)
        return options


@dataclasses.dataclass(frozen=True, eq=False)
class FitInputs:
    """The counts as they were known on one day, and what is to be fitted to them.

    Attributes:
        origin: Day 0, among the days of the file.
        known_until: The time from which nothing was known.
        how: For each series, how it was read.
        room: The days of counts that `padded` has room for.
    """

    build: Builder
    priors: dict[str, AbstractPrior]
    start_date: datetime.date | None
    origin: float
    known_until: float
    notes: list[str]
    how: dict[str, list[str]]
    room: float

    @property
    def padded(self) -> Builder:
        """`build`, in the shape that it has in every week of a quarter."""
        return self.build.padded(self.room)


@dataclasses.dataclass(frozen=True, eq=False)
class FitData:
    """A scenario's file of counts, read once for all the days that it may be fitted on."""

    scenario: "Scenario"
    section: FitSection
    parameters: Parameters
    priors: dict[str, AbstractPrior]
    file: File
    table: CountTable
    entries: dict[str, Entry]

    @classmethod
    def of(cls, scenario: "Scenario") -> "FitData":
        section = scenario.sections.fit
        if section is None:
            raise InputError(
                "there is nothing to fit. Add a [fit] table with data, observe and priors."
            )
        _check_window(scenario, section)
        shares = frozenset(key for key, prior in section.priors.items() if has_shares(prior))
        folder = scenario.path.parent
        parameters = Parameters(scenario.document, scenario.people, folder, scenario.tables, shares)
        with about("fit.priors"):
            priors = parameters.priors(section.priors)
        for entry, own in section.observe.items():
            if own.weekdays is True:
                priors[f"fit.observe.{entry}.weekdays"] = Weekdays()
        file = section.data.locate(folder, "data")
        problem = scenario.problem
        with about("fit"), about(file), recording(scenario.readings):
            options = {entry: _reading_options(entry, section) for entry in section.observe}
            wheres = [each["where"] for each in options.values()]
            start_date = problem.grid.start_date
            dating = section.data.given(*DATING)
            table = CountTable.read(file, start_date, problem.model.population, dating, wheres)
            entries = {
                entry: table.entry(entry, own.column, own.groups, bool(own.flow), options[entry])
                for entry, own in section.observe.items()
            }
        return cls(scenario, section, parameters, priors, file, table, entries)

    @property
    def horizon(self) -> float:
        problem = self.scenario.problem
        return problem.steps * float(problem.step)

    def inputs(self, as_of: datetime.date | float | None) -> FitInputs:
        """From what was known at the end of a day of the file, or else from all."""
        section = self.section
        problem = self.scenario.problem
        notes = list(self.table.notes)
        with about("fit.as_of"):
            last_day = self.table.day_of(as_of)
        with about("fit.until"):
            # The day that is named is fitted too, up to its end.
            until = np.inf if section.until is None else self._day(section.until) + 1
        with about("fit"), about(self.file):
            read, how = self._known(last_day, notes)
            origin = 0.0 if section.window is None else _end(read, until) - section.window
            read = self._within_horizon(read, origin, notes)
        start_date = self.table.start_date and self.table.start_date + datetime.timedelta(origin)
        if start_date != problem.grid.start_date:
            cause = "the first date there" if section.window is None else "the window's first"
            notes.append(f"Day 0 is {start_date}, {cause}.")
        until -= origin
        _warn_of_unknown_past(problem, _end(read, until))
        untils = [None if section.until is None else np.array(until)] * len(read)
        weekday = np.array(0 if start_date is None else start_date.weekday())
        censored = frozenset(
            name for name, own in self.entries.items() if np.any(own.most > own.least)
        )
        build = Builder(self.parameters, read, untils, weekday, problem.history, censored)
        known_until = min(until, last_day + 1 - origin)
        notes = list(dict.fromkeys(notes))
        room = section.window or min(limits.whole_quarters(_end(read, np.inf)), self.horizon)
        return FitInputs(build, self.priors, start_date, origin, known_until, notes, how, room)

    def _day(self, until: datetime.date | float) -> float:
        if self.section.window is not None and not isinstance(until, datetime.date):
            raise InputError("day 0 moves with the window, so give a date.")
        return day_of(until, self.table.start_date)

    def _known(self, day: float, notes: list[str]) -> tuple[Read, dict[str, list[str]]]:
        read = []
        how = {}
        for name, entry in self.entries.items():
            learn = not self.section.observe[name].given("complete", "complete_sd")
            found, said = known_series(entry, day, learn, notes)
            read += [(name, each) for each in found]
            how |= said
        return read, how

    def _within_horizon(self, read: Read, origin: float, notes: list[str]) -> Read:
        horizon = self.horizon
        read = [(entry, each.from_day(origin)) for entry, each in read]
        if self.section.window is not None:
            # A place may have stopped reporting. The others still say something of it.
            if gone := [each.name for _, each in read if each.series.days.max() < 0]:
                notes.append(f"No count of {listing(gone)} lies within the window.")
            read = [(e, each.taking(each.series.days >= 0)) for e, each in read]
            read = [(entry, each) for entry, each in read if each.name not in gone]
        for entry, each in read:
            is_cut = np.max(each.series.days + each.series.period) > horizon * (1 + 1e-9)
            if is_cut and self.section.observe[entry].given("complete", "complete_sd"):
                raise InputError(
                    f"complete is for the last counts of {each.name!r}, which lie beyond the "
                    "horizon. Raise time.days."
                )
        kept = within([each for _, each in read], horizon, notes)
        return [(entry, each) for (entry, _), each in zip(read, kept, strict=True)]


def fit_inputs(scenario: "Scenario") -> FitInputs:
    data = FitData.of(scenario)
    return data.inputs(data.section.as_of)


def _check_window(scenario: "Scenario", section: FitSection) -> None:
    if section.window is None:
        return
    time = scenario.sections.time
    dated = [f"time.{key}" for key in time.given("start_date", "history")]
    piles = scenario.sections.stockpiles or {}
    supplies = [*supply_sections(scenario.sections).values(), *piles.values()]
    dated += ["deliveries" for supply in supplies if supply.deliveries is not None]
    if dated:
        raise InputError(f"fit.window moves day 0, so it does not go with {listing(dated)}.")
    if not 0 < section.window <= time.days:
        raise InputError("fit.window must be above 0, and no longer than time.days.")


def _reading_options(entry: str, section: FitSection) -> dict[str, Any]:
    own = section.observe[entry]
    keys = tuple(CountsSection.model_fields)
    with about(f"observe.{entry}"):
        check_flow_options(own.given(*keys), bool(own.flow))
        if own.reported == 0:
            raise InputError("reported must be above 0.")
    options = section.given(*keys) | section.data.given(*keys) | own.given(*keys)
    options["where"] = (section.where or {}) | (section.data.where or {}) | (own.where or {})
    has_date_column = section.data.date_column is not None
    return options | {"own": list(own.given(*keys)), "has_date_column": has_date_column}


def _end(read: Read, until: float) -> float:
    """Of the last count that is fitted."""
    ends = np.concatenate([each.series.days + each.series.period for _, each in read])
    return float(ends[ends <= until].max(initial=ends.min()))


def _warn_of_unknown_past(problem: Problem, last: float) -> None:
    known = first_step(problem) * float(problem.step)
    # What is done on the last day comes too late to show in the counts.
    in_time = np.asarray(problem.times[:-1]) < last - 1
    could_give = np.any(supply_by_step(problem).budget[in_time] > 0)
    if could_give or np.any(np.asarray(strength_ceilings(problem))[in_time]):
        warn(
            "The fit takes it that nothing was given and no measure was in force from day "
            f"{known:g} to day {last:g}. If any was, say what in time.history."
        )
