"""Array helpers that work on concrete and traced values alike."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from .errors import InputError


@runtime_checkable
class HasArray(Protocol):
    """Such as a pandas or an xarray object."""

    def __array__(self) -> np.ndarray: ...


Numbers = ArrayLike | Sequence[Any] | HasArray
Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def traced(*trees: Any) -> bool:
    """Whether any value is being traced, and so cannot be inspected."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def tracing() -> bool:
    """Whether operations are being staged for compilation, even those on concrete values."""
    return isinstance(jax.device_put(0), Tracer)


def numpy_for(*values: Any) -> Any:
    """NumPy, which compiles nothing, unless a value is traced."""
    return jnp if traced(*values) else np


def on_host(arithmetic: Callable[..., Any], *values: Any) -> Any:
    """A few operations, by NumPy unless a value is traced, since JAX would compile each."""
    if traced(*values):
        return arithmetic(*values)
    return jax.device_put(arithmetic(*jax.device_get(values)))


def stop_gradient(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient` for a pytree that may hold functions too."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if traced(leaf) else leaf, tree)


def floats(
    name: str, value: Numbers, *, low: float = 0.0, high: float = np.inf, positive: bool = False
) -> Float[Array, "..."]:
    """Convert to the caller's precision, checking the range of every value that is concrete."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if traced(value):
        return jnp.asarray(value, dtype)
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be made of numbers, not {str(value)[:60]!r}.") from None
    bad = ~(np.abs(array) <= np.finfo(dtype).max) | (array < low) | (array > high)
    if positive:
        bad |= array <= 0
    if bad.any():
        wanted = "above 0" if positive else f"at least {low:g}" if low > -np.inf else "a number"
        wanted += f" and at most {high:g}" if high < np.inf else " and finite"
        raise InputError(f"{name} must be {wanted}, but {array[bad].flat[0]:g} was given.")
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(dtype))


def number(name: str, value: Numbers, *, high: float = np.inf) -> Float[Array, ""]:
    converted = floats(name, value, high=high)
    if converted.ndim:
        raise InputError(f"{name} must be one number, but has shape {converted.shape}.")
    return converted


def check_per_group(name: str, value: Float[Array, "..."], groups: int) -> None:
    if value.shape not in ((), (groups,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {groups} groups, "
            f"but has shape {value.shape}."
        )


def _precision() -> str:
    """Recent GPUs round a product in float32 to about 3 digits, unless they are told not to.

    A CPU never does, and on JAX 0.12.2, telling it makes a product with a vector 7 times slower.
    """
    return "default" if jax.default_backend() == "cpu" else "highest"


def dot(a: ArrayLike, b: ArrayLike) -> Float[Array, "..."]:
    """`a @ b` in full precision."""
    return jnp.matmul(a, b, precision=_precision())


def group_sum(values: Float[Array, "*batch group"]) -> Float[Array, "*batch"]:
    """The sum over the last axis, as a product, which a CPU does in half the time."""
    return dot(values, jnp.ones(values.shape[-1], values.dtype))


def full_precision(function: Function) -> Function:
    """The same for every product inside a function, such as those of a user's model or network."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision(_precision()):
            return function(*arguments, **options)

    return cast(Function, wrapped)


def ratio(top: ArrayLike, bottom: ArrayLike) -> Float[Array, "..."]:
    """Divide, giving 0 and a finite gradient where nobody is in the denominator.

    The derivative squares the denominator, so one whose square underflows counts as nobody.
    """
    some = jnp.asarray(bottom) > float(jnp.finfo(jnp.result_type(bottom, float)).tiny) ** 0.45
    return jnp.where(some, top / jnp.where(some, bottom, 1.0), 0.0)


def lesser(value: ArrayLike, cap: ArrayLike) -> Float[Array, "..."]:
    """A minimum whose whole gradient goes to `value` at a tie, where JAX's own would halve it."""
    return jnp.where(jnp.greater(value, cap), cap, value)


def stack(rows: Sequence[Float[Array, "*shape"]], like: Float[Array, "*shape"]) -> Array:
    """`jnp.stack`, for a list that may be empty, as that of the resources may."""
    return jnp.stack(rows) if rows else jnp.zeros((0, *like.shape), like.dtype)


def linear_solve(product: Callable[[Array], Array], right: Array, restarts: int) -> Array:
    """The x at which `product(x)` is `right`, by GMRES."""

    def gmres(product: Callable[[Array], Array], right: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            options = {"tol": 1e-9, "maxiter": restarts, "solve_method": "incremental"}
            return jax.scipy.sparse.linalg.gmres(product, right, **options)[0]

    # GMRES scales its tolerance by the right side, so reverse mode must not look inside it.
    return jax.lax.custom_linear_solve(product, right, gmres, gmres)


def names(given: object) -> tuple[str, ...]:
    """One name or several, each once."""
    listed = given if isinstance(given, list | tuple) else [given]
    return tuple(dict.fromkeys(map(str, listed)))


def select(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
