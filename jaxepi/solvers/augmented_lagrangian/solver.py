"""The constrained solver for large problems, and for those with draws."""

import math
from typing import ClassVar

from ...control.definition import draw_count, run_size
from ...control.lowered.stages import Stages
from ...control.problem import Problem
from ..shooting.solver import AbstractConstrainedSolver
from .local import MultiplierDescent

# Above this many steps × resources × groups, there are no restarts unless they are asked for.
_MOST_CELLS_RESTARTED = 10_000


class AugmentedLagrangian(AbstractConstrainedSolver):
    """The method of multipliers around L-BFGS. It solves any problem, by gradients alone.

    It is the default for problems with measures, capacities, constraints or `decision_days` that
    also have draws, many groups or over 8 compartments. An iteration costs one run and its adjoint.
    Where the constraints cannot be met, it ends as `InteriorPoint` does.

    Args:
        tolerance: Stop at this optimality gap, which adds up the residuals of the KKT conditions.
            The default is 1e-3, or 1e-2 in float32. The loss is usually far nearer than that.
        max_iterations: The most gradients, over all descents. The default is 5,000, and 1,000 more
            for each of any `restarts`.
        start: A `Plan`, or units a day, to descend from first.
        restarts: Descents after the first. They start from the fixed rules, and then at random.
            The default is one for each further rule, and none with draws, `start`, or over 10,000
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

    def _usual_iterations(self) -> int:
        return 5000 + MultiplierDescent.patience * (self.restarts or 0)

    def for_one_solve(self, problem: Problem) -> "AugmentedLagrangian":
        """Its default spelt out, to share programs with the solve for the central guess."""
        if self.restarts is not None or problem.uncertainty is None:
            return self
        options = {"tolerance": self.tolerance, "start": self.start, "seed": self.seed}
        return AugmentedLagrangian(max_iterations=self._iterations, restarts=0, **options)

    def scratch_size(self, problem: Problem, rows: int) -> int:
        return 60 * draw_count(problem) * run_size(problem)  # What reverse mode keeps.

    def local_solver(self, stages: Stages) -> MultiplierDescent:
        tolerance = 1e-3 if stages.step.itemsize == 8 else 1e-2
        costly = math.prod(stages.plan_shape) > _MOST_CELLS_RESTARTED
        return MultiplierDescent(**self._local_options(stages, tolerance, costly))
