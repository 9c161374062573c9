"""Groups, their sizes and their contacts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import limits
from .._arrays import Numbers, dot, floats, numpy_for, ratio, traced
from ..compiling.programs import program
from ..errors import InputError, listing, position, warn
from .contacts import (
    AbstractOperator,
    Contacts,
    Layered,
    Mobility,
    Outer,
    as_contacts,
    is_sparse,
    scaled,
    times,
    transposed_times,
)
from .indexed import index_of, order_of, ordered
from .individuals import PersonContacts
from .labels import only_count
from .network import as_network


class Population(eqx.Module):
    """Groups of people, and how many contacts each has with the others.

    Args:
        contacts: `contacts[k, l]` is the number of contacts that one member of group k has in
            group l. For degree classes this is the paper's k P(l|k). A mapping such as
            `{"home": ..., "school": ...}` gives named layers, which are summed. A sparse matrix
            from SciPy stays sparse.
        sizes: People in each group (N_k). A group may be empty.
        labels: A name for each group. The default is the index of the sizes or the contacts, if
            they come from pandas or xarray, and else counts from 0. Any such object that gives
            values by group, here or elsewhere, is matched to these by its index.
        degrees: The number of contacts of every member of each group, where the groups are the
            degree classes of a network. Only the edge-based closure needs them.
        check_orientation: Warn if the matrix looks transposed. It is used as given either way.

    Examples:
        Each of the young meets 8 of the young and 2 of the old a day.

        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> town.labels, float(town.total)
        (('young', 'old'), 2000.0)
        >>> town.mix(np.array([1.0, 0.0])).tolist()
        [8.0, 2.0]
    """

    sizes: Float[Array, " group"]
    degrees: Float[Array, " group"] | None
    operator: Contacts
    layer_operators: tuple[Contacts, ...] | None
    labels: tuple[str, ...] = eqx.field(static=True)
    layers: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        contacts: Any,
        sizes: Numbers,
        labels: Sequence[object] | None = None,
        *,
        degrees: Numbers | None = None,
        check_orientation: bool = True,
    ):
        labels = _labels(labels, index_of(sizes), contacts)
        if labels is not None:
            sizes = ordered("Group sizes", sizes, labels)
            degrees = ordered("Degrees", degrees, labels)
            contacts = ordered("Contacts", contacts, labels, (-2, -1))
        self.sizes = floats("Group sizes", sizes)
        if self.sizes.ndim != 1 or self.sizes.size == 0:
            raise InputError("Group sizes must be a list with one number for each group.")
        groups = self.sizes.size
        self.labels = tuple(str(label) for label in (range(groups) if labels is None else labels))
        self.degrees = None if degrees is None else floats("Degrees", degrees)
        self.layers = ()
        self.layer_operators = None
        if isinstance(contacts, Mapping):
            layers = [as_contacts(f"The layer {n!r}", each, groups) for n, each in contacts.items()]
            if not layers:
                raise InputError("The contacts have no layer. Give at least one.")
            self.layers = tuple(contacts)
            self.layer_operators = tuple(layers)
            self.operator = _summed(layers)
        elif isinstance(contacts, AbstractOperator):
            self.operator = contacts
        else:
            self.operator = as_contacts("The contact matrix", contacts, groups)
        if len(self.labels) != groups:
            raise InputError(f"There are {len(self.labels)} labels for {groups} groups.")
        if self.degrees is not None and self.degrees.shape != (groups,):
            raise InputError(f"There are {self.degrees.size} degrees for {groups} groups.")
        if repeated := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"Group labels must differ, but {listing(repeated)} is repeated.")
        if not traced(self.sizes) and not np.any(np.asarray(self.sizes)):
            raise InputError("Every group is empty. Give at least one a size above 0.")
        given: Any = list(contacts.values()) if isinstance(contacts, Mapping) else [contacts]
        if check_orientation and not isinstance(contacts, AbstractOperator) and not traced(self):
            whole: Any = sum(each if is_sparse(each) else np.asarray(each, float) for each in given)
            _warn_if_transposed(whole, np.asarray(self.sizes))

    @classmethod
    def from_graph(cls, graph: Any, *, max_degree: int | None = None) -> "Population":
        """Count the contacts of a NetworkX graph, by degree, or of a `Network`, by its groups.

        Args:
            graph: The contacts. Directions, loops and repeats are ignored, and so are weights
                unless a `Network` has them. One that is grouped by person stays sparse.
            max_degree: Remove the people above this degree, once, and recount the rest.
        """
        network = as_network(graph)
        if max_degree is not None:
            network = network.cut(max_degree)
        groups = network.groups
        count = len(groups.labels)
        degrees = groups.degrees if network.weights is None else None
        sizes = np.bincount(groups.membership, minlength=count)
        if network.by_person:
            return cls(PersonContacts.of(network), sizes, groups.labels, degrees=groups.degrees)
        # The limit on groups lets 16 bits hold one, which saves memory on a large network.
        first, second = groups.membership.astype(np.int16)[network.edges.T]
        cells = first * np.intp(count) + second
        ends = np.bincount(cells, network.weights, minlength=count**2).reshape(count, -1)
        contacts = (ends + ends.T) / sizes[:, None]
        return cls(contacts, sizes, groups.labels, degrees=degrees, check_orientation=False)

    @classmethod
    def from_degrees(cls, people_by_degree: Mapping[int, float]) -> "Population":
        """An uncorrelated network, where P(l|k) = l P(l) / ⟨k⟩. It keeps no dense matrix.

        Args:
            people_by_degree: How many people have each degree.
        """
        labels = sorted(people_by_degree.keys())
        degrees = floats("Degrees", labels)
        sizes = floats("Group sizes", [people_by_degree[degree] for degree in labels])
        ends = degrees * sizes
        return cls(Outer(degrees, ratio(ends, ends.sum())), sizes, labels, degrees=degrees)

    @classmethod
    def from_mobility(
        cls,
        mobility: Any,
        sizes: Numbers,
        labels: Sequence[object] | None = None,
        *,
        contacts: Any = None,
        ages: Sequence[object] | None = None,
    ) -> "Population":
        """Regions, or regions × ages, whose residents meet wherever they spend their time.

        With M the mobility matrix and P = Mᵀ N the people present in each region, the contacts are
        C[k, l] = Σ_j M[k, j] M[l, j] N_l / P_j. They are reciprocal and each row sums to 1.

        With an age matrix A, a person of age a has A[a, b] contacts with those of age b who are
        present in the same region. The groups are then labelled like `North/0-9`, and run through
        each region's ages in turn. No matrix of them all is formed.

        Args:
            mobility: `mobility[k, j]` is the share of their time that residents of k spend in j.
                A sparse matrix from SciPy stays sparse.
            sizes: Residents of each region. With `contacts`, a row by age for each.
            labels: A name for each region.
            contacts: The age matrix, or its named layers.
            ages: A name for each age. The default is that of the sizes' or the matrix's columns.
        """
        if contacts is None and ages is not None:
            raise InputError("ages names the rows of contacts. Give that matrix too.")
        table = floats("Group sizes", sizes)
        if table.ndim != (1 if contacts is None else 2):
            raise InputError(
                "Give a size for each region or, with contacts, a row of sizes by age for each."
            )
        labels = _labels(labels, index_of(sizes, 0), mobility)
        if contacts is None:
            regions = cls(mobility, sizes, labels, check_orientation=False)
            _check_shares(regions)
            if len(regions.labels) > limits.FEW_GROUPS:
                one_age = Mobility.of(
                    regions.operator, floats("Contacts", [[1]]), regions.sizes[:, None]
                )
                return cls(one_age, regions.sizes, regions.labels)
            shares = regions.contacts
            met = ratio(shares * regions.sizes[:, None], dot(regions.sizes, shares)[None, :])
            return cls(dot(shares, met.T), regions.sizes, regions.labels, check_orientation=False)
        ages = _labels(ages, index_of(sizes), contacts)
        if labels:
            table = table[order_of("Group sizes", index_of(sizes, 0), labels)]
        if ages:
            table = table[:, order_of("Group sizes", index_of(sizes), ages)]
        regions = cls(mobility, table.sum(axis=1), labels, check_orientation=False)
        by_age = cls(contacts, table.sum(axis=0), ages)
        _check_shares(regions)
        crossed = [f"{region}/{age}" for region in regions.labels for age in by_age.labels]
        found = cls(Mobility.of(regions.operator, by_age.operator, table), table.ravel(), crossed)
        # The module is frozen, but nobody else has it yet. Its layers are those of the age matrix.
        vars(found).update(layers=by_age.layers, layer_operators=by_age.layer_operators)
        return found

    @property
    def total(self) -> Float[Array, ""]:
        """The number of people (N)."""
        return self.sizes.sum()

    @property
    def contacts(self) -> Float[Array, "group group"]:
        """The contact matrix."""
        if not isinstance(self.operator, AbstractOperator):
            return self.operator
        count = len(self.labels)
        limits.check("groups in a dense matrix", count, limits.DENSE_GROUPS, "Use mix instead.")
        return jax.vmap(self.mix, out_axes=1)(jnp.eye(count, dtype=self.sizes.dtype))

    @property
    def by_person(self) -> bool:
        return isinstance(self.operator, PersonContacts)

    @property
    def by_degree(self) -> bool:
        """Whether each group is a degree class, and labelled so."""
        if self.degrees is None or self.by_person:
            return False
        return self.labels == tuple(f"{degree:.0f}" for degree in np.asarray(self.degrees))

    @property
    def crossed(self) -> bool:
        """Whether the groups are regions × ages."""
        return isinstance(self.operator, Mobility) and self.operator.sizes.shape[1] > 1

    def mix(self, values: Float[ArrayLike, " group"]) -> Float[Array, " group"]:
        """`contacts @ values`: for a member of each group, the sum of a value over its contacts."""
        return times(self.operator, jnp.asarray(values))

    def mix_back(self, values: Float[ArrayLike, " group"]) -> Float[Array, " group"]:
        """`contacts.T @ values`, which costate equations need."""
        return transposed_times(self.operator, jnp.asarray(values))

    def per_member(self, people: Float[Array, " group"]) -> Float[Array, " group"]:
        """Divide by the size of each group, giving 0 for an empty one."""
        return people * ratio(1.0, self.sizes)

    def regroup(self, members: Mapping[str, Sequence[object]]) -> "Population":
        """Merge groups, keeping the total number of contacts between them.

        Args:
            members: For each new label, the old labels that it holds. Each appears once in all.
        """
        merge = merging(self.labels, members).astype(self.sizes.dtype)
        contacts, sizes = _merged(self, jax.device_put(merge))
        if self.layers:
            contacts = dict(zip(self.layers, contacts, strict=True))
        return Population(contacts, sizes, list(members), check_orientation=False)


@program
def _merged(population: Population, merge: Float[Array, "new group"]) -> tuple[Any, Array]:
    """The new groups' contacts, as a list by layer if there are any, and their sizes."""
    sizes = dot(merge, population.sizes)

    def contacts(part: Population) -> Float[Array, "new new"]:
        met = jax.vmap(part.mix, out_axes=1)(merge)
        return ratio(dot(merge, population.sizes[:, None] * met), sizes[:, None])

    if not population.layers:
        return contacts(population), sizes
    each_alone = jnp.eye(len(population.layers), dtype=sizes.dtype)
    return [contacts(reweighted(population, weights)) for weights in each_alone], sizes


