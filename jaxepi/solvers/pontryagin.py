"""The paper's Algorithm 1: a forward-backward sweep."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import floats, select
from ..control.lowered.base import Observation
from ..control.lowered.closed_loop import run_policy
from ..control.lowered.reserve import with_reserve
from ..control.lowered.rollout import Rollout, feasible_sets, rollout
from ..control.lowered.stages import Stages, lower
from ..control.plan import Allocations, Plan, after_history
from ..control.problem import Problem, problem_of
from ..control.sensitivity.adjoint import Adjoint, backward, check_adjoint, switching_function
from ..control.sensitivity.optimality import kkt_residual, price_of_stock
from ..errors import check_count
from ..models.base import Allocation, Scalar
from . import status
from .base import MOST_GAP_CONVERGED, AbstractSolver, AnyForm, Ending, Iteration, Outcome
from .open_loop import check_supplies_alone
from .rules import Uniform

_PATIENCE = 16


class _State(NamedTuple):
    latest: Rollout
    best: Rollout
    recent_losses: Float[Array, " patience"]
    best_iteration: Int[Array, ""]


class PontryaginSweep(AbstractSolver):
    """Algorithm 1 of Xia, Böttcher and Chou (arXiv:2107.13709), with the costates corrected.

    From uniform allocation, it steps the costates back, then runs forward and at each step
    minimises the Hamiltonian at the *new* state by sort-and-fill. It can only choose corners of
    the budget set and, like the paper, leaves out the multiplier of the cap on doses, so it may
    cycle. It reports that when a loss comes round again or 16 sweeps bring no new best. If the
    sweeps agree on a plan whose gap is over 1e-3, its status is `settled`, and not `converged`.

    Args:
        tolerance: Stop when two sweeps' losses differ by no more than this (ε).
        max_iterations: The most sweeps.
        adjoint: `"costates"`, `"autodiff"`, or `"auto"` for the first where the model has them.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.TestingModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(100), initial_infected=5, days=100, step=1)
        >>> je.solve(problem, je.PontryaginSweep()).allocation[0, 0].round().tolist()
        [100.0, 0.0]
    """

    name: ClassVar[str] = "pontryagin"
    tolerance: Scalar
    max_iterations: int = eqx.field(static=True)
    adjoint: Adjoint = eqx.field(static=True)

    def __init__(
        self, *, tolerance: ArrayLike = 1e-9, max_iterations: int = 100, adjoint: Adjoint = "auto"
    ):
        check_adjoint(adjoint)
        self.tolerance = floats("tolerance", tolerance)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.adjoint = adjoint

    def check_options(self, problem: Problem) -> None:
        check_supplies_alone(problem, f"The solver {self.name!r}", self.adjoint)

    def init(self, problem: AnyForm) -> _State:
        stages = lower(problem).open_loop
        run = run_policy(stages, Uniform().prepare(problem_of(stages)))
        return _State(run, run, jnp.full(_PATIENCE, jnp.inf, run.loss.dtype), jnp.array(0))

    def step(
        self, problem: AnyForm, state: _State, iteration: Iteration
    ) -> tuple[_State, Scalar, Ending]:
        stages = lower(problem).open_loop
        old = state.latest
        value, _, costates = backward(stages, old, self.adjoint)
        prices = price_of_stock(stages, feasible_sets(stages, old), value)

        def decide(
            observation: Observation, given: tuple, _: None
        ) -> tuple[Allocation, None, None]:
            allocation, costate, price = given
            worth = switching_function(stages, self.adjoint, observation, allocation, costate)
            return observation.feasible.vertex(worth - price[:, None]), None, None

        inputs = old.allocation, costates, prices
        run = with_reserve(stages, lambda kept: rollout(kept, decide, inputs)[0])
        better = run.loss < state.best.loss
        best_iteration = jnp.where(better, iteration, state.best_iteration)
        settled = jnp.abs(run.loss - old.loss) <= self.tolerance
        returned = jnp.any(jnp.abs(run.loss - state.recent_losses) <= self.tolerance) & ~better
        cycling = returned | (iteration - best_iteration >= _PATIENCE)
        code = jnp.select([settled, cycling], [status.CONVERGED, status.CYCLING], status.RUNNING)
        recent = jnp.roll(state.recent_losses, 1).at[0].set(old.loss)
        best = select(better, run, state.best)
        return _State(run, best, recent, best_iteration), run.loss, code

    def finish(self, problem: AnyForm, state: _State) -> Allocations:
        return after_history(lower(problem).problem, Plan(state.best.allocation)).allocation

    def outcome_of(self, stages: Stages, state: _State) -> Outcome:
        kkt = kkt_residual(stages.open_loop, state.best, self.adjoint)
        short = kkt.gap > MOST_GAP_CONVERGED
        return Outcome(Plan(state.best.allocation), kkt.gap, kkt.marginal_value, short=short)
