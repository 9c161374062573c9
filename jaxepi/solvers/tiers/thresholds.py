"""Tuning a trigger rule, by the cross-entropy method (Rubinstein and Kroese, 2004).

The loss has no gradient by a threshold, so each generation samples rules, runs them all in the same
futures, and moves towards the best. Under a chance, every generation has fresh futures, so that no
rule can fit their luck. The thresholds are then scaled together until the chance holds in many
more, which are fresh again.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import select
from ...control.constraints import Limit
from ...control.definition import has_chance, run_size, with_uncertainty
from ...control.limits.base import Course
from ...control.limits.outcomes import limited
from ...control.lowered.closed_loop import run_policy
from ...control.lowered.future import Future
from ...control.lowered.reserve import with_first_reserve
from ...control.lowered.rollout import Recording, replay
from ...control.lowered.stages import Stages, lower
from ...control.lowered.trajectory import SLACK, constraint_outcomes, in_worst_future
from ...control.plan import Plan, after_past, ahead, as_plan, with_empty_past
from ...control.problem import Problem, problem_of
from ...control.uncertainty import fresh_draws
from ...errors import check_count, check_seed
from ...models.base import Scalar
from ...models.schedule import value_at
from .. import status
from ..base import AbstractSolver, AnyForm, Ending, Iteration, Outcome, zeros_like_result
from ..rules import TieredPriority, usual_order
from ..search import Standing
from .rule import TriggerRule, check_triggers, with_trigger

Point = Float[Array, "2 above"]
"""Each tier's `enter_at`, and its `leave_below` as a share of that.

