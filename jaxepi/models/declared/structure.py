"""What follows from a declared model's graph of transitions."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..._arrays import traced
from ..schedule import Schedule
from .transitions import AbstractTransition, Arrow, Infection, Intervention, Progression

if TYPE_CHECKING:
    from .compartments import CompartmentModel

Kind = TypeVar("Kind", bound=AbstractTransition)


def of_kind(model: "CompartmentModel", kind: type[Kind]) -> list[Kind]:
    return [move for move in model.transitions if isinstance(move, kind)]


def _arrows(model: "CompartmentModel", *kinds: type[AbstractTransition]) -> list[Arrow]:
    return [arrow for kind in kinds for move in of_kind(model, kind) for arrow in move.arrows]


def leading_to(
    model: "CompartmentModel", ends: Iterable[str], *kinds: type[AbstractTransition]
) -> tuple[str, ...]:
    """These compartments, and those from which transitions of the given kinds lead to them."""
    found = set(ends)
    arrows = _arrows(model, *kinds)
    while more := {source for source, target in arrows if target in found} - found:
        found |= more
    return tuple(name for name in model.compartments if name in found)


def beyond_a_graph(model: "CompartmentModel") -> str | None:
    """What a model has that neither a closure nor the simulator can represent, if anything."""
    if model.reservoirs:
        return "reservoirs"
    if any(isinstance(weight, Schedule) for weight in model.infectious.values()):
        return "an infectiousness that changes with time"
    for move in model.transitions:
        if not isinstance(move, Infection | Progression | Intervention):
            return f"births, deaths or ageing: {move.title}"
        for key in ("by", "half_saturation", "imported", "stages"):
            if getattr(move, key, None) is not None:
                return f"the key {key}: {move.title}"
    return None


def edge_based_fault(model: "CompartmentModel") -> str | None:
    """Why the edge-based closure does not fit a model, if it does not."""
    if model.population.degrees is None:
        return (
            "needs groups whose members share one degree: a network without degree_bins or "
            "weights, or a degree distribution"
        )
    if lacking := beyond_a_graph(model):
        return f"cannot represent {lacking}"
    if model.absent:
        return "cannot represent absent compartments"
    infections = of_kind(model, Infection)
    for move in infections:
        level = move.susceptibility
        if isinstance(level, Schedule) or (not traced(level) and np.any(np.asarray(level) != 1)):
            fault = "partial susceptibility, as with a leaky vaccine or false positives"
            return f"cannot represent {fault}: {move.title}"
        if move.sources[0] in leading_to(model, model.infectious, Progression, Intervention):
            return f"cannot represent infection of someone infected: {move.title}"
    at_risk = {move.sources[0] for move in infections}
    for move in model.transitions:
        if any(target in at_risk and source not in at_risk for source, target in move.arrows):
            fault = "a return to susceptibility, as with waning immunity"
            return f"cannot represent {fault}: {move.title}"
    return None


def protected_from(
    model: "CompartmentModel", compartment: str, stages: tuple[str, ...]
) -> set[str]:
    """The compartments from which a dose, or a recovery from these stages, leads people to this."""
    before = leading_to(model, [compartment], Progression, Intervention)
    dosed = {source for source, target in _arrows(model, Intervention) if target in before}

    recoveries = [
        arrow
        for arrow in _arrows(model, Progression)
        if arrow.source in stages and arrow.target not in stages
    ]
    last_stages = [source for source, target in recoveries if target == compartment]
    course = leading_to(model, last_stages, Progression)
    infected = {source for source, target in _arrows(model, Infection) if target in course}
    # People who have recovered before are no measure of what it is to be unprotected.
    return dosed | (infected - {arrow.target for arrow in recoveries})
