"""The next-generation matrix of a declared model (Diekmann, Heesterbeek and Roberts, 2010).

With one force of infection it is β diag(w) C, where w is a member's susceptibility times the
infectious days that follow. With several it has such a block for each pair of infections.

Whoever is infected is taken to stay in one group until it is over, and so not to age meanwhile.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import limits
from ..._arrays import full_precision, ratio
from ...population.contacts import AbstractOperator
from ...population.spectral import iterative_radius, spectral_radius
from ..base import PerGroup, Scalar
from ..schedule import Value, value_at
from .demography import Death
from .routes import Weights, dose, infected, transmitters
from .stages import staged
from .structure import of_kind, protected_from
from .transitions import Exposure, Infection, Progression, Shedding

if TYPE_CHECKING:
    from .compartments import CompartmentModel


@full_precision
def infectious_days(
    model: "CompartmentModel", by: Weights, depletion: Scalar | float, time: Scalar | float
) -> dict[str, PerGroup]:
    """The infectiousness still to come, for someone who enters each compartment of the infected.

    With s the stages' infectiousness and V the rates of leaving them, less those of moving between
    them, this is the d that solves V d = s, in each group.
    """
    courses = staged(model)
    places = {}
    stages: list[str] = []
    for name in infected(model, by):
        count = courses[name].count if name in courses else 1
        places[name] = range(len(stages), len(stages) + count)
        stages += [name] * count
    zeros = jnp.zeros_like(model.population.sizes)
    spread = jnp.stack(
        [value_at(by[name], time) + zeros if name in by else zeros for name in stages], 1
    )
    exits = depletion * spread[:, :, None] * jnp.eye(len(stages), dtype=zeros.dtype)[None]
    for move in model.transitions:
        if not isinstance(move, Progression | Shedding | Death):
            continue
        for source, target, rate in move.arrow_hazards(Exposure(time, 0.0, {}, {})):
            for at in places.get(source, ()):
                if move.depletes:
                    exits = exits.at[:, at, at].add(rate)
                if move is courses.get(source) and at + 1 in places[source]:
                    exits = exits.at[:, at, at + 1].add(-rate)
                elif target in places:
                    exits = exits.at[:, at, places[target][0]].add(-rate)
    days = jnp.linalg.solve(exits, spread[..., None])[..., 0]
    return {name: days[:, own[0]] for name, own in places.items()}


def _brought(move: Infection, days: Mapping[str, PerGroup], time: Scalar | float) -> Value | float:
    """The infectious days that one such infection brings."""
    pairs = zip(move.arrows, move.shares, strict=True)
    return sum(value_at(share, time) * days[to] for (_, to), share in pairs if to in days)


def brought_by(
    move: Infection,
    people: Mapping[str, Value | float],
    days: Mapping[str, PerGroup],
    time: Scalar | float,
) -> Value:
    """The infectious days that a force of 1 brings along this infection, among these people."""
    at_risk = people.get(move.sources[0], 0.0) * value_at(move.susceptibility, time)
    return at_risk * _brought(move, days, time)


def weights(
    model: "CompartmentModel",
    shares: Mapping[str, Value | float],
    depletion: Scalar | float = 0.0,
    time: Scalar | float = 0.0,
) -> PerGroup:
    """w at a time, if these shares of each group are in these compartments.

    `depletion` is the rate at which an infectious person uses up a contact, if that counts.
    """
    days = infectious_days(model, transmitters(model), depletion, time)
    moves = (move for move in of_kind(model, Infection) if move.sources[0] in shares)
    parts = (brought_by(move, shares, days, time) for move in moves)
    return sum(parts, jnp.zeros_like(model.population.sizes))


class _Generation(AbstractOperator):
    """From the new infections of a strain, by transition and group, to the next doses.

    Attributes:
        places: Those of its infections among the model's.
        days: What an infection of the second axis brings of the days that transmit the first.
    """

    model: "CompartmentModel"
    days: Float[Array, "infection infection group"]
    present: PerGroup
    places: tuple[int, ...] = eqx.field(static=True)

    def times(self, values: Float[Array, " group"]) -> Float[Array, " group"]:
        moves = of_kind(self.model, Infection)
        spreading = jnp.sum(self.days * values.reshape(1, len(self.places), -1), axis=1)
        rows = zip(self.places, spreading, strict=True)
        return jnp.concatenate([dose(self.model, moves[at], row, self.present) for at, row in rows])


def strain_radius(
    model: "CompartmentModel",
    places: Sequence[int],
    people: Mapping[str, PerGroup],
    present: PerGroup,
    factor: Value | float = 1.0,
    time: Scalar | float = 0.0,
) -> Scalar:
    """R over β, for the infections at these places, with so many in each compartment.

    A vector's infection is a generation of its own, so that R stays in proportion to β.
    """
    moves = [of_kind(model, Infection)[at] for at in places]
    zeros = jnp.zeros_like(present)
    days = []
    at_risk = []
    for move in moves:
        own = infectious_days(model, transmitters(model, [move]), 0.0, time)
        days.append(jnp.stack([zeros + _brought(other, own, time) for other in moves]))
        # A small dose meets the slope of its saturating response.
        slope = 1.0 if move.half_saturation is None else 1 / value_at(move.half_saturation, time)
        exposed = people.get(move.sources[0], zeros)
        at_risk.append(factor * slope * value_at(move.susceptibility, time) * exposed)
    scale = jnp.concatenate(at_risk)
    generation = _Generation(model, jnp.stack(days), present, tuple(places))
    if len(scale) > limits.FEW_GROUPS:
        return iterative_radius(generation, scale)
    matrix = jax.vmap(generation.times, out_axes=1)(jnp.eye(len(scale), dtype=scale.dtype))
    return spectral_radius(scale[:, None] * matrix)


def _unprotected(model: "CompartmentModel") -> dict[str, tuple[Value, PerGroup]]:
    """For each compartment at risk, its share of the start if nobody in it is immune, and its w.

    People are immune if they cannot be infected, or if a dose or a recovery has brought them to a
    lower w. A group in which all are immune counts as being in the first compartment at risk.
    """
    sources = {source for move in of_kind(model, Infection) for source in move.sources}
    at_risk = [name for name in model.compartments if name in sources - {*model.reservoirs}]
    if list(model.start) == at_risk[:1]:
        return {name: (share, weights(model, {name: 1.0})) for name, share in model.start.items()}
    each = {name: weights(model, {name: 1.0}) for name in at_risk}
    # Two values of w that differ by rounding alone show no protection.
    margin = 1 + 100 * float(jnp.finfo(model.beta.dtype).eps)
    shares = {}
    for name in (name for name in model.start if name in at_risk):
        immune = each[name] <= 0
        for origin in protected_from(model, name, infected(model)) & set(at_risk):
            immune |= each[origin] > margin * each[name]
        shares[name] = jnp.where(immune, 0.0, model.start[name])
    nobody = sum(shares.values()) + jnp.zeros_like(model.population.sizes) <= 0
    shares[at_risk[0]] = jnp.where(nobody, 1.0, shares.get(at_risk[0], 0.0))
    return {name: (share, each[name]) for name, share in shares.items()}


def basic_weights(model: "CompartmentModel", depletion: Scalar | float = 0.0) -> PerGroup:
    """w with nobody immune."""
    shares = {name: share for name, (share, _) in _unprotected(model).items()}
    unprotected = sum(shares.values()) + jnp.zeros_like(model.population.sizes)
    return ratio(weights(model, shares, depletion), unprotected)


def nobody_immune(model: "CompartmentModel") -> dict[str, PerGroup]:
    """The people by compartment, and the reservoirs, that R0 refers to."""
    sizes = model.population.sizes
    shares = {name: share for name, (share, _) in _unprotected(model).items()}
    unprotected = sum(shares.values()) + jnp.zeros_like(sizes)
    people = {name: ratio(share * sizes, unprotected) for name, share in shares.items()}
    return people | {name: each * sizes for name, each in model.reservoirs.items()}


def unexplained_mix(model: "CompartmentModel") -> dict[str, Bool[Array, ""]]:
    """Whether each starting compartment differs in w from others that count as unprotected too."""
    mean = basic_weights(model)
    return {
        name: jnp.any((share > 0) & ~jnp.isclose(w, mean, atol=0))
        for name, (share, w) in _unprotected(model).items()
    }
