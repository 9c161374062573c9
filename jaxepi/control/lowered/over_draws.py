"""Running something in each draw of a problem, in bounded memory and on every device."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from ..._arrays import full_precision
from ..definition import AbstractProblem, draw_count, in_draw, run_size

# What reverse mode keeps of a run, in numbers for each step, group, and row or resource.
_TAPE = 40


def step_tape(problem: AbstractProblem) -> int:
    """The numbers that reverse mode keeps of one step of one draw."""
    return _TAPE * run_size(problem) // problem.steps


def _devices() -> list[Any]:
    """Those that share the futures. Inside a sweep, each device has scenarios of its own.

    They are the same however few the futures are. A result stays on its devices, and JAX refuses
    to use it in a program for others, as when a plan is tested on more draws than it was made for.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return jax.local_devices()[:1]
    return jax.local_devices()


def over_draws(
    function: Callable[..., tuple[Any, Any]],
    problem: AbstractProblem,
    by_draw: tuple = (),
    size: int = 0,
) -> tuple[Any, Any]:
    """Call `function(draw, *its_own)`. Average the first of its two results, and stack the second.

    Draws are split among the devices, and vmapped in chunks that fit the memory limit if each takes
    `size` numbers, by default those of a differentiated run. Reverse mode repeats a chunk's work,
    and so keeps only one at a time.
    """
    # A batch of one would turn products with vectors into slower ones.
    if problem.uncertainty is None:
        mean, each = function(problem, *jax.tree.map(lambda leaf: leaf[0], by_draw))
        return mean, jax.tree.map(lambda leaf: leaf[None], each)

    size = size or _TAPE * run_size(problem)
    count = draw_count(problem)
    devices = _devices()
    fitting = max(int(problem.uncertainty.memory_limit // (size * problem.step.itemsize)), 1)
    chunks = -(-count // (fitting * len(devices)))
    width = len(devices) * -(-count // (chunks * len(devices)))
    # The chunks are equal, so as to share one program. Draws that only fill them up weigh nothing.
    numbers = np.arange(chunks * width).reshape(chunks, width)
    weights = jnp.asarray((numbers < count) / count, problem.step.dtype)

    def one(parts: dict[str, PyTree], *rest: Any) -> tuple[Any, Any]:
        return function(in_draw(problem, parts), *rest)

    def chunk(weights: Float[Array, " draw"], own: tuple) -> tuple[Any, Any]:
        if len(devices) > 1:
            split = NamedSharding(Mesh(np.array(devices), "draw"), PartitionSpec("draw"))
            own = jax.lax.with_sharding_constraint(own, split)
        parts, each = jax.vmap(one, axis_size=width)(*own)
        weighted = full_precision(lambda part: jnp.tensordot(weights, part, 1))
        return jax.tree.map(weighted, parts), each

    given = problem.uncertainty.draws.parts, *by_draw
    if numbers.shape == (1, count):
        return chunk(weights[0], given)

    def add(total: Any, part: tuple) -> tuple[Any, Any]:
        mean, each = eqx.filter_checkpoint(chunk)(*part)
        return jax.tree.map(jnp.add, total, mean), each

    scanned = weights, jax.tree.map(lambda leaf: leaf[numbers % count], given)
    shapes = jax.eval_shape(chunk, *jax.tree.map(lambda leaf: leaf[0], scanned))[0]
    nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    mean, each = jax.lax.scan(add, nothing, scanned)
    return mean, jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:])[:count], each)


def map_draws(function: Callable[[Any], Any], problem: AbstractProblem) -> Any:
    """Stack `function(draw)`, where each draw is a problem with nothing uncertain."""
    return over_draws(lambda draw: (None, function(draw)), problem)[1]
