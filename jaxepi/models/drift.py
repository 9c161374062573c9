"""Random changes in transmission: a first-order autoregression of its log, between knots."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import limits
from .._arrays import dot, floats, number, numpy_for, traced
from ..errors import InputError, listing
from .base import Scalar

Knots = Float[Array, "_ column"]
"""A row for each knot. The first column is everyone's, and any others are the regions' own."""

PATH = "drift.path"
REGION_PATH = "drift.region_path"
EVERY = "drift.every"
DRAWN_KEYS = (EVERY, PATH, REGION_PATH)
"""Under these, a fit's draws hold the days between knots, and the knots after day 0 so far."""


def _zeros(knots: int, columns: int) -> Knots:
    return floats("zeros", np.zeros((knots, columns)))


class Drift(eqx.Module):
    """Transmission that changes in ways that nobody can foresee.

    Its log moves at knots, in straight lines between them: x' = keep × x + sd × normal, from 0 on
    day 0. A problem that has a drift is planned for many futures of it. A fit estimates its past.

    Args:
        sd: Of each move. 0.05 is about 5% either way.
        keep: The share of x that is left at the next knot. 1 makes a random walk.
        every: The days between knots.
        region_sd: Each region then adds a path of its own, with this `sd`, to the one that all
            have in common. Unless the groups are regions × ages, each group is a region.

    Examples:
        >>> town = je.Population([[10]], [100_000])
        >>> model = je.standard_model(town, r0=1.5, infectious_days=5)
        >>> problem = je.Problem(model, initial_infected=10, days=70, step=1, drift=je.Drift(0.05))
        >>> losses = je.simulate(problem).losses
        >>> len(losses), bool(losses.max() > 2 * losses.min())
        (64, True)
    """

    sd: Scalar
    keep: Scalar
    region_sd: Scalar | None
    # The knots from day 0, how many after it are known, and the standard normal moves to those that
    # follow. Both arrays are padded to the horizon, so that a longer fit changes no shape.
    path: Knots
    known: Scalar
    shocks: Knots
    every: float = eqx.field(static=True)

    def __init__(
        self,
        sd: ArrayLike,
        *,
        keep: ArrayLike = 1.0,
        every: float = 7.0,
        region_sd: ArrayLike | None = None,
    ):
        if traced(every):
            raise InputError("every sets the number of knots, so it cannot be fitted or drawn.")
        self.sd = number("sd", sd, high=1.0)
        self.keep = number("keep", keep, high=1.0)
        self.region_sd = None if region_sd is None else number("region_sd", region_sd, high=1.0)
        self.every = float(floats("every", number("every", every), positive=True))
        self.path = _zeros(1, 1)
        self.known = floats("known", 0)
        self.shocks = _zeros(0, 1)

    @property
    def columns(self) -> int:
        return self.path.shape[1]

    @property
    def knots(self) -> int:
        """Those after day 0, known or not."""
        return self.path.shape[-2] - 1

    @property
    def scales(self) -> Float[Array, " column"]:
        """The standard deviation of each column's moves."""
        if self.region_sd is None:
            return self.sd[None]
        return jnp.append(self.sd, jnp.full(self.columns - 1, self.region_sd))

    def knots_until(self, day: float) -> int:
        """Those after day 0 on which the days until then depend."""
        # The margin keeps rounding from adding a knot.
        return math.ceil(day / self.every - 1e-6)

    def over(self, days: float, regions: int) -> "Drift":
        """With the knots that a problem needs, and no move at any."""
        columns = 1 if self.region_sd is None else 1 + regions
        knots = self.knots_until(days)
        remedy = "Set the drift's knots further apart with every."
        limits.check("knots of the drift", knots, limits.KNOTS, remedy)
        return self._with(_zeros(knots + 1, columns), 0, _zeros(knots, columns))

    def padded(self, path: Float[Array | np.ndarray, "*draw knot column"]) -> Any:
        """Knots after day 0, with zeros for day 0 and for any others up to the horizon."""
        later = max(self.knots - path.shape[-2], 0)
        return numpy_for(path).pad(path, [(0, 0)] * (path.ndim - 2) + [(1, later), (0, 0)])

    def following(self, path: Float[Array | np.ndarray, "_ column"]) -> "Drift":
        """With these knots after day 0 known, and no move at the others."""
        whole = floats("The drift's path", self.padded(path), low=-np.inf)
        shocks = _zeros(self.knots if len(path) < self.knots else 0, self.columns)
        return self._with(whole, len(path), shocks)

    def _with(self, path: Knots, known: int, shocks: Knots) -> "Drift":
        parts = path, floats("known", known), shocks
        return eqx.tree_at(lambda drift: (drift.path, drift.known, drift.shocks), self, parts)

    def with_shocks(self, shocks: Knots) -> "Drift":
        return eqx.tree_at(lambda drift: drift.shocks, self, shocks)

    def log_factors(self, time: Scalar) -> Float[Array, " column"]:
        """After the last move, x fades as `keep` says."""
        place = time / self.every
        knots = jnp.floor(place) + jnp.arange(2, dtype=place.dtype)
        shares = 1 - jnp.abs(knots - place)
        known = jax.lax.stop_gradient(self.known)
        since_known = jnp.maximum(knots - known, 0)
        last_known = self.path[jnp.minimum(knots, known).astype(int)]
        found = dot(shares * self.keep**since_known, last_known)
        if not len(self.shocks):
            return found
        # What is left at each of the two knots of every move that came before it.
        ages = since_known[:, None] - jnp.arange(1, len(self.shocks) + 1, dtype=place.dtype)[None]
        left = jnp.where(ages < 0, 0.0, self.keep ** jnp.maximum(ages, 0))
        return found + self.scales * dot(dot(shares, left), self.shocks)

    def factor(self, time: Scalar, groups: int) -> Float[Array, "..."]:
        """On transmission: one number, or one for each group. A region's groups are adjacent."""
        logs = self.log_factors(time)
        if self.region_sd is None:
            return jnp.exp(logs[0])
        return jnp.repeat(jnp.exp(logs[0] + logs[1:]), groups // (self.columns - 1))


def fitted_path(draws: Mapping[str, Any]) -> Float[Array | np.ndarray, "*draw knot column"]:
    xp = numpy_for(dict(draws))
    common = xp.asarray(draws[PATH])[..., None]
    return xp.concatenate([common, draws[REGION_PATH]], axis=-1) if REGION_PATH in draws else common


def after_fit(drift: Drift | None, draw: Mapping[str, Any]) -> Drift | None:
    """The drift with the past that a draw of a fit gives it, if any."""
    given = [key for key in DRAWN_KEYS if key in draw]
    if not given:
        return drift
    if drift is None:
        raise InputError(
            "The draws were fitted with a drift, and mean nothing without it. Add disease.drift."
        )
    wanted = list(DRAWN_KEYS[:2] if drift.region_sd is None else DRAWN_KEYS)
    if given != wanted:
        raise InputError(
            f"The draws have {listing(given)}, but this drift needs {listing(wanted)}. Give it a "
            "region_sd if the fit had one, and otherwise none."
        )
    if not traced(draw[EVERY]) and not math.isclose(draw[EVERY], drift.every, rel_tol=1e-6):
        raise InputError(
            f"The drift was fitted with every = {draw[EVERY]:g}, not {drift.every:g}. Use that, "
            "or fit again."
        )
    path = fitted_path(draw)
    if path.shape[1] != drift.columns:
        raise InputError(
            f"The drift was fitted in {path.shape[1] - 1} regions, not {drift.columns - 1}."
        )
    return drift.following(path)
