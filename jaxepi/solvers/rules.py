"""Fixed rules. Each is a policy for `simulate`, and a solver for `solve`."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import floats, ratio, stop_gradient
from ..compiling.programs import program
from ..control.definition import has_order, plan_shape
from ..control.draws import central_guess
from ..control.limits.allocator import FeasibleSet, project
from ..control.limits.base import PerResource
from ..control.limits.supplies import has_stock
from ..control.lowered.base import Observation
from ..control.lowered.closed_loop import run_policy
from ..control.lowered.future import Future
from ..control.lowered.rollout import Rollout
from ..control.lowered.stages import Stages, lower
from ..control.lowered.trajectory import trajectory_of
from ..control.measures import Strength
from ..control.objective import counts_infections
from ..control.plan import Plan, as_plan
from ..control.policy import AbstractPolicy
from ..control.problem import Problem, problem_of
from ..control.sensitivity.optimality import kkt_residual
from ..control.simulate import one_pool_if_large
from ..control.supply import Order, as_order, ranks_in
from ..errors import InputError, position
from ..models.base import Allocation, PerGroup, Scalar
from ..population.individuals import PersonContacts
from ..population.population import Population
from . import status
from .base import AbstractSolver, AnyForm, Ending, Iteration, Outcome, zeros_like_result
from .registry import baselines
from .trigger import Trigger, TriggerMemory

Share = Literal["eligible", "size"]


class RuleMemory(NamedTuple):
    """Where the allocator's last search ended, and what a trigger remembers."""

    shift: PerResource
    trigger: TriggerMemory | None


class TieredPriority(AbstractPolicy):
    """Every fixed rule in one form, so that one compiled program runs them all.

    Each group gets its minimum, then tiers are filled from the highest number down. Groups in
    one tier get equal rates: per eligible person, or per member. Measures follow the trigger.
    """

    tiers: Float[Array, "*resource group"]
    by_size: Bool[Array, ""]
    gives: Bool[Array, ""]
    trigger: Trigger | None

    @property
    def is_one_list(self) -> bool:
        """Whether all resources follow one order, and no measure is taken."""
        takes_measures = self.trigger is not None and np.any(self.trigger.levels)
        return self.tiers.ndim == 1 and not takes_measures

    def thresholds_in_use(self) -> Trigger | None:
        return self.trigger

    def initial_memory(self, problem: Problem) -> RuleMemory:
        remembered = None if self.trigger is None else self.trigger.first_memory(problem)
        return RuleMemory(super().initial_memory(problem), remembered)

    def set_measures(
        self, problem: Problem, observation: Observation, memory: RuleMemory
    ) -> tuple[Strength, RuleMemory]:
        if self.trigger is None or memory.trigger is None:
            return super().set_measures(problem, observation, memory)
        strength, remembered = self.trigger.decide(problem, observation, memory.trigger)
        return strength, memory._replace(trigger=remembered)

    def allocate(
        self, problem: Problem, observation: Observation, memory: RuleMemory
    ) -> tuple[Allocation, RuleMemory]:
        feasible = observation.feasible
        people = jnp.where(self.by_size, problem.model.population.sizes[None], feasible.eligible)
        scale = jnp.where(self.by_size, ratio(feasible.eligible, people), 1.0)
        feasible = FeasibleSet(
            people, feasible.min_rate * scale, feasible.max_rate * scale, feasible.budget
        )
        allocation, shift = fill_tiers(jnp.atleast_2d(self.tiers), feasible, memory.shift)
        allocation = jnp.where(self.gives, allocation, 0.0)
        remembered = memory.trigger
        if remembered is not None and remembered.given is not None:
            remembered = remembered._replace(given=allocation)
        return allocation, RuleMemory(shift, remembered)


def fill_tiers(
    tiers: Float[Array, "#resource group"], feasible: FeasibleSet, shift: PerResource
) -> tuple[Allocation, PerResource]:
    # Targets this far apart are served one after the other.
    spacing = jax.lax.stop_gradient(2 * feasible.max_rate.max(axis=-1, keepdims=True))
    rate, shift = jax.vmap(project)((tiers + 1) * spacing, feasible, shift)
    return rate * feasible.eligible, shift


def _tiers(
    problem: Problem, tiers: PerGroup | np.ndarray, share: Share = "eligible", gives: bool = True
) -> TieredPriority:
    by_size, serves = jax.device_put((np.array(share == "size"), np.array(gives)))
    tiers = tiers if isinstance(tiers, jax.Array) else floats("tiers", tiers)
    if has_order(problem):  # All rules then have the form of one that follows the orders.
        tiers = jnp.broadcast_to(tiers, plan_shape(problem)[1:])
    trigger = Trigger.never(problem) if problem.measures else None
    return TieredPriority(tiers, by_size, serves, trigger)


