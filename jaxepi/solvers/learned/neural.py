"""Neural ODE control: a feedback policy trained through the integrator."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._arrays import floats, ratio, select, traced
from ...control.definition import AbstractProblem, draw_count, refuse_chance, refuse_coupling
from ...control.limits.base import Course
from ...control.limits.outcomes import limited
from ...control.lowered.closed_loop import run_policy
from ...control.lowered.future import Future
from ...control.lowered.reserve import with_rough_reserve
from ...control.lowered.rollout import Recording, Rollout
from ...control.lowered.stages import lower
from ...control.lowered.trajectory import constraint_outcomes
from ...control.objective import counts_infections
from ...control.plan import Plan, after_history, with_empty_past
from ...control.problem import Problem, problem_of
from ...errors import InputError, check_count
from ...learning.features import Features
from ...learning.feedback import FeedbackPolicy, MakeNetwork, perceptron
from ...models.base import Scalar
from ..base import AbstractSolver, AnyForm, Ending, Iteration
from .imitation import best_rule_error, imitate, pontryagin_error
from .training import as_seed, optimiser, tape_size, training_code

Range = Float[Array, "2"]

# The share of the learning rate that is used after the best rules have been imitated.
_FINE_TUNING = 0.3
# A constraint that is broken by 1% raises the loss by 5%.
_PENALTY = 5.0
# How far inside a constraint the penalty starts, as a share of its bound.
_MARGIN = 0.002
# The outbreaks whose best rules are imitated.
_LATTICE_POINTS = 8


class _State(NamedTuple):
    """Weights are the network's floating-point arrays; the rest is made again from the seed."""

    weights: Any
    optimiser: Any
    best: Any
    best_loss: Scalar


def _range(name: str, ends: Sequence[float] | None) -> Range | None:
    if ends is None:
        return None
    both = floats(name, ends, positive=True)
    if both.shape != (2,) or (not traced(both) and both[0] > both[1]):
        raise InputError(f"{name} must be a low and a high value, such as [2, 4].")
    return both


def _penalised(problem: AbstractProblem, run: Rollout) -> Scalar:
    """The loss, raised by a multiple of the most by which each constraint is broken.

    Gradient steps hover about the kink, so it is put a little inside the constraint.
    """
    if not problem.constraints:
        return run.loss
    allocation = after_history(problem, Plan(run.allocation)).allocation
    observed = with_empty_past(problem, run.levels)
    _, excesses = constraint_outcomes(problem, Course(allocation, observed=observed))
    worst = [jnp.maximum(excess.max() + _MARGIN, 0.0) for excess in excesses]
    return run.loss + _PENALTY * sum(worst) * jnp.abs(run.loss)


def _lattice() -> Float[np.ndarray, "point 2"]:
    """Points of the unit square. A rank-one lattice covers each side, and the whole, evenly."""
    multiples = np.arange(_LATTICE_POINTS)[:, None] * [1, 3]
    return (multiples + 0.5) / _LATTICE_POINTS % 1


