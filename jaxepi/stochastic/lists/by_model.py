"""The slopes for a list from the model's adjoint, in memory that grows as the root of the steps."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import full_precision
from ...control.definition import central, with_steps
from ...control.lowered.forcing import force_of_infection
from ...control.lowered.heun import StepInfo, heun_step, step_infos, terminal_cost
from ...control.problem import Problem
from ...models.base import PerGroup, State, people_rows
from ..tables import Disease
from .descent import ByRound, Rounds, Slopes

# The adjoint divides by each person's chance of having had no dose, so that must stay above 0.
_LEAST_UNDOSED = 1e-3
_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def _dosed(problem: Problem, info: StepInfo, state: State, share: PerGroup) -> State:
    """Give a dose to a share of the eligible, all at once."""
    model = problem.model.as_declared("A list")
    people = people_rows(problem.model, state)
    doses = share[None] * model.eligible(people)
    # The field is linear in the doses, so this difference is the move that they alone make.
    no_force = jnp.zeros_like(share)
    given, _ = model.vector_field(info.time, people, doses, no_force)
    without, _ = model.vector_field(info.time, people, jnp.zeros_like(doses), no_force)
    return jnp.concatenate([people + given - without, state[len(people) :]])


@eqx.filter_jit
@full_precision
def _slopes(
    problem: Problem, undosed: Float[Array, "round person"], rounds_by: Int[Array, " time"]
) -> tuple[Array, Array]:
    """`rounds_by` counts the rounds before each step, and then all of them."""
    infos = step_infos(problem)
    # With √n chunks of √n steps, the adjoint keeps the start of each chunk and one chunk's states.
    chunk = math.isqrt(problem.steps)
    numbers = jnp.arange(math.ceil(problem.steps / chunk) * chunk).reshape(-1, chunk)

    def cost(undosed: Array) -> tuple[Array, Array]:
        left = jnp.concatenate([jnp.ones_like(undosed[:1]), undosed])

        def advance(state: State, number: Array) -> tuple[State, tuple[Array, PerGroup]]:
            info = jax.tree.map(lambda column: column[number], infos)
            before = left[rounds_by[number]]
            after = left[rounds_by[number + 1]]
            eligible = problem.model.eligible(state)
            dosed = _dosed(problem, info, state, 1 - after / before)
            force = force_of_infection(problem, info.time, dosed, None)
            done = heun_step(problem, info, dosed, 0 * eligible, force)
            # The last chunk is padded with steps that must change nothing.
            real = number < problem.steps
            step_cost = jnp.where(real, done.cost.sum(), 0)
            return jnp.where(real, done.state, state), (step_cost, eligible[0] / before)

        def advance_chunk(state: State, numbers: Array) -> tuple[State, tuple[Array, Array]]:
            return jax.lax.scan(_checkpoint(advance), state, numbers)

        final, (costs, eligible) = jax.lax.scan(
            _checkpoint(advance_chunk), problem.initial_state, numbers
        )
        steps = jnp.searchsorted(rounds_by, jnp.arange(len(undosed)), side="right") - 1
        return costs.sum() + terminal_cost(problem, final), jnp.concatenate(eligible)[steps]

    return jax.grad(cost, has_aux=True)(undosed)


def coarsened(problem: Problem, disease: Disease) -> Problem:
    """Steps of up to a day, and of at most half the mean wait for anything along a contact."""
    weight = np.asarray(problem.model.population.operator.weights).max(initial=0)  # pyright: ignore[reportAttributeAccessIssue]
    fastest = (disease.leaving + weight * disease.transmission).max()
    longest = 0.5 / max(fastest, 0.5)
    # The margin keeps a ratio that should be whole from being rounded down.
    most_merged = int(longest / float(problem.step) + 1e-6)
    divisors = (n for n in range(1, most_merged + 1) if problem.steps % n == 0)
    return with_steps(problem, problem.steps // max(divisors, default=1))


def model_slopes(
    problem: Problem, disease: Disease, rounds: Rounds
) -> Callable[[ByRound, int], Slopes]:
    coarse = coarsened(central(problem), disease)
    # Each round is given at the start of the step that is nearest to it.
    middles = (np.arange(coarse.steps - 1) + 0.5) * float(coarse.step)
    rounds_by = jnp.asarray([0, *np.searchsorted(rounds.times, middles), len(rounds.times)])

    def slopes_at(undosed: ByRound, _: int) -> Slopes:
        undosed = _LEAST_UNDOSED + (1 - _LEAST_UNDOSED) * undosed
        harm, eligible = _slopes(coarse, jnp.asarray(undosed, coarse.step.dtype), rounds_by)
        return Slopes(
            np.nan_to_num(np.asarray(harm, float)),
            np.nan_to_num(np.asarray(eligible, float)).clip(0, 1),
        )

    return slopes_at
