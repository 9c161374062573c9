"""A trigger rule whose thresholds are given."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import floats, number, traced
from ...control.lowered.base import Observation
from ...control.measures import Strength
from ...control.problem import Problem
from ...errors import InputError, about, listing, position
from ...models.base import Allocation, Scalar
from ..rules import AbstractRule, TieredPriority, usual_order
from ..trigger import Trigger

Thresholds = Float[Array, " above"]


def with_trigger(
    problem: Problem, doses: TieredPriority, enter_at: Thresholds, leave_below: Thresholds
) -> TieredPriority:
    assert problem.tiers is not None
    levels = floats("levels", problem.tiers.table(problem.measures))
    trigger = Trigger(enter_at, leave_below, levels, problem.tiers.min_days, counts=True)
    return dataclasses.replace(doses, trigger=trigger)


def check_triggers(problem: Problem, user: str) -> None:
    if problem.triggers is None:
        raise InputError(f"{user} needs tiers, and triggers that say which counts are watched.")


class TriggerRule(AbstractRule):
    """Move between a problem's `Tiers` as the indicator of its `Triggers` crosses thresholds.

    It starts in the lowest tier, or in the history's last, and is reviewed at the start of each
    decision period. It moves up at once to the highest tier whose `enter_at` the indicator has
    reached. Otherwise it moves down one tier, if the indicator is below this tier's `leave_below`
    and `min_days` have passed in it. A tier that the limits on measures do not allow is passed
    over for the next below.

    Resources follow their supply's `order`. With none, they go to the most at risk first, or to
    those with most contacts if the objective counts infections.

    Args:
        enter_at: Counts a day, under the name of each tier above the lowest.
        leave_below: Likewise. The default is `enter_at`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> problem = je.Problem(
        ...     je.standard_model(town, r0=2, infectious_days=5),
        ...     measures={"distancing": je.Measure()},
        ...     tiers=je.Tiers({"open": {}, "closed": {"distancing": 0.7}}),
        ...     triggers=je.Triggers(flow="infection", noise="none"),
        ...     initial_infected=5,
        ...     days=42,
        ...     step=1,
        ...     decision_days=7,
        ... )
        >>> rule = je.TriggerRule(enter_at={"closed": 10}, leave_below={"closed": 5})
        >>> (je.simulate(problem, rule).strength[::7, 0] > 0).tolist()
        [False, False, True, True, False, False]
    """

    name: ClassVar[str] = "trigger-rule"
    enter_at: dict[str, Scalar]
    leave_below: dict[str, Scalar]

    def __init__(
        self, enter_at: Mapping[str, ArrayLike], leave_below: Mapping[str, ArrayLike] | None = None
    ):
        self.enter_at = _by_tier("enter_at", enter_at)
        self.leave_below = _by_tier("leave_below", enter_at if leave_below is None else leave_below)

    def check_options(self, problem: Problem) -> None:
        check_triggers(problem, "A trigger rule")
        assert problem.tiers is not None
        _, *above = problem.tiers.names
        for key, given in {"enter_at": self.enter_at, "leave_below": self.leave_below}.items():
            with about(key):
                for name in given:
                    position("tier above the lowest", name, tuple(above))
                if missing := [name for name in above if name not in given]:
                    raise InputError(f"there is no threshold for {listing(missing)}.")
        if not traced(self) and np.any(np.diff([self.enter_at[name] for name in above]) < 0):
            raise InputError("enter_at must not fall from one tier to the next higher.")

    def prepare(self, problem: Problem) -> TieredPriority:
        self.check_options(problem)
        assert problem.tiers is not None
        _, *above = problem.tiers.names
        enter_at, leave_below = (
            floats("thresholds", [given[name] for name in above])
            for given in (self.enter_at, self.leave_below)
        )
        return with_trigger(problem, usual_order(problem), enter_at, leave_below)

    def initial_memory(self, problem: Problem) -> Any:
        return self.prepare(problem).initial_memory(problem)

    def set_measures(
        self, problem: Problem, observation: Observation, memory: Any
    ) -> tuple[Strength, Any]:
        return self.prepare(problem).set_measures(problem, observation, memory)

    def allocate(
        self, problem: Problem, observation: Observation, memory: Any
    ) -> tuple[Allocation, Any]:
        return self.prepare(problem).allocate(problem, observation, memory)

    def is_open_loop(self, problem: Problem) -> bool:
        return False


def _by_tier(key: str, given: Mapping[str, ArrayLike]) -> dict[str, Scalar]:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must map the name of each tier above the lowest to a count.")
    return {name: number(f"{key} of {name!r}", count) for name, count in given.items()}
