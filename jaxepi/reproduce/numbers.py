"""Every number that the paper states, beside ours over several network draws."""

from typing import Any, NamedTuple

import numpy as np

import jaxepi as je

from .setting import INFECTIOUS_DAYS, NETWORKS, R0, RESOURCES, Setting, optimum

# For each of `NETWORKS`, or None where the paper gives no figure.
_PAPER = {
    "people": (99_939, 100_000),
    "mean degree": (3.77, 23.14),
    "degree variance": (20.40, 36.62),
    "beta": (0.0417, 0.0130),
    "beta at cutoff 20": (0.0703, 0.0632),
    "R0, uncorrelated formula": (5.361, 4.499),
    "R0, Kiss formula": (4.777, 4.317),
    "testing loss, uniform": (0.0330, 0.0571),
    "testing loss, optimal": (0.0114, 0.0564),
    "testing loss, most contacts first": (None, None),
    "vaccination loss, uniform": (0.01990, 0.0360),
    "vaccination loss, optimal": (1.241e-5, 0.0211),
    "vaccination loss, most contacts first": (None, None),
}


class Number(NamedTuple):
    """`ours` is from the draw that the figures show; the rest describe all draws."""

    network: str
    quantity: str
    paper: float | None
    ours: float
    lowest: float
    highest: float


def _beta(population: je.Population) -> Any:
    return je.TestingModel(population, r0=R0, infectious_days=INFECTIOUS_DAYS).beta


def _measure(setting: Setting, network: str, draw: int) -> dict[str, float]:
    population = setting.population(network, draw=draw)
    sizes = np.asarray(population.sizes)
    degrees = np.arange(sizes.size)
    mean = np.average(degrees, weights=sizes)
    beta = _beta(population)
    found = {
        "people": sizes.sum(),
        "mean degree": mean,
        "degree variance": np.average((degrees - mean) ** 2, weights=sizes),
        "beta": beta,
        "beta at cutoff 20": _beta(setting.population(network, 20, draw)),
        "R0, uncorrelated formula": je.uncorrelated_r0(population, beta, INFECTIOUS_DAYS),
        "R0, Kiss formula": je.kiss_r0(population, beta, INFECTIOUS_DAYS),
    }
    for resource in RESOURCES:
        problem = setting.problem(population, resource)
        found[f"{resource} loss, optimal"] = optimum(problem).loss
        rules = {"uniform": je.Uniform(), "most contacts first": je.MostContactsFirst()}
        for name, rule in rules.items():
            found[f"{resource} loss, {name}"] = je.simulate(problem, rule).loss
    return {name: float(value) for name, value in found.items()}


def numbers(setting: Setting) -> list[Number]:
    rows = []
    for at, network in enumerate(NETWORKS):
        draws = [_measure(setting, network, draw) for draw in setting.draws]
        for quantity, stated in _PAPER.items():
            values = [draw[quantity] for draw in draws]
            rows.append(Number(network, quantity, stated[at], values[0], min(values), max(values)))
    return rows
