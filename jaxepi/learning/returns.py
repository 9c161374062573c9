"""Episodes, the targets that Q-learning draws from them, and the error of a fit to those."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..control.definition import AbstractProblem
from ..control.limits.supplies import has_stock
from ..control.lowered.base import Observation
from ..control.lowered.future import Future
from ..control.lowered.heun import StepInfo
from ..control.lowered.rollout import Rollout, rollout
from ..control.plan import Allocations
from ..control.problem import Problem, problem_of
from ..models.base import Allocation, Scalar
from .value import GreedyPolicy, MarkovState, Moments, ValueNetwork, outcome

# Actions are chosen by the slope, so where that is fitted the value itself counts for little.
_WEIGHT_OF_VALUES = 0.1
# Added for each group or resource under a relative error, lest a slope near 0 outweigh the rest.
_LEAST_SQUARED_SLOPE = 0.1


class Episode(NamedTuple):
    """Where each step started, and the priorities that chose its vertex."""

    positions: MarkovState
    priorities: Float[Array, "*episode step resource group"]


class Target(NamedTuple):
    """What the value and its slope should be at a position. Leading axes count the examples."""

    time: Float[Array, "..."]
    position: MarkovState
    value: Float[Array, "..."]
    slope: MarkovState


def episode_of(problem: AbstractProblem, run: Rollout, priorities: Allocations) -> Episode:
    spent = problem.step * run.allocation.sum(axis=-1)
    used_before = jnp.cumsum(spent, axis=0) - spent
    return Episode(MarkovState(run.states, used_before), priorities)


def explore(
    future: Future, policy: GreedyPolicy, epsilon: Scalar, key: PRNGKeyArray
) -> tuple[Episode, Scalar]:
    """Play ε-greedily: at each step, with chance ε, take a random vertex. Gives the loss too."""
    problem = problem_of(future)
    for_choice, for_order = jax.random.split(key)
    at_random = jax.random.uniform(for_choice, future.plan_shape[:1]) < epsilon
    # With a stock, waiting is a choice too, so some random priorities fall below zero.
    lowest = -0.5 * has_stock(problem)
    orders = jax.random.uniform(for_order, future.plan_shape, minval=lowest)

    def decide(
        observation: Observation, drawn: tuple, _: None
    ) -> tuple[Allocation, Allocation, None]:
        explores, order = drawn
        priorities = jnp.where(explores, order, policy.priorities(problem, observation))
        return observation.feasible.vertex(priorities), priorities, None

    run, priorities = rollout(future, decide, (at_random, orders))
    return episode_of(problem, run, priorities), run.loss


def targets(future: Future, policy: GreedyPolicy, episode: Episode, trace: Scalar) -> Target:
    """Peng's λ-return at every step, G = (1 - λ) min_A Q(S, A) + λ (R + G′), with its slope.

    With λ = 0 it is the one-step target of the paper's Algorithm 2.
    """
    problem = problem_of(future)

    def greedy(info: StepInfo, position: MarkovState) -> Scalar:
        observation = future.observe(info, *position)
        # The slope follows the amounts of the best vertex, but not the choice of that vertex.
        priorities = policy.priorities(problem, jax.lax.stop_gradient(observation))
        return policy.q(problem, observation, observation.feasible.vertex(priorities))

    def step_back(later: tuple[Scalar, MarkovState], given: tuple) -> tuple[tuple, tuple]:
        later_value, later_slope = later
        info, position, priorities, one_step = given

        def taken(position: MarkovState) -> tuple[Scalar, MarkovState]:
            observation = future.observe(info, *position)
            return outcome(problem, observation, observation.feasible.vertex(priorities))

        # The slope of R + G′, by the chain rule through the step that was taken.
        (cost, _), pull_back = jax.vjp(taken, position)
        value = cost + later_value
        (slope,) = pull_back((jnp.ones_like(cost), later_slope))
        mixed = jax.tree.map(
            lambda guessed, followed: (1 - trace) * guessed + trace * followed,
            one_step,
            (value, slope),
        )
        return mixed, mixed

    infos = future.infos
    one_step = jax.vmap(jax.value_and_grad(greedy, argnums=1))(infos, episode.positions)
    end = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), one_step)
    _, (value, slope) = jax.lax.scan(step_back, end, (infos, *episode, one_step), reverse=True)
    return Target(infos.time, episode.positions, value, slope)


def _relative_error(found: Array, wanted: Array, scale: Array) -> Scalar:
    error = jnp.sum((scale * (found - wanted)) ** 2)
    size = jnp.sum((scale * wanted) ** 2)
    return error / (size + _LEAST_SQUARED_SLOPE * wanted.shape[-1])


def fit_error(
    network: ValueNetwork, problem: Problem, policy: GreedyPolicy, batch: Target, slopes: bool
) -> tuple[Scalar, Moments]:
    """The squared error of the network's output and, if asked, of its slope by the position."""
    features = policy.features
    units = jax.vmap(lambda time: policy.unit(problem, time))(batch.time)
    inputs = jax.vmap(features)(batch.time, *batch.position)
    outputs, moments = network.on_batch(inputs)
    error = jnp.mean((outputs - jnp.arcsinh(batch.value / units)) ** 2)
    if not slopes:
        return error, moments
    if network.batch_norm:  # The slopes are to be those of the outputs above.
        network = eqx.tree_at(lambda net: net.moments, network, moments)

    def slope_error(example: Target, unit: Scalar) -> Scalar:
        found = jax.grad(lambda at: network(features(example.time, *at)))(example.position)
        # The output is asinh(V / unit), whose derivative by V is 1 / hypot(unit, V).
        wanted = jax.tree.map(lambda slope: slope / jnp.hypot(unit, example.value), example.slope)
        # One more infected person counts against the few infected; one of the rest, against all.
        infected = features.infected[:, None]
        infected_scale = infected * features.prevalence(example.position.state)
        others_scale = (1 - infected) * features.people
        errors = [
            _relative_error(found.state, wanted.state, infected_scale),
            _relative_error(found.state, wanted.state, others_scale),
            _relative_error(found.used, wanted.used, features.stock),
        ]
        # The log keeps a few wild targets from ruling the batch.
        return jnp.log1p(jnp.stack(errors)).sum()

    return _WEIGHT_OF_VALUES * error + jnp.mean(jax.vmap(slope_error)(batch, units)), moments
