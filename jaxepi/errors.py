"""The package's one error and one warning, and helpers that word them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used, but may not mean what its author intended."""


_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


def warn(message: str) -> None:
    held_back = _HELD_BACK.get()
    if held_back is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    else:
        held_back.append(message)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Hold warnings back in a list. Unlike a filter of `warnings`, this spares other threads."""
    held_back: list[str] = []
    token = _HELD_BACK.set(held_back)
    try:
        yield held_back
    finally:
        _HELD_BACK.reset(token)


@contextmanager
def about(place: object) -> Iterator[None]:
    """Put the place in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def install(extra: str) -> str:
    """Say how to get a missing extra. The package is installed from its source, not by name."""
    return f'Install the {extra} extra: pip install ".[{extra}]" in a clone of jaxepi.'


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote a few names for a message."""
    quoted = [repr(str(name)[:60]) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Say that `name` is no valid `kind`, and offer the nearest one."""
    by_folded = {str(choice).casefold(): str(choice) for choice in valid}
    message = f"unknown {kind} {str(name)[:60]!r}."
    if not by_folded:
        return f"{message} There is none to choose from."
    nearest = difflib.get_close_matches(str(name)[:60].casefold(), by_folded, n=1, cutoff=0.4)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    return f"{message}{hint} The choices are {listing(by_folded.values())}."


def position(kind: str, name: object, valid: tuple[str, ...]) -> int:
    """Find a name among the valid ones, or refuse it. Named groups also answer to their number."""
    if (
        kind == "group"
        and type(name) is int
        and 0 <= name < len(valid)
        and not any(map(str.isdigit, valid))
    ):
        return name
    if str(name) not in valid:
        raise InputError(unknown(kind, name, valid))
    return valid.index(str(name))


def check_count(name: str, value: object, least: int = 1, most: int = 10_000_000) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return value


def check_seed(seed: object) -> int:
    return check_count("seed", seed, least=0, most=2**31 - 1)
