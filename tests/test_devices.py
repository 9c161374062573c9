"""What can be checked of a GPU without one, and what several devices must agree on."""

import re
import shutil

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.fitting import estimate, nuts
from jaxepi.scenario.counts.build_fit import fit_inputs
from jaxepi.sweeps import programs

from . import cases, independent, winter
from .cases import approx
from .commands import in_one_process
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


def swept(batch):
    devices = tuple(jax.local_devices())
    state = programs.batched(programs.begin, devices)(batch)
    state = programs.batched(programs.advance, devices)(batch, state)
    return programs.batched(programs.finish, devices)(batch, state)


def batch_of_a_sweep():
    problems = [cases.problem(cases.model("vaccination", r0=r0)) for r0 in (2, 3)]
    tasks = [programs.Task(problem, je.ProjectedGradient(), None, 730) for problem in problems]
    return programs.stack(tasks, True, tuple(jax.local_devices()))


def fitted(posterior, points):
    """What the Laplace approximation, a forecast's draws and the chains each compile."""
    point = points[0]
    curvature = jax.hessian(posterior.potential)(point)
    with nuts.lenient_promotion():
        chains = nuts._begin(posterior, point, curvature, points, jax.numpy.array(0), 20, 4)
        chains = nuts._advance(posterior, chains, jax.numpy.array(24), 20)
    return jax.vmap(posterior.predict)(points), chains


def posterior_of_the_town():
    inputs = fit_inputs(je.load_scenario(FORMAT_2 / "town.toml"))
    posterior = estimate._task(inputs.build, inputs.priors, estimate.Options()).posterior
    return posterior, np.zeros((2, posterior.unknowns))


PROGRAMS = {
    "sweep": lambda: (swept, batch_of_a_sweep()),
    "fit": lambda: (fitted, *posterior_of_the_town()),
    "gradients": lambda: (gradients, cases.problem("vaccination")),
    "batched solve": lambda: (batched_solve, np.array([2.0, 3.0])),
    "regions by ages": lambda: (national_solve, np.full((3, 100), 50.0)),
    "draws": lambda: (je.solve, je.load_scenario(winter.FOLDER / "winter_uncertain.toml").problem),
    "neural": lambda: (je.solve, cases.problem("testing"), je.NeuralControl()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_cuda_with_no_call_to_the_host(name, as_on_a_gpu):
    text = for_cuda(*PROGRAMS[name]())
    assert "stablehlo.while" in text
    assert not re.search(ON_THE_HOST, text)


def test_a_call_to_the_host_would_be_noticed():
    text = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(1.0).as_text()
    assert re.search(ON_THE_HOST, text)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_command_works_in_float32_if_asked_and_comes_as_near(town, tmp_path):
    plan = f"plan {town} --set solver.restarts=0 --out {tmp_path / 'plan'}"
    (single,) = in_one_process([f"{plan} --float32"])
    (double,) = in_one_process([f"evaluate {town} --plan {tmp_path / 'plan'}"])
    problem = cases.problem("vaccination")
    assert single["precision"] == "float32" and double["feasible"]
    assert single["loss"] != double["loss"] == approx(single["loss"], rel=1e-4)
    assert single["loss"] == approx(je.solve(problem).loss, rel=1e-3)


SHARED_GRADIENT = """
import jax, jaxepi as je

assert jax.device_count() == 4
problem = je.load_scenario("scenario.toml").problem
work = jax.jit(jax.grad(lambda doses: je.simulate(problem, doses).loss)).lower(20.0).compile()
assert "all-reduce" in work.as_text()
print(work(20.0))
"""


@pytest.mark.slow
@pytest.mark.thorough
def test_four_devices_fit_plan_evaluate_and_sweep_as_one_does(tmp_path, monkeypatch):
    """There are three draws to plan for, and a thousand to test the plan on."""
    case = cases.ROOT / "tests/wrong/fewer-draws-than-devices"
    monkeypatch.chdir(shutil.copytree(case, tmp_path / "case"))
    shutil.copytree(FORMAT_2, "stored")
    lines = (
        "fit stored/town.toml --quick --out fit",
        "plan scenario.toml --set solver.restarts=0 --out plan",
        "evaluate scenario.toml --plan plan",
        "sweep scenario.toml --vary time.discount=0.96:1:5 --plan plan --no-optimise --out swept",
    )
    fitted, planned, scored, swept, slope = in_one_process(
        lines, then=SHARED_GRADIENT, JAX_NUM_CPU_DEVICES="4"
    )

    # One device made the stored fit, and finds this loss.
    stored = summary_of(FORMAT_2 / "fit")["parameters"]["disease.beta"]
    assert fitted["parameters"]["disease.beta"]["mode"] == approx(stored["mode"], rel=1e-4)
    assert planned["loss"] == approx(0.168581, rel=1e-5)
    assert planned["uncertainty"]["unseen_draws"] == 1000

    problem = je.load_scenario("scenario.toml").problem
    population = problem.model.population
    drawn = np.asarray(problem.uncertainty.draws.values)[:, 0]
    models = [je.VaccinationModel(population, r0=r0, infectious_days=5) for r0 in drawn]

    def in_numpy(plan, discount=1.0):
        options = {"initial_infected": 10, "days": 60, "step": 1, "discount": discount}
        each = (je.Problem(model, je.Supply(100), **options) for model in models)
        return np.mean([independent.replay(one, np.broadcast_to(plan, (60, 1, 2))) for one in each])

    written = je.read_plan("plan", problem)
    assert (planned["loss"], scored["loss"]) == approx([in_numpy(written)] * 2)
    expected = [in_numpy(written, discount) for discount in np.linspace(0.96, 1, 5)]
    assert [row["loss"] for row in swept["rows"]] == approx(expected)
    assert slope == approx((in_numpy(20.001) - in_numpy(19.999)) / 0.002, rel=1e-5)
