"""A model, a start, a horizon, an objective and the limits on each resource."""

import copy
import dataclasses
import datetime
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import limits
from .._arrays import Numbers, floats, number, traced
from ..errors import InputError, about, listing, position
from ..models.base import AbstractModel, PerGroup, Scalar, State
from ..models.initial import initial_state, spread
from ..models.transitions import Schedule, Value, varying
from ..population.indexed import in_group_order, index_of, ordered
from ..population.individuals import Pools
from ..population.labels import by_label
from ..population.population import Population
from .constraints import Constraint, Coverage
from .history import History
from .measures import Measure
from .objective import Objective
from .supply import Capacity, Supply, carries_over
from .time_grid import TimeGrid

People = Numbers | Mapping[object, ArrayLike]


class Problem(eqx.Module):
    """Everything that a solver needs. Of its numbers, only those of time fix what is compiled.

    A solver minimises the loss (1/N) ∫ δ^t cost(t) dt over the horizon, where N counts all people.

    Args:
        model: The epidemic.
        supply: The limits on the model's resource, or a mapping with an entry for each resource.
            Left out, there is none of any.
        initial_infected: People infected on day 0. One number is spread in proportion to size.
            A list gives each group's, and a mapping such as `{20: 1}` those of the labels named.
            A list of labels as text, such as people's ids, puts one in each.
        initial: People on day 0 by compartment, each in those forms. Everyone else starts where
            the model puts them. It never changes β.
        days: The horizon (T).
        step: The length in days of an improved-Euler step (Δt).
        decision_days: Amounts and strengths are held for this long. The default is one step.
        discount: A cost on day t counts for `discount ** t` (δ).
        objective: What to minimise. The default is new infections.
        start_date: The date of day 0, for the outputs to give.
        transmission: A factor on the force of infection, usually a `Schedule` for the seasons.
        layer_weights: Such a factor for each layer of contacts that is named, as for school terms.
        imported: Infections a day from outside, in the forms of `initial_infected` or a `Schedule`.
        measures: A `Measure` under each name.
        capacities: A `Capacity` under each name.
        constraints: `Limit` and `Coverage` objects.
        plan_from: Only the days from this one on are planned, and only they must keep a `Limit`.
        history: A `Plan`, or units a day, that says what was done before then. The stock and the
            strength-days that it used are gone. Its later steps are left out.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> problem.steps, round(float(problem.r_day_0), 2)
        (100, 1.99)
    """

    model: AbstractModel
    supplies: tuple[Supply, ...]
    initial_infected: Scalar | PerGroup
    discount: Scalar
    objective: Objective
    grid: TimeGrid
    initial: dict[str, Value]
    transmission: Value | Schedule | None
    layer_weights: dict[str, Value | Schedule]
    imported: Value | Schedule | None
    # JAX would sort a plain dictionary, and the columns of a plan follow the order given.
    measures: OrderedDict[str, Measure]
    capacities: OrderedDict[str, Capacity]
    constraints: tuple[Constraint, ...]
    history: History | None
    uncertainty: Any = eqx.field(repr=False)  # See `draws`.
    # Whether the stock to keep back depends on the run, and what it is for. See `reserve`.
    _reserves: bool | None = eqx.field(static=True, repr=False)
    _minimums: Float[Array, "step resource"] | None = eqx.field(repr=False)
    _pools: Pools | None = eqx.field(repr=False)  # See `pooled_if_large`.
    _laid_out: Any = eqx.field(repr=False)  # The supplies by step, from `by_period`.

    def __init__(
        self,
        model: AbstractModel,
        supply: Supply | Mapping[str, Supply] | None = None,
        *,
        initial_infected: People | None = None,
        initial: Mapping[str, People] | None = None,
        days: float,
        step: float = 0.25,
        decision_days: float | None = None,
        discount: ArrayLike = 1.0,
        objective: Objective | None = None,
        start_date: datetime.date | None = None,
        transmission: Numbers | Schedule | None = None,
        layer_weights: Mapping[str, ArrayLike | Schedule] | None = None,
        imported: People | Schedule | None = None,
        measures: Mapping[str, Measure] | None = None,
        capacities: Mapping[str, Capacity] | None = None,
        constraints: Sequence[Constraint] = (),
        plan_from: float | None = None,
        history: Any = None,
    ):
        from .checks import check_problem  # It runs the problem, so it imports this module.

        labels = model.population.labels
        self.model = model
        self.supplies = _in_model_order(supply, model.resources)
        if initial_infected is None and not initial and imported is None:
            raise InputError("Nobody is infected. Give initial_infected, initial or imported.")
        seeds = 0.0 if initial_infected is None else initial_infected
        self.initial_infected = _people("initial_infected", seeds, model.population)
        with about("initial"):
            self.initial = {
                name: _people(name, n, model.population) for name, n in (initial or {}).items()
            }
        self.transmission = None if transmission is None else varying("transmission", transmission)
        self.layer_weights = {
            name: varying(f"The weight of {name!r}", w) for name, w in (layer_weights or {}).items()
        }
        if imported is not None and not isinstance(imported, Schedule):
            imported = _people("imported", imported, model.population)
        self.imported = imported
        self.measures = _named("measures", measures, Measure)
        self.capacities = _named("capacities", capacities, Capacity)
        self.constraints = tuple(
            [constraints] if isinstance(constraints, Constraint) else constraints
        )
        self.discount = floats("discount", discount, high=1.0, positive=True)
        self.objective = Objective() if objective is None else objective
        rates = [supply.min_rate for supply in self.supplies if carries_over(supply)]
        guaranteed = traced(rates) or any(np.asarray(rate).any() for rate in rates)
        self._reserves, self._minimums = (guaranteed and model.limits_follow_state) or None, None
        self.grid = TimeGrid.over(days, step, start_date, decision_days)
        remedy = "Lengthen the step, shorten the horizon or merge groups."
        limits.check("steps × groups", self.steps * len(labels), limits.STEPS_TIMES_GROUPS, remedy)
        for name in ("supplies", "transmission", "imported", "constraints", "objective"):
            setattr(self, name, in_group_order(getattr(self, name), labels))
        self.history = self.uncertainty = self._pools = self._laid_out = None
        if plan_from is not None or history is not None:
            self.grid, self.history = _past(self, plan_from, history)
        check_problem(self)

    @property
    def step(self) -> Scalar:
        """The length of a step in days."""
        return self.grid.step

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.grid.steps

    @property
    def times(self) -> Float[Array, " time"]:
        """The start of every step, and the end of the last."""
        return self.grid.times

    @property
    def planned(self) -> Bool[Array, " step"]:
        """Which steps are still to be planned."""
        return jnp.ones(self.steps, bool) if self.history is None else ~self.history.past

    @property
    def r_day_0(self) -> Scalar | None:
        """The reproduction number on day 0 with no measures, if the model can tell it.

        It allows for who is immune or infected, and for that day's contacts and transmission.
        """
        from .forcing import r_day_0

        return r_day_0(self)

    @property
    def initial_state(self) -> State:
        """People by compartment and group on day 0."""
        infected = spread(self.model.population, self.initial_infected)
        return initial_state(self.model, infected, self.initial)


