"""Limits on the size of input. Each is checked before the memory it guards is taken."""

import math
import os

from .errors import InputError

FILE_BYTES = 2**29
UNPACKED_BYTES = 2**29
LINE_BYTES = 2**20
ROWS = 50_000_000
COLUMNS = 20_000
CELLS = 200_000_000
SCENARIO_BYTES = 2**20
NESTING = 64
PEOPLE = 50_000_000
GROUPS = 1_000_000
DENSE_GROUPS = 5_000
TIERS = 20
COMPARTMENTS = 200
SCENARIOS = 10_000_000
STEPS = 1_000_000
STEPS_TIMES_GROUPS = 200_000_000
STEPS_TIMES_GROUPS_KEPT = 3_000_000
KNOTS = 2_000
DRIFT_MOVES = 100_000_000
DRAWS_TIMES_STEPS = 20_000_000
DRAWS_TIMES_STEPS_TIMES_GROUPS = 600_000_000
STATE_SIZE_BY_PERSON = 200_000_000

FEW_GROUPS = 256
"""Up to this many, a matrix is held dense, and R0 is found by squaring it."""

QUARTER = 91
"""Counts and history are padded to whole quarters of so many days, so that few shapes arise."""


def whole_quarters(days: float) -> int:
    """Days, rounded up. The margin keeps round-off from adding a quarter."""
    return QUARTER * math.ceil(days / QUARTER - 1e-6)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check(what: str, count: float, limit: int, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{count:,.0f} {what} is past the limit of {limit:,}. {remedy}")
