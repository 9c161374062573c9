"""What the reader of a fit should be warned of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import listing

# As Stan and ArviZ advise.
_WORST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400
_LEAST_IMPORTANCE_SHARE = 0.3
_MOST_ERROR = 1.0
# In standard deviations of the prior: the spread that is left of a key that the data do not
# inform, and the mean of one that they push to the edge, beyond which lies 1/400 of the prior.
_UNINFORMED = 0.8
_IN_THE_TAIL = 2.8
# A right model has so many counts outside its band only this often.
_MISFIT_CHANCE = 0.002
# However many the counts, residuals that run together less than this do little harm.
_HARMLESS_AUTOCORRELATION = 0.4


def fit_advice(summary: dict[str, Any]) -> list[str]:
    by_nuts = summary["method"] == "nuts"
    advice = _sampler_advice(summary) if by_nuts else _laplace_advice(summary)
    if summary["rival_modes"]:
        advice.append(
            "Quite different values fit about as well, and the draws may not weigh them rightly. "
            "Narrow the priors to the values that you believe."
        )
    for key, figures in summary["parameters"].items():
        if abs(figures["prior_offset"]) > _IN_THE_TAIL:
            end = "upper" if figures["prior_offset"] > 0 else "lower"
            advice.append(
                f"The data push {key} to the {end} edge of its prior, at {figures['median']:.4g}. "
                "Widen the prior, or look for what the model lacks."
            )
        elif figures["prior_share"] > _UNINFORMED and not _is_of_drift(summary, key):
            advice.append(
                f"The data do not inform {key}: {min(figures['prior_share'], 1):.0%} of its "
                "prior's spread is left. Its draws say little more than the prior did."
            )
    for name, figures in summary["series"].items():
        advice += _misfit(name, figures)
    return advice


def _is_of_drift(summary: Mapping[str, Any], key: str) -> bool:
    """It takes many knots to tell much of a drift's numbers, so their priors are meant to count."""
    return summary.get("drift") is not None and ".drift." in key


def _sampler_advice(summary: dict[str, Any]) -> list[str]:
    advice = []
    if summary["divergences"]:
        advice.append(
            f"The sampler diverged in {summary['divergences']:,} of {summary['draws']:,} draws, so "
            "it may have missed part of the posterior. Narrow the priors, or lengthen the warmup."
        )
    depth = summary["tree_depth"]
    if depth["draws_at_limit"]:
        remedy = "Narrow the priors, lengthen the warmup, or fit fewer keys."
        if summary["precision"] != "float64":
            remedy = f"Rounding may be the cause, so try float64. {remedy}"
        advice.append(
            f"The sampler reached its limit on tree depth, {depth['limit']}, in "
            f"{depth['draws_at_limit']:,} of {summary['draws']:,} draws, so it moves slowly. "
            f"{remedy}"
        )
    unmixed = {
        name: (r_hat, effective)
        for name, (r_hat, effective) in mixing_by_name(summary).items()
        if r_hat > _WORST_R_HAT or effective < _FEWEST_EFFECTIVE
    }
    if unmixed:
        r_hats, effective = zip(*unmixed.values(), strict=True)
        advice.append(
            f"The chains mix poorly for {listing(unmixed)}: R-hat reaches {max(r_hats):.3f}, and "
            f"there are as few as {int(min(effective))} effective draws. Do not rely on them until "
            f"R-hat is at most {_WORST_R_HAT} and there are {_FEWEST_EFFECTIVE}. Take more draws, "
            "or fit fewer keys."
        )
    return advice


def mixing_by_name(summary: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """For all that NUTS sampled: R-hat, and the fewer of the bulk and the tail effective draws."""
    sizes = {f"size of {name}": each["size_mixing"] for name, each in summary["series"].items()}
    return {
        name: (each["r_hat"], min(each["effective_draws"], each["tail_effective_draws"]))
        for name, each in (summary["parameters"] | sizes | {"drift": summary.get("drift")}).items()
        if each is not None
    }


def _laplace_advice(summary: dict[str, Any]) -> list[str]:
    advice = []
    if (error := summary.get("linearisation_error")) is not None:
        if error < _MOST_ERROR and summary["mode_found"]:
            return []
        fault = f"its draws miss the counts by {error**0.5:.2g} times their noise"
        return [
            "The model bends too much for the Laplace approximation: "
            f"{fault if summary['mode_found'] else 'the mode was not found'}. Use the method "
            '"nuts", or narrow the priors.'
        ]
    if summary["flat_keys"]:
        advice.append(
            f"The fit is flat along a direction that moves {listing(summary['flat_keys'])}. The "
            "counts do not set the spread along it, and the Laplace draws follow a straight line "
            'that may leave the values that fit. Use the method "nuts", or fit fewer keys.'
        )
    share = summary["importance_share"]
    if share < _LEAST_IMPORTANCE_SHARE or not summary["mode_found"]:
        advice.append(
            "The posterior is far from normal, so the Laplace approximation is poor: weighted to "
            f'it, only {share:.0%} of the draws would count. Use the method "nuts".'
        )
    return advice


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
        f"narrow. Check the model, {remedy}or let transmission change, as disease.drift does."
    ]
