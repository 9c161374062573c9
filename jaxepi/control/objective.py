"""What a plan is judged by."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Numbers
from ..models.base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, by_name
from ..models.schedule import Schedule, Value, value_at
from ..population.indexed import by_group
from .observable import Observable

Named = dict[str, PerGroup]
Weights = dict[str, Value | Schedule]
Levels = dict[str, Value]


class Objective(eqx.Module):
    """A sum of costs. The loss is their discounted total, divided by the population.

    With no arguments it counts infections. Each weight is one number, one for each group, or a
    `Schedule`.

    Args:
        flows: The cost of each person in a flow: `{"infection": fatality_by_group}` counts deaths.
        days_in: The cost of each day that a person spends in a compartment.
        unit_costs: The cost of each unit used of a resource. For a measure, the cost for each
            person of a day at strength 1, so that the loss gains cost × ∫ strength dt.
        squared_costs: For a measure, the loss gains cost × ∫ strength² dt.
        running: Any differentiable `running(time, people, flows, allocation)` that gives a cost
            per day. The last three arguments map names to a value for each group, and
            `allocation` also maps each measure to its strength, which is one number.
        final: Any differentiable `final(people)` that gives a cost on the last day.
        name: What the costs count, such as `"deaths"`, for the outputs to say.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> deaths = je.Objective(flows={"infection": [0.001, 0.05]}, name="deaths")
        >>> problem = je.Problem(model, initial_infected=5, days=100, step=1, objective=deaths)
        >>> round(float(je.simulate(problem).loss * town.total))
        27
    """

    flows: Weights
    days_in: Weights
    unit_costs: Weights
    squared_costs: Weights
    running: Callable[[Scalar, Named, Named, Levels], Array] | None
    final: Callable[[Named], Array] | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        flows: Mapping[str, Numbers | Schedule] | None = None,
        days_in: Mapping[str, Numbers | Schedule] | None = None,
        unit_costs: Mapping[str, Numbers | Schedule] | None = None,
        squared_costs: Mapping[str, Numbers | Schedule] | None = None,
        running: Callable[[Scalar, Named, Named, Levels], Array] | None = None,
        final: Callable[[Named], Array] | None = None,
        name: str | None = None,
    ):
        self.name = name or None
        if flows is None and not (days_in or running or final):
            flows = {"infection": 1.0}
        self.flows = _weights(flows)
        self.days_in = _weights(days_in)
        self.unit_costs = _weights(unit_costs)
        self.squared_costs = _weights(squared_costs)
        self.running = _as_pytree(running)
        self.final = _as_pytree(final)


def _weights(given: Mapping[str, Numbers | Schedule] | None) -> Weights:
    return {
        name: weight
        if isinstance(weight, Schedule)
        else by_group(f"The weight of {name!r}", weight, low=-np.inf)
        for name, weight in (given or {}).items()
    }


def _as_pytree(function: Any) -> Any:
    """Hide a plain function from `jit`, which takes arrays only."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)


def weighs_infections_alike(objective: Objective) -> bool:
    """Whether infection is the only flow, and counts the same in every group and on every day."""
    weight = objective.flows.get("infection")
    return len(objective.flows) == 1 and getattr(weight, "ndim", None) == 0


def counts_infections(objective: Objective) -> bool:
    """Whether the only harm is infection, and it counts the same in every group."""
    others = objective.days_in, objective.running is not None, objective.final is not None
    return weighs_infections_alike(objective) and not any(others)


def may_be_negative(objective: Objective) -> Bool[Array, ""]:
    """Whether the loss can be, while no compartment is."""
    custom = objective.running is not None or objective.final is not None
    weights = objective.flows, objective.days_in, objective.unit_costs, objective.squared_costs
    return jnp.array([custom, *(jnp.any(each < 0) for each in jax.tree.leaves(weights))]).any()


def term_keys(objective: Objective) -> list[str]:
    """A key for each cost, such as `"flows.infection"`."""
    kinds = "flows", "days_in", "unit_costs", "squared_costs"
    weighted = [f"{kind}.{name}" for kind in kinds for name in getattr(objective, kind)]
    return weighted + [
        kind for kind in ("running", "final") if getattr(objective, kind) is not None
    ]


def running_costs(
    objective: Objective,
    model: AbstractModel,
    time: Scalar,
    state: State,
    allocation: Allocation,
    flows: Flows,
    strength: Mapping[str, Scalar],
) -> dict[str, PerGroup]:
    """Each term's cost per day. It is spread over the groups, so that a step needs no sum."""
    sizes = model.population.sizes
    units = dict(zip(model.resources, allocation, strict=True))
    costs = {}
    for name, weight in objective.flows.items():
        counted = Observable(flow=name, weight=weight)
        costs[f"flows.{name}"] = counted.by_group(model, state, flows, time)
    for name, weight in objective.days_in.items():
        counted = Observable(people_in=name, weight=weight)
        costs[f"days_in.{name}"] = counted.by_group(model, state, flows, time)
    for name, weight in objective.unit_costs.items():
        used = units[name] if name in units else strength[name] * sizes
        costs[f"unit_costs.{name}"] = value_at(weight, time) * used
    for name, weight in objective.squared_costs.items():
        costs[f"squared_costs.{name}"] = value_at(weight, time) * (strength[name] ** 2 * sizes)
    if objective.running is not None:
        cost = jnp.sum(objective.running(time, by_name(model, state), flows, {**units, **strength}))
        costs["running"] = jnp.zeros_like(sizes) + cost / sizes.size
    return costs


def final_cost(objective: Objective, model: AbstractModel, state: State) -> Scalar:
    if objective.final is None:
        return jnp.zeros((), state.dtype)
    return jnp.sum(objective.final(by_name(model, state)))
