"""One sampled outbreak, and the harm that each person does in it.

Once each person's course and contacts are drawn, an outbreak is a tree of shortest paths (Kenah and
Robins, 2007). Protecting one person, or leaving one unprotected, changes only a part of it, so one
sample gives the exact harm of every person whom it reaches. A sample takes the rates at their means
over the knots, and knows nothing of reinfection.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..compiled import compiled, exponential, uniform
from ..engine import FIRST_ROW, Epidemic, choose_arrow, choose_contact, event_rate, place_people
from ..queue import Queue, schedule
from ..tables import FIRST_RESOURCE, INFECTION, PROGRESSION, Graph, Tables

PerPerson = Float[np.ndarray, " person"]
Risks = Float[np.ndarray, "row compartment 3"]

_MEAN_CHANCE, _CHANCE, _IMPORTS = range(3)
# Samples are never compared across plans, so one stream serves everyone.
_STREAM = 1


class Sample(NamedTuple):
    """One outbreak. A person is infected if the first exposure comes before their `deadline`.

    Attributes:
        outside: When infection would come from outside the graph: at 0 for the first cases.
        delay: By contact, the time from a person's infection to the first exposure along it.
        mirror: For each contact, the place of the one that runs the other way.
        cost: What a person's infection would cost. It is NaN until their course is drawn.
        trial: `exposed` after a change. `changed` holds a count, and then the people `marked`.
        child: The first of those whom a person infected. Each names the next as `sibling`.
    """

    outside: PerPerson
    deadline: PerPerson
    cost: PerPerson
    exposed: PerPerson
    trial: PerPerson
    delay: Float[np.ndarray, " end"]
    mirror: Int[np.ndarray, " end"]
    parent: Int[np.ndarray, " person"]
    child: Int[np.ndarray, " person"]
    sibling: Int[np.ndarray, " person"]
    changed: Int[np.ndarray, " _"]
    marked: Bool[np.ndarray, " person"]
    protectable: Bool[np.ndarray, " person"]

    @classmethod
    def empty(cls, people: int, mirror: Int[np.ndarray, " end"]) -> "Sample":
        return cls(
            outside=np.zeros(people),
            deadline=np.zeros(people),
            cost=np.zeros(people),
            exposed=np.zeros(people),
            trial=np.zeros(people),
            delay=np.zeros(len(mirror)),
            mirror=mirror,
            parent=np.zeros(people, np.int32),
            child=np.zeros(people, np.int32),
            sibling=np.zeros(people, np.int32),
            changed=np.zeros(people + 1, np.int32),
            marked=np.zeros(people, bool),
            protectable=np.zeros(people, bool),
        )


@compiled
def _draw_course(tables: Tables, risk: Risks, run: Epidemic, sample: Sample, person: int) -> None:
    """Draw what a person's infection costs, and when it would first expose each contact.

    Times count from the infection, so the course stays valid when a change moves that.
    """
    graph, disease, costs = tables
    first = run.totals[FIRST_ROW]
    row = first + graph.group[person]
    here = run.compartment[person]
    for place in range(graph.first_contact[person], graph.first_contact[person + 1]):
        sample.delay[place] = np.inf
    # The infection is given, so the draw is scaled to fall on one of its arrows.
    draw = uniform(run.seed, run.drawn, _STREAM) * risk[row, here, _CHANCE]
    arrow = choose_arrow(disease, row, INFECTION, here, 0.0, draw)
    time = 0.0
    cost = 0.0
    while time < costs.horizon:
        if arrow >= 0:
            here = disease.target[arrow]
            cost += costs.move[row, arrow]
        rate = event_rate(tables, person, row, here)
        arrow = -1
        wait = exponential(run.seed, run.drawn, _STREAM) / rate if rate > 0 else np.inf
        cost += costs.stay[row, here] * min(wait, costs.horizon - time)
        time += wait
        # The course ends where nothing more can happen, or where the person is at risk again.
        if rate == 0 or risk[row, here, _MEAN_CHANCE] > 0:
            break
        draw = uniform(run.seed, run.drawn, _STREAM) * rate
        if draw < disease.leaving[row, here]:
            arrow = choose_arrow(disease, row, PROGRESSION, here, 0.0, draw)
        else:
            reach = (draw - disease.leaving[row, here]) / disease.transmission[row, here]
            place = choose_contact(tables, person, reach)
            other = graph.contacts[place]
            chance = risk[first + graph.group[other], run.compartment[other], _MEAN_CHANCE]
            if uniform(run.seed, run.drawn, _STREAM) < chance:
                sample.delay[place] = min(sample.delay[place], time)
    sample.cost[person] = cost


@compiled
def _expose(sample: Sample, queue: Queue, person: int, time: float) -> None:
    if not sample.marked[person]:
        sample.marked[person] = True
        sample.changed[0] += 1
        sample.changed[sample.changed[0]] = person
    sample.trial[person] = time
    if time < sample.deadline[person]:
        schedule(queue, person, time)


@compiled
def propagate(tables: Tables, risk: Risks, run: Epidemic, sample: Sample) -> None:
    """Dijkstra's method, from the people in the queue."""
    graph = tables.graph
    queue = run.queue
    while queue.heap[0]:
        person = queue.heap[1]
        schedule(queue, person, np.inf)
        if np.isnan(sample.cost[person]):
            _draw_course(tables, risk, run, sample, person)
        for place in range(graph.first_contact[person], graph.first_contact[person + 1]):
            time = sample.trial[person] + sample.delay[place]
            other = graph.contacts[place]
            if time < sample.trial[other]:
                sample.parent[other] = person
                _expose(sample, queue, other, time)


