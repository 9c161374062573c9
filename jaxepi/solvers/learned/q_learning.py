"""The paper's Algorithm 2: deep Q-learning."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from ..._arrays import floats, ratio, select
from ...control.definition import refuse_coupling
from ...control.lowered.closed_loop import run_policy
from ...control.lowered.future import Future
from ...control.lowered.rollout import feasible_sets
from ...control.lowered.stages import Stages, lower
from ...control.problem import Problem, problem_of
from ...errors import InputError, check_count, position
from ...learning.features import Features
from ...learning.returns import Episode, Target, episode_of, explore, fit_error, targets
from ...learning.value import Activation, GreedyPolicy, ValueNetwork
from ...models.base import Scalar
from ..base import AbstractSolver, AnyForm, Ending, Iteration, zeros_like_result
from ..rules import Uniform
from .training import as_seed, optimiser, pontryagin_run, tape_size, training_code

# The replay memory then takes 160 MB in float64.
_MOST_NUMBERS_REMEMBERED = 20_000_000
# Rounds of fitting to the Pontryagin solution, in a warm start.
_WARM_ROUNDS = 10
# The episodes from which one target network's batches are drawn.
_FEWEST_REPLAYED = 2
_MOST_REPLAYED = 8
# Values are measured in this share of the cost of allocating evenly. Above it, asinh is a log.
_UNIT_OF_VALUE = 0.01


class _State(NamedTuple):
    policy: GreedyPolicy
    optimiser: Any
    memory: Episode
    remembered: Int[Array, ""]
    best: GreedyPolicy
    best_loss: Scalar


class QLearning(AbstractSolver):
    """Deep Q-learning with replay memory, a target network and ε-greedy exploration.

    Actions are the vertices of the budget set, and Q(S, A) = R + δ V(S′) with V a network. Each
    round plays episodes into memory and then fits V to targets from replayed ones. The greedy
    policy is scored every round, which is the learning curve, and the best one is returned.

    Args:
        seed: The random seed.
        episodes: Rounds of play.
        environments: Episodes played at once in each round, each with its own ε.
        updates: Gradient steps in each round.
        target_refresh: Gradient steps between refreshes of the target network (C).
        batch_size: Positions in each gradient step.
        memory: Episodes remembered. Fewer are kept of a very long or wide problem.
        trace: λ of the multi-step return, over a hundredth of the horizon. 0 looks one step ahead.
        slopes: Whether to fit the target's gradient by the state too. Actions are chosen by that
            gradient, so this learns far faster than values alone.
        learning_rate: Adam's rate at the start. It decays to a twentieth of that.
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: `"silu"`, `"relu"` or `"tanh"`.
        batch_norm: Whether to normalise each layer over the batch.
        warm_start: Whether to fit the network to a Pontryagin solution first.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> solution = je.solve(problem, je.QLearning(episodes=2, updates=5))
        >>> str(solution.status), len(solution.history)
        ('trained', 2)
    """

    name: ClassVar[str] = "q-learning"
    learns: ClassVar[bool] = True
    seed: Int[Array, ""]
    trace: Scalar
    learning_rate: Scalar
    max_iterations: int = eqx.field(static=True)
    environments: int = eqx.field(static=True)
    updates: int = eqx.field(static=True)
    target_refresh: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    slopes: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    activation: Activation = eqx.field(static=True)
    batch_norm: bool = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        seed: ArrayLike = 0,
        episodes: int = 60,
        environments: int = 4,
        updates: int = 100,
        target_refresh: int = 50,
        batch_size: int = 64,
        memory: int = 40,
        trace: ArrayLike = 0.95,
        slopes: bool = True,
        learning_rate: ArrayLike = 3e-3,
        width: int = 64,
        depth: int = 2,
        activation: Activation = "silu",
        batch_norm: bool = False,
        warm_start: bool = False,
    ):
        self.seed = as_seed(seed)
        self.max_iterations = check_count("episodes", episodes)
        self.environments = check_count("environments", environments, most=256)
        self.updates = check_count("updates", updates, least=0)
        self.target_refresh = check_count("target_refresh", target_refresh, most=10_000)
        self.batch_size = check_count("batch_size", batch_size, least=2, most=4096)
        self.memory = check_count("memory", memory, least=environments)
        self.trace = floats("trace", trace, high=1.0)
        self.learning_rate = floats("learning_rate", learning_rate)
        self.width = check_count("width", width, most=2048)
        self.depth = check_count("depth", depth, most=32)
        position("activation", activation, ("silu", "relu", "tanh"))
        self.activation = activation
        self.batch_norm = batch_norm
        self.slopes = slopes
        self.warm_start = warm_start

    @classmethod
    def paper(cls, **changes: Any) -> "QLearning":
        """The paper's settings, with any changes.

        They are four hidden layers of 30, batch normalisation, ReLU, a target refresh every four
        steps, and 100 episodes played one at a time, with one-step targets and values alone.
        """
        network = {"width": 30, "depth": 4, "batch_norm": True, "activation": "relu"}
        play = {"episodes": 100, "environments": 1, "memory": 100, "target_refresh": 4}
        fitting = {"trace": 0.0, "slopes": False}
        return cls(**{**network, **play, **fitting, **changes})

    def scratch_size(self, problem: Problem, rows: int) -> int:
        runs = max(self.environments + 1, _MOST_REPLAYED)
        return runs * tape_size(problem, rows, self.width * self.depth)

    def _optimiser(self) -> Any:
        rounds = self.max_iterations
        if self.warm_start:
            rounds += _WARM_ROUNDS
        return optimiser(self.learning_rate, rounds * self.updates)

    def check_options(self, problem: Problem) -> None:
        refuse_coupling(problem, f"The solver {self.name!r}")
        if problem.uncertainty is not None:
            raise InputError('Q-learning cannot allow for \'uncertainty\'. Use "neural" or "auto".')

    def init(self, problem: AnyForm) -> _State:
        stages = lower(problem)
        future = stages.first_future
        problem = problem_of(stages)
        features = Features.of(problem)
        key = jax.random.key(self.seed)
        network = ValueNetwork(
            features.size, self.width, self.depth, self.activation, self.batch_norm, key
        )
        even_run = run_policy(future, Uniform().prepare(problem))
        typical_cost = jnp.abs(even_run.loss) * features.people
        scale = _UNIT_OF_VALUE * jnp.where(typical_cost > 0, typical_cost, 1.0)
        policy = GreedyPolicy(features, network, scale)

        # Only shapes are taken, so the trace can stand in for ε.
        episode, loss = zeros_like_result(explore, future, policy, self.trace, key)
        episode_size = sum(leaf.size for leaf in jax.tree.leaves(episode))
        slots = min(self.memory, _MOST_NUMBERS_REMEMBERED // episode_size)
        slots = max(slots, self.environments)  # One round's episodes must not overwrite each other.
        memory = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), episode)
        state = _State(
            policy=policy,
            optimiser=self._optimiser().init(network),
            memory=memory,
            remembered=jnp.array(0),
            best=policy,
            best_loss=loss + jnp.inf,
        )
        return self._pretrain(stages, state, key) if self.warm_start else state

    def _pretrain(self, stages: Stages, state: _State, key: PRNGKeyArray) -> _State:
        future = stages.first_future
        run = pontryagin_run(stages)
        feasible = feasible_sets(future, run)
        # Those whom the plan fills furthest come first, which gives its own vertex again.
        priorities = ratio(run.allocation - feasible.lower, feasible.upper - feasible.lower)
        episode = episode_of(stages.problem, run, priorities)
        state = _add_to_replay(state, jax.tree.map(lambda leaf: leaf[None], episode))

        def fit(state: _State, key: PRNGKeyArray) -> tuple[_State, None]:
            # With λ = 1 the targets are the plan's own costs, and owe nothing to the raw network.
            return self._learn(future, state, jnp.ones_like(self.trace), key), None

        state, _ = jax.lax.scan(fit, state, jax.random.split(key, _WARM_ROUNDS))
        return state

    def step(
        self, problem: AnyForm, state: _State, iteration: Iteration
    ) -> tuple[_State, Scalar, Ending]:
        future = lower(problem).first_future
        # The key comes of the round's number, so a resumed run draws what an unbroken one would.
        key = jax.random.fold_in(jax.random.key(self.seed), iteration)
        for_play, for_replay = jax.random.split(key)

        # The largest ε falls from 1 to 0.05 in about the first two thirds of the rounds.
        fall = 1.5 * iteration.astype(self.trace.dtype) / self.max_iterations
        largest_epsilon = jnp.maximum(1 - fall, 0.05)
        # One more episode, the first, is played with ε = 0 to score the policy.
        epsilons = largest_epsilon * jnp.linspace(0, 1, self.environments + 1)
        keys = jax.random.split(for_play, self.environments + 1)
        played, losses = jax.vmap(partial(explore, future, state.policy))(epsilons, keys)
        loss = losses[0]
        best, best_loss = select(
            loss < state.best_loss, (state.policy, loss), (state.best, state.best_loss)
        )
        state = state._replace(best=best, best_loss=best_loss)

        state = _add_to_replay(state, jax.tree.map(lambda leaf: leaf[1:], played))
        # `trace` is over a hundredth of the horizon, so that it means the same at any step.
        trace_by_step = self.trace ** (100 / future.problem.steps)
        state = self._learn(future, state, trace_by_step, for_replay)
        return state, loss, training_code(iteration, self.max_iterations)

    def _learn(self, future: Future, state: _State, trace: Scalar, key: PRNGKeyArray) -> _State:
        problem = problem_of(future)
        filled = jnp.minimum(state.remembered, len(state.memory.priorities))
        # Enough episodes that each of their positions is drawn about four times between refreshes.
        replayed = self.target_refresh * self.batch_size // (4 * problem.steps)
        replayed = min(max(replayed, _FEWEST_REPLAYED), _MOST_REPLAYED)
        policy = state.policy

        def refresh(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
            """Take targets from the network as it is now, and make the updates that use them."""
            network, _ = carry
            for_episodes, for_batches = jax.random.split(key)
            chosen = jax.random.randint(for_episodes, (replayed,), 0, filled)
            frozen = eqx.tree_at(lambda p: p.network, policy, network)
            episodes = jax.tree.map(lambda leaf: leaf[chosen], state.memory)
            by_episode = jax.vmap(partial(targets, future, frozen, trace=trace))(episodes)
            wanted = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_episode)
            shape = (self.target_refresh, self.batch_size)
            picks = jax.random.randint(for_batches, shape, 0, len(wanted.time))
            return jax.lax.scan(partial(update, wanted), carry, picks)

        def update(wanted: Target, carry: tuple, picks: Array) -> tuple[tuple, None]:
            network, adam_state = carry
            batch = jax.tree.map(lambda leaf: leaf[picks], wanted)
            gradient, batch_moments = jax.grad(fit_error, has_aux=True)(
                network, problem, policy, batch, self.slopes
            )
            change, adam_state = self._optimiser().update(gradient, adam_state)
            # A running mean over about ten batches.
            moments = 0.9 * network.moments + 0.1 * batch_moments
            network = eqx.apply_updates(network, change)
            network = eqx.tree_at(lambda net: net.moments, network, moments)
            return (network, adam_state), None

        refreshes = math.ceil(self.updates / self.target_refresh)
        keys = jax.random.split(key, refreshes)
        (network, adam_state), _ = jax.lax.scan(refresh, (policy.network, state.optimiser), keys)
        trained = eqx.tree_at(lambda p: p.network, policy, network)
        return state._replace(policy=trained, optimiser=adam_state)

    def finish(self, problem: Problem, state: _State) -> GreedyPolicy:
        return state.best


def _add_to_replay(state: _State, episodes: Episode) -> _State:
    """The memory is a ring, in which new episodes replace the oldest."""
    count = len(episodes.priorities)
    slots = (state.remembered + jnp.arange(count)) % len(state.memory.priorities)
    memory = jax.tree.map(lambda old, new: old.at[slots].set(new), state.memory, episodes)
    return state._replace(memory=memory, remembered=state.remembered + count)
