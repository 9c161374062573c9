"""What a solve comes to, as plain arrays."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import full_precision
from ..compiling.programs import program
from ..control.lowered.stages import Stages, lower
from ..control.lowered.trajectory import Trajectory, trajectory_of
from ..control.plan import Plan, with_empty_past
from ..control.policy import AbstractPolicy
from ..control.problem import Problem, problem_of
from ..control.sensitivity.envelope import optimal_loss, without_derivative
from ..errors import InputError
from ..population.network import Network
from . import status
from .base import MOST_GAP_PRICED, AbstractSolver, Outcome, Prices
from .loop import LoopState
from .status import Status

BREAKS_A_CONSTRAINT = "the plan breaks a constraint"
TOO_FAR = "the solver stopped too far from an optimum"


class Played(eqx.Module):
    """What `OnGraph` adds to a result.

    Attributes:
        figures: `on_graph` as JSON, since a static field must be hashable.
        infected: The share of the runs in which each person was infected.
        plan: By person, where the trajectory is pooled.
    """

    figures: str = eqx.field(static=True)
    network: Network = eqx.field(static=True)
    infected: Float[Array, " person"]
    plan: Plan | None


class Result(eqx.Module):
    """The fields of a `Solution`, which adds the ways of showing them."""

    problem: Problem
    trajectory: Trajectory
    gap: Float[Array, "*batch"] | None
    marginal_value: Float[Array, "*batch step resource"] | None
    status: Status
    iterations: Int[Array, "*batch"]
    history: Float[Array, "*batch iteration"]
    policy: AbstractPolicy | None
    optima: Float[Array, "*batch descent"] | None
    prices: Prices | None
    cut_short: Bool[Array, "*batch"] | None = eqx.field(repr=False)
    solver: str = eqx.field(static=True)
    played: Played | None = eqx.field(default=None, repr=False)
    continuous_loss: Float[Array, "*batch"] | None = None

    @property
    def on_graph(self) -> dict[str, Any] | None:
        """From `OnGraph`, the `winner`, and what it averts against each rule in fresh runs."""
        return None if self.played is None else json.loads(self.played.figures)

    @property
    def price_reasons(self) -> dict[str, list[str | None]]:
        """Under each field of `Prices`, why a limit has no price, or None if it has one."""
        problem = self.problem
        counts = map(len, (problem.constraints, problem.capacities, problem.measures))
        reason = self._why_unpriced()
        reasons = {kind: [reason] * n for kind, n in zip(Prices._fields, counts, strict=True)}
        for at, measure in enumerate(problem.measures.values()):
            if measure.total is None:
                reasons["measures"][at] = "the measure has no total"
        return reasons

    def _why_unpriced(self) -> str | None:
        if self.loss.ndim:
            raise InputError("price_reasons is for one solution, and this is a batch of them.")
        if self.problem.tiers is not None:
            return "with tiers, the loss falls in steps as a limit is eased"
        if self.prices is None or self.gap is None:
            return "only the solvers interior-point and augmented-lagrangian find prices"
        if float(self.gap) > MOST_GAP_PRICED:
            return TOO_FAR
        if np.isnan(self.prices.constraints).any():
            return BREAKS_A_CONSTRAINT
        return None

    @property
    def loss(self) -> Float[Array, "*batch"]:
        """The discounted objective, divided by the population."""
        return self.trajectory.loss

    @property
    def allocation(self) -> Float[Array, "*batch step resource group"]:
        """Units a day, by step, resource and group."""
        return self.plan.allocation

    @property
    def strength(self) -> Float[Array, "*batch step measure"] | None:
        """The strength of each measure, by step; `None` if there are no measures."""
        return self.trajectory.strength

    @property
    def plan(self) -> Plan:
        """The amounts and strengths together, for `simulate`, `sweep` or a solver's `start`."""
        by_person = None if self.played is None else self.played.plan
        return by_person or self.trajectory.plan

    @property
    def infected_fraction(self) -> Float[Array, "*batch"]:
        """New infections by the last day, as a share of the population."""
        return self.trajectory.infected_fraction


@program
@full_precision
def final_outcome(stages: Stages, solver: AbstractSolver, loop: LoopState) -> tuple[Outcome, Array]:
    """The outcome from day 0, and the losses with the last repeated to fill them."""
    outcome = solver.outcome_of(stages, loop.state)
    plan, value = with_empty_past(stages.problem, (outcome.plan, outcome.marginal_value))
    history = loop.history[jnp.minimum(jnp.arange(loop.history.size), loop.iteration - 1)]
    return outcome._replace(plan=plan, marginal_value=value), history


@program
def _status(code: Int[Array, ""], stable: Bool[Array, ""], short: Bool[Array, ""] | None) -> Status:
    if short is not None:
        code = jnp.where(short & (code == status.CONVERGED), status.SETTLED, code)
    return Status(jnp.where(stable, code, status.STEP_TOO_LONG))


def conclude(stages: Stages, solver: AbstractSolver, loop: LoopState) -> Result:
    return result_of(stages, solver, loop, *final_outcome(stages, solver, loop))


def result_of(
    stages: Stages, solver: AbstractSolver, loop: LoopState, outcome: Outcome, history: Array
) -> Result:
    """The trajectory is a program of its own, which the reports use for other plans too."""
    problem = problem_of(stages)
    policy = outcome.policy
    trajectory = trajectory_of(stages, outcome.plan if policy is None else policy.prepare(problem))
    assert trajectory.details.stable is not None
    return Result(
        problem=problem,
        trajectory=trajectory,
        gap=outcome.gap,
        marginal_value=outcome.marginal_value,
        status=_status(loop.code, trajectory.details.stable, outcome.short),
        iterations=loop.iteration,
        history=history,
        policy=policy,
        optima=outcome.optima,
        prices=outcome.prices,
        cut_short=outcome.cut_short,
        solver=solver.name,
        continuous_loss=outcome.continuous_loss,
    )


def differentiable(
    result: Result, problem: Problem, solver: AbstractSolver, loop: LoopState
) -> Result:
    """Give a result that was found under `stop_gradient` its derivatives by the problem."""
    run = None
    if result.policy is None:
        loss = optimal_loss(problem, (solver, loop.state, result.plan), result.loss)
    else:
        run = trajectory_of(lower(problem), result.policy.prepare(problem))
        loss = run.loss

    def undefined(figure: Array) -> Array:
        return without_derivative(figure, loss) if eqx.is_inexact_array(figure) else figure

    names = "trajectory", "gap", "marginal_value", "history", "optima", "prices"
    figures = jax.tree.map(undefined, {name: getattr(result, name) for name in names})
    figures["trajectory"] = run or eqx.tree_at(lambda t: t.loss, figures["trajectory"], loss)
    return dataclasses.replace(result, problem=problem, **figures)
