"""What a problem is checked for when it is made."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import check_per_group, traced, tracing
from ..compiling.programs import is_built_in, program, shapes_only
from ..errors import InputError, about, listing, position, warn
from ..models.base import AbstractModel, PerGroup, Scalar, State, people_rows
from ..models.declared.compartments import CompartmentModel
from ..models.declared.demography import Ageing
from ..models.declared.stages import check_stages
from ..models.declared.transitions import Intervention
from ..models.edge_based import EdgeBased
from ..models.initial import check_initial
from ..models.schedule import first_value
from .constraints import Constraint, Coverage
from .definition import AbstractProblem, first_step, keeps_reserve
from .limits.kinds import day_zero_needs
from .limits.supplies import (
    SupplySchedule,
    capacities_by_step,
    sharing,
    stockpile_of,
    supply_by_step,
    supply_schedule,
)
from .lowered.forcing import at_risk, changing_layers, is_forced, with_layer_weights
from .lowered.reserve import least_minimums
from .lowered.stages import lower
from .outcomes import check_outcomes
from .plan import with_empty_past
from .supply import ranks_in


def check_problem(problem: AbstractProblem) -> None:
    """Names and shapes always, and the numbers if they can be seen."""
    _check_shapes(problem)
    _check_forcing(problem)
    flows = flow_names(problem)
    _check_names(problem, flows)
    _check_tiers(problem, flows)
    if not traced(problem) and not tracing():
        _check_start(problem)
        if isinstance(problem.model, CompartmentModel):
            check_stages(problem.model, float(problem.step))
        _check_amounts(problem)
        _check_deadlines(problem)
        _check_history(problem)
        if problem.tiers is not None:
            with about("tiers"):
                first_day = first_step(problem) * float(problem.step)
                problem.tiers.check_strengths(problem.measures, first_day)
        if is_forced(problem):
            _check_response(problem)


def _check_shapes(problem: AbstractProblem) -> None:
    groups = len(problem.model.population.labels)
    check_per_group("initial_infected", problem.initial_infected, groups)
    with about("initial"):
        for name, people in problem.initial.items():
            position("compartment", name, problem.model.compartments)
            check_per_group(name, people, groups)
    for supply in problem.supplies:
        for key in ("min_rate", "max_rate", "max_amount", "start_day"):
            if (value := getattr(supply, key)) is not None:
                check_per_group(key, value, groups)
        if supply.order is not None:
            with about("order"):
                ranks_in(supply.order, problem.model.population.labels)
    for key in ("transmission", "imported"):
        if (value := getattr(problem, key)) is not None:
            check_per_group(key, first_value(value), groups)


def _transition_names(model: AbstractModel) -> tuple[str, ...]:
    """Those that a measure can cut."""
    if not isinstance(model, CompartmentModel):
        raise InputError(
            "only a declared model under the mean-field closure has transitions to cut."
        )
    moves = model.transitions
    fixed = {
        move.name
        for move in moves
        if isinstance(move, Intervention | Ageing) or getattr(move, "stages", None)
    }
    names = (name for move in moves for name in (move.name, *move.total_flows))
    return tuple(name for name in names if name and name not in {*fixed, "ageing"})


def _check_forcing(problem: AbstractProblem) -> None:
    model = problem.model
    layers = changing_layers(problem)
    if layers and not model.population.layers:
        raise InputError(
            f"The population has no named layers, so there is no {listing(layers)}. Name the "
            "layers of its contacts, or let the measure act on all contacts."
        )
    for name, measure in problem.measures.items():
        with about(f"measures.{name}"):
            if name in model.resources:
                raise InputError("a resource has this name too. Rename one of them.")
            for layer in measure.layers or ():
                position("layer", layer, model.population.layers)
            for transition in measure.transitions or ():
                position("transition", transition, _transition_names(model))
    for layer, weight in problem.layer_weights.items():
        position("layer", layer, model.population.layers)
        if first_value(weight).ndim:
            raise InputError(f"The weight of the layer {layer!r} must be one number at a time.")
    by_group = problem.transmission is not None and first_value(problem.transmission).ndim
    by_region = problem.drift is not None and problem.drift.region_sd is not None
    if by_region and (model.population.by_person or model.population.degrees is not None):
        raise InputError("The drift has a region_sd, but a network has no regions. Remove it.")
    if isinstance(model, EdgeBased) and (layers or by_group):
        raise InputError(
            "The edge-based closure treats all contacts alike, so it cannot represent layers that "
            'change, or transmission by group. Use closure = "mean-field".'
        )


def flow_names(problem: AbstractProblem) -> tuple[str, ...]:
    groups = len(problem.model.population.labels)
    state, (change, flows) = _first_field(problem)
    if change.shape != state.shape or state.shape[-1] != groups or "infection" not in flows:
        raise InputError(
            f"{type(problem.model).__name__}.vector_field must return a change shaped like the "
            f'state, (compartments, {groups}), and flows that include "infection".'
        )
    return tuple(flows)


@shapes_only
def _first_field(problem: AbstractProblem) -> tuple[State, tuple[State, dict[str, PerGroup]]]:
    model = problem.model
    state = problem.initial_state
    time = problem.times[0]
    nothing = jnp.zeros_like(model.eligible(state))
    return state, model.vector_field(time, state, nothing, model.force_of_infection(time, state))


def _check_names(problem: AbstractProblem, flows: tuple[str, ...]) -> None:
    model = problem.model
    objective = problem.objective
    measures = tuple(problem.measures)
    priced = "resource or measure" if measures else "resource"
    for kind, weights, valid in (
        ("flow", objective.flows, flows),
        ("compartment", objective.days_in, model.compartments),
        (priced, objective.unit_costs, (*model.resources, *measures)),
        ("measure in squared_costs", objective.squared_costs, measures),
    ):
        for name, weight in weights.items():
            position(kind, name, valid)
            check_per_group(
                f"The weight of {name!r}", first_value(weight), len(model.population.labels)
            )
    check_outcomes(objective, problem.outcomes, model, flows)
    for name, supply in zip(model.resources, problem.supplies, strict=True):
        if supply.follows is not None:
            with about(f"{name}, follows"):
                position("resource", supply.follows, tuple(n for n in model.resources if n != name))
    for name, capacity in problem.capacities.items():
        with about(f"capacities.{name}"):
            for resource in capacity.resources:
                position("resource", resource, model.resources)
    for number, constraint in enumerate(problem.constraints, 1):
        with about(f"constraints.{number}"):
            if not isinstance(constraint, Constraint):
                raise InputError("this is neither a Limit nor a Coverage.")
            constraint.check(model, flows)


def _check_tiers(problem: AbstractProblem, flows: tuple[str, ...]) -> None:
    if problem.tiers is not None:
        with about("tiers"):
            problem.tiers.check_names(problem.measures)
    if problem.triggers is not None:
        with about("triggers"):
            if problem.tiers is None:
                raise InputError("there are no tiers to trigger. Add some.")
            problem.triggers.counted.check(problem.model, flows)


def _check_start(problem: AbstractProblem) -> None:
    population = problem.model.population
    sizes = np.asarray(population.sizes)
    infected = np.asarray(problem.initial_infected)
    people = np.atleast_1d(sizes if infected.ndim else sizes.sum())
    if np.any(over := infected > people * (1 + 1e-6)):
        at = int(over.argmax())
        whom = f"group {population.labels[at]!r}" if infected.ndim else "the population"
        raise InputError(
            f"initial_infected is {infected.flat[at]:g}, but {whom} has {people[at]:g} people."
        )
    if problem.initial:
        check_initial(problem.model, problem.initial_infected, problem.initial)
    for name, counts in problem.initial.items():
        is_people = name not in problem.model.reservoir_compartments()
        if is_people and 0 < (most := np.asarray(counts).max()) < 1 < sizes.sum() / 2:
            warn(
                f"initial: {name} is at most {most:g} of a person. For a share of each group, a "
                f'scenario takes "{100 * most:g}%", or a column times that of the sizes.'
            )


def _check_amounts(problem: AbstractProblem) -> None:
    people = np.asarray(problem.model.population.sizes).sum()
    guaranteed = False
    amounts = [(name, "per_day", each.per_day) for name, each in problem.capacities.items()]
    for name, supply in zip(problem.model.resources, problem.supplies, strict=True):
        low, high = np.broadcast_arrays(np.asarray(supply.min_rate), np.asarray(supply.max_rate))
        if np.any(crossed := low > high):
            raise InputError(
                f"{name}: min_rate ({low[crossed].flat[0]:g}) is above max_rate "
                f"({high[crossed].flat[0]:g}). Lower the one or raise the other."
            )
        amounts += [(name, "per_day", supply.per_day), (name, "stock", supply.stock)]
        guaranteed |= low.any()
        if low.any() and (supply.follows or stockpile_of(problem, name)):
            raise InputError(f"{name}: min_rate cannot go with a stockpile, or with follows.")
        if low.any() and supply.max_amount is not None:
            _check_cap(problem, name, low, np.asarray(supply.max_amount))
    for name, key, amount in amounts:
        if amount is not None and 0 < (most := np.asarray(amount).max()) < 1 < people / 2:
            warn(
                f"{name}: {key} = {most:g} is less than one unit for {people:,.0f} "
                f'people. For a share of the population, a scenario takes "{100 * most:g}%".'
            )
    if guaranteed:
        _check_minimums(problem)


def _check_cap(problem: AbstractProblem, name: str, min_rate: np.ndarray, most: np.ndarray) -> None:
    model = problem.model
    eligible = np.asarray(model.eligible(problem.initial_state))[model.resources.index(name)]
    needed, most = np.broadcast_arrays(min_rate * eligible, most)
    if np.any(short := needed > most * (1 + 1e-6)):
        at = int(short.argmax())
        raise InputError(
            f"{name}: min_rate needs {needed[at]:g} units a day in group "
            f"{model.population.labels[at]!r}, but max_amount allows {most[at]:g}. Change one."
        )


@program
def _at_the_start(
    problem: AbstractProblem,
) -> tuple[Float[Array, "step resource"], SupplySchedule, Float[Array, "step capacity"]]:
    return day_zero_needs(problem), supply_schedule(problem), capacities_by_step(problem)


@program
def _least_needs(problem: AbstractProblem) -> Float[Array, "step resource"]:
    return with_empty_past(problem, least_minimums(lower(problem).first_future))


def _check_minimums(problem: AbstractProblem) -> None:
    needs, schedule, capacities = jax.device_get(_at_the_start(problem))
    needs = needs * (schedule.budget > 0)
    step = float(problem.step)
    for index, name in enumerate(problem.model.resources):
        needed, active, budget, received = (column[:, index] for column in (needs, *schedule))
        _check_daily(name, needed, budget, active)
        # The eligible dwindle, so a stock that seems too small may yet be enough.
        if keeps_reserve(problem) and np.any(np.cumsum(needed) * step > received):
            needed = np.asarray(_least_needs(problem))[:, index]
        so_far = np.cumsum(needed) * step
        if np.any(short := so_far > received * (1 + 1e-6)):
            at = int(np.flatnonzero(short)[-1])
            raise InputError(
                f"{name}: the minimum rates need {so_far[at]:g} units by day {(at + 1) * step:g}, "
                f"but only {received[at]:g} are in hand. Lower min_rate or add stock."
            )
    for name, served, most in zip(problem.capacities, sharing(problem), capacities.T, strict=True):
        _check_daily(name, needs[:, served].sum(axis=1) * (most > 0), most, np.ones_like(most))


def _check_daily(name: str, needed: np.ndarray, budget: np.ndarray, active: np.ndarray) -> None:
    if np.any(short := needed > budget * (1 + 1e-6)):
        at = int(short.argmax())
        raise InputError(
            f"{name}: the minimum rates need {needed[at] / active[at]:g} units a day, but per_day "
            f"allows {budget[at] / active[at]:g}. Lower min_rate or raise per_day."
        )


def _check_history(problem: AbstractProblem) -> None:
    if problem.history is None or not problem.supplies:
        return
    used = np.asarray(problem.history.allocation).sum(axis=(0, 2)) * float(problem.step)
    last = max(first_step(problem) - 1, 0)
    received = supply_by_step(problem, after_history=False).received[last]
    for name, spent, had in zip(problem.model.resources, used, received, strict=True):
        if spent > had * (1 + 1e-4):
            warn(
                f"{name}: the history used {spent:,.6g} units, but only {had:,.6g} had been "
                "received. The stock counts from day 0, and later deliveries go to cover this."
            )


def _check_deadlines(problem: AbstractProblem) -> None:
    horizon = problem.grid.last * float(problem.step)
    for number, constraint in enumerate(problem.constraints, 1):
        deadline = constraint.by_day if isinstance(constraint, Coverage) else None
        if deadline is not None and float(deadline) > horizon * (1 + 1e-6):
            raise InputError(
                f"constraints.{number}: by_day = {float(deadline):g} is after the last day, "
                f"{horizon:g}. Bring it forward, or lengthen the horizon."
            )


@program
def _responses(problem: AbstractProblem) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether infections follow the force, and the force the layers, with people everywhere."""
    model = problem.model
    state = problem.initial_state
    time = problem.times[0]
    people = people_rows(model, state)
    state = model.with_people(state, (people + people.mean(axis=0, keepdims=True)) / 2)

    def total_force(weight: float) -> Scalar:
        weights = jnp.full(len(model.population.layers), weight, state.dtype)
        return with_layer_weights(model, weights).force_of_infection(time, state).sum()

    layered = total_force(1.0) != total_force(0.5) if changing_layers(problem) else jnp.array(True)
    no_force = model.force_of_infection(time, state).sum() == 0
    return at_risk(model, time, state).sum() > 0, layered | no_force


def _check_response(problem: AbstractProblem) -> None:
    """A model of the user's own could bypass what measures and seasons act on."""
    if is_built_in(problem.model):
        return
    kind = type(problem.model)
    to_force, to_layers = _responses(problem)
    if not to_force:
        raise InputError(
            f"{kind.__name__}.vector_field does not use its argument force for infections, so "
            "measures, transmission and imported infections would have no effect. Use it there."
        )
    if not to_layers:
        raise InputError(
            f"{kind.__name__}.force_of_infection does not read the contacts from its population, "
            "so a change in a layer would have no effect. Use population.mix there."
        )
