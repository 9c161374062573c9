"""From draws of some uncertain numbers to one problem that holds them all."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import limits
from .._arrays import Numbers, floats, number, numpy_for, traced, tracing
from ..errors import InputError, about, check_count, check_seed, listing, warn
from ..models.drift import DRAWN_KEYS, PATH, after_fit, fitted_path
from .constraints import chances
from .definition import (
    central,
    draw_count,
    is_none,
    is_random,
    plan_shape,
    share_past,
    with_uncertainty,
)
from .problem import Problem
from .uncertainty import (
    CHANCE_MARGIN,
    DRIFT_KEY,
    USUAL_COUNT,
    USUAL_MEMORY,
    Draws,
    Uncertainty,
    futures_needed,
    split_draws,
    unseen_count,
    with_fitted_paths,
    with_own_futures,
)

MOST_PLANNED = 100_000
_MOST_USED_WHOLE = 128
# Of rows that are too few for a chance, this share is still kept back to test the plan.
_SPARED = 0.2
# Beyond these, a program for the draws as they are is quicker to compile than to do without.
_MOST_BLOCKS = 100
_MOST_REPEATED = 32
_UNCERTAIN = (
    "model",
    "initial_infected",
    "initial",
    "transmission",
    "drift",
    "layer_weights",
    "imported",
    "objective",
    "outcomes",
    "triggers",
)


def with_draws(
    build: Callable[..., Problem] | Problem,
    draws: Mapping[str, Numbers] | None = None,
    *,
    count: int | None = None,
    worst_share: ArrayLike | None = None,
    robust_days: Numbers | None = None,
    memory_limit: float = USUAL_MEMORY,
    seed: int | None = None,
) -> Problem:
    """A problem that asks for one plan for many draws of its uncertain numbers.

    Its loss is the mean over the draws, and its limits and constraints hold in each, or with
    their `chance`. Its own numbers are the central guess: the median of each column. A rule or a
    policy reacts to each draw as it unfolds. With a `Drift`, each draw goes on into a future of
    its own, from the path that a fit has given it.

    Args:
        build: A JAX function that takes one draw under each name, and returns a `Problem`. The
            disease, the start and the objective may depend on them, but not the limits. Or a
            problem of which only the drift is uncertain, with no `draws`.
        draws: A column of numbers under each name, such as a data frame or a fit's `draws`.
            A draw may be an array, such as β by group. The outputs then give its mean.
        count: How many to plan for, taken at even intervals. Up to 1,000 of the rest are kept to
            test the plan. The default is all if there are at most 128, and else 64. With a drift
            it is 64, and draws serve for several futures if they are too few. A limit's `chance`
            asks for more of both kinds: 0.95 for 1,069 to plan for, and 2,000 to test on.
        worst_share: Minimise the mean loss of this worst share of the draws (their CVaR).
        robust_days: A `Limit` holds in every draw only for this many days of the plan, or between
            the two days of a pair, counted from its start. At other times it holds in the most
            central draw. That suits a plan that will be made again as counts come in.
        memory_limit: Bytes for the draws that are run at once on each device.
        seed: For the futures of a drift, and the noise in what `Triggers` watch.

    Raises:
        InputError: If draws × steps is above 20 million, counting the draws that are kept back.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> def outbreak(r0):
        ...     model = je.standard_model(town, r0=r0, infectious_days=5)
        ...     return je.Problem(model, initial_infected=0.1, days=300)
        >>> problem = je.with_draws(outbreak, {"r0": [1.5, 2, 3]})
        >>> [round(loss, 2) for loss in je.simulate(problem).losses.tolist()]  # z = 1 - exp(-R0 z)
        [0.58, 0.8, 0.94]
    """
    columns = _columns(draws)
    if not memory_limit > 0:
        raise InputError(f"The memory limit must be above 0, not {memory_limit}.")

    def built(row: Mapping[str, Any]) -> Problem:
        own = {key: value for key, value in row.items() if key not in DRAWN_KEYS}
        if own and not callable(build):
            raise InputError(f"The draws of {listing(own)} need a function that takes them.")
        problem = central(build(**own) if callable(build) else build)
        drift = after_fit(problem.drift, row)
        return eqx.tree_at(lambda each: each.drift, problem, drift, is_leaf=is_none)

    xp = numpy_for(columns)
    guess = built({key: xp.median(column, axis=0) for key, column in columns.items()})
    if not is_random(guess) and (seed is not None or not columns):
        raise InputError("seed is for a drift." if columns else "Give draws, or a drift.")
    rows = len(next(iter(columns.values()), [None]))
    chosen, spare = _planned_and_spare(guess, rows, count)
    _warn_if_too_few(guess, len(chosen), count is not None)
    _check_size(guess, len(chosen), len(spare))
    keys = tuple(key for key in columns if key not in DRAWN_KEYS)
    means = [columns[key].reshape(rows, -1).mean(axis=1) for key in keys]
    values = xp.column_stack([np.zeros((rows, 0), guess.step.dtype), *means])
    if not traced(columns):  # Traced values are not checked, so try those that go furthest.
        for row in sorted({*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}):
            with about(f"draw {row + 1}"):
                built({key: column[row] for key, column in columns.items()})
    used = np.concatenate([chosen, spare])
    parts = _varying_parts(built, {key: jnp.asarray(columns[key][used]) for key in keys})
    found = Draws(jnp.asarray(values[used]), parts)
    if guess.drift is not None and PATH in columns:
        found = with_fitted_paths(guess.drift, found, fitted_path(columns)[used])
    seed = check_seed(seed or 0)
    found = with_own_futures(guess.drift, guess.triggers, share_past(guess), found, seed)
    if guess.drift is not None:
        keys += (DRIFT_KEY,)
    planned, unseen = split_draws(found, len(chosen))
    share = None if worst_share is None else number("worst_share", worst_share, high=1.0)
    if share is not None and not traced(share):
        if not share > 0:
            raise InputError("worst_share must be above 0.")
        share = None if share == 1 else share
    if share is not None and chances(guess.constraints):
        raise InputError("worst_share cannot go with a constraint's chance. Remove one of them.")
    days = None if robust_days is None else _window(robust_days)
    if days is not None and not guess.constraints:
        warn("robust_days has no effect, since there are no constraints.")
    return with_uncertainty(guess, Uncertainty(planned, unseen, share, days, keys, memory_limit))


def _columns(draws: Mapping[str, Numbers] | None) -> dict[str, Any]:
    if draws is None:
        return {}
    columns = {str(key): floats(key, draws[key], low=-np.inf) for key in draws.keys()}  # noqa: SIM118
    lengths = {column.shape[:1] for column in columns.values()}
    if len(lengths) != 1 or not all(column.ndim and column.size for column in columns.values()):
        raise InputError("The draws must be columns of numbers, all of one length and not empty.")
    return {key: numpy_for(columns).asarray(column) for key, column in columns.items()}


def _usual_count(problem: Problem, rows: int) -> int:
    wanted = futures_needed(problem.constraints) or USUAL_COUNT
    if is_random(problem):
        return wanted
    return rows if rows <= _MOST_USED_WHOLE else min(wanted, rows - round(_SPARED * rows))


def _planned_and_spare(
    problem: Problem, rows: int, count: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to plan for, and those to test on. Under a drift, a row can serve many times."""
    drifts = is_random(problem)
    unseen = unseen_count(problem.constraints)
    if count is None:
        count = _usual_count(problem, rows)
    count = check_count("count", count, most=MOST_PLANNED if drifts else rows)
    chosen = spread_rows(np.arange(rows), count)
    spare = spread_rows(np.setdiff1d(np.arange(rows), chosen), unseen)
    if not drifts:
        return chosen, spare
    # A handful of rows that are left over would not stand for them all.
    spare = spare if len(spare) >= rows / 2 or len(spare) == unseen else np.arange(rows)
    return np.resize(chosen, count), np.resize(spread_rows(spare, unseen), unseen)


