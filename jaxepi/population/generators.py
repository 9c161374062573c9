"""Seeded random networks, the paper's two among them."""

from collections.abc import Sequence

import numpy as np

from .. import limits
from ..errors import InputError
from .network import Network

_PAPER_BLOCKS = 1e-4 * np.array([[1, 2, 2, 2], [2, 4, 2, 2], [2, 2, 5, 2], [2, 2, 2, 3]])
_PAPER_PEOPLE = 100_000
_MOST_CONTACTS = 100_000_000


def _check_size(people: int, contacts: float) -> None:
    limits.check("people", people, limits.PEOPLE, "Generate fewer.")
    limits.check("contacts", contacts, _MOST_CONTACTS, "Generate fewer.")


def barabasi_albert(people: int = 100_000, links: int = 2, *, seed: int = 0) -> Network:
    """Grow a network by preferential attachment. The paper's is `barabasi_albert().cut(100)`.

    Args:
        people: The number of people.
        links: How many different people each newcomer links to (m).
        seed: The random seed.

    Examples:
        >>> network = je.barabasi_albert(1000, links=2)
        >>> round(float(network.degrees.mean()), 1)
        4.0
    """
    if not 1 <= links < people:
        raise InputError(f"links must be at least 1 and below people ({people}), not {links}.")
    _check_size(people, people * links)
    random = np.random.default_rng(seed)
    # Everyone appears here once for each contact, so an even draw is a draw by degree.
    ends = [end for leaf in range(1, links + 1) for end in (0, leaf)]
    draws: list[float] = []
    for newcomer in range(links + 1, people):
        chosen: dict[int, None] = {}  # A set that keeps the order of the draws.
        while len(chosen) < links:
            if not draws:  # NumPy is slow to give one number at a time.
                draws = random.random(4096).tolist()
            target = ends[int(draws.pop() * len(ends))]
            chosen[target] = None
        for target in chosen:
            ends += (newcomer, target)
    return Network.from_pairs(people, np.array(ends[::2]), np.array(ends[1::2]))


def stochastic_block(
    people: int = 100_000, probabilities: Sequence[Sequence[float]] | None = None, *, seed: int = 0
) -> Network:
    """Link the people of equal blocks at random. Each gets a `block` attribute, counted from 1.

    Args:
        people: The number of people.
        probabilities: The chance that two people are linked, by their blocks. The default is the
            paper's four blocks, scaled to keep their mean degree of 23 at any size.
        seed: The random seed.

    Examples:
        >>> network = je.stochastic_block(100, [[1, 0], [0, 1]])
        >>> set(network.degrees.tolist())
        {49}
    """
    default = np.minimum(_PAPER_BLOCKS * _PAPER_PEOPLE / max(people, 1), 1)
    if probabilities is not None and {len(row) for row in probabilities} != {len(probabilities)}:
        raise InputError("probabilities must be a square matrix, with a row for each block.")
    chances = default if probabilities is None else np.array(probabilities, float)
    if not (np.array_equal(chances, chances.T) and chances.min() >= 0 and chances.max() <= 1):
        raise InputError("probabilities must be symmetric, with every entry from 0 to 1.")
    if people < len(chances):
        raise InputError(f"{people} people cannot fill {len(chances)} blocks.")
    _check_size(people, chances.mean() * people**2 / 2)
    random = np.random.default_rng(seed)
    starts = np.linspace(0, people, len(chances) + 1).astype(int)
    sizes = np.diff(starts)
    pairs = []
    for a, b in zip(*np.triu_indices(len(chances)), strict=True):
        # Drawing how many pairs are linked, and then which, avoids a draw for every pair.
        cells = sizes[a] * sizes[b]
        linked = random.choice(cells, random.binomial(cells, chances[a, b]), replace=False)
        first = starts[a] + linked // sizes[b]
        second = starts[b] + linked % sizes[b]
        # Within a block each pair has two cells, of which only one may count.
        pairs.append(np.stack([first, second])[:, first < second])
    first, second = np.concatenate(pairs, axis=1)
    block = np.repeat(np.arange(1, len(chances) + 1), sizes).astype(str)
    return Network.from_pairs(people, first, second, {"block": block})
