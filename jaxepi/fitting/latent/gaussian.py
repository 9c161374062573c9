"""The posterior of the other unknowns, once the drift's numbers and the noise's sizes are given.

With the log of each mean taken as linear in them, its precision is Jᵀ W J + Pᵀ P. J holds the
slopes and W each count's Fisher information, and P turns the unknowns into standard normal ones.
All three are sparse.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu
from scipy.special import gammaln, softmax

from ..posterior import LEAST_SD, Posterior
from .jacobian import Linearised

Vector = Float[np.ndarray, " unknown"]
Fitted = Float[np.ndarray, " fitted"]

# Noise of a larger size is Poisson's for any count, and the gamma function would lose digits.
_LARGEST_SIZE = 1e9
# Of a censored count, as a share of what it would tell if it were seen.
_LEAST_INFORMATION = 0.01


class Variances(NamedTuple):
    """The size of each fitted count's noise, the drift's `sd` in each column, and its `keep`."""

    sizes: Fitted
    scales: Float[np.ndarray, " column"]
    keep: float


@dataclasses.dataclass(frozen=True)
class Model:
    """What stays the same throughout a fit.

    Attributes:
        counts: The places of those that are fitted.
        possible: The values that each may have, which are several if it is censored, and the
            `log_weights` of those.
        known: The knots that they reach.
        is_hyper: The unknowns that set the variances and no mean: the hyperparameters.
    """

    posterior: Posterior
    counts: np.ndarray
    possible: Float[np.ndarray, "fitted value"]
    log_weights: Float[np.ndarray, "fitted value"]
    known: int
    is_hyper: Bool[np.ndarray, " unknown"]

    def variances(self, prediction: Any) -> Variances:
        drift = prediction.drift
        scales = [drift.sd, *[drift.region_sd] * (drift.columns - 1)]
        sizes = np.minimum(prediction.count_sizes[self.counts], _LARGEST_SIZE, dtype=float)
        return Variances(sizes, np.maximum(scales, LEAST_SD, dtype=float), float(drift.keep))

    def whitening(self, variances: Variances) -> Any:
        """P. A knot's move is its own value less what is kept of the one before."""
        columns = len(variances.scales)
        first = self.posterior.first_knot
        reached = slice(first, first + self.known * columns)
        own = np.ones(self.posterior.unknowns)
        own[reached] = np.tile(1 / variances.scales, self.known)
        before = np.zeros_like(own)
        followed = slice(first, reached.stop - columns)
        before[followed] = -variances.keep * own[followed]
        return (diags_array(own) + diags_array(before[:-columns], offsets=-columns)).tocsr()


@dataclasses.dataclass(frozen=True)
class Conditional:
    """The normal approximation about a point, under some variances."""

    model: Model
    linear: Linearised
    variances: Variances

    @cached_property
    def means(self) -> Fitted:
        return self.linear.prediction.means[self.model.counts]

    @cached_property
    def whitening(self) -> Any:
        return self.model.whitening(self.variances)

    def _log_probabilities(self, log_means: Fitted) -> Float[np.ndarray, "fitted value"]:
        values = self.model.possible
        sizes = self.variances.sizes[:, None]
        log_odds = log_means[:, None] - np.log(sizes)
        ways = gammaln(values + sizes) - gammaln(sizes) - gammaln(values + 1)
        odds = values * log_odds - (values + sizes) * np.logaddexp(0.0, log_odds)
        return ways + odds + self.model.log_weights

    @cached_property
    def _moments(self) -> tuple[Fitted, Fitted]:
        """The mean and the variance of each count, given the range that it is known to lie in."""
        values = self.model.possible
        if values.shape[1] == 1:
            return values[:, 0], np.zeros(len(values))
        chances = softmax(self._log_probabilities(np.log(self.means)), axis=1)
        means = np.sum(chances * values, axis=1)
        return means, np.sum(chances * (values - means[:, None]) ** 2, axis=1)

    @cached_property
    def information(self) -> Fitted:
        """Censoring takes the variance of the score away from it (Louis, 1982)."""
        damping = 1 + self.means / self.variances.sizes
        if_seen = self.means / damping
        return np.maximum(if_seen - self._moments[1] / damping**2, _LEAST_INFORMATION * if_seen)

    @cached_property
    def score(self) -> Fitted:
        """The derivative of each count's log likelihood by the log of its mean."""
        return (self._moments[0] - self.means) / (1 + self.means / self.variances.sizes)

    @cached_property
    def gradient(self) -> Vector:
        """Of the log density, with the hyperparameters held."""
        linear = self.linear
        of_prior = linear.ratio_gradient - self.whitening.T @ (self.whitening @ linear.point)
        return np.where(self.model.is_hyper, 0.0, linear.slopes.T @ self.score + of_prior)

    def precision(self, weights: Fitted) -> Any:
        slopes = self.linear.slopes
        return (slopes.T @ (slopes * weights[:, None]) + self.whitening.T @ self.whitening).tocsc()

    def _factored(self, weights: Fitted) -> Any:
        # These options make SuperLU treat the matrix as positive definite, and so keep it sparse.
        options = {"SymmetricMode": True}
        matrix = self.precision(weights)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)

    @cached_property
    def factor(self) -> Any:
        return self._factored(self.information)

    @cached_property
    def step(self) -> Vector:
        """To the mode, by Fisher scoring."""
        return self.factor.solve(self.gradient)

    def bold_step(self) -> Vector:
        """Gauss-Newton's step, with weights under which it takes each mean to its count.

        Fisher scoring would multiply a mean that is a hundredth of its count by exp(99).
        """
        logs = np.log((self._moments[0] + 0.5) / (self.means + 0.5))
        is_far = np.abs(logs) > 1e-6
        secants = self.score / np.where(is_far, logs, 1.0)
        return self._factored(np.where(is_far, secants, self.information)).solve(self.gradient)

    def log_evidence(self) -> float:
        """The density with all but the hyperparameters integrated out, but for `log_ratio`."""
        log_means = np.log(self.means) + self.linear.slopes @ self.step
        log_likelihood = np.logaddexp.reduce(self._log_probabilities(log_means), axis=1)
        white = self.whitening @ (self.linear.point + self.step)
        log_prior = np.log(self.whitening.diagonal()).sum() - white @ white / 2
        log_determinant = np.log(np.abs(self.factor.U.diagonal())).sum()
        return float(log_likelihood.sum() + log_prior - log_determinant / 2)

    def draws(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "draw unknown"]:
        """Each is the mode for counts and priors that are moved at random (Bardsley, 2014)."""
        slopes = self.linear.slopes
        of_counts = random.standard_normal((slopes.shape[0], count))
        of_priors = random.standard_normal((slopes.shape[1], count))
        pull = slopes.T @ (np.sqrt(self.information)[:, None] * of_counts)
        pull += self.whitening.T @ of_priors
        pull[self.model.is_hyper] = 0.0
        return self.linear.point + self.step + self.factor.solve(pull).T

    def taking_back(
        self, errors: Float[np.ndarray, "draw fitted"]
    ) -> Float[np.ndarray, "draw unknown"]:
        """The moves that best undo some errors in the log of the means."""
        return -self.factor.solve(self.linear.slopes.T @ (errors * self.information).T).T
