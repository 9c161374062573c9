"""Carrying out a plan in whole units, within each day's budget, the capacities and the stock."""

from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..control.definition import plan_shape, planned_on_host
from ..control.limits.supplies import capacities_by_step, sharing, supply_by_step
from ..control.problem import Problem
from .compiled import compiled, entry_point, shuffle, uniform
from .engine import (
    DELIVERY,
    FIRST_ROW,
    INFECTIONS,
    PREVALENCE,
    Epidemic,
    begin,
    give_to_group,
    give_to_person,
    one_run,
    run_until,
)
from .lists.priority import first_days, listed_resources
from .tables import Disease, Tables

# Keeps a sum that falls just short of a whole number from being rounded down.
_ROUND_OFF = 1e-9
# A rate without a limit must be finite, since it is scaled by a ratio of budgets.
_NO_LIMIT = 1e15


class WholeSupply(NamedTuple):
    """The whole units allowed in each interval of the time grid. The past has no limits.

    Attributes:
        times: The start of every interval, and the end of the last.
        first_interval: Where each step starts among the intervals, and where the last ends.
        whole_rate: The most units a day, lowered so that each day's total is whole.
    """

    times: Float[np.ndarray, " _"]
    day: Int[np.ndarray, " interval"]
    first_interval: Int[np.ndarray, " time"]
    planned: Bool[np.ndarray, " step"]
    budget: Float[np.ndarray, "day resource"]
    received: Float[np.ndarray, "interval resource"]
    whole_rate: Float[np.ndarray, "interval resource"]
    shared: Float[np.ndarray, "day capacity"]
    sharing: Bool[np.ndarray, "capacity resource"]

    @classmethod
    def of(cls, problem: Problem) -> "WholeSupply":
        lengths, step, day = problem.grid.intervals
        planned = planned_on_host(problem)
        supply = supply_by_step(problem, after_history=False)

        def limit(by_step: ArrayLike) -> Float[np.ndarray, "interval _"]:
            return np.where(planned[:, None], np.asarray(by_step, float), np.inf)[step]

        def daily(rates: np.ndarray) -> Float[np.ndarray, "day _"]:
            first_of_day = np.searchsorted(day, np.unique(day))
            return np.add.reduceat(rates * lengths[:, None], first_of_day)

        def whole(amounts: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.floor(amounts * (1 + _ROUND_OFF)))

        rates = limit(supply.budget).clip(max=_NO_LIMIT)
        budget = daily(rates)
        whole_share = whole(budget) / budget.clip(1e-300)
        shared = daily(limit(jax.jit(capacities_by_step)(problem)))
        return cls(
            times=np.append(0.0, np.cumsum(lengths)),
            day=day,
            first_interval=np.searchsorted(step, np.arange(problem.steps + 1)),
            planned=planned,
            budget=whole(budget),
            received=whole(limit(supply.received)),
            whole_rate=np.ascontiguousarray(rates * whole_share[day]),
            shared=whole(shared),
            sharing=sharing(problem),
        )


class Amounts(NamedTuple):
    """Units a day from `first_step` on, without the zeros, and what measures leave of the contacts.

    `rates` and `mixing` have one row for all runs, or one for each.
    """

    first_step: int
    first_entry: Int[np.ndarray, " _"]
    groups: Int[np.ndarray, " entry"]
    rates: Float[np.ndarray, "run entry"]
    mixing: Float[np.ndarray, "run step"]

    @classmethod
    def of(cls, first_step: int, allocation: np.ndarray, mixing: np.ndarray) -> "Amounts":
        """From units a day by run, step, resource and group."""
        runs, steps, resources, groups = allocation.shape
        entries = np.flatnonzero(allocation.any(axis=0))
        first = np.searchsorted(entries, groups * np.arange(steps * resources + 1))
        rates = np.array(allocation.reshape(runs, -1)[:, entries], float, order="C")
        return cls(first_step, first, entries % groups, rates, np.array(mixing, float, order="C"))


