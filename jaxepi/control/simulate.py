"""Run a plan or a policy, and look at what happens."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import limits
from .._arrays import Numbers, dot, full_precision, traced
from .._programs import program
from ..errors import InputError, position
from ..models.base import Scalar, State, people_rows
from .constraints import Coverage
from .draws import mean_over_draws, required, risk
from .feasible.reserve import with_reserve
from .feasible.step import step_infos
from .forcing import vector_field
from .history import with_history
from .integrate import Allocations, Rollout, map_steps, replay, term_costs
from .measures import Strengths
from .objective import final_cost, terms
from .plan import Plan, as_plan
from .policy import AbstractPolicy, run_policy
from .problem import Problem, state_size, with_steps

SLACK = 1e-3
"""By what share of its bound a run may break a constraint, and still be said to meet it."""


AnyPlan = AbstractPolicy | Plan | Numbers


class ByDraw(NamedTuple):
    """What is kept of each draw's run. `costs` has each term of the objective, undiscounted."""

    loss: Float[Array, "*draw"]
    infections: Float[Array, "*draw step"]
    costs: dict[str, Float[Array, "*draw step"]]
    levels: tuple[Float[Array, "..."], ...]
    excess: tuple[Float[Array, "..."], ...]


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
    _states: Float[Array, "step compartment group"]
    _final_state: Float[Array, "compartment group"]
    _total: Scalar
    _levels: tuple[Float[Array, " _"], ...]
    _excess: tuple[Float[Array, " _"], ...]
    _draws: ByDraw | None
    _costs: dict[str, Float[Array, " step"]] | None
    compartments: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem, run: Rollout):
        model = problem.model
        self.loss, self.infections, self._draws = run.loss, run.infections, None
        self.allocation = with_history(problem, run.allocation)
        self.times, self._total = problem.times, model.population.total
        self._states = people_rows(model, run.states)
        final, pools = people_rows(model, run.final_state), problem._pools
        self._final_state = final if pools is None else pools.sum(final)
        self._costs = None if pools is None else costs_by_term(problem, run)
        self.compartments, self.strength = model.compartments, run.strength
        self._levels, self._excess = constraint_levels(problem, run)

    @property
    def plan(self) -> Plan:
        """The amounts and strengths together, to run again."""
        return Plan(self.allocation, self.strength)

    @property
    def losses(self) -> Float[Array, " draw"] | None:
        """The loss in each draw, if there are any."""
        return None if self._draws is None else self._draws.loss

    @property
    def states(self) -> Float[Array, "time compartment group"]:
        """People in each compartment and group, at every time."""
        return jnp.concatenate([self._states, self._final_state[..., None, :, :]], axis=-3)

    @property
    def infected_fraction(self) -> Scalar:
        """New infections by the last day, as a share of the population."""
        return self.infections.sum(axis=(-2, -1)) / self._total

    def __getitem__(self, compartment: str) -> Float[Array, "time group"]:
        """People in one compartment, by time and group."""
        return self.states[..., position("compartment", compartment, self.compartments), :]


def constraint_levels(
    problem: Problem, run: Rollout
) -> tuple[tuple[Float[Array, " _"], ...], tuple[Float[Array, " _"], ...]]:
    """What each constraint bounds, by step or by group, and its excess as a share of the bound."""
    model, levels, excess = problem.model, [], []
    of_limits = iter(() if run.levels is None else run.levels.T)
    for constraint in problem.constraints:
        if isinstance(constraint, Coverage):
            rates = constraint._rate(model, with_history(problem, run.allocation))
            levels.append(dot(constraint._days_counted(problem.grid), rates))
            excess.append(constraint._excess(model, levels[-1]))
        else:
            levels.append(next(of_limits))
            over = constraint._excess(model, problem.times[1:], levels[-1])
            excess.append(jnp.where(problem.planned, over, -1.0))  # The past cannot be mended.
    return tuple(levels), tuple(excess)


def worst_excess(problem: Problem, trajectory: Trajectory, limits_only: bool = False) -> Scalar:
    """The most by which a run breaks any constraint, as a share of its bound; 0 if none."""
    pairs = zip(problem.constraints, trajectory._excess, strict=True)
    excess = [each for kind, each in pairs if not (limits_only and isinstance(kind, Coverage))]
    return jnp.concatenate([0 * problem.step[None], *excess]).max()


def costs_by_term(problem: Problem, run: Rollout) -> dict[str, Float[Array, " step"]]:
    """Each term's undiscounted cost in each step. One on the last day falls in the last step."""
    costs, infos = run.term_costs, step_infos(problem, run.strength)
    if costs is None:
        costs = map_steps(term_costs, problem, infos, run.states, run.allocation, run.forces)
    return {
        key: costs[key].at[-1].add(final_cost(term, problem.model, run.final_state))
        for key, term in terms(problem.objective).items()
    }


def prepared(problem: Problem, plan: AnyPlan) -> AbstractPolicy | Plan:
    return plan.prepare(problem) if isinstance(plan, AbstractPolicy) else as_plan(problem, plan)


