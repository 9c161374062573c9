"""Speed beside other tools, as ratios within one run. It uses JAX's default device.

Name the parts to run, or none for all: solve, winter, country, regions, week, sweep, growth, steps,
batch, hard. JAXEPI_BEFORE may name a checkout of an earlier release, for `regions` to compare with.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import peers
from common import (
    command,
    costs,
    faster,
    heading,
    on_every_core,
    race,
    reference,
    row,
    scenario_path,
    seconds,
    shared,
)
from growth import growth
from whole_commands import country, regions, week
from winter_peer import solve_winter

import jaxepi as je

CASE = "ba100_testing"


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
    faster("one descent, to 0.1% of the best known", early, "CasADi + IPOPT", solving, "")
    faster("one descent, to the default tolerance", whole, "the same", solving, "")
    faster("the default search", searched, "the same", solving, "400×")
    cold = warm = np.inf
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            plan = partial(command, Path(folder), "plan", scenario_path(CASE))
            cold = min(cold, plan().elapsed)
            warm = min(warm, plan().elapsed)
    theirs = "the same, with its set-up", building + solving
    faster("`jaxepi plan`, cold cache", cold, *theirs, "15×")
    faster("`jaxepi plan`, second run", warm, *theirs, "30×")


def products(problem: je.Problem) -> Callable[[jax.Array], jax.Array]:
    """The two products of each step with the contacts, and nothing else."""
    contacts = problem.model.population.contacts

    @jax.jit
    def multiply(contacts: jax.Array, vectors: jax.Array) -> jax.Array:
        def once(_: int, v: jax.Array) -> jax.Array:
            return contacts @ v if v.ndim == 1 else v @ contacts.T

        return jax.lax.fori_loop(0, 2 * problem.steps, once, vectors)

    return partial(multiply, contacts / contacts.sum(axis=1, keepdims=True).clip(1))


def winter_with_draws(count: int, folder: Path) -> je.Problem:
    """Lognormal, with the spread of the reference case's own."""
    source = shared() / "reference/winter"
    given = np.log(pd.read_csv(source / "draws.csv"))
    logs = np.random.default_rng(0).normal(given.mean(), given.std(), (count, given.shape[1]))
    pd.DataFrame(np.exp(logs), columns=given.columns).to_csv(folder / "draws.csv", index=False)
    changes = {"uncertainty.draws": str(folder / "draws.csv")}
    return je.load_scenario(source / "winter_uncertain.toml", changes).problem


def winter() -> None:
    folder = shared() / "reference/winter"
    known = json.loads((folder / "expected.json").read_text())

    def timed(problem: je.Problem, solver: je.AbstractSolver | None, best: float | None) -> float:
        found = je.solve(problem, solver)
        assert found.status == "converged" and (best is None or found.loss <= 1.001 * best)
        return min(seconds(partial(je.solve, problem, solver)) for _ in range(3))

    theirs, loss = solve_winter(folder, np.array([[0.03, 9]]))
    best = known["winter"]["best_known"]
    np.testing.assert_allclose(loss, best, rtol=2e-3)
    problem = je.load_scenario(folder / "winter.toml").problem
    # IPOPT makes one descent too.
    ours = timed(problem, je.InteriorPoint(restarts=0), best)
    faster("`winter`, one descent", ours, "CasADi + IPOPT", theirs, "")

    theirs, loss = solve_winter(folder, np.loadtxt(folder / "draws.csv", delimiter=",", skiprows=1))
    best = known["winter_uncertain"]["best_known"]
    np.testing.assert_allclose(loss, best, rtol=2e-3)
    problem = je.load_scenario(folder / "winter_uncertain.toml").problem
    ours = timed(problem, None, best)
    faster("`winter_uncertain`, 40 draws", ours, "CasADi + IPOPT", theirs, "20×")
    rough = timed(problem, je.AugmentedLagrangian(tolerance=0.01), best)
    faster("the same at a tolerance of 0.01, still within 0.1%", rough, "the same", theirs, "")
    with tempfile.TemporaryDirectory() as scratch:
        many = timed(winter_with_draws(400, Path(scratch)), None, None)
    costs("the default with 400 draws", many, "40 draws", ours, "at most 4×")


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


def _swept(case: str, r0: np.ndarray, title: str, target: str) -> None:
    scenario = je.load_scenario(scenario_path(case))

    def alone(values: jax.Array) -> list[float]:
        points = (scenario.replace({"disease.r0": value}) for value in values.tolist())
        return [float(je.solve(point.problem).loss) for point in points]

    def timed(work: Callable[[np.ndarray], Any], to_compile: np.ndarray) -> tuple[Any, float]:
        work(to_compile)
        started = time.perf_counter()
        return work(r0), time.perf_counter() - started

    losses, theirs = timed(lambda r0: np.concatenate(on_every_core(alone, r0)), r0[:2])
    # A GPU's batch is as large as the sweep, so only the whole of it compiles the same program.
    some = r0[:128] if jax.default_backend() == "cpu" else r0
    same, ours = timed(lambda r0: je.sweep(scenario, {"disease.r0": r0})["loss"], some)
    np.testing.assert_allclose(same, losses, rtol=1e-3)
    faster(title, ours, "a loop on every core", theirs, target)


def sweep() -> None:
    _swept(CASE, np.linspace(3, 6, 256), "a sweep of 256 solves", "1×")
    small = "a sweep of 1,024 of `districts_vaccination`"
    _swept("districts_vaccination", np.linspace(1.6, 3.2, 1024), small, "5×")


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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    every = solve, winter, country, regions, week, sweep, growth, steps, batch, hard
    parts = {part.__name__: part for part in every}
    heading(["work", "its time", "against", "time", "ratio", "target"])
    for name in sys.argv[1:] or parts:
        parts[name]()
