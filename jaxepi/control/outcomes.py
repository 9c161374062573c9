"""What is reported of every strategy, apart from the loss that it is judged by."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from .._arrays import Numbers, check_per_group, floats, traced
from ..errors import InputError, about
from ..models.base import AbstractModel
from ..models.schedule import Schedule, first_value, knots, value_at, varying
from .objective import Objective, weighs_infections_alike
from .observable import Names, Observable

INFECTIONS = "infections"
COST = "cost"
_HARM = "harm"

Parts = tuple[Observable, ...]
"""What an outcome adds up."""


class Outcome(eqx.Module):
    """Something to count from `plan_from` on, such as deaths or days in hospital.

    Args:
        flow: A flow such as `"infection"` or `"H->D"`, or several. Its total is people, and its
            peak people a day. Give this or `people_in`.
        people_in: A compartment, or several. Its total is person-days, and its peak people.
        groups: The labels of the groups, regions or ages that count. The default is all.
        weight: What each person counts for: one number, one for each group, or a `Schedule`.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> outcomes = {"deaths": je.Outcome(flow="infection", weight=[0.001, 0.05])}
        >>> problem = je.Problem(model, initial_infected=5, days=100, step=1, outcomes=outcomes)
        >>> deaths = je.simulate(problem).outcomes["deaths"]
        >>> round(float(deaths.total)), deaths.by_group.round().tolist()
        (27, [1.0, 26.0])
    """

    observable: Observable

    def __init__(
        self,
        *,
        flow: Names = (),
        people_in: Names = (),
        groups: Sequence[object] | None = None,
        weight: Numbers | Schedule | None = None,
    ):
        weights = None if weight is None else varying("weight", weight)
        self.observable = Observable(people_in=people_in, flow=flow, groups=groups, weight=weights)
        if bool(self.observable.people_in) == bool(self.observable.flow):
            raise InputError("An outcome needs exactly one of people_in and flow.")


def has_costs(objective: Objective) -> bool:
    """Whether the objective counts more than its own flows and days."""
    custom = objective.running is not None or objective.final is not None
    return custom or bool(objective.unit_costs or objective.squared_costs)


def own_outcome(objective: Objective) -> tuple[str, Parts]:
    """The objective's flows and days, without what measures and doses cost, and their name.

    Infections stand in where there are none, or only an unnamed multiple of infections.
    """
    flows = [Observable(flow=name, weight=weight) for name, weight in objective.flows.items()]
    days = [Observable(people_in=name, weight=weight) for name, weight in objective.days_in.items()]
    parts = (*flows, *days)
    if parts and objective.name:
        return objective.name, parts
    if not days and (not flows or weighs_infections_alike(objective)):
        return INFECTIONS, (Observable(flow="infection"),)
    return (_HARM if has_costs(objective) else COST), parts


def all_outcomes(objective: Objective, outcomes: Mapping[str, Outcome]) -> dict[str, Parts]:
    """The objective's own first. Another of that name has been checked to be the same."""
    name, parts = own_outcome(objective)
    others = {key: (each.observable,) for key, each in outcomes.items() if key != name}
    return {name: parts, **others}


def _is_same(parts: Parts, counted: Observable) -> bool:
    if len(parts) != 1:
        return False
    (own,) = parts
    alike = (own.flow, own.people_in, own.groups) == (
        counted.flow,
        counted.people_in,
        counted.groups,
    )
    weights = [
        floats("weight", 1.0) if each.weight is None else each.weight for each in (own, counted)
    ]
    by_day = ([value_at(weight, day) for weight in weights] for day in knots(weights).tolist())
    return alike and all(np.allclose(first, second, atol=0) for first, second in by_day)


def check_outcomes(
    objective: Objective,
    outcomes: Mapping[str, Outcome],
    model: AbstractModel,
    flows: tuple[str, ...],
) -> None:
    own_name, own = own_outcome(objective)
    for name, outcome in outcomes.items():
        with about(f"outcomes.{name}"):
            if not isinstance(name, str) or not name.strip():
                raise InputError("an outcome needs a name, as text.")
            counted = outcome.observable
            counted.check(model, flows)
            if counted.weight is not None:
                check_per_group("weight", first_value(counted.weight), len(model.population.labels))
            if name == own_name and not traced(own, counted) and not _is_same(own, counted):
                raise InputError(
                    "the objective's own outcome has this name, and counts something else. "
                    "Rename this one, or give the objective another name."
                )