def _labels(
    given: Sequence[object] | None, of_sizes: tuple[str, ...] | None, contacts: Any
) -> tuple[str, ...] | None:
    if given is not None:
        return tuple(map(str, given))
    matrix = next(iter(contacts.values()), None) if isinstance(contacts, Mapping) else contacts
    found = of_sizes, index_of(matrix, 0), index_of(matrix)
    named = [index for index in found if index and not only_count(index)]
    # The first index of words, or failing that the first of numbers.
    return min(named, key=lambda index: all(map(str.isdigit, index)), default=None)


def reweighted(population: Population, weights: Float[Array, " layer"]) -> Population:
    """The population with each of its layers multiplied by a weight."""
    assert population.layer_operators is not None
    layered = Layered(population.layer_operators, weights)
    if isinstance(population.operator, Mobility):
        return eqx.tree_at(lambda p: p.operator.by_age, population, layered)
    return eqx.tree_at(lambda p: p.operator, population, layered)


def _summed(layers: list[Contacts]) -> Contacts:
    if any(isinstance(layer, AbstractOperator) for layer in layers):
        return Layered(tuple(layers), floats("weights", np.ones(len(layers))))
    return floats("Contacts", numpy_for(layers).stack(layers).sum(axis=0))


def _check_shares(regions: Population) -> None:
    totals = regions.mix(jnp.ones_like(regions.sizes))
    if traced(totals):
        return
    error = np.abs(np.asarray(totals) - 1)
    if error.max() > 0.01:  # Published shares are rounded.
        row = int(error.argmax())
        raise InputError(
            f"The mobility row of {regions.labels[row]!r} sums to {totals[row]:.4g}, not 1. A row "
            "holds the shares of one origin: check the orientation, or divide counts of trips by "
            "their row's total."
        )