def _one_tier(problem: Problem) -> np.ndarray:
    return np.zeros(len(problem.model.population.labels))


def ranks(values: PerGroup) -> PerGroup:
    """For each group, how many have a lower value. Equals, to round-off, share a rank."""
    values = jax.lax.stop_gradient(values)
    clearly = values - 100 * jnp.finfo(values.dtype).eps * jnp.abs(values)
    return jnp.searchsorted(jnp.sort(values), clearly).astype(values.dtype)


@program
def contact_ranks(population: Population) -> PerGroup:
    return ranks(population.mix(jnp.ones_like(population.sizes)))


@program
def _ranks_per_member(population: Population, costs: PerGroup) -> PerGroup:
    return ranks(population.per_member(costs))


def _risk_ranks(problem: Problem) -> PerGroup:
    guess = lower(central_guess(stop_gradient(problem)), one_pool_if_large(problem))
    costs = trajectory_of(guess, as_plan(problem, 0.0)).details.costs
    return _ranks_per_member(problem.model.population, costs)


class AbstractRule(AbstractSolver, AbstractPolicy):
    """The type of every fixed rule. A rule is a policy for `simulate`, and a solver for `solve`.

    For a rule of your own, subclass `AbstractPolicy`.

    Examples:
        >>> isinstance(je.Uniform(), je.AbstractRule)
        True
    """

    max_iterations: ClassVar[int] = 1

    @abc.abstractmethod
    def prepare(self, problem: Problem) -> TieredPriority:
        """The rule's order of priority in this problem."""

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        rule = self.prepare(problem)
        allocation, remembered = rule.allocate(problem, observation, RuleMemory(memory, None))
        return allocation, remembered.shift

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        rule = self.prepare(problem)
        return rule.set_measures(problem, observation, rule.initial_memory(problem))[0]

    def _run(self, future: Future) -> Rollout:
        return run_policy(future, self.prepare(problem_of(future)))

    def init(self, problem: AnyForm) -> Rollout:
        return zeros_like_result(self._run, lower(problem).central_future)

    def step(
        self, problem: AnyForm, state: Rollout, iteration: Iteration
    ) -> tuple[Rollout, Scalar, Ending]:
        run = self._run(lower(problem).central_future)
        return run, run.loss, jnp.array(status.FIXED_RULE)

    def finish(self, problem: AnyForm, state: Rollout) -> AbstractPolicy:
        return self

    def outcome_of(self, stages: Stages, state: Rollout) -> Outcome:
        kkt = kkt_residual(stages.central_future, state, "auto")
        return Outcome(Plan(state.allocation, state.strength), kkt.gap, kkt.marginal_value, self)

    def is_baseline_for(self, problem: Problem) -> bool:
        return bool(problem.supplies)

    def is_open_loop(self, problem: Problem) -> bool:
        return not (problem.model.limits_follow_state or has_stock(problem))


class NoIntervention(AbstractRule):
    """Give nothing, whatever the minimum rates say, and take no measure.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, je.NoIntervention()).allocation[0, 0].round().tolist()
        [0.0, 0.0]
    """

    name: ClassVar[str] = "none"

    def prepare(self, problem: Problem) -> TieredPriority:
        return _tiers(problem, _one_tier(problem), gives=False)

    def is_baseline_for(self, problem: Problem) -> bool:
        return True

    def is_open_loop(self, problem: Problem) -> bool:
        return True


class Uniform(AbstractRule):
    """Give every group the same rate, as far as its limits allow.

    Attributes:
        share: `"eligible"` gives tests in proportion to group size and doses in proportion to
            susceptibles. `"size"` gives everything in proportion to population.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, je.Uniform()).allocation[0, 0].round().tolist()
        [10.0, 10.0]
    """

    name: ClassVar[str] = "uniform"
    share: Share = eqx.field(default="eligible", static=True, kw_only=True)

    def __check_init__(self) -> None:
        position("share", self.share, ("eligible", "size"))

    def prepare(self, problem: Problem) -> TieredPriority:
        return _tiers(problem, _one_tier(problem), self.share)


class MostContactsFirst(AbstractRule):
    """Give each group its minimum, then fill groups in order of their contacts, the most first.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, je.MostContactsFirst()).allocation[0, 0].round().tolist()
        [20.0, 0.0]
    """

    name: ClassVar[str] = "most-contacts-first"

    def prepare(self, problem: Problem) -> TieredPriority:
        return _tiers(problem, contact_ranks(problem.model.population))


