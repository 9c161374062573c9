"""What easing each limit would avert, in the objective's own units.

A row's multiplier is that price only where it is unique. It is not at a bound of 0, nor where two
limits bind at the same point: any value in a range then fits the KKT conditions, and easing a limit
gains the least of its range. A bound that is nearly 0 also hardly moves the loss, so no tolerance
pins its multiplier down.

So the limits on supplies and measures are priced from what a unit is worth in each use, which the
Lagrangian's slope gives however small the bound is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import ratio
from ...control.constraints import Coverage
from ...control.limits.base import AbstractLimit, Kind, find
from ...control.limits.outcomes import CoverageFloor
from ...control.limits.rates import MaxRate, amount_caps
from ...control.limits.schedules import SharedStock
from ...control.limits.strengths import Ceiling, StrengthTotal
from ...control.limits.supplies import Budget, SharedCapacity, Stock, sharing
from ...control.lowered.rollout import Rollout, feasible_sets
from ...models.base import Scalar
from ..base import Prices
from .assessment import Assessment
from .program import Program

ByResource = Float[Array, "period resource"]
ByPool = Float[Array, "period pool"]
"""A pool is what several uses draw on: first each resource's stock, and then each capacity."""

# A level within this share of its bound is on it.
_NEAR = 1e-3
# So is one within this share of the population.
_CRUMB = 1e-7


class _Optimum(NamedTuple):
    """A solution of the programme, read in the units that the user wrote."""

    program: Program
    found: Assessment

    @property
    def days(self) -> Float[Array, "period 1"]:
        return self.program.periods.days.sum(axis=1, keepdims=True)

    @property
    def decisions(self) -> Array:
        periods = self.program.periods
        return periods.with_settled(self.found.shares * periods.ranges)

    @property
    def shortfalls(self) -> Array:
        """By how much a unit of each decision is worth less than the multipliers charge for it."""
        return self.program.stages.people * self.found.slope / self.days

    @property
    def multipliers(self) -> list[tuple[AbstractLimit, Array]]:
        """Each limit, with its rows' multipliers for one unit of their bounds."""
        program = self.program
        parts = program.by_limit(program.stages.people * self.found.multipliers.sum(axis=0))
        return list(zip(program.limits, map(ratio, parts, program.row_scales), strict=True))

    def rows(self, kind: type[Kind]) -> tuple[Kind, Array] | None:
        pairs = ((limit, rows) for limit, rows in self.multipliers if isinstance(limit, kind))
        return next(pairs, None)

    def reaches(self, level: Array, bound: Array) -> Array:
        return level >= (1 - _NEAR) * bound - _CRUMB * self.program.stages.people


class _Pools(NamedTuple):
    """The solver's price for a unit of each pool, and bounds on every other price that could fit.

    A pool that is not used up has no higher price than the solver's, which is about 0.
    """

    price: ByPool
    floor: ByPool
    ceiling: ByPool


class _Uses(NamedTuple):
    """What a unit is worth to each group, and what the solver's multipliers charge for it."""

    worth: Float[Array, "period resource group"]
    charged: ByResource
    has_room: Bool[Array, "period resource group"]
    in_use: Bool[Array, "period resource group"]


def _running_price(
    optimum: _Optimum, multipliers: Array, lengths: Array
) -> Float[Array, "period _"]:
    """A running total has a period's units in part within that period, and in full later.

    `lengths` are the days of each step that count towards it.
    """
    own = multipliers.sum(axis=1)
    within = jnp.sum(multipliers * jnp.cumsum(lengths, axis=1), axis=1)
    later = jax.lax.cumsum(own, reverse=True) - own
    return (within + later * lengths.sum(axis=1)) / optimum.days


def _stockpile_prices(optimum: _Optimum, totals: ByResource) -> ByResource:
    """What the solver's multipliers charge a unit of each resource for the stockpile behind it."""
    program = optimum.program
    found = jnp.zeros_like(totals)
    for limit, multipliers in optimum.multipliers:
        if isinstance(limit, SharedStock):
            lengths = jnp.where(limit.counts, program.periods.days[..., None], 0.0)
            price = _running_price(optimum, multipliers, lengths).sum(axis=1, keepdims=True)
            found += jnp.where(limit.serves(program.stages.problem)[None], price, 0.0)
    return found


def _stocks(optimum: _Optimum, totals: ByResource) -> tuple[_Pools, Bool[Array, "period resource"]]:
    """With the periods at whose end the stock has run out."""
    nothing = jnp.zeros_like(totals)
    rows = optimum.rows(Stock)
    if rows is None:
        return _Pools(nothing, nothing, nothing), nothing > 0
    stock, multipliers = rows
    lengths = optimum.program.periods.days[..., None]
    price = _running_price(optimum, multipliers, lengths)

    given = lengths * totals[:, None]
    used = jnp.cumsum(given.reshape(lengths.size, -1), axis=0).reshape(given.shape)
    empty = optimum.reaches(used, stock.received)
    runs_out = empty[:, -1]
    scarce = jax.lax.cumsum(runs_out.astype(int), reverse=True) > 0
    # Where it runs out just before a delivery within a period, that period's price is a mixture
    # of two. Such a stock keeps the solver's prices, other than before its first units come.
    mixed = jnp.any(empty & (stock.received < stock.received[:, -1:]), axis=(0, 1))[None]
    none_yet = optimum.reaches(nothing, stock.received[:, 0])
    ceiling = jnp.where(none_yet | (scarce & ~mixed), jnp.inf, price)
    return _Pools(price, jnp.where(mixed, price, 0.0), ceiling), runs_out | mixed


