"""The `[fit]` table: from a scenario to priors, counts, and a function of the keys to be fitted."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..control.limits.strengths import strength_ceilings
from ..control.limits.supplies import supply_by_step
from ..control.problem import Problem
from ..errors import InputError, about, warn
from ..fitting.likelihood import Counts
from ..fitting.priors import AbstractPrior
from ..io.tables.counts.table import CountTable, NamedSeries, check_flow_options
from ..io.text.reading import recording
from .build_problem import day_of
from .load import Scenario
from .parameters import Parameters, has_shares
from .schema import CountsSection, FitSection


@dataclasses.dataclass(frozen=True, eq=False)
class FitInputs:
    """Call it with the keys' values for the problem and its counts."""

    parameters: Parameters
    priors: dict[str, AbstractPrior]
    read: list[tuple[str, NamedSeries]]  # Each under its entry of `observe`.
    until: float | None
    notes: list[str]

    def __call__(self, **values: Any) -> tuple[Problem, list[Counts]]:
        problem = self.parameters.problem(**values)
        section = self.parameters.settings(values).fit
        assert section is not None
        return problem, [self._counts(entry, read, section) for entry, read in self.read]

    def _counts(self, entry: str, read: NamedSeries, section: FitSection) -> Counts:
        own = section.observe[entry]
        # A series that asks for Poisson noise has no use for the size that the others share.
        options = {} if own.noise == "poisson" else section.given("size")
        options |= own.given("people_in", "flow", "reported", "delay", "size")
        with about(f"observe.{entry}"):
            return read.counts(noise=own.noise or section.noise, until=self.until, **options)


def fit_inputs(scenario: Scenario) -> FitInputs:
    section = scenario.sections.fit
    problem = scenario.problem
    if section is None:
        raise InputError(
            "there is nothing to fit. Add a [fit] table with data, observe and priors."
        )
    shares = frozenset(key for key, prior in section.priors.items() if has_shares(prior))
    parameters = Parameters(
        scenario.document, scenario.people, scenario.path.parent, scenario.tables, shares
    )
    with about("fit.priors"):
        priors = parameters.priors(section.priors)
    file = section.data.locate(scenario.path.parent, "data")
    with about("fit"), about(file), recording(scenario.readings):
        options = section.data.given("date_column", "day_first", "date_unit")
        labels = problem.model.population.labels
        horizon = problem.steps * float(problem.step)
        table = CountTable.read(file, problem.grid.start_date, labels, horizon, **options)
        read = [
            (entry, each) for entry in section.observe for each in _series(table, entry, section)
        ]
    with about("fit.until"):
        # The day that is named is fitted too, up to its end.
        until = None if section.until is None else day_of(section.until, table.start_date) + 1
    _warn_of_unknown_past(problem, read, until)
    return FitInputs(parameters, priors, read, until, list(dict.fromkeys(table.notes)))


def _series(table: CountTable, entry: str, section: FitSection) -> Iterator[NamedSeries]:
    own = section.observe[entry]
    keys = tuple(CountsSection.model_fields)
    with about(f"observe.{entry}"):
        check_flow_options(own.given(*keys), bool(own.flow))
    options = section.given(*keys) | section.data.given(*keys) | own.given(*keys)
    options["where"] = (section.where or {}) | (section.data.where or {}) | (own.where or {})
    return table.series(entry, own.column, own.groups, bool(own.flow), options)


def _warn_of_unknown_past(
    problem: Problem, read: list[tuple[str, NamedSeries]], until: float | None
) -> None:
    last = max(np.max(each.series.days + each.series.period) for _, each in read)
    if until:
        last = min(last, until)
    known = np.sum(~np.asarray(problem.planned)) * float(problem.step)
    # What is done on the last day comes too late to show in the counts.
    in_time = np.asarray(problem.times[:-1]) < last - 1
    could_give = np.any(supply_by_step(problem).budget[in_time] > 0)
    if could_give or np.any(np.asarray(strength_ceilings(problem))[in_time]):
        warn(
            "The fit takes it that nothing was given and no measure was in force from day "
            f"{known:g} to day {last:g}. If any was, say what in time.history."
        )
