"""How the log of each expected count moves with each unknown, as a sparse matrix.

Where places do not mix, a place's own unknowns move only its own counts. One forward derivative
then serves an unknown of every place at once (Curtis, Powell and Reid, 1974), so that fifty places
need no more derivatives than one does.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array

from ..counts import Counts, fitted, joined
from ..posterior import Point, Posterior, Prediction

_DIRECTIONS_AT_ONCE = 28


class Linearised(NamedTuple):
    """The model at a point. `slopes` has a row for each count that is fitted."""

    point: Float[np.ndarray, " unknown"]
    prediction: Any
    slopes: Any
    ratio_gradient: Float[np.ndarray, " unknown"]


@eqx.filter_jit
def _along(
    posterior: Posterior, point: Point, directions: Float[Array, "direction unknown"]
) -> tuple[Prediction, Float[Array, "direction count"], Point]:
    def log_means(point: Point) -> tuple[Array, Prediction]:
        prediction = posterior.predict(point)
        return jnp.log(prediction.means), prediction

    def along(direction: Point) -> tuple[Array, Prediction]:
        return jax.jvp(log_means, (point,), (direction,), has_aux=True)[1:]

    slopes, prediction = jax.vmap(along, out_axes=(0, None))(directions)
    return prediction, slopes, jax.grad(posterior.log_ratio)(point)


def _by_colour(
    posterior: Posterior, point: np.ndarray, colours: np.ndarray, dtype: np.dtype
) -> tuple[Any, Float[np.ndarray, "colour count"], np.ndarray]:
    """The derivative by all the unknowns of each colour together. Those of -1 are left out."""
    width = min(_DIRECTIONS_AT_ONCE, posterior.unknowns)
    found = []
    for first in range(0, max(colours.max() + 1, 1), width):
        directions = colours[None] == np.arange(first, first + width)[:, None]
        found.append(_along(posterior, jnp.asarray(point, dtype), jnp.asarray(directions, dtype)))
    prediction, _, ratio_gradient = jax.tree.map(lambda leaf: np.asarray(leaf, float), found[0])
    return prediction, np.concatenate([each[1] for each in found], dtype=float), ratio_gradient


def _coloured(moves: Bool[np.ndarray, "unknown series"]) -> Int[np.ndarray, " unknown"]:
    """Greedily, so that no two unknowns of a colour move one series."""
    colours = np.full(len(moves), -1)
    taken = np.zeros((0, moves.shape[1]), bool)
    for unknown in np.flatnonzero(moves.any(axis=1)):
        free = np.flatnonzero(~taken[:, moves[unknown]].any(axis=1))
        colours[unknown] = free[0] if free.size else len(taken)
        if not free.size:
            taken = np.vstack([taken, moves[unknown]])
        taken[colours[unknown]] |= moves[unknown]
    return colours


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Where the slopes are not 0. An unknown that moves one count may move all of its series.

    Attributes:
        counts: The places of those that are fitted, among all.
        rows: The fitted count of each entry, and `columns` its unknown.
    """

    posterior: Posterior
    dtype: np.dtype
    colours: Int[np.ndarray, " unknown"]
    counts: Int[np.ndarray, " fitted"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]

    @classmethod
    def probed(
        cls, posterior: Posterior, series: list[Counts], point: np.ndarray, reached: int
    ) -> "Jacobian":
        """By a derivative for each of the first `reached` unknowns, at a point that is typical."""
        dtype = series[0].days.dtype
        each_alone = np.where(np.arange(len(point)) < reached, np.arange(len(point)), -1)
        _, slopes, _ = _by_colour(posterior, point, each_alone, dtype)
        lengths = [len(each.days) for each in series]
        is_fitted = joined(list(map(fitted, series)))
        firsts = np.cumsum([0, *lengths[:-1]])
        moves = np.zeros((len(point), len(series)), bool)
        moves[:reached] = np.logical_or.reduceat(
            (slopes[:reached] != 0) & is_fitted, firsts, axis=1
        )
        owners = np.repeat(np.arange(len(series)), lengths)[is_fitted]
        rows, columns = np.nonzero(moves.T[owners])
        return cls(posterior, dtype, _coloured(moves), np.flatnonzero(is_fitted), rows, columns)

    def at(self, point: np.ndarray) -> Linearised:
        prediction, together, ratio_gradient = _by_colour(
            self.posterior, point, self.colours, self.dtype
        )
        entries = together[self.colours[self.columns], self.counts[self.rows]]
        shape = len(self.counts), len(point)
        slopes = csr_array((entries, (self.rows, self.columns)), shape=shape)
        return Linearised(point, prediction, slopes, ratio_gradient)
