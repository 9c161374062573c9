"""Loops that Numba compiles, random numbers for them, and threads to run them on.

Without Numba the same loops run as plain Python, with the same results, far more slowly.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import UInt32, UInt64

from .. import limits

try:
    import numba.extending
except ModuleNotFoundError:
    numba = None

COMPILED = numba is not None

# SplitMix64's increment, which is 2⁶⁴ over the golden ratio, and the factors of its hash.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into its callers. It may make no array, so no reference is counted."""
    if numba is None:
        return function
    return numba.extending.register_jitable(_nrt=False, forceinline=True)(function)


@functools.cache
def _source_digest() -> str:
    """Of this folder, which holds every compiled loop and all the constants in them."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a function that Python calls. It lets other threads run."""
    if numba is None:
        return function
    # Numba watches only this function's own file, and would keep old code for those that it calls.
    # It names its cache by the function, so other sources get another cache.
    function.__qualname__ += f"_{_source_digest()}"
    options: dict[str, Any] = {"nogil": True, "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no folder in which it may keep its cache.
        return numba.njit(**options)(function)


def _ignore_overflow() -> None:
    """The hashes wrap around by design, and in plain Python NumPy would warn of that."""
    np.seterr(over="ignore")


@contextmanager
def threads() -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over every core."""
    pool = ThreadPoolExecutor(limits.cores(), initializer=_ignore_overflow)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def run_seeds(seed: int, stage: int, runs: int) -> UInt64[np.ndarray, " run"]:
    """A seed for each run. Runs of one `stage` are independent of those of any other."""
    return np.random.SeedSequence([seed, stage]).generate_state(runs, np.uint64)


@compiled
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    return bits ^ (bits >> np.uint64(31))


@compiled
def uniform(seed: np.uint64, drawn: UInt32[np.ndarray, " stream"], stream: int) -> float:
    """The next number of a stream, by SplitMix64 (Steele, Lea and Flood, 2014).

    Each person has streams of their own, so a change of plan leaves the luck of others as it was.
    """
    drawn[stream] += 1
    start = _mix(seed + _GOLDEN * np.uint64(stream))
    bits = _mix(start + _GOLDEN * np.uint64(drawn[stream]))
    # A double holds the top 53 bits exactly, so the result never rounds up to 1.
    return float(bits >> np.uint64(11)) * 2.0**-53


@compiled
def exponential(seed: np.uint64, drawn: UInt32[np.ndarray, " stream"], stream: int) -> float:
    return -np.log(1.0 - uniform(seed, drawn, stream))


@compiled
def shuffle(items: Any, seed: np.uint64, drawn: UInt32[np.ndarray, " stream"], stream: int) -> None:
    for last in range(len(items) - 1, 0, -1):
        other = int(uniform(seed, drawn, stream) * (last + 1))
        items[last], items[other] = items[other], items[last]
