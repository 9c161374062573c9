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
from ..errors import InputError, about, check_count, listing, warn
from .definition import central, draw_count, is_none, plan_shape, with_uncertainty
from .problem import Problem
from .uncertainty import Draws, Uncertainty

USUAL_COUNT = 64
MOST_UNSEEN = 1000
_MOST_USED_WHOLE = 128
# Beyond these, a program for the draws as they are is quicker to compile than to do without.
_MOST_BLOCKS = 100
_MOST_REPEATED = 32
_UNCERTAIN = (
    "model",
    "initial_infected",
    "initial",
    "transmission",
    "layer_weights",
    "imported",
    "objective",
    "outcomes",
)


def with_draws(
    build: Callable[..., Problem],
    draws: Mapping[str, Numbers],
    *,
    count: int | None = None,
    worst_share: ArrayLike | None = None,
    robust_days: Numbers | None = None,
    memory_limit: float = 2e9,
) -> Problem:
    """A problem that asks for one plan for many draws of its uncertain numbers.

    Its loss is the mean over the draws, and its limits and constraints hold in each. Its own
    numbers are the central guess: the median of each column. A rule or a policy reacts to each
    draw as it unfolds.

    Args:
        build: A JAX function that takes one draw under each name, and returns a `Problem`. The
            disease, the start and the objective may depend on them, but not the limits.
        draws: A column of numbers under each name, such as a data frame or a fit's `draws`.
            A draw may be an array, such as β by group. The outputs then give its mean.
        count: How many to plan for, taken at even intervals. Up to 1,000 of the rest are kept to
            test the plan. The default is all if there are at most 128, and else 64.
        worst_share: Minimise the mean loss of this worst share of the draws (their CVaR).
        robust_days: A `Limit` holds in every draw only for this many days of the plan, or between
            the two days of a pair, counted from its start. At other times it holds in the most
            central draw. That suits a plan that will be made again as counts come in.
        memory_limit: Bytes for the draws that are run at once on each device.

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
    keys = tuple(map(str, draws.keys()))
    columns = [floats(key, draws[key], low=-np.inf) for key in draws.keys()]  # noqa: SIM118
    if len({column.shape[:1] for column in columns}) != 1 or not all(
        column.ndim and column.size for column in columns
    ):
        raise InputError("The draws must be columns of numbers, all of one length and not empty.")
    xp = numpy_for(columns)
    columns = [xp.asarray(column) for column in columns]
    values = xp.stack([column.reshape(len(column), -1).mean(axis=1) for column in columns], axis=1)
    if count is None:
        count = len(values) if len(values) <= _MOST_USED_WHOLE else USUAL_COUNT
    chosen = spread_rows(np.arange(len(values)), check_count("count", count, most=len(values)))
    spare = spread_rows(np.setdiff1d(np.arange(len(values)), chosen), MOST_UNSEEN)
    if not memory_limit > 0:
        raise InputError(f"The memory limit must be above 0, not {memory_limit}.")

    def built(row: Any) -> Problem:
        return build(**dict(zip(keys, row, strict=True)))

    central = built([xp.median(column, axis=0) for column in columns])
    _check_size(central, count, len(spare))
    if not traced(values):  # Traced values are not checked, so try those that go furthest.
        for row in sorted({*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}):
            with about(f"draw {row + 1}"):
                built([column[row] for column in columns])
    used = np.concatenate([chosen, spare])
    parts = _varying_parts(built, [jnp.asarray(column[used]) for column in columns], keys)
    planned, unseen = (
        Draws(jnp.asarray(values[rows]), jax.tree.map(lambda leaf, part=part: leaf[part], parts))
        for rows, part in ((chosen, slice(count)), (spare, slice(count, None)))
    )
    share = None if worst_share is None else number("worst_share", worst_share, high=1.0)
    if share is not None and not traced(share):
        if not share > 0:
            raise InputError("worst_share must be above 0.")
        share = None if share == 1 else share
    days = None if robust_days is None else _window(robust_days)
    if days is not None and not central.constraints:
        warn("robust_days has no effect, since there are no constraints.")
    found = Uncertainty(planned, unseen if spare.size else None, share, days, keys, memory_limit)
    return with_uncertainty(central, found)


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
    build: Callable[[list[Array]], Problem], columns: list[Array], keys: tuple[str, ...]
) -> dict[str, Any]:
    """Only what depends on the draw is stacked, so that the contacts are kept once."""

    def parts(row: list[Array]) -> dict[str, Any]:
        problem = build(row)
        batched = type(row[0])  # Under vmap, whatever depends on the draw is a tracer of this type.
        fields = eqx.filter(vars(problem), lambda leaf: type(leaf) is batched)
        varying = {name: part for name, part in fields.items() if jax.tree.leaves(part)}
        fixed = [name for name in varying if name not in _UNCERTAIN]
        if fixed or type(problem.model.population.sizes) is batched:
            raise InputError(
                f"The draws of {listing(keys)} change the problem's {listing(fixed or ['sizes'])}, "
                "but one plan needs one set of limits. Give those the values that you can count on."
            )
        return varying

    return jax.vmap(parts)(columns)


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

    def repeated(stacked: Array | None, own: ArrayLike) -> np.ndarray | None:
        return None if stacked is None else np.broadcast_to(own, stacked.shape)

    own_parts = {name: getattr(problem, name) for name in draws.parts}
    parts = jax.tree.map(repeated, draws.parts, own_parts, is_leaf=is_none)
    values = repeated(draws.values, np.median(draws.values, axis=0))
    return _over(problem, Draws(*jax.device_put((values, parts))))
