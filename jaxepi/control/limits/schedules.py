"""The limits of a vaccine schedule: a stockpile that doses share, and the interval between them."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import lesser, ratio
from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem
from .allocator import FeasibleSet
from .base import AbstractLimit, ByStep, Course, Outlook, PerResource, Wording
from .rates import open_shares, rate_limits
from .supplies import PerStepResource, served_in_turn

# A file is rounded, so a bound of 0 needs a margin, in units.
_ROUNDING = 1e-6


def _done(problem: AbstractProblem) -> Float[Array, "step resource group"]:
    """The units that the history gave in each step."""
    if problem.history is None:
        groups = len(problem.model.population.labels)
        return jnp.zeros((problem.steps, len(problem.supplies), groups), problem.step.dtype)
    return problem.step * problem.history.allocation


class SharedStock(AbstractLimit):
    """A `Stockpile`, as running totals: from day 0, and from each day on which units expire.

    From such a day on, no more can be given than has come, less all that had expired by then or
    would have. These are Hall's conditions for matching units to days within their shelf life, so
    they allow exactly the plans that using the oldest first can carry out. And they are linear.

    Attributes:
        counts: Whether a step adds to each total.
        most: Each total's bound, less what the history added to it.
    """

    counts: Bool[Array, "*step total"]
    most: Float[Array, "*step total"]
    received: Float[Array, "*step"]
    name: str = eqx.field(static=True)

    cumulative: ClassVar = True
    on_totals: ClassVar = True
    remembers: ClassVar = True

    @classmethod
    def of(cls, problem: AbstractProblem, name: str) -> "SharedStock":
        pile = problem.stockpiles[name]
        received = pile.received(problem.grid)
        since = jnp.array([0.0, *map(pile.expiry, pile.batches)], received.dtype)
        gone = jnp.pad(pile.usable_by_day[np.array(pile.batches, int)], (1, 0))
        counts = (problem.times[1:] - 1e-3 * problem.step)[:, None] > since[None]
        used = _done(problem)[:, cls._serves(problem, name)].sum(axis=(1, 2))
        gone += jnp.where(counts, used[:, None], 0.0).sum(axis=0)
        return cls(counts, jnp.maximum(received[:, None] - gone[None], 0.0), received, name)

    @staticmethod
    def _serves(problem: AbstractProblem, name: str) -> Bool[np.ndarray, " resource"]:
        return np.isin(problem.model.resources, problem.stockpiles[name].resources)

    def serves(self, problem: AbstractProblem) -> Bool[np.ndarray, " resource"]:
        return self._serves(problem, self.name)

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        given = course.allocation[:, self.serves(problem)].sum(axis=(1, 2))
        return jnp.where(self.counts, given[:, None], 0.0), self.most

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        """A total can bind only just before a delivery, and at the end."""
        can_bind = jnp.diff(self.received, append=jnp.inf) > 0
        return jnp.where(can_bind[:, None] & self.counts, self.received[:, None], 0.0)

    def wording(self, problem: AbstractProblem) -> Wording:
        pile = problem.stockpiles[self.name]
        later = [
            f"{self.name}, since units expired on day {pile.expiry(day):g}" for day in pile.batches
        ]
        return Wording((self.name, *later), "gives", "what can be used so far is")

    def first_total(self) -> Array:
        return jnp.zeros(self.most.shape[-1], self.most.dtype)

    def after(self, total: Array) -> "SharedStock":
        return dataclasses.replace(self, most=self.most - total)

    @property
    def _in_hand(self) -> Scalar:
        return jnp.maximum(jnp.where(self.counts, self.most, self.most[0]).min(), 0.0)

    def _at_most(
        self, problem: AbstractProblem, feasible: FeasibleSet, days: Scalar
    ) -> FeasibleSet:
        """Each resource as if it had the stockpile to itself."""
        budget = lesser(feasible.budget, self._in_hand / days)
        return feasible._replace(budget=jnp.where(self.serves(problem), budget, feasible.budget))

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        return self._at_most(problem, feasible, days)

    def hold(
        self, problem: AbstractProblem, feasible: FeasibleSet, outlook: Outlook
    ) -> FeasibleSet:
        return self._at_most(problem, feasible, outlook.days)

    def cut_allocation(
        self, problem: AbstractProblem, feasible: FeasibleSet, wanted: Allocation, days: Scalar
    ) -> Allocation:
        resources = problem.stockpiles[self.name].resources
        return served_in_turn(problem, resources, self._in_hand / days, feasible, wanted)


class Interval(AbstractLimit):
    """`follows` and `min_interval`: no more of a dose than there was of the last, so long before.

    Its running total has the earlier doses of the last `lag` steps, the oldest first. Its last row
    has the later doses so far, less the earlier ones that have had their interval.

    Attributes:
        due: The later doses that the start and the history allow so far.
        is_open: Whether any can be due.
        waiting: In a run, the first rows of the total.
    """

    due: Float[Array, "*step 1 group"]
    is_open: Bool[Array, "*step 1 group"]
    waiting: Float[Array, "lag 1 group"] | None
    earlier: int = eqx.field(static=True)
    later: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)

    cumulative: ClassVar = True
    remembers: ClassVar = True

    @classmethod
    def of(cls, problem: AbstractProblem, later: int, budget: PerStepResource) -> "Interval":
        model = problem.model
        earlier = model.resources.index(str(problem.supplies[later].follows))
        lag = problem.grid.lags[later]
        done = _done(problem)
        # Whoever is eligible on day 0 had the earlier dose before then.
        at_first = model.eligible(problem.initial_state)[later] - done[:, later].sum(axis=0)
        due = at_first[None] + jnp.cumsum(_delayed(done[:, earlier], lag), axis=0)
        rates = open_shares(problem)[:, earlier] * rate_limits(problem)[1][earlier][None]
        offered = jnp.where(budget[:, earlier, None] > 0, rates, 0.0)
        is_open = (due > 0) | (jnp.cumsum(_delayed(offered, lag), axis=0) > 0)
        return cls(jnp.maximum(due, 0.0)[:, None], is_open[:, None], None, earlier, later, lag)

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        earlier = _delayed(course.allocation[:, [self.earlier]], self.lag)
        allowed = self.due + problem.step * jnp.cumsum(earlier, axis=0)
        return course.allocation[:, [self.later]], allowed + _ROUNDING

    def first_total(self) -> Array:
        return jnp.zeros((self.lag + 1, *self.due.shape[-2:]), self.due.dtype)

    def excess(
        self, problem: AbstractProblem, course: Course, days: ByStep, before: Array
    ) -> tuple[ByStep, Array]:
        units = days[:, None, None] * course.allocation
        earlier = jnp.concatenate([before[:-1], units[:, [self.earlier]]])
        ready, waiting = jnp.split(earlier, [len(units)])
        ahead = before[-1:] + jnp.cumsum(units[:, [self.later]] - ready, axis=0)
        return ahead - self.due, jnp.concatenate([waiting, ahead[-1:]])

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        most = amounts[:, [self.later]]
        # About what could be given in the time of one interval.
        return lesser(self.lag * problem.step * most, problem.model.population.sizes[None, None])

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording((problem.model.resources[self.later],), "gives", "min_interval allows")

    def after(self, total: Array) -> "Interval":
        return dataclasses.replace(self, due=self.due - total[-1], waiting=total[:-1])

    def _at_most(self, feasible: FeasibleSet, rate: Float[Array, " group"]) -> FeasibleSet:
        lowest = lesser(feasible.max_rate[self.later], rate)
        return feasible._replace(max_rate=feasible.max_rate.at[self.later].set(lowest))

    def _lasting(self, feasible: FeasibleSet, steps: int, step: Scalar) -> Float[Array, "_ group"]:
        """The highest rate that can be held for one step, for two, and so on."""
        assert self.waiting is not None
        waiting = jnp.pad(self.waiting[:, 0], ((0, steps), (0, 0)))[:steps]
        allowed = jnp.maximum(self.due + jnp.cumsum(waiting, axis=0), 0.0)
        days = step * jnp.arange(1, steps + 1, dtype=step.dtype)
        return ratio(allowed, days[:, None] * feasible.eligible[self.later][None])

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        if used is None or self.waiting is None:
            rate = jnp.where(self.is_open[0], feasible.max_rate[self.later], 0.0)
            return self._at_most(feasible, rate)
        return self._at_most(feasible, self._lasting(feasible, 1, days)[0])

    def hold(
        self, problem: AbstractProblem, feasible: FeasibleSet, outlook: Outlook
    ) -> FeasibleSet:
        lasting = self._lasting(feasible, problem.grid.period or 1, problem.step)
        return self._at_most(feasible, lasting.min(axis=0))


def _delayed(by_step: ByStep, lag: int) -> ByStep:
    return jnp.pad(by_step, [(lag, 0)] + [(0, 0)] * (by_step.ndim - 1))[: len(by_step)]