def _people(name: str, given: People, population: Population) -> Value:
    labels = population.labels
    if isinstance(given, list | tuple) and given and all(isinstance(id, str) for id in given):
        given = dict.fromkeys(given, 1.0)
    if (index := index_of(given)) and len(index) < len(labels):
        given = dict(zip(index, np.asarray(given), strict=True))
    if not isinstance(given, Mapping):
        return floats(name, ordered(name, given, labels))
    if not any(map(str.isdigit, labels)):  # Named groups also answer to their number.
        given = {
            labels[position("group", key, labels)] if type(key) is int else key: n
            for key, n in given.items()
        }
    sizes = np.ones(len(labels)) if traced(population.sizes) else np.asarray(population.sizes)
    counts: list[ArrayLike] = [0.0] * len(labels)
    for at, (people, share) in by_label(given, labels, sizes).items():
        counts[at] = people if share == 1 else people * share
    return floats(name, counts)


def _past(problem: Problem, plan_from: float | None, done: Any) -> tuple[TimeGrid, History]:
    from .plan import as_plan  # It checks a plan against a problem, so it imports this module.

    if plan_from is None or traced(plan_from, problem.step):
        raise InputError("history needs a plan_from, which cannot be traced.")
    step = float(problem.step)
    first = round(
        float(number("plan_from", plan_from, high=problem.steps * step * (1 + 1e-6))) / step
    )
    if not math.isclose(first * step, plan_from, rel_tol=1e-6):
        raise InputError(f"plan_from = {plan_from:g} is not a whole number of steps of {step:g}.")
    with about("history"):
        allocation, strength = as_plan(problem, 0.0 if done is None else done)
    strength = jnp.zeros((problem.steps, 0), allocation.dtype) if strength is None else strength
    past = jnp.arange(problem.steps) < first
    kept = jnp.where(past[:, None, None], allocation, 0.0), jnp.where(past[:, None], strength, 0.0)
    return problem.grid.planned_from(first), History(past, *kept)


