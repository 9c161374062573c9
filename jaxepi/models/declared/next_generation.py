"""The next-generation matrix of a declared model (Diekmann, Heesterbeek and Roberts, 2010).

It is β diag(w) C, where w is a member's susceptibility times the infectious days that follow.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._arrays import full_precision, ratio
from ..base import PerGroup, Scalar
from ..schedule import Value, value_at
from .structure import leading_to, of_kind, protected_from
from .transitions import Infection, Progression

if TYPE_CHECKING:
    from .compartments import CompartmentModel


@full_precision
def _infectious_days(
    model: "CompartmentModel", depletion: Scalar | float, time: Scalar | float
) -> dict[str, PerGroup]:
    """The infectiousness still to come from each stage of infection.

    With s the stages' infectiousness and V the rates of leaving them, less those of moving between
    them, this is the d that solves V d = s, in each group.
    """
    stages = leading_to(model, model.infectious, Progression)
    sizes = model.population.sizes
    spread = jnp.stack(
        [model.infectious.get(name, 0.0) + jnp.zeros_like(sizes) for name in stages], 1
    )
    exits = depletion * spread[:, :, None] * jnp.eye(len(stages), dtype=sizes.dtype)[None]
    for move in of_kind(model, Progression):
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in stages:
                at = stages.index(source)
                rate = share * value_at(move.rate, time)
                exits = exits.at[:, at, at].add(rate)
                if target in stages:
                    exits = exits.at[:, at, stages.index(target)].add(-rate)
    days = jnp.linalg.solve(exits, spread[..., None])[..., 0]
    return dict(zip(stages, days.T, strict=True))


def weights(
    model: "CompartmentModel",
    shares: Mapping[str, Value | float],
    depletion: Scalar | float = 0.0,
    time: Scalar | float = 0.0,
) -> PerGroup:
    """w at a time, if these shares of each group are in these compartments.

    `depletion` is the rate at which an infectious person uses up a contact, if that counts.
    """
    days = _infectious_days(model, depletion, time)
    found = jnp.zeros_like(model.population.sizes)
    for move in of_kind(model, Infection):
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in shares and target in days:
                found += shares[source] * value_at(move.susceptibility, time) * share * days[target]
    return found


def _unprotected(model: "CompartmentModel") -> dict[str, tuple[Value, PerGroup]]:
    """For each compartment at risk, its share of the start if nobody in it is immune, and its w.

    People are immune if they cannot be infected, or if a dose or a recovery has brought them to a
    lower w. A group in which all are immune counts as being in the first compartment at risk.
    """
    sources = {source for move in of_kind(model, Infection) for source in move.sources}
    at_risk = [name for name in model.compartments if name in sources]
    if list(model.start) == at_risk[:1]:
        return {name: (share, weights(model, {name: 1.0})) for name, share in model.start.items()}
    each = {name: weights(model, {name: 1.0}) for name in at_risk}
    # Two values of w that differ by rounding alone show no protection.
    margin = 1 + 100 * float(jnp.finfo(model.beta.dtype).eps)
    shares = {}
    for name in (name for name in model.start if name in at_risk):
        immune = each[name] <= 0
        for origin in protected_from(model, name) & set(at_risk):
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


def unexplained_mix(model: "CompartmentModel") -> dict[str, Bool[Array, ""]]:
    """Whether each starting compartment differs in w from others that count as unprotected too."""
    mean = basic_weights(model)
    return {
        name: jnp.any((share > 0) & ~jnp.isclose(w, mean, atol=0))
        for name, (share, w) in _unprotected(model).items()
    }
