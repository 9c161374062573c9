"""A scan whose state travels as separate rows, whatever the step does to stack them.

A model takes a state apart by compartment, and stacks the changes again. XLA cancels such pairs in
a forward pass, but not in its derivatives, where they then take most of the time. So they are
cancelled in the step's jaxpr, before it is differentiated. Any other operation sees whole arrays.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

_MOST_ROWS = 24
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "max", "min", "gt", "lt", "select_n"}


class _Rows(tuple):
    """An array, as its slices along the first axis."""


def _whole(value: Any) -> Any:
    return jnp.stack(value) if isinstance(value, _Rows) else value


def _bind(equation: core.JaxprEqn, *arrays: Any) -> Any:
    primitive = equation.primitive
    return primitive.bind(*arrays, **primitive.get_bind_params(equation.params))


def _by_rows(equation: core.JaxprEqn, values: list[Any]) -> Sequence[Any] | None:
    """The results of an equation with an operand in rows, if it need not be stacked for them."""
    name = equation.primitive.name
    params = equation.params
    first = values[0]
    ends: Any = (equation.invars[0].aval, equation.outvars[0].aval)
    before, after = (end.shape for end in ends)
    if name == "jit":
        return _evaluate(params["jaxpr"], values)
    if name == "concatenate" and params["dimension"] == 0 and after[0] <= _MOST_ROWS:
        return [_Rows(row for value in values for row in value)]
    if name == "unstack" and params["axis"] == 0:
        return first
    if name == "split" and params["axis"] == 0 and all(params["sizes"]):
        return [_Rows(first[a:b]) for a, b in pairwise(accumulate(params["sizes"], initial=0))]
    if name == "slice" and after[0] and after[1:] == before[1:] and params["strides"] is None:
        return [_Rows(first[params["start_indices"][0] : params["limit_indices"][0]])]
    if name == "squeeze" and params["dimensions"] == (0,):
        return first
    if name == "reduce_sum" and params["axes"] == (0,):
        return [reduce(jnp.add, first)]
    if name in _ELEMENTWISE and after[0]:
        rows = (list(v) if isinstance(v, _Rows) or jnp.ndim(v) else [v] for v in values)
        repeated = (each * (after[0] // len(each)) for each in rows)
        return [_Rows(_bind(equation, *row) for row in zip(*repeated, strict=True))]
    return None


def _apply(equation: core.JaxprEqn, values: list[Any]) -> Sequence[Any]:
    if equation.primitive.name == "stack" and equation.params["axis"] == 0:
        return [_Rows(map(_whole, values))]
    if (
        equation.outvars
        and any(isinstance(value, _Rows) for value in values)
        and (found := _by_rows(equation, values))
    ):
        return found
    found = _bind(equation, *map(_whole, values))
    return found if equation.primitive.multiple_results else [found]


def _evaluate(closed: Any, values: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *values], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        found = _apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]


def scan_by_rows(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any, checkpoint: bool = False
) -> tuple[Any, Any]:
    """`jax.lax.scan`. With `checkpoint`, reverse mode keeps only what is carried."""
    structure = jax.tree.structure(start)

    def apart(carry: Any) -> list[Any]:
        leaves = jax.tree.leaves(carry)
        return [tuple(x) if x.ndim == 2 and 0 < len(x) <= _MOST_ROWS else x for x in leaves]

    def together(parts: list[Any]) -> Any:
        return structure.unflatten(jnp.stack(x) if isinstance(x, tuple) else x for x in parts)

    def traced_step(parts: list[Any], given: Any) -> tuple[list[Any], Any]:
        carry, kept = step(together(parts), given)
        return apart(carry), kept

    def by_rows(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(traced_step, return_shape=True)(*arguments)
        found = _evaluate(closed, jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(map(_whole, found))

    body = eqx.filter_checkpoint(by_rows, prevent_cse=False) if checkpoint else by_rows
    parts, kept = jax.lax.scan(body, apart(start), inputs)
    return together(parts), kept
