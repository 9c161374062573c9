"""The futures of a problem: draws of its uncertain numbers, and of its drift."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .. import limits
from .._arrays import floats, numpy_for, ratio
from ..models.base import Scalar
from ..models.drift import Drift
from .constraints import Constraint, chances
from .tiers.triggers import Triggers

USUAL_COUNT = 64
MOST_UNSEEN = 1000
USUAL_MEMORY = 2e9
DRIFT_KEY = "drift"
"""Among the keys, the drift stands as the mean of its common part over the planned days."""
CHANCE_MARGIN = 0.02
"""How near a `chance` is kept on futures that were not planned for."""
# The margin is this many standard errors of a share of the planned futures.
_STANDARD_ERRORS = 3
# So many of them break the limit, or its quantile would rest on a handful.
_FEWEST_BREACHES = 20
_MOST_FOR_A_CHANCE = 6000
_FEWEST_TO_TEST_A_CHANCE = 2000


def futures_needed(constraints: Sequence[Constraint]) -> int | None:
    """How many to plan for, if any constraint has a chance."""

    def needed(chance: float) -> int:
        precise = chance * (1 - chance) * (_STANDARD_ERRORS / CHANCE_MARGIN) ** 2
        enough = max(precise, _FEWEST_BREACHES / (1 - chance))
        return min(math.ceil(round(enough, 6)), _MOST_FOR_A_CHANCE)

    return max(map(needed, chances(constraints)), default=None)


def unseen_count(constraints: Sequence[Constraint]) -> int:
    """The most futures that are kept back to test a plan."""
    needed = futures_needed(constraints)
    return MOST_UNSEEN if needed is None else max(needed, _FEWEST_TO_TEST_A_CHANCE)


class Draws(eqx.Module):
    """Values by draw and key. `parts` has a problem's fields, with only the arrays that vary."""

    values: Float[Array, "draw key"]
    parts: dict[str, PyTree]


class Uncertainty(eqx.Module):
    """The draws that a plan is made for, and those that are kept back to test it."""

    draws: Draws
    unseen: Draws | None
    worst_share: Scalar | None
    robust_days: Float[Array, "2"] | None
    keys: tuple[str, ...] = eqx.field(static=True)
    memory_limit: float = eqx.field(static=True)


def split_draws(draws: Draws, count: int) -> tuple[Draws, Draws | None]:
    """The first so many, and any others."""

    def some(rows: slice) -> Draws:
        return jax.tree.map(lambda leaf: jax.device_put(numpy_for(leaf).asarray(leaf)[rows]), draws)

    has_more = len(draws.values) > count
    return some(slice(count)), some(slice(count, None)) if has_more else None


def drift_shocks(
    seed: int, draws: int, knots: int, columns: int
) -> Float[np.ndarray, "draw knot column"]:
    """A longer horizon, or a drift by region, leaves the moves that were drawn before alone."""
    remedy = "Lower count, or set the drift's knots further apart with every."
    limits.check("draws × knots × regions", draws * knots * columns, limits.DRIFT_MOVES, remedy)
    common = np.random.default_rng([seed, 1]).standard_normal((knots, 1, draws))
    own = np.random.default_rng([seed, 2]).standard_normal((knots, columns - 1, draws))
    return np.concatenate([common, own], axis=1).transpose(2, 0, 1)


def with_own_futures(
    drift: Drift | None, triggers: Triggers | None, share_past: Any, draws: Draws, seed: int
) -> Draws:
    """Give each draw a drift of its own, and its own noise in the counts that are watched."""
    if triggers is not None and triggers.luck is not None:
        luck = triggers.drawn_luck(seed, len(draws.values))
        draws = _with_part(draws, "triggers", triggers, lambda each: each.luck, luck)
    return draws if drift is None else _with_drift(drift, share_past, draws, seed)


def _with_part(draws: Draws, name: str, own: Any, where: Callable, by_draw: Any) -> Draws:
    varying = draws.parts.get(name) or jax.tree.map(lambda _: None, own)
    varying = eqx.tree_at(where, varying, by_draw, is_leaf=lambda x: x is None)
    return Draws(draws.values, draws.parts | {name: varying})


