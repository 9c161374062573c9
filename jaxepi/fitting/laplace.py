"""The posterior's modes, and the normal distribution that fits it at the highest."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..control.problem import Problem
from ..errors import InputError
from .counts import Counts, fitted, joined
from .posterior import Point, Posterior, Prediction, predictions
from .priors import latin_hypercube

# The searches start from the best few of many draws of the prior.
_SCREENED = 256
_STARTS = 4
_MOST_ITERATIONS = 300
# In standard deviations of the prior. Much further out, the normal tail underflows.
FURTHEST = 30.0
# The prior's own curvature is about 1, so a direction far flatter than that is taken as the prior.
_LEAST_CURVATURE = 0.25
# Along a flat direction, the counts add less than this to that curvature.
_LEAST_INFORMATION = 0.25
# In standard deviations of the approximation: the Newton step that is left at a mode that counts
# as found, and the distance beyond which two modes count as different.
_CONVERGED_WITHIN = 0.3
_DISTINCT_BEYOND = 3.0
NO_LIKELIHOOD = (
    "The model gives no finite likelihood anywhere that was tried. Check the priors, and that the "
    "step is short enough for the fastest rates that they allow."
)


class Mode(NamedTuple):
    """`factor` times a standard normal vector, plus `point`, is a draw of the approximation."""

    point: Float[np.ndarray, " unknown"]
    factor: Float[np.ndarray, "unknown unknown"]
    log_density: float
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.log_density + float(np.linalg.slogdet(self.factor)[1])

    def distance(self, point: np.ndarray) -> float:
        """In standard deviations of the approximation."""
        return float(np.linalg.norm(np.linalg.solve(self.factor, point - self.point)))


class _Expansion(NamedTuple):
    """The potential, its gradient and Hessian, and the slopes of the elements and of the means."""

    value: Any
    gradient: Any
    hessian: Any
    prediction: Any
    element_slopes: Any
    mean_slopes: Any


@eqx.filter_jit
def _expansion(posterior: Posterior, point: Point) -> _Expansion:
    """All from one pass."""

    def potential(point: Point) -> tuple[Array, Prediction]:
        prediction = posterior.predict(point)
        return -prediction.log_density, prediction

    def first_order(point: Point) -> tuple[tuple, tuple]:
        (value, prediction), gradient = jax.value_and_grad(potential, has_aux=True)(point)
        return (gradient, prediction.values, prediction.means), (value, gradient, prediction)

    (hessian, *slopes), (value, gradient, prediction) = jax.jacfwd(first_order, has_aux=True)(point)
    return _Expansion(value, gradient, hessian, prediction, *slopes)


def _climb(posterior: Posterior, start: np.ndarray, dtype: np.dtype) -> Mode:
    from scipy.optimize import minimize

    # SciPy asks for the value, the gradient and the Hessian apart. Only the latest are kept,
    # since the Hessians of a long search over many unknowns would fill the memory.
    @functools.lru_cache(maxsize=4)
    def expansion(point: tuple[float, ...]) -> tuple:
        at = _expansion(posterior, jnp.asarray(point, dtype))
        found = [np.asarray(x, float) for x in (at.value, at.gradient, at.hessian)]
        if all(np.isfinite(x).all() for x in found) and np.abs(point).max() < FURTHEST:
            return tuple(found)
        # An infinite value makes the trust region shrink, but SciPy needs finite slopes with it.
        return np.inf, np.zeros(len(point)), np.eye(len(point))

    with np.errstate(all="ignore"):
        point = minimize(
            lambda x: expansion(tuple(x))[0],
            start,
            jac=lambda x: expansion(tuple(x))[1],
            hess=lambda x: expansion(tuple(x))[2],
            method="trust-exact",
            options={"maxiter": _MOST_ITERATIONS},
        ).x
    value, gradient, hessian = expansion(tuple(point))
    curvatures, axes = np.linalg.eigh(hessian)
    factor = axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    converged = np.linalg.norm(gradient @ factor) < _CONVERGED_WITHIN
    return Mode(point, factor, -float(value), bool(converged))


def screened_starts(
    posterior: Posterior, problem: Problem, random: np.random.Generator
) -> Float[np.ndarray, "start unknown"]:
    """The best of the priors' middle and their draws. The sizes stay at their median."""
    points = np.zeros((_SCREENED, posterior.unknowns))
    drawn = posterior.prior_unknowns
    points[1:, :drawn] = latin_hypercube(random, _SCREENED - 1, drawn)
    best_first = np.argsort(-predictions(posterior, points, problem).log_density)
    return points[best_first[:_STARTS]]


def find_modes(
    posterior: Posterior, problem: Problem, random: np.random.Generator, start: np.ndarray | None
) -> list[Mode]:
    """Distinct modes, the weightiest first: from the best draws of the prior, or from a start."""
    starts = screened_starts(posterior, problem, random) if start is None else [start]
    climbed = [_climb(posterior, each, problem.step.dtype) for each in starts]
    modes: list[Mode] = []
    for mode in sorted(climbed, key=lambda mode: -mode.log_density):
        distinct = all(higher.distance(mode.point) > _DISTINCT_BEYOND for higher in modes)
        if distinct and np.isfinite(mode.log_density):
            modes.append(mode)
    if not modes:
        raise InputError(NO_LIKELIHOOD)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def flat_elements(
    posterior: Posterior, mode: Mode, series: list[Counts]
) -> Bool[np.ndarray, " element"]:
    """Those that owe most of their variance to directions that are flat at the mode.

    Either the posterior itself hardly curves there, so that the draws' spread is made up. Or the
    expected counts hardly change, as when only a product of two keys matters. The Hessian can miss
    such a ridge if it bends, but the Fisher information does not.
    """
    found = _expansion(posterior, jnp.asarray(mode.point, series[0].values.dtype))
    found = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)

    def mostly_along(flat: np.ndarray, axes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        variances = (found.element_slopes @ axes) ** 2 / curvatures
        return variances[:, flat].sum(axis=1) > variances[:, ~flat].sum(axis=1)

    curvatures, axes = np.linalg.eigh(found.hessian)
    too_low = curvatures < _LEAST_CURVATURE
    made_up = mostly_along(too_low, axes, np.maximum(curvatures, _LEAST_CURVATURE))
    information, axes = np.linalg.eigh(_fisher_information(found, series))
    information = np.maximum(information, 0.0)
    return made_up | mostly_along(information < _LEAST_INFORMATION, axes, 1 + information)


def _fisher_information(
    found: _Expansion, series: list[Counts]
) -> Float[np.ndarray, "unknown unknown"]:
    """What the fitted counts tell of the unknowns, through their means."""
    means = found.prediction.means
    variances = means + means**2 / found.prediction.count_sizes
    scaled = (found.mean_slopes / np.sqrt(variances)[:, None])[joined(list(map(fitted, series)))]
    return scaled.T @ scaled


def importance_share(standard: np.ndarray, log_density: np.ndarray) -> float:
    """The effective share of the approximation's draws, if weighted to the true posterior."""
    log_weights = log_density + np.sum(standard**2, axis=1) / 2
    weights = np.exp(log_weights - log_weights.max())
    # Kish's effective sample size, over the number of draws.
    return float(weights.sum() ** 2 / np.sum(weights**2) / len(weights))