class MostRemainingFirst(AbstractRule):
    """Serve whoever has most contacts, remove that person, recount, and so on.

    It needs each person to be a group.

    Examples:
        >>> import networkx as nx
        >>> network = je.Network.from_graph(nx.star_graph(3)).grouped("person")
        >>> star = je.Population.from_graph(network)
        >>> model = je.VaccinationModel(star, beta=0.1, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(1), initial_infected=["3"], days=10)
        >>> je.simulate(problem, je.MostRemainingFirst()).allocation[0, 0].round().tolist()
        [1.0, 0.0, 0.0, 0.0]
    """

    name: ClassVar[str] = "most-remaining-first"

    def prepare(self, problem: Problem) -> TieredPriority:
        if not isinstance(contacts := problem.model.population.operator, PersonContacts):
            raise InputError(f'The rule {self.name!r} ranks people. Use group_by = "person".')
        return _tiers(problem, contacts.ranks.astype(problem.step.dtype))

    def check_options(self, problem: Problem) -> None:
        self.prepare(problem)

    def is_baseline_for(self, problem: Problem) -> bool:
        return bool(problem.supplies) and problem.model.population.by_person


class MostAtRiskFirst(AbstractRule):
    """Give each group its minimum, then fill groups in order of risk, the highest first.

    A group's risk is the objective's cost for each of its members, with no intervention.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> deaths = je.Objective(flows={"infection": [0.001, 0.05]})
        >>> problem = je.Problem(
        ...     model, je.Supply(20), initial_infected=5, days=100, objective=deaths
        ... )
        >>> je.simulate(problem, je.MostAtRiskFirst()).allocation[0, 0].round().tolist()
        [0.0, 20.0]
    """

    name: ClassVar[str] = "most-at-risk-first"

    def prepare(self, problem: Problem) -> TieredPriority:
        return _tiers(problem, _risk_ranks(problem))

    def is_baseline_for(self, problem: Problem) -> bool:
        return bool(problem.supplies) and not counts_infections(problem.objective)


class Priority(AbstractRule):
    """Give each group its minimum, then fill groups in a given order.

    Args:
        order: Labels, the first served first. A list in a label's place is a tier whose groups
            are served together. Groups that are left out form the last tier. A region or an age
            stands for those of its groups that have not come earlier.
        share: How a tier shares what it gets, as for `Uniform`.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, je.Priority(["old", "young"])).allocation[0, 0].round().tolist()
        [0.0, 20.0]
    """

    name: ClassVar[str] = "priority"
    order: Order = eqx.field(static=True)
    share: Share = eqx.field(static=True)

    def __init__(self, order: Sequence[object], *, share: Share = "eligible"):
        self.order = as_order(order)
        position("share", share, ("eligible", "size"))
        self.share = share

    def prepare(self, problem: Problem) -> TieredPriority:
        return _tiers(problem, ranks_in(self.order, problem.model.population.labels), self.share)

    def check_options(self, problem: Problem) -> None:
        self.prepare(problem)


def usual_order(problem: Problem) -> TieredPriority:
    """Each supply's own order, or else the one that officials would most likely choose."""
    usual = MostContactsFirst() if counts_infections(problem.objective) else MostAtRiskFirst()
    rule = usual.prepare(problem)
    if not has_order(problem):
        return rule
    ranks = jnp.asarray(rule.tiers)
    for at, supply in enumerate(problem.supplies):
        if supply.order is not None:
            own = ranks_in(supply.order, problem.model.population.labels)
            ranks = ranks.at[at].set(own.astype(ranks.dtype))
    return dataclasses.replace(rule, tiers=ranks)


def stacked(rules: Sequence[TieredPriority]) -> Any:
    """Prepared rules as one, for one compiled program to map over."""
    return jax.tree.map(lambda *parts: jnp.stack(parts), *rules)


def stacked_baselines(problem: Problem) -> Any:
    return stacked([rule.prepare(problem) for rule in baselines(problem).values()])


def serving_rules(problem: Problem) -> Any:
    """The baselines that give something and take no measure, stacked. With one group, one."""
    rules = [Uniform(), MostContactsFirst(), MostAtRiskFirst()]
    rules = [rule for rule in rules if rule.is_baseline_for(problem)]
    return stacked([rule.prepare(problem) for rule in rules[: plan_shape(problem)[2]]])
