"""What every kind of limit provides."""

import abc
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem
from ..measures import Strength
from .allocator import FeasibleSet

PerResource = Float[Array, " resource"]
ByStep = Float[Array, "step ..."]


class Course(NamedTuple):
    """What limits are held against, over some steps.

    Attributes:
        lower: The least units a day that each group must get, given who is eligible at the step.
        upper: The most that it can take.
        observed: What each `Limit` of the problem bounds.
    """

    allocation: Float[Array, "step resource _"]
    strength: Float[Array, "step measure"] | None = None
    lower: Float[Array, "step resource group"] | None = None
    upper: Float[Array, "step resource group"] | None = None
    observed: Float[Array, "step observable"] | None = None


class Outlook(NamedTuple):
    """What an amount must allow for, if it is to be held to the end of its decision period.

    Attributes:
        days: From the start of this step to that end.
        used: Units so far.
        safe_rate: The highest rate that leaves nobody negative.
        survival: The share of the eligible who would still be so in the last step, with no units.
        depletion: How many of them each unit a day takes away by then.
    """

    days: Scalar
    used: PerResource
    safe_rate: Allocation
    survival: Allocation
    depletion: Allocation


class Wording(NamedTuple):
    """For a breach: "NAME: on day 3 the plan `verb` 12, but `phrase` 10."."""

    names: tuple[str, ...]
    verb: str
    phrase: str


class AbstractLimit(eqx.Module):
    """One kind of limit, laid out over the steps. Every array field has the step as its first axis.

    `sides` and `scale` state it. The constrained solvers take their rows and prices from those, and
    `evaluate` its checks. The other methods project what a policy asks for onto the limit. They get
    the fields at one step, and by default change nothing.

    Attributes:
        cumulative: Whether the bound is on the level's integral over the planned days so far.
        is_mean: Whether a day's level is the mean over it, and not the sum.
        at_least: Whether the bound is a floor.
        follows_state: Whether it can differ between futures.
        on_totals: Whether it is linear in the strengths and each resource's total, and no more.
        once_a_period: Whether it can bind at no more than one step of a decision period.
        elastic: Whether it bounds an outcome, so that no plan may be able to meet it.
        remembers: Whether a run must keep its running total, and project onto it `after` that.
        tolerance: The share by which a plan in a file may pass a bound that is moving.
    """

    cumulative: ClassVar[bool] = False
    is_mean: ClassVar[bool] = False
    at_least: ClassVar[bool] = False
    follows_state: ClassVar[bool] = False
    on_totals: ClassVar[bool] = False
    once_a_period: ClassVar[bool] = False
    elastic: ClassVar[bool] = False
    remembers: ClassVar[bool] = False
    tolerance: ClassVar[float] = 1e-6

    @abc.abstractmethod
    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        """The level and its bound. Where there is no limit, the bound is infinite."""

    @abc.abstractmethod
    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        """What an excess is measured against, over the planned steps; 0 where it cannot bind.

        `amounts` are about the most that each group could be given.
        """

    def wording(self, problem: AbstractProblem) -> Wording | None:
        """None for a limit on an outcome, whose breaches are told from the trajectory."""
        return None

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        """The feasible set of a step of so many days. The stock counts only if `used` is given."""
        return feasible

    def hold(
        self, problem: AbstractProblem, feasible: FeasibleSet, outlook: Outlook
    ) -> FeasibleSet:
        """The feasible set of amounts that are held to the end of their period."""
        return feasible

    def cut_allocation(
        self, problem: AbstractProblem, feasible: FeasibleSet, wanted: Allocation, days: Scalar
    ) -> Allocation:
        """Amounts that can be held for so many days, under a limit that joins several resources."""
        return wanted

    def first_total(self) -> Array:
        """The running total before any step, if it `remembers`."""
        raise NotImplementedError

    def after(self, total: Array) -> "AbstractLimit":
        """What is left of it at one step, given the running total so far."""
        return self

    def cut_strength(self, wanted: Strength, strength_days: Strength, days: Scalar) -> Strength:
        """Strengths that can be held for so many days, given the strength-days so far."""
        return wanted

    def excess(
        self, problem: AbstractProblem, course: Course, days: ByStep, before: Array
    ) -> tuple[ByStep, Array]:
        """The residual, by how much the bound is passed, and the running total after the steps.

        The steps last `days` each. `before` is the running total at their start.
        """
        level, bound = self.sides(problem, course)
        if self.cumulative:
            lasting = jnp.expand_dims(days, tuple(range(1, level.ndim)))
            level = before[None] + jnp.cumsum(lasting * level, axis=0)
            before = level[-1]
        over = level - finite(bound)
        return (-over if self.at_least else over), before


Kind = TypeVar("Kind", bound=AbstractLimit)


def find(limits: Iterable[AbstractLimit], kind: type[Kind]) -> Kind | None:
    return next((limit for limit in limits if isinstance(limit, kind)), None)


def finite(bound: Array) -> Array:
    """0 in place of infinity, which would make a derivative NaN even where it is not chosen."""
    return jnp.where(jnp.isfinite(bound), bound, 0.0)


def before_each_rise(bound: ByStep) -> ByStep:
    """A bound on a running total where that can bind: just before it rises, and at the end."""
    bound = finite(bound)
    return jnp.where(jnp.diff(bound, axis=0, append=jnp.inf) > 0, bound, 0.0)
