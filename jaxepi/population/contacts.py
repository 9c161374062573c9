"""Contacts as a linear operator, in forms that cost less than the matrix that they stand for."""

import abc
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import limits
from .._arrays import dot, floats, ratio, traced
from ..errors import InputError

PerEntry = Float[Array, " entry"]

# An entry of a sparse product costs about as much as twenty of a dense one.
_MOST_DENSITY = 0.05
# Up to this size, layers are added up before their product. Derivatives then take half the time.
_MOST_SUMMED = 20


class AbstractOperator(eqx.Module):
    """A square matrix that is known by its product with a vector."""

    @abc.abstractmethod
    def times(self, values: Float[Array, " group"]) -> Float[Array, " group"]: ...


Contacts = Float[Array, "_ _"] | AbstractOperator


def times(contacts: Contacts, values: Float[Array, "group ..."]) -> Float[Array, "group ..."]:
    if isinstance(contacts, AbstractOperator):
        return contacts.times(values)
    return dot(contacts, values)


def transposed_times(
    contacts: Contacts, values: Float[Array, "group ..."]
) -> Float[Array, "group ..."]:
    if isinstance(contacts, AbstractOperator):
        return jax.linear_transpose(contacts.times, values)(values)[0]
    return dot(values.T, contacts).T


class Outer(AbstractOperator):
    """A matrix of rank one, kept as the two vectors whose outer product it is."""

    rows: Float[Array, " group"]
    columns: Float[Array, " group"]

    def times(self, values: Float[Array, " group"]) -> Float[Array, " group"]:
        return self.rows * dot(self.columns, values)


class Sparse(AbstractOperator):
    """A matrix as its entries that are not 0."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    weights: PerEntry

    def sum_by_row(self, values: Float[Array, "entry ..."], count: int) -> Float[Array, "_ ..."]:
        totals = jnp.zeros((count, *values.shape[1:]), values.dtype)
        return totals.at[self.rows].add(values, mode="promise_in_bounds")

    def at_columns(self, values: Float[Array, "_ ..."]) -> Float[Array, "entry ..."]:
        return values.at[self.columns].get(mode="promise_in_bounds")

    def times(self, values: Float[Array, "group ..."]) -> Float[Array, "group ..."]:
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return self.sum_by_row(weights * self.at_columns(values), len(values))


class Layered(AbstractOperator):
    """A weighted sum of matrices, kept apart so that the weights can change cheaply."""

    matrices: tuple[Contacts, ...]
    weights: Float[Array, " layer"]

    def times(self, values: Float[Array, "group ..."]) -> Float[Array, "group ..."]:
        layers: Any = zip(self.weights, self.matrices, strict=True)
        if len(values) <= _MOST_SUMMED:
            summed = reduce(jnp.add, (weight * matrix for weight, matrix in layers))
            # XLA fuses a product and a sum with their neighbours, but not a matrix product.
            return jnp.sum(summed * values[None], 1) if values.ndim == 1 else dot(summed, values)
        return reduce(jnp.add, (weight * times(matrix, values) for weight, matrix in layers))


class Mobility(AbstractOperator):
    """Regions × ages. People meet by the age matrix, among those present wherever they are.

    With M the shares of time, A the age matrix, and P[j, b] = Σ_l M[l, j] N[l, b] those present,
    it stands for C[(k, a), (l, b)] = A[a, b] Σ_j M[k, j] M[l, j] N[l, b] / P[j, b].
    """

    shares: Contacts
    by_age: Contacts
    sizes: Float[Array, "region age"]
    per_present: Float[Array, "region age"]

    @classmethod
    @eqx.filter_jit
    def of(
        cls, shares: Contacts, by_age: Contacts, sizes: Float[Array, "region age"]
    ) -> "Mobility":
        return cls(shares, by_age, sizes, ratio(1.0, transposed_times(shares, sizes)))

    def times(self, values: Float[Array, " group"]) -> Float[Array, " group"]:
        # The sums of the formula from the inside out: over origins l, ages b, and places j.
        carried = transposed_times(self.shares, self.sizes * values.reshape(self.sizes.shape))
        met = times(self.by_age, (carried * self.per_present).T).T
        return times(self.shares, met).ravel()


def is_sparse(matrix: Any) -> bool:
    """Whether it is from SciPy, which need not be imported to tell."""
    return hasattr(matrix, "tocoo")


def from_entries(values: np.ndarray, places: tuple[np.ndarray, ...], groups: int) -> Any:
    """A NumPy matrix for few groups, and else a sparse one. Entries in one place add up."""
    from scipy.sparse import coo_array

    matrix = coo_array((values, places), shape=(groups, groups))
    return matrix.tocsr() if groups > limits.FEW_GROUPS else matrix.toarray()


def scaled(matrix: Any, factors: Any) -> Any:
    """A matrix from NumPy or SciPy, times factors that broadcast over it."""
    return matrix.multiply(factors).tocsr() if is_sparse(matrix) else matrix * factors


def as_contacts(name: str, given: Any, groups: int) -> Contacts:
    """A checked matrix. One from SciPy, or a large one that is mostly 0, is kept as its entries."""
    matrix = given if is_sparse(given) else floats("Contacts", given)
    if matrix.shape != (groups, groups):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {groups} groups. It needs one row and "
            "one column for each."
        )
    if is_sparse(given):
        entries = given.tocsr().tocoo()
        rows = entries.row
        columns = entries.col
        weights = entries.data
    elif groups <= limits.FEW_GROUPS or traced(matrix):
        return matrix
    else:
        matrix = np.asarray(matrix)
        rows, columns = np.nonzero(matrix)
        weights = matrix[rows, columns]
    if groups <= limits.FEW_GROUPS or len(weights) > _MOST_DENSITY * groups**2:
        return floats("Contacts", given.toarray() if is_sparse(given) else matrix)
    with jax.ensure_compile_time_eval():
        rows, columns = jax.device_put((rows.astype(np.int32), columns.astype(np.int32)))
        return Sparse(rows, columns, floats("Contacts", weights))
