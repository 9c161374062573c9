"""Behaviour cloning (Pomerleau, 1989): where a neural policy's training starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import ratio
from ...control.lowered.closed_loop import run_policy
from ...control.lowered.reserve import reserving_for, with_rough_reserve
from ...control.lowered.stages import Stages, lower
from ...control.plan import Allocations
from ...control.problem import Problem, problem_of
from ...learning.features import Features
from ...learning.feedback import FeedbackPolicy
from ...learning.returns import episode_of
from ...models.base import Scalar
from ..rules import stacked_baselines
from .training import optimiser, pontryagin_run

Error = Callable[[FeedbackPolicy], Scalar]

# A rule's tiers are taught as scores from minus this to this, where the sigmoid is 0.998.
_WIDEST_SCORE = 6.0
# The square root has an infinite slope at 0.
_LEAST_SHARE = 1e-9


def pontryagin_error(stages: Stages) -> Error:
    """The Hellinger distance from Algorithm 1's plan. It heeds small groups too."""
    problem = problem_of(stages)
    run = pontryagin_run(stages)
    positions = episode_of(problem, run, run.allocation).positions
    future = reserving_for(stages.first_future, run)
    observations = jax.vmap(future.observe)(future.infos, *positions)
    peak = run.allocation.sum(axis=-1, keepdims=True).max(axis=0, keepdims=True)

    def root_share(amounts: Allocations) -> Allocations:
        return jnp.sqrt(ratio(amounts, peak) + _LEAST_SHARE)

    def error(policy: FeedbackPolicy) -> Scalar:
        # This policy has no use for a memory, so anything of the right shape will do.
        given, _ = jax.vmap(lambda seen: policy.allocate(problem, seen, seen.used))(observations)
        return jnp.sum((root_share(given) - root_share(run.allocation)) ** 2) / problem.steps

    return error


def best_rule_error(
    features: Features, outbreak: Callable[[Array], Problem], quantiles: Float[Array, "_ 2"]
) -> Error:
    """The squared error of a policy's scores from the order of each outbreak's best fixed rule.

    Slowing the spread is best in a mild outbreak, and protecting those at risk in a severe one. No
    gradient leads from one to the other, so training must start with each where it belongs.
    """

    def examples(problem: Problem) -> tuple[Array, Array, Array]:
        rules = stacked_baselines(problem)
        future = lower(problem).first_future
        runs = jax.lax.map(partial(run_policy, future, reserve=with_rough_reserve), rules)
        best = jnp.argmin(runs.loss)
        run, rule = jax.tree.map(lambda leaf: leaf[best], (runs, rules))
        positions = episode_of(problem, run, run.allocation).positions
        order = 2 * ratio(rule.tiers, rule.tiers.max()) - 1
        given = run.allocation.sum(axis=-1, keepdims=True)
        inputs = jax.vmap(features)(future.infos.time, *positions)
        scores = _WIDEST_SCORE * order[None, None]
        # A step counts by the units given in it: with none, the order is of no account.
        weights = ratio(given, given.sum(axis=0, keepdims=True))
        return inputs, scores, weights

    inputs, wanted, weights = jax.lax.map(lambda at: examples(outbreak(at)), quantiles)

    def error(policy: FeedbackPolicy) -> Scalar:
        scores = jax.vmap(jax.vmap(policy.scores))(inputs)  # By outbreak and step.
        return jnp.sum(weights * (scores - wanted) ** 2)

    return error


def imitate(
    error: Error, policy: Callable[[Any], FeedbackPolicy], weights: Any, rate: Scalar, steps: int
) -> Any:
    """Weights for `policy` that lower an error, by Adam."""
    adam = optimiser(rate, steps)

    def update(_: Array, carry: tuple) -> tuple:
        weights, adam_state = carry
        gradient = jax.grad(lambda weights: error(policy(weights)))(weights)
        change, adam_state = adam.update(gradient, adam_state)
        return eqx.apply_updates(weights, change), adam_state

    weights, _ = jax.lax.fori_loop(0, steps, update, (weights, adam.init(weights)))
    return weights
