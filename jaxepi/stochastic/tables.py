"""From a model and a network to the engine's tables, and to the start of a run."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..errors import InputError
from ..models.compartments import CompartmentModel
from ..models.structure import leading_to, of_kind
from ..models.transitions import AbstractTransition, Exposure, Infection, Intervention, Progression
from ..population.network import Network
from .engine import EpidemicState, EventTables, Random, initialise


def _by_compartment(
    model: CompartmentModel, values: dict
) -> Float[np.ndarray, "group compartment"]:
    groups = len(model.population.labels)
    columns = [
        np.broadcast_to(np.asarray(values.get(name, 0.0), float), groups)
        for name in model.compartments
    ]
    return np.stack(columns, axis=1)


def _transition_matrix(
    model: CompartmentModel, moves: Sequence[AbstractTransition]
) -> Float[np.ndarray, "group compartment compartment"]:
    """Hazards under a force of infection of 1, and with one unit a day for each eligible person."""
    names, ones = model.compartments, dict.fromkeys(model.resources, 1.0)
    table = np.zeros((len(model.population.labels), len(names), len(names)))
    for move in moves:
        if move.varies:
            raise InputError(f"The simulator cannot play a schedule: {move.title}. Use a constant.")
        for source, target, rate in move._arrow_hazards(Exposure(0.0, 1.0, ones, ones)):
            table[:, names.index(source), names.index(target)] += np.asarray(rate)
    return table


def event_tables(model: CompartmentModel, network: Network) -> EventTables:
    labels, membership, _ = network.groups
    sizes = np.bincount(membership)
    if labels != model.population.labels or not np.allclose(sizes, model.population.sizes):
        raise InputError(
            "The network's groups are not those of the model. Give the network that the population "
            "was made from, with the same cut and grouping."
        )
    ends = network.edges.ravel(), network.edges[:, ::-1].ravel()
    graph = sparse.csr_array((np.ones(ends[0].size, bool), ends), shape=(network.people,) * 2)
    progression, infection = (
        _transition_matrix(model, of_kind(model, kind)) for kind in (Progression, Infection)
    )
    # Attempts come at the rate for the most susceptible, and succeed in proportion for others.
    most = max(infection.sum(axis=2).max(), 1e-300)
    interventions = of_kind(model, Intervention)
    pools = [{name: move.weight(name) for name in move.eligible} for move in interventions]
    eligibility = np.stack([_by_compartment(model, pool) for pool in pools])
    hazards = np.stack([_transition_matrix(model, [move]) for move in interventions])
    return EventTables(
        first_contact=graph.indptr.astype(np.int64),
        contacts=graph.indices.astype(np.int32),
        group=membership.astype(np.int32),
        first_member=np.cumsum(sizes) - sizes,
        infected=np.isin(model.compartments, leading_to(model, model.infectious, Progression)),
        transmission=most * float(model.beta) * _by_compartment(model, model.infectious),
        leaving=progression.sum(axis=2),
        progression=progression,
        infection=infection / most,
        eligibility=eligibility,
        # The engine has drawn the person by these chances already.
        intervention=hazards / np.where(eligibility > 0, eligibility, 1.0)[..., None],
    )


def _systematic_round(
    amounts: Float[np.ndarray, " item"], offset: float
) -> Int[np.ndarray, " item"]:
    """Round along a running total. With an even random offset, each amount is right on average."""
    return np.diff(np.floor(offset + np.cumsum(amounts)), prepend=0.0).astype(np.int64)


def _index_cases(
    tables: EventTables, infected: Float[np.ndarray, "..."], random: Random
) -> Int[np.ndarray, " case"]:
    """At least one person, unless the problem has nobody infected at all."""
    wanted = np.atleast_1d(infected) / min(max(infected.sum(), 1e-300), 1.0)
    cases = [np.empty(0, int)]
    for group, count in enumerate(_systematic_round(wanted, random.random())):
        if count:
            among = (
                np.flatnonzero(tables.group == group)
                if infected.ndim
                else np.arange(len(tables.group))
            )
            cases.append(random.choice(among, min(count, len(among)), replace=False))
    return np.concatenate(cases)


def initial_state(
    tables: EventTables, model: CompartmentModel, infected: Float[np.ndarray, "..."], random: Random
) -> EpidemicState:
    people, compartments = len(tables.group), len(model.compartments)

    def placed(shares: dict, who: Int[np.ndarray, " person"] | slice) -> Int[np.ndarray, " person"]:
        groups = tables.group[who]
        if len(shares) == 1:
            return np.full(len(groups), model.compartments.index(*shares))
        edges = _by_compartment(model, shares).cumsum(axis=1)
        return (random.random((len(groups), 1)) * edges[groups, -1:] >= edges[groups]).sum(axis=1)

    cases, first = _index_cases(tables, infected, random), placed(model.start, slice(None))
    first[cases] = placed(model.seed, cases)
    run = EpidemicState(
        compartment=np.empty(people, np.int32),
        members=np.empty((compartments, people), np.int32),
        slot=np.empty(people, np.int32),
        counts=np.zeros((len(tables.first_member), compartments), np.int64),
        rates=np.zeros(2 << (people - 1).bit_length()),
        totals=np.zeros(3, np.int64),
    )
    initialise(tables, run, first)
    return run
