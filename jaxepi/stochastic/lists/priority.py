"""A list of people, which each day's doses go down."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import lesser, ratio
from ...control.definition import coupling_keys
from ...control.limits.allocator import scaled_to_budget
from ...control.lowered.base import Observation
from ...control.measures import Strength
from ...control.plan import as_plan
from ...control.policy import AbstractPolicy
from ...control.problem import Problem
from ...control.supply import Supply
from ...errors import InputError, listing, unknown
from ...models.base import Allocation
from ...models.declared.structure import of_kind
from ...models.declared.transitions import Intervention
from ...population.network import Network, as_network
from ..tables import check_groups

Waiting = Float[Array, "resource place"]

# `allocate` shares a group's eligible out by these chances, so they must not all reach 0.
_LEAST_WAITING = 1e-6


_BEYOND_A_LIST = "capacities", "decision_days", "stockpiles", "a dose that follows another"


class PriorityList(AbstractPolicy):
    """Each day's doses go down a list of people, passing over those who are no longer eligible.

    It serves every resource whose units end a person's eligibility, as doses do and tests do not.
    A person has a dose on their turn, so `max_rate` counts only where it is 0. The model may have
    any groups; on degree classes it takes the members of a class to be at equal risk.

    Args:
        network: The `Network` or NetworkX graph that the population was made from.
        people: Their ids, the first served first. Those left out get no dose.
        plan: Amounts of any other resources, and strengths.

    Examples:
        >>> import networkx as nx
        >>> network = je.Network.from_graph(nx.path_graph(["ann", "bo", "cy"])).grouped("person")
        >>> town = je.Population.from_graph(network)
        >>> model = je.VaccinationModel(town, beta=0.01, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(1), initial_infected=["ann"], days=5, step=1)
        >>> run = je.simulate(problem, je.PriorityList(network, ["cy", "bo"]))
        >>> run.allocation[:2, 0].round().tolist()
        [[0.0, 0.0, 1.0], [0.0, 1.0, 0.0]]
    """

    plan: Any
    _positions: Int[Array, " place"]
    _groups: Int[Array, " place"]
    _network: Network = eqx.field(static=True, repr=False)

    def __init__(self, network: Any, people: Iterable[object], plan: Any = None):
        self._network = as_network(network)
        self.plan = plan
        ids = [str(person) for person in people]
        places = {id: at for at, id in enumerate(self._network.ids)}
        if strangers := [id for id in ids if id not in places]:
            raise InputError(unknown("person", strangers[0], self._network.ids))
        if repeated := [id for id, count in Counter(ids).items() if count > 1]:
            raise InputError(f"The list names {listing(repeated, 5)} twice.")
        if not ids:
            raise InputError("The list names nobody.")
        positions = np.array([places[id] for id in ids], np.int32)
        groups = self._network.groups.membership[positions].astype(np.int32)
        self._positions, self._groups = jax.device_put((positions, groups))

    @property
    def people(self) -> list[str]:
        """Their ids, the first served first."""
        return [self._network.ids[at] for at in np.asarray(self._positions).tolist()]

    @property
    def positions(self) -> Int[Array, " place"]:
        """Where they stand among the network's people, the first served first."""
        return self._positions

    @property
    def network(self) -> Network:
        """The network whose people it lists."""
        return self._network

    def prepare(self, problem: Problem) -> "PriorityList":
        if not listed_resources(problem).any():
            raise InputError(
                "A list is for doses, which end a person's eligibility, and this problem has none. "
                "For tests, give each group's or person's amounts in a plan.csv."
            )
        if keys := [k for k in coupling_keys(problem) if k in _BEYOND_A_LIST]:
            raise InputError(f"A list of people cannot allow for {listing(keys)}. Remove it.")
        check_groups(problem, self._network)
        if self.plan is None:
            return self
        return eqx.tree_at(lambda p: p.plan, self, as_plan(problem, self.plan))

    def initial_memory(self, problem: Problem) -> Waiting:
        """The chance that the list has not yet reached each person."""
        return jnp.ones((len(problem.supplies), len(self._groups)), problem.step.dtype)

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        if self.plan is None:
            return super().choose_strength(problem, observation)
        return self.plan.strength[observation.info.number]

    def allocate(
        self, problem: Problem, observation: Observation, memory: Waiting
    ) -> tuple[Allocation, Waiting]:
        info, state, force, _, feasible = observation
        step = problem.step
        groups = self._groups
        safe = problem.model.safe_rate(info.time, state, force, step)
        can_take = jnp.where(feasible.max_rate > 0, lesser(safe * step, 1.0), 0.0)

        def by_group(values: Waiting) -> Allocation:
            return jnp.zeros_like(feasible.eligible).at[:, groups].add(values)

        # A group's eligible are among those whom the list has not reached, or never will.
        unlisted = problem.model.population.sizes[None] - by_group(jnp.ones_like(memory))
        eligible = memory * ratio(feasible.eligible, by_group(memory) + unlisted)[:, groups]
        takers = eligible * can_take[:, groups]
        # Each place gets what the budget leaves after the expected takers ahead of it.
        ahead = jnp.cumsum(takers, axis=1) - takers
        doses = lesser(jnp.maximum(step * feasible.budget[:, None] - ahead, 0.0), takers)
        wanted = 0 * safe if self.plan is None else self.plan.allocation[info.number]
        others = scaled_to_budget(feasible, feasible.lower, wanted)
        given = lesser(by_group(doses) / step, safe * feasible.eligible)
        waiting = jnp.maximum(memory * (1 - ratio(doses, eligible)), _LEAST_WAITING)
        return jnp.where(listed_resources(problem)[:, None], given, others), waiting


def listed_resources(problem: Problem) -> Bool[np.ndarray, " resource"]:
    """Those of which a unit takes whoever gets it out of the eligible."""
    moves = of_kind(problem.model.as_declared("A list of people"), Intervention)

    def ends_eligibility(move: Intervention) -> bool:
        moves_all = set(move.eligible) == set(move.sources)
        return moves_all and not any(target in move.eligible for _, target in move.arrows)

    return np.array([ends_eligibility(move) for move in moves], bool)


def first_days(supply: Supply) -> Float[np.ndarray, "*group"]:
    """From when a list may serve each group: never, if its `max_rate` is 0."""
    return np.where(np.asarray(supply.max_rate) > 0, np.asarray(supply.start_day), np.inf)


def _ignored_limits(supply: Supply) -> list[str]:
    max_rate = np.asarray(supply.max_rate)
    is_set = {
        "min_rate": np.asarray(supply.min_rate).any(),
        "max_rate": np.any((max_rate > 0) & (max_rate < 1)),
        "max_amount": supply.max_amount is not None,
    }
    return [key for key, found in is_set.items() if found]


def list_advice(problem: Problem, plan: Any) -> list[str]:
    """What a list leaves aside, if the plan is one."""
    if not isinstance(plan, PriorityList):
        return []
    advice = []
    rest = []
    for name, supply, by_list in zip(
        problem.model.resources, problem.supplies, listed_resources(problem), strict=True
    ):
        if not by_list:
            rest.append(name)
        elif keys := _ignored_limits(supply):
            advice.append(
                f"{name}: a list gives each person a dose on their turn, so {listing(keys)} does "
                "not hold for it. Only max_rate = 0 does, which leaves a person out."
            )
    rest += problem.measures
    if plan.plan is None and rest:
        advice.append(f"The list says nothing of {listing(rest)}, so only minimum rates are given.")
    return advice
