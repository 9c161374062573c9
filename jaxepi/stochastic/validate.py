"""A plan and the fixed rules on the graph, beside what the model predicts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..control.lowered.trajectory import Trajectory
from ..control.objective import counts_infections
from ..control.problem import Problem
from ..control.simulate import AnyPlan, degree_pools_if_large, simulate_in_pools
from ..errors import check_count
from ..population.network import as_network
from ..solvers.registry import BASELINES, baselines
from .contest import mean_interval, rule_verdict
from .lists.priority import list_advice
from .play import Outbreaks, Simulator, outbreaks

FORMAT = 1
# The model holds if it misses the share of people infected by no more than this.
_TOLERATED_ERROR = 0.02
_OTHER_OBJECTIVE = (
    "The plan aims at another objective, so it may rightly lose in these verdicts, which count "
    "infections."
)


class Validation(NamedTuple):
    """What `validate` found. The strategies are `"plan"` and the fixed rules.

    Attributes:
        summary: The figures that `jaxepi validate --json` prints, with `verdicts` in plain words.
        predicted: The model's trajectory under each strategy.
        simulated: The stochastic runs under each.
    """

    summary: dict[str, Any]
    predicted: dict[str, Trajectory]
    simulated: dict[str, Outbreaks]


def _figures(predicted: Trajectory, runs: Outbreaks) -> dict[str, Any]:
    shares = runs.infected_fraction
    # An outbreak has died out early if it ends below 1% of people. In a small network that is
    # hardly anyone, so the bar is then ten people, or a tenth if that is fewer.
    few = max(0.01 * runs.people, min(10, 0.1 * runs.people))
    extinct = (runs.prevalence[:, -1] == 0) & (runs.infections[:, -1] < few)
    if_it_spreads = None if extinct.all() else float(shares[~extinct].mean())
    return {
        "model": {"infected_fraction": float(predicted.infected_fraction)},
        "simulated": {
            "infected_fraction": float(shares.mean()),
            "mean_interval": mean_interval(shares),
            "interval": np.quantile(shares, [0.025, 0.975]).tolist(),
            "early_extinction": float(extinct.mean()),
            "infected_fraction_if_it_spreads": if_it_spreads,
        },
    }


def _model_verdict(figures: dict[str, Any], edge_based_may_help: bool) -> tuple[bool, str]:
    predicted = figures["model"]["infected_fraction"]
    runs = figures["simulated"]
    mean = runs["infected_fraction"]
    low, high = runs["mean_interval"]
    both = f"it predicts {predicted:.1%} infected under the plan, and the runs give {mean:.1%}"
    if abs(predicted - mean) <= _TOLERATED_ERROR:
        return False, f"The model holds on this network: {both}."
    if low <= predicted <= high:
        return False, f"The runs are too few to judge the model: {both}. Use more."
    verdict = f"The model is off on this network: {both}."
    if runs["early_extinction"] >= 0.05:
        verdict += (
            f" {runs['early_extinction']:.0%} of the runs die out early, which it cannot show."
        )
    if edge_based_may_help:
        verdict += ' Try disease.closure = "edge-based".'
    return True, verdict


def _whole_unit_verdicts(problem: Problem, predicted: Trajectory, runs: Outbreaks) -> list[str]:
    verdicts = []
    seeds = float(np.sum(np.asarray(problem.initial_infected)))
    if 0 < seeds < 1:
        verdicts.append(f"The model starts from {seeds:.3g} of a person, and each run from one.")
    planned = np.asarray(predicted.allocation).sum(axis=(0, 2)) * float(problem.step)
    given = runs.given.sum(axis=1).mean(axis=0)
    return verdicts + [
        f"{name}: the runs give {done:,.0f} units on average, and the model {wanted:,.0f}. Only "
        "whole units within each day's budget are given, and only to eligible people."
        for name, wanted, done in zip(problem.model.resources, planned, given, strict=True)
        if done < 0.95 * wanted
    ]


def validate(
    problem: Problem,
    plan: AnyPlan,
    network: Any,
    *,
    runs: int = 100,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Validation:
    """Play a plan and the fixed rules on the network, and judge the model and the plan.

    The arguments are those of `play`, with `runs` for each strategy.

    Examples:
        >>> network = je.barabasi_albert(200)
        >>> town = je.Population.from_graph(network)
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(2), initial_infected=5, days=30, step=1)
        >>> found = je.validate(problem, je.MostContactsFirst(), network, runs=100)
        >>> found.summary["baselines"]["none"]["averted"]["interval"][0] > 0
        True
    """
    check_count("runs", runs, least=2, most=1_000_000)
    network = as_network(network)
    pools = degree_pools_if_large(problem)
    simulator = Simulator(problem, network)
    rules = baselines(problem)
    strategies = {"plan": plan, **rules}
    predicted = {name: simulate_in_pools(problem, way, pools) for name, way in strategies.items()}
    simulated: dict[str, Outbreaks] = {}

    def report(done: int, _: int) -> None:
        if progress is not None:
            progress(len(simulated) * runs + done, len(strategies) * runs)

    for name, way in strategies.items():
        simulated[name] = outbreaks(simulator, way, runs, seed, report)
    figures = {name: _figures(predicted[name], simulated[name]) for name in strategies}
    for name in rules:
        averted = simulated[name].infections[:, -1] - simulated["plan"].infections[:, -1]
        figures[name]["averted"] = {
            "people": float(averted.mean()),
            "interval": mean_interval(averted),
        }
    model = problem.model
    may_help = (
        model.population.degrees is not None and model.transmissions_per_contact() is not None
    )
    is_off, verdict = _model_verdict(figures["plan"], may_help)
    verdicts = [verdict]
    if not counts_infections(problem.objective):
        verdicts.append(_OTHER_OBJECTIVE)
    if problem.constraints:
        verdicts.append("The runs are not checked against the constraints.")
    for name in rules:
        verdicts.append(rule_verdict(BASELINES[name].phrase, figures[name]["averted"]["interval"]))
    verdicts += _whole_unit_verdicts(problem, predicted["plan"], simulated["plan"])
    verdicts += list_advice(problem, plan)
    summary = {
        "format": FORMAT,
        "runs": runs,
        "seed": seed,
        "people": network.people,
        **figures["plan"],
        "baselines": {name: figures[name] for name in rules},
        "model_is_off": is_off,
        "verdicts": verdicts,
    }
    return Validation(summary, predicted, simulated)
