"""The exact event-by-event simulation (Gillespie's direct method), in loops that Numba compiles.

Without Numba the same loops run as plain Python, with the same results, far more slowly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

try:
    import numba
except ModuleNotFoundError:
    numba = None

COMPILED = numba is not None
Random = np.random.Generator


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    if numba is None:
        return function
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # There is no folder in which it may keep its cache.
        return numba.njit(nogil=True)(function)


class EventTables(NamedTuple):
    """The graph and the model, as tables. Moves go from the middle axis to the last."""

    first_contact: Int[np.ndarray, " boundary"]
    contacts: Int[np.ndarray, " end"]
    group: Int[np.ndarray, " person"]
    first_member: Int[np.ndarray, " group"]
    infected: Bool[np.ndarray, " compartment"]
    transmission: Float[np.ndarray, "group compartment"]
    leaving: Float[np.ndarray, "group compartment"]
    progression: Float[np.ndarray, "group compartment compartment"]
    infection: Float[np.ndarray, "group compartment compartment"]
    eligibility: Float[np.ndarray, "resource group compartment"]
    intervention: Float[np.ndarray, "resource group compartment compartment"]


class EpidemicState(NamedTuple):
    """One run's changing state.

    Attributes:
        members: By compartment, the people in it, with each group's packed from its first slot.
        slot: Where each person stands in `members`.
        rates: A binary tree of sums, whose leaves are each person's total rate of events.
        totals: New infections so far, people infected now, and the most infected at once.
    """

    compartment: Int[np.ndarray, " person"]
    members: Int[np.ndarray, "compartment person"]
    slot: Int[np.ndarray, " person"]
    counts: Int[np.ndarray, "group compartment"]
    rates: Float[np.ndarray, " node"]
    totals: Int[np.ndarray, "3"]


@_compiled
def _insert(tables: EventTables, run: EpidemicState, person: int, compartment: int) -> None:
    group = tables.group[person]
    run.compartment[person] = compartment
    run.slot[person] = tables.first_member[group] + run.counts[group, compartment]
    run.members[compartment, run.slot[person]] = person
    run.counts[group, compartment] += 1
    run.totals[1] += tables.infected[compartment]
    run.totals[2] = max(run.totals[2], run.totals[1])
    degree = tables.first_contact[person + 1] - tables.first_contact[person]
    rate = tables.leaving[group, compartment] + tables.transmission[group, compartment] * degree
    rates, node = run.rates, len(run.rates) // 2 + person
    if rates[node] != rate:
        rates[node] = rate
        while node > 1:
            node //= 2
            rates[node] = rates[2 * node] + rates[2 * node + 1]


@_compiled
def _move(tables: EventTables, run: EpidemicState, person: int, compartment: int) -> None:
    group, old = tables.group[person], run.compartment[person]
    run.counts[group, old] -= 1
    last = run.members[old, tables.first_member[group] + run.counts[group, old]]
    run.members[old, run.slot[person]] = last
    run.slot[last] = run.slot[person]
    run.totals[1] -= tables.infected[old]
    _insert(tables, run, person, compartment)


@_compiled
def _sample_index(weights: Float[np.ndarray, " choice"], draw: float) -> int:
    """The choice in whose stretch a draw falls, or -1 if it falls past them all."""
    for choice in range(len(weights)):
        draw -= weights[choice]
        if draw < 0:
            return choice
    return -1


@_compiled
def initialise(
    tables: EventTables, run: EpidemicState, compartments: Int[np.ndarray, " person"]
) -> None:
    for person in range(len(compartments)):
        _insert(tables, run, person, compartments[person])


@_compiled
def _gillespie(tables: EventTables, run: EpidemicState, days: float, random: Random) -> None:
    """Let time pass. Waits are memoryless, so stopping and starting changes nothing."""
    rates, leaves = run.rates, len(run.rates) // 2
    while rates[1] > 0:
        days -= random.standard_exponential() / rates[1]
        if days < 0:
            return
        draw, node = random.random() * rates[1], 1
        while node < leaves:
            node *= 2
            if draw >= rates[node] and rates[node + 1] > 0:
                draw -= rates[node]
                node += 1
        person = node - leaves
        group, compartment = tables.group[person], run.compartment[person]
        first, degree = (
            tables.first_contact[person],
            tables.first_contact[person + 1] - tables.first_contact[person],
        )
        draw = random.random() * rates[node]
        if draw < tables.leaving[group, compartment] or degree == 0:
            target = _sample_index(tables.progression[group, compartment], draw)
        else:
            person = tables.contacts[first + int(random.random() * degree)]
            target = _sample_index(
                tables.infection[tables.group[person], run.compartment[person]], random.random()
            )
            run.totals[0] += target >= 0
        if target >= 0:
            _move(tables, run, person, target)


@_compiled
def _give_unit(
    tables: EventTables, run: EpidemicState, resource: int, group: int, random: Random
) -> bool:
    """Give one unit to an eligible member of a group, drawn at random, if there is one."""
    chances = tables.eligibility[resource, group] * run.counts[group]
    compartment = _sample_index(chances, random.random() * chances.sum())
    if compartment < 0:
        return False
    place = tables.first_member[group] + int(random.random() * run.counts[group, compartment])
    target = _sample_index(tables.intervention[resource, group, compartment], random.random())
    if target >= 0:
        _move(tables, run, run.members[compartment, place], target)
    return True


@_compiled
def advance(
    tables: EventTables,
    run: EpidemicState,
    lengths: Float[np.ndarray, " interval"],
    units: Int[np.ndarray, "interval resource group"],
    random: Random,
) -> tuple[Int[np.ndarray, "interval 2"], Int[np.ndarray, "interval resource"]]:
    """Run through intervals of time, giving each one's units at its middle.

    Returns the totals after each interval, and the units that found a taker.
    """
    totals, given = np.zeros((len(lengths), 2), np.int64), np.zeros(units.shape[:2], np.int64)
    for interval in range(len(lengths)):
        _gillespie(tables, run, lengths[interval] / 2, random)
        for resource in range(units.shape[1]):
            for group in range(units.shape[2]):
                for _ in range(units[interval, resource, group]):
                    if not _give_unit(tables, run, resource, group, random):
                        break
                    given[interval, resource] += 1
        _gillespie(tables, run, lengths[interval] / 2, random)
        totals[interval, 0], totals[interval, 1] = run.totals[0], run.totals[1]
    return totals, given
