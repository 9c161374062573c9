"""Groups gathered into few enough strata to be told in words: by degree, by age or by region."""

from collections.abc import Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .population import Population

_MOST_CROSSED = 24
# Bands of degree end at these shares of all contacts. They narrow where the hubs are.
_CUTS = (0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96)


class Strata(NamedTuple):
    """What they go by, their names, and the one to which each group belongs."""

    kind: Literal["group", "contacts", "age", "region"]
    names: tuple[str, ...]
    members: Int[np.ndarray, " group"]

    def sum(self, values: Float[np.ndarray, "*batch group"]) -> Float[np.ndarray, "*batch stratum"]:
        order = np.argsort(self.members, kind="stable")
        starts = np.searchsorted(self.members[order], np.arange(len(self.names)))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def named(self, chosen: Sequence[int]) -> list[str]:
        """Bands of degree that adjoin are named as one."""
        if self.kind != "contacts":
            return [self.names[at] for at in chosen]
        runs = groupby(range(len(self.names)), key=set(chosen).__contains__)
        spans = []
        for taken, run in runs:
            if taken:
                # Each name is a degree or "low to high", so the outer words are the run's ends.
                words = " ".join(self.names[at] for at in run).split()
                spans.append(_span(words[0], words[-1]))
        return spans


def _span(low: object, high: object) -> str:
    return f"{low}" if low == high else f"{low} to {high}"


def by_degree(degrees: np.ndarray, sizes: np.ndarray) -> Strata:
    values, members = np.unique(degrees.astype(int), return_inverse=True)
    if len(values) > len(_CUTS) + 1:
        ends = np.bincount(members, sizes * degrees).cumsum()
        lasts = np.unique(np.searchsorted(ends, np.multiply(_CUTS, ends[-1])))
        members = np.searchsorted(lasts, members)
    bands = (degrees[members == at].astype(int) for at in range(members.max() + 1))
    return Strata("contacts", tuple(_span(band.min(), band.max()) for band in bands), members)


def region_labels(population: Population) -> tuple[str, ...]:
    """Unless the groups are regions × ages, each of them counts as a region."""
    if not population.crossed:
        return population.labels
    return tuple(dict.fromkeys(label.rsplit("/", 1)[0] for label in population.labels))


def stratify(population: Population) -> list[Strata]:
    """Many regions × ages go by each of the two. Other groups than degrees stand for themselves."""
    labels = population.labels
    if population.by_person or population.by_degree:
        return [by_degree(np.asarray(population.degrees), np.asarray(population.sizes))]
    if not population.crossed or len(labels) <= _MOST_CROSSED:
        return [Strata("group", labels, np.arange(len(labels)))]
    regions, ages = zip(*(label.rsplit("/", 1) for label in labels), strict=True)
    count = len(set(ages))
    places, bands = np.divmod(np.arange(len(labels)), count)
    return [Strata("age", ages[:count], bands), Strata("region", regions[::count], places)]
