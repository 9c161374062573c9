"""From a function, priors and options to draws, by either method."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .. import limits
from .._version import __version__
from ..control.problem import Problem
from ..control.simulate import simulate
from ..errors import InputError, check_count, check_seed, install, position, warn
from ..models.drift import EVERY, PATH, REGION_PATH
from .advice import fit_advice
from .counts import Counts, by_series, check_series, last_fitted, needs_size
from .diagnostics import NOT_SAMPLED, mixing, tree_figures, tree_statistics
from .laplace import Mode, find_modes, flat_elements, importance_share
from .posterior import Build, Posterior, predictions
from .priors import as_prior, split_elements, split_unknowns, values_at
from .result import (
    FORMAT,
    NO_EPIDEMIC,
    RIVAL,
    FitResult,
    FittedModel,
    Predicted,
    by_element,
    element_names,
    parameter_figures,
)

Progress = Callable[[int, int], None]


class Options(NamedTuple):
    method: str = "nuts"
    draws: int = 2000
    chains: int = 4
    warmup: int = 300
    seed: int = 0


class _Task(NamedTuple):
    """A posterior, with the problem and the counts at the middle of its priors."""

    posterior: Posterior
    problem: Problem
    series: list[Counts]
    unpadded: list[Counts]
    options: Options
    random: np.random.Generator


class _Sample(NamedTuple):
    """Points, the modes that they were drawn about, and what only their method can say of them.

    Attributes:
        standard: The standard normal draws that gave them, under a plain Laplace approximation.
        error: What is left of the model's bends, under a nested one.
    """

    points: Float[np.ndarray, "chain draw unknown"]
    modes: list[Mode]
    statistics: dict[str, np.ndarray]
    standard: Float[np.ndarray, "draw unknown"] | None = None
    error: float | None = None


def draw_points(build: Build, priors: Mapping[str, Any], options: Options) -> FittedModel:
    """A fit with none of its checks and figures, for those who make many."""
    task = _task(build, priors, options)
    points = np.concatenate(_sample(task, None, None, None).points)
    return FittedModel(task.posterior, task.problem, task.series, points)


def estimate(
    build: Build,
    priors: Mapping[str, Any],
    options: Options,
    earlier: Mapping[str, np.ndarray] | None,
    progress: Progress | None,
    checkpoint: Any,
    padded: Build | None = None,
) -> FitResult:
    """`earlier` holds the draws of an earlier fit, in a column for each element.

    `padded` is compiled in place of `build`. Its series begin with counts that are not fitted.
    """
    task = _task(build, priors, options, padded)
    posterior, problem, _, series, _, random = task
    start = None if earlier is None else _first_point(posterior, earlier)
    sample = _sample(task, start, progress, checkpoint)
    points = np.concatenate(sample.points)
    found = predictions(posterior, points, problem)
    if not np.isfinite(found.means).all():
        raise InputError(NO_EPIDEMIC)
    central, _ = posterior.built(_values(posterior, np.median(points, axis=0)))
    simulate(central)  # It refuses a step that is too long.
    by_count = found.means, found.count_sizes, found.log_likelihoods
    means, count_sizes, log_likelihoods = (_without_padding(task, each) for each in by_count)
    parts = zip(series, found.sizes.T, means, count_sizes, log_likelihoods, strict=True)
    predicted = [Predicted.of(*each, random) for each in parts]
    drift = _drift_draws(task, found)
    summary = _summary(task, sample, found) | {"drift": _drift_figures(drift, sample)}
    summary["series"] = {
        each.name: each.figures() | {"size_mixing": _size_mixing(given, each, sample)}
        for given, each in zip(series, predicted, strict=True)
    }
    summary["warnings"] = fit_advice(summary)
    for message in summary["warnings"]:
        warn(message)
    draws = posterior.by_key(found.values) | drift
    model = FittedModel(posterior, problem, series, points, problem.grid.start_date)
    return FitResult(draws, summary, posterior.priors, predicted, sample.statistics, model)


def _without_padding(task: _Task, by_count: np.ndarray) -> list[np.ndarray]:
    pairs = zip(by_series(task.series, by_count), task.unpadded, strict=True)
    return [values[:, -len(each.days) :] for values, each in pairs]


def _sample(
    task: _Task, start: np.ndarray | None, progress: Progress | None, checkpoint: Any
) -> _Sample:
    posterior, problem, series, _, options, random = task
    if problem.drift is None:
        modes = find_modes(posterior, problem, random, start)
        if options.method == "laplace":
            return _by_laplace(task, modes)
        return _by_nuts(task, modes, progress, checkpoint)

    from .latent import nested  # It loads SciPy's sparse solvers.

    found = nested.find_mode(posterior, problem, series, random, start)
    if options.method == "nuts":
        return _by_nuts(task, [found.as_mode()], progress, checkpoint)
    points, error = nested.draw(found, random, options.draws)
    mode = Mode(found.linear.point, found.hyper_factor, 0.0, found.converged)
    return _Sample(points[None], [mode], {}, error=error)


def _task(
    build: Build, priors: Mapping[str, Any], options: Options, padded: Build | None = None
) -> _Task:
    position("method", options.method, ("nuts", "laplace"))
    check_count("draws", options.draws, least=16, most=1_000_000)
    checked = tuple(as_prior(key, prior) for key, prior in priors.items())
    unknowns = sum(prior.unknowns for prior in checked)
    posterior = Posterior(build, checked, tuple(priors), unknowns)
    _check_names(posterior)
    middle = _values(posterior, np.zeros(unknowns))
    problem, unpadded = posterior.built(middle)
    check_series(problem, unpadded)
    series = unpadded
    if padded is not None:
        posterior = dataclasses.replace(posterior, build=padded)
        _, series = posterior.built(middle)
    # Only the series, once built, can say how many sizes are left to fit.
    sizes = sum(map(needs_size, series))
    knots = (0, 0) if problem.drift is None else (problem.drift.knots, problem.drift.columns)
    unknowns += sizes + math.prod(knots)
    posterior = dataclasses.replace(posterior, unknowns=unknowns, knots=knots)
    random = np.random.default_rng(check_seed(options.seed))
    return _Task(posterior, problem, series, unpadded, options, random)


def _check_names(posterior: Posterior) -> None:
    uses: Counter[str] = Counter()
    for key, prior in zip(posterior.keys, posterior.priors, strict=True):
        uses.update(element_names(key, prior.shape))
    for name, count in uses.items():
        if count > 1:
            raise InputError(f"{name} would name two of the numbers fitted. Rename a key.")


def _values(posterior: Posterior, point: np.ndarray) -> Float[np.ndarray, " element"]:
    parts = jnp.asarray(point[: posterior.prior_unknowns], jnp.result_type(float))
    return np.asarray(values_at(posterior.priors, parts))


def _first_point(
    posterior: Posterior, earlier: Mapping[str, np.ndarray]
) -> Float[np.ndarray, " unknown"]:
    """At the earlier medians. What has none starts in the middle of its prior."""
    parts = []
    shared = False
    for key, prior in zip(posterior.keys, posterior.priors, strict=True):
        names = element_names(key, prior.shape)
        medians = [np.median(earlier.get(name, np.nan)) for name in names]
        parts.append(prior.part_near(np.array(medians, float)))
        shared |= any(name in earlier for name in names)
    if not shared:
        raise InputError("The fit to start from has none of the keys that are to be fitted.")
    others = np.zeros(posterior.unknowns - posterior.prior_unknowns)
    return np.concatenate([*parts, others])


def _by_laplace(task: _Task, modes: list[Mode]) -> _Sample:
    standard = task.random.standard_normal((task.options.draws, task.posterior.unknowns))
    points = modes[0].point + standard @ modes[0].factor.T
    return _Sample(points[None], modes, {}, standard)


def _steps_needed(problem: Problem, series: list[Counts]) -> int:
    """Enough to reach the last count that is fitted, in whole quarters."""
    days = limits.whole_quarters(float(last_fitted(series)))
    # The margin keeps rounding from adding a step.
    steps = math.ceil(days / float(problem.step) - 1e-6)
    return int(np.clip(steps, 1, problem.steps))


def _by_nuts(task: _Task, modes: list[Mode], progress: Progress | None, checkpoint: Any) -> _Sample:
    try:
        from . import nuts
    except ModuleNotFoundError as error:
        raise InputError(
            f'NUTS needs {error.name}. {install("fit")} Or use the method "laplace" (--quick).'
        ) from error
    posterior, problem, series, _, options, random = task
    count = check_count("chains", options.chains, most=options.draws // 4)
    warmup = check_count("warmup", options.warmup)
    shape = count, warmup, math.ceil(options.draws / count)
    shortened = dataclasses.replace(posterior, steps=_steps_needed(problem, series))
    latest = None

    def report(chains: nuts.Chains, total: int) -> None:
        nonlocal latest
        latest = chains
        if checkpoint is not None:
            checkpoint.save(chains)
        if progress is not None:
            progress(int(chains.done), total)

    def resume(chains: nuts.Chains) -> nuts.Chains:
        inputs = problem, task.unpadded, posterior.priors, posterior.keys, options
        return chains if checkpoint is None else checkpoint.resume_fit(inputs, chains)

    try:
        chains = jax.device_get(nuts.sample(shortened, modes, random, shape, report, resume))
    except KeyboardInterrupt:
        if checkpoint is not None and latest is not None:
            checkpoint.save(latest, now=True)
        raise
    statistics = chains.statistics | tree_statistics(np.asarray(chains.statistics["n_steps"]))
    return _Sample(np.asarray(chains.points, float), modes, statistics)


def _summary(task: _Task, sample: _Sample, found: Any) -> dict[str, Any]:
    best, *others = sample.modes
    date = task.problem.grid.start_date
    parameters = _parameters(task, best, sample, found.values)
    share = flat = depth = None
    if sample.statistics:
        depth = tree_figures(sample.statistics)
    elif sample.standard is not None:
        share = importance_share(sample.standard, found.log_density)
        flat = list(compress(parameters, flat_elements(task.posterior, best, task.series)))
    return {
        "format": FORMAT,
        "method": task.options.method,
        "chains": len(sample.points),
        "draws": len(found.values),
        "seed": task.options.seed,
        "start_date": None if date is None else date.isoformat(),
        "divergences": int(np.sum(sample.statistics.get("diverging", 0))),
        "precision": task.problem.step.dtype.name,
        "tree_depth": depth,
        "mode_found": best.converged,
        "rival_modes": sum(m.converged and m.log_mass > best.log_mass - RIVAL for m in others),
        "parameters": parameters,
        "versions": {"jaxepi": __version__, "jax": jax.__version__},
        "importance_share": share,
        "flat_keys": flat,
        "linearisation_error": sample.error,
    }


def _drift_draws(task: _Task, found: Any) -> dict[str, np.ndarray]:
    """The knots that the counts reach. The later ones are for a plan to draw afresh."""
    drift = task.problem.drift
    if drift is None:
        return {}
    path = found.drift.path[:, 1 : 1 + max(drift.knots_until(last_fitted(task.series)), 1)]
    draws = {EVERY: np.full(len(path), drift.every), PATH: path[..., 0]}
    return draws if drift.region_sd is None else draws | {REGION_PATH: path[..., 1:]}


def _drift_figures(draws: Mapping[str, np.ndarray], sample: _Sample) -> dict[str, Any] | None:
    """The factor on transmission that all have in common, at each knot."""
    if not draws:
        return None
    factors = np.exp(draws[PATH])
    return {
        "days": (draws[EVERY][0] * np.arange(1, factors.shape[1] + 1)).tolist(),
        "median": np.median(factors, axis=0).tolist(),
        "interval": np.quantile(factors, [0.025, 0.975], axis=0).T.tolist(),
        **_mixing(factors[:, -1], sample),
    }


def _mixing(draws: Float[np.ndarray, " draw"], sample: _Sample) -> dict[str, Any]:
    if not sample.statistics:
        return NOT_SAMPLED
    return mixing(draws.reshape(len(sample.points), -1))


def _size_mixing(series: Counts, predicted: Predicted, sample: _Sample) -> dict[str, Any] | None:
    if predicted.size is None or not needs_size(series):
        return None
    return _mixing(predicted.size, sample)


def _parameters(
    task: _Task, mode: Mode, sample: _Sample, values: Float[np.ndarray, "draw element"]
) -> dict[str, dict[str, Any]]:
    """The figures of each element."""
    posterior = task.posterior
    scores = _normal_scores(posterior, np.concatenate(sample.points), values)
    at_mode = _values(posterior, mode.point)
    parameters = {}
    for at, (name, draws) in enumerate(by_element(posterior.by_key(values)).items()):
        figures = parameter_figures(draws, scores[:, at]) | _mixing(draws, sample)
        parameters[name] = {"mode": float(at_mode[at]), **figures}
    return parameters


def _normal_scores(
    posterior: Posterior,
    points: Float[np.ndarray, "draw unknown"],
    values: Float[np.ndarray, "draw element"],
) -> Float[np.ndarray, "draw element"]:
    priors = posterior.priors
    pieces = zip(
        priors, split_unknowns(priors, points), split_elements(priors, values), strict=True
    )
    return np.hstack([prior.normal_scores(parts, own) for prior, parts, own in pieces])
