"""Lists to be played: by the model, by sampling, from a plan, and from a rule."""

from collections.abc import Callable

import numpy as np

from ...control.definition import central, coupling_keys
from ...control.plan import Plan
from ...control.problem import Problem
from ...errors import install, warn
from ...models.declared.structure import of_kind
from ...models.declared.transitions import Infection, Intervention
from ...solvers.rules import AbstractRule
from ..compiled import COMPILED, threads
from ..play import Simulator, plan_of
from .by_model import model_slopes
from .by_sampling import sampled_slopes
from .descent import Rounds, descend, order_of, undosed_after
from .priority import PriorityList, listed_resources

MODEL_ITERATIONS = 30
SAMPLING_ITERATIONS = 120
# Sampled slopes are noisy, so they get more and shorter steps than the model's.
_MODEL_STEP = 1.0
_SAMPLING_STEP = 0.5
_MOST_PEOPLE_SAMPLED = 40_000
_FEWEST_SAMPLES = 24


def takes_a_list(problem: Problem) -> bool:
    limits = set(coupling_keys(problem)) - {"measures", "worst_share"}
    return bool(listed_resources(problem).any()) and not limits


def is_only_a_list(problem: Problem) -> bool:
    """Whether the one decision is who among those at risk gets a dose first."""
    if not takes_a_list(problem) or len(problem.supplies) > 1 or problem.measures:
        return False
    model = problem.model.as_declared("A list of people")
    (doses,) = of_kind(model, Intervention)
    return any(move.sources[0] in doses.eligible for move in of_kind(model, Infection))


def _in_order(
    simulator: Simulator, positions: np.ndarray, plan: Plan | None = None
) -> PriorityList:
    """The plan is kept for any other resources and measures."""
    network = simulator.network
    problem = simulator.problem
    if listed_resources(problem).all() and not problem.measures:
        plan = None
    return PriorityList(network, (network.ids[at] for at in positions.tolist()), plan)


def list_from_rule(simulator: Simulator, rule: AbstractRule, seed: int) -> PriorityList:
    problem = central(simulator.problem)
    prepared = rule.prepare(problem)
    ties = np.random.default_rng(seed).random(simulator.network.people)
    rest = None if is_only_a_list(problem) else plan_of(problem, prepared)
    return _in_order(simulator, np.lexsort((ties, -np.asarray(prepared.tiers))), rest)


def list_from_plan(simulator: Simulator, plan: Plan) -> PriorityList:
    """People by how long they have had their share of a dose, by the last day."""
    doses = np.asarray(plan.allocation)[:, listed_resources(simulator.problem)].sum(axis=1)
    earliness = np.arange(len(doses), 0, -1) @ doses
    return _in_order(simulator, np.lexsort((-simulator.network.degrees, -earliness)), plan)


def optimised_lists(
    simulator: Simulator, by_model: bool, seed: int, report: Callable[[], None]
) -> dict[str, PriorityList]:
    """Sampling is left out where it would draw too few outbreaks to tell people apart."""
    problem = simulator.problem
    tables = simulator.tables
    found = {}
    rounds = Rounds.of(problem, simulator.supply)
    if not rounds.allowed.any():
        return {}
    if by_model:
        slopes = model_slopes(problem, tables.disease, rounds)
        found["model"] = descend(slopes, rounds, MODEL_ITERATIONS, _MODEL_STEP, report)
    if not COMPILED:
        warn(f"Without Numba the list is not improved by simulation. {install('stochastic')}")
    elif simulator.network.people <= _MOST_PEOPLE_SAMPLED:
        with threads() as spread:
            slopes = sampled_slopes(tables, rounds, seed, spread)
            # With no list from the model to fall back on, even a few samples must do.
            worthwhile = True
            if by_model:
                trial = slopes(undosed_after(found["model"]), -1)
                worthwhile = (trial.samples or 0) >= _FEWEST_SAMPLES
            if worthwhile:
                found["simulation"] = descend(
                    slopes, rounds, SAMPLING_ITERATIONS, _SAMPLING_STEP, report
                )
    return {name: _in_order(simulator, order_of(logits)) for name, logits in found.items()}
