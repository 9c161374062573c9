"""A network for the cost still to come, and the policy that is greedy under it."""

from itertools import pairwise
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import ratio
from ..control.limits.base import PerResource
from ..control.lowered.base import Observation
from ..control.lowered.heun import StepInfo, heun_step, terminal_cost
from ..control.problem import Problem
from ..models.base import Allocation, Scalar
from .features import AbstractLearnedPolicy

Activation = Literal["silu", "relu", "tanh"]
Moments = Float[Array, "layer 2 width"]

# Outputs are the asinh of up to hundreds of units, so several times what a fresh layer gives.
_OUTPUT_GAIN = 3.0
# The sinh of this, 5e12, can still be squared in float32.
_LARGEST_OUTPUT = 30
# Batch normalisation's usual guard against a unit that does not vary.
_LEAST_VARIANCE = 1e-5


class ValueNetwork(eqx.Module):
    """A perceptron with one output, and optionally batch normalisation before each activation.

    `gains` holds the shift and the gain that follow the normalisation of every hidden unit.
    `moments` holds its running mean and variance, and is not trained.
    """

    layers: list[eqx.nn.Linear]
    gains: Float[Array, "layer 2 width"]
    moments: Moments
    activation: Activation = eqx.field(static=True)
    batch_norm: bool = eqx.field(static=True)

    def __init__(
        self,
        inputs: int,
        width: int,
        depth: int,
        activation: Activation,
        batch_norm: bool,
        key: PRNGKeyArray,
    ):
        sizes = pairwise([inputs, *[width] * depth, 1])
        keys = jax.random.split(key, depth + 1)
        self.layers = [
            eqx.nn.Linear(fan_in, fan_out, key=layer_key)
            for (fan_in, fan_out), layer_key in zip(sizes, keys, strict=True)
        ]
        self.gains = jnp.stack([jnp.zeros((depth, width)), jnp.ones((depth, width))], axis=1)
        self.moments = self.gains  # A mean of 0 and a variance of 1.
        self.activation = activation
        self.batch_norm = batch_norm

    def _forward(self, x: Float[Array, " feature"], batch: str | None) -> tuple[Scalar, Moments]:
        *hidden, last = self.layers
        seen = []
        for layer, (shift, gain), moments in zip(hidden, self.gains, self.moments, strict=True):
            x = layer(x)
            mean, variance = jax.lax.stop_gradient(moments)
            if batch is not None:
                mean = jax.lax.pmean(x, batch)
                variance = jax.lax.pmean((x - mean) ** 2, batch)
            seen.append(jnp.stack([mean, variance]))
            if self.batch_norm:
                x = shift + gain * (x - mean) / jnp.sqrt(variance + _LEAST_VARIANCE)
            x = getattr(jax.nn, self.activation)(x)
        return _OUTPUT_GAIN * last(x)[0], jnp.stack(seen)

    def __call__(self, x: Float[Array, " feature"]) -> Scalar:
        return self._forward(x, None)[0]

    def on_batch(
        self, batch: Float[Array, "batch feature"]
    ) -> tuple[Float[Array, " batch"], Moments]:
        """Outputs normalised by the batch itself, and the batch's moments."""
        outputs, moments = jax.vmap(lambda x: self._forward(x, "batch"), axis_name="batch")(batch)
        return outputs, moments[0]  # Every member has the same.


class MarkovState(NamedTuple):
    """All that the future depends on, beside the time."""

    state: Float[Array, "*batch row group"]
    used: Float[Array, "*batch resource"]


class GreedyPolicy(AbstractLearnedPolicy):
    """Pick the vertex of the budget set that sort-and-fill finds on the gradient of Q.

    Q(S, A) = R + δ V(S′), as a cost. The network gives asinh(V / unit), so that values many
    orders of magnitude apart are learned to one relative accuracy.
    """

    network: ValueNetwork
    scale: Scalar

    def description(self) -> dict[str, Any]:
        depth, _, width = self.network.gains.shape
        network = {
            "width": width,
            "depth": depth,
            "activation": self.network.activation,
            "batch_norm": self.network.batch_norm,
        }
        return {"method": "q-learning", "network": network}

    def unit(self, problem: Problem, time: Scalar) -> Scalar:
        """A small cost, which shrinks with the discount and with the time left."""
        # Targets are divided by it, so neither factor may reach 0.
        left = jnp.maximum(1 - time / problem.grid.horizon, 0.5 / problem.steps)
        weight = jnp.maximum(problem.discount**time, jnp.finfo(left.dtype).eps ** 2)
        return self.scale * weight * left

    def value(self, problem: Problem, time: Scalar, position: MarkovState) -> Scalar:
        """The discounted cost from a time on."""
        output = self.network(self.features(time, *position))
        unit = self.unit(problem, time)
        return unit * jnp.sinh(jnp.clip(output, -_LARGEST_OUTPUT, _LARGEST_OUTPUT))

    def q(self, problem: Problem, observation: Observation, allocation: Allocation) -> Scalar:
        cost, position = outcome(problem, observation, allocation)
        to_come = self.value(problem, observation.info.time + problem.step, position)
        return cost + jnp.where(is_last(problem, observation.info), 0.0, to_come)

    def priorities(self, problem: Problem, observation: Observation) -> Allocation:
        """-∂Q/∂A, taken where every group gets the same share of what it could."""
        feasible = observation.feasible
        extra = feasible.upper - feasible.lower
        spare = jnp.minimum(feasible.budget - feasible.lower.sum(axis=-1), extra.sum(axis=-1) / 2)
        even = feasible.lower + extra * ratio(spare, extra.sum(axis=-1))[:, None]
        return -jax.grad(lambda allocation: self.q(problem, observation, allocation))(even)

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        return observation.feasible.vertex(self.priorities(problem, observation)), memory


def outcome(
    problem: Problem, observation: Observation, allocation: Allocation
) -> tuple[Scalar, MarkovState]:
    """The cost of one step, and where it leads."""
    after = heun_step(problem, observation.info, observation.state, allocation, observation.force)
    last = is_last(problem, observation.info)
    closing = jnp.where(last, terminal_cost(problem, after.state), 0.0)
    used = observation.used + problem.step * allocation.sum(axis=-1)
    return after.cost.sum() + closing, MarkovState(after.state, used)


def is_last(problem: Problem, info: StepInfo) -> Array:
    return info.number == problem.steps - 1