def merging(
    labels: tuple[str, ...], members: Mapping[str, Sequence[object]]
) -> Float[np.ndarray, "new old"]:
    """The 0/1 matrix that adds old groups up into new ones."""
    merge = np.zeros((len(members), len(labels)))
    for row, old_labels in enumerate(members.values()):
        for label in old_labels:
            merge[row, position("group", label, labels)] += 1
    if misplaced := [label for label, n in zip(labels, merge.sum(axis=0), strict=True) if n != 1]:
        raise InputError(f"Put each group in exactly one new group: {listing(misplaced)} is not.")
    return merge


def imbalance(contacts: Any, sizes: Float[np.ndarray, " group"]) -> float:
    """The share of contacts that are not returned. It is 0 if N_k C[k, l] = N_l C[l, k]."""
    totals = scaled(contacts, sizes[:, None].astype(float))
    return float(abs(totals - totals.T).sum() / max(2 * totals.sum(), 1e-300))


def _warn_if_transposed(contacts: Any, sizes: Float[np.ndarray, " group"]) -> None:
    """Contacts are reciprocal in the right orientation only."""
    given = imbalance(contacts, sizes)
    flipped = imbalance(contacts.T, sizes)
    if given > 0.01 and flipped < given / 2:
        warn(
            f"The contact matrix may have the wrong orientation: {given:.0%} of its contacts are "
            f"not returned, against {flipped:.0%} for its transpose. It is used as given, with a "
            "row for the person who has the contacts. If that person is the column, transpose it "
            '(in a scenario, orientation = "columns").'
        )