def _warn_if_too_few(problem: Problem, planned: int, was_given: bool) -> None:
    """With half of those needed, the margin is still two standard errors."""
    needed = futures_needed(problem.constraints)
    if needed is None or 2 * planned >= needed:
        return
    rows = needed + unseen_count(problem.constraints)
    remedy = "Leave count out." if was_given else f"Give about {rows:,} draws, to test it too."
    warn(
        f"{planned:,} draws are too few to keep a constraint's chance to within "
        f"{100 * CHANCE_MARGIN:g} points, which takes {needed:,} to plan for. {remedy}"
    )


def _check_size(problem: Problem, planned: int, kept_back: int) -> None:
    """`memory_limit` bounds the draws that run at once, but not what is kept of them all."""
    steps, _, groups = plan_shape(problem)
    draws = planned + kept_back
    sizes = (
        ("draws × steps", draws * steps, limits.DRAWS_TIMES_STEPS),
        ("draws × steps × groups", planned * steps * groups, limits.DRAWS_TIMES_STEPS_TIMES_GROUPS),
    )
    for what, size, limit in sizes:
        gigabytes = size * problem.step.itemsize / 1e9
        remedy = (
            f"There are {planned:,} draws to plan for and {kept_back:,} to test on, over {steps:,} "
            f"steps. Each of several arrays would take {gigabytes:.2g} GB. Lower count, or "
            "lengthen the step."
        )
        limits.check(what, size, limit, remedy)


