"""The default solver: projected gradient descents from several starts."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..._arrays import Numbers, floats, ratio
from ...control.adjoint import Adjoint, check_adjoint
from ...control.integrate import Plan, Rollout, feasible_sets, replay
from ...control.optimality import KKTResidual
from ...control.problem import Problem, plan_shape, with_steps
from ...control.simulate import as_plan
from ...errors import InputError, check_count
from ...models.base import Scalar
from .. import status
from ..base import AbstractSolver, Ending, Iteration, Outcome
from ..loop import run_to_end
from .descent import Descent, descend
from .projection import highest_rate
from .starts import Starts, choose_starts

_COARSE_STEPS = 150
_COARSE_ITERATIONS = 200
_CELLS_WORTH_COARSENING = 1_000_000


class _Incumbent(NamedTuple):
    """The best plan of the descents that have ended, and how its descent ended."""

    run: Rollout
    kkt: KKTResidual
    code: Int[Array, ""]


class _State(NamedTuple):
    descent: Descent
    incumbent: _Incumbent
    starts: Starts
    ended: Int[Array, ""]


class ProjectedGradient(AbstractSolver):
    """Descend from the best fixed rule until the optimality gap closes. This is the default.

    The unknowns are rates per eligible person. They are projected onto the limits inside the
    forward pass, so every iterate is feasible even where a cap follows the state, and the cap's
    multiplier enters the costates. Only a lower loss is accepted.

    Args:
        tolerance: Stop at this optimality gap.
        max_iterations: The most trial plans, over all descents.
        adjoint: `"costates"`, `"autodiff"`, or `"auto"` for the first where the model has them.
        start: One more plan to try at the start, in units a day.
        coarsen: Without a `start`, get one by solving with steps this many times longer. That is
            several times faster, but compiles a second program. 1 turns it off. The default
            leaves 150 steps or more, and is off below 600 steps.
    """

    name: ClassVar[str] = "projected-gradient"
    tolerance: Scalar
    start: Plan | None
    max_iterations: int = eqx.field(static=True)
    adjoint: Adjoint = eqx.field(static=True)
    coarsen: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        tolerance: ArrayLike = 2e-4,
        max_iterations: int = 400,
        adjoint: Adjoint = "auto",
        start: Numbers | None = None,
        coarsen: int | None = None,
    ):
        check_adjoint(adjoint)
        self.tolerance = floats("tolerance", tolerance)
        self.start = None if start is None else floats("start", start)
        self.max_iterations = check_count("max_iterations", max_iterations, least=4)
        self.coarsen = None if coarsen is None else check_count("coarsen", coarsen)
        self.adjoint = adjoint

    def _for_one_solve(self, problem: Problem) -> "ProjectedGradient":
        steps, _, groups = plan_shape(problem)
        small = steps * groups < _CELLS_WORTH_COARSENING
        return dataclasses.replace(self, coarsen=1) if small and self.coarsen is None else self

    def _coarsening(self, problem: Problem) -> int:
        """How many times longer the steps of a first solve are. 1 means that there is none."""
        if self.start is not None:
            return 1
        factors = range(problem.steps // _COARSE_STEPS, 3, -1)
        factor = self.coarsen or next((n for n in factors if problem.steps % n == 0), 1)
        if problem.steps % factor:
            raise InputError(f"coarsen = {factor} does not divide the {problem.steps} steps.")
        return factor

    def _guess(self, problem: Problem) -> Plan | None:
        """Rates to try beside the fixed rules: the user's plan, or that of a coarser grid."""
        if self.start is not None:
            run = replay(problem, as_plan(problem, self.start))
            return ratio(run.allocation, feasible_sets(problem, run).eligible)
        if (factor := self._coarsening(problem)) == 1:
            return None
        solver = dataclasses.replace(self, max_iterations=_COARSE_ITERATIONS, coarsen=1)
        coarse = run_to_end(with_steps(problem, problem.steps // factor), solver)
        active = coarse.state.incumbent.kkt.active_set
        # Where the budget was spent, aim high, so that it is spent on the finer steps too.
        push = jnp.where(active.budget_spent[..., None] & ~active.at_min, highest_rate(problem), 0)
        return jnp.repeat(jnp.nan_to_num(active.rate + push), factor, axis=0)

    def init(self, problem: Problem) -> _State:
        descent, guess = Descent.begin(problem, self.adjoint), self._guess(problem)
        starts = choose_starts(
            problem, as_plan(problem, 0.0 if guess is None else guess), guess is not None
        )
        nothing = _Incumbent(descent.run, descent.kkt, jnp.array(status.RUNNING))
        return _State(descent, nothing, starts, jnp.array(0))

    def _starting_at(self, problem: Problem, state: _State, rates: Numbers) -> _State:
        """A first state whose first descent is from these rates."""
        tiers = state.starts.tiers.at[0].set(jnp.nan)
        return state._replace(starts=Starts(as_plan(problem, rates), tiers))

    def step(
        self, problem: Problem, state: _State, iteration: Iteration
    ) -> tuple[_State, Scalar, Ending]:
        descent, incumbent, starts, ended = state
        descent = descend(problem, descent, lambda: starts.rates(problem, ended), self.adjoint)
        loss = descent.run.loss
        leads = (ended == 0) | (loss < incumbent.run.loss - self.tolerance * jnp.abs(loss))
        last = iteration + 1 >= self.max_iterations
        code = jnp.select(
            [descent.kkt.gap <= self.tolerance, descent.search.failed | ~jnp.isfinite(loss), last],
            [status.CONVERGED, status.STALLED, status.MAX_ITERATIONS],
            status.RUNNING,
        )
        ends = code != status.RUNNING
        found = _Incumbent(descent.run, descent.kkt, code)
        incumbent = jax.lax.cond(ends & leads, lambda: found, lambda: incumbent)
        descent = descent._replace(iterations=jnp.where(ends, 0, descent.iterations))
        ended = jnp.where(ends, ended + 1, ended)
        code = jnp.where(last | (ended == len(starts.tiers)), incumbent.code, status.RUNNING)
        best = jnp.where(leads, loss, incumbent.run.loss)
        return _State(descent, incumbent, starts, ended), best, code

    def finish(self, problem: Problem, state: _State) -> Plan:
        return state.incumbent.run.allocation

    def _postprocess(self, problem: Problem, state: _State) -> Outcome:
        return Outcome(state.incumbent.run, state.incumbent.kkt)
