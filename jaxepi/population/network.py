"""A contact network, person by person, and its division into groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from .. import limits
from ..errors import InputError, position, warn

PERSON = "person"


class Groups(NamedTuple):
    """Each person's group. `degrees` is set where all members of a group share one degree."""

    labels: tuple[str, ...]
    membership: Int[np.ndarray, " person"]
    degrees: Int[np.ndarray, " group"] | None


def _distinct_pairs(
    people: int, first: Int[np.ndarray, " pair"], second: Int[np.ndarray, " pair"]
) -> Int[np.ndarray, "contact 2"]:
    """Each pair once, the lower position first, and without loops."""
    from scipy import sparse

    # A sparse matrix merges the repeats, far faster than `np.unique` on rows.
    apart = first != second
    ends = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    upper = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(people, people)).tocoo()
    return np.stack([upper.row, upper.col], dtype=np.int32).T


def _greatest_weights(
    edges: Int[np.ndarray, "contact 2"],
    first: Int[np.ndarray, " pair"],
    second: Int[np.ndarray, " pair"],
    weights: Float[np.ndarray, " pair"],
) -> Float[np.ndarray, " contact"]:
    def keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """One integer for each pair. They sort as `edges` does, so a search finds the contact."""
        return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)

    wrong = ~np.isfinite(weights) | (weights < 0)
    if wrong.any():
        raise InputError(f"A weight must be finite and at least 0, not {weights[wrong][0]:g}.")
    apart = first != second
    greatest = np.zeros(len(edges))
    places = np.searchsorted(keys(*edges.T), keys(first[apart], second[apart]))
    np.maximum.at(greatest, places, weights[apart])
    return greatest