class Listed(NamedTuple):
    """The list that some resources go down.

    Attributes:
        ties: The first place and the end of each stretch of it that a run shuffles.
        start_day: By resource and group. It is infinite for those who get nothing by the list.
        restarts: Whether those passed over may be eligible later, so each day starts at the top.
    """

    people: Int[np.ndarray, " place"]
    ties: Int[np.ndarray, "_ 2"]
    resources: Bool[np.ndarray, " resource"]
    start_day: Float[np.ndarray, "resource group"]
    restarts: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        disease: Disease,
        people: Int[np.ndarray, " place"],
        tiers: Float[np.ndarray, " place"] | None = None,
    ) -> "Listed":
        """With nobody on it, no resource goes by the list. People in one tier are tied."""
        # NaN differs from everything, so the two ends of the list count as ends of tiers.
        changes = np.diff([] if tiers is None else tiers, prepend=np.nan, append=np.nan)
        ends = np.flatnonzero(changes)
        ties = np.array([pair for pair in pairwise(ends) if pair[1] > pair[0] + 1], int)
        start_day = np.zeros(plan_shape(problem)[1:])
        for row, supply in zip(start_day, problem.supplies, strict=True):
            row[:] = first_days(supply)
        eligible = disease.eligibility[0] > 0
        regains = np.any(eligible[:, disease.target] & ~eligible[:, disease.source])
        # A start that differs by group, or falls within a day, passes people over for a while.
        uneven_start = any(each.start_day.ndim or each.start_day % 1 for each in problem.supplies)
        resources = listed_resources(problem) & bool(len(people))
        return cls(people, ties.reshape(-1, 2), resources, start_day, bool(regains or uneven_start))


class Accounts(NamedTuple):
    """What each run has given, and owes. Its last column of `owed` is the list's."""

    owed: Float[np.ndarray, "*run resource _"]
    people: Int[np.ndarray, "*run place"]
    reached: Int[np.ndarray, "*run resource"]
    used: Int[np.ndarray, "*run resource"]
    given: Int[np.ndarray, "*run day resource"]
    curves: Int[np.ndarray, "*run time 2"]

    @classmethod
    def empty(cls, supply: WholeSupply, listed: Listed, runs: int) -> "Accounts":
        resources, groups = listed.start_day.shape
        return cls(
            owed=np.zeros((runs, resources, groups + 1)),
            people=np.tile(listed.people, (runs, 1)),
            reached=np.zeros((runs, resources), np.int64),
            used=np.zeros((runs, resources), np.int64),
            given=np.zeros((runs, *supply.budget.shape), np.int64),
            curves=np.zeros((runs, len(supply.first_interval), 2), np.int64),
        )


@compiled
def _one_account(books: Accounts, at: int) -> Accounts:
    owed, people, reached, used, given, curves = books
    return Accounts(owed[at], people[at], reached[at], used[at], given[at], curves[at])


@compiled
def _note_curves(run: Epidemic, books: Accounts, time: int) -> None:
    books.curves[time, 0] = run.totals[INFECTIONS]
    books.curves[time, 1] = run.totals[PREVALENCE]


@entry_point
def open_accounts(tables: Tables, listed: Listed, runs: Epidemic, accounts: Accounts) -> None:
    """Each account opens at a random fraction, which makes the rounding right on average."""
    for at in range(len(runs.seed)):
        run = one_run(runs, at)
        books = _one_account(accounts, at)
        begin(tables, run)
        _note_curves(run, books, 0)
        for owed in books.owed:
            for group in range(len(owed) - 1):
                owed[group] = uniform(run.seed, run.drawn, DELIVERY)
            # The list rounds to the nearest unit, so it has the same doses in every run.
            owed[-1] = 0.5 + _ROUND_OFF
        for tie in listed.ties:
            shuffle(books.people[tie[0] : tie[1]], run.seed, run.drawn, DELIVERY)


@compiled
def _allowed(supply: WholeSupply, books: Accounts, interval: int, resource: int) -> float:
    day = supply.day[interval]
    in_hand = supply.received[interval, resource] - books.used[resource]
    allowed = min(supply.budget[day, resource] - books.given[day, resource], in_hand)
    for capacity in range(len(supply.sharing)):
        if supply.sharing[capacity, resource]:
            left = supply.shared[day, capacity]
            for other in range(len(books.used)):
                left -= supply.sharing[capacity, other] * books.given[day, other]
            allowed = min(allowed, left)
    return max(allowed, 0.0)


