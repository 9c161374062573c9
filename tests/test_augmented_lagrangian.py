"""The first-order constrained solver against SciPy, published optima and Newton's method."""

import json
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxepi as je
from jaxepi.solvers.augmented_lagrangian.quasi_newton import Pairs, box_step

from .cases import approx
from .test_interior_point import SOLVER, everything, flattening

UNKNOWNS = 6


@jax.jit
def _step(steps, turns, point, gradient):
    def add(pairs, pair):
        s, y = pair
        return pairs.add(s, y, y, jnp.array(True)), None

    pairs, _ = jax.lax.scan(add, Pairs.like(point), (steps, turns))
    return box_step(pairs, point, gradient)


@given(st.integers(0, 10_000))
def test_a_step_minimises_the_dense_bfgs_model_within_the_box(seed):
    random = np.random.default_rng(seed)
    half = 0.3 * random.normal(size=(UNKNOWNS, UNKNOWNS))
    steps = random.normal(size=(15, UNKNOWNS))  # More than are kept, so that the ring goes round.
    turns = steps @ (np.eye(UNKNOWNS) + half @ half.T)
    point = random.uniform(-0.3, 1.3, UNKNOWNS).clip(0, 1)
    gradient = random.normal(size=UNKNOWNS)

    kept = np.stack([steps, turns])[:, -2 * UNKNOWNS :]
    moved = np.linalg.norm(kept / np.linalg.norm(kept[0], axis=1, keepdims=True), axis=1)
    moved = np.hypot(moved / np.sqrt(np.mean(moved**2, axis=1, keepdims=True)), 0.1)
    stretch = np.sqrt(moved[1] / moved[0])
    size = np.linalg.norm(turns[-1] / stretch) / np.linalg.norm(steps[-1] * stretch)
    dense = size * np.diag(stretch**2)
    for s, y in zip(*kept, strict=True):
        dense += np.outer(y, y) / (s @ y) - np.outer(dense @ s, dense @ s) / (s @ dense @ s)
    root = np.linalg.cholesky(dense).T
    best = lsq_linear(root, -np.linalg.solve(root.T, gradient), (-point, 1 - point), "bvls").x

    change, expected = _step(steps, turns, point, gradient)
    np.testing.assert_allclose(change, best, atol=1e-8)
    np.testing.assert_allclose(expected, dense @ best, atol=1e-8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_fewest_strength_days_that_flatten_the_curve_are_the_published_ones():
    solution = je.solve(flattening(), je.AugmentedLagrangian())
    assert (solution.status, solution.loss) == ("converged", approx(2.338, rel=1e-3))
    assert solution.trajectory["infectious"].max() < 0.1 * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize(
    "limits",
    [(), (711.0, 63.0, 5.6, 68.1, 0.121)],
    ids=["three optima", "the lower breaks a constraint"],
)
@pytest.mark.thorough
def test_with_every_kind_of_limit_both_solvers_find_the_same_optimum_and_prices(limits):
    exact, found = (
        je.solve(everything(*limits), solver) for solver in (SOLVER, je.AugmentedLagrangian())
    )
    assert (exact.status, found.status) == ("converged", "converged")
    assert found.loss == approx(exact.loss, rel=2e-4)
    assert np.concatenate(found.prices) == approx(np.concatenate(exact.prices), rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize(
    "limits",
    [(900.0, 60.0, 5.0, 20.0), (881.563, 72.131, 4.483, 71.698, 0.207)],
    ids=["far out of reach", "trials treat more people than are ill"],
)
@pytest.mark.thorough
def test_where_the_constraints_cannot_be_met_it_comes_as_close_as_newtons_method(limits):
    exact, found = (
        je.solve(everything(*limits), solver) for solver in (SOLVER, je.AugmentedLagrangian())
    )
    assert (exact.status, found.status) == ("infeasible", "infeasible")
    peaks = [run.trajectory.infections.sum(axis=1).max() for run in (exact, found)]
    assert peaks[1] == approx(peaks[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_italys_winter_is_planned_within_the_beds_and_with_progress_shown(shared, tmp_path):
    folder = shared / "reference/italy_2021"
    script = shutil.which("jaxepi", path=sys.prefix + "/bin")
    ran = subprocess.run(
        [script, "plan", folder / "italy.toml", "--out", tmp_path, "--json"],
        capture_output=True,
        text=True,
        check=True,
    )
    summary = json.loads(ran.stdout)
    best = json.loads((folder / "expected.json").read_text())["italy"]["best_known"]
    assert (summary["solver"], summary["status"]) == ("augmented-lagrangian", "converged")
    assert summary["loss"] == approx(best, rel=1e-5)
    assert summary["constraints"][0]["value"] <= 30_000
    assert re.search(r"(?m)^Solving: .* \[\d+ s\]$", ran.stderr)