class NeuralControl(AbstractSolver):
    """Train a policy, from state and time to a feasible allocation, by the gradient of the loss.

    It sets the strengths of any measures too. Constraints on outcomes enter as a penalty, so a
    trained policy may break them, and a warning then says by how much. With draws, it is trained
    on them all, and reacts to each.

    Args:
        seed: The random seed.
        max_iterations: Gradient steps.
        learning_rate: Adam's rate at the start. It decays to a twentieth of that.
        width: Units in each hidden layer of the default network.
        depth: Its hidden layers.
        network: Your own: `network(inputs, outputs, key)` returns an Equinox module that maps a
            vector of that many inputs to one of that many outputs.
        r0_range: Train on outbreaks whose R0 is drawn evenly from this range.
        infected_range: Train on outbreaks whose number initially infected is drawn from this
            range, evenly in its logarithm.
        batch_size: Outbreaks drawn for each step, if there is a range.
        warm_start: Whether to imitate a Pontryagin solution first.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> policy = je.solve(problem, je.NeuralControl(max_iterations=30)).policy
        >>> bool(je.simulate(problem, policy).loss < je.simulate(problem, je.Uniform()).loss)
        True
    """

    name: ClassVar[str] = "neural"
    learns: ClassVar[bool] = True
    seed: Int[Array, ""]
    learning_rate: Scalar
    r0_range: Range | None
    infected_range: Range | None
    max_iterations: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    network: MakeNetwork | None = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        seed: ArrayLike = 0,
        max_iterations: int = 500,
        learning_rate: ArrayLike = 1e-2,
        width: int = 32,
        depth: int = 2,
        network: MakeNetwork | None = None,
        r0_range: Sequence[float] | None = None,
        infected_range: Sequence[float] | None = None,
        batch_size: int = 8,
        warm_start: bool = False,
    ):
        self.seed = as_seed(seed)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.learning_rate = floats("learning_rate", learning_rate)
        self.width = check_count("width", width, most=2048)
        self.depth = check_count("depth", depth, most=32)
        self.r0_range = _range("r0_range", r0_range)
        self.infected_range = _range("infected_range", infected_range)
        self.batch_size = check_count("batch_size", batch_size, most=1024)
        self.network = network
        self.warm_start = warm_start

    @property
    def _randomised(self) -> bool:
        return self.r0_range is not None or self.infected_range is not None

    def check_options(self, problem: Problem) -> None:
        refuse_chance(problem, "A neural policy")
        if self.warm_start:
            refuse_coupling(problem, "warm_start, which imitates Pontryagin's sweep,")
        if problem.uncertainty is not None and (self._randomised or self.warm_start):
            raise InputError("r0_range, infected_range and warm_start cannot go with draws.")
        if self.infected_range is not None and problem.initial:
            raise InputError(
                "infected_range varies initial_infected, so it cannot go with initial."
            )

    def scratch_size(self, problem: Problem, rows: int) -> int:
        runs = max(self.batch_size, _LATTICE_POINTS) if self._randomised else draw_count(problem)
        return runs * tape_size(problem, rows, self.width * self.depth)

    def _policy(self, problem: Problem, weights: Any = None) -> FeedbackPolicy:
        features = Features.of(problem)
        key = jax.random.key(self.seed)
        inputs = features.size
        outputs = features.decisions
        if self.network is None:
            shape = (self.width, self.depth)
            network = perceptron(inputs, outputs, key, self.width, self.depth)
        else:
            shape = None
            network = self.network(inputs, outputs, key)
            found = eqx.filter_eval_shape(network, jnp.zeros(inputs)).size
            if found != outputs:
                raise InputError(f"The network gives {found} outputs, but {outputs} are needed.")
        if weights is not None:
            network = eqx.combine(weights, network)
        return FeedbackPolicy(features, network, shape)

    def init(self, problem: AnyForm) -> _State:
        stages = lower(problem)
        problem = problem_of(stages)
        weights = eqx.filter(self._policy(problem).network, eqx.is_inexact_array)
        policy = partial(self._policy, problem)
        if self.warm_start:
            error = pontryagin_error(stages)
            weights = imitate(error, policy, weights, self.learning_rate, steps=300)
        elif self._has_rival_optima(problem):
            quantiles = jnp.asarray(_lattice(), problem.step.dtype)
            outbreak = partial(self._sample_problem, problem)
            error = best_rule_error(Features.of(problem), outbreak, quantiles)
            weights = imitate(error, policy, weights, self.learning_rate, steps=1000)
        adam_state = optimiser(self.learning_rate, self.max_iterations).init(weights)
        no_loss_yet = problem.step + jnp.inf  # The sum has the type that a loss will have.
        return _State(weights, adam_state, best=weights, best_loss=no_loss_yet)

    def _has_rival_optima(self, problem: Problem) -> bool:
        """Whether the best order may differ between outbreaks. See `best_rule_error`."""
        return (
            self._randomised and bool(problem.supplies) and not counts_infections(problem.objective)
        )

    def _sample_problem(self, problem: Problem, quantiles: Float[Array, "2"]) -> Problem:
        r0_quantile, infected_quantile = quantiles
        if self.r0_range is not None:
            model: Any = problem.model
            if not (hasattr(model, "beta") and hasattr(model, "r0")):
                raise InputError("r0_range needs a model with the attributes beta and r0.")
            low, high = self.r0_range
            r0 = low + r0_quantile * (high - low)
            beta = model.beta * ratio(r0, model.r0)
            # By identity, since `beta` may be a property that reads a field deeper in the model.
            problem = jax.tree.map(lambda leaf: beta if leaf is model.beta else leaf, problem)
        if self.infected_range is not None:
            low, high = self.infected_range
            infected = low * (high / low) ** infected_quantile
            seeds = problem.initial_infected * ratio(infected, problem.initial_infected.sum())
            problem = eqx.tree_at(lambda p: p.initial_infected, problem, seeds)
        return problem

    def step(
        self, problem: AnyForm, state: _State, iteration: Iteration
    ) -> tuple[_State, Scalar, Ending]:
        stages = lower(problem)
        problem = problem_of(stages)
        recording = Recording(limited(problem))

        def objective(weights: Any) -> tuple[Scalar, Scalar]:
            policy = self._policy(problem, weights)

            def loss_of(future: Future) -> Scalar:
                run = run_policy(future, policy, with_rough_reserve, recording)
                return _penalised(future.problem, run)

            def loss_of_sample(quantiles: Float[Array, "2"]) -> Scalar:
                return loss_of(lower(self._sample_problem(problem, quantiles)).first_future)

            if self._randomised:
                key = jax.random.fold_in(jax.random.key(self.seed), iteration)
                keys = jax.random.split(key, self.batch_size)
                draws = jax.vmap(lambda key: jax.random.uniform(key, (2,)))(keys)
                losses = jax.vmap(loss_of_sample)(draws)
            else:
                losses = stages.risk.loss(stages.map(loss_of))
            # The gradient of the log, so that mild outbreaks count as much as severe ones.
            relative = ratio(losses, jax.lax.stop_gradient(jnp.abs(losses)))
            return jnp.mean(relative), jnp.mean(losses)

        gradient, loss = jax.grad(objective, has_aux=True)(state.weights)
        # Long steps would saturate the scores, and undo what imitation has taught.
        rate = self.learning_rate * (_FINE_TUNING if self._has_rival_optima(problem) else 1.0)
        change, adam_state = optimiser(rate, self.max_iterations).update(gradient, state.optimiser)
        # Losses on different draws cannot be compared, so there the latest weights count as best.
        improved = (loss < state.best_loss) | self._randomised
        best, best_loss = select(improved, (state.weights, loss), (state.best, state.best_loss))
        weights = eqx.apply_updates(state.weights, change)
        state = _State(weights, adam_state, best, best_loss)
        return state, loss, training_code(iteration, self.max_iterations)

    def finish(self, problem: Problem, state: _State) -> FeedbackPolicy:
        return self._policy(problem, state.best)
