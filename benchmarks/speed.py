"""Speed beside other tools, as ratios within one run. It uses JAX's default device.

Name the parts to run, or none for all: solve, winter, steps, batch, sweep, hard, scaling, regions.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import (
    duration,
    heading,
    in_own_process,
    on_every_core,
    race,
    reference,
    row,
    scenario_path,
    seconds,
    shared,
)
from country import write_country
from winter_peer import solve_winter

import jaxepi as je

CASE = "ba100_testing"


def faster(work: str, ours: float, peer: str, theirs: float, target: str) -> None:
    row(work, duration(ours), peer, duration(theirs), f"{theirs / ours:,.1f}× the speed", target)


def costs(work: str, ours: float, floor: str, least: float, target: str) -> None:
    row(work, duration(ours), floor, duration(least), f"{ours / least:.2f}× the time", target)


def command(cache: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        arguments = [sys.executable, "-m", "jaxepi", "plan", scenario_path(CASE), "--out", out]
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
        return seconds(
            lambda: subprocess.run(arguments, env=settings, check=True, capture_output=True)
        )


def solve() -> None:
    problem, known = reference(CASE)
    goal = 1.001 * known["best_known"]
    building, solving, loss = peers.casadi_solve(peers.Case.of(problem), goal)
    assert loss <= goal
    # IPOPT is stopped on reaching the goal. Likewise, take the loosest tolerance that reaches it.
    solvers = (
        je.ProjectedGradient(tolerance=tolerance, restarts=0)
        for tolerance in (3e-2, 1e-2, 3e-3, 1e-3)
    )
    solver = next(solver for solver in solvers if je.solve(problem, solver).loss <= goal)
    once = je.ProjectedGradient(restarts=0)
    early, whole, searched = race(
        *(partial(je.solve, problem, s) for s in (solver, once, None)), streak=3
    )
    faster("one descent, to 0.1% of the best known", early, "CasADi + IPOPT", solving, "1,000×")
    faster("one descent, to the default tolerance", whole, "the same", solving, "")
    faster("the default search", searched, "the same", solving, "")
    with tempfile.TemporaryDirectory() as caches:
        cold = min(command(Path(caches, str(attempt))) for attempt in range(3))
        warm = min(command(Path(caches, "0")) for _ in range(3))
    faster(
        "`jaxepi plan`, cold cache", cold, "the same, with its set-up", building + solving, "20×"
    )
    faster(
        "`jaxepi plan`, second run", warm, "the same, with its set-up", building + solving, "40×"
    )


def products(problem: je.Problem) -> Callable[[jax.Array], jax.Array]:
    """The two products of each step with the contacts, and nothing else."""
    contacts = problem.model.population.contacts

    @jax.jit
    def multiply(contacts: jax.Array, vectors: jax.Array) -> jax.Array:
        def once(_: int, v: jax.Array) -> jax.Array:
            return contacts @ v if v.ndim == 1 else v @ contacts.T

        return jax.lax.fori_loop(0, 2 * problem.steps, once, vectors)

    return partial(multiply, contacts / contacts.sum(axis=1, keepdims=True).clip(1))


def winter() -> None:
    folder = shared() / "reference/winter"
    known = json.loads((folder / "expected.json").read_text())
    for name, target in (("winter", "10×"), ("winter_uncertain", "50×")):
        problem = je.load_scenario(folder / f"{name}.toml").problem
        certain = problem.uncertainty is None
        draws = (
            [[0.03, 9]] if certain else np.loadtxt(folder / "draws.csv", delimiter=",", skiprows=1)
        )
        theirs, loss = solve_winter(folder, np.array(draws))
        # IPOPT makes one descent too.
        kind = je.InteriorPoint if certain else je.AugmentedLagrangian  # The default for each.
        work = partial(je.solve, problem, kind(restarts=0))
        np.testing.assert_allclose([loss, work().loss], known[name]["best_known"], rtol=2e-3)
        ours = min(seconds(work) for _ in range(10 if certain else 2))
        faster(f"`{name}.toml`, one descent", ours, "CasADi + IPOPT", theirs, target)


def steps() -> None:
    problem, _ = reference(CASE)
    case, plan = peers.Case.of(problem), je.simulate(problem, je.MostContactsFirst()).allocation
    sizes = np.asarray(problem.model.population.sizes)
    rates = np.asarray(plan[:, 0]) / sizes
    simulate, by_diffrax = jax.jit(je.simulate), peers.diffrax_gradient(case)
    differentiate = jax.jit(je.loss_and_gradient, static_argnums=2)
    loss, gradient = differentiate(problem, plan, "costates")
    np.testing.assert_allclose(peers.numpy_simulation(case, rates)[0], loss, rtol=1e-9)
    np.testing.assert_allclose(by_diffrax(rates)[1], gradient[:, 0] * sizes, rtol=1e-6, atol=1e-18)
    numpy, diffrax, bare, simulation, costates, autodiff = race(
        lambda: peers.numpy_simulation(case, rates),
        lambda: by_diffrax(rates),
        partial(products(problem), jnp.ones(len(sizes))),
        lambda: simulate(problem, plan),
        lambda: differentiate(problem, plan, "costates"),
        lambda: differentiate(problem, plan, "autodiff"),
        streak=3,
    )
    costs("one simulation", simulation, "its matrix products", bare, "")
    costs("the same by a NumPy loop", numpy, "the same", bare, "")
    costs("one gradient", costates, "its matrix products", 2 * bare, "")
    costs("the same by Diffrax", diffrax, "the same", 2 * bare, "")
    costs("one gradient by costates", costates, "one simulation", simulation, "at most 2.2×")
    costs("one gradient by autodiff", autodiff, "one simulation", simulation, "")


def batch() -> None:
    problem, _ = reference(CASE)
    plan = je.simulate(problem, je.Uniform()).allocation
    betas = problem.model.beta * jnp.linspace(0.5, 1.5, 256)

    @jax.jit
    def losses(problem: je.Problem, plan: jax.Array, betas: jax.Array) -> jax.Array:
        def loss(beta: jax.Array) -> jax.Array:
            return je.simulate(eqx.tree_at(lambda p: p.model.beta, problem, beta), plan).loss

        return jax.vmap(loss)(betas)

    multiply, vectors = products(problem), jnp.ones((256, len(problem.model.population.labels)))
    ours, *bare = race(
        lambda: on_every_core(lambda part: losses(problem, plan, part), betas),
        lambda: on_every_core(multiply, vectors),
        lambda: multiply(vectors),
        rounds=5,
    )
    costs("256 simulations in a batch", ours, "their matrix products", min(bare), "at most 1.5×")


def sweep() -> None:
    scenario, r0 = je.load_scenario(scenario_path(CASE)), np.linspace(3, 6, 256)
    found = {}

    def alone(values: jax.Array) -> list[float]:
        points = (scenario.replace({"disease.r0": value}) for value in values.tolist())
        return [float(je.solve(point.problem).loss) for point in points]

    ways = {
        "alone": lambda r0: np.concatenate(on_every_core(alone, r0)),
        "a sweep of 256 solves": lambda r0: je.sweep(scenario, {"disease.r0": r0})["loss"],
        "the same in batches of 4": lambda r0: je.sweep(scenario, {"disease.r0": r0}, batch_size=4)[
            "loss"
        ],
    }
    for name, work in ways.items():
        # A GPU's batch is as large as the sweep, so only the whole of it compiles the same program.
        work(r0[:: 16 if jax.default_backend() == "cpu" else 1])
        started = time.perf_counter()
        found[name] = work(r0), time.perf_counter() - started
    losses, theirs = found.pop("alone")
    for name, (same, ours) in found.items():
        np.testing.assert_allclose(same, losses, rtol=2e-3)
        faster(name, ours, "one at a time, on every core", theirs, "2×")


def hard() -> None:
    problem, known = reference(f"{CASE}_undiscounted")
    solution = je.solve(problem)
    reached = int(np.argmax(solution.history <= known["best_known"])) + 1
    assert solution.loss <= known["best_known"]
    row(
        "undiscounted case, to the best known loss",
        f"{reached} iterations",
        "",
        "",
        "",
        "at most 100",
    )


def scaling() -> None:
    scenario = je.load_scenario(scenario_path(CASE))
    problems = [scenario.replace({"time.step": step}).problem for step in (0.5, 0.05)]
    short, long = race(*(lambda p=p: je.loss_and_gradient(p, 1.0) for p in problems))
    costs("a gradient over 4,000 steps", long, "400 steps", short, "at most 11×")
    short, long = race(*(lambda p=p: je.solve(p) for p in problems), rounds=3)
    costs("a solve over 4,000 steps", long, "400 steps", short, "at most 11×")
    script = """
