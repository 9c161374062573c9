"""Constraints on what a plan leads to: beds, admissions a day, coverage by a date."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from .._arrays import Numbers, check_per_group, names, number, traced
from ..errors import InputError, position, warn
from ..models.base import AbstractModel, PerGroup, Scalar
from ..models.schedule import Schedule, first_value, varying
from ..population.indexed import by_group
from .observable import Names, Observable


def _checked_chance(chance: Any) -> float:
    if traced(chance):
        raise InputError("chance sets the number of futures, so it cannot be fitted or drawn.")
    # Rounded, so that it is the same in either precision.
    share = round(float(number("chance", chance)), 6)
    if not 0 < share < 1:
        raise InputError(
            f"chance must be above 0 and below 1, as in 0.95, not {share:g}. Without it, a limit "
            "holds in every draw that is planned for."
        )
    if share < 0.5:
        warn(f"chance = {share:g} lets the limit break in {1 - share:.0%} of futures.")
    return share


class Limit(eqx.Module):
    """A ceiling on the people in a compartment after every step, or on a flow a day during it.

    Args:
        at_most: The ceiling: one number, or a `Schedule`.
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The labels of the groups, regions or ages that count. The default is all.
        chance: The share of futures in which it must hold throughout, as in 0.95, counting those
            that were not planned for. It needs draws or a `Drift`, and sets how many are planned
            for. The default is every draw that is planned for.

    Examples:
        The threshold rule is tuned to keep the limit, as a solver's plan is.

        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6)}
        >>> limits = [je.Limit(people_in="infectious", at_most=80)]
        >>> problem = je.Problem(
        ...     model, measures=measures, constraints=limits, initial_infected=5, days=70
        ... )
        >>> round(float(je.simulate(problem)["infectious"].max()))
        156
        >>> bool(je.simulate(problem, je.Threshold())["infectious"].max() <= 80)
        True
    """

    at_most: Scalar | Schedule
    people_in: tuple[str, ...] = eqx.field(static=True)
    flow: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str, ...] | None = eqx.field(static=True)
    chance: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        at_most: ArrayLike | Schedule,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
        chance: ArrayLike | None = None,
    ):
        self.at_most = varying("at_most", at_most)
        self.chance = None if chance is None else _checked_chance(chance)
        counted = Observable(people_in=people_in, flow=flow, groups=groups)
        self.people_in = counted.people_in
        self.flow = counted.flow
        self.groups = counted.groups
        if bool(self.people_in) == bool(self.flow):
            raise InputError("A limit needs exactly one of people_in and flow.")
        if first_value(self.at_most).ndim:
            raise InputError(
                "at_most must be one number at a time. For a limit in each group, give each a "
                "constraint with its own groups."
            )

    @property
    def title(self) -> str:
        """What is limited, as the outputs name it."""
        return self.observable.title

    @property
    def observable(self) -> Observable:
        return Observable(people_in=self.people_in, flow=self.flow, groups=self.groups)

    def check(self, model: AbstractModel, flows: tuple[str, ...]) -> None:
        self.observable.check(model, flows)


class Coverage(eqx.Module):
    """A floor on the units that each group has had by some day, counted from day 0.

    Args:
        doses: A resource, or several that are added up.
        at_least: Units for each member, as in 0.6: one number, or one for each group.
        by_day: The time by which they are given. The default is the end of the horizon.
        chance: Refused, since the units are the plan's own, and so alike in every future.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> def problem(per_day):
        ...     goal = [je.Coverage("vaccination", at_least=0.3)]
        ...     return je.Problem(
        ...         model, je.Supply(per_day), initial_infected=1, days=30, step=1, constraints=goal
        ...     )
        >>> [str(je.solve(problem(per_day)).status) for per_day in (9.0, 11.0)]
        ['infeasible', 'converged']
    """

    doses: tuple[str, ...] = eqx.field(static=True)
    at_least: Scalar | PerGroup
    by_day: Scalar | None

    def __init__(
        self,
        doses: Names,
        *,
        at_least: Numbers,
        by_day: ArrayLike | None = None,
        chance: float | None = None,
    ):
        if chance is not None:
            raise InputError(
                "chance is for a limit with at_most. A coverage holds in every future. Remove it."
            )
        self.doses = names(doses)
        self.at_least = by_group("at_least", at_least)
        self.by_day = None if by_day is None else number("by_day", by_day)
        if not self.doses:
            raise InputError("doses is empty. Name a resource.")

    @property
    def title(self) -> str:
        """What is guaranteed, as the outputs name it."""
        return f"coverage with {' + '.join(self.doses)}"

    def check(self, model: AbstractModel, flows: tuple[str, ...]) -> None:
        check_per_group("at_least", self.at_least, len(model.population.labels))
        for name in self.doses:
            position("resource", name, model.resources)


Constraint = Limit | Coverage


def chance_of(constraint: Constraint) -> float | None:
    return constraint.chance if isinstance(constraint, Limit) else None


def chances(constraints: Sequence[Constraint]) -> list[float]:
    """Of those that have one."""
    return [chance for each in constraints if (chance := chance_of(each)) is not None]
