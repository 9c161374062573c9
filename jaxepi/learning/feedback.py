"""A feedback policy whose allocation is feasible, and smooth in its network's output."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import ratio
from ..control.limits.allocator import FeasibleSet
from ..control.limits.base import PerResource
from ..control.lowered.base import Observation
from ..control.measures import Strength
from ..control.problem import Problem
from ..models.base import Allocation, PerGroup, Scalar
from .features import AbstractLearnedPolicy

Network = Callable[[Float[Array, " feature"]], Float[Array, " output"]]
MakeNetwork = Callable[[int, int, PRNGKeyArray], Network]

# With a shift this far above every score, each sigmoid is below 1e-10 and nothing is given.
_SATURATED = 25
# These narrow a bracket of that size to about 0.002, and a Newton step squares the error.
_BISECTIONS = 14
# An output of 1 then fills a group to 98%, so that a sharp order needs no large weights.
_OUTPUT_GAIN = 4.0


def perceptron(inputs: int, outputs: int, key: PRNGKeyArray, width: int, depth: int) -> Network:
    """The default network. Its last layer starts at zero, where it allocates evenly."""
    network = eqx.nn.MLP(inputs, outputs, width, depth, jax.nn.silu, key=key)
    return eqx.tree_at(
        lambda net: net.layers[-1],
        network,
        replace_fn=lambda layer: jax.tree.map(jnp.zeros_like, layer),
    )


def _excess(scores: PerGroup, extra: PerGroup, spare: Scalar, shift: Scalar) -> Scalar:
    return jnp.sum(extra * jax.nn.sigmoid(scores - shift)) - spare


def _slope(scores: PerGroup, extra: PerGroup, shift: Scalar) -> Scalar:
    shares = jax.nn.sigmoid(scores - shift)
    return jnp.sum(extra * shares * (1 - shares))


@jax.custom_jvp
def _shift(scores: PerGroup, extra: PerGroup, spare: Scalar) -> Scalar:
    """The least shift from 0 up that leaves no excess, by bisection and then one Newton step."""

    def bisect(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        over = _excess(scores, extra, spare, middle) > 0
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    top = jnp.maximum(scores.max(), 0.0) + _SATURATED
    low, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (0 * top, top))
    newton = ratio(_excess(scores, extra, spare, low), _slope(scores, extra, low))
    # The step is negative where the budget does not bind, and may be huge where the slope is flat.
    return low + jnp.clip(newton, 0.0, 1.0)


@_shift.defjvp
def _shift_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """By the implicit function theorem, where the budget binds."""
    scores, extra, spare = primals
    # Older JAX drops this rule from a scan that it has differentiated. So the shift gets its own
    # derivatives from Newton steps at the root, each of which doubles the order that is right.
    shift = root = _shift(*jax.lax.stop_gradient(primals))
    for _ in range(2):
        slope = jnp.where(root > 0, _slope(scores, extra, shift), 0.0)
        excess = _excess(scores, extra, spare, shift)
        shift += ratio(excess - jax.lax.stop_gradient(excess), slope)
    _, change = jax.jvp(partial(_excess, shift=shift), primals, tangents)
    # Elsewhere the shift stays at 0, and `ratio` gives 0 for a slope of 0.
    slope = jnp.where(shift > 0, _slope(scores, extra, shift), 0.0)
    return shift, change * ratio(1.0, slope)


def soft_fill(scores: PerGroup, feasible: FeasibleSet) -> PerGroup:
    """Give each group its minimum and sigmoid(score - shift) of what more it can take.

    The shift is the least, from 0 up, that keeps the budget. This is sort-and-fill with soft edges.
    """
    extra = feasible.upper - feasible.lower
    spare = jnp.clip(feasible.budget - feasible.lower.sum(), 0.0, extra.sum())
    shift = _shift(scores, extra, spare)
    given = extra * jax.nn.sigmoid(scores - shift)
    # The shift is not exact, so what it overspends is taken back. The derivative is that of the
    # exact shift, and needs no such mending.
    overspent = jnp.maximum(given.sum() - spare, 0.0)
    over = jax.lax.stop_gradient(ratio(overspent, given.sum()))
    return feasible.lower + given * (1 - over)


class FeedbackPolicy(AbstractLearnedPolicy):
    """A network scores every resource and group, and `soft_fill` turns scores into amounts.

    Its last outputs, through a sigmoid, give each measure's strength as a share of its ceiling.
    `shape` is the width and depth of the default network, or `None` for the user's own.
    """

    network: Network
    shape: tuple[int, int] | None = eqx.field(static=True)

    def description(self) -> dict[str, Any]:
        if self.shape is None:
            return {"method": "neural", "network": None}
        width, depth = self.shape
        return {"method": "neural", "network": {"width": width, "depth": depth}}

    def scores(self, inputs: Float[Array, " feature"]) -> Allocation:
        shape = self.features.stock.size, self.features.emphasis.size
        outputs = self.network(inputs).ravel()
        return _OUTPUT_GAIN * outputs[: math.prod(shape)].reshape(shape)

    def _inputs(self, observation: Observation) -> Float[Array, " feature"]:
        info = observation.info
        return self.features(info.time, observation.state, observation.used, info.strength_days)

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        scores = self.scores(self._inputs(observation))
        return jax.vmap(soft_fill)(scores, observation.feasible), memory

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        outputs = self.network(self._inputs(observation)).ravel()
        shares = jax.nn.sigmoid(outputs[-self.features.measures :])
        assert observation.info.max_strength is not None
        return observation.info.max_strength * shares
