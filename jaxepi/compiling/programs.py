"""Functions compiled with the package's options, whose traces a command can keep between runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

import equinox as eqx
import jax

from .._arrays import Function, traced, tracing
from .xla import Options, xla_options


class Use(NamedTuple):
    """How a program is called.

    Attributes:
        donates: Whether it may reuse the memory of its arguments after the first.
        often: Whether a command spends much time in it, so that it is worth optimising.
    """

    donates: bool = False
    often: bool = False


class Store(Protocol):
    def bound(
        self, function: Callable[..., Any], use: Use, arguments: tuple
    ) -> Callable[[], Any] | None:
        """The call, ready to be made. None if it cannot be kept."""


_store: Store | None = None


def keep_programs(store: Store | None) -> None:
    """Only a process that runs no code of the user's may, since a store cannot see that change."""
    global _store
    _store = store


def program(
    function: Function, donates: bool = False, often: bool | Callable[[Any], bool] = False
) -> Function:
    """`eqx.filter_jit`, for a function of the package that takes its arguments by position.

    A kept program is not traced again, so it must not warn or have any other effect. `often` may
    be a test of the first argument.
    """

    @functools.cache
    def jitted(options: Options) -> Callable[..., Any]:
        for_jax: dict[str, Any] = {"compiler_options": dict(options)}
        return eqx.filter_jit(function, donate="all-except-first" if donates else "none", **for_jax)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if tracing() or traced(arguments):  # Only the outermost program can be given options.
            return jitted(())(*arguments)
        if _store is not None:
            use = Use(donates, often(arguments[0]) if callable(often) else often)
            if kept := _store.bound(function, use, arguments):
                return kept()
        return jitted(xla_options())(*arguments)

    return cast(Function, call)


def shapes_only(function: Function) -> Function:
    """Give the shapes of its result and compute nothing. A command keeps them, as a program's."""
    jitted = jax.jit(function)  # It keeps its traces.

    @functools.wraps(function)
    def shapes(*arguments: Any) -> Any:
        return jitted.eval_shape(*arguments)

    kept = program(shapes)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return shapes(*arguments) if _store is None or traced(arguments) else kept(*arguments)

    return cast(Function, call)


def is_built_in(part: object) -> bool:
    """Whether a model, a policy or a solver is the package's own, and so known to it."""
    return type(part).__module__.startswith("jaxepi.")