def _capacities(optimum: _Optimum, totals: ByResource) -> _Pools:
    rows = optimum.rows(SharedCapacity)
    if rows is None:
        return _Pools(*[totals[:, :0]] * 3)
    capacity, multipliers = rows
    price = multipliers[:, 0] / optimum.days
    shared = sharing(optimum.program.stages.problem)[None]
    level = jnp.where(shared, totals[:, None], 0.0).sum(axis=-1)
    full = optimum.reaches(level, capacity.held[:, 0])
    return _Pools(price, jnp.zeros_like(price), jnp.where(full, jnp.inf, price))


def _has_room(optimum: _Optimum, run: Rollout, amounts: Array) -> Array:
    """Which groups could take more. A cap that follows the state is left to its multiplier."""
    future = optimum.program.stages.first_future
    upper = future.problem.grid.ahead.by_period(feasible_sets(future, run).upper).min(axis=1)
    room = upper + amounts > _CRUMB * _NEAR * future.people
    caps = amount_caps(future.problem)
    rates = find(optimum.program.limits, MaxRate)
    if caps is None or rates is None:
        return room
    return room & ~optimum.reaches(amounts, caps[None] * rates.open[:, 0])


def _least_coverage_price(
    optimum: _Optimum, floor: CoverageFloor, multipliers: Array, uses: _Uses, scarce: Array
) -> tuple[Scalar, _Uses]:
    """A coverage's price, and the uses at that price. `scarce` marks a stock that runs out.

    Its multiplier adds to the worth of the units that it counts. If those take the whole of a
    supply, both prices can rise together without end. So they are lowered until another use ties.
    """
    problem = optimum.program.stages.problem
    coverage = problem.constraints[floor.number]
    assert isinstance(coverage, Coverage)
    sizes = problem.model.population.sizes
    bonus = ratio(multipliers.sum(axis=(0, 1)), sizes)
    binds = bonus > 0
    early = jnp.sum(floor.counted * optimum.program.periods.days, 1, keepdims=True) / optimum.days
    doses = np.isin(problem.model.resources, coverage.doses)[None]
    counted = jnp.where(doses[..., None] & binds[None, None], early[..., None], 0.0)

    # How fast each period's charge falls with the bonus, and how far it can.
    pace = jnp.where(uses.in_use, counted, 0.0).max(axis=-1)
    pace = jnp.where((pace == 0) & scarce & doses, 1.0, pace)
    rival = jnp.where(uses.has_room & (counted == 0), uses.worth, 0.0).max(axis=-1, initial=0.0)
    most = jnp.where(pace > 0, ratio(uses.charged - rival, pace), jnp.inf).min()
    fall = jnp.clip(most, 0.0, jnp.where(binds, bonus, bonus.max()).min())
    lowered = uses._replace(worth=uses.worth - fall * counted, charged=uses.charged - fall * pace)
    return jnp.sum(jnp.where(binds, (bonus - fall) * sizes, 0.0)), lowered


def _price_ranges(
    pools: _Pools,
    draws_on: Bool[np.ndarray, "pool resource"],
    runs_out: Bool[Array, "period resource"],
    gain: ByResource,
    loss: ByResource,
) -> tuple[ByPool, ByPool]:
    """The lowest and the highest price of each pool that fit the plan.

    The pools that a resource draws on must together cost at least the `gain` from one more unit,
    and at most the `loss` from one fewer. Each pass narrows every range by the others, as the
    Bellman-Ford algorithm does. A pass follows one more exchange between two resources.
    """
    count, resources = draws_on.shape
    others = (draws_on[None] & ~np.eye(count, dtype=bool)[..., None])[None]
    periods = jnp.arange(len(gain))[:, None]
    # A stock's price never rises with time, and falls only where it has run out.
    first = jax.lax.cummax(jnp.where(jnp.roll(runs_out, 1, axis=0), periods, 0))
    last = jax.lax.cummin(jnp.where(runs_out, periods, len(gain) - 1), reverse=True)

    def left_by_others(worth: ByResource, prices: ByPool) -> Float[Array, "period pool resource"]:
        return worth[:, None] - jnp.where(others, prices[:, None, :, None], 0.0).sum(axis=2)

    def narrow(_: Array, bounds: tuple[ByPool, ByPool]) -> tuple[ByPool, ByPool]:
        low, high = bounds
        low = jnp.where(draws_on[None], left_by_others(gain, high), 0.0).max(axis=-1)
        of_stock = jax.lax.cummax(low[:, :resources], reverse=True)
        low = low.at[:, :resources].set(jnp.take_along_axis(of_stock, first, axis=0))
        low = jnp.clip(low, pools.floor, pools.ceiling)

        high = jnp.where(draws_on[None], left_by_others(loss, low), jnp.inf).min(axis=-1)
        of_stock = jax.lax.cummin(high[:, :resources])
        high = high.at[:, :resources].set(jnp.take_along_axis(of_stock, last, axis=0))
        return low, jnp.clip(high, low, pools.ceiling)

    return jax.lax.fori_loop(0, 2 * count, narrow, (pools.floor, pools.ceiling))