def replaced(problem: Problem, **fields: Any) -> Problem:
    """The problem with some fields changed, unchecked."""
    changed = copy.copy(problem)
    vars(changed).update(fields)
    return changed


def state_size(problem: Problem) -> int:
    """The numbers in the states of one run."""
    return problem.steps * jax.eval_shape(lambda p: p.initial_state, problem).size


def is_large(problem: Problem) -> bool:
    """Whether a run takes so much memory that copies of it are to be avoided."""
    cells = problem.steps * len(problem.model.population.labels)
    if problem.model.population.by_person:
        cells = max(cells, state_size(problem) // 20)
    return cells > limits.STEPS_TIMES_GROUPS_KEPT


def _worth_pooling(problem: Problem) -> bool:
    return is_large(problem) and not any(isinstance(c, Coverage) for c in problem.constraints)


def totals_if_large(problem: Problem) -> Problem:
    """The problem, set to keep only the totals of its runs if they are large."""
    if problem._pools is not None or not _worth_pooling(problem):
        return problem
    return replaced(problem, _pools=Pools(None, ()), _reserves=None)


def pooled_if_large(problem: Problem) -> Problem:
    """The problem, set to keep its runs by degree if they are too large to keep by person."""
    population = problem.model.population
    if not population.by_person or not _worth_pooling(problem):
        return problem
    degrees, members = np.unique(np.asarray(population.degrees, int), return_inverse=True)
    pools = Pools(jax.device_put(members), tuple(degrees.tolist()))
    return replaced(problem, _pools=pools, _reserves=None)


def unpooled(problem: Problem) -> Problem:
    return problem if problem._pools is None else replaced(problem, _pools=None)


def _named(key: str, given: Mapping[str, object] | None, kind: type) -> OrderedDict:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(item, kind) for item in given.values())
    ):
        raise InputError(f"{key} must map each name to a {kind.__name__}.")
    return OrderedDict(given or {})


def coupling_keys(problem: Problem) -> list[str]:
    """What a problem has that a method cannot plan for by filling one budget at a time."""
    parts = {
        "measures": problem.measures,
        "capacities": problem.capacities,
        "constraints": problem.constraints,
        "decision_days": problem.grid.period,
        "worst_share": problem.uncertainty and problem.uncertainty.worst_share is not None,
    }
    return [key for key, part in parts.items() if part]


def check_plannable(problem: Problem) -> None:
    if not problem.supplies and not problem.measures:
        raise InputError("There is nothing to plan: the problem has no resource and no measure.")
    if problem.history is not None and not traced(problem.history) and np.all(problem.history.past):
        raise InputError("There is nothing to plan: plan_from is the end of the horizon.")


def refuse_coupling(problem: Problem, user: str, but: str = "") -> None:
    if keys := [key for key in coupling_keys(problem) if key != but]:
        raise InputError(
            f'{user} cannot allow for {listing(keys)}. Use the default solver, "auto", or '
            "remove them."
        )


def forcing_keys(problem: Problem) -> list[str]:
    """What a problem adds to its model's own epidemic, whatever the plan."""
    parts = {
        "initial": problem.initial or None,
        "transmission": problem.transmission,
        "layer_weights": problem.layer_weights or None,
        "imported": problem.imported,
        "plan_from": problem.history,
        "uncertainty": problem.uncertainty,
    }
    return [key for key, part in parts.items() if part is not None]


def with_steps(problem: Problem, steps: int) -> Problem:
    """The same problem, with its horizon cut into another number of steps."""
    history = None if problem.history is None else problem.history.with_steps(steps)
    return replaced(problem, grid=problem.grid.with_steps(steps), history=history)


def first_steps(problem: Problem, steps: int) -> Problem:
    """The same problem, with its horizon cut short."""
    history = problem.history and History(*(part[:steps] for part in problem.history))
    return replaced(problem, grid=dataclasses.replace(problem.grid, steps=steps), history=history)


def plan_shape(problem: Problem) -> tuple[int, int, int]:
    return problem.steps, len(problem.supplies), len(problem.model.population.labels)


def _in_model_order(
    supply: Supply | Mapping[str, Supply] | None, resources: tuple[str, ...]
) -> tuple[Supply, ...]:
    if supply is None:
        return tuple(Supply(0.0) for _ in resources)
    if supply and not resources:
        raise InputError("The model has no resource to supply. Add an intervention to it.")
    named = {resources[0]: supply} if isinstance(supply, Supply) else supply
    for name in named:
        position("resource", name, resources)
    if missing := [name for name in resources if name not in named]:
        raise InputError(f"There is no supply of {listing(missing)}. Give one for each resource.")
    return tuple(named[name] for name in resources)
