"""What can be checked of a GPU without one, and what several devices must agree on."""

import json
import os
import re
import shutil
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je

from . import cases, winter
from .cases import approx
from .stored import FORMAT_2, summary_of

ON_THE_HOST = r"callback|infeed|outfeed|stablehlo\.(send|recv)|lapack_|pinned_host"


def for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        result = function(*eqx.combine(structure.unflatten(leaves), rest))
        return [*filter(eqx.is_array, jax.tree.leaves(result))]

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


def batched_solve(r0):
    return jax.vmap(lambda r0: je.solve(cases.problem(cases.model("testing", r0=r0))).loss)(r0)


def national_solve(people):
    shares = np.full((3, 3), 0.1) + 0.7 * np.eye(3)
    population = je.Population.from_mobility(shares, people, contacts=np.ones((100, 100)))
    model = je.VaccinationModel(population, r0=2, infectious_days=4)
    return je.solve(cases.problem(model, decision_days=7)).loss


def gradients(problem):
    return [je.loss_and_gradient(problem, 1.0, adjoint) for adjoint in ("costates", "autodiff")]


PROGRAMS = {
    "gradients": lambda: (gradients, cases.problem("vaccination")),
    "batched solve": lambda: (batched_solve, np.array([2.0, 3.0])),
    "regions by ages": lambda: (national_solve, np.full((3, 100), 50.0)),
    "draws": lambda: (je.solve, je.load_scenario(winter.FOLDER / "winter_uncertain.toml").problem),
    "neural": lambda: (je.solve, cases.problem("testing"), je.NeuralControl()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_cuda_with_no_call_to_the_host(name):
    text = for_cuda(*PROGRAMS[name]())
    assert "stablehlo.while" in text
    assert not re.search(ON_THE_HOST, text)


def test_a_call_to_the_host_would_be_noticed():
    text = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(1.0).as_text()
    assert re.search(ON_THE_HOST, text)


# One process runs them all, since each would spend most of its time on importing.
ON_FOUR_DEVICES = """
import contextlib, sys
from jaxepi.cli.app import run
from jaxepi.cli.process import own_process

with own_process():
    for line in sys.argv[1:]:
        with open(f"{line.split()[0]}.json", "w") as printed, contextlib.redirect_stdout(printed):
            with contextlib.suppress(SystemExit):
                run([*line.split(), "--json"])

    import jax, jaxepi as je

    assert jax.device_count() == 4
    problem = je.load_scenario("town.toml").problem
    work = jax.jit(jax.grad(lambda doses: je.simulate(problem, doses).loss))
    compiled = work.lower(20.0).compile()
    assert "all-reduce" in compiled.as_text()
    print(compiled(20.0))
"""
THREE_DRAWS = """
[uncertainty]
count = 3
ranges = { "disease.r0" = { uniform = [1.5, 3] } }

[solver]
restarts = 0
"""


@pytest.mark.slow
def test_four_devices_fit_plan_evaluate_and_sweep_as_one_does(town, tmp_path):
    """There are fewer draws than devices to plan for, and far more to test the plan on."""
    town.write_text(cases.TOWN + THREE_DRAWS)
    shutil.copytree(FORMAT_2, tmp_path / "stored")
    lines = (
        "fit stored/town.toml --quick --out fit",
        "plan town.toml --out plan",
        "evaluate town.toml --plan plan",
        "sweep town.toml --vary disease.infectious_days=3:7:5 --plan plan --no-optimise --out swept",
    )
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": str(cases.ROOT)}
    command = [sys.executable, "-c", ON_FOUR_DEVICES, *lines]
    ran = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert (ran.returncode, "Error" in ran.stderr) == (0, False), ran.stderr
    fitted, planned, scored, swept = (
        json.loads((tmp_path / f"{line.split()[0]}.json").read_text()) for line in lines
    )

    # This process has one device, and so had the one that stored the fit.
    stored = summary_of(FORMAT_2 / "fit")["parameters"]["disease.beta"]
    assert fitted["parameters"]["disease.beta"]["mode"] == approx(stored["mode"], rel=1e-4)
    scenario = je.load_scenario(town)
    assert planned["loss"] == approx(je.solve(scenario.problem, scenario.solver).loss, rel=1e-6)
    assert planned["uncertainty"]["unseen_draws"] == 1000

    def mean_loss(plan, **disease):
        drawn = np.asarray(scenario.problem.uncertainty.draws.values)[:, 0]
        models = (cases.model("vaccination", r0=r0, **disease) for r0 in drawn)
        return np.mean([je.simulate(cases.problem(model), plan).loss for model in models])

    written = je.read_plan(tmp_path / "plan", scenario.problem)
    assert scored["loss"] == approx(mean_loss(written))
    assert scored["baselines"]["uniform"]["loss"] == approx(mean_loss(je.Uniform()))
    expected = [mean_loss(written, infectious_days=days) for days in range(3, 8)]
    assert [row["loss"] for row in swept["rows"]] == approx(expected)
    slope = (mean_loss(20.001) - mean_loss(19.999)) / 0.002
    assert float(ran.stdout) == approx(slope, rel=1e-5)
