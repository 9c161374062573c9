"""Contacts as a file lists them, before they are filtered and merged."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from .table import Column

Measure = Callable[[], Float[np.ndarray, " record"]]


@dataclass
class Contacts:
    """What every network format is read into.

    Attributes:
        names: Each person's id.
        first: One end of each record, as a position in `names`.
        second: The other end.
        measures: By role (`time`, `weight`, `duration`, `distance`), a function that reads it
            for every record. A faulty column is thus an error only if a filter needs it.
        attributes: Text values for each person.
        notes: What was chosen or skipped.
    """

    names: Column
    first: Int[np.ndarray, " record"]
    second: Int[np.ndarray, " record"]
    measures: dict[str, Measure] = field(default_factory=dict)
    attributes: dict[str, Column] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
