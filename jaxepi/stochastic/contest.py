"""Plans side by side on the graph, with common random numbers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from ..control.definition import draw_count
from ..control.lowered.risk import Risk
from ..control.problem import Problem
from ..control.simulate import AnyPlan
from ..errors import InputError
from ..population.network import Network
from ..solvers.registry import BASELINES
from .compiled import COMPILED, run_seeds
from .play import Simulator

# Runs of these stages are independent of each other's, and of those of `play`, which is stage 0.
# The winner was lucky in the runs that chose it, so those would overstate its advantage.
CHOOSING = 1
REPORTING = 2

# Roughly how many times longer the loops take as plain Python.
_SLOWDOWN_WITHOUT_NUMBA = 200


class Score(NamedTuple):
    """The discounted objective and the infections in each run, and each person's share of runs."""

    cost: Float[np.ndarray, " run"]
    infections: Float[np.ndarray, " run"]
    infected: Float[np.ndarray, " person"]


def mean_interval(values: np.ndarray) -> list[float]:
    """The 95% confidence interval of a mean, by Student's t."""
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def rule_verdict(rule: str, interval: list[float]) -> str:
    low, high = interval
    if low <= 0 <= high:
        return f"The plan's advantage over {rule} is within noise."
    return f"The plan is {'better' if low > 0 else 'WORSE'} than {rule}, beyond noise."


def usual_runs(problem: Problem, network: Network) -> int:
    """A few seconds' worth. Lists are quick to play, and differ by less than plans for classes."""
    work, most = (2e7, 5000) if problem.model.population.by_person else (3e6, 400)
    size = network.people + len(network.edges)
    if not COMPILED:
        size *= _SLOWDOWN_WITHOUT_NUMBA
    return max(int(np.clip(work / size, 20, most)), draw_count(problem))


def check_countable(problem: Problem) -> None:
    if problem.objective.running is not None or problem.objective.final is not None:
        raise InputError(
            "The simulator cannot count a running or final cost that is a Python function. State "
            "it with flows, days_in and unit_costs."
        )


def score(simulator: Simulator, plan: AnyPlan, seeds: np.ndarray) -> Score:
    costs = []
    infections = []
    caught = np.zeros(simulator.network.people, int)
    for block in simulator.blocks(plan, seeds):
        costs.append(block.cost)
        infections.append(block.curves[:, -1, 0].astype(float))
        caught += block.caught
    return Score(np.concatenate(costs), np.concatenate(infections), caught / len(seeds))


def mean_costs(
    simulator: Simulator, plans: Mapping[str, AnyPlan], runs: int, seed: int, report: Callable
) -> dict[str, float]:
    """With `worst_share`, the mean is over that share of the draws."""
    problem = simulator.problem
    seeds = run_seeds(seed, CHOOSING, runs)
    means = {}
    draws = np.arange(runs) % draw_count(problem)
    for name, plan in plans.items():
        cost = score(simulator, plan, seeds).cost
        by_draw = (np.bincount(draws, cost) / np.bincount(draws)).astype(problem.step.dtype)
        means[name] = float(Risk.of(problem).loss(jax.device_put(by_draw)))
        report()
    return means


def against_rules(
    simulator: Simulator, plan: AnyPlan, rules: Mapping[str, AnyPlan], runs: int, seed: int
) -> tuple[dict[str, Any], Score]:
    """The figures `on_graph`, from runs that had no part in choosing the plan."""
    seeds = run_seeds(seed, REPORTING, runs)
    own = score(simulator, plan, seeds)
    baselines = {}
    verdicts = []

    def figures(found: Score) -> dict[str, Any]:
        return {
            "objective": float(found.cost.mean()),
            "interval": mean_interval(found.cost),
            "infections": float(found.infections.mean()),
        }

    for name, rule in rules.items():
        theirs = own if rule is plan else score(simulator, rule, seeds)
        phrase = BASELINES[name].phrase
        # Paired run by run, so that the luck that both share cancels.
        averted = theirs.cost - own.cost
        interval = mean_interval(averted)
        low, high = interval
        baselines[name] = figures(theirs)
        baselines[name]["averted"] = {"mean": float(averted.mean()), "interval": interval}
        if rule is plan:
            verdicts.append(
                f"No optimised plan did better than {phrase}, so the plan is that rule."
            )
        elif low <= 0:
            verdict = rule_verdict(phrase, interval)
            if name != "none" and high >= 0:
                verdict += " That simple rule is as good."
            verdicts.append(verdict)
    if not verdicts:
        verdicts.append("The plan is better than every fixed rule, beyond noise.")
    summary = {
        "runs": runs,
        "seed": seed,
        **figures(own),
        "baselines": baselines,
        "verdicts": verdicts,
    }
    return summary, own
