"""The exact event-by-event simulation: the next reaction method (Gibson and Bruck, 2000).

Each person has one clock, which runs at the highest rate at which they could progress or expose a
contact. When it rings, the event is thinned: kept with the ratio of the true rate to that highest.
So no clock need be reset when a contact changes compartment, or when a season or a measure changes
the rates, and an event's cost does not grow with the contacts that it might affect.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32, UInt64

from .compiled import compiled, exponential, shuffle, uniform
from .queue import Queue, next_time, schedule
from .tables import FIRST_RESOURCE, INFECTION, PROGRESSION, Disease, Tables

INFECTIONS, PREVALENCE, PEAK, FIRST_ROW = range(4)
COST, NEXT_IMPORT = range(2)
START, IMPORTS, DELIVERY = range(3)
"""The streams that belong to nobody. Those of people's courses, their units and groups follow."""
_OWN_STREAMS = 3


class Epidemic(NamedTuple):
    """The changing state of one run, or of several.

    Attributes:
        members: By compartment, the people in it, with each group's packed from its first slot.
        slot: Where each person stands in `members`.
        caught: How often each person has been infected since the start.
        drawn: How many random numbers each stream has given.
        totals: Indexed by `INFECTIONS` and the names beside it.
        floats: Indexed by `COST` and `NEXT_IMPORT`.
    """

    compartment: Int[np.ndarray, "*run person"]
    members: Int[np.ndarray, "*run compartment person"]
    slot: Int[np.ndarray, "*run person"]
    counts: Int[np.ndarray, "*run group compartment"]
    caught: Int[np.ndarray, "*run person"]
    queue: Queue
    seed: UInt64[np.ndarray, "*run"]
    drawn: UInt32[np.ndarray, "*run stream"]
    totals: Int[np.ndarray, "*run 4"]
    floats: Float[np.ndarray, "*run 2"]

    @classmethod
    def empty(cls, tables: Tables, seeds: np.ndarray, numbers: np.ndarray) -> "Epidemic":
        """Runs with these numbers, which take the draws in turn."""
        runs = len(seeds)
        people = len(tables.graph.group)
        groups = len(tables.graph.first_member) - 1
        rows, compartments = tables.disease.leaving.shape
        totals = np.zeros((runs, 4), np.int64)
        totals[:, FIRST_ROW] = numbers * groups % rows
        return cls(
            compartment=np.zeros((runs, people), np.int32),
            members=np.zeros((runs, compartments, people), np.int32),
            slot=np.zeros((runs, people), np.int32),
            counts=np.zeros((runs, groups, compartments), np.int32),
            caught=np.zeros((runs, people), np.int32),
            queue=Queue.empty(people, runs),
            seed=seeds,
            drawn=np.zeros((runs, _OWN_STREAMS + 2 * people + groups), np.uint32),
            totals=totals,
            floats=np.zeros((runs, 2)),
        )


@compiled
def one_run(runs: Epidemic, at: int) -> Epidemic:
    queue = Queue(runs.queue.heap[at], runs.queue.place[at], runs.queue.due[at])
    return Epidemic(
        runs.compartment[at],
        runs.members[at],
        runs.slot[at],
        runs.counts[at],
        runs.caught[at],
        queue,
        runs.seed[at],
        runs.drawn[at],
        runs.totals[at],
        runs.floats[at],
    )


@compiled
def _at(disease: Disease, values: Float[np.ndarray, " knot"], time: float) -> float:
    """A value at a time: linear between the knots, and constant after the last."""
    knots = disease.knots
    for after in range(1, len(knots)):
        if time < knots[after]:
            share = (time - knots[after - 1]) / (knots[after] - knots[after - 1])
            return values[after - 1] + share * (values[after] - values[after - 1])
    return values[-1]


@compiled
def choose_arrow(
    disease: Disease, row: int, cause: int, compartment: int, time: float, draw: float
) -> int:
    """The arrow in whose stretch a draw falls, or -1 if it falls past them all."""
    for arrow in range(len(disease.cause)):
        if disease.source[arrow] == compartment and disease.cause[arrow] == cause:
            draw -= _at(disease, disease.hazard[row, arrow], time)
            if draw < 0:
                return arrow
    return -1


