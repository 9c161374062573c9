"""Models and plans against epidemics on the graph itself.

Name the parts to run, or none for all: accuracy, plans, speed.
"""

import sys
import tracemalloc

import EoN
import jax
import networkx as nx
import numpy as np
from common import duration, heading, race, row, shared

import jaxepi as je

SUPPLIES = {"testing": 0.006, "vaccination": 0.003}


def problems(
    network: je.Network, resource: str, r0: float, seeds: float, per_day: float
) -> list[je.Problem]:
    """One outbreak under the mean-field closure, and under the edge-based one."""
    kind = je.TestingModel if resource == "testing" else je.VaccinationModel
    model = kind(je.Population.from_graph(network), r0=r0, infectious_days=14)
    supply = je.Supply(round(per_day * network.people), max_rate=0.4)
    options = {"initial_infected": round(seeds * network.people), "days": 300, "step": 0.5}
    return [je.Problem(closed, supply, **options) for closed in (model, je.EdgeBased(model))]


def rewired(network: je.Network) -> je.Network:
    """The configuration model with the same degrees."""
    ends = np.random.default_rng(0).permutation(network.edges.ravel())
    return je.Network.from_pairs(network.people, ends[::2], ends[1::2])


def accuracy() -> None:
    heading(["graph", "control", "mean-field", "edge-based", "mean of 40 runs", "edge-based error"])
    grown = je.barabasi_albert().cut(100)
    for name, network in (("Barabási-Albert", grown), ("configuration", rewired(grown))):
        for resource, share in (("testing", 0), *SUPPLIES.items(), ("vaccination", 0.0005)):
            both = problems(network, resource, 4.5, 0.001, share)
            plan = je.solve(both[1]).allocation
            shares = [je.simulate(problem, plan).infected_fraction for problem in both]
            shares.append(je.play(both[1], plan, network, runs=40).infected_fraction.mean())
            control = f"{resource}, {100 * share:g}% a day" if share else "none"
            row(
                name,
                control,
                *(f"{share:.3f}" for share in shares),
                f"{shares[1] - shares[2]:+.3f}",
            )


def plans() -> None:
    heading(
        [
            "network",
            "resource",
            "uniform",
            "most contacts first",
            "mean-field plan",
            "edge-based plan",
        ]
    )
    folder = shared() / "data/networks"
    large, small = (
        (4.5, 0.001, SUPPLIES, 40),
        (3.0, 0.01, {"testing": 0.03, "vaccination": 0.005}, 400),
    )
    networks = {
        "Barabási-Albert": (je.barabasi_albert().cut(100), large),
        "four blocks": (je.stochastic_block().cut(100), large),
        "conference": (je.read_network(folder / "SFHH_tij.dat.gz"), small),
        "primary school": (je.read_network(folder / "primaryschool.csv.gz"), small),
        "village": (je.read_network(folder / "adj_allVillageRelationships_vilno_1.csv"), small),
    }
    for name, (network, (r0, seeds, supplies, runs)) in networks.items():
        for resource, per_day in supplies.items():
            both = problems(network, resource, r0, seeds, per_day)
            ways = [je.Uniform(), je.MostContactsFirst(), *(je.solve(p).allocation for p in both)]
            counts = [je.play(both[0], way, network, runs=runs).infections[:, -1] for way in ways]
            cells = (f"{c.mean():,.0f} ± {1.96 * c.std(ddof=1) / runs**0.5:,.0f}" for c in counts)
            row(f"{name} ({network.people:,})", resource, *cells)


def speed() -> None:
    heading(["work", "jaxepi", "against", "ratio", "target"])
    network = je.barabasi_albert().cut(100)
    problem = problems(network, "testing", 4.5, 0.001, 0)[0]
    graph = nx.empty_graph(network.people)
    graph.add_edges_from(network.edges.tolist())
    ours, theirs = race(
        lambda: je.play(problem, 0.0, network, runs=1),
        lambda: EoN.fast_SIR(graph, float(problem.model.beta), 1 / 14, rho=0.001, tmax=300),
        rounds=5,
    )
    row(
        "one run, with its set-up",
        duration(ours),
        f"EoN `fast_SIR`: {duration(theirs)}",
        f"{theirs / ours:.0f}× faster",
        "10×",
    )
    peaks = []
    for graph in (network, je.barabasi_albert(1_000_000).cut(100)):
        problem = problems(graph, "testing", 4.5, 0.001, 0)[0]
        je.play(problem, 0.0, graph, runs=1)
        tracemalloc.start()
        je.play(problem, 0.0, graph, runs=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    row(
        "peak memory, ten times the edges",
        f"{peaks[1]:.0f} MB",
        f"{peaks[0]:.0f} MB",
        f"{peaks[1] / peaks[0]:.1f}×",
        "about 10×",
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (accuracy, plans, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
