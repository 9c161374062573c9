"""Constraints on what a plan leads to: beds, admissions a day, coverage by a date."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import ArrayLike

from .._arrays import Numbers, check_per_group, names, number
from ..errors import InputError, position
from ..models.base import AbstractModel, PerGroup, Scalar
from ..models.transitions import Schedule, first_value, varying
from ..population.indexed import by_group
from .observable import Names, Observable


class Limit(eqx.Module):
    """A ceiling on the people in a compartment after every step, or on a flow a day during it.

    Args:
        at_most: The ceiling: one number, or a `Schedule`.
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The labels of the groups, regions or ages that count. The default is all.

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

    def __init__(
        self,
        *,
        at_most: ArrayLike | Schedule,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
    ):
        self.at_most = varying("at_most", at_most)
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

    def __init__(self, doses: Names, *, at_least: Numbers, by_day: ArrayLike | None = None):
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
