"""A population, and the values that the rest of a scenario gives for its groups."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import numpy_for
from ..errors import InputError, listing
from ..models.schedule import Schedule
from ..population.labels import Labels, by_label
from ..population.network import Network
from ..population.population import Population
from .values import Share, Timed, is_array

Values = Float[np.ndarray, " group"]


class Column(NamedTuple):
    """A column of a group table, read when asked for, with a value for each row of the main one.

    A table of coarser age bands repeats a band's `values` in each of its rows, and shares its
    `counts` among them by size.
    """

    values: Callable[[], Float[np.ndarray, " row"]]
    counts: Callable[[], Float[np.ndarray, " row"]]


class GroupColumns(NamedTuple):
    """The columns by name, and the group to which each row, of these sizes, belongs."""

    by_name: dict[str, Column]
    members: Int[np.ndarray, " row"]
    sizes: Float[np.ndarray, " row"]
    groups: int

    def add_up(self, values: Float[np.ndarray, " row"]) -> Values:
        return np.bincount(self.members, values, self.groups)

    def _find(self, name: str) -> Column:
        names = list(self.by_name)
        return self.by_name[names[Labels(names).position(name, "column of the group table")]]

    def mean(self, name: str) -> Values:
        """The mean of a column over the people of each group."""
        values = self._find(name).values()
        # In a group whose rows are all empty, they count alike.
        peopled = self.add_up(self.sizes) > 0
        weights = np.where(peopled[self.members], self.sizes, 1.0)
        totals = self.add_up(weights)
        means = self.add_up(weights / totals[self.members] * values)
        # A group with no row has nobody in it, but a rate of its must still be a valid one.
        return np.where(totals > 0, means, values[0])

    def total(self, factors: list[Any]) -> Any:
        """The sum over each group of a column of counts, or of a product such as size × share."""
        columns = [self._find(name) for name in factors if isinstance(name, str)]
        numbers = [factor for factor in factors if not isinstance(factor, str)]
        rows: Any
        if len(columns) == 1:
            rows = columns[0].counts()
        else:
            rows = math.prod(column.values() for column in columns)
        return math.prod(numbers) * self.add_up(rows)


_NO_COLUMNS = GroupColumns({}, np.zeros(0, int), np.zeros(0), 0)


@dataclass(frozen=True)
class People:
    """What `[population]` gives.

    Attributes:
        population: The groups and their contacts.
        network: The contacts person by person, if they are known.
        columns: Those of the group tables.
        notes: What the readers chose, merged or dropped.
        layer_weights: The weights of those layers whose weight changes with time.
    """

    population: Population
    network: Network | None = None
    columns: GroupColumns = _NO_COLUMNS
    notes: tuple[str, ...] = ()
    layer_weights: dict[str, Schedule] = field(default_factory=dict)

    def count(self, amount: Any) -> Any:
        """People or units, from a number or a share of the population."""
        if isinstance(amount, Share):
            return amount.fraction * np.asarray(self.population.sizes, float).sum()
        return amount

    def counts(self, value: Any) -> Any:
        """People in each group. One number is spread by size, and a share is of each group."""
        sizes = np.asarray(self.population.sizes, float)
        if isinstance(value, str):
            return self.columns.total([value])
        if isinstance(value, list) and isinstance(value[0], str):
            return self.columns.total(value)
        if is_array(value):
            return value.fraction * sizes if isinstance(value, Share) else value
        if not isinstance(value, list | dict):
            return self.count(value) * sizes / sizes.sum()

        def people(item: Any, part: float, size: float) -> Any:
            return item.fraction * size if isinstance(item, Share) else item * part

        if isinstance(value, list):
            self._check_length(value)
            entries = [(item, 1.0) for item in value]
        else:
            entries = self._by_label(value, 0.0)
        found = [
            people(item, part, size) for (item, part), size in zip(entries, sizes, strict=True)
        ]
        return numpy_for(found).array(found)

    def _check_length(self, values: list[Any]) -> None:
        groups = len(self.population.labels)
        if len(values) != groups:
            raise InputError(f"the list has {len(values)} values for {groups} groups.")

    def _by_label(self, table: dict[str, Any], default: Any) -> list[tuple[Any, float]]:
        """Each group's entry, and its share of the people whom that entry covers."""
        labels = self.population.labels
        default = table.get("default", default)
        # A group may itself be called "default".
        named = {key: item for key, item in table.items() if key != "default" or key in labels}
        found = by_label(named, labels, np.asarray(self.population.sizes))
        missing = [label for at, label in enumerate(labels) if at not in found]
        if missing and default is None:
            raise InputError(f"there is no value for {listing(missing)}. Add them, or a default.")
        return [found.get(at, (default, 1.0)) for at in range(len(labels))]

    def varying(self, value: Any, resolve: Callable[[Any], Any] | None = None) -> Any:
        """A value by group, or as `resolve` reads it, or a schedule of such values."""
        resolve = resolve or self.by_group
        if not isinstance(value, Timed):
            return resolve(value)
        values = [resolve(each) for each in value.values]
        return Schedule(value.days, numpy_for(values).broadcast_arrays(*values))

    def by_group(self, value: Any, default: float | None = None) -> Any:
        """Resolve a number, a list, a column or product of columns, or a table by label."""
        if isinstance(value, str):
            return self.columns.mean(value)
        if isinstance(value, list) and value and isinstance(value[0], str):
            return math.prod(map(self.by_group, value))
        if isinstance(value, list):
            self._check_length(value)
            return numpy_for(value).array(value)
        if not isinstance(value, dict):
            return value
        values = [item for item, _ in self._by_label(value, default)]
        return numpy_for(values).array(values)
