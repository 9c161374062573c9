"""From a model and a network to the engine's tables, and to the start of a run."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..errors import InputError
from ..models.compartments import CompartmentModel, leading_to, of_kind
from ..models.transitions import AbstractTransition, Infection, Intervention, Progression, Schedule
from ..population.network import Network
from .engine import Outbreak, Random, World, populate


def _by_compartment(
    model: CompartmentModel, values: dict
) -> Float[np.ndarray, "group compartment"]:
    groups = len(model.population.labels)
    columns = [
        np.broadcast_to(np.asarray(values.get(name, 0.0), float), groups)
        for name in model.compartments
    ]
    return np.stack(columns, axis=1)


def _moves(
    model: CompartmentModel, moves: list[AbstractTransition]
) -> Float[np.ndarray, "group compartment compartment"]:
    names = model.compartments
    table = np.zeros((len(model.population.labels), len(names), len(names)))
    for move in moves:
        rate = getattr(move, "rate", getattr(move, "susceptibility", 1.0))
        if isinstance(rate, Schedule):
            raise InputError(f"The simulator cannot play a schedule: {move.title}. Use a constant.")
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            table[:, names.index(source), names.index(target)] += np.asarray(rate) * np.asarray(
                share
            )
    return table


def build_world(model: CompartmentModel, network: Network) -> World:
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
        _moves(model, list(of_kind(model, kind))) for kind in (Progression, Infection)
    )
    # Attempts come at the rate for the most susceptible, and succeed in proportion for others.
    most = max(infection.sum(axis=2).max(), 1e-300)
    interventions = of_kind(model, Intervention)
    pools = [{name: move.weight(name) for name in move.eligible} for move in interventions]
    return World(
        first_contact=graph.indptr.astype(np.int64),
        contacts=graph.indices.astype(np.int32),
        group=membership.astype(np.int32),
        first_member=np.cumsum(sizes) - sizes,
        infected=np.isin(model.compartments, leading_to(model, model.infectious, Progression)),
        transmission=most * float(model.beta) * _by_compartment(model, model.infectious),
        leaving=progression.sum(axis=2),
        progression=progression,
        infection=infection / most,
        eligibility=np.stack([_by_compartment(model, pool) for pool in pools]),
        intervention=np.stack([_moves(model, [move]) for move in interventions]),
    )


def _whole(amounts: Float[np.ndarray, " item"], offset: float) -> Int[np.ndarray, " item"]:
    """Round along a running total. With an even random offset, each amount is right on average."""
    return np.diff(np.floor(offset + np.cumsum(amounts)), prepend=0.0).astype(np.int64)


def _first_cases(
    world: World, infected: Float[np.ndarray, "..."], random: Random
) -> Int[np.ndarray, " case"]:
    """At least one person, unless the problem has nobody infected at all."""
    wanted = np.atleast_1d(infected) / min(max(infected.sum(), 1e-300), 1.0)
    cases = [np.empty(0, int)]
    for group, count in enumerate(_whole(wanted, random.random())):
        if count:
            among = (
                np.flatnonzero(world.group == group)
                if infected.ndim
                else np.arange(len(world.group))
            )
            cases.append(random.choice(among, min(count, len(among)), replace=False))
    return np.concatenate(cases)


def start_outbreak(
    world: World, model: CompartmentModel, infected: Float[np.ndarray, "..."], random: Random
) -> Outbreak:
    people, compartments = len(world.group), len(model.compartments)

    def placed(shares: dict, who: Int[np.ndarray, " person"] | slice) -> Int[np.ndarray, " person"]:
        groups = world.group[who]
        if len(shares) == 1:
            return np.full(len(groups), model.compartments.index(*shares))
        edges = _by_compartment(model, shares).cumsum(axis=1)
        return (random.random((len(groups), 1)) * edges[groups, -1:] >= edges[groups]).sum(axis=1)

    cases, first = _first_cases(world, infected, random), placed(model.start, slice(None))
    first[cases] = placed(model.seed, cases)
    run = Outbreak(
        compartment=np.empty(people, np.int32),
        members=np.empty((compartments, people), np.int32),
        slot=np.empty(people, np.int32),
        counts=np.zeros((len(world.first_member), compartments), np.int64),
        rates=np.zeros(2 << (people - 1).bit_length()),
        tally=np.zeros(3, np.int64),
    )
    populate(world, run, first)
    return run