They are not logs, since a threshold too low to matter would then have far to come back.
"""

# An iteration makes about so many runs, and of a number of rules between these.
_RUNS = 25_000
_RULES = 24, 200
_ELITE_SHARE = 0.25
# Each generation moves the distribution this far towards that of its best rules.
_PACE = 0.8
# The loss that breaking a limit by the whole of its bound is charged, as a multiple of the loss.
_PENALTY = 3.0
_SCALINGS = 6
_FIRST_SCALING = 0.04
# Among the turns of fresh futures, this stands for those that are planned for.
_PLANNED = -1


class Tuning(NamedTuple):
    """A normal distribution over rules, and the best one so far.

    Attributes:
        bracket: While scaling, the highest log factor that kept the limits and the lowest that
            broke one.
    """

    doses: TieredPriority
    mean: Point
    spread: Point
    best: Point
    standing: Standing
    bracket: Float[Array, "2"]


def _announceable(counts: Float[Array, " above"]) -> Float[Array, " above"]:
    """To two significant figures."""
    unit = 10.0 ** (jnp.floor(jnp.log10(counts)) - 1)
    return jnp.round(counts / unit) * unit


def _thresholds(point: Point) -> tuple[Float[Array, " above"], Float[Array, " above"]]:
    """A rule is rounded before it is run, so that what is judged is what is announced."""
    enter_at = point[0]
    leave_below = enter_at * point[1]
    # Under a thousandth of a count a day is none, at which a tier is always in force.
    enter_at, leave_below = (
        jnp.where(each < 1e-3, 0.0, _announceable(each)) for each in (enter_at, leave_below)
    )
    return enter_at, leave_below


def _standing(stages: Stages, doses: TieredPriority, point: Point) -> Standing:
    """Its `penalty` is the worst excess, as a share of the bound. That is negative if all hold."""
    problem = problem_of(stages)
    policy = with_trigger(problem, doses, *_thresholds(point))

    def in_future(future: Future, past: Float[Array, "past _ _"] | None) -> tuple[None, tuple]:
        run = run_policy(future, policy, with_first_reserve, Recording(limited(problem)))
        allocation, levels = with_empty_past(problem, (run.allocation, run.levels))
        if past is not None:
            allocation = after_past(problem, past, run.allocation)
        course = Course(allocation, observed=levels)
        return None, (run.loss, *constraint_outcomes(future.problem, course))

    past = None if stages.past is None else stages.past.allocation
    # Nothing is differentiated, so many more futures fit the memory at once.
    _, (losses, *by_future) = stages.mean_and_each(in_future, past, size=run_size(problem))
    _, excess = in_worst_future(stages, *by_future)
    worst = jnp.concatenate([-jnp.ones(1, losses.dtype), *excess]).max()
    return Standing(stages.risk.loss(losses), worst <= SLACK, worst)


def _futures(stages: Stages, turn: Int[Array, ""], seed: int) -> Stages:
    """Without a chance, the limits are to hold in the very draws that are planned for."""
    problem = stages.problem
    if problem.uncertainty is None or not has_chance(problem):
        return stages
    own = problem.uncertainty.draws
    key = jax.random.fold_in(jax.random.key(seed), jnp.abs(turn))
    draws = select(turn == _PLANNED, own, fresh_draws(own, turn, key))
    uncertainty = dataclasses.replace(problem.uncertainty, draws=draws, unseen=None)
    return lower(with_uncertainty(problem, uncertainty), stages.pools)


def _typical_count(future: Future) -> Scalar:
    """About the count at which a limit is met if nothing is done, or else its peak."""
    problem = future.problem
    triggers = problem.triggers
    assert triggers is not None
    recording = Recording((*limited(problem), triggers.counted))
    run = replay(future, *ahead(problem, as_plan(problem, 0.0)), recording)
    assert run.levels is not None
    allocation, levels = with_empty_past(problem, (run.allocation, run.levels))
    _, excess = constraint_outcomes(problem, Course(allocation, observed=levels))
    pairs = zip(excess, problem.constraints, strict=True)
    over = [each for each, constraint in pairs if isinstance(constraint, Limit)]
    worst = jnp.concatenate([jnp.zeros(1, levels.dtype), *over]).max()
    counts = value_at(triggers.reported, problem.times[1:]) * levels[:, -1]
    return jnp.maximum(counts.max() / (1 + worst), 1e-2)


class TriggerSearch(AbstractSolver):
    """Tune a `TriggerRule`, which is the solution's `policy`. It is the default with `Triggers`.

    It minimises the loss over the futures, subject to each constraint's `chance`. Thresholds have
    two significant figures, and no `leave_below` is above its `enter_at`.

    Args:
        generations: How often a few dozen rules are tried. Under a chance, six more iterations
            then scale the thresholds.
        seed: The random seed of the rules and of the fresh futures.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> problem = je.Problem(
        ...     je.standard_model(town, r0=2, infectious_days=5),
        ...     measures={"distancing": je.Measure()},
        ...     tiers=je.Tiers({"open": {}, "closed": {"distancing": 0.7}}),
        ...     triggers=je.Triggers(flow="infection", noise="none"),
        ...     objective=je.Objective(unit_costs={"distancing": 1}),
        ...     constraints=[je.Limit(people_in="infectious", at_most=100)],
        ...     initial_infected=5,
        ...     days=70,
        ...     step=1,
        ...     decision_days=7,
        ... )
        >>> solution = je.solve(problem, je.TriggerSearch(generations=5))
        >>> list(solution.policy.enter_at), bool(solution.trajectory["infectious"].max() <= 100)
        (['closed'], True)
    """

    name: ClassVar[str] = "triggers"
    generations: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(self, *, generations: int = 24, seed: int = 0):
        self.generations = check_count("generations", generations, most=10_000)
        self.seed = check_seed(seed)

    @property
    def max_iterations(self) -> int:
        return self.generations + _SCALINGS

    def check_options(self, problem: Problem) -> None:
        check_triggers(problem, 'The solver "triggers"')

    def init(self, problem: AnyForm) -> Tuning:
        stages = lower(problem)
        tiers = stages.problem.tiers
        assert tiers is not None
        typical = _typical_count(stages.central_future)
        shares = jnp.linspace(0, 0.6, len(tiers.names), dtype=typical.dtype)[1:]
        mean = jnp.stack([typical * shares, jnp.full_like(shares, 0.8)])
        spread = mean * jnp.array([[0.6], [0.3]], mean.dtype)
        doses = usual_order(problem_of(stages))
        unjudged = zeros_like_result(_standing, stages, doses, mean)
        unjudged = unjudged._replace(loss=unjudged.loss + jnp.inf)
        return Tuning(doses, mean, spread, mean, unjudged, jnp.array([-np.inf, np.inf], mean.dtype))

    def step(
        self, problem: AnyForm, state: Tuning, iteration: Iteration
    ) -> tuple[Tuning, Scalar, Ending]:
        stages = lower(problem)
        rules = int(np.clip(_RUNS // stages.count, *_RULES))
        is_scaling = (iteration >= self.generations) & has_chance(stages.problem)
        factor = _next_factor(state.bracket, iteration - self.generations)
        scaled = state.mean.at[0].multiply(jnp.exp(factor))
        points = jnp.where(is_scaling, scaled[None], self._sampled(state, iteration, rules))
        # One rule is scaled in many sets of futures, and a generation's rules all share one.
        many = (self.max_iterations + jnp.arange(rules)).at[0].set(_PLANNED)
        turns = jnp.where(is_scaling, many, iteration)

        def judged(given: tuple) -> Standing:
            point, turn = given
            return _standing(_futures(stages, turn, self.seed), state.doses, point)

        found = jax.lax.map(judged, (points, turns))
        onward = _after_generation(state, points, found, not has_chance(stages.problem))
        state = select(is_scaling, _after_scaling(state, scaled, factor, found), onward)
        loss = jnp.where(jnp.isfinite(state.standing.loss), state.standing.loss, found.loss.mean())
        ending = jnp.where(state.standing.feasible, status.CONVERGED, status.INFEASIBLE)
        return state, loss, jnp.where(iteration + 1 == self.max_iterations, ending, status.RUNNING)

    def _sampled(
        self, state: Tuning, iteration: Iteration, rules: int
    ) -> Float[Array, "rule 2 above"]:
        # Numbers from NumPy spare the compiler a generator.
        shape = self.max_iterations, rules, *state.mean.shape
        normal = np.random.default_rng(self.seed).standard_normal(shape)
        points = (
            state.mean[None] + state.spread[None] * jnp.asarray(normal, state.mean.dtype)[iteration]
        )
        return points.at[:, 0].set(jnp.sort(points[:, 0])).at[:, 1].min(1.0).clip(0.0)

    def finish(self, problem: AnyForm, state: Tuning) -> TriggerRule:
        tiers = lower(problem).problem.tiers
        assert tiers is not None
        _, *above = tiers.names
        return TriggerRule(
            *(dict(zip(above, each, strict=True)) for each in _thresholds(state.best))
        )

    def outcome_of(self, stages: Stages, state: Tuning) -> Outcome:
        """A rule has no gap, and prices nothing."""
        return Outcome(Plan(None), None, None, self.finish(stages, state))


def _after_generation(
    state: Tuning, points: Float[Array, "rule 2 above"], found: Standing, same_futures: bool
) -> Tuning:
    excess = jnp.log1p(jnp.maximum(found.penalty, 0.0))
    merit = found.loss + _PENALTY * jnp.abs(found.loss).mean() * excess
    ranked = jnp.argsort(jnp.where(jnp.isnan(merit), jnp.inf, merit))
    elite = points[ranked[: round(_ELITE_SHARE * len(points))]]
    # About the old mean, so that the spread does not vanish while the mean is on its way.
    spread = jnp.sqrt(jnp.mean((elite - state.mean[None]) ** 2, axis=0))
    state = state._replace(
        mean=state.mean + _PACE * (elite.mean(axis=0) - state.mean),
        spread=state.spread + _PACE * (spread - state.spread),
    )
    if not same_futures:  # The best of so many trials would mostly have been lucky.
        return state
    kept = jnp.where(found.feasible, found.loss, jnp.inf).argmin()
    at = jnp.where(found.feasible.any(), kept, found.penalty.argmin())
    return _with_best(state, points[at], jax.tree.map(lambda each: each[at], found))


def _next_factor(bracket: Float[Array, "2"], number: Iteration) -> Scalar:
    """Strides that grow until they bracket the edge of the limits, and then bisection."""
    low, high = bracket
    stride = _FIRST_SCALING * 3.0 ** (number - 1).astype(low.dtype)
    return jnp.select(
        [number <= 0, jnp.isinf(low), jnp.isinf(high)],
        [jnp.zeros_like(low), high - stride, low + stride],
        (low + high) / 2,
    )


def _after_scaling(state: Tuning, point: Point, factor: Scalar, found: Standing) -> Tuning:
    """The limits must hold in the fresh futures, and in the planned ones that a report shows."""
    worst = jnp.maximum(found.penalty[1:].mean(), found.penalty[0])
    standing = Standing(found.loss.mean(), worst <= 0, worst)
    bracket = state.bracket.at[jnp.where(standing.feasible, 0, 1)].set(factor)
    return _with_best(state._replace(bracket=bracket), point, standing)


def _with_best(state: Tuning, point: Point, found: Standing) -> Tuning:
    better = found.beats(state.standing, 0.0) & jnp.isfinite(found.loss)
    best, standing = select(better, (point, found), (state.best, state.standing))
    return state._replace(best=best, standing=standing)
