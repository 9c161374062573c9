"""A problem and a network, as the tables that the simulator's loops read."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..compiling.programs import program
from ..control.lowered.over_draws import map_draws
from ..control.problem import Problem
from ..errors import InputError
from ..models.base import people_rows
from ..models.declared.compartments import CompartmentModel
from ..models.declared.structure import beyond_a_graph, leading_to, of_kind
from ..models.declared.transitions import AbstractTransition, Exposure, Intervention, Progression
from ..models.initial import spread
from ..models.schedule import Reciprocal, Schedule, first_value, value_at
from ..population.network import Network

PROGRESSION, INFECTION, FIRST_RESOURCE = range(3)
"""What can cause a move."""


class Graph(NamedTuple):
    """Each person's contacts, packed one after another, and the groups, packed likewise.

    Attributes:
        reach: The running total of the weights within each person's contacts.
        ordered: People, group after group.
    """

    first_contact: Int[np.ndarray, " boundary"]
    contacts: Int[np.ndarray, " end"]
    reach: Float[np.ndarray, " end"]
    group: Int[np.ndarray, " person"]
    first_member: Int[np.ndarray, " _"]
    ordered: Int[np.ndarray, " person"]


class Disease(NamedTuple):
    """The model's numbers. There is a row for each group in each draw.

    What changes with time is given at the knots, and runs straight between them. Events are
    proposed at its highest rate, and thinned.

    Attributes:
        hazard: A rate for a progression. For other arrows, the chance of taking them.
        season: The factor on transmission, as a share of its highest.
        leaving: The highest total rate of progression.
        transmission: The highest rate of exposing someone, along a contact of weight 1.
        import_reach: The running total over the groups of the highest rate of imports.
        least_at_risk: An import misses in proportion if fewer than this are at risk.
        start: The share of each group in each compartment on day 0, of those not yet placed in
            the compartments that come before it in `placing`.
        stratified: Whether the start was given by group, and so is kept to in each.
    """

    cause: Int[np.ndarray, " arrow"]
    source: Int[np.ndarray, " arrow"]
    target: Int[np.ndarray, " arrow"]
    infected: Bool[np.ndarray, " compartment"]
    knots: Float[np.ndarray, " knot"]
    hazard: Float[np.ndarray, "row arrow knot"]
    season: Float[np.ndarray, "row knot"]
    imported: Float[np.ndarray, "row knot"]
    leaving: Float[np.ndarray, "row compartment"]
    transmission: Float[np.ndarray, "row compartment"]
    eligibility: Float[np.ndarray, "row resource compartment"]
    import_reach: Float[np.ndarray, " row"]
    least_at_risk: float
    placing: Int[np.ndarray, " _"]
    start: Float[np.ndarray, "row _"]
    stratified: bool


class Costs(NamedTuple):
    """The objective's weights: on a move, on a day in a compartment, and on a unit given."""

    move: Float[np.ndarray, "row arrow"]
    stay: Float[np.ndarray, "row compartment"]
    unit: Float[np.ndarray, "row resource"]
    discount_rate: float
    horizon: float


class Tables(NamedTuple):
    graph: Graph
    disease: Disease
    costs: Costs


def check_groups(problem: Problem, network: Network) -> None:
    labels, membership, _ = network.groups
    population = problem.model.population
    if labels != population.labels or not np.allclose(np.bincount(membership), population.sizes):
        raise InputError(
            "The network's groups are not those of the model. Give the network that the population "
            "was made from, with the same cut and grouping."
        )


def _graph(network: Network) -> Graph:
    senders, receivers = np.concatenate([network.edges, network.edges[:, ::-1]]).T
    order = np.argsort(senders, kind="stable")
    first_contact = np.append(0, np.cumsum(network.degrees))
    weights = np.ones(len(order)) if network.weights is None else np.tile(network.weights, 2)[order]
    totals = np.append(0.0, np.cumsum(weights))
    group = network.groups.membership
    return Graph(
        first_contact=first_contact,
        contacts=receivers[order].astype(np.int32),
        reach=totals[1:] - totals[first_contact[senders[order]]],
        group=group.astype(np.int32),
        first_member=np.append(0, np.cumsum(np.bincount(group))),
        ordered=np.argsort(group, kind="stable").astype(np.int32),
    )


