"""Speed beside other tools, as ratios within one run. It uses JAX's default device.

Name the parts to run, or none for all: solve, steps, batch, sweep, hard, scaling.
"""

import os
import subprocess
import sys
import tempfile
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
)

import jaxepi as je

CASE = "ba100_testing"


def faster(work: str, ours: float, peer: str, theirs: float, target: str) -> None:
    row(work, duration(ours), peer, duration(theirs), f"{theirs / ours:,.1f}× faster", target)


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
    faster("`jaxepi plan`, second run", warm, "the same, with its set-up", building + solving, "")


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
    # The rule's rates are constant, so the untuned gradient agrees once it is summed over time.
    untuned = peers.diffrax_gradient(case, tuned=False)
    np.testing.assert_allclose(untuned(rates)[1].sum(0), gradient[:, 0].sum(0) * sizes, rtol=1e-6)
    loss_alone = jax.jit(lambda problem, plan: je.simulate(problem, plan).loss)
    numpy, plain, diffrax, bare, simulation, costates, autodiff = race(
        lambda: peers.numpy_simulation(case, rates),
        lambda: untuned(rates),
        lambda: by_diffrax(rates),
        lambda: loss_alone(problem, plan),
        lambda: simulate(problem, plan),
        lambda: differentiate(problem, plan, "costates"),
        lambda: differentiate(problem, plan, "autodiff"),
        streak=3,
    )
    faster("one simulation", simulation, "a NumPy loop", numpy, "15×")
    faster("the same, keeping only the loss", bare, "the same", numpy, "")
    faster("one gradient", costates, "Diffrax", diffrax, "30×")
    faster("the same", costates, "Diffrax, untuned", plain, "")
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

    @jax.jit
    def products(contacts: jax.Array, vectors: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 2 * problem.steps, lambda _, v: v @ contacts, vectors)

    contacts = problem.model.population.contacts
    contacts, vectors = (
        contacts / contacts.sum(axis=1, keepdims=True).clip(1),
        jnp.ones((256, len(contacts))),
    )
    ours, *bare = race(
        lambda: on_every_core(lambda part: losses(problem, plan, part), betas),
        lambda: on_every_core(lambda part: products(contacts, part), vectors),
        lambda: products(contacts, vectors),
        rounds=5,
    )
    costs("256 simulations in a batch", ours, "their matrix products", min(bare), "at most 1.5×")


def timed_sweep(count: int, cores: int | None = None) -> tuple[float, float]:
    """Seconds for a compiled sweep, and the peak memory of its process."""
    script = f"""
scenario = je.load_scenario({str(scenario_path(CASE))!r})
je.sweep(scenario, {{"disease.r0": np.linspace(3, 6, 16)}})
work = lambda: je.sweep(scenario, {{"disease.r0": np.linspace(3, 6, {count})}})
"""
    return in_own_process(script, cores)


def sweep() -> None:
    (every, memory), (one, _), (short, short_memory) = (
        timed_sweep(256),
        timed_sweep(256, 1),
        timed_sweep(24),
    )
    faster("a sweep of 256 solves", every, "one core", one, "1.7× on two")
    costs("the same, per scenario", every / 256, "a sweep of 24", short / 24, "at most 1.1×")
    row(
        "its peak memory",
        f"{memory:.2f} GB",
        "a sweep of 24",
        f"{short_memory:.2f} GB",
        "",
        "no growth",
    )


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
        time, memory = in_own_process(f"DENSE = {dense}{script}")
        row(
            f"1,000 groups, 2,000 steps, {name}",
            f"{time:.0f} s, {memory:.2f} GB",
            "",
            "",
            "",
            "under 2 GB",
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (solve, steps, batch, sweep, hard, scaling)}
    heading(["work", "jaxepi", "against", "its time", "ratio", "target"])
    for name in sys.argv[1:] or parts:
        parts[name]()
