"""What is kept of a plan's run: the history and the steps ahead, over all futures."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...compiling.programs import program
from ...errors import position
from ...models.base import Scalar, people_rows
from ...population.individuals import Pools
from ..constraints import Limit
from ..definition import AbstractProblem
from ..limits.base import Course
from ..limits.outcomes import limited, outcome_limits
from ..measures import Strengths
from ..objective import final_cost
from ..outcomes import all_outcomes
from ..plan import Allocations, Plan, after_past, ahead
from ..policy import AbstractPolicy
from ..tiers.levels import tier_of
from .closed_loop import run_policy
from .future import Future
from .reserve import with_first_reserve, with_reserve, with_rough_reserve
from .rollout import Audit, Recording, Rollout, replay
from .stages import Stages

SLACK = 1e-3
"""By what share of its bound a run may break a constraint, and still be said to meet it."""
# The share of all who move that a first Euler step may take below 0.
_OVERSHOOT = 0.01

ByConstraint = tuple[Float[Array, "..."], ...]
"""For each constraint, something by step if it is a `Limit`, and by group if a `Coverage`."""


class Tally(NamedTuple):
    """Each outcome from `plan_from` on, and its total `before` then."""

    total: Float[Array, "*future outcome"]
    peak: Float[Array, "*future outcome"]
    peak_day: Float[Array, "*future outcome"]
    before: Float[Array, "*future outcome"]


class OutcomeFigures(NamedTuple):
    """One outcome from `plan_from` on. With draws, each figure is the mean of theirs."""

    total: Float[Array, "*batch"]
    peak: Float[Array, "*batch"]
    peak_day: Float[Array, "*batch"]
    by_group: Float[Array, "*batch group"]


class MeanOutcomes(NamedTuple):
    """Means over the futures: by step as in an `Audit`, and by group from `plan_from` on."""

    amounts: Float[Array, "*batch step outcome"]
    levels: Float[Array, "*batch step outcome"]
    by_group: Float[Array, "*batch outcome _"]


class ByFuture(NamedTuple):
    """What is kept of each future's run.

    Attributes:
        costs: Each term of the objective, undiscounted. One on the last day falls in the last step.
        levels: What each constraint bounds.
        excess: By what share of its bound that is too much, or too little.
        tier: Which is in force, if there are tiers.
        units: What is used of each resource from `plan_from` on, as `strength_days` of measures.
    """

    loss: Float[Array, "*future"]
    infections: Float[Array, "*future step"]
    costs: dict[str, Float[Array, "*future step"]]
    levels: ByConstraint
    excess: ByConstraint
    outcomes: Tally
    tier: Int[Array, "*future step"] | None
    units: Float[Array, "*future resource"]
    strength_days: Float[Array, "*future measure"]


class Details(NamedTuple):
    """What the package's own reports need of a trajectory.

    Attributes:
        states: People at the start of each step. The end is apart, which spares a copy of them all.
        ends: Each future's last state, whole, to run on from.
        costs: Each group's part in the discounted objective.
        levels: As `excess`, in the worst of the futures that must keep the constraint. With a
            `chance`, those are all but the share that may break it.
        stable: Whether the steps were short enough. A traced `simulate` does not tell.
        pools: What stands in place of the groups, if anything does.
        thresholds: Those of a rule that switches measures.
    """

    states: Float[Array, "*batch step compartment group"]
    final_state: Float[Array, "*batch compartment group"]
    ends: Float[Array, "*batch future row _"]
    outcomes: MeanOutcomes
    people: Float[Array, "*batch"]
    costs: Float[Array, "*batch _"]
    futures: ByFuture
    levels: ByConstraint
    excess: ByConstraint
    stable: Bool[Array, "*batch"] | None
    pools: Pools | None
    thresholds: Any


class Trajectory(eqx.Module):
    """One run of the epidemic. For a problem with draws, it is the mean of their runs.

    Attributes:
        loss: The discounted objective, divided by the population. With draws, it is the mean over
            them, or over their worst share.
        allocation: Units a day that were given, held from each time to the next.
        strength: The strength of each measure in each step; `None` if there are no measures.
        infections: New infections in each step and group.
        times: The start of every step, and the end of the last.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> run = je.simulate(problem)
        >>> run["infectious"].shape
        (101, 2)
        >>> round(float(run.states[-1].sum()))  # Nobody is lost.
        2000
    """

    loss: Scalar
    allocation: Allocations
    strength: Strengths | None
    infections: Float[Array, "step group"]
    times: Float[Array, " time"]
    details: Details = eqx.field(repr=False)
    compartments: tuple[str, ...] = eqx.field(static=True)
    _outcome_names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _has_draws: bool = eqx.field(static=True, repr=False)

    @property
    def plan(self) -> Plan:
        """The amounts and strengths together, to run again."""
        return Plan(self.allocation, self.strength)

    @property
    def losses(self) -> Float[Array, " draw"] | None:
        """The loss in each draw, if there are any."""
        return self.details.futures.loss if self._has_draws else None

    @property
    def outcomes(self) -> dict[str, OutcomeFigures]:
        """The `total`, `peak`, `peak_day` and `by_group` of each outcome, from `plan_from` on.

        The first is the objective's own flows and days, without what measures and doses cost.
        """
        each = self.details.futures.outcomes
        total, peak, day = (
            figure.mean(axis=-2) for figure in (each.total, each.peak, each.peak_day)
        )
        by_group = self.details.outcomes.by_group
        return {
            name: OutcomeFigures(total[..., at], peak[..., at], day[..., at], by_group[..., at, :])
            for at, name in enumerate(self._outcome_names)
        }

    @property
    def states(self) -> Float[Array, "time compartment group"]:
        """People in each compartment and group, at every time."""
        end = self.details.final_state[..., None, :, :]
        return jnp.concatenate([self.details.states, end], axis=-3)

    @property
    def infected_fraction(self) -> Scalar:
        """New infections by the last day, as a share of the population."""
        return self.infections.sum(axis=(-2, -1)) / self.details.people

    def __getitem__(self, compartment: str) -> Float[Array, "time group"]:
        """People in one compartment, by time and group."""
        return self.states[..., position("compartment", compartment, self.compartments), :]


def constraint_outcomes(
    problem: AbstractProblem, course: Course
) -> tuple[ByConstraint, ByConstraint]:
    """The levels and the excess of a course from day 0."""
    outcomes = [limit.outcome(problem, course) for limit in outcome_limits(problem)]
    return tuple(level for level, _ in outcomes), tuple(excess for _, excess in outcomes)


def worst_excess(
    problem: AbstractProblem, trajectory: Trajectory, limits_only: bool = False
) -> Scalar:
    """The most by which a run breaks any constraint, as a share of its bound; 0 if none."""
    pairs = zip(problem.constraints, trajectory.details.excess, strict=True)
    excess = [each for kind, each in pairs if isinstance(kind, Limit) or not limits_only]
    return jnp.concatenate([jnp.zeros(1, problem.step.dtype), *excess]).max()


def _from_day_zero(problem: AbstractProblem, past: Rollout | None, run: Rollout) -> Rollout:
    if past is None:
        return run
    by_step = "allocation", "states", "infections", "strength", "levels", "audit"
    joined = {
        name: jax.tree.map(partial(after_past, problem), getattr(past, name), getattr(run, name))
        for name in by_step
    }
    return run._replace(costs=past.costs + run.costs, **joined)


def is_stable(future: Future, run: Rollout) -> Bool[Array, ""]:
    """All is finite, and nobody is negative after a step or much so within one."""
    assert run.audit is not None
    slack = 1000 * jnp.finfo(run.loss.dtype).eps * future.people
    at_the_end = people_rows(future.problem.model, run.final_state).min()
    lowest = jnp.stack([run.audit.fewest.min(), at_the_end, run.infections.min()]).min()
    mild = run.audit.overshoot.sum() <= _OVERSHOOT * run.audit.moved.sum() + slack
    return jnp.isfinite(run.loss) & (lowest >= -slack) & mild


def _tally(problem: AbstractProblem, audit: Audit) -> Tally:
    planned = problem.planned[:, None]
    highest = jnp.where(planned, audit.levels, -jnp.inf).argmax(axis=0)
    highest = jnp.where(planned[-1], highest, problem.steps - 1)  # If no step is left for a peak.
    return Tally(
        total=audit.amounts.sum(axis=0, where=planned),
        peak=jnp.take_along_axis(audit.levels, highest[None], axis=0)[0],
        peak_day=problem.times[highest + 1],
        before=audit.amounts.sum(axis=0, where=~planned),
    )


def _by_future(problem: AbstractProblem, run: Rollout) -> ByFuture:
    assert run.audit is not None
    costs = dict(run.audit.costs)
    if problem.objective.final is not None:
        final = final_cost(problem.objective, problem.model, run.final_state)
        costs["final"] = jnp.zeros(problem.steps, final.dtype).at[-1].set(final)
    levels, excess = constraint_outcomes(problem, Course(run.allocation, observed=run.levels))
    tier = None
    if problem.tiers is not None and run.strength is not None:
        tier = tier_of(problem.tiers.table(problem.measures), run.strength).astype(jnp.int8)
    planned = problem.planned[:, None]
    strength = (
        jnp.zeros((problem.steps, 0), run.loss.dtype) if run.strength is None else run.strength
    )
    return ByFuture(
        loss=run.loss,
        infections=run.infections.sum(axis=1),
        costs=costs,
        levels=levels,
        excess=excess,
        outcomes=_tally(problem, run.audit),
        tier=tier,
        units=problem.step * run.allocation.sum(axis=2).sum(axis=0, where=planned),
        strength_days=problem.step * strength.sum(axis=0, where=planned),
    )


def in_worst_future(
    stages: Stages, levels_by_future: ByConstraint, excess_by_future: ByConstraint
) -> tuple[ByConstraint, ByConstraint]:
    levels = []
    excess = []
    by_constraint = zip(stages.problem.constraints, levels_by_future, excess_by_future, strict=True)
    for constraint, level, over in by_constraint:
        if isinstance(constraint, Limit):
            over = jnp.where(stages.risk.answering(constraint, over), over, -1.0)
        # A deadline that is past has no excess to tell its worst future by.
        worst = over.argmax(axis=0) if isinstance(constraint, Limit) else level.argmin(axis=0)
        levels.append(jnp.take_along_axis(level, worst[None], axis=0)[0])
        excess.append(over.max(axis=0))
    return tuple(levels), tuple(excess)


def trajectory_of(stages: Stages, plan: AbstractPolicy | Plan, rough: bool = False) -> Trajectory:
    """The run of a prepared plan in every future. `rough` asks for a reserve from one pass."""
    reserve = with_rough_reserve if rough else with_reserve
    if stages.pools is not None or not stages.keeps_reserve or isinstance(plan, Plan):
        reserve = with_first_reserve
    return _trajectory(stages, plan, reserve)


def _is_run_often(stages: Stages) -> bool:
    """Tuning measures and testing on draws each take hundreds of runs."""
    return bool(stages.problem.measures) or stages.problem.uncertainty is not None


@partial(program, often=_is_run_often)
def _trajectory(stages: Stages, plan: AbstractPolicy | Plan, reserve: Callable) -> Trajectory:
    problem = stages.problem
    recording = Recording(limited(problem), audit=True, pools=stages.pools)

    def in_future(future: Future, past: Rollout | None) -> tuple[tuple, tuple]:
        if isinstance(plan, AbstractPolicy):
            run = run_policy(future, plan, reserve, recording)
        else:
            run = replay(future, *ahead(problem, plan), recording)
        run = _from_day_zero(problem, past, run)
        states = people_rows(problem.model, run.states)
        final = people_rows(problem.model, run.final_state)
        if stages.pools is not None:
            final = stages.pools.sum(final)
        assert run.audit is not None and run.outcomes is not None
        outcomes = MeanOutcomes(run.audit.amounts, run.audit.levels, run.outcomes)
        averaged = run.allocation, run.strength, run.infections, states, final, run.costs, outcomes
        return averaged, (_by_future(future.problem, run), run.final_state, is_stable(future, run))

    means, (futures, ends, stable) = stages.mean_and_each(in_future, stages.past)
    allocation, strength, infections, states, final, costs, outcomes = means
    levels, excess = in_worst_future(stages, futures.levels, futures.excess)
    details = Details(
        states=states,
        final_state=final,
        ends=ends,
        outcomes=outcomes,
        people=stages.people,
        costs=costs,
        futures=futures,
        levels=levels,
        excess=excess,
        stable=stable.all(),
        pools=stages.pools,
        thresholds=plan.thresholds_in_use() if isinstance(plan, AbstractPolicy) else None,
    )
    return Trajectory(
        loss=stages.risk.loss(futures.loss),
        allocation=allocation,
        strength=strength,
        infections=infections,
        times=problem.times,
        details=details,
        compartments=problem.model.compartments,
        _outcome_names=tuple(all_outcomes(problem.objective, problem.outcomes)),
        _has_draws=problem.uncertainty is not None,
    )
