"""The next-generation matrix of a declared model (Diekmann, Heesterbeek and Roberts, 2010)."""

import jax.numpy as jnp

from .._arrays import ratio
from .base import PerGroup, Scalar
from .structure import Declared, leading_to, of_kind
from .transitions import Infection, Progression, value_at


def infectiousness_to_come(model: Declared, depletion: Scalar | float = 0.0) -> PerGroup:
    """For each group, the susceptibility of a member times the infectious days that then follow.

    `depletion` is the rate at which an infectious person uses up a contact, if that counts.
    """
    stages = leading_to(model, model.infectious, Progression)
    sizes, day_zero = model.population.sizes, jnp.zeros_like(model.beta)
    spread = jnp.stack(
        [model.infectious.get(name, 0.0) + jnp.zeros_like(sizes) for name in stages], 1
    )
    exits = depletion * spread[:, :, None] * jnp.eye(len(stages), dtype=sizes.dtype)[None]
    for move in of_kind(model, Progression):
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in stages:
                at, rate = stages.index(source), share * value_at(move.rate, day_zero)
                exits = exits.at[:, at, at].add(rate)
                if target in stages:
                    exits = exits.at[:, at, stages.index(target)].add(-rate)
    to_come = jnp.linalg.solve(exits, spread[..., None])[..., 0]
    infections = of_kind(model, Infection)
    weights = jnp.zeros_like(sizes)
    for move in infections:
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in model.start and target in stages:
                chance = model.start[source] * value_at(move.susceptibility, day_zero) * share
                weights += chance * to_come[:, stages.index(target)]
    sources = {move.sources[0] for move in infections}
    return ratio(
        weights, sum(share for name, share in model.start.items() if name in sources) + 0 * sizes
    )
