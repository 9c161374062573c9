"""What a unit is worth at the margin: the duals of the budget and of the stock."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import group_sum
from ...models.base import Scalar
from ..limits.allocator import FeasibleSet
from ..limits.supplies import PerStepResource
from ..plan import Allocations
from ..time_grid import PerStep

_BISECTIONS = 28


def demand_at(feasible: FeasibleSet, value: Allocations, price: PerStepResource) -> PerStepResource:
    """Units a day taken if every group worth more than the price is filled, and no other."""
    rate = jnp.where(value > price[..., None], feasible.max_rate, feasible.min_rate)
    return jnp.sum(rate * feasible.eligible, axis=-1)


def budget_prices(
    feasible: FeasibleSet, value: Float[Array, "*batch group"]
) -> Float[Array, "*batch"]:
    """The value of the first unit that sort-and-fill would leave out at each step.

    Bisection finds it for all steps at once, several times faster than sorting on a CPU.
    """
    extra = feasible.upper - feasible.lower
    spare = feasible.budget - feasible.lower.sum(axis=-1)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = group_sum(jnp.where(value > middle[..., None], extra, 0.0)) > spare
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    top = jnp.max(jnp.where(extra > 0, value, 0.0), axis=-1, initial=0.0)
    _, high = jax.lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(top), top))
    return jnp.where(jnp.where(value > 0, extra, 0.0).sum(axis=-1) > spare, high, 0.0)


def stock_prices(
    demand: Callable[[PerStepResource], PerStepResource],
    received: PerStepResource,
    step: Scalar,
    top: Float[Array, " resource"],
) -> PerStepResource:
    """The lowest prices at which `demand`, in units a day, never runs ahead of the stock.

    Units can wait but cannot be borrowed, so the price never rises with time, and falls only
    where the stock has run out. Every step bisects its own bracket, from 0 to `top`.
    """

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        higher = jax.vmap(_price_is_higher, 1, 1)(
            jnp.cumsum(step * demand(middle), axis=0), received, low
        )
        return jnp.where(higher, middle, low), jnp.where(higher, high, middle)

    nothing = jnp.zeros_like(received)
    bisections = jnp.finfo(nothing.dtype).nmant
    low, high = jax.lax.fori_loop(0, bisections, bisect, (nothing, nothing + top[None]))
    return jnp.where(low > 0, high, 0.0)


def _segment_starts(prices: PerStep) -> Array:
    """For each step, the first step of its segment: an unbroken run at one price."""
    index = jnp.arange(prices.size)
    return jax.lax.cummax(jnp.where(prices != jnp.roll(prices, 1), index, 0))


def _price_is_higher(used: PerStep, received: PerStep, brackets: PerStep) -> Array:
    """The steps whose price is above the one tried.

    Steps that share a bracket share the stock that arrives among them. The price is higher up to
    the step at which they overdraw it most.
    """
    index = jnp.arange(used.size)
    first = _segment_starts(brackets)
    finite = jnp.isfinite(received)
    overdraft = jnp.where(finite, used - received, -1.0)
    before = jnp.where(first > 0, overdraft[first - 1], 0.0)
    noise = 4 * jnp.finfo(used.dtype).eps * jnp.where(finite, used + received, 0.0)
    worst = jax.ops.segment_max(overdraft, first, used.size)[first]
    at_worst = jnp.where(overdraft >= worst - noise, index, used.size)
    until = jax.ops.segment_min(at_worst, first, used.size)[first]
    return (worst > before + noise[until]) & (index <= until)
