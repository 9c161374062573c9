"""From the multipliers of the programme's rows to prices in the objective's own units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import ratio
from ...control.limits.base import AbstractLimit, find
from ...control.limits.rates import MaxRate, rate_limits
from ..base import Prices
from .assessment import Assessment
from .program import Program


def _per_unit(program: Program, found: Assessment, key: str) -> list[tuple[AbstractLimit, Array]]:
    """The limits that report under a key, with what easing each row's bound by one would avert."""
    multipliers = program.by_limit(program.stages.people * found.multipliers.sum(axis=0))
    return [
        (limit, ratio(multiplier, scale))
        for limit, multiplier, scale in zip(
            program.limits, multipliers, program.row_scales, strict=True
        )
        if limit.price_key == key
    ]


def marginal_value(program: Program, found: Assessment) -> Float[Array, "step resource"]:
    """What one more unit would avert, if it went to the group that can make most of it.

    That is the price of the budget and the stock, less any by which the best group falls short of
    it. So a period with no supply at all has a value too.
    """
    problem = program.stages.problem
    elapsed = jnp.cumsum(program.periods.days, axis=1)
    days = elapsed[:, -1:]

    # The price of one more unit a day, all through a period.
    price = 0.0
    for limit, by_row in _per_unit(program, found, "marginal_value"):
        own = by_row.sum(axis=1)
        if limit.cumulative:  # A running total has it in part within the period, and in full later.
            later = jax.lax.cumsum(own, reverse=True) - own
            own = jnp.sum(by_row * elapsed[..., None], axis=1) + days * later
        price += own

    rates = find(program.limits, MaxRate)
    assert rates is not None
    able = rate_limits(problem)[1] * problem.model.population.sizes[None]
    takes = rates.open[:, 0] * able[None] > 0
    shortfall = program.stages.people * program.split(found.slope).allocation
    least = jnp.where(takes, shortfall, jnp.inf).min(axis=-1)
    return problem.grid.ahead.held(jnp.maximum((price - least) / days, 0.0))


def prices(program: Program, found: Assessment) -> Prices:
    def under(key: str) -> Array:
        rows = [by_row for _, by_row in _per_unit(program, found, key)]
        # A constraint has one price for all its groups. Other limits have one for each name.
        totals = [each.sum()[None] if key == "constraints" else each.sum((0, 1)) for each in rows]
        return jnp.concatenate([jnp.zeros(0, found.loss.dtype), *totals])

    return Prices(*map(under, Prices._fields))
