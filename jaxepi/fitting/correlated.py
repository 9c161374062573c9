"""Priors of arrays whose elements are alike, and not independent."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import numpy_for
from .priors import AbstractPrior, Prior, as_prior

# Of the log of a day's factor. It lets a Sunday have a third of a Tuesday's counts.
_WEEKDAY_SD = 0.5
# Helmert's contrasts: six rows that each add up to 0, and are at right angles to each other.
_CONTRASTS = np.tri(6, 7) - np.eye(6, 7, 1) * np.arange(1, 7)[:, None]
_CONTRASTS /= np.linalg.norm(_CONTRASTS, axis=1, keepdims=True)


class AbstractCorrelated(AbstractPrior):
    """Each element has the `marginal` prior, and their normal scores are linear in the unknowns."""

    marginal: eqx.AbstractVar[Prior]

    @abc.abstractmethod
    def scores(self, parts: Array | np.ndarray) -> Any:
        """Along the last axis."""

    @abc.abstractmethod
    def part_of(self, scores: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]: ...

    def values(self, part: Float[Array, " unknown"]) -> Float[Array, " element"]:
        return self.marginal(self.scores(part))

    def log_density_ratio(self, part: Float[Array, " unknown"]) -> float:
        return 0.0

    def part_near(self, values: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        scores, quantiles = self.marginal.marginals()
        return self.part_of(np.nan_to_num(np.interp(values, quantiles[:, 0], scores)))

    def marginals(self) -> tuple[Float[np.ndarray, " score"], Float[np.ndarray, "score element"]]:
        scores, quantiles = self.marginal.marginals()
        return scores, np.repeat(quantiles, self.elements, axis=1)

    def normal_scores(
        self, parts: Float[np.ndarray, "draw unknown"], values: Float[np.ndarray, "draw element"]
    ) -> Float[np.ndarray, "draw element"]:
        return np.asarray(self.scores(parts))


class Pooled(AbstractCorrelated):
    """Partial pooling: the share `shared` of each element's variance is common to them all."""

    marginal: Prior
    count: int = eqx.field(static=True)
    shared: float = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def unknowns(self) -> int:
        return 1 + self.count

    def scores(self, parts: Array | np.ndarray) -> Any:
        common = self.shared**0.5 * parts[..., :1]
        return numpy_for(parts).add(common, (1 - self.shared) ** 0.5 * parts[..., 1:])

    def part_of(self, scores: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        common = self.shared**0.5 * scores.mean()
        return np.append(common, (scores - self.shared**0.5 * common) / (1 - self.shared) ** 0.5)


class Weekdays(AbstractCorrelated):
    """Seven factors whose product is 1."""

    marginal: Prior

    def __init__(self) -> None:
        marginal = as_prior("weekdays", {"lognormal": [0.0, _WEEKDAY_SD]})
        assert isinstance(marginal, Prior)
        self.marginal = marginal

    @property
    def shape(self) -> tuple[int, ...]:
        return (7,)

    @property
    def unknowns(self) -> int:
        return 6

    def scores(self, parts: Array | np.ndarray) -> Any:
        return numpy_for(parts).matmul(parts, (7 / 6) ** 0.5 * _CONTRASTS.astype(parts.dtype))

    def part_of(self, scores: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        return (6 / 7) ** 0.5 * _CONTRASTS @ scores