def _with_fields(trajectory: Trajectory, **fields: Any) -> Trajectory:
    changed = copy.copy(trajectory)
    vars(changed).update(fields)
    return changed


@program
def trajectory_of(
    problem: Problem, plan: AbstractPolicy | Plan, reserve: Callable = with_reserve
) -> tuple[Trajectory, Bool[Array, ""]]:
    """The run of a prepared plan in every draw, and whether its steps were short enough."""

    def run_in(draw: Problem) -> Rollout:
        if isinstance(plan, AbstractPolicy):
            return run_policy(draw, plan, reserve)
        return replay(draw, *plan)

    if problem.uncertainty is None:
        run = run_in(problem)
        return Trajectory(problem, run), is_stable(problem, run)

    def in_draw(draw: Problem) -> tuple[Trajectory, tuple]:
        run = run_in(draw)
        found, costs = Trajectory(draw, run), costs_by_term(draw, run)
        kept = ByDraw(run.loss, run.infections.sum(axis=1), costs, found._levels, found._excess)
        return found, (kept, is_stable(draw, run))

    mean, (draws, stable) = mean_over_draws(in_draw, problem)
    levels, excess = [], []
    for constraint, level, over in zip(
        problem.constraints, draws.levels, draws.excess, strict=True
    ):
        if not isinstance(constraint, Coverage):
            over = jnp.where(required(problem), over, -jnp.inf)
        levels.append(jnp.take_along_axis(level, over.argmax(axis=0)[None], axis=0)[0])
        excess.append(over.max(axis=0))
    worst = {"_levels": tuple(levels), "_excess": tuple(excess), "loss": risk(problem, draws.loss)}
    exact = {"times": problem.times, "_total": problem.model.population.total, "_draws": draws}
    return _with_fields(mean, **worst, **exact), stable.all()


def check_kept_size(problem: Problem) -> None:
    if problem.model.population.by_person and problem._pools is None:
        remedy = "Lengthen the step. The commands, and OnGraph for doses, keep less of a run."
        size = state_size(problem)
        limits.check("numbers in one run's states", size, limits.STATE_SIZE_BY_PERSON, remedy)


def simulate(problem: Problem, plan: AnyPlan = 0.0) -> Trajectory:
    """Run the epidemic. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: The epidemic and its limits.
        plan: A fixed rule or a trained policy, which keeps within the supply. Or a `Plan`, or
            units a day shaped (step, resource, group). These are given as they stand: no limit is
            consulted, and only units that nobody is left to take are held back. By default,
            nothing is done. The problem's history stands in place of any plan's first days.

    Raises:
        InputError: If the step is too long for the rates. Traced calls cannot raise it.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> round(float(je.simulate(problem).infected_fraction), 2)
        0.68
        >>> round(float(je.simulate(problem, je.MostContactsFirst()).infected_fraction), 2)
        0.15
    """
    check_kept_size(problem)
    trajectory, stable = trajectory_of(problem, prepared(problem, plan))
    if not traced(stable) and not stable:
        raise step_too_long(problem)
    return trajectory


@full_precision
def is_stable(problem: Problem, run: Rollout) -> Bool[Array, ""]:
    """Whether the steps were short enough: all is finite, and nobody is negative.

    A Heun step hides mild overshoot, so its first stage is looked at as well.
    """
    model = problem.model
    slack = 1000 * jnp.finfo(run.loss.dtype).eps * model.population.total
    if problem._pools is not None:
        return jnp.isfinite(run.loss) & (
            jnp.minimum(run.states.min(), run.infections.min()) >= -slack
        )

    def first_stage(problem: Problem, time: Scalar, state: State, *rest: Any) -> tuple[Scalar, ...]:
        moved = problem.step * people_rows(model, vector_field(problem, time, state, *rest)[0])
        people = people_rows(model, state)
        return jnp.maximum(-people - moved, 0.0).sum(), jnp.abs(moved).sum(), people.min()

    points = problem.times[:-1], run.states, run.allocation, run.forces, run.strength
    overshoot, moved, fewest = map_steps(first_stage, problem, *points)
    lowest = jnp.minimum(fewest.min(), people_rows(model, run.final_state).min())
    positive = jnp.minimum(lowest, run.infections.min()) >= -slack
    return jnp.isfinite(run.loss) & positive & (overshoot.sum() <= 0.01 * moved.sum() + slack)


def step_too_long(problem: Problem) -> InputError:
    """An error that gives a step which was tried and works."""
    step, groups = float(problem.step), len(problem.model.population.labels)
    message = f"A step of {step:g} days is too long for these rates: people would go negative."
    most_steps = min(limits.STEPS, limits.STEPS_TIMES_GROUPS // groups // 40)
    for parts in (2, 4, 10, 20, 100, 1000):
        if problem.steps * parts > most_steps:
            break
        trial = with_steps(problem, problem.steps * parts)
        if trajectory_of(trial, as_plan(trial, 0.0))[1]:
            return InputError(f"{message} Use step = {step / parts:.8g}, which works.")
    return InputError(
        f"{message} Far shorter steps fail too, so check the rates, which are per day, and that "
        "the model and the objective give finite numbers."
    )
