"""The one search over starts, which wraps any local solver.

Epidemic control is not convex, so a local solver descends from several starts in turn, and the best
end is kept. All descents share one compiled step, and one count of iterations.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..control.lowered.stages import Stages, lower
from ..control.plan import Plan, after_history
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..models.base import Scalar
from . import status
from .base import AbstractSolver, AnyForm, Ending, Iteration, Outcome

Flag = Bool[Array, ""]
Code = Int[Array, ""]
Count = Int[Array, ""]

# Of two plans that break the constraints, one is nearer if its penalty is lower by this share.
_NEARER = 1e-3


class Standing(NamedTuple):
    """What plans are ranked by: first whether they meet the constraints, or else how nearly."""

    loss: Scalar
    feasible: Flag
    penalty: Scalar

    def beats(self, best: "Standing", margin: Scalar | float) -> Flag:
        lower = self.loss < best.loss - margin * jnp.abs(self.loss)
        nearer = self.penalty < best.penalty * (1 - _NEARER)
        better = jnp.where(best.feasible, self.feasible & lower, self.feasible | nearer)
        return better | ~jnp.isfinite(best.loss)


class Beginning(NamedTuple):
    """The starts, how many descents they serve, and a descent and an answer yet to be filled in."""

    starts: Any
    descents: int
    descent: Any
    answer: Any


class AbstractLocalSolver(eqx.Module):
    """A way to descend from one start, set up for one lowered problem.

    Attributes:
        patience: The iterations after which a descent that is not ahead is abandoned.
    """

    patience: eqx.AbstractClassVar[int]

    @property
    @abc.abstractmethod
    def margin(self) -> Scalar | float:
        """The share of the loss by which a descent that has not converged must lead, to win."""

    @abc.abstractmethod
    def begin(self) -> Beginning: ...

    @abc.abstractmethod
    def start(self, starts: Any, number: Int[Array, ""], best: Any) -> Array:
        """Where a descent starts. It may draw on the best answer so far."""

    @abc.abstractmethod
    def iterate(
        self, descent: Any, fresh: Flag, number: Count, start: Callable[[], Array]
    ) -> tuple[Any, Any]:
        """The next state and its answer. If `fresh`, the descent of this number begins."""

    @abc.abstractmethod
    def standing(self, answer: Any) -> Standing: ...

    @abc.abstractmethod
    def ending(self, descent: Any, answer: Any, ahead: Flag) -> Code:
        """A code from `status`. One that is not `ahead` of the best may end on a looser test."""

    def is_back_at(self, answer: Any, best: Any) -> Flag:
        """Whether an answer that is behind is so near the best optimum that it can end there."""
        return jnp.array(False)

    @abc.abstractmethod
    def outcome(self, starts: Any, best: Any) -> Outcome:
        """Its `optima` are those of any descents that were made to choose the starts."""

    @abc.abstractmethod
    def lagrangian(self, best: Any, plan: Plan) -> Callable[[Stages], Scalar]:
        """A function of the lowered problem that has the optimal loss's first derivatives."""

    @abc.abstractmethod
    def starting_at(self, starts: Any, point: Array) -> Any:
        """The starts, with a point in this solver's own unknowns in place of the first."""


class SearchState(NamedTuple):
    """The descent under way, and the best answer of those that have ended.

    Attributes:
        iterations: Of this descent.
        code: How the best one ended.
        optima: The loss at which each ended; infinite if it was abandoned or is yet to come.
        ended: How many have.
    """

    descent: Any
    iterations: Int[Array, ""]
    best: Any
    code: Code
    starts: Any
    optima: Float[Array, " descent"]
    ended: Int[Array, ""]


def first_state(stages: Stages, local: AbstractLocalSolver) -> SearchState:
    starts, descents, descent, answer = local.begin()
    optima = jnp.full(descents, jnp.inf, stages.step.dtype)
    zero = jnp.array(0)
    return SearchState(descent, zero, answer, jnp.array(status.RUNNING), starts, optima, zero)


class AbstractSearch(AbstractSolver):
    """A solver that makes `restarts` descents after the first, which is from any `start`."""

    start: eqx.AbstractVar[Any]
    restarts: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def local_solver(self, stages: Stages) -> AbstractLocalSolver: ...

    def init(self, problem: AnyForm) -> SearchState:
        stages = lower(problem)
        return first_state(stages, self.local_solver(stages))

    def step(
        self, problem: AnyForm, state: SearchState, iteration: Iteration
    ) -> tuple[SearchState, Scalar, Ending]:
        local = self.local_solver(lower(problem))
        first = state.ended == 0
        descent, answer = local.iterate(
            state.descent,
            state.iterations == 0,
            state.ended,
            lambda: local.start(state.starts, state.ended, state.best),
        )
        iterations = state.iterations + 1

        found = local.standing(answer)
        to_beat = local.standing(state.best)
        leads = first | found.beats(to_beat, local.margin)
        ahead = leads | found.beats(to_beat, 0.0)
        last = iteration + 1 >= self.max_iterations
        abandoned = last | (~leads & (iterations >= local.patience))
        is_found_again = ~ahead & local.is_back_at(answer, state.best)
        code = jnp.where(is_found_again, status.CONVERGED, local.ending(descent, answer, ahead))
        code = jnp.where((code == status.RUNNING) & abandoned, status.MAX_ITERATIONS, code)
        ends = code != status.RUNNING
        converged = code == status.CONVERGED

        wins = (leads & ends) | (ahead & converged)
        # A branch, since `where` would copy a whole run in every iteration.
        best, best_code = jax.lax.cond(
            wins, lambda: (answer, code), lambda: (state.best, state.code)
        )
        counts = converged | (leads & found.feasible)
        optima = state.optima.at[state.ended].set(jnp.where(counts, found.loss, jnp.inf))
        ended = jnp.where(ends, state.ended + 1, state.ended)
        iterations = jnp.where(ends, 0, iterations)

        onward = SearchState(descent, iterations, best, best_code, state.starts, optima, ended)
        loss = jnp.where(leads, found.loss, local.standing(best).loss)
        return onward, loss, jnp.where(last | (ended == len(optima)), best_code, status.RUNNING)

    def finish(self, problem: AnyForm, state: SearchState) -> Any:
        stages = lower(problem)
        return after_history(stages.problem, self.outcome_of(stages, state).plan)

    def outcome_of(self, stages: Stages, state: SearchState) -> Outcome:
        local = self.local_solver(stages)
        outcome = local.outcome(state.starts, state.best)
        optima = (
            state.optima if outcome.optima is None else jnp.append(state.optima, outcome.optima)
        )
        optima = jnp.where(jnp.isfinite(optima), optima, local.standing(state.best).loss)
        return outcome._replace(optima=optima, cut_short=state.ended < len(state.optima))

    def lagrangian_of(
        self, problem: Problem, state: SearchState, plan: Plan
    ) -> Callable[[Problem], Scalar]:
        lagrangian = self.local_solver(lower(problem)).lagrangian(state.best, plan)
        return lambda moved: lagrangian(lower(moved))

    def warm_started(self, plan: Any) -> AbstractSolver:
        if isinstance(plan, AbstractPolicy):
            return super().warm_started(plan)
        kind: Any = type(self)
        # A copy, since the constructor would take the defaults that it has filled in for choices.
        warm = copy.copy(self)
        vars(warm).update(start=kind(start=plan).start, restarts=self.restarts or 0)
        return warm
