"""What `solve` returns."""

from typing import TYPE_CHECKING

from .control.lowered.trajectory import OutcomeFigures
from .solvers.result import Result

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Solution(Result):
    """A plan, what it leads to, and how far it can be trusted.

    Attributes:
        problem: What was solved.
        trajectory: The epidemic under the plan. From `OnGraph`, that of over 3,000,000 steps ×
            people has the degree classes as its groups.
        gap: The share of the loss that the best feasible change would save, to first order.
            Zero certifies a stationary point, not a global optimum. A list of people and a tuned
            trigger rule have no gap. Nor have they a marginal value, or a supply with an order.
        marginal_value: The cost that one more unit would avert at each step, by resource. By
            default that is infections, discounted as the loss is.
        status: How the solve ended.
        iterations: How many iterations it took.
        history: The loss after each iteration. In a traced solve it has `max_iterations` entries,
            and the last loss repeats to fill them.
        policy: The controller or the `PriorityList` behind the plan, if the solver makes one.
        optima: From the default solvers, the loss at which each descent ended. One that was
            abandoned, or never begun, repeats the best.
        prices: From the two constrained solvers, the `Prices` of the limits. If the plan breaks its
            constraints, these and `marginal_value` are NaN.
        solver: The solver's name.
        continuous_loss: Beside a calendar of tiers, the loss if any strengths were allowed.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> solution = je.solve(problem)
        >>> round(float(solution.marginal_value[0, 0]), 1)  # Averted by one more dose on day 0.
        1.6
        >>> solution.to_xarray()["allocation"].dims
        ('time', 'resource', 'group')
    """

    @property
    def outcomes(self) -> dict[str, OutcomeFigures]:
        """Each outcome's `total`, `peak`, `peak_day` and `by_group`, from `plan_from` on."""
        return self.trajectory.outcomes

    # These import on use, so that solving loads no file or plotting library.
    def to_xarray(self) -> "xarray.Dataset":
        """The plan, its trajectories and those of the fixed rules, as `result.nc` holds them."""
        from .results.record import record_of

        return record_of(self).to_xarray()

    def plot(self) -> "Figure":
        """A heat map of the allocation, and the objective against the fixed rules."""
        from .report.figures import plan_figure
        from .results.record import record_of

        return plan_figure(record_of(self, simplify=False))

    def _repr_html_(self) -> str | None:
        from .report.page import notebook_html
        from .results.record import record_of

        return None if self.loss.ndim else notebook_html(record_of(self, simplify=False))
