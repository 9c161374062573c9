"""What can be checked of a GPU without one, and what several devices must agree on."""

import os
import re
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je

from . import cases, winter
from .cases import approx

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


@pytest.mark.slow
def test_draws_are_shared_among_devices_and_give_the_same_numbers():
    script = """
import jax, numpy as np, jaxepi as je
from tests import cases
draws = {"r0": np.linspace(1.5, 3, 5)}
problem = je.with_draws(lambda r0: cases.problem(cases.model("vaccination", r0=r0)), draws)
work = jax.jit(jax.value_and_grad(lambda doses: je.simulate(problem, doses).loss))
assert "all-reduce" in work.lower(20.0).compile().as_text()
print(*work(20.0), *je.simulate(problem, je.Uniform()).losses)
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    ran = subprocess.run(
        [sys.executable, "-c", script], cwd=cases.ROOT, env=settings, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    loss, slope, *losses = map(float, ran.stdout.split())
    each = [cases.problem(cases.model("vaccination", r0=r0)) for r0 in np.linspace(1.5, 3, 5)]
    low, middle, high = (
        np.mean([je.simulate(one, doses).loss for one in each]) for doses in (19.999, 20.0, 20.001)
    )
    assert (loss, slope) == approx((middle, (high - low) / 0.002), rel=1e-5)
    assert losses == approx([je.simulate(one, je.Uniform()).loss for one in each])
