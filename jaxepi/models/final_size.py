"""Whether the choice of closure matters on a network, judged by the two final-size equations."""

import numpy as np
from jaxtyping import ArrayLike, Float

from .base import AbstractModel

_MOST_ITERATIONS = 2000


def final_sizes(
    model: AbstractModel, infected: Float[ArrayLike, "*group"]
) -> tuple[float, float] | None:
    """The share infected in the end with no intervention, mean-field and then edge-based.

    None if the model has no edge-based form. It takes NumPy a millisecond and compiles nothing.
    """
    population = model.population
    if population.by_person:
        return None
    if population.degrees is None or (transmission := model.transmissions_per_contact()) is None:
        return None
    mean, chance = transmission
    sizes, degrees = np.asarray(population.sizes, float), np.asarray(population.degrees, float)
    seeds = np.asarray(infected, float)
    start = 1 - (seeds / np.maximum(sizes, 1e-300) if seeds.ndim else seeds / sizes.sum())
    contacts = np.asarray(population.contacts, float) * (sizes > 0)
    spared, theta = np.zeros_like(sizes), np.zeros_like(sizes)
    for _ in range(_MOST_ITERATIONS):
        before = np.concatenate([spared, theta])
        spared = start * np.exp(-contacts @ (mean * (1 - spared)))
        passed = chance * (1 - start * theta ** np.maximum(degrees - 1, 0))
        theta = 1 - contacts @ passed / np.maximum(degrees, 1)
        if np.abs(np.concatenate([spared, theta]) - before).max() < 1e-8:
            break
    weights = sizes / sizes.sum()
    return float(weights @ (start - spared)), float(weights @ (start * (1 - theta**degrees)))


def closure_advice(model: AbstractModel, infected: Float[ArrayLike, "*group"]) -> list[str]:
    both = final_sizes(model, infected) if np.any(np.asarray(infected)) else None
    if both is None or both[0] - both[1] < np.clip(0.25 * both[0], 0.01, 0.05):
        return []
    return [
        f"The two closures disagree on this network. Left alone, the epidemic infects "
        f"{both[0]:.0%} of people in the mean-field model, but {both[1]:.0%} in the edge-based "
        'one, which is closer on sparse networks. To use it, set disease.closure = "edge-based", '
        'or "auto" to try both on the graph.'
    ]
