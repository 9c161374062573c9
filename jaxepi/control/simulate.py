"""Run a plan or a policy, and look at what happens."""

import dataclasses

import jax
import numpy as np

from .. import limits
from .._arrays import Numbers, traced
from ..errors import InputError
from ..population.individuals import Pools
from .constraints import Coverage
from .definition import draw_count, is_large, state_size, with_steps
from .lowered.stages import lower
from .lowered.trajectory import Trajectory, trajectory_of
from .plan import Plan, as_plan
from .policy import AbstractPolicy
from .problem import Problem

AnyPlan = AbstractPolicy | Plan | Numbers


def prepared(problem: Problem, plan: AnyPlan) -> AbstractPolicy | Plan:
    return plan.prepare(problem) if isinstance(plan, AbstractPolicy) else as_plan(problem, plan)


def _worth_pooling(problem: Problem) -> bool:
    """A coverage is judged by the amounts of each group, so those must then be kept."""
    return is_large(problem) and not any(isinstance(c, Coverage) for c in problem.constraints)


def one_pool_if_large(problem: Problem) -> Pools | None:
    """For runs of which only the totals are wanted."""
    return Pools(None, ()) if _worth_pooling(problem) else None


def degree_pools_if_large(problem: Problem) -> Pools | None:
    """For runs that are too large to keep by person."""
    population = problem.model.population
    if not population.by_person or not _worth_pooling(problem):
        return None
    degrees, members = np.unique(np.asarray(population.degrees, int), return_inverse=True)
    return Pools(jax.device_put(members), tuple(degrees.tolist()))


def check_kept_size(problem: Problem) -> None:
    if problem.model.population.by_person:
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
    return simulate_in_pools(problem, plan, None)


def simulate_in_pools(problem: Problem, plan: AnyPlan, pools: Pools | None) -> Trajectory:
    """`simulate`, with whatever is by group kept by pool."""
    if pools is None:
        check_kept_size(problem)
    trajectory = trajectory_of(lower(problem, pools), prepared(problem, plan))
    details = trajectory.details
    if traced(details.stable):
        # Nothing can be raised or reported, so the compiler is left free to drop the audit.
        unaudited = details._replace(stable=None, futures=details.futures._replace(costs={}))
        return dataclasses.replace(trajectory, details=unaudited)
    if not details.stable:
        raise step_too_long(problem)
    return trajectory


def step_too_long(problem: Problem) -> InputError:
    """An error that gives a step which was tried and works."""
    step = float(problem.step)
    groups = len(problem.model.population.labels)
    message = f"A step of {step:g} days is too long for these rates: people would go negative."
    most_steps = min(
        limits.STEPS,
        limits.STEPS_TIMES_GROUPS // groups // 40,
        limits.DRAWS_TIMES_STEPS // draw_count(problem),
    )
    for parts in (2, 4, 10, 20, 100, 1000):
        if problem.steps * parts > most_steps:
            break
        trial = with_steps(problem, problem.steps * parts)
        if trajectory_of(lower(trial), as_plan(trial, 0.0)).details.stable:
            return InputError(f"{message} Use step = {step / parts:.8g}, which works.")
    return InputError(
        f"{message} Far shorter steps fail too, so check the rates, which are per day, and that "
        "the model and the objective give finite numbers."
    )
