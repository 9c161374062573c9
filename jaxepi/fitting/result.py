"""What a fit comes to, as plain arrays, and what its reader should be warned of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import listing
from .likelihood import Counts, fitted, noisy
from .priors import AbstractPrior

FORMAT = 1
RIVAL = 5.0
"""A mode counts beside the best if its log mass is within this of it."""
BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)
_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_LEAST_IMPORTANCE_SHARE = 0.3
# In standard deviations of the prior: the spread that is left of a key that the data do not
# inform, and the mean of one that they push to the edge, beyond which lies 1/400 of the prior.
_UNINFORMED = 0.8
_IN_THE_TAIL = 2.8
# A right model has so many counts outside its band only this often.
_MISFIT_CHANCE = 0.002
# However many the counts, residuals that run together less than this do little harm.
_HARMLESS_AUTOCORRELATION = 0.4


class Predicted(NamedTuple):
    """A series beside what each draw expects of it, and the counts that it might have given."""

    name: str
    days: Float[np.ndarray, " count"]
    period: Float[np.ndarray, " count"]
    values: Float[np.ndarray, " count"]
    fitted: Bool[np.ndarray, " count"]
    means: Float[np.ndarray, "draw count"]
    size: Float[np.ndarray, " draw"] | None
    replicates: Float[np.ndarray, "draw count"]

    @classmethod
    def of(
        cls, series: Counts, means: np.ndarray, size: np.ndarray | None, random: np.random.Generator
    ) -> "Predicted":
        return cls(
            name=series.name,
            days=np.asarray(series.days),
            period=np.asarray(series.period),
            values=np.asarray(series.values),
            fitted=np.asarray(fitted(series)),
            means=means,
            size=size,
            replicates=noisy(random, means, size),
        )

    @property
    def bands(self) -> Float[np.ndarray, "5 count"]:
        return np.quantile(self.replicates, BANDS, axis=0, method="inverted_cdf")

    def figures(self) -> dict[str, Any]:
        lowest, low, _, high, highest = self.bands
        inside_95 = (lowest <= self.values) & (self.values <= highest)
        inside_50 = (low <= self.values) & (self.values <= high)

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
        residuals = (self.values - self.means.mean(axis=0)) / spread
        in_order = residuals[self.fitted][np.argsort(self.days[self.fitted])]
        return float(in_order[1:] @ in_order[:-1] / (in_order @ in_order + 1e-9))


@dataclass(frozen=True, eq=False)
class FitResult:
    """The fields of a `Fit`, which adds the ways of showing them."""

    draws: dict[str, np.ndarray] = field(repr=False)
    summary: dict[str, Any]
    priors: tuple[AbstractPrior, ...] = field(repr=False)
    series: list[Predicted] = field(repr=False)
    statistics: dict[str, np.ndarray] = field(repr=False)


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


def parameter_figures(
    values: np.ndarray, scores: np.ndarray, r_hat: float | None, effective: float | None
) -> dict[str, Any]:
    """`prior_share` is the spread that is left, and `prior_offset` the move, in the prior's own."""
    return {
        "mean": float(values.mean()),
        "sd": float(values.std(ddof=1)),
        "median": float(np.median(values)),
        "interval": np.quantile(values, [0.025, 0.975]).tolist(),
        "prior_share": float(scores.std()),
        "prior_offset": float(scores.mean()),
        "r_hat": None if r_hat is None else float(r_hat),
        "effective_draws": None if effective is None else float(effective),
    }


def fit_advice(summary: dict[str, Any]) -> list[str]:
    advice = _sampler_advice(summary)
    for key, figures in summary["parameters"].items():
        if abs(figures["prior_offset"]) > _IN_THE_TAIL:
            end = "upper" if figures["prior_offset"] > 0 else "lower"
            advice.append(
                f"The data push {key} to the {end} edge of its prior, at {figures['median']:.4g}. "
                "Widen the prior, or look for what the model lacks."
            )
        elif figures["prior_share"] > _UNINFORMED:
            advice.append(
                f"The data do not inform {key}: {min(figures['prior_share'], 1):.0%} of its "
                "prior's spread is left. Its draws say little more than the prior did."
            )
    for name, figures in summary["series"].items():
        advice += _misfit(name, figures)
    return advice


def _sampler_advice(summary: dict[str, Any]) -> list[str]:
    advice = []
    if summary["divergences"]:
        advice.append(
            f"The sampler diverged in {summary['divergences']:,} of {summary['draws']:,} draws, so "
            "it may have missed part of the posterior. Narrow the priors, or lengthen the warmup."
        )
    unmixed = {key: each for key, each in summary["parameters"].items() if _mixes_poorly(each)}
    if unmixed:
        worst = max(figures["r_hat"] for figures in unmixed.values())
        fewest = min(figures["effective_draws"] for figures in unmixed.values())
        advice.append(
            f"The chains mix poorly for {listing(unmixed)}: R-hat reaches {worst:.2f}, and there "
            f"are as few as {fewest:.0f} effective draws. Do not rely on them yet. Take more "
            "draws, or fit fewer keys."
        )
    if summary["rival_modes"]:
        advice.append(
            "Quite different values fit about as well, and the draws may not weigh them rightly. "
            "Narrow the priors to the values that you believe."
        )
    share = summary["importance_share"]
    if share is not None and (share < _LEAST_IMPORTANCE_SHARE or not summary["mode_found"]):
        advice.append(
            "The posterior is far from normal, so the Laplace approximation is poor: weighted to "
            f'it, only {share:.0%} of the draws would count. Use the method "nuts".'
        )
    return advice


def _mixes_poorly(figures: dict[str, Any]) -> bool:
    if figures["r_hat"] is None:
        return False
    return figures["r_hat"] > _WORST_R_HAT or figures["effective_draws"] < _FEWEST_EFFECTIVE


def _misfit(name: str, figures: dict[str, Any]) -> list[str]:
    """Wide noise can hide a wrong model from the bands, but not from runs of like residuals."""
    from scipy.special import bdtrc

    faults = []
    count = figures["counts"]
    outside = count - figures["inside_95"]
    # bdtrc(k - 1, n, p) is the binomial chance of k or more.
    if outside and bdtrc(outside - 1, count, 0.05) < _MISFIT_CHANCE:
        faults.append(f"{outside} of its {count} counts lie outside the 95% band")
    runs = figures["residual_autocorrelation"]
    # That of n independent residuals has a standard error of about 1 / sqrt(n).
    by_chance = 3 / np.sqrt(max(count, 1))
    if runs > max(_HARMLESS_AUTOCORRELATION, by_chance):
        faults.append(
            f"the counts stay above or below the model for long runs (autocorrelation {runs:.2f})"
        )
    if not faults:
        return []
    remedy = "allow negative-binomial noise, " if figures["size"] is None else ""
    return [
        f"The model does not fit {name!r}: {', and '.join(faults)}. Its intervals are then too "
        f"narrow. Check the model, {remedy}or free more keys, such as the points of transmission."
    ]