def _supply_prices(optimum: _Optimum, run: Rollout) -> tuple[ByResource, Array, dict[int, Scalar]]:
    """The prices of a unit in each period, of the capacities, and of each coverage by number."""
    program = optimum.program
    amounts = program.split(optimum.decisions).allocation
    totals = amounts.sum(axis=-1)
    resources = totals.shape[1]
    if not resources:
        return totals, jnp.zeros(0, totals.dtype), {}
    stocks, runs_out = _stocks(optimum, totals)
    pools = _Pools(*map(jnp.hstack, zip(stocks, _capacities(optimum, totals), strict=True)))
    draws_on = np.vstack([np.eye(resources, dtype=bool), sharing(program.stages.problem)])

    def by_resource(prices: ByPool, first: int = 0) -> ByResource:
        return jnp.where(draws_on[None, first:], prices[:, first:, None], 0.0).sum(axis=1)

    rows = optimum.rows(Budget)
    assert rows is not None
    budget, multipliers = rows
    shared = _stockpile_prices(optimum, totals)
    charged = multipliers[:, 0] / optimum.days + by_resource(pools.price) + shared
    worth = charged[..., None] - program.split(optimum.shortfalls).allocation
    in_use = ~optimum.reaches(_NEAR * program.split(program.periods.ranges).allocation, amounts)
    uses = _Uses(worth, charged, _has_room(optimum, run, amounts), in_use)
    coverages = {}
    for limit, multipliers in optimum.multipliers:
        if isinstance(limit, CoverageFloor):
            scarce = jnp.isinf(stocks.ceiling)
            price, uses = _least_coverage_price(optimum, limit, multipliers, uses, scarce)
            coverages[limit.number] = price

    best_use = jnp.where(uses.has_room, uses.worth, 0.0).max(axis=-1)
    gain = jnp.where(optimum.reaches(totals, budget.held[:, 0]), 0.0, best_use)
    loss = jnp.where(in_use.any(axis=-1), jnp.maximum(uses.charged, best_use), jnp.inf)
    low, high = _price_ranges(pools, draws_on, runs_out, gain - shared, loss - shared)

    # Once units have been given, the solver's own price of the stock fits, so the least is no
    # higher. A higher one is the largest of many slopes, each as rough as the solve.
    drawn_on = jnp.cumsum(in_use.any(axis=-1).astype(int), axis=0) > 0
    of_stock = jnp.minimum(low[:, :resources], jnp.where(drawn_on, stocks.price, jnp.inf))

    # The unit comes with its own budget and stock, but must find room in the capacities.
    value = jnp.maximum(best_use - by_resource(high, resources), of_stock + shared)
    return value, jnp.sum(optimum.days * low[:, resources:], axis=0), coverages


def _measure_prices(optimum: _Optimum) -> Float[Array, " measure"]:
    """One more strength-day goes to the best period that is below its ceiling."""
    program = optimum.program
    rows = optimum.rows(StrengthTotal)
    ceiling = find(program.limits, Ceiling)
    strength = program.split(optimum.decisions).strength
    shortfall = program.split(optimum.shortfalls).strength
    if rows is None or ceiling is None or strength is None or shortfall is None:
        return jnp.zeros(0, program.unit.dtype)
    total, multipliers = rows
    charged = multipliers.sum(axis=(0, 1))
    has_room = strength < (1 - _NEAR) * ceiling.held[:, 0]
    best_use = jnp.where(has_room, charged[None] - shortfall, 0.0).max(axis=0, initial=0.0)
    left = total.left[0, 0]
    spent = jnp.sum(optimum.days * strength, axis=0) >= (1 - _NEAR) * left - _NEAR
    price = jnp.where(spent, best_use, jnp.minimum(best_use, charged))
    return jnp.where(jnp.isfinite(left), price, jnp.nan)


def prices(
    program: Program, found: Assessment, run: Rollout
) -> tuple[Float[Array, "step resource"], Prices]:
    """The marginal value of each resource, and the prices of the limits. `run` is the plan's."""
    optimum = _Optimum(program, found)
    value, capacities, coverages = _supply_prices(optimum, run)
    # A constraint has one price for all its steps and groups.
    constraints = [rows.sum() for limit, rows in optimum.multipliers if limit.elastic]
    constraints = [coverages.get(number, price) for number, price in enumerate(constraints)]
    by_limit = Prices(jnp.array(constraints, value.dtype), capacities, _measure_prices(optimum))
    return program.stages.problem.grid.ahead.held(value), by_limit
