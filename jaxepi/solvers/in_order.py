"""Resources that follow a priority order, while a solver chooses everything else.

What an order gives depends on the measures, since those decide who is still eligible. So the two
take turns: the amounts are settled, the rest is solved for, and so on until the amounts stay put.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import floats, lesser, numpy_for
from ..compiling.programs import program
from ..control.definition import AbstractProblem
from ..control.limits.allocator import scaled_to_budget
from ..control.limits.base import PerResource
from ..control.lowered.base import Observation
from ..control.lowered.closed_loop import run_policy
from ..control.lowered.stages import Settled, Stages, lower
from ..control.measures import Strength
from ..control.plan import Plan, after_history
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..control.supply import ranks_in
from ..errors import InputError
from ..models.base import Allocation, Scalar
from . import status
from .base import AbstractSolver, AnyForm, Ending, Iteration, Outcome, zeros_like_result
from .rules import fill_tiers
from .search import AbstractSearch, Code, SearchState, Standing

Ranks = Float[Array, "*resource group"]
Ordered = Bool[Array, " resource"]

MOST_TURNS = 6
# The amounts have settled when a turn moves no more than this share of them.
_SETTLED = 5e-4


class InOrderPolicy(AbstractPolicy):
    """A plan for the steps ahead, but with some resources given by their ranks.

    Attributes:
        per_day: The most units that those are given at.
    """

    plan: Plan
    ranks: Float[Array, "step resource group"]
    per_day: Float[Array, "step resource"]
    ordered: Ordered

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        return self.plan.strength[observation.info.number - problem.grid.earliest]

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        step = observation.info.number - problem.grid.earliest
        feasible = observation.feasible
        others = scaled_to_budget(feasible, feasible.lower, self.plan.allocation[step])
        # The minimum rates are met, however slow the pace.
        most = jnp.maximum(self.per_day[step], feasible.lower.sum(axis=-1))
        paced = feasible._replace(budget=lesser(feasible.budget, most))
        filled, memory = fill_tiers(self.ranks[step], paced, memory)
        return jnp.where(self.ordered[:, None], filled, others), memory


@program
def carried_out(stages: Stages, policy: InOrderPolicy) -> tuple[Plan, Scalar]:
    """The steps ahead, and the loss. With draws, a group gets what it can take in every one."""
    run = run_policy(stages.open_loop, policy)
    return Plan(run.allocation, run.strength), run.loss


def in_order(stages: Stages, plan: Plan, ranks: Ranks, ordered: Ordered) -> Plan:
    """A plan for the steps ahead, with the ordered resources as far down their ranks as they go."""
    by_step = numpy_for(ranks).broadcast_to(ranks, stages.plan_shape)
    unlimited = np.full(stages.plan_shape[:2], np.inf, by_step.dtype)
    policy = InOrderPolicy(plan, jax.device_put(by_step), jax.device_put(unlimited), ordered)
    given, _ = carried_out(stages, policy)
    return plan._replace(allocation=given.allocation)


def ordered_supplies(problem: AbstractProblem) -> Ordered:
    return jnp.asarray(np.array([each.order is not None for each in problem.supplies], bool))


def in_own_order(stages: Stages, plan: Plan) -> Plan:
    problem = stages.problem
    labels = problem.model.population.labels
    ranks = floats("ranks", [ranks_in(each.order or (), labels) for each in problem.supplies])
    return in_order(stages, plan, ranks, ordered_supplies(problem))


@program
def with_amounts(stages: Stages, plan: Plan, ordered: Ordered) -> Settled:
    """What is settled, with the amounts of some resources too."""
    settled = stages.settled
    assert settled is not None
    amounts = stages.problem.grid.ahead.by_period(plan.allocation).min(axis=1)
    amounts = jnp.where(ordered[None, :, None], amounts, settled.plan.allocation)
    return Settled(
        Plan(amounts, settled.plan.strength), ordered | settled.resources, settled.measures
    )


@program
def has_settled(before: Plan, after: Plan, share: float = _SETTLED) -> Bool[Array, ""]:
    return abs(after.allocation - before.allocation).sum() <= share * after.allocation.sum()


def nothing_ahead(stages: Stages) -> Plan:
    strength = stages.infos.strength
    amounts = jnp.zeros(stages.plan_shape, stages.step.dtype)
    return Plan(amounts, None if strength is None else jnp.zeros_like(strength))


class Solved(NamedTuple):
    """A search that has ended, and what it took as settled."""

    settled: Settled
    search: SearchState
    code: Code
    plan: Plan


def solved(stages: Stages, solver: AbstractSearch, settled: Settled) -> Solved:
    """A whole search, as one iteration of another."""
    stages = stages.settling(settled)

    def iterate(state: tuple) -> tuple:
        search, _, iteration = state
        search, _, code = solver.step(stages, search, iteration)
        return search, jnp.asarray(code).astype(iteration.dtype), iteration + 1

    first = solver.init(stages), jnp.array(status.RUNNING), jnp.array(0)
    search, code, _ = jax.lax.while_loop(lambda state: state[1] == status.RUNNING, iterate, first)
    return Solved(settled, search, code, solver.outcome_of(stages, search).plan)


def standing_of(stages: Stages, solver: AbstractSearch, found: Solved) -> Standing:
    return solver.local_solver(stages).standing(found.search.best)


class AbstractTurns(AbstractSolver):
    """A method each of whose iterations settles some decisions, and has `solver` find the rest."""

    solver: AbstractSearch

    def _unsolved(self, stages: Stages) -> Solved:
        found = zeros_like_result(solved, stages, self.solver, stages.settled)
        return found._replace(plan=nothing_ahead(stages))

    def _outcome(self, stages: Stages, found: Solved) -> Outcome:
        outcome = self.solver.outcome_of(stages.settling(found.settled), found.search)
        return outcome._replace(plan=found.plan)

    def finish(self, problem: AnyForm, state: Any) -> Plan:
        stages = lower(problem)
        return after_history(stages.problem, self.outcome_of(stages, state).plan)

    def check_options(self, problem: Problem) -> None:
        self.solver.check_options(problem)

    def scratch_size(self, problem: Problem, rows: int) -> int:
        return self.solver.scratch_size(problem, rows)

    def warm_started(self, plan: Any) -> AbstractSolver:
        return eqx.tree_at(lambda each: each.solver, self, self.solver.warm_started(plan))


class InOrder(AbstractTurns):
    """What `solve` makes of a constrained solver, where a supply has an order."""

    def __init__(self, solver: AbstractSearch):
        self.solver = solver

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.name

    @property
    def max_iterations(self) -> int:
        return MOST_TURNS

    def init(self, problem: AnyForm) -> Solved:
        stages = lower(problem)
        found = self._unsolved(stages)
        return found._replace(plan=in_own_order(stages, found.plan))

    def step(
        self, problem: AnyForm, state: Solved, iteration: Iteration
    ) -> tuple[Solved, Scalar, Ending]:
        stages = lower(problem)
        ordered = ordered_supplies(stages.problem)
        found = solved(stages, self.solver, with_amounts(stages, state.plan, ordered))
        plan = in_own_order(stages, found.plan)
        ending = jnp.where(has_settled(found.plan, plan), found.code, status.RUNNING)
        return found._replace(plan=plan), standing_of(stages, self.solver, found).loss, ending

    def outcome_of(self, stages: Stages, state: Solved) -> Outcome:
        return self._outcome(stages, state)._replace(marginal_value=None)

    def lagrangian_of(self, problem: Problem, state: Any, plan: Plan) -> Any:
        raise InputError("The loss has no derivative here where a supply has an order.")
