"""A model, a start, a horizon, an objective and the limits on each resource."""

import dataclasses
import datetime
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import ArrayLike

from .. import limits
from .._arrays import Numbers, floats, number, numpy_for, traced
from ..errors import InputError, about, listing, position
from ..models.base import AbstractModel, Scalar
from ..models.drift import Drift
from ..models.schedule import Schedule, Value, varying
from ..population.indexed import in_group_order, index_of, ordered
from ..population.labels import by_label
from ..population.population import Population
from ..population.strata import region_labels
from .checks import check_problem
from .constraints import Constraint
from .definition import AbstractProblem, History, is_large, is_random, share_past
from .lowered.base import AbstractStages
from .lowered.forcing import r_day_0
from .measures import Measure
from .objective import Objective
from .outcomes import Outcome
from .plan import Plan, as_plan
from .supply import Capacity, Stockpile, Supply, carries_over
from .tiers.levels import Tiers
from .tiers.triggers import Triggers
from .time_grid import TimeGrid, whole_steps
from .uncertainty import chance_alone

People = Numbers | Mapping[object, ArrayLike]


class Problem(AbstractProblem):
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
        run_out_days: After `days`, the epidemic runs on this long with no measure and no dose.
            Costs and limits count there too, and arrays by step include it.
        step: The length in days of an improved-Euler step (Δt).
        decision_days: Amounts and strengths are held for this long. The default is one step.
        discount: A cost on day t counts for `discount ** t` (δ).
        objective: What to minimise. The default is new infections.
        outcomes: An `Outcome` under each name, to be reported beside the objective's own.
        start_date: The date of day 0, for the outputs to give.
        transmission: A factor on the force of infection, usually a `Schedule` for the seasons.
        drift: A `Drift` of transmission. The problem then has 64 futures to plan for, and 1,000 to
            test on, unless a limit's `chance` or `with_draws` gives it others.
        layer_weights: Such a factor for each layer of contacts that is named, as for school terms.
        imported: Infections a day from outside, in the forms of `initial_infected` or a `Schedule`.
        measures: A `Measure` under each name.
        capacities: A `Capacity` under each name.
        stockpiles: A `Stockpile` under each name. A resource that one serves needs no supply.
        constraints: `Limit` and `Coverage` objects.
        tiers: The `Tiers` in which alone the measures come.
        triggers: The `Triggers` that the tier follows, in place of a calendar.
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
        history: Plan | Numbers | None = None,
        outcomes: Mapping[str, Outcome] | None = None,
        run_out_days: float = 0.0,
        drift: Drift | None = None,
        tiers: Tiers | None = None,
        triggers: Triggers | None = None,
        stockpiles: Mapping[str, Stockpile] | None = None,
    ):
        labels = model.population.labels
        self.model = model
        piles = _named("stockpiles", stockpiles, Stockpile)
        self.supplies = _in_model_order(supply, model.resources, piles)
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
        self.outcomes = _named("outcomes", outcomes, Outcome)
        self.grid = TimeGrid.over(days, step, start_date, decision_days, run_out_days)
        self.stockpiles = OrderedDict((name, pile.over(days)) for name, pile in piles.items())
        if any(each.follows for each in self.supplies):
            # An interval that ends within a step is rounded up.
            lags = (math.ceil((each.min_interval or 0) / step - 1e-6) for each in self.supplies)
            self.grid = dataclasses.replace(
                self.grid, lags=tuple(min(lag, self.steps) for lag in lags)
            )
        remedy = "Lengthen the step, shorten the horizon or merge groups."
        limits.check("steps × groups", self.steps * len(labels), limits.STEPS_TIMES_GROUPS, remedy)
        by_group = "supplies", "transmission", "imported", "constraints", "objective", "outcomes"
        for name in by_group:
            setattr(self, name, in_group_order(getattr(self, name), labels))
        if drift is not None and not isinstance(drift, Drift):
            raise InputError(f"drift must be a Drift, as in Drift(0.05), not {drift!r:.60}.")
        self.tiers = _optional("tiers", tiers, Tiers)
        triggers = _optional("triggers", triggers, Triggers)
        self.triggers = None if triggers is None else triggers.over(days + run_out_days)
        regions = len(region_labels(model.population))
        self.drift = None if drift is None else drift.over(days + run_out_days, regions)
        self.history = None
        self.uncertainty = None
        if plan_from is not None or history is not None:
            self.grid, self.history = _past(self, plan_from, history)
        check_problem(self)
        if is_random(self):
            self.uncertainty = chance_alone(
                self.drift, self.triggers, share_past(self), self.constraints
            )

    @property
    def r_day_0(self) -> Scalar | None:
        """The reproduction number on day 0 with no measures, if the model can tell it.

        It allows for who is immune or infected, and for that day's contacts and transmission.
        """
        return r_day_0(self)


def problem_of(stages: AbstractStages) -> Problem:
    """What was lowered, for the code that a user may have written."""
    return cast(Problem, stages.problem)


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


def _past(
    problem: Problem, plan_from: float | None, done: Plan | Numbers | None
) -> tuple[TimeGrid, History]:
    if plan_from is None or traced(plan_from, problem.step):
        raise InputError("history needs a plan_from, which cannot be traced.")
    step = float(problem.step)
    day = float(number("plan_from", plan_from, high=problem.grid.last * step * (1 + 1e-6)))
    first = whole_steps("plan_from", day, step)
    with about("history"):
        allocation, strength = as_plan(problem, 0.0 if done is None else done)
    if strength is None:
        strength = np.zeros((problem.steps, 0), allocation.dtype)
    xp = numpy_for(allocation, strength)
    past = np.arange(problem.steps) < first
    allocation = xp.where(past[:, None, None], allocation, 0.0)
    strength = xp.where(past[:, None], strength, 0.0)
    with jax.ensure_compile_time_eval():
        is_past = jax.device_put(past)
    history = History(is_past, *jax.device_put((allocation, strength)))
    # Padding would cost a large problem more than compiling does.
    return problem.grid.planning_from(first, padded=not is_large(problem)), history


def _optional(key: str, given: Any, kind: type) -> Any:
    if given is not None and not isinstance(given, kind):
        raise InputError(f"{key} must be a {kind.__name__} object, not {given!r:.60}.")
    return given


def _named(key: str, given: Mapping[str, object] | None, kind: type) -> OrderedDict:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(item, kind) for item in given.values())
    ):
        raise InputError(f"{key} must map each name to a {kind.__name__}.")
    return OrderedDict(given or {})


def _in_model_order(
    supply: Supply | Mapping[str, Supply] | None,
    resources: tuple[str, ...],
    stockpiles: Mapping[str, Stockpile],
) -> tuple[Supply, ...]:
    if supply is None and not stockpiles:
        return tuple(Supply(0.0) for _ in resources)
    if (supply or stockpiles) and not resources:
        raise InputError("The model has no resource to supply. Add an intervention to it.")
    served = [name for pile in stockpiles.values() for name in pile.resources]
    given = {resources[0]: supply} if isinstance(supply, Supply) else supply or {}
    named = dict.fromkeys(served, Supply()) | dict(given)
    for name, each in named.items():
        position("resource", name, resources)
        if served.count(name) + carries_over(each) > 1:
            raise InputError(f"{name} has two stocks to draw on. Keep one.")
        if name not in served and each.per_day is None and not carries_over(each):
            raise InputError(f"{name}: a supply needs per_day, stock or deliveries.")
    if missing := [name for name in resources if name not in named]:
        raise InputError(f"There is no supply of {listing(missing)}. Give one for each resource.")
    return tuple(named[name] for name in resources)
