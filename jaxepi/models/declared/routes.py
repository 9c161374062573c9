"""Who infects whom, where infections differ in that: by strain, by water or by a vector."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp

from ..._arrays import ratio
from ...population.strata import region_labels
from ..base import PerGroup
from ..schedule import Schedule, Value
from .structure import leading_to, of_kind
from .transitions import Infection, Intervention, Progression, Shedding

if TYPE_CHECKING:
    from .compartments import CompartmentModel

Weights = Mapping[str, Value | Schedule]


def has_routes(model: "CompartmentModel") -> bool:
    """Whether each infection has a force of its own, in a row of the model's."""
    own = (move.by or move.half_saturation is not None for move in of_kind(model, Infection))
    return bool(model.reservoirs) or any(own)


def transmitters(model: "CompartmentModel", moves: Sequence[Infection] | None = None) -> Weights:
    """The compartments behind these infections, or all, each with its weight in the first."""
    found: dict[str, Value | Schedule] = {}
    for move in of_kind(model, Infection) if moves is None else moves:
        found = dict(move.by or model.infectious) | found
    return {name: found[name] for name in model.compartments if name in found}


def infected(model: "CompartmentModel", by: Weights | None = None) -> tuple[str, ...]:
    """Those that transmit, and those that lead to them."""
    return leading_to(model, transmitters(model) if by is None else by, Progression, Shedding)


def strains(model: "CompartmentModel") -> dict[str, list[int]]:
    """Each one's places among the infections. Those of one strain share an infected compartment."""
    moves = of_kind(model, Infection)
    if not has_routes(model):
        return {"infection": list(range(len(moves)))}
    carriers = set(infected(model))
    found: list[tuple[set[str], list[int]]] = []
    for at, move in enumerate(moves):
        by = transmitters(model, [move])
        course = carriers & set(leading_to(model, by, Progression, Shedding, Intervention))
        course |= carriers & {target for _, target in move.arrows}
        members = [at]
        for other in [each for each in found if each[0] & course]:
            found.remove(other)
            course |= other[0]
            members += other[1]
        found.append((course, sorted(members)))
    named = {}
    for members in sorted(members for _, members in found):
        own = [moves[at] for at in members]
        name = next((move.name for move in own if move.name), None)
        if name is None or name in named:
            name = " + ".join(transmitters(model, own))
        named[name] = members
    return named


def _pooled(model: "CompartmentModel", values: PerGroup) -> PerGroup:
    """For each group, the sum over all those that share its reservoirs."""
    population = model.population
    if model.reservoirs_by == "group":
        return values
    regions = len(region_labels(population)) if population.crossed else 1
    by_region = values.reshape(regions, -1)
    return jnp.broadcast_to(by_region.sum(axis=1, keepdims=True), by_region.shape).ravel()


def dose(
    model: "CompartmentModel", move: Infection, spreading: PerGroup, present: PerGroup
) -> PerGroup:
    """What one exposed member of each group meets. It is linear in `spreading`.

    That is the infectious among a person's contacts. To or from a reservoir there are no contacts,
    and it is the infectious, or the reservoir's contents, for each person in the same place.
    """
    if model.reservoirs.keys().isdisjoint([*move.sources, *transmitters(model, [move])]):
        return model.population.mix(ratio(spreading, present))
    return ratio(_pooled(model, spreading), _pooled(model, present))