def _knots(problem: Problem) -> Float[np.ndarray, " knot"]:
    """Day 0 and the days of every schedule. Between these, all of them are linear."""
    parts = problem.model, problem.transmission, problem.imported, problem.uncertainty
    leaves = jax.tree.leaves(parts, lambda part: isinstance(part, Schedule))
    days = [np.ravel(s.days) for s in leaves if isinstance(s, Schedule) and s.days is not None]
    moves = problem.model.as_declared("The simulator").transitions
    curved = any(isinstance(each, Reciprocal) for each in leaves)
    curved |= any(isinstance(share, Schedule) for move in moves for share in move.shares)
    if problem.drift is not None or curved:
        # Straight lines follow a drift closely over a day, as they do a product or a reciprocal.
        days.append(np.arange(0.0, float(problem.grid.horizon) + 1))
    return np.unique(np.concatenate([[0.0], *days]))


def _cause(model: CompartmentModel, move: AbstractTransition) -> int:
    if isinstance(move, Intervention):
        return FIRST_RESOURCE + model.resources.index(move.resource)
    return PROGRESSION if isinstance(move, Progression) else INFECTION


def _numbers(problem: Problem, knots: Float[Array, " knot"]) -> dict[str, Array]:
    """One draw's numbers, each with the groups as its first axis."""
    model = problem.model.as_declared("The simulator")
    objective = problem.objective
    population = model.population
    ones = dict.fromkeys(model.resources, 1.0)
    zeros = jnp.zeros_like(population.sizes)

    def columns(values: Any) -> Array:
        # A spare column is stacked and dropped, since there may be no values at all.
        return jnp.stack([zeros + value for value in [*values, 0.0]], axis=1)[:, :-1]

    def named(values: dict, names: tuple[str, ...] = model.compartments) -> Array:
        return columns(values.get(name, 0.0) for name in names)

    def at_knot(time: Array) -> dict[str, Array]:
        # At a force of 1, an infection's hazard is the chance that an exposure takes that arrow.
        exposure = Exposure(time, 1.0, ones, ones)
        hazards = [
            share
            if isinstance(move, Intervention)
            else value_at(share, time) * move.hazard(source, exposure)
            for move in model.transitions
            for (source, _), share in zip(move.arrows, move.shares, strict=True)
        ]
        season = 1.0 if problem.transmission is None else value_at(problem.transmission, time)
        if problem.drift is not None:
            season *= problem.drift.factor(time, len(population.labels))
        imported = 0.0 if problem.imported is None else value_at(problem.imported, time)
        imported = spread(population, jnp.asarray(imported, zeros.dtype))
        return {"hazard": columns(hazards), "season": zeros + season, "imported": imported}

    flows = [
        {*move.total_flows, move.name, f"{source}->{target}"} & set(objective.flows)
        for move in model.transitions
        for source, target in move.arrows
    ]
    pools = [{c: move.weight(c) for c in move.eligible} for move in of_kind(model, Intervention)]
    return {
        **jax.vmap(at_knot, out_axes=-1)(knots),
        "transmission": model.beta * named(model.infectious),
        "eligibility": jnp.stack([*map(named, [*pools, {}])], axis=1)[:, :-1],
        "people": people_rows(model, problem.initial_state).T,
        "move": columns(
            sum(first_value(objective.flows[name]) for name in names) for names in flows
        ),
        "stay": named(objective.days_in),
        "unit": named(objective.unit_costs, model.resources),
    }


@program
def _numbers_by_row(problem: Problem, knots: Float[Array, " knot"]) -> dict[str, Array]:
    return jax.tree.map(jnp.concatenate, map_draws(lambda draw: _numbers(draw, knots), problem))


