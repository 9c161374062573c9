"""What a fit comes to, as plain arrays."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..control.problem import Problem
from .counts import Counts, fitted
from .noise import noisy
from .posterior import Posterior
from .priors import AbstractPrior

FORMAT = 1
RIVAL = 5.0
"""A mode counts beside the best if its log mass is within this of it."""
BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)
NO_EPIDEMIC = "Some draws give no finite epidemic. Narrow the priors, or shorten the step."


class Predicted(NamedTuple):
    """A series beside what each draw expects of it, and the counts that it might have given."""

    name: str
    days: Float[np.ndarray, " count"]
    period: Float[np.ndarray, " count"]
    values: Float[np.ndarray, " count"]
    at_most: Float[np.ndarray, " count"]
    fitted: Bool[np.ndarray, " count"]
    means: Float[np.ndarray, "draw count"]
    size: Float[np.ndarray, " draw"] | None
    replicates: Float[np.ndarray, "draw count"]
    log_likelihood: Float[np.ndarray, "draw count"]

    @classmethod
    def of(
        cls,
        series: Counts,
        size: np.ndarray,
        means: np.ndarray,
        count_sizes: np.ndarray,
        log_likelihood: np.ndarray,
        random: np.random.Generator,
    ) -> "Predicted":
        return cls(
            name=series.name,
            days=np.asarray(series.days),
            period=np.asarray(series.period),
            values=np.asarray(series.values),
            at_most=np.asarray(series.values if series.at_most is None else series.at_most),
            fitted=np.asarray(fitted(series)),
            means=means,
            size=None if series.noise == "poisson" else size,
            replicates=noisy(random, means, count_sizes),
            log_likelihood=log_likelihood,
        )

    @property
    def bands(self) -> Float[np.ndarray, "5 count"]:
        return np.quantile(self.replicates, BANDS, axis=0, method="inverted_cdf")

    def figures(self) -> dict[str, Any]:
        lowest, low, _, high, highest = self.bands
        inside_95 = (lowest <= self.at_most) & (self.values <= highest)
        inside_50 = (low <= self.at_most) & (self.values <= high)

        def coverage(counted: np.ndarray) -> dict[str, int]:
            return {
                "counts": int(counted.sum()),
                "inside_95": int(inside_95[counted].sum()),
                "inside_50": int(inside_50[counted].sum()),
            }

        return {
            **coverage(self.fitted),
            "residual_autocorrelation": self._residual_autocorrelation(),
            "size": None if self.size is None else float(np.median(self.size)),
            "forecast": None if self.fitted.all() else coverage(~self.fitted),
        }

    def _residual_autocorrelation(self) -> float:
        """Between each fitted count and the next."""
        # Half a count is added, since the replicates have no spread where they are all 0.
        spread = self.replicates.std(axis=0) + 0.5
        means = self.means.mean(axis=0)
        residuals = (means.clip(self.values, self.at_most) - means) / spread
        in_order = residuals[self.fitted][np.argsort(self.days[self.fitted])]
        return float(in_order[1:] @ in_order[:-1] / (in_order @ in_order + 1e-9))


class FittedModel(NamedTuple):
    """What it takes to run the draws on into the future.

    Attributes:
        posterior: Its own series may be padded.
        problem: At the middle of the priors, as the `series` are.
        known_until: The time from which the problem's history was not yet known.
    """

    posterior: Posterior
    problem: Problem
    series: list[Counts]
    points: Float[np.ndarray, "draw unknown"]
    start_date: datetime.date | None = None
    known_until: float = np.inf


@dataclass(frozen=True, eq=False)
class FitResult:
    """The fields of a `Fit`, which adds the ways of showing them."""

    draws: dict[str, np.ndarray] = field(repr=False)
    summary: dict[str, Any]
    priors: tuple[AbstractPrior, ...] = field(repr=False)
    series: list[Predicted] = field(repr=False)
    statistics: dict[str, np.ndarray] = field(repr=False)
    model: FittedModel | None = field(repr=False, default=None)

    def __getstate__(self) -> dict[str, Any]:
        # The model holds the user's function, which may not be one that can be pickled.
        return vars(self) | {"model": None}


def element_names(key: str, shape: tuple[int, ...]) -> list[str]:
    """`key` for a number, `key.1` and so on for a vector, and `key.1.1` and so on for a matrix."""
    return [key + "".join(f".{at + 1}" for at in index) for index in np.ndindex(shape)]


def by_element(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws of each key, as a column for each of its elements."""
    columns = {}
    for key, values in draws.items():
        names = element_names(key, values.shape[1:])
        columns.update(zip(names, values.reshape(len(values), -1).T, strict=True))
    return columns


def parameter_figures(values: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    """`prior_share` is the spread that is left, and `prior_offset` the move, in the prior's own."""
    return {
        "mean": float(values.mean()),
        "sd": float(values.std(ddof=1)),
        "median": float(np.median(values)),
        "interval": np.quantile(values, [0.025, 0.975]).tolist(),
        "prior_share": float(scores.std()),
        "prior_offset": float(scores.mean()),
    }
