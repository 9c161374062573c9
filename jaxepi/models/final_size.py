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
    if population.by_person or population.degrees is None:
        return None
    transmission = model.transmissions_per_contact()
    if transmission is None:
        return None
    mean, chance = transmission
    sizes = np.asarray(population.sizes, float)
    degrees = np.asarray(population.degrees, float)
    seeds = np.asarray(infected, float)
    start = 1 - (seeds / np.maximum(sizes, 1e-300) if seeds.ndim else seeds / sizes.sum())
    contacts = np.asarray(population.contacts, float) * (sizes > 0)
    # With s the share susceptible at the start, m the mean and T the chance of transmission, the
    # equations are S = s exp(-C m (1 - S)) and θ = 1 - C T (1 - s θ^(k - 1)) / k. Iterating from 0
    # rises to their least solutions, and so misses the one that has no epidemic.
    spared = np.zeros_like(sizes)
    theta = np.zeros_like(sizes)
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
    if both is None:
        return []
    mean_field, edge_based = both
    # A gap matters from a quarter of the epidemic, kept between 1% and 5% of people.
    if mean_field - edge_based < np.clip(0.25 * mean_field, 0.01, 0.05):
        return []
    return [
        f"The two closures disagree on this network. Left alone, the epidemic infects "
        f"{mean_field:.0%} of people in the mean-field model, but {edge_based:.0%} in the "
        "edge-based one, which is closer on sparse networks. To use it, set disease.closure = "
        '"edge-based", or "auto" to try both on the graph.'
    ]
