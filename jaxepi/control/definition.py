"""The fields of a problem, and what follows from them without running it.

`Problem` adds the checks, which do run it. So the code that runs a problem depends on this alone.
"""

import copy
from collections import OrderedDict
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import limits
from .._arrays import traced
from ..errors import InputError, listing
from ..models.base import AbstractModel, PerGroup, Scalar, State
from ..models.drift import Drift
from ..models.initial import initial_state, spread
from ..models.schedule import Schedule, Value
from .constraints import Constraint, chances
from .measures import Measure
from .objective import Objective
from .outcomes import Outcome
from .supply import Capacity, Stockpile, Supply
from .tiers.levels import Tiers
from .tiers.triggers import Triggers
from .time_grid import TimeGrid
from .uncertainty import Uncertainty


class History(NamedTuple):
    """The steps that are past, and their amounts and strengths, which are 0 at all others."""

    past: Bool[Array, " step"]
    allocation: Float[Array, "step resource group"]
    strength: Float[Array, "step measure"]

    def with_steps(self, steps: int) -> "History":
        """On a grid whose steps are a whole multiple of these, or a whole part."""
        if steps >= len(self.past):
            return History(*(jnp.repeat(part, steps // len(part), axis=0) for part in self))
        past, *rest = (part.reshape(steps, len(part) // steps, *part.shape[1:]) for part in self)
        return History(past.any(axis=1), *(part.mean(axis=1) for part in rest))


class AbstractProblem(eqx.Module):
    """What the user wrote. `Problem` says what each field means."""

    model: AbstractModel
    supplies: tuple[Supply, ...]
    initial_infected: Scalar | PerGroup
    discount: Scalar
    objective: Objective
    grid: TimeGrid
    initial: dict[str, Value]
    transmission: Value | Schedule | None
    drift: Drift | None
    layer_weights: dict[str, Value | Schedule]
    imported: Value | Schedule | None
    # JAX would sort a plain dictionary, and the columns of a plan follow the order given.
    measures: OrderedDict[str, Measure]
    capacities: OrderedDict[str, Capacity]
    stockpiles: OrderedDict[str, Stockpile]
    constraints: tuple[Constraint, ...]
    outcomes: OrderedDict[str, Outcome]
    tiers: Tiers | None
    triggers: Triggers | None
    history: History | None
    uncertainty: Uncertainty | None = eqx.field(repr=False)

    @property
    def step(self) -> Scalar:
        """The length of a step in days."""
        return self.grid.step

    @property
    def steps(self) -> int:
        """The number of steps, with those of the run-out."""
        return self.grid.steps

    @property
    def times(self) -> Float[Array, " time"]:
        """The start of every step, and the end of the last."""
        return self.grid.times

    @property
    def planned(self) -> Bool[Array, " step"]:
        """Which steps the plan answers for: those from `plan_from` on."""
        return jnp.ones(self.steps, bool) if self.history is None else ~self.history.past

    @property
    def initial_state(self) -> State:
        """People by compartment and group on day 0."""
        infected = spread(self.model.population, self.initial_infected)
        return initial_state(self.model, infected, self.initial)


AnyProblem = TypeVar("AnyProblem", bound=AbstractProblem)

_MANY_UNKNOWNS = 10_000


def is_none(part: Any) -> bool:
    return part is None


def first_step(problem: AbstractProblem) -> Any:
    """That of `plan_from`. It is an integer, unless the history is both padded and traced."""
    grid = problem.grid
    if problem.history is None or grid.earliest == grid.latest:
        return grid.earliest
    past = problem.history.past
    return past.sum() if traced(past) else np.asarray(past).sum(axis=-1).item()


def planned_on_host(problem: AbstractProblem) -> Bool[np.ndarray, " step"]:
    """`planned`, by NumPy, which compiles nothing."""
    return np.arange(problem.steps) >= first_step(problem)


def first_day(problem: AbstractProblem) -> Scalar:
    return problem.step * jnp.asarray(first_step(problem), problem.step.dtype)


def share_past(problem: AbstractProblem) -> Any:
    return first_step(problem) / problem.steps


def plan_shape(problem: AbstractProblem) -> tuple[int, int, int]:
    return problem.steps, len(problem.supplies), len(problem.model.population.labels)


def draw_count(problem: AbstractProblem) -> int:
    """1 if nothing is uncertain."""
    return 1 if problem.uncertainty is None else len(problem.uncertainty.draws.values)


def has_many_unknowns(problem: AbstractProblem) -> bool:
    """Whether closing the optimality gap takes far longer than coming near the least loss."""
    _, resources, groups = plan_shape(problem)
    periods = len(problem.grid.ahead.real_steps)
    return groups > limits.FEW_GROUPS and periods * resources * groups > _MANY_UNKNOWNS


def run_size(problem: AbstractProblem) -> int:
    """The numbers in one run's people and amounts."""
    steps, resources, groups = plan_shape(problem)
    return steps * groups * (len(problem.model.compartments) + resources + 1)


def state_size(problem: AbstractProblem) -> int:
    """The numbers in one run's states, with any working rows of a closure."""
    return problem.steps * jax.eval_shape(lambda p: p.initial_state, problem).size


def is_large(problem: AbstractProblem) -> bool:
    """Whether a run takes so much memory that copies of it are to be avoided."""
    cells = problem.steps * len(problem.model.population.labels)
    if problem.model.population.by_person:  # Its state has rows for the contacts too.
        cells = max(cells, state_size(problem) // 20)
    return cells > limits.STEPS_TIMES_GROUPS_KEPT


def keeps_reserve(problem: AbstractProblem) -> bool:
    """Whether the stock to keep back for minimum rates depends on how the epidemic goes."""
    guaranteed = any(supply.guarantees_from_stock for supply in problem.supplies)
    return guaranteed and problem.model.limits_follow_state


def has_order(problem: AbstractProblem) -> bool:
    return any(supply.order is not None for supply in problem.supplies)


def is_random(problem: AbstractProblem) -> bool:
    """Whether it has many futures even where all its numbers are known."""
    noisy = problem.triggers is not None and problem.triggers.noise != "none"
    return noisy or problem.drift is not None


def with_uncertainty(problem: AnyProblem, uncertainty: Uncertainty | None) -> AnyProblem:
    # `eqx.tree_at` would walk the whole problem, which adds up over hundreds of blocks of draws.
    changed = copy.copy(problem)
    vars(changed).update(uncertainty=uncertainty)
    return changed


def central(problem: AnyProblem) -> AnyProblem:
    """The problem for the central guess alone."""
    return problem if problem.uncertainty is None else with_uncertainty(problem, None)


def in_draw(problem: AnyProblem, parts: dict[str, PyTree]) -> AnyProblem:
    """The problem with the numbers of one draw in place of its own."""
    if not parts:
        return central(problem)
    drawn = [eqx.combine(part, getattr(problem, name)) for name, part in parts.items()]
    return eqx.tree_at(lambda p: [getattr(p, name) for name in parts], central(problem), drawn)


def _on_grid(problem: AnyProblem, grid: TimeGrid, history: History | None) -> AnyProblem:
    return eqx.tree_at(lambda p: (p.grid, p.history), problem, (grid, history), is_leaf=is_none)


def with_steps(problem: AnyProblem, steps: int) -> AnyProblem:
    """The same problem, with its horizon cut into another number of steps."""
    history = None if problem.history is None else problem.history.with_steps(steps)
    return _on_grid(problem, problem.grid.with_steps(steps), history)


def first_steps(problem: AnyProblem, steps: int) -> AnyProblem:
    """The same problem, with its horizon cut short."""
    history = jax.tree.map(lambda part: part[:steps], problem.history)
    return _on_grid(problem, problem.grid.first_steps(steps), history)


def without_run_out(problem: AnyProblem) -> AnyProblem:
    """The days in which something can be done, which are those that a plan's files have."""
    return problem if problem.grid.run_out_from is None else first_steps(problem, problem.grid.last)


def coupling_keys(problem: AbstractProblem) -> list[str]:
    """What a problem has that a method cannot plan for by filling one budget at a time."""
    uncertainty = problem.uncertainty
    parts = {
        "measures": problem.measures,
        "capacities": problem.capacities,
        "stockpiles": problem.stockpiles,
        "a dose that follows another": problem.grid.lags,
        "constraints": problem.constraints,
        "decision_days": problem.grid.period,
        "a supply's order": has_order(problem),
        "worst_share": uncertainty is not None and uncertainty.worst_share is not None,
    }
    return [key for key, part in parts.items() if part]


def forcing_keys(problem: AbstractProblem) -> list[str]:
    """What a problem adds to its model's own epidemic, whatever the plan."""
    parts = {
        "initial": problem.initial or None,
        "transmission": problem.transmission,
        "drift": problem.drift,
        "layer_weights": problem.layer_weights or None,
        "imported": problem.imported,
        "plan_from": problem.history,
        "uncertainty": problem.uncertainty,
    }
    return [key for key, part in parts.items() if part is not None]


def has_chance(problem: AbstractProblem) -> bool:
    """Whether some futures may break a limit. The central guess alone has to keep them all."""
    return problem.uncertainty is not None and bool(chances(problem.constraints))


def check_chances(problem: AbstractProblem) -> None:
    """Not when a problem is made, since it is given its draws later."""
    if problem.uncertainty is None and chances(problem.constraints):
        raise InputError(
            "A constraint has a chance, but nothing is uncertain, so there is only one future. "
            "Add a drift or draws ([uncertainty] in a scenario), or remove chance."
        )


def refuse_chance(problem: AbstractProblem, user: str) -> None:
    if has_chance(problem):
        raise InputError(
            f'{user} cannot allow for a constraint\'s chance. Use the default solver, "auto", or '
            "remove chance."
        )


def check_plannable(problem: AbstractProblem) -> None:
    check_chances(problem)
    if not problem.supplies and not problem.measures:
        raise InputError("There is nothing to plan: the problem has no resource and no measure.")
    first = first_step(problem)
    if not traced(first) and first == problem.grid.last:
        raise InputError("There is nothing to plan: plan_from is the end of the horizon.")


def refuse_coupling(problem: AbstractProblem, user: str, but: str = "") -> None:
    keys = [key for key in coupling_keys(problem) if key != but]
    if keys:
        raise InputError(
            f'{user} cannot allow for {listing(keys)}. Use the default solver, "auto", or '
            "remove them."
        )
