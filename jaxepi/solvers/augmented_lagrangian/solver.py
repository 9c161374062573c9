"""The constrained solver for large problems, and for those with draws."""

import copy
import math
from typing import ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from ..._arrays import Numbers, floats
from ...control.definition import AbstractProblem, draw_count, has_many_unknowns, run_size
from ...control.lowered.stages import Stages
from ...control.plan import Plan
from ...control.problem import Problem
from ...models.base import Scalar
from ..search import AbstractLocalSolver
from ..shooting.solver import AbstractConstrainedSolver
from .large import LargeDescent
from .local import MultiplierDescent
from .rounds import Rounds
from .working_set import needs_working_set

# Above this many steps × resources × groups, there are no restarts unless they are asked for.
_MOST_CELLS_RESTARTED = 10_000
# A gradient is cheap up to this many numbers in the runs of all draws.
_CHEAP_RUNS = 200_000
_POLISH = 20.0
# A gradient over a working set costs less than one over all the draws, but is not cheap.
_POLISH_OF_FEW = 2.0


class AugmentedLagrangian(AbstractConstrainedSolver):
    """The method of multipliers around L-BFGS. It solves any problem, by gradients alone.

    It is the default for problems with measures, capacities, constraints or `decision_days` that
    also have draws, many groups or over 8 compartments. An iteration costs one run and its adjoint.
    Where the constraints cannot be met, it ends as `InteriorPoint` does.

    With many draws, or a limit's `chance`, it descends in rounds on a few of the futures, and runs
    them all in between to choose those again. The solution's `iterations` then counts the rounds.

    Args:
        tolerance: Stop at this optimality gap, which adds up the residuals of the KKT conditions.
            The default is 1e-3, or 1e-2 in float32, and for a small problem up to 1,500 iterations
            go to making it 20 times less. A larger one that descends on a few of many draws aims
            at half of it. The loss is usually far nearer than the gap. With over 256 groups and
            10,000 unknowns, the default is to stop once the loss has levelled off.
        max_iterations: The most gradients, over all descents. The default is 5,000, and 1,000 more
            for each of any `restarts`.
        start: A `Plan`, or units a day, to descend from first.
        restarts: Descents after the first. They start from the fixed rules, and then at random.
            The default is one for each further rule, or 2 if a measure has a total.
            It is none with draws, `start`, or over 10,000
            steps × resources × groups.
        seed: The random seed of the restarts.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6, total=10)}
        >>> problem = je.Problem(
        ...     model, measures=measures, initial_infected=5, days=70, step=1, decision_days=7
        ... )
        >>> solution = je.solve(problem, je.AugmentedLagrangian())
        >>> str(solution.status), round(float(solution.strength.sum()), 1)
        ('converged', 10.0)
    """

    name: ClassVar[str] = "augmented-lagrangian"
    _aim: Scalar | None = eqx.field(repr=False)

    def __init__(
        self,
        *,
        tolerance: ArrayLike | None = None,
        max_iterations: int | None = None,
        start: Plan | Numbers | None = None,
        restarts: int | None = None,
        seed: int = 0,
    ):
        self._aim = None
        self._set_options(tolerance, max_iterations, start, restarts, seed)

    def _usual_iterations(self) -> int:
        return 5000 + MultiplierDescent.patience * (self.restarts or 0)

    def _gaps(self, problem: AbstractProblem) -> tuple[Scalar, Scalar]:
        """The gap that is enough, and the one that is aimed at."""
        if self.tolerance is not None:
            return self.tolerance, self.tolerance if self._aim is None else self._aim
        enough = 1e-3 if problem.step.itemsize == 8 else 1e-2
        if draw_count(problem) * run_size(problem) <= _CHEAP_RUNS:
            polish = _POLISH
        else:
            polish = _POLISH_OF_FEW if needs_working_set(problem) else 1.0
        return floats("tolerance", enough), floats("aim", enough / polish)

    def _stops_on_the_loss(self, problem: AbstractProblem) -> bool:
        return self.tolerance is None and has_many_unknowns(problem)

    def for_one_solve(self, problem: Problem) -> "AugmentedLagrangian":
        """With the defaults spelt out, it shares programs with the solve for the central guess."""
        if problem.uncertainty is None or self._stops_on_the_loss(problem):
            return self
        tolerance, aim = self._gaps(problem)
        spelt_out = copy.copy(self)
        vars(spelt_out).update(tolerance=tolerance, _aim=aim, restarts=self.restarts or 0)
        return spelt_out

    def scratch_size(self, problem: Problem, rows: int) -> int:
        return 60 * draw_count(problem) * run_size(problem)  # What reverse mode keeps.

    def local_solver(self, stages: Stages) -> AbstractLocalSolver:
        tolerance, aim = self._gaps(stages.problem)
        costly = math.prod(stages.plan_shape) > _MOST_CELLS_RESTARTED
        kind = LargeDescent if self._stops_on_the_loss(stages.problem) else MultiplierDescent
        local = kind(**self._local_options(stages, costly), tolerance=tolerance, aim=aim)
        return Rounds(local, self.max_iterations) if needs_working_set(stages.problem) else local
