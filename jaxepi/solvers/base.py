"""What every solver provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from ..control.definition import refuse_coupling
from ..control.limits.supplies import PerStepResource
from ..control.lowered.closed_loop import run_policy, run_within_limits
from ..control.lowered.stages import Stages, lower
from ..control.plan import Allocations, Plan, ahead, as_plan
from ..control.policy import AbstractPolicy
from ..control.problem import Problem, problem_of
from ..control.sensitivity.envelope import lagrangian_at
from ..control.sensitivity.optimality import kkt_residual
from ..errors import InputError
from ..models.base import Scalar

Iteration = Int[Array, ""]
AnyForm = Problem | Stages
"""The package's own solvers are handed a problem that has been lowered, and lower any other."""
Ending = Shaped[ArrayLike, ""]
"""Whether a solver has converged, or any code from `status`. False and True are its first two."""

# Further from an optimum than this, the multipliers are not yet prices.
MOST_GAP_PRICED = 1e-2
# A plan with a larger gap has not converged, unless the user's own tolerance says so.
MOST_GAP_CONVERGED = 1e-3


class Prices(NamedTuple):
    """What easing each limit by one unit would avert, in the objective's own units.

    A price that is not defined is NaN, and the solution's `price_reasons` says why.

    Attributes:
        constraints: For one more person, or one more a day, under a `Limit`, and for one unit less
            for each member under a `Coverage`.
        capacities: For one more unit a day.
        measures: For one more strength-day.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6, total=10)}
        >>> problem = je.Problem(
        ...     model, measures=measures, initial_infected=5, days=70, step=1, decision_days=7
        ... )
        >>> prices = je.solve(problem).prices
        >>> isinstance(prices, je.Prices), bool(prices.measures[0] > 0)
        (True, True)
    """

    constraints: Float[Array, "*batch constraint"]
    capacities: Float[Array, "*batch capacity"]
    measures: Float[Array, "*batch measure"]


class Outcome(NamedTuple):
    """A solver's answer, for the steps ahead.

    One that searches adds where its descents ended, and whether any were left undone. One whose
    own test of convergence can pass `short` of a stationary point adds whether it did.
    """

    plan: Plan
    gap: Scalar | None
    marginal_value: PerStepResource | None
    policy: AbstractPolicy | None = None
    optima: Float[Array, " descent"] | None = None
    cut_short: Bool[Array, ""] | None = None
    prices: Prices | None = None
    short: Bool[Array, ""] | None = None
    continuous_loss: Scalar | None = None


class AbstractSolver(eqx.Module):
    """A method that `solve` can drive: `init`, `step` until it has converged, then `finish`.

    The three are compiled, so they are pure JAX functions. A subclass gets progress, checkpoints,
    `jit`, `vmap`, the optimality gap and the report from `solve`.

    Attributes:
        name: What the outputs call it.
        max_iterations: The most calls of `step`.

    Examples:
        >>> import jax.numpy as jnp
        >>> class AllToTheYoung(je.AbstractSolver):
        ...     name, max_iterations = "young", 1
        ...     def init(self, problem):
        ...         return jnp.array([20.0, 0.0])
        ...     def step(self, problem, state, iteration):
        ...         return state, je.simulate(problem, state).loss, True
        ...     def finish(self, problem, state):
        ...         return state
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.solve(problem, AllToTheYoung()).allocation[0, 0].tolist()
        [20.0, 0.0]
    """

    name: eqx.AbstractClassVar[str]
    max_iterations: eqx.AbstractVar[int]
    learns: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first state, a pytree of arrays."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, state: Any, iteration: Iteration
    ) -> tuple[Any, Scalar, Ending]:
        """One iteration: the next state, the loss to record, and whether it has converged."""

    @abc.abstractmethod
    def finish(self, problem: Problem, state: Any) -> Allocations | Plan | AbstractPolicy:
        """The answer: a policy, or a `Plan` or units a day, which `solve` clips to the limits."""

    # The rest is how the package drives a solver. It is not for a subclass to change.

    def outcome_of(self, stages: Stages, state: Any) -> Outcome:
        """Run the answer and its adjoint. A solver that has them at hand need not."""
        answer = self.finish(problem_of(stages), state)
        future = stages.central_future
        problem = problem_of(future)
        policy = None
        if isinstance(answer, AbstractPolicy):
            policy = answer
            run = run_policy(future, policy.prepare(problem))
        else:
            run = run_within_limits(future, *ahead(problem, as_plan(problem, answer)))
        kkt = kkt_residual(future, run, "auto")
        return Outcome(Plan(run.allocation, run.strength), kkt.gap, kkt.marginal_value, policy)

    def lagrangian_of(
        self, problem: Problem, state: Any, plan: Plan
    ) -> Callable[[Problem], Scalar]:
        """A function of the problem that has the optimal loss's first derivatives."""
        refuse_coupling(problem, f"The derivative of the loss from {self.name!r}")
        lagrangian = lagrangian_at(lower(problem).open_loop, ahead(problem, plan.allocation))
        return lambda moved: lagrangian(lower(moved).open_loop)

    def check_options(self, problem: Problem) -> None:
        """Refuse options that do not fit the problem, before anything is compiled."""

    def scratch_size(self, problem: Problem, rows: int) -> int:
        """The most numbers that it holds beside its state, if that is more than a few runs."""
        return 0

    def warm_started(self, plan: Any) -> "AbstractSolver":
        """The same method, set to descend from a plan and, unless it was told to, from no other."""
        raise InputError(f"The solver {self.name!r} cannot start from this. Leave --start out.")

    def for_one_solve(self, problem: Problem) -> "AbstractSolver":
        """The same method, set up for a process in which compiling counts as much as solving."""
        return self


def zeros_like_result(function: Any, *arguments: Any) -> Any:
    """Zeros in the shape of a function's result, to start a loop's state without compiling it."""
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
