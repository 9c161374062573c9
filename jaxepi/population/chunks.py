"""Work through long arrays in pieces that fit the cache, on several cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

THREADS = min(os.cpu_count() or 1, 8)
_PIECE = 2**18


def in_pieces(work: Callable[[slice], Result], length: int, size: int = _PIECE) -> list[Result]:
    pieces = [slice(start, start + size) for start in range(0, max(length, 1), size)]
    if len(pieces) == 1:
        return [work(pieces[0])]
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(work, pieces))
