"""Contacts as a file lists them, before they are filtered and merged."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ... import limits
from ...errors import InputError
from ..text.numbers import parse
from ..text.table import Column
from .people_columns import role_of

OPEN_ENDS = {"time": -np.inf, "end": np.inf}
Measure = Callable[[], Float[np.ndarray, " record"]]


def as_seconds(time: Any) -> float:
    """A number as it is; a date, or its ISO text, as seconds since 1970, in UTC unless it says."""
    if isinstance(time, int | float):
        return time
    try:
        moment = datetime.datetime.fromisoformat(str(time))
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{time!r:.60} is no number, and no time such as 2021-01-31 08:00."
        ) from None


@dataclass
class Contacts:
    """What every network format is read into.

    Attributes:
        names: Each person's id.
        first: One end of each record, as a position in `names`.
        second: The other end.
        measures: By role (`time`, `end`, `weight`, `duration`, `distance`), a function that reads
            it for every record. A faulty column is thus an error only if a filter needs it.
        attributes: Text values for each person.
        notes: What was chosen or skipped.
        sure_of_weights: Whether the file says that they are weights, and it is no guess.
    """

    names: Column
    first: Int[np.ndarray, " record"]
    second: Int[np.ndarray, " record"]
    measures: dict[str, Measure] = field(default_factory=dict)
    attributes: dict[str, Column] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sure_of_weights: bool = True

    @classmethod
    def weighted(
        cls, names: Column, first: Column, second: Column, weights: Column, notes: list[str]
    ) -> "Contacts":
        measures: dict[str, Measure] = {"weight": lambda: weights} if np.any(weights != 1) else {}
        return cls(names, first, second, measures, notes=notes)


Fields = dict[str, str]


class GraphBuilder:
    """Collects the nodes and edges of a graph format, one at a time."""

    def __init__(self) -> None:
        self.nodes: dict[str, Fields] = {}
        self.edges: list[tuple[str, str, Fields]] = []
        self.notes: list[str] = []

    @classmethod
    def of(cls, graph: Any) -> "GraphBuilder":
        """From a graph that NetworkX has read."""

        def as_fields(record: dict) -> Fields:
            return {str(key): str(value) for key, value in record.items() if value is not None}

        found = cls()
        for name, record in graph.nodes(data=True):
            found.node(str(name), as_fields(record))
        for source, target, record in graph.edges(data=True):
            found.edge(str(source), str(target), as_fields(record))
        return found

    def node(self, name: str | None, fields: Fields) -> None:
        if not name:
            raise InputError(f"node {len(self.nodes) + 1} has no id. Give it one.")
        if name in self.nodes:
            raise InputError(f"two nodes have the id {name[:60]!r}. Give each its own.")
        self.nodes[name] = fields

    def edge(self, source: str | None, target: str | None, fields: Fields) -> None:
        if not source or not target:
            raise InputError(f"edge {len(self.edges) + 1} lacks a source or a target. Complete it.")
        self.edges.append((source, target, fields))

    def contacts(self, measure_names: dict[str, str | int]) -> Contacts:
        index = {name: at for at, name in enumerate(self.nodes)}
        ends = [index.setdefault(name, len(index)) for edge in self.edges for name in edge[:2]]
        if undeclared := len(index) - len(self.nodes):
            self.notes.append(f"Added {undeclared:,} people whom only an edge names.")
        keys = dict.fromkeys(key for fields in self.nodes.values() for key in fields)
        limits.check("node attribute values", len(keys) * len(index), limits.CELLS, "Drop some.")
        records = [self.nodes.get(name, {}) for name in index]
        attributes = {key: np.array([r.get(key, "") for r in records], object) for key in keys}
        named = dict.fromkeys(key for *_, fields in self.edges for key in fields)
        # Reversed, so that the first of several keys for one role wins.
        roles = {role: key for key in reversed(named) if (role := role_of(key))} | measure_names
        measures: dict[str, Measure] = {
            role: partial(self._measure, role, str(key)) for role, key in roles.items()
        }
        first, second = np.array(ends, np.int64).reshape(-1, 2).T
        names = np.array(list(index), object)
        return Contacts(names, first, second, measures, attributes, self.notes)

    def _measure(self, role: str, key: str) -> Float[np.ndarray, " record"]:
        values = []
        for source, target, fields in self.edges:
            # Graph formats leave a weight of 1 unwritten, and a lifetime open.
            text = fields.get(key, "1" if key == "weight" else "")
            value = parse(text, "." if "." in text else ",")
            if value is None and role in OPEN_ENDS:
                is_open = not text or "inf" in text.lower()
                value = OPEN_ENDS[role] if is_open else as_seconds(text)
            if value is None:
                raise InputError(
                    f"the edge from {source!r} to {target!r} has no number as its {key}."
                )
            values.append(value)
        return np.array(values)
