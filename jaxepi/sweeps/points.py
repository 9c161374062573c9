"""The points of a sweep: a grid, or a table with one scenario in each row."""

import contextlib
import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, about, listing, warn
from ..io.tables.samples import read_samples
from ..io.text.files import FileLike, as_file
from ..scenario.load import Scenario
from ..scenario.schema import SupplySection
from ..scenario.settings import keys_behind, overridden, undone, validated
from ..scenario.values import plain_key

Columns = Mapping[str, Iterable[Any]]

# The keys that may change the shapes or the structure of a task, and so its compiled programs.
_SHAPING = (
    "time.days",
    "time.run_out_days",
    "time.step",
    "time.decision_days",
    "population.",
    "solver.",
    "disease.closure",
)
_MOST_VALUES_CHECKED = 100


@dataclass(frozen=True)
class Points:
    """Values by key. A grid's points are made on demand, the last key changing fastest."""

    columns: dict[str, list[Any]]
    is_grid: bool
    files: tuple[Path, ...] = ()  # The table that they were read from, if any.

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(map(len, self.columns.values()))
        return sizes if self.is_grid else sizes[:1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def positions(self, index: Any) -> Sequence[Any]:
        """For each key, where in its column these points' values are."""
        if self.is_grid:
            return np.unravel_index(index, self.shape)
        return [index] * len(self.columns)

    def __getitem__(self, index: int) -> dict[str, Any]:
        places = zip(self.columns.items(), self.positions(index), strict=True)
        return {key: values[at] for (key, values), at in places}

    def lines(self) -> np.ndarray:
        """A row of points for each line along the longest axis that leaves the shapes alone.

        Numbers are in order along it. Without such an axis, each point is a line of its own.
        """
        every = np.arange(len(self))
        keys = list(self.columns)
        axes = [at for at, key in enumerate(keys) if self.is_grid and not key.startswith(_SHAPING)]
        if not axes:
            return every[:, None]
        axis = max(axes, key=self.shape.__getitem__)
        values = np.array(self.columns[keys[axis]])
        lines = np.moveaxis(every.reshape(self.shape), axis, -1).reshape(-1, len(values))
        return lines[:, values.argsort()] if np.issubdtype(values.dtype, np.number) else lines

    def order(self) -> np.ndarray:
        """The points, with those of one horizon and population together, to share batches."""
        every = np.arange(len(self))
        ranks = []
        for (key, values), at in zip(self.columns.items(), self.positions(every), strict=True):
            if key.startswith(_SHAPING):
                # As text, since a column may mix numbers with words.
                _, rank = np.unique([str(value) for value in values], return_inverse=True)
                ranks.append(rank[at])
        return np.lexsort([every, *ranks])  # The last key sorts first.


def is_supply(key: str) -> bool:
    """Whether a key bounds a plan, as `vaccination.per_day` and `resources.tests.stock` do."""
    section, *parts = [plain_key(part) for part in key.split(".")]
    if section in ("resources", "capacities", "stockpiles", "measures"):
        parts = parts[1:]  # The first is the user's own name.
    limits = {*SupplySection.model_fields, "max_strength", "total", "decision_days"}
    limits |= {"shelf_days", "wastage"}
    return bool(parts) and parts[0] in limits


def _values(key: str, given: Iterable[Any]) -> list[Any]:
    values = []
    if isinstance(given, Iterable) and not isinstance(given, str):
        values = [value.item() if hasattr(value, "item") else value for value in given]
        values = [str(value) if isinstance(value, datetime.date) else value for value in values]
    if not values or not all(isinstance(value, int | float | str) for value in values):
        raise InputError(f"{key}: give a list of numbers, or of text such as '0.6%'.")
    return values


def make_points(
    scenario: Scenario, grid: Columns | None, samples: Columns | FileLike | None
) -> Points:
    if (grid is None) == (samples is None):
        raise InputError("A sweep needs either a grid (--vary) or a table of samples (--samples).")
    given: Any = samples if grid is None else grid
    files = ()
    if not hasattr(given, "keys"):  # A data frame has keys, though it is no `Mapping`.
        file = as_file(given)
        files = (Path(file.file),)
        given = read_samples(file)
    columns = {str(key): _values(key, given[key]) for key in given}
    points = Points(columns, is_grid=grid is not None, files=files)
    sizes = {len(values) for values in points.columns.values()}
    if not sizes or (len(sizes) > 1 and not points.is_grid):
        raise InputError(
            "Give at least one key; in a table of samples, each has equally many values."
        )
    limits.check("scenarios", math.prod(points.shape), limits.SCENARIOS, "Use fewer values.")
    for key, values in points.columns.items():
        if points.is_grid and len(set(values)) < len(values):
            raise InputError(f"{key}: a value is there twice. Remove it.")
        with about(scenario.path):
            _check_key(scenario, key, values)
    with about(scenario.path):
        _check_effect(scenario, points)
    return points


def _check_effect(scenario: Scenario, points: Points) -> None:
    """The table of a key that can have no effect would say that the key does not matter."""
    keys = list(points.columns)
    document = scenario.document
    # A value that is refused only fails its own scenarios, but this refuses one key spelt twice.
    overridden(document, points[0])
    behind = {key: keys_behind(scenario.sections, key) for key in keys}
    if unused := [key for key in keys if not behind[key]]:
        raise InputError(
            f"{listing(unused)} stands nowhere in the scenario, so it cannot be swept."
        )

    def replaced(by: Iterable[str]) -> list[str]:
        by = list(by)
        direct = undone(document, keys, by)
        return [
            key for key in keys if key in direct or undone(document, behind[key], by) == behind[key]
        ]

    if of_fit := replaced(["fit", "forecast"]):
        raise InputError(f"{listing(of_fit)} cannot be swept, since a sweep fits nothing.")
    uncertainty = scenario.problem.uncertainty
    drawn = [] if uncertainty is None else replaced(uncertainty.keys)
    # Other files of draws may hold other keys. Each point then gives its own warning.
    if drawn and not undone(document, keys, by=["uncertainty.draws"]):
        raise InputError(
            f"{listing(drawn)} cannot be swept, since the draws take its place. Take it out of "
            "[uncertainty], or sweep another key."
        )
    for key in undone(document, scenario.changed_keys, by=keys):
        warn(f"{key!r} is set, but to no effect: the values swept take its place.")


def _check_key(scenario: Scenario, key: str, values: list[Any]) -> None:
    """One bad value only fails its own scenarios, but a key that takes none is a mistake."""
    # The first value is tried last, so that it is the one that an error speaks of.
    for value in values[1:_MOST_VALUES_CHECKED]:
        with contextlib.suppress(InputError):
            validated(overridden(scenario.document, {key: value}))
            return
    validated(overridden(scenario.document, {key: values[0]}))
