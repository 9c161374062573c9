"""How well chains have mixed, as Stan and ArviZ measure it.

R-hat and the effective sample sizes are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021). They work on ranks, so heavy tails cannot hide a fault.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

Draws = Float[np.ndarray, "chain draw"]

MAX_TREE_DEPTH = 10
"""NUTS doubles a trajectory at most so many times."""
NOT_SAMPLED = {"r_hat": None, "effective_draws": None, "tail_effective_draws": None}
# Stands for an R-hat that is not finite, which JSON could not hold.
_STUCK_R_HAT = 99.0
_TAILS = (0.05, 0.95)


def mixing(draws: Draws) -> dict[str, float]:
    """R-hat, and the effective draws in the bulk and in the tails. A stuck chain makes all bad."""
    draws = np.asarray(draws, float)
    halves = _split(draws)
    bulk = _rank_normalised(halves)
    # Folded about the median, chains that differ only in their spread differ in their mean.
    folded = _rank_normalised(np.abs(halves - np.median(halves)))
    in_tails = [halves <= end for end in np.quantile(draws, _TAILS)]
    return {
        "r_hat": max(_r_hat(bulk), _r_hat(folded)),
        "effective_draws": _effective_draws(bulk),
        "tail_effective_draws": min(_effective_draws(each.astype(float)) for each in in_tails),
    }


def _split(draws: Draws) -> Float[np.ndarray, "half_chain half"]:
    """Each half as a chain of its own, so that a drift shows as a difference between chains."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _rank_normalised(draws: Draws) -> Draws:
    from scipy.special import ndtri

    # Draws that tie share their mean rank. The offsets are Blom's.
    _, places, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[places].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Draws) -> tuple[float, float]:
    """Within a chain, and of the posterior as all the chains together estimate it."""
    within = draws.var(axis=1, ddof=1).mean()
    pooled = draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)
    return float(within), float(pooled)


def _r_hat(draws: Draws) -> float:
    within, pooled = _variances(draws)
    return min((pooled / within) ** 0.5, _STUCK_R_HAT) if within else _STUCK_R_HAT


def _effective_draws(draws: Draws) -> float:
    within, pooled = _variances(draws)
    if not pooled:
        return 0.0
    length = draws.shape[1]
    # The padding keeps the transform from wrapping a chain's end round to its start.
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1.0
    # Geyer's initial monotone sequence: sums of two lags are positive and fall, but for noise.
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    kept = min([*np.flatnonzero(pairs <= 0), len(pairs) - 1])
    next_lag = correlation[2 * kept] if pairs[kept] >= 0 else max(correlation[2 * kept], 0)
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + next_lag
    # Draws that alternate can beat independent ones, but the estimate is then unsteady.
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def tree_statistics(steps: Int[np.ndarray, "chain draw"]) -> dict[str, np.ndarray]:
    """Under the names that ArviZ knows. A tree of depth d has up to 2^d - 1 steps."""
    _, depth = np.frexp(steps)
    return {"tree_depth": depth, "reached_max_treedepth": depth >= MAX_TREE_DEPTH}


def tree_figures(statistics: dict[str, np.ndarray]) -> dict[str, Any]:
    return {
        "mean": float(statistics["tree_depth"].mean()),
        "max": int(statistics["tree_depth"].max()),
        "limit": MAX_TREE_DEPTH,
        "draws_at_limit": int(statistics["reached_max_treedepth"].sum()),
    }
