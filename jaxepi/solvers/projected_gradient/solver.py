"""The default solver: projected gradient descents from several starts."""

import dataclasses
import math
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._arrays import Numbers, floats, ratio
from ...control.definition import (
    AbstractProblem,
    draw_count,
    has_many_unknowns,
    plan_shape,
    with_steps,
)
from ...control.lowered.periods import Periods
from ...control.lowered.stages import Stages, lower
from ...control.objective import counts_infections
from ...control.plan import Allocations, Plan, ahead, as_allocations, with_empty_past
from ...control.problem import Problem
from ...control.sensitivity.adjoint import Adjoint, check_adjoint
from ...errors import InputError, check_count, check_seed
from ...models.base import Scalar
from ..base import AnyForm
from ..loop import run_to_end
from ..open_loop import check_supplies_alone
from ..search import AbstractSearch, SearchState
from .local import GradientDescent, free_stages
from .starts import Coarse, aiming_at, batch_size

USUAL_GAP = 2e-4
# With many unknowns, the last digits take most of the time, and move the loss by about 0.05%.
_GAP_OF_MANY = 1e-2
# The restarts times the unknowns that a default search may cost.
_SEARCH_CELLS = 100_000
_USUAL_RESTARTS = 12
_FEW_GROUPS = 8
_ITERATIONS_A_RESTART = 150
_COARSE_STEPS = 150
_COARSE_ITERATIONS = 200
_COARSENING_IN_PERIODS = 4
_CELLS_WORTH_COARSENING = 100_000