population = je.Population.from_degrees({k: 1e8 / k**3 for k in range(1, 1001)})
population = je.Population(population.contacts, population.sizes) if DENSE else population
model = je.TestingModel(population, r0=4.5, infectious_days=14)
supply = je.Supply(0.006 * population.total, max_rate=0.4)
problem = je.Problem(model, supply, initial_infected=100, days=200, step=0.1, discount=0.95)
work = lambda: je.solve(problem).loss
"""
    for name, dense in (("dense", True), ("uncorrelated", False)):
        taken, memory = in_own_process(f"DENSE = {dense}{script}")
        row(
            f"1,000 groups, 2,000 steps, {name}",
            f"{taken:.0f} s, {memory:.2f} GB",
            "",
            "",
            "",
            "under 2 GB",
        )


def regions() -> None:
    """The time is that of a second call, which compiles nothing."""
    found = []
    for count in (300, 3000):
        with tempfile.TemporaryDirectory() as folder:
            script = f"""
path = {str(write_country(Path(folder), count))!r}
work = lambda: je.solve(je.load_scenario(path).problem, je.ProjectedGradient(max_iterations=10))
work()
"""
            found.append(in_own_process(script))
    (few, little), (many, much) = found
    costs("3,000 regions × 9 ages, read and 10 iterations", many, "300 regions", few, "at most 12×")
    sizes = f"{much:.2f} GB", "300 regions", f"{little:.2f} GB", f"{much / little:.1f}× the memory"
    row("its peak memory", *sizes, "at most 12×, and 4 GB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {
        part.__name__: part for part in (solve, winter, steps, batch, sweep, hard, scaling, regions)
    }
    heading(["work", "its time", "against", "time", "ratio", "target"])
    for name in sys.argv[1:] or parts:
        parts[name]()
