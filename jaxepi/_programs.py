"""Compiled functions whose traces a command can keep from one run to the next."""

import functools
from collections.abc import Callable
from typing import Any, Literal, Protocol, cast

import equinox as eqx

from ._arrays import Function, traced, tracing


class Store(Protocol):
    def call(self, function: Callable[..., Any], donates: bool, arguments: tuple) -> Any: ...


_store: Store | None = None


def keep_programs(store: Store | None) -> None:
    """Only a process that runs no code of the user's may, since a store cannot see that change."""
    global _store
    _store = store


def program(function: Function, donate: Literal["none", "all-except-first"] = "none") -> Function:
    """`eqx.filter_jit`, for a function of the package that takes its arguments by position.

    A kept program is not traced again, so it must not warn or have any other effect.
    """
    jitted = eqx.filter_jit(function, donate=donate)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _store is None or tracing() or traced(arguments):
            return jitted(*arguments)
        return _store.call(function, donate != "none", arguments)

    return cast(Function, call)


def is_built_in(part: object) -> bool:
    """Whether a model, a policy or a solver is the package's own, and so known to it."""
    return type(part).__module__.startswith("jaxepi.")