class ProjectedGradient(AbstractSearch):
    """Descend from several starts until the optimality gap closes, and keep the best.

    It is the default for problems with no measures, capacities or constraints. With
    `decision_days`, it is the default above 100 groups. An amount is then capped as a fixed rule's
    is, a little below what the eligible could take until the end of its period.

    The problem is not convex: serving some regions fully can beat serving all alike, and slowing
    the spread and protecting those at risk can each be a local optimum. So the fixed rules, subsets
    of the groups and random orders of priority are first run in batches. Descents then start from
    the best of them, from others that differ most, and from perturbations of the best optimum.

    The unknowns are rates per eligible person. They are projected onto the limits inside the
    forward pass, so every iterate is feasible even where a cap follows the state, and the cap's
    multiplier enters the costates. Only a lower loss is accepted.

    Args:
        tolerance: Stop at this optimality gap. The default is 2e-4, or 1e-2 with over 256 groups
            and 10,000 unknowns. The loss is usually far nearer than the gap.
        max_iterations: The most trial plans, over all descents. The default is 400, and 150 more
            for each restart.
        adjoint: `"costates"`, `"autodiff"`, or `"auto"` for the first where the model has them.
        start: A `Plan`, or units a day, to descend from first. The other descents follow it.
        coarsen: Without a `start`, get one by solving with steps this many times longer. That is
            several times faster, but compiles a second program. 1 turns it off. The default
            leaves 150 steps or more, and is off below 600 steps. Above 50,000 steps × resources ×
            groups, the restarts are made on the longer steps too. With `decision_days`, the default
            is 4 with over 256 groups and 10,000 unknowns, and off otherwise.
        restarts: The effort of the search: descents after the first. The default is 12. With over
            8 groups, it falls to 1 or 2 as steps × resources × groups grows from 8,000 to 50,000.
            With draws or `decision_days` it is 2, or 0 with over 8 groups.
        seed: The random seed of the search.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> solution = je.solve(problem, je.ProjectedGradient(tolerance=1e-3))
        >>> bool(solution.gap <= 1e-3)
        True
    """

    name: ClassVar[str] = "projected-gradient"
    tolerance: Scalar | None
    start: Allocations | None
    max_iterations: int = eqx.field(static=True)
    adjoint: Adjoint = eqx.field(static=True)
    coarsen: int | None = eqx.field(static=True)
    restarts: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        tolerance: ArrayLike | None = None,
        max_iterations: int | None = None,
        adjoint: Adjoint = "auto",
        start: Plan | Numbers | None = None,
        coarsen: int | None = None,
        restarts: int | None = None,
        seed: int = 0,
    ):
        check_adjoint(adjoint)
        self.tolerance = None if tolerance is None else floats("tolerance", tolerance)
        start = start.allocation if isinstance(start, Plan) else start
        self.start = None if start is None else floats("start", start)
        self.coarsen = None if coarsen is None else check_count("coarsen", coarsen)
        self.restarts = None if restarts is None else check_count("restarts", restarts, 0, 1000)
        if max_iterations is None:
            expected = _USUAL_RESTARTS if restarts is None else restarts
            max_iterations = 400 + _ITERATIONS_A_RESTART * expected
        self.max_iterations = check_count("max_iterations", max_iterations, least=4)
        self.adjoint = adjoint
        self.seed = check_seed(seed)

    def check_options(self, problem: Problem) -> None:
        check_supplies_alone(
            problem, f"The solver {self.name!r}", self.adjoint, but="decision_days"
        )

    def for_one_solve(self, problem: Problem) -> "ProjectedGradient":
        """A coarse solve takes longer to compile than it saves, unless the problem is large."""
        steps, _, groups = plan_shape(problem)
        small = steps * groups < _CELLS_WORTH_COARSENING
        return dataclasses.replace(self, coarsen=1) if small and self.coarsen is None else self

    def scratch_size(self, problem: Problem, rows: int) -> int:
        steps, resources, groups = plan_shape(problem)
        rows *= draw_count(problem)
        return batch_size(plan_shape(problem)) * steps * groups * (rows + 3 * resources + 3)

    def _gap(self, problem: AbstractProblem) -> Scalar:
        if self.tolerance is not None:
            return self.tolerance
        return floats("tolerance", _GAP_OF_MANY if has_many_unknowns(problem) else USUAL_GAP)

    def _coarsening(self, problem: AbstractProblem) -> int:
        """How many times longer the steps of a first solve are. 1 means that there is none."""
        if self.start is not None:
            return 1
        if problem.grid.period:
            usual = min(_COARSENING_IN_PERIODS, -(-problem.grid.period // 2))
            return self.coarsen or (usual if has_many_unknowns(problem) else 1)
        factors = range(problem.steps // _COARSE_STEPS, 3, -1)
        factor = self.coarsen or next((n for n in factors if problem.steps % n == 0), 1)
        if problem.steps % factor:
            raise InputError(f"coarsen = {factor} does not divide the {problem.steps} steps.")
        # A long step that is partly past counts as past, which may leave none to plan.
        return factor if problem.steps - problem.grid.earliest >= factor else 1

    def _restarts(self, problem: AbstractProblem) -> int:
        if self.restarts is not None:
            return self.restarts
        few = len(problem.model.population.labels) <= _FEW_GROUPS
        if problem.uncertainty is not None or problem.grid.period:  # Each descent costs far more.
            return 2 if few else 0
        if few:
            return _USUAL_RESTARTS
        least = 1 if counts_infections(problem.objective) else 2
        return int(np.clip(_SEARCH_CELLS // math.prod(plan_shape(problem)), least, _USUAL_RESTARTS))

    def _coarse_solve(self, stages: Stages, factor: int, restarts: int) -> Coarse:
        problem = stages.problem
        iterations = _COARSE_ITERATIONS + _ITERATIONS_A_RESTART * restarts
        options = {"tolerance": self._gap(problem), "max_iterations": iterations}
        options |= {"restarts": restarts, "adjoint": self.adjoint, "seed": self.seed}
        if problem.grid.period:
            coarse = stages
            solver = _CoarseInPeriods(coarsen=factor, **options)
        else:
            coarse = lower(with_steps(problem, problem.steps // factor))
            solver = ProjectedGradient(coarsen=1, **options)
        state, _, _, history = run_to_end(coarse, solver)
        loss = state.best.loss
        optima = jnp.where(jnp.isfinite(state.optima), state.optima, loss)
        excess = ratio(jnp.sort(optima)[1:] - loss, jnp.abs(loss))
        rates = aiming_at(stages, state.best.kkt.active_set)
        if not problem.grid.period:
            finer = jnp.repeat(with_empty_past(coarse.problem, rates), factor, axis=0)
            rates = ahead(problem, finer)
        return Coarse(rates, loss, history[0] - loss, excess)

    def local_solver(self, stages: Stages) -> GradientDescent:
        problem = stages.problem
        restarts = self._restarts(problem)
        factor = self._coarsening(problem)
        coarse = None
        if factor > 1:
            large = math.prod(plan_shape(problem)) > _SEARCH_CELLS / 2
            coarse_restarts = restarts if large else 0
            coarse = partial(self._coarse_solve, stages, factor, coarse_restarts)
            restarts -= coarse_restarts
        given = None if self.start is None else ahead(problem, as_allocations(problem, self.start))
        return GradientDescent(
            free_stages(stages),
            self._gap(problem),
            given,
            coarse,
            self.adjoint,
            restarts,
            self.seed,
        )

    def finish(self, problem: AnyForm, state: SearchState) -> Allocations:
        return super().finish(problem, state).allocation


class _CoarseInPeriods(ProjectedGradient):
    """The coarse solve of a problem with decision periods, which has the same unknowns."""

    def local_solver(self, stages: Stages) -> GradientDescent:
        problem = stages.problem
        periods = Periods(stages.open_loop, self.coarsen or 1)
        options = self.adjoint, self._restarts(problem), self.seed
        return GradientDescent(periods, self._gap(problem), None, None, *options)