@compiled
def _cut_off(graph: Graph, sample: Sample, queue: Queue, person: int) -> None:
    """Undo the infections that came through a person, and expose those people from elsewhere."""
    _expose(sample, queue, person, np.inf)
    # `changed` serves as the queue of a breadth-first search down the tree.
    done = 0
    while done < sample.changed[0]:
        done += 1
        other = sample.child[sample.changed[done]]
        while other >= 0:
            _expose(sample, queue, other, np.inf)
            other = sample.sibling[other]
    # Place 0 holds the count, and place 1 the person, who stays protected.
    for cut in sample.changed[2 : done + 1]:
        time = sample.outside[cut]
        for place in range(graph.first_contact[cut], graph.first_contact[cut + 1]):
            other = graph.contacts[place]
            if sample.trial[other] < sample.deadline[other]:
                time = min(time, sample.trial[other] + sample.delay[sample.mirror[place]])
        _expose(sample, queue, cut, time)


@compiled
def _cost_at(sample: Sample, discount_rate: float, person: int, time: float) -> float:
    if time >= sample.deadline[person]:
        return 0.0
    return sample.cost[person] * (np.exp(-discount_rate * time) if discount_rate else 1.0)


@compiled
def _undo(sample: Sample, discount_rate: float) -> float:
    """Put the outbreak back as it was. Returns what the change added to the cost of others."""
    added = 0.0
    for at in range(1, sample.changed[0] + 1):
        person = sample.changed[at]
        if at > 1:
            added += _cost_at(sample, discount_rate, person, sample.trial[person])
            added -= _cost_at(sample, discount_rate, person, sample.exposed[person])
        sample.trial[person] = sample.exposed[person]
        sample.marked[person] = False
    sample.changed[0] = 0
    return added


@compiled
def draw_people(
    tables: Tables,
    risk: Risks,
    run: Epidemic,
    sample: Sample,
    times: np.ndarray,
    undosed: np.ndarray,
) -> None:
    """The first cases, and the time from which a dose protects each of the others."""
    graph, disease, costs = tables
    place_people(tables, run)
    for person in range(len(graph.group)):
        row = run.totals[FIRST_ROW] + graph.group[person]
        here = run.compartment[person]
        draw = uniform(run.seed, run.drawn, _STREAM)
        arrow = choose_arrow(disease, row, FIRST_RESOURCE, here, 0.0, draw)
        after_dose = disease.target[arrow] if arrow >= 0 else here
        # A leaky dose is taken as all or nothing: it fails with the share of risk that it leaves.
        draw = uniform(run.seed, run.drawn, _STREAM) * risk[row, here, _CHANCE]
        sample.protectable[person] = risk[row, after_dose, _CHANCE] < draw

        draw = uniform(run.seed, run.drawn, _STREAM)
        sample.deadline[person] = costs.horizon
        if sample.protectable[person] and undosed[person, -1] <= draw:
            # The dose comes in the first round that leaves `undosed` at or below the draw. That
            # falls from round to round, so it is searched from the end.
            rounds_dosed = np.searchsorted(undosed[person, ::-1], draw, "right")
            sample.deadline[person] = times[-rounds_dosed]

        rate = risk[row, here, _IMPORTS]
        sample.outside[person] = (
            exponential(run.seed, run.drawn, _STREAM) / rate if rate else np.inf
        )
        sample.cost[person] = np.nan
        sample.trial[person] = costs.horizon
        sample.child[person] = -1
        sample.parent[person] = -1
        if disease.infected[here]:
            sample.outside[person] = 0.0
        if sample.outside[person] < costs.horizon:
            _expose(sample, run.queue, person, sample.outside[person])


@compiled
def harm_of(
    tables: Tables, risk: Risks, run: Epidemic, sample: Sample, person: int
) -> tuple[float, int]:
    """The cost with an exposed person infected, less that without. And how many that changes."""
    time = sample.exposed[person]
    deadline = sample.deadline[person]
    rate = tables.costs.discount_rate
    was_infected = time < deadline
    # Try the opposite of what happened, by moving the deadline.
    if was_infected:
        sample.deadline[person] = -1.0
        _cut_off(tables.graph, sample, run.queue, person)
    else:
        sample.deadline[person] = tables.costs.horizon
        _expose(sample, run.queue, person, time)
    propagate(tables, risk, run, sample)
    changed = sample.changed[0]

    # Their own cost is that of being infected, whichever happened.
    sample.deadline[person] = tables.costs.horizon
    own = _cost_at(sample, rate, person, time)
    added = _undo(sample, rate)
    sample.deadline[person] = deadline
    harm = own - added if was_infected else own + added
    return harm, changed


@compiled
def keep(sample: Sample) -> None:
    """Make the trial the outbreak that changes are measured from, and link up its tree."""
    for person in range(len(sample.trial)):
        sample.exposed[person] = sample.trial[person]
        sample.marked[person] = False
        parent = sample.parent[person]
        if parent >= 0 and sample.trial[person] < sample.deadline[person]:
            sample.sibling[person] = sample.child[parent]
            sample.child[parent] = person
    sample.changed[0] = 0


def risks(tables: Tables) -> Risks:
    """The chance that an exposure infects, on average and on day 0, and the rate of imports."""
    disease = tables.disease
    leaves = disease.source[:, None] == np.arange(len(disease.infected))
    infects = leaves & (disease.cause == INFECTION)[:, None]
    chances = np.einsum("rak,ac->rck", disease.hazard, infects)
    along_contacts = (chances * disease.season[:, None]).mean(axis=2)
    imported = (chances * disease.imported[:, None]).mean(axis=2)
    return np.ascontiguousarray(np.stack([along_contacts, chances[..., 0], imported], axis=2))