@compiled
def _by_group(
    tables: Tables,
    run: Epidemic,
    owed: Float[np.ndarray, " _"],
    resource: int,
    groups: Int[np.ndarray, " entry"],
    allowed: float,
    time: float,
) -> int:
    """A group gets a unit whenever it is owed a whole one, so it stays within one of the plan.

    That matters: the groups that count most may have a single member. If units run short, those
    after a random group come first.
    """
    given = 0
    first = int(uniform(run.seed, run.drawn, DELIVERY) * len(groups))
    # Negative indices count from the end, so this goes once round from `first`.
    for entry in range(first - len(groups), first):
        group = groups[entry]
        while owed[group] >= 1 and given < allowed:
            if give_to_group(tables, run, resource, group, time):
                given = given + 1
                owed[group] = owed[group] - 1
            else:
                # Nobody is eligible. The whole units lapse, or they would come later in a burst.
                owed[group] %= 1
    return given


@compiled
def _down_the_list(
    tables: Tables,
    listed: Listed,
    run: Epidemic,
    books: Accounts,
    resource: int,
    units: float,
    time: float,
) -> int:
    given = 0
    while given < units and books.reached[resource] < len(books.people):
        person = books.people[books.reached[resource]]
        books.reached[resource] += 1
        group = tables.graph.group[person]
        chances = tables.disease.eligibility[run.totals[FIRST_ROW] + group, resource]
        if chances[run.compartment[person]] > 0 and time >= listed.start_day[resource, group]:
            give_to_person(tables, run, resource, person, time)
            given += 1
    return given


@compiled
def _deliver(
    tables: Tables,
    supply: WholeSupply,
    listed: Listed,
    run: Epidemic,
    books: Accounts,
    place: tuple[int, int, int],
    groups: Int[np.ndarray, " entry"],
    rates: Float[np.ndarray, " entry"],
) -> None:
    """Give one interval's units of a resource, at its middle."""
    step, interval, resource = place
    start = supply.times[interval]
    length = supply.times[interval + 1] - start
    time = start + length / 2
    day = supply.day[interval]
    owed = books.owed[resource]
    in_hand = max(supply.received[interval, resource] - books.used[resource], 0.0)
    # Amounts beyond the whole units that there are would pile up as debts, so they are cut.
    most = min(supply.whole_rate[interval, resource] * length, in_hand)
    allowed = _allowed(supply, books, interval, resource)
    given = 0
    if listed.resources[resource] and supply.planned[step]:
        new_day = interval == 0 or day != supply.day[interval - 1]
        if listed.restarts and new_day:
            books.reached[resource] = 0
        units, owed[-1] = divmod(owed[-1] + most, 1.0)
        given = _down_the_list(tables, listed, run, books, resource, min(units, allowed), time)
    elif rates.sum() > 0:
        days = min(length, most / rates.sum())
        for entry in range(len(groups)):
            owed[groups[entry]] += rates[entry] * days
        given = _by_group(tables, run, owed, resource, groups, allowed, time)
    books.given[day, resource] += given
    books.used[resource] += given


@entry_point
def advance(
    tables: Tables,
    supply: WholeSupply,
    listed: Listed,
    amounts: Amounts,
    runs: Epidemic,
    accounts: Accounts,
    chosen: tuple[int, int],
) -> None:
    """Take the runs from one number up to another through the steps that `amounts` has."""
    resources = len(listed.resources)
    times = supply.times
    for at in range(*chosen):
        run = one_run(runs, at)
        books = _one_account(accounts, at)
        # The remainder is 0 where one row serves all runs.
        rates = amounts.rates[at % len(amounts.rates)]
        mixing = amounts.mixing[at % len(amounts.mixing)]
        for number in range(len(mixing)):
            step = amounts.first_step + number
            for interval in range(supply.first_interval[step], supply.first_interval[step + 1]):
                middle = (times[interval] + times[interval + 1]) / 2
                run_until(tables, run, middle, mixing[number])
                for resource in range(resources):
                    first = amounts.first_entry[number * resources + resource]
                    last = amounts.first_entry[number * resources + resource + 1]
                    groups = amounts.groups[first:last]
                    wanted = rates[first:last]
                    place = step, interval, resource
                    _deliver(tables, supply, listed, run, books, place, groups, wanted)
                run_until(tables, run, times[interval + 1], mixing[number])
            _note_curves(run, books, step + 1)
