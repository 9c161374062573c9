"""The constrained solver that takes Newton steps."""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._arrays import Numbers, floats
from ...compiling.programs import shapes_only
from ...control.definition import AbstractProblem, draw_count, refuse_chance, run_size
from ...control.lowered.stages import Stages, lower
from ...control.plan import Plan
from ...control.problem import Problem
from ...errors import position
from ..shooting.program import Program
from ..shooting.solver import AbstractConstrainedSolver
from . import newton
from .conjugate_gradients import by_conjugate_gradients, residuals_kept
from .local import NewtonDescent

Hessian = Literal["auto", "blocks", "products"]

_LARGEST_BLOCK = 300
_MOST_IN_BLOCKS = 50_000_000
_LARGEST_CONDENSED = 1500


class InteriorPoint(AbstractConstrainedSolver):
    """A primal-dual interior-point method with exact second derivatives.

    It solves any problem but one with a `chance`.
    It is the default for small ones with measures, capacities, constraints or `decision_days`.
    Where the constraints cannot be met, its status is `infeasible`, and its plan has the least sum
    of each excess, as a share of its limit, plus five times its square.

    Args:
        tolerance: Stop at this optimality gap, which adds up the residuals of the KKT conditions.
            The default is 1e-6, or 1e-3 in float32 or with `"products"`.
        max_iterations: The most Newton steps, over all descents. The default is 200 for each.
        start: A `Plan`, or units a day, to descend from first.
        restarts: Descents after the first. They start from the fixed rules, and then at random.
            The default is one for each further rule, or 2 if a measure has a total.
            It is none with draws, `start` or
            `"products"`.
        hessian: `"blocks"` forms one for each decision period, and solves by a Riccati recursion,
            or with draws by condensing.
            `"products"` uses Hessian-vector products in conjugate gradients, which takes little
            memory. `"auto"` forms blocks of up to 300 rows: (compartments + resources) × groups.
        seed: The random seed of the restarts.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6, total=10)}
        >>> problem = je.Problem(
        ...     model, measures=measures, initial_infected=5, days=70, step=1, decision_days=7
        ... )
        >>> solution = je.solve(problem, je.InteriorPoint())
        >>> str(solution.status), round(float(solution.strength.sum()), 1)
        ('converged', 10.0)
    """

    name: ClassVar[str] = "interior-point"
    hessian: Hessian = eqx.field(static=True)

    def __init__(
        self,
        *,
        tolerance: ArrayLike | None = None,
        max_iterations: int | None = None,
        start: Plan | Numbers | None = None,
        restarts: int | None = None,
        hessian: Hessian = "auto",
        seed: int = 0,
    ):
        position("hessian", hessian, ("auto", "blocks", "products"))
        self.hessian = hessian
        self._set_options(tolerance, max_iterations, start, restarts, seed)

    def check_options(self, problem: Problem) -> None:
        refuse_chance(problem, "The interior-point method")
        super().check_options(problem)

    def _usual_iterations(self) -> int:
        restarts = 2 if self.restarts is None else self.restarts
        return NewtonDescent.patience * (1 + restarts)

    def _forms_blocks(self, problem: AbstractProblem) -> bool:
        return forms_blocks(problem) if self.hessian == "auto" else self.hessian == "blocks"

    def scratch_size(self, problem: Problem, rows: int) -> int:
        periods, carry, decisions, _ = _sizes(problem)
        run = draw_count(problem) * run_size(problem)
        if not self._forms_blocks(problem):
            unknowns = periods * decisions
            return 150 * run + 2 * unknowns * residuals_kept(unknowns)
        size = carry + decisions
        share = min(newton.periods_at_once(problem.grid.period or 1, size) / periods, 1.0)
        return int(run * size * (8 + 40 * share))

    def local_solver(self, stages: Stages) -> NewtonDescent:
        problem = stages.problem
        blocks = self._forms_blocks(problem)
        if not blocks:
            expand = by_conjugate_gradients
        elif problem.uncertainty is None:
            expand = newton.by_riccati
        else:
            expand = newton.by_condensing
        tolerance = self.tolerance
        if tolerance is None:
            tolerance = floats("tolerance", 1e-6 if blocks and problem.step.itemsize == 8 else 1e-3)
        options = self._local_options(stages, costly=not blocks)
        return NewtonDescent(**options, tolerance=tolerance, expand=expand)


class _Sizes(NamedTuple):
    """How many periods there are, and how many of the others each has."""

    periods: int
    carry: int
    decisions: int
    rows: int


@shapes_only
def _shapes(problem: AbstractProblem) -> tuple[Array, Array, Array]:
    program = Program.of(lower(problem))
    return program.periods.ranges, jnp.zeros(program.carry_size), program.in_use


def _sizes(problem: AbstractProblem) -> _Sizes:
    ranges, carry, rows = _shapes(problem)
    return _Sizes(len(ranges), len(carry), ranges.shape[1], rows.shape[-1])


def forms_blocks(problem: AbstractProblem) -> bool:
    """Whether a Hessian for each period is small enough to form."""
    periods, carry, decisions, rows = _sizes(problem)
    size = carry + decisions
    fits = size <= _LARGEST_BLOCK and periods * size * (size + rows) <= _MOST_IN_BLOCKS
    if problem.uncertainty is None:
        return fits
    kept = draw_count(problem) * periods * size * (carry + rows) * problem.step.itemsize
    condensable = periods * decisions <= _LARGEST_CONDENSED
    return fits and condensable and kept <= problem.uncertainty.memory_limit
