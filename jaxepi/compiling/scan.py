"""A scan that XLA compiles to one kernel on a CPU, where it would otherwise call dozens a step.

JAX 0.12 does so only if no two parts of a step that could run at once each touch a long array.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.flatten_util import ravel_pytree

from .. import limits
from .xla import is_jax

# With fewer steps × groups, no array is long. With more, the copy would cost too much memory.
_CELLS_WORTH_PACKING = range(2**13, 2**19)


def is_worth_packing(steps: int, groups: int) -> bool:
    """A step of many groups is long beside its calls, and older releases only lose by it."""
    fits = groups <= limits.FEW_GROUPS and steps * groups in _CELLS_WORTH_PACKING
    return fits and is_jax("0.12") and jax.default_backend() == "cpu"


def packed_scan(step: Callable[..., Any], first: Any, scanned: tuple[Any, Any]) -> tuple[Any, Any]:
    """`lax.scan`, which reads the second input at once and writes the first output as one row."""
    unpackers = []

    def packed_step(carry: Any, given: tuple[Any, Any]) -> tuple[Any, tuple]:
        narrow, wide = given
        carry, (output, *others) = step(carry, (narrow, jax.lax.optimization_barrier(wide)))
        row, unpack = ravel_pytree(output)
        unpackers.append(unpack)
        return carry, (row, *others)

    last, (rows, *others) = jax.lax.scan(packed_step, first, scanned)
    return last, (jax.vmap(unpackers[0])(rows), *others)
