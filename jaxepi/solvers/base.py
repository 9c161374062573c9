"""What every solver provides."""

import abc
import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from ..control.draws import central
from ..control.integrate import Allocations, Rollout
from ..control.plan import Plan, as_plan
from ..control.policy import AbstractPolicy, run_policy, run_within_limits
from ..control.problem import Problem, refuse_coupling
from ..control.sensitivity.envelope import lagrangian_at
from ..control.sensitivity.optimality import KKTResidual, kkt_residual
from ..control.views.ensemble import as_ensemble
from ..errors import InputError
from ..models.base import Scalar

Iteration = Int[Array, ""]
Ending = Shaped[ArrayLike, ""]
"""Whether a solver has converged, or any code from `status`. False and True are its first two."""


class Prices(NamedTuple):
    """What easing each limit by one unit would avert, in the objective's own units."""

    constraints: Float[Array, "*batch constraint"]
    capacities: Float[Array, "*batch capacity"]
    measures: Float[Array, "*batch measure"]


class Optimality(NamedTuple):
    """The part of a `KKTResidual` that a solution reports."""

    gap: Scalar
    marginal_value: Float[Array, "step resource"]


class Outcome(NamedTuple):
    """A solver's answer. One that searches adds where its descents ended, and if any were left."""

    run: Rollout
    kkt: KKTResidual | Optimality
    policy: AbstractPolicy | None = None
    optima: Float[Array, " descent"] | None = None
    cut_short: Bool[Array, ""] | None = None
    prices: Prices | None = None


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

    def _view(self, problem: Problem) -> Problem:
        """The problem as `init`, `step` and `_postprocess` are to see it, if it has draws."""
        return problem

    def _postprocess(self, problem: Problem, state: Any) -> Outcome:
        """Run the answer and its adjoint. A solver that has them at hand need not."""
        answer, problem = self.finish(problem, state), central(problem)
        if isinstance(answer, AbstractPolicy):
            run = run_policy(problem, answer.prepare(problem))
            return Outcome(run, kkt_residual(problem, run, "auto"), answer)
        run = run_within_limits(problem, *as_plan(problem, answer))
        return Outcome(run, kkt_residual(problem, run, "auto"))

    def _lagrangian(self, problem: Problem, state: Any, plan: Plan) -> Callable[[Problem], Scalar]:
        """A function of the problem that has the optimal loss's first derivatives."""
        refuse_coupling(problem, f"The derivative of the loss from {self.name!r}")
        lagrangian = lagrangian_at(as_ensemble(problem), plan.allocation)
        return lambda moved: lagrangian(as_ensemble(moved))

    @property
    def _skips_rule_check(self) -> bool:
        """Whether there is no need to check its plans against the fixed rules."""
        return False

    def _check(self, problem: Problem) -> None:
        """Refuse options that do not fit the problem, before anything is compiled."""

    def _scratch(self, problem: Problem, rows: int) -> int:
        """The most numbers that it holds beside its state, if that is more than a few runs."""
        return 0

    def _warm_started(self, plan: Any) -> "AbstractSolver":
        """The same method, set to descend from a plan and, unless it was told to, from no other."""
        if isinstance(plan, AbstractPolicy) or "start" not in vars(self):
            raise InputError(f"The solver {self.name!r} cannot start from this. Leave --start out.")
        warm, kind = copy.copy(self), cast(Any, type(self))
        vars(warm).update(start=kind(start=plan).start, restarts=vars(self)["restarts"] or 0)
        return warm

    def _for_one_solve(self, problem: Problem) -> "AbstractSolver":
        """The same method, set up for a process in which compiling counts as much as solving."""
        return self


def zeros_like_result(function: Any, *arguments: Any) -> Any:
    """Zeros in the shape of a function's result, to start a loop's state without compiling it."""
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