def _window(robust_days: Numbers) -> Float[Array, "2"]:
    days = floats("robust_days", robust_days)
    days = days if days.ndim else jnp.stack([0 * days, days])
    if days.shape != (2,) or (not traced(days) and days[0] > days[1]):
        raise InputError("robust_days must be a number of days, or a first and a last day.")
    return days


def spread_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """At most this many, at even intervals, so that every chain of a sampler has its part."""
    return (
        rows if len(rows) <= count else rows[(np.arange(count) * 2 + 1) * len(rows) // (2 * count)]
    )


def _varying_parts(
    build: Callable[[dict[str, Array]], Problem], columns: dict[str, Array]
) -> dict[str, Any]:
    """Only what depends on the draw is stacked, so that the contacts are kept once."""

    def parts(row: dict[str, Array]) -> dict[str, Any]:
        problem = build(row)
        # Under vmap, whatever depends on the draw is a tracer of this type.
        batched = type(next(iter(row.values())))
        fields = eqx.filter(vars(problem), lambda leaf: type(leaf) is batched)
        varying = {name: part for name, part in fields.items() if jax.tree.leaves(part)}
        fixed = [name for name in varying if name not in _UNCERTAIN]
        if fixed or type(problem.model.population.sizes) is batched:
            raise InputError(
                f"The draws of {listing(columns)} change the problem's "
                f"{listing(fixed or ['sizes'])}, but one plan needs one set of limits. Give those "
                "the values that you can count on."
            )
        return varying

    return jax.vmap(parts)(columns) if columns else {}


def _over(problem: Problem, draws: Draws) -> Problem:
    assert problem.uncertainty is not None
    return with_uncertainty(problem, dataclasses.replace(problem.uncertainty, draws=draws))


def unseen_blocks(problem: Problem) -> list[Problem]:
    """The problem over the draws that were kept back, a block at a time. The last is filled up.

    Blocks have as many draws as were planned for, so that they need nothing compiled anew.
    """
    if problem.uncertainty is None or problem.uncertainty.unseen is None:
        return []
    unseen = problem.uncertainty.unseen
    total = len(unseen.values)
    size = draw_count(problem)
    if total > _MOST_BLOCKS * size:
        return [_over(problem, unseen)]
    on_host = jax.device_get(unseen)
    blocks = np.resize(np.arange(total), (math.ceil(total / size), size))
    return [
        _over(problem, jax.device_put(jax.tree.map(operator.itemgetter(rows), on_host)))
        for rows in blocks
    ]


def central_guess(problem: Problem) -> Problem:
    """The central guess. A few draws are all set to it, so that it needs nothing compiled anew."""
    in_a_trace = traced(problem) or tracing()
    if problem.uncertainty is None or draw_count(problem) > _MOST_REPEATED or in_a_trace:
        return central(problem)
    draws = problem.uncertainty.draws

    def repeated(stacked: Array | None, own: ArrayLike | None) -> np.ndarray | None:
        return None if stacked is None or own is None else np.broadcast_to(own, stacked.shape)

    own_parts = {name: getattr(problem, name) for name in draws.parts}
    parts = jax.tree.map(repeated, draws.parts, own_parts, is_leaf=is_none)
    values = repeated(draws.values, np.median(draws.values, axis=0))
    return _over(problem, Draws(*jax.device_put((values, parts))))
