"""Contacts person by person, in memory and time that grow with their number."""

import heapq

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import floats
from .contacts import Sparse
from .network import Network

PerEnd = Float[Array, " end"]


class PersonContacts(Sparse):
    """A symmetric matrix, with an entry for each end of a contact.

    The second half mirrors the first. `ranks` are those of "most remaining contacts first", whose
    search cannot be compiled.
    """

    ranks: Int[Array, " person"]

    @classmethod
    def of(cls, network: Network) -> "PersonContacts":
        ends = np.concatenate([network.edges, network.edges[:, ::-1]]).astype(np.int32).T
        weights = np.ones(ends.shape[1]) if network.weights is None else np.tile(network.weights, 2)
        with jax.ensure_compile_time_eval():
            ranks = _removal_ranks(network.people, ends, weights)
            rows, columns, ranks = jax.device_put((*ends, ranks))
            return cls(rows, columns, floats("Weights", weights), ranks)


class Pools(eqx.Module):
    """People by their degree, or else all together, for runs too large to keep whole."""

    members: Int[Array, " person"] | None
    degrees: tuple[int, ...] = eqx.field(static=True)

    def sum(self, values: Float[Array, "*batch person"]) -> Float[Array, "*batch pool"]:
        if self.members is None:
            return values.sum(axis=-1, keepdims=True)
        totals = jnp.zeros((*values.shape[:-1], len(self.degrees)), values.dtype)
        return totals.at[..., self.members].add(values)


def _removal_ranks(
    people: int, ends: Int[np.ndarray, "2 end"], weights: Float[np.ndarray, " end"]
) -> Int[np.ndarray, " person"]:
    """Remove whoever has most contacts left, again and again. The first removed ranks highest."""
    order = np.argsort(ends[0], kind="stable")
    totals = np.bincount(ends[0], weights, people)
    first = np.searchsorted(ends[0, order], np.arange(people + 1)).tolist()
    others = ends[1, order].tolist()
    strengths = weights[order].tolist()
    left = totals.tolist()
    ranks = np.zeros(people, np.int32)
    # The heap gives its least first, hence the signs. Ties go to whoever had most at the start.
    queue = [(-total, -total, at) for at, total in enumerate(left)]
    heapq.heapify(queue)
    while queue:
        counted, total, person = heapq.heappop(queue)
        # Counts only fall, so a stale entry can wait to be corrected until it comes to the top.
        if -counted > left[person]:
            heapq.heappush(queue, (-left[person], total, person))
            continue
        ranks[person] = len(queue)
        for at in range(first[person], first[person + 1]):
            left[others[at]] -= strengths[at]
    return ranks


def mirrored(values: PerEnd) -> PerEnd:
    """For each entry, the value of the one that runs the other way."""
    return jnp.roll(values, len(values) // 2)