def with_fitted_paths(
    drift: Drift, draws: Draws, paths: Float[Array | np.ndarray, "draw knot _"]
) -> Draws:
    padded = floats("The drift's path", drift.padded(paths), low=-np.inf)
    return _with_part(draws, "drift", drift, lambda each: each.path, padded)


def _with_drift(drift: Drift, share_past: Any, draws: Draws, seed: int) -> Draws:
    xp = numpy_for(drift, draws, share_past)
    shocks = drift_shocks(seed, len(draws.values), *drift.shocks.shape).astype(drift.sd.dtype)
    # The last moves are padding, which would lead beyond the horizon.
    is_within = np.arange(len(drift.shocks)) < drift.knots - xp.asarray(drift.known).astype(int)
    shocks = xp.where(is_within[None, :, None], shocks, 0)
    draws = _with_part(draws, "drift", drift, lambda each: each.shocks, shocks)
    by_knot = _common_levels(eqx.combine(draws.parts["drift"], drift))
    # The margin keeps rounding from taking a knot away.
    passed = xp.minimum(xp.asarray(drift.knots * share_past + 1e-6).astype(int), drift.knots - 1)
    level = by_knot.mean(axis=0, where=(np.arange(len(by_knot)) > passed)[:, None])
    return Draws(xp.column_stack([draws.values, level]), draws.parts)


def fresh_draws(draws: Draws, turn: Int[Array, ""], key: PRNGKeyArray) -> Draws:
    """The same numbers, each with a new drift, and in each turn with another draw's noise."""
    drift = draws.parts.get("drift")
    if drift is not None:
        shocks = jax.random.normal(key, drift.shocks.shape, drift.shocks.dtype)
        draws = _with_part(draws, "drift", None, lambda each: each.shocks, shocks)
    triggers = draws.parts.get("triggers")
    if triggers is not None and triggers.luck is not None:
        # All days and draws are alike, so moving the luck along is as good as drawing it anew.
        luck = jnp.roll(triggers.luck, turn + 1, axis=(0, 1))
        draws = _with_part(draws, "triggers", None, lambda each: each.luck, luck)
    return draws


def _common_levels(drawn: Drift) -> Any:
    """By knot and draw. The shocks have an axis of draws, and the other arrays may have one."""
    xp = numpy_for(drawn)
    sd, keep, path, shocks = map(xp.asarray, (drawn.sd, drawn.keep, drawn.path, drawn.shocks))
    fitted = xp.broadcast_to(path[..., 0], (len(shocks), drawn.knots + 1)).T
    if not shocks.shape[1]:
        return fitted
    since_known = np.arange(drawn.knots + 1) - xp.asarray(drawn.known).astype(int)
    moves = shocks[..., 0].T[xp.maximum(since_known - 1, 0)]
    levels = [fitted[0]]
    for knot in range(1, drawn.knots + 1):
        moved = keep * levels[-1] + sd * moves[knot]
        levels.append(xp.where(since_known[knot] > 0, moved, fitted[knot]))
    return xp.stack(levels)


def most_central(uncertainty: Uncertainty, drift: Drift | None) -> Int[Array, ""]:
    """The draw nearest to the medians. A drift must stay near them at every knot."""
    values = uncertainty.draws.values
    if drift is not None:
        by_knot = _common_levels(eqx.combine(uncertainty.draws.parts["drift"], drift))
        values = jnp.hstack([values, by_knot.T])
    offsets = ratio(values - jnp.median(values, axis=0)[None], values.std(axis=0)[None])
    return jnp.argmin(jnp.sum(offsets**2, axis=1))


def chance_alone(
    drift: Drift | None,
    triggers: Triggers | None,
    share_past: Any,
    constraints: Sequence[Constraint],
) -> Uncertainty:
    """The futures of a problem of which no number is uncertain."""
    count = futures_needed(constraints) or USUAL_COUNT
    nothing = floats("draws", np.zeros((count + unseen_count(constraints), 0)))
    draws = with_own_futures(drift, triggers, share_past, Draws(nothing, {}), 0)
    keys = () if drift is None else (DRIFT_KEY,)
    return Uncertainty(*split_draws(draws, count), None, None, keys, USUAL_MEMORY)
