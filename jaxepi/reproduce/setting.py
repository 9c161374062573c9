"""The paper's networks and problems."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import jaxepi as je

NETWORKS = ("BA", "SBM")
RESOURCES = ("testing", "vaccination")
BUDGETS = {"testing": 0.006, "vaccination": 0.003}
DAYS = {"testing": 200, "vaccination": 150}
SEED_SHARE = 1e-6
INFECTIOUS_DAYS = 14
R0 = 4.5


class Claim(NamedTuple):
    claim: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class Setting:
    """How thoroughly to redo the paper. `seed` picks the network draw that the figures show."""

    quick: bool
    seed: int

    @property
    def draws(self) -> range:
        return range(self.seed, self.seed + (2 if self.quick else 6))

    def population(self, network: str, cutoff: int = 100, draw: int | None = None) -> je.Population:
        people = 20_000 if self.quick else 100_000
        return _population(network, people, cutoff, self.seed if draw is None else draw)

    def problem(self, population: je.Population, resource: str, **changes: Any) -> je.Problem:
        """The paper's case, with changes to the budget's `share`, the supply or the problem."""
        kind = je.TestingModel if resource == "testing" else je.VaccinationModel
        limits: dict[str, Any] = {"max_rate": 0.4}
        for key in ("start_day", "min_rate", "max_rate"):
            if key in changes:
                limits[key] = changes.pop(key)
        per_day = changes.pop("share", BUDGETS[resource]) * population.total
        usual = {
            "initial_infected": SEED_SHARE * population.total,
            "days": 150 if self.quick else DAYS[resource],
            "step": 0.5 if self.quick else 0.1,
            "discount": 0.95,
        }
        model = kind(population, r0=R0, infectious_days=INFECTIOUS_DAYS)
        return je.Problem(model, je.Supply(per_day, **limits), **(usual | changes))


@functools.cache
def _population(network: str, people: int, cutoff: int, seed: int) -> je.Population:
    """Every degree up to the cutoff gets a class, so that all draws share one compiled program."""
    generate = je.barabasi_albert if network == "BA" else je.stochastic_block
    found = je.Population.from_graph(generate(people, seed=seed), max_degree=cutoff)
    degrees = [int(label) for label in found.labels]
    sizes = np.zeros(cutoff + 1)
    sizes[degrees] = found.sizes
    contacts = np.zeros((cutoff + 1, cutoff + 1))
    contacts[np.ix_(degrees, degrees)] = found.contacts
    return je.Population(contacts, sizes)


def optimum(problem: je.Problem) -> je.Solution:
    """One descent, since the paper's figures take hundreds of solves."""
    return je.solve(problem, je.ProjectedGradient(restarts=0))


def infected_so_far(run: je.Trajectory) -> np.ndarray:
    """The share infected by each time, the first cases included."""
    people = np.asarray(run.states[0]).sum()
    new = np.asarray(run.infections).sum(axis=1)
    return SEED_SHARE + np.append(0, new.cumsum()) / people
