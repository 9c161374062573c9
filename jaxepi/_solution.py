"""What a solver returns."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float, Int

from .control.integrate import Plan
from .control.prices import PerStepResource
from .control.problem import Problem
from .control.simulate import AbstractPolicy, Trajectory
from .models.base import Scalar
from .solvers.status import Status

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Solution(eqx.Module):
    """A plan, what it leads to, and how far it can be trusted.

    Attributes:
        problem: What was solved.
        trajectory: The epidemic under the plan.
        gap: The share of the loss that the best feasible change would save, to first order.
            Zero certifies a stationary point, not a global optimum.
        marginal_value: The cost that one more unit would avert at each step, by resource. By
            default that is infections, discounted as the loss is.
        status: How the solve ended.
        iterations: How many iterations it took.
        history: The loss after each iteration. In a traced solve it has `max_iterations` entries,
            and the last loss repeats to fill them.
        policy: The controller behind the plan, if the solver makes one.
        solver: The solver's name.
    """

    problem: Problem
    trajectory: Trajectory
    gap: Scalar
    marginal_value: PerStepResource
    status: Status
    iterations: Int[Array, ""]
    history: Float[Array, " iteration"]
    policy: AbstractPolicy | None
    solver: str = eqx.field(static=True)

    @property
    def loss(self) -> Scalar:
        """The discounted objective, divided by the population."""
        return self.trajectory.loss

    @property
    def allocation(self) -> Plan:
        """Units a day, by step, resource and group."""
        return self.trajectory.allocation

    @property
    def infected_fraction(self) -> Scalar:
        """New infections by the last day, as a share of the population."""
        return self.trajectory.infected_fraction

    # These reach outwards, so they import on use and the numerical code stays free of both.
    def to_xarray(self) -> "xarray.Dataset":
        """The plan, its trajectories and those of the fixed rules, as `result.nc` holds them."""
        from .results.record import record_of

        return record_of(self).to_xarray()

    def plot(self) -> "Figure":
        """A heat map of the allocation, and infections against the fixed rules."""
        from .results.record import record_of
        from .report.figures import plan_figure

        return plan_figure(record_of(self))

    def _repr_html_(self) -> str | None:
        from .results.record import record_of
        from .report.page import notebook_html

        return None if self.loss.ndim else notebook_html(record_of(self))