@dataclass(frozen=True, eq=False)
class Network:
    """A simple undirected graph. Its people are grouped by degree unless `grouped` says otherwise.

    Attributes:
        people: The number of people.
        edges: Each contact once, as two positions among the people.
        attributes: Text values for each person, such as a class or a role.
        notes: What was chosen, merged or dropped on the way in.
        weights: A factor on transmission along each contact, if they are not all alike.

    Examples:
        >>> import networkx as nx
        >>> network = je.Network.from_graph(nx.star_graph(3))
        >>> network.degrees.tolist()
        [3, 1, 1, 1]
        >>> je.Population.from_graph(network).labels
        ('1', '3')
    """

    people: int
    edges: Int[np.ndarray, "contact 2"]
    attributes: Mapping[str, Shaped[np.ndarray, " person"]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _by: tuple[str, ...] = ("degree",)
    _degree_bins: tuple[int, ...] | None = None
    weights: Float[np.ndarray, " contact"] | None = field(default=None, kw_only=True)
    _ids: Shaped[np.ndarray, " person"] | None = field(default=None, kw_only=True, repr=False)

    @classmethod
    def from_pairs(
        cls,
        people: int,
        first: Int[np.ndarray, " pair"],
        second: Int[np.ndarray, " pair"],
        attributes: Mapping[str, Shaped[np.ndarray, " person"]] | None = None,
        notes: Sequence[str] = (),
        *,
        ids: Sequence[object] | np.ndarray | None = None,
        weights: Float[np.ndarray, " pair"] | None = None,
    ) -> "Network":
        """Build from pairs of positions, dropping loops and merging repeats.

        The `ids` default to the positions. A repeated pair keeps the greatest of its `weights`.
        """
        if ids is not None and len(ids) != people:
            raise InputError(f"There are {len(ids):,} ids for {people:,} people.")
        if people < 1:
            raise InputError("The network has nobody in it.")
        limits.check("people", people, limits.PEOPLE, "Use a degree distribution instead.")
        if first.size and (
            min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= people
        ):
            raise InputError(f"A contact names someone outside the positions 0 to {people - 1}.")
        edges = _distinct_pairs(people, first, second)
        loops = int(np.sum(first == second))
        notes = list(notes)
        if loops:
            plural = "s" if loops > 1 else ""
            notes.append(f"Dropped {loops:,} self-loop{plural}.")
        if repeats := first.size - loops - len(edges):
            plural = "s" if repeats > 1 else ""
            notes.append(f"Merged {repeats:,} repeated or reversed contact{plural}.")
        if weights is not None:
            weights = _greatest_weights(edges, first, second, np.asarray(weights, float))
        if ids is not None and not isinstance(ids, np.ndarray):
            ids = np.fromiter(ids, object)  # `np.array` would unpack ids that are tuples.
        return cls(people, edges, dict(attributes or {}), tuple(notes), weights=weights, _ids=ids)

    @classmethod
    def from_graph(cls, graph: Any, *, weight: str | None = None) -> "Network":
        """Build from a NetworkX graph, with a warning if anything in it goes unused.

        Args:
            graph: Its nodes become the ids.
            weight: The edge attribute that scales transmission. An edge without it counts as 1.
        """
        if not hasattr(graph, "nodes"):
            raise InputError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
        index = {node: at for at, node in enumerate(graph.nodes)}
        pairs = np.array([(index[a], index[b]) for a, b in graph.edges()], int).reshape(-1, 2)
        records = [record for _, record in graph.nodes(data=True)]
        attributes = {
            str(name): np.array([str(record.get(name, "")) for record in records], object)
            for name in dict.fromkeys(name for record in records for name in record)
        }
        notes = ["Directions are ignored."] if graph.is_directed() else []
        contacts = [record for *_, record in graph.edges(data=True)]
        weights = None
        if weight is not None:
            known = dict.fromkeys(key for record in contacts for key in record)
            position("edge attribute", weight, tuple(known))
            weights = np.array([record.get(weight, 1) for record in contacts], float)
        elif any("weight" in record for record in contacts):
            notes.append("Weights are not used: every contact counts once.")
        network = cls.from_pairs(
            len(index),
            pairs[:, 0],
            pairs[:, 1],
            attributes,
            notes,
            ids=list(index),
            weights=weights,
        )
        if network.notes:
            warn(" ".join(network.notes))
        return network

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """Each person's id, as text. A generated network counts from 0."""
        return tuple(map(str, range(self.people) if self._ids is None else self._ids.tolist()))

    @property
    def by_person(self) -> bool:
        return self._by == (PERSON,) and PERSON not in self.attributes

    @cached_property
    def degrees(self) -> Int[np.ndarray, " person"]:
        """The number of contacts of each person."""
        return np.bincount(self.edges.ravel("K"), minlength=self.people)

    def cut(self, max_degree: int) -> "Network":
        """Remove the people above a degree, once. Those left may then have any lower degree."""
        kept = self.degrees <= max_degree
        if not kept.any():
            raise InputError(
                f"max_degree = {max_degree} removes everyone: the lowest degree is "
                f"{self.degrees.min()}. Raise it."
            )
        if kept.all():
            return self
        people = int(kept.sum())
        renumbered = (np.cumsum(kept) - 1).astype(np.int32)
        note = f"Removed {self.people - people:,} people with more than {max_degree} contacts."
        left = kept[self.edges].all(axis=1)
        return replace(
            self,
            people=people,
            edges=renumbered[self.edges[left]],
            weights=None if self.weights is None else self.weights[left],
            _ids=np.flatnonzero(kept) if self._ids is None else self._ids[kept],
            attributes={name: values[kept] for name, values in self.attributes.items()},
            notes=(*self.notes, note),
        )

    def grouped(self, *by: str, degree_bins: Sequence[int] | None = None) -> "Network":
        """Group by `"degree"`, by attributes, or by several of these crossed.

        `"person"` makes each person a group, labelled by id.

        Args:
            by: What to group by. A crossed label reads like `3B/12`.
            degree_bins: The lowest degree of each bin, such as `[0, 5, 20]`.
        """
        by = by or ("degree",)
        for name in by:
            position("node attribute", name, ("degree", PERSON, *self.attributes))
        if PERSON in by and PERSON not in self.attributes and len(by) > 1:
            raise InputError('"person" cannot be crossed with anything. Group by it alone.')
        if degree_bins is None:
            return replace(self, _by=by, _degree_bins=None)
        if "degree" not in by:
            raise InputError('degree_bins needs "degree" among the things to group by.')
        if any(a >= b for a, b in pairwise(degree_bins)) or min(degree_bins, default=-1) < 0:
            raise InputError("degree_bins must be rising degrees, such as [0, 5, 20].")
        return replace(self, _by=by, _degree_bins=tuple(sorted({0, *degree_bins})))

    @cached_property
    def groups(self) -> Groups:
        """The groups that have members, and who is in each."""
        if self.by_person:
            return Groups(self.ids, np.arange(self.people), self.degrees)
        labels: list[tuple[str, ...]] = [()]
        membership = np.zeros(self.people, np.int64)
        for name in self._by:
            levels, codes = self._levels(name)
            # Renumbering after each attribute keeps only the combinations that have members.
            crossed = membership * len(levels) + codes
            present = np.unique(crossed)
            membership = np.searchsorted(present, crossed)
            limits.check("groups", present.size, limits.DENSE_GROUPS, "Bin or cut the degrees.")
            labels = [(*labels[at // len(levels)], levels[at % len(levels)]) for at in present]
        degrees = np.zeros(len(labels), int)
        degrees[membership] = self.degrees
        alike = np.array_equal(degrees[membership], self.degrees)
        return Groups(tuple("/".join(p) for p in labels), membership, degrees if alike else None)

    def _levels(self, name: str) -> tuple[list[str], Int[np.ndarray, " person"]]:
        if name != "degree":
            values, codes = np.unique(self.attributes[name], return_inverse=True)
            return [str(value) or "unknown" for value in values], codes
        bins = self._degree_bins
        if bins is None:
            return [str(degree) for degree in range(self.degrees.max() + 1)], self.degrees
        labels = [str(a) if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(bins)]
        return [*labels, f"{bins[-1]}+"], np.searchsorted(bins, self.degrees, side="right") - 1


def as_network(graph: Any) -> Network:
    return graph if isinstance(graph, Network) else Network.from_graph(graph)
