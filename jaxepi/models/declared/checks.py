"""What a declared model is checked for when it is made."""

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import check_per_group, traced
from ...errors import InputError, about, listing, position, warn
from ..schedule import Schedule, Value, first_value
from .demography import Ageing, Birth, Death
from .routes import infected, transmitters
from .stages import staged
from .structure import leading_to, of_kind
from .transitions import (
    OUTSIDE,
    AbstractTransition,
    Infection,
    Intervention,
    Progression,
    Shedding,
    check_shares,
)

if TYPE_CHECKING:
    from .compartments import CompartmentModel


def check_model(model: "CompartmentModel") -> None:
    groups = len(model.population.labels)
    names = model.compartments
    for key in ("infectious", "start", "seed", "reservoirs"):
        with about(key):
            values = getattr(model, key)
            for name, value in values.items():
                position("compartment", name, names)
                check_per_group(f"the number for {name!r}", first_value(value), groups)
            if key in ("start", "seed"):
                check_shares(list(values.values()), whole=True)
                if others := [name for name in values if name in model.reservoirs]:
                    raise InputError(f"people cannot be in the reservoir {listing(others)}.")
    with about("absent"):
        for name in model.absent:
            position("compartment", name, tuple(c for c in names if c not in model.reservoirs))
    for number, move in enumerate(model.transitions, 1):
        with about(f"transition {number}, {move.title}"):
            _check_transition(model, move)
            _check_reservoirs(model, move)
    infections = of_kind(model, Infection)
    if all(move.sources[0] in model.reservoirs for move in infections):
        raise InputError("The model has no infection transition. Add one.")
    stages = infected(model)
    ending = leading_to(model, {*names, OUTSIDE} - set(stages), Progression, Death)
    if endless := [name for name in stages if name not in ending]:
        raise InputError(
            f"No progression leads from {listing(endless)} out of infection, so R0 has no finite "
            "value. Add a recovery, or for a reservoir a death."
        )
    if all(move.by for move in infections):
        _warn_if_unused(model)


def _warn_if_unused(model: "CompartmentModel") -> None:
    def has_effect(name: str, weight: Value | Schedule) -> bool:
        is_plain = traced(weight) or np.all(np.asarray(first_value(weight)) == 1)
        return name in transmitters(model) and bool(is_plain)

    if unused := [
        name for name, weight in model.infectious.items() if not has_effect(name, weight)
    ]:
        warn(
            f"Every infection has its own by, so what infectious says of {listing(unused)} has no "
            "effect. Say it there."
        )


def _check_transition(model: "CompartmentModel", move: AbstractTransition) -> None:
    ends = [] if isinstance(move, Birth) else list(move.sources)
    ends += [] if isinstance(move, Death) else [target for _, target in move.arrows]
    for name in (*ends, *getattr(move, "eligible", ()), *(getattr(move, "by", None) or ())):
        position("compartment", name, model.compartments)
    for value in (*move.shares, *move.own_numbers()):
        check_per_group("each of its numbers", first_value(value), len(model.population.labels))
    totals = {"infection", *(name for each in model.transitions for name in each.total_flows)}
    if move.name in totals and move.name not in move.total_flows:
        raise InputError(f'the name "{move.name}" is kept for the total of that kind. Rename it.')
    if isinstance(move, Infection) and not (move.by or model.infectious):
        raise InputError("nobody transmits it. Give it a by, or the model its infectious.")
    if isinstance(move, Progression) and move.stages and staged(model)[move.sources[0]] is not move:
        raise InputError("another progression gives this compartment stages too. Keep one.")
    if isinstance(move, Ageing) and len(of_kind(model, Ageing)) > 1:
        raise InputError("people would age twice. Keep one.")
    if isinstance(move, Intervention):
        if outside := [source for source in move.sources if source not in move.eligible]:
            raise InputError(f"it moves {listing(outside)}, who are not eligible. Add them there.")
        if model.resources.count(move.resource) > 1:
            raise InputError(f"{move.resource!r} has another transition. Put all its moves in one.")


def _check_reservoirs(model: "CompartmentModel", move: AbstractTransition) -> None:
    def are_mixed(*names: str) -> bool:
        return len({name in model.reservoirs for name in names if name != OUTSIDE}) > 1

    if isinstance(move, Shedding):
        if others := [target for _, target in move.arrows if target not in model.reservoirs]:
            raise InputError(f"{listing(others)} is no reservoir. List it under reservoirs.")
        return
    ends = [end for arrow in move.arrows for end in arrow]
    if are_mixed(*ends, *getattr(move, "eligible", ())):
        remedy = "Use one for each." if isinstance(move, Birth | Death) else "Use a shedding."
        raise InputError(f"it joins people and a reservoir. {remedy}")
    if isinstance(move, Infection) and are_mixed(*transmitters(model, [move])):
        raise InputError("both people and a reservoir transmit it. Use an infection for each.")
