"""A population, and the values that the rest of a scenario gives for its groups."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import InputError, listing
from ..io.tables.labels import Labels
from ..population.network import Network
from ..population.population import Population
from .values import Share

Values = Float[np.ndarray, " group"]
Columns = dict[str, Callable[[], Values]]


@dataclass(frozen=True)
class People:
    """What `[population]` gives.

    Attributes:
        population: The groups and their contacts.
        network: The contacts person by person, if they are known.
        columns: By name, a function that reads a column of the group table for these groups.
        notes: What the readers chose, merged or dropped.
    """

    population: Population
    network: Network | None = None
    columns: Columns = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def count(self, amount: float | Share) -> float:
        """People or units, from a number or a share of the population."""
        if isinstance(amount, Share):
            return amount.fraction * np.asarray(self.population.sizes, float).sum()
        return amount

    def by_group(self, value: Any, default: float | None = None) -> Any:
        """Resolve a number, a list, a column or product of columns, or a table by label."""
        labels = self.population.labels
        if isinstance(value, str):
            names = list(self.columns)
            return self.columns[names[Labels(names).position(value, "column of the group table")]]()
        if isinstance(value, list) and value and isinstance(value[0], str):
            return math.prod(map(self.by_group, value))
        if isinstance(value, list):
            if len(value) != len(labels):
                raise InputError(f"the list has {len(value)} values for {len(labels)} groups.")
            return np.array(value)
        if not isinstance(value, dict):
            return value
        default, finder = value.get("default", default), Labels(labels)
        values = np.full(len(labels), np.nan if default is None else default)
        for label, item in value.items():
            if label != "default" or label in labels:
                values[finder.position(label)] = item
        if missing := [label for label, item in zip(labels, values, strict=True) if np.isnan(item)]:
            raise InputError(f"there is no value for {listing(missing)}. Add them, or a default.")
        return values