@compiled
def choose_contact(tables: Tables, person: int, reach: float) -> int:
    """The place of the contact at which the running total of a person's weights passes `reach`."""
    low = tables.graph.first_contact[person]
    high = tables.graph.first_contact[person + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if tables.graph.reach[middle] > reach:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def event_rate(tables: Tables, person: int, row: int, compartment: int) -> float:
    """The rate of a person's clock: the most at which they progress, or expose any contact."""
    first = tables.graph.first_contact
    rate = tables.disease.transmission[row, compartment]
    if rate > 0 and first[person + 1] > first[person]:
        weight = tables.graph.reach[first[person + 1] - 1]
        return tables.disease.leaving[row, compartment] + rate * weight
    return tables.disease.leaving[row, compartment]


@compiled
def _discount(tables: Tables, time: float) -> float:
    return np.exp(-tables.costs.discount_rate * time) if tables.costs.discount_rate else 1.0


@compiled
def _days_left(tables: Tables, time: float) -> float:
    """The days from a time to the horizon, each discounted: the integral of exp(-rate t)."""
    rate = tables.costs.discount_rate
    horizon = tables.costs.horizon
    if not rate:
        return horizon - time
    return (np.exp(-rate * time) - np.exp(-rate * horizon)) / rate


@compiled
def _wait(tables: Tables, run: Epidemic, person: int, row: int, time: float) -> None:
    rate = event_rate(tables, person, row, run.compartment[person])
    wait = exponential(run.seed, run.drawn, _OWN_STREAMS + person) / rate if rate > 0 else np.inf
    schedule(run.queue, person, time + wait)


@compiled
def _enter(tables: Tables, run: Epidemic, person: int, compartment: int, time: float) -> None:
    """A stay is charged to the last day, and what is left of it is refunded on leaving."""
    group = tables.graph.group[person]
    row = run.totals[FIRST_ROW] + group
    run.compartment[person] = compartment
    run.slot[person] = tables.graph.first_member[group] + run.counts[group, compartment]
    run.members[compartment, run.slot[person]] = person
    run.counts[group, compartment] += 1
    run.totals[PREVALENCE] += tables.disease.infected[compartment]
    run.totals[PEAK] = max(run.totals[PEAK], run.totals[PREVALENCE])
    run.floats[COST] += tables.costs.stay[row, compartment] * _days_left(tables, time)
    _wait(tables, run, person, row, time)


@compiled
def _move(tables: Tables, run: Epidemic, person: int, arrow: int, time: float) -> None:
    if arrow < 0:
        return
    group = tables.graph.group[person]
    old = run.compartment[person]
    row = run.totals[FIRST_ROW] + group
    # The group's last member in the old compartment fills the slot, which keeps them packed.
    run.counts[group, old] -= 1
    last = run.members[old, tables.graph.first_member[group] + run.counts[group, old]]
    run.members[old, run.slot[person]] = last
    run.slot[last] = run.slot[person]
    run.totals[PREVALENCE] -= tables.disease.infected[old]
    if tables.disease.cause[arrow] == INFECTION:
        run.totals[INFECTIONS] += 1
        run.caught[person] += 1
    run.floats[COST] += tables.costs.move[row, arrow] * _discount(tables, time)
    run.floats[COST] -= tables.costs.stay[row, old] * _days_left(tables, time)
    _enter(tables, run, person, tables.disease.target[arrow], time)


@compiled
def place_people(tables: Tables, run: Epidemic) -> None:
    """Draw each person's first compartment, by systematic sampling along a random order.

    That keeps each count within one of its mean. Independent draws could leave a run with no case.
    """
    graph = tables.graph
    disease = tables.disease
    # Compiled code may make no array, and the slots are free until people enter.
    order = run.slot
    for at in range(len(order)):
        order[at] = graph.ordered[at]
        run.compartment[at] = -1
    if disease.stratified:
        for group in range(len(graph.first_member) - 1):
            members = order[graph.first_member[group] : graph.first_member[group + 1]]
            shuffle(members, run.seed, run.drawn, START)
    else:
        shuffle(order, run.seed, run.drawn, START)
    for at in range(len(disease.placing)):
        owed = uniform(run.seed, run.drawn, START)
        for person in order:
            if run.compartment[person] < 0:
                owed += disease.start[run.totals[FIRST_ROW] + graph.group[person], at]
                if owed >= 1 or at == len(disease.placing) - 1:
                    run.compartment[person] = disease.placing[at]
                    owed -= 1


@compiled
def _await_import(tables: Tables, run: Epidemic, time: float) -> None:
    rate = tables.disease.import_reach[run.totals[FIRST_ROW] + len(run.counts) - 1]
    wait = exponential(run.seed, run.drawn, IMPORTS) / rate if rate > 0 else np.inf
    run.floats[NEXT_IMPORT] = time + wait


@compiled
def begin(tables: Tables, run: Epidemic) -> None:
    place_people(tables, run)
    for person in range(len(run.compartment)):
        _enter(tables, run, person, run.compartment[person], 0.0)
    _await_import(tables, run, 0.0)


@compiled
def _member(tables: Tables, run: Epidemic, group: int, compartment: int, stream: int) -> int:
    offset = int(uniform(run.seed, run.drawn, stream) * run.counts[group, compartment])
    return run.members[compartment, tables.graph.first_member[group] + offset]


@compiled
def _import(tables: Tables, run: Epidemic, time: float) -> None:
    """Infect a member of a group, drawn in proportion to susceptibility."""
    disease = tables.disease
    first = run.totals[FIRST_ROW]
    reach = disease.import_reach[first : first + len(run.counts)]
    draw = uniform(run.seed, run.drawn, IMPORTS) * reach[-1]
    group = np.searchsorted(reach, draw, side="right")
    # Where the draw fell within the group's stretch is uniform too, so it serves for thinning.
    if reach[group] - draw > _at(disease, disease.imported[first + group], time):
        return
    hazards = disease.hazard[first + group]
    counts = run.counts[group]
    at_risk = 0.0
    for arrow in range(len(hazards)):
        if disease.cause[arrow] == INFECTION:
            at_risk += counts[disease.source[arrow]] * _at(disease, hazards[arrow], time)
    draw = uniform(run.seed, run.drawn, IMPORTS) * max(at_risk, disease.least_at_risk)
    for arrow in range(len(hazards)):
        if disease.cause[arrow] == INFECTION:
            draw -= counts[disease.source[arrow]] * _at(disease, hazards[arrow], time)
            if draw < 0:
                person = _member(tables, run, group, disease.source[arrow], IMPORTS)
                _move(tables, run, person, arrow, time)
                return


@compiled
def _react(tables: Tables, run: Epidemic, time: float, mixing: float) -> None:
    """The first in the queue progresses, or exposes a contact. Either may be thinned away."""
    disease = tables.disease
    person = run.queue.heap[1]
    row = run.totals[FIRST_ROW] + tables.graph.group[person]
    here = run.compartment[person]
    rate = event_rate(tables, person, row, here)
    stream = _OWN_STREAMS + person
    draw = uniform(run.seed, run.drawn, stream) * rate
    if draw < disease.leaving[row, here]:
        arrow = choose_arrow(disease, row, PROGRESSION, here, time, draw)
        if arrow >= 0:
            _move(tables, run, person, arrow, time)
            return
    else:
        reach = (draw - disease.leaving[row, here]) / disease.transmission[row, here]
        other = tables.graph.contacts[choose_contact(tables, person, reach)]
        theirs = run.totals[FIRST_ROW] + tables.graph.group[other]
        factor = mixing * _at(disease, disease.season[theirs], time)
        draw = uniform(run.seed, run.drawn, stream)
        if draw < factor:
            there = run.compartment[other]
            # Given that it fell below the factor, `draw / factor` is uniform again.
            arrow = choose_arrow(disease, theirs, INFECTION, there, time, draw / factor)
            _move(tables, run, other, arrow, time)
    _wait(tables, run, person, row, time)


@compiled
def run_until(tables: Tables, run: Epidemic, end: float, mixing: float) -> None:
    """Let time pass, while measures leave the share `mixing` of the contacts."""
    while True:
        time = min(next_time(run.queue), run.floats[NEXT_IMPORT])
        if time >= end:
            return
        if time == run.floats[NEXT_IMPORT]:
            _import(tables, run, time)
            _await_import(tables, run, time)
        else:
            _react(tables, run, time, mixing)


@compiled
def give_to_person(tables: Tables, run: Epidemic, resource: int, person: int, time: float) -> None:
    row = run.totals[FIRST_ROW] + tables.graph.group[person]
    here = run.compartment[person]
    run.floats[COST] += tables.costs.unit[row, resource] * _discount(tables, time)
    draw = uniform(run.seed, run.drawn, _OWN_STREAMS + len(run.slot) + person)
    arrow = choose_arrow(tables.disease, row, FIRST_RESOURCE + resource, here, time, draw)
    _move(tables, run, person, arrow, time)


@compiled
def give_to_group(tables: Tables, run: Epidemic, resource: int, group: int, time: float) -> bool:
    """Give one unit to an eligible member, drawn at random, if there is one."""
    chances = tables.disease.eligibility[run.totals[FIRST_ROW] + group, resource]
    total = 0.0
    for compartment in range(len(chances)):
        total += chances[compartment] * run.counts[group, compartment]
    stream = _OWN_STREAMS + 2 * len(run.slot) + group
    draw = uniform(run.seed, run.drawn, stream) * total
    for compartment in range(len(chances)):
        draw -= chances[compartment] * run.counts[group, compartment]
        if draw < 0:
            person = _member(tables, run, group, compartment, stream)
            give_to_person(tables, run, resource, person, time)
            return True
    return False