def _start(
    people: Float[np.ndarray, "draw group compartment"], infected: Bool[np.ndarray, " compartment"]
) -> tuple[Int[np.ndarray, " _"], Float[np.ndarray, "row _"]]:
    """The infected are placed first, and there is at least one unless the problem has none."""
    sizes = people.sum(axis=2, keepdims=True)
    totals = people.sum(axis=(0, 1))
    # The largest of the uninfected compartments comes last, and takes whoever is left.
    placing = np.lexsort((totals, ~infected))
    placing = placing[totals[placing] > 0]
    cases = people[..., infected].sum(axis=(1, 2), keepdims=True)
    at_least_one_case = people / cases.clip(1e-300, 1.0)
    placed = np.where(infected, at_least_one_case, people)[..., placing]
    left = sizes - (placed.cumsum(axis=2) - placed)
    # A share within single-precision rounding of 1 takes everyone.
    shares = np.where(placed >= left * (1 - 1e-6), 1.0, placed / left.clip(1e-300))
    return placing, np.ascontiguousarray(np.concatenate(shares))


def check_playable(problem: Problem) -> None:
    lacking = beyond_a_graph(problem.model.as_declared("The simulator"))
    if any(measure.transitions for measure in problem.measures.values()):
        lacking = "a measure on transitions"
    costs = jax.tree.leaves(problem.objective, lambda part: isinstance(part, Schedule))
    if any(isinstance(weight, Schedule) for weight in costs):
        lacking = "costs that change with time"
    if problem.stockpiles or problem.grid.lags:
        lacking = "stockpiles, or a dose that follows another"
    if lacking:
        raise InputError(
            f"The simulator cannot represent {lacking}. To plan without it, group the people and "
            'set closure = "mean-field".'
        )


def event_tables(problem: Problem, network: Network) -> Tables:
    model = problem.model.as_declared("The simulator")
    check_playable(problem)
    check_groups(problem, network)
    names = model.compartments
    groups = len(model.population.labels)
    knots = _knots(problem)
    found = _numbers_by_row(problem, jnp.asarray(knots, problem.step.dtype))
    found = {name: np.array(values, float, order="C") for name, values in found.items()}
    arrows = [
        (_cause(model, move), names.index(arrow.source), names.index(arrow.target))
        for move in model.transitions
        for arrow in move.arrows
    ]
    cause, source, target = np.array(arrows).T.copy()
    hazard, season, imported = (found[name] for name in ("hazard", "season", "imported"))

    def highest(of: int) -> Float[np.ndarray, "row compartment"]:
        leaves = (source[:, None] == np.arange(len(names))) & (cause == of)[:, None]
        return np.ascontiguousarray(np.einsum("rak,ac->rck", hazard, leaves).max(axis=2))

    # Thinning needs chances of at most 1. So susceptibility and the season are divided by their
    # highest values, and the rate of exposure is multiplied by those. Either may be 0 throughout.
    top_susceptibility = highest(INFECTION).max() or 1.0
    top_season = season.max() or 1.0
    hazard[:, cause == INFECTION] /= top_susceptibility
    by_person = model.population.by_person
    if by_person:  # Here an import is an exposure, which may miss, and not a sure case.
        imported *= top_susceptibility
    infected = np.isin(names, leading_to(model, model.infectious, Progression))
    placing, start = _start(found["people"].reshape(-1, groups, len(names)), infected)
    given = [problem.initial_infected, *problem.initial.values()]
    disease = Disease(
        cause=cause,
        source=source,
        target=target,
        infected=infected,
        knots=knots,
        hazard=hazard,
        season=season / top_season,
        imported=imported,
        leaving=highest(PROGRESSION),
        transmission=top_susceptibility * top_season * found["transmission"],
        eligibility=found["eligibility"],
        import_reach=imported.max(axis=1).reshape(-1, groups).cumsum(axis=1).ravel(),
        least_at_risk=float(by_person),
        placing=placing,
        start=start,
        stratified=any(people.ndim for people in given) and not by_person,
    )
    costs = Costs(
        move=found["move"],
        stay=found["stay"],
        unit=found["unit"],
        discount_rate=-float(np.log(problem.discount)),
        horizon=problem.steps * float(problem.step),
    )
    return Tables(_graph(network), disease, costs)
