"""How a solve ended."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import on_host, traced
from ..errors import position

_MESSAGES = {
    "running": "The solver has not finished.",
    "converged": "The solver met its tolerance. That marks a stationary point, which need not be "
    "the global optimum.",
    "fixed-rule": "The plan follows a fixed rule and is not optimised.",
    "trained": "Training finished. The gap says how far the policy's plan is from stationary.",
    "max-iterations": "The solver ran out of iterations and returns its best plan. Raise "
    "max_iterations to go on.",
    "stalled": "The solver could lower the loss no further, short of its tolerance, and returns "
    "its best plan. Use float64, a shorter step or a looser tolerance.",
    "cycling": "The sweep is cycling between plans and returns the best of them. The default "
    "solver does not cycle.",
    "step-too-long": "People went negative or the loss is not finite. Use a shorter step.",
    "infeasible": "The solver found no plan that meets the constraints, and returns the one that "
    "comes closest. `jaxepi needs` finds the supply that would meet them.",
    "played": "The plan did best among the candidates that were played on the graph.",
    "settled": "The method can go no further, but a better plan is near. The solver "
    '"augmented-lagrangian" can find it.',
}
# A status's code is its place here. Checkpoints hold the codes, so a new status goes last.
NAMES = tuple(_MESSAGES)
RUNNING = NAMES.index("running")
CONVERGED = NAMES.index("converged")
FIXED_RULE = NAMES.index("fixed-rule")
TRAINED = NAMES.index("trained")
MAX_ITERATIONS = NAMES.index("max-iterations")
STALLED = NAMES.index("stalled")
CYCLING = NAMES.index("cycling")
STEP_TOO_LONG = NAMES.index("step-too-long")
INFEASIBLE = NAMES.index("infeasible")
PLAYED = NAMES.index("played")
SETTLED = NAMES.index("settled")


def _is_ok(code: Any) -> Any:
    return (code == CONVERGED) | (code == FIXED_RULE) | (code == TRAINED) | (code == PLAYED)


class Status(eqx.Module):
    """How a solve ended. Compare it with a name, even under `jit`: `status == "converged"`.

    The names are `converged`, `fixed-rule`, `trained`, `max-iterations`, `stalled`, `cycling`,
    `settled`, `step-too-long`, `infeasible` and `played`.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> status = je.solve(problem, je.Uniform()).status
        >>> str(status), bool(status.ok)
        ('fixed-rule', True)
    """

    code: Int[Array, "*batch"]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        code = other.code if isinstance(other, Status) else position("status", other, NAMES)
        return self.code == code

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __str__(self) -> str:
        if traced(self.code):
            return "traced"
        return str(np.array(NAMES)[np.asarray(self.code)])

    def __repr__(self) -> str:
        return f"Status({self})"

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the solver did all that it was asked to."""
        return on_host(_is_ok, self.code)

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[str(self)]
