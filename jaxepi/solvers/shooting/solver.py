"""The options that the two constrained solvers share."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from ..._arrays import Numbers, floats
from ...control.lowered.stages import Stages
from ...control.plan import Plan, ahead, as_plan
from ...control.problem import Problem
from ...errors import check_count, check_seed
from ...models.base import Scalar
from ..search import AbstractSearch
from .program import Program


class AbstractConstrainedSolver(AbstractSearch):
    """A search over the programme of a problem. It can solve any."""

    tolerance: Scalar | None
    start: Plan | None
    _iterations: int | None = eqx.field(static=True)
    restarts: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def _set_options(
        self,
        tolerance: ArrayLike | None,
        max_iterations: int | None,
        start: Plan | Numbers | None,
        restarts: int | None,
        seed: int,
    ) -> None:
        if start is not None and not isinstance(start, Plan):
            start = Plan(floats("start", start))
        if max_iterations is not None:
            max_iterations = check_count("max_iterations", max_iterations)
        self.tolerance = (
            None if tolerance is None else floats("tolerance", tolerance, positive=True)
        )
        self.start = start
        self._iterations = max_iterations
        self.restarts = None if restarts is None else check_count("restarts", restarts, 0, 1000)
        self.seed = check_seed(seed)

    @property
    def max_iterations(self) -> int:
        if self._iterations is not None:
            return self._iterations
        return self._usual_iterations()

    @abc.abstractmethod
    def _usual_iterations(self) -> int: ...

    def check_options(self, problem: Problem) -> None:
        if self.start is not None:
            as_plan(problem, self.start)

    def _local_options(self, stages: Stages, costly: bool) -> dict[str, Any]:
        """The fields of the local solver. A costly problem has no restarts by default."""
        problem = stages.problem
        given = None if self.start is None else ahead(problem, as_plan(problem, self.start))
        only_one = costly or problem.uncertainty is not None or given is not None
        return {
            "program": Program.of(stages),
            "given": given,
            "restarts": 0 if self.restarts is None and only_one else self.restarts,
            "seed": self.seed,
        }
