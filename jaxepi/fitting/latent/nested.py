"""The nested Laplace approximation (Rue, Martino and Chopin, 2009).

The joint mode of a path and its `sd` is of no use: the path can follow every count, and `sd` then
comes out at 0. So the hyperparameters are estimated with all else integrated out. A draw takes
them first, and then the other unknowns given them.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...control.problem import Problem
from ...errors import InputError
from ..counts import Counts, last_fitted, possible_counts
from ..laplace import FURTHEST, NO_LIKELIHOOD, Mode, screened_starts
from ..posterior import Posterior, predictions
from ..priors import latin_hypercube
from .gaussian import Conditional, Model
from .jacobian import Jacobian, Linearised

Points = Float[np.ndarray, "draw unknown"]

_MOST_STEPS = 100
_MOST_HALVINGS = 12
_MOST_ROUNDS = 30
# In standard deviations of the posterior: the step that is left at a mode that counts as found.
_CONVERGED_WITHIN = 0.3
# In standard deviations of the prior: the spacing of finite differences, and the longest step.
_SPACING = 0.15
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 0.5
# Of a knot in one step, on the log scale.
_LONGEST_MOVE = 0.5
# Among more unknowns, the best of some draws of the priors is no better than their middle.
_MOST_SCREENED = 20
# Beyond so many hyperparameters, their correlations would take too long to find.
_MOST_CORRELATED = 8
# Each value of the hyperparameters costs a factorisation, so large models draw fewer.
_UNKNOWNS_FACTORED = 20_000
_HYPER_DRAWS = (20, 250)
# The mean square of the draws' errors, in units of each count's noise, that does no harm.
_HARMLESS_ERROR = 0.1
_MOST_CORRECTIONS = 6


class Nested(NamedTuple):
    """The mode. `hyper_factor` times a standard normal vector is a move of the hyperparameters."""

    model: Model
    problem: Problem
    linear: Linearised
    hyper_factor: Float[np.ndarray, "hyper hyper"]
    converged: bool

    def given(self, moves: Float[np.ndarray, "move hyper"]) -> tuple[list[Conditional], np.ndarray]:
        """Under each move of the hyperparameters, the approximation and its log evidence."""
        points = np.tile(self.linear.point, (len(moves), 1))
        points[:, self.model.is_hyper] += moves
        found = predictions(self.model.posterior, points, self.problem)
        conditionals = [
            Conditional(self.model, self.linear._replace(point=point), self.model.variances(each))
            for point, each in zip(points, _rows(found), strict=True)
        ]
        return conditionals, found.log_ratio + [each.log_evidence() for each in conditionals]

    def as_mode(self) -> Mode:
        """As one normal distribution, to start and scale a sampler by."""
        central = _conditional(self.model, self.linear)
        precision = central.precision(central.information).toarray()
        factor = np.linalg.inv(np.linalg.cholesky(precision)).T
        factor[np.ix_(self.model.is_hyper, self.model.is_hyper)] = self.hyper_factor
        log_density = float(self.linear.prediction.log_density)
        return Mode(self.linear.point, factor, log_density, self.converged)


def _rows(stacked: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _conditional(model: Model, linear: Linearised) -> Conditional:
    return Conditional(model, linear, model.variances(linear.prediction))


def _model(
    jacobian: Jacobian, problem: Problem, series: Sequence[Counts], start: np.ndarray, known: int
) -> Model:
    posterior = jacobian.posterior
    possible, log_weights = (
        each[jacobian.counts].astype(float) for each in possible_counts(series)
    )
    model = Model(
        posterior, jacobian.counts, possible, log_weights, known, np.zeros(len(start), bool)
    )
    moves_no_mean = np.flatnonzero(jacobian.colours[: posterior.first_knot] < 0)
    points = np.tile(start, (len(moves_no_mean) + 1, 1))
    points[np.arange(len(moves_no_mean)), moves_no_mean] += 1.0
    found = _rows(predictions(posterior, points, problem))
    *moved, unmoved = (np.hstack(model.variances(each)) for each in found)
    for unknown, variances in zip(moves_no_mean, moved, strict=True):
        model.is_hyper[unknown] = not np.allclose(variances, unmoved, rtol=1e-4, atol=0)
    return model


def _is_usable(linear: Linearised, first_knot: int) -> bool:
    finite = np.isfinite(linear.prediction.log_density) and np.isfinite(linear.slopes.data).all()
    return bool(finite and np.abs(linear.point[:first_knot]).max() < FURTHEST)


def _length(step: np.ndarray, first_knot: int) -> float:
    """As a multiple of the longest that is safe.

    What a long step gains in most places can hide that it throws one into a wrong mode, such as an
    epidemic that has already burnt out.
    """
    return max(np.abs(step[:first_knot]).max(), np.abs(step[first_knot:]).max() / _LONGEST_MOVE)


def _climb(model: Model, jacobian: Jacobian, linear: Linearised) -> tuple[Linearised, bool]:
    """To the mode of all but the hyperparameters, and whether that was reached."""
    left = np.inf
    for _ in range(_MOST_STEPS):
        conditional = _conditional(model, linear)
        step = conditional.bold_step()
        left = np.sqrt(abs(step @ conditional.gradient))
        if left < _CONVERGED_WITHIN / 3:
            break
        step /= max(1.0, _length(step, model.posterior.first_knot))
        for halvings in range(_MOST_HALVINGS):
            trial = jacobian.at(linear.point + step / 2**halvings)
            is_higher = trial.prediction.log_density > linear.prediction.log_density
            if is_higher and _is_usable(trial, model.posterior.first_knot):
                linear = trial
                break
        else:
            break  # Rounding has the last word.
    return linear, bool(left < 3 * _CONVERGED_WITHIN)


def _newton(nested: Nested) -> tuple[np.ndarray, np.ndarray]:
    """The hyperparameters' step towards the most evidence, and their factor, by differences."""
    count = len(nested.hyper_factor)
    axes = _SPACING * np.eye(count)
    pairs = list(itertools.combinations(range(count), 2)) if count <= _MOST_CORRELATED else []
    moves = np.vstack([np.zeros(count), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
    _, evidence = nested.given(moves)
    up, down, of_pairs = np.split(evidence[1:] - evidence[0], [count, 2 * count])
    gradient = (up - down) / (2 * _SPACING)
    hessian = np.diag(up + down)
    for (i, j), both in zip(pairs, of_pairs, strict=True):
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
    curvatures, directions = np.linalg.eigh(-hessian / _SPACING**2)
    factor = directions / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    return factor @ (factor.T @ gradient), factor


def find_mode(
    posterior: Posterior,
    problem: Problem,
    series: list[Counts],
    random: np.random.Generator,
    start: np.ndarray | None,
) -> Nested:
    """With no start, from the priors' middle or the best of their draws, whichever leads higher."""
    assert problem.drift is not None
    starts = [np.zeros(posterior.unknowns) if start is None else start]
    if start is None and posterior.prior_unknowns <= _MOST_SCREENED:
        starts.insert(0, screened_starts(posterior, problem, random)[0])
    start = starts[0]
    known = min(problem.drift.knots_until(float(last_fitted(series))), problem.drift.knots)
    reached = posterior.first_knot + known * problem.drift.columns
    # At the start itself a slope might vanish by symmetry, as that by `keep` does on a flat path.
    typical = start + 0.01 * np.cos(np.arange(len(start)))
    jacobian = Jacobian.probed(posterior, series, typical, reached)
    usable = [each for each in map(jacobian.at, starts) if _is_usable(each, posterior.first_knot)]
    if not usable:
        raise InputError(NO_LIKELIHOOD)
    model = _model(jacobian, problem, series, start, known)
    # Densities can be compared only under the same hyperparameters.
    points = [np.where(model.is_hyper, starts[-1], each.point) for each in usable]
    climbed = [_climb(model, jacobian, jacobian.at(point))[0] for point in points]
    linear = max(climbed, key=lambda each: float(each.prediction.log_density))
    nested = Nested(model, problem, linear, np.eye(model.is_hyper.sum()), False)
    longest = _LONGEST_STEP
    last_step = np.zeros(len(nested.hyper_factor))
    for _ in range(_MOST_ROUNDS):
        linear, converged = _climb(model, jacobian, linear)
        nested = nested._replace(linear=linear)
        step, factor = _newton(nested) if last_step.size else (last_step, nested.hyper_factor)
        nested = nested._replace(hyper_factor=factor)
        if np.linalg.norm(np.linalg.solve(factor, step)) < _CONVERGED_WITHIN:
            return nested._replace(converged=converged)
        if step @ last_step < 0:  # It went too far.
            longest = np.linalg.norm(last_step) / 2
        last_step = step * min(1.0, longest / np.linalg.norm(step))
        point = linear.point.copy()
        point[model.is_hyper] += last_step
        linear = jacobian.at(point)
    return nested


def _hyper_draws(
    nested: Nested, random: np.random.Generator, count: int
) -> list[tuple[Conditional, int]]:
    """Values of the hyperparameters, and how many draws each gets by its importance weight."""
    hypers = len(nested.hyper_factor)
    if not hypers:
        return [(_conditional(nested.model, nested.linear), count)]
    values = int(np.clip(_UNKNOWNS_FACTORED // len(nested.linear.point), *_HYPER_DRAWS))
    standard = latin_hypercube(random, min(values, count), hypers)
    conditionals, evidence = nested.given(standard @ nested.hyper_factor.T)
    log_weights = evidence + np.sum(standard**2, axis=1) / 2
    weights = np.exp(log_weights - log_weights.max())
    # Truncated (Ionides, 2008), so that no one value takes all the draws.
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    ends = np.round(count * np.cumsum(weights) / weights.sum()).astype(int)
    shares = zip(conditionals, np.diff(ends, prepend=0).tolist(), strict=True)
    return [(conditional, draws) for conditional, draws in shares if draws]


def draw(nested: Nested, random: np.random.Generator, count: int) -> tuple[Points, float]:
    """Also the error that is left: the mean square over the counts, in units of their noise.

    The model is not linear, so a draw's means stray from those that the approximation meant it to
    have. Where counts are precise, that would blur the fit. So each draw is brought back by steps
    of the chord method, as in randomised maximum likelihood (Oliver, He and Reynolds, 1996).
    """
    model = nested.model
    groups = _hyper_draws(nested, random, count)
    points = np.vstack([conditional.draws(random, draws) for conditional, draws in groups])
    ends = np.cumsum([draws for _, draws in groups])[:-1]
    central = _conditional(model, nested.linear)
    meant = np.log(central.means) + (nested.linear.slopes @ (points - nested.linear.point).T).T

    def errors_at(points: Points, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        means = predictions(model.posterior, points[rows], nested.problem).means
        errors = np.nan_to_num(np.log(means[:, model.counts]) - meant[rows], nan=1e3, posinf=1e3)
        return errors, np.mean(errors**2 * central.information, axis=1)

    # A few draws show whether there is anything to correct.
    _, sizes = errors_at(points, slice(None, None, max(count // 32, 1)))
    if sizes.mean() > _HARMLESS_ERROR:
        errors, sizes = errors_at(points)
        shares = np.ones(count)
        for _ in range(_MOST_CORRECTIONS):
            pairs = zip(groups, np.split(errors, ends), strict=True)
            moves = np.vstack([conditional.taking_back(own) for (conditional, _), own in pairs])
            trial = points + shares[:, None] * moves
            new_errors, new_sizes = errors_at(trial)
            better = new_sizes < sizes
            points[better] = trial[better]
            errors[better] = new_errors[better]
            sizes[better] = new_sizes[better]
            shares[~better] /= 2
            if sizes.mean() <= _HARMLESS_ERROR:
                break
    return random.permutation(points), float(sizes.mean())
