import itertools
import json
import subprocess
import sys
from pathlib import Path

import EoN
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import chisquare, ks_2samp

import jaxepi as je

from . import cases
from .cases import approx


def test_final_size_and_peak_are_distributed_as_eons():
    graph = nx.barabasi_albert_graph(150, 2, seed=1)
    model = je.TestingModel(je.Population.from_graph(graph), beta=0.12, infectious_days=4)
    ours = je.play(
        cases.problem(model, initial_infected=3, days=300, step=300), 0.0, graph, runs=1500
    )
    random = np.random.default_rng(0)
    theirs = [EoN.fast_SIR(graph, 0.12, 0.25, rho=0.02, rng=random) for _ in range(1500)]
    assert ks_2samp(ours.infections[:, -1], [run[3][-1] - 3 for run in theirs]).pvalue > 0.01
    assert ks_2samp(ours.peak, [run[2].max() for run in theirs]).pvalue > 0.01


def _exact_chain(graph, beta, pulses):
    """The chance of each number of new infections on the last day. S, E, I, Q(uarantined), R, V."""
    states = ["".join(letters) for letters in itertools.product("SEIQRV", repeat=3)]
    index = {state: at for at, state in enumerate(states)}

    def after(state, person, letter):
        return index[state[:person] + letter + state[person + 1 :]]

    generator = np.zeros((len(states),) * 2)
    for state, person in itertools.product(states, graph):
        force = beta * sum({"I": 1, "Q": 0.2}.get(state[other], 0) for other in graph[person])
        moves = {"S": ("E", force), "E": ("I", 1.0), "I": ("R", 1 / 3), "Q": ("R", 1 / 3)}
        if state[person] in moves:
            letter, rate = moves[state[person]]
            generator[index[state], after(state, person, letter)] += rate
    half_day = expm((generator - np.diag(generator.sum(axis=1))) / 2)
    chances = np.eye(len(states))[index["SIS"]]
    for units in pulses:
        chances = chances @ half_day
        for resource, group in units:
            jump = np.zeros_like(generator)
            for state in states:
                takers = [p for p in group if resource == "test" or state[p] == "S"]
                jump[index[state], index[state]] += not takers
                for person in takers:
                    letter = "V" if resource == "dose" else state[person].replace("I", "Q")
                    jump[index[state], after(state, person, letter)] += 1 / len(takers)
            chances = chances @ jump
        chances = chances @ half_day
    return np.bincount(
        [2 - state.count("S") - state.count("V") for state in states if state[1] not in "SV"],
        chances[[state[1] not in "SV" for state in states]],
    )


@pytest.mark.slow
def test_with_tests_doses_and_a_latent_period_it_matches_the_exact_markov_chain():
    graph = nx.path_graph(3)
    options = {"testing": je.Testing(isolated_transmission=0.2), "vaccination": je.Vaccination()}
    model = je.standard_model(
        je.Population.from_graph(graph), beta=0.4, infectious_days=3, latent_days=1, **options
    )
    problem = je.Problem(
        model, dict.fromkeys(options, je.Supply(1)), initial_infected={2: 1}, days=4, step=1
    )
    plan = np.zeros((4, 2, 2))
    plan[0, 0, 0] = plan[1, 0, 1] = plan[2, 1, 0] = 1
    expected = _exact_chain(
        graph, 0.4, [[("test", [0, 2])], [("test", [1])], [("dose", [0, 2])], []]
    )
    runs = je.play(problem, plan, graph, runs=6000)
    assert chisquare(np.bincount(runs.infections[:, -1]), 6000 * expected).pvalue > 0.01
    untouched = _exact_chain(graph, 0.4, [[]] * 4)
    assert chisquare(np.bincount(runs.infections[:, -1]), 6000 * untouched).pvalue < 1e-9


@pytest.fixture(scope="module")
def network():
    return je.barabasi_albert(2000).cut(12)


def _problem(network, kind, supply, **changes):
    return cases.problem(
        kind(je.Population.from_graph(network), r0=4, infectious_days=6), supply, **changes
    )


@pytest.mark.parametrize("step", [0.4, 1.5])
def test_units_are_whole_and_within_each_days_budget_and_the_stock(network, step):
    problem = _problem(network, je.TestingModel, je.Supply(7.6, stock=300, start_day=3), step=step)
    for plan in (je.Uniform(), 100.0):
        given = je.play(problem, plan, network, runs=5).given[:, :, 0]
        assert (given.dtype.kind, given[:, :3].max(), given.max()) == ("i", 0, 7)
        assert np.all((given.sum(axis=1) <= 300) & (given.sum(axis=1) > 290))


def test_each_group_gets_its_planned_total_to_within_one_unit(network):
    problem = _problem(network, je.TestingModel, je.Supply(100))
    plan = np.zeros(len(problem.model.population.labels))
    plan[-1] = 2.5 / cases.DAYS
    totals = je.play(problem, plan, network, runs=200).given.sum(axis=(1, 2))
    assert set(totals) == {2, 3}
    assert totals.mean() == approx(2.5, abs=0.1)


def test_runs_follow_their_seed_with_or_without_numba():
    script = """
import jax, jaxepi as je
with jax.enable_x64(True):
    network = je.barabasi_albert(200)
    model = je.VaccinationModel(je.Population.from_graph(network), r0=5, infectious_days=6)
    problem = je.Problem(model, je.Supply(2), initial_infected=3, days=30)
    runs = [je.play(problem, 0.1, network, runs=4, seed=seed) for seed in (1, 2)]
    found = [run.infections[:, -1].tolist() for run in runs]
"""
    here = {}
    exec(script, here)
    without = f"import sys; sys.modules['numba'] = None\n{script}\nprint(found)"
    ran = subprocess.run([sys.executable, "-c", without], capture_output=True, check=True)
    assert json.loads(ran.stdout) == here["found"]
    assert here["found"][0] != here["found"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "closure", [lambda model: model, je.EdgeBased], ids=["mean-field", "edge-based"]
)
@pytest.mark.thorough
def test_a_trained_policy_can_be_played(network, closure):
    problem = _problem(
        network,
        lambda *a, **k: closure(je.TestingModel(*a, **k)),
        je.Supply(100, max_rate=0.4),
        step=1,
    )
    policy = je.solve(problem, je.NeuralControl(max_iterations=40)).policy
    learned, uniform = (je.play(problem, way, network, runs=40) for way in (policy, je.Uniform()))
    assert learned.infected_fraction.mean() < 0.8 * uniform.infected_fraction.mean()
    assert learned.given.max() <= 100


SPARSE = """
[population]
generator = "stochastic-block"
people = 5000
probabilities = [[0.0006]]
[disease]
r0 = 4
infectious_days = 6
initial_infected = 50
[testing]
per_day = 150
max_rate = 0.4
[time]
days = 100
step = 1
"""


@pytest.mark.slow
@pytest.mark.thorough
def test_validate_says_when_the_model_is_off_and_when_it_holds(cli, write, tmp_path):
    scenario, out = write(SPARSE, "sparse.toml"), tmp_path / "out"
    edge_based = "--set", "disease.closure=edge-based"
    summary = cli("plan", scenario, "--out", out, *edge_based, "--json").json
    assert summary["edge_based_r0"] < summary["r0"] == approx(4)
    command = "validate", scenario, "--plan", out / "plan.csv", "--runs", 30
    report = cli(*command, *edge_based, "--json").json
    assert not report["model_is_off"]
    assert report["simulated"]["infected_fraction"] == approx(
        report["model"]["infected_fraction"], abs=0.02
    )
    assert report["baselines"]["uniform"]["averted"]["interval"][0] > 0
    assert (out / "validation.png").exists()
    assert "The model is off" in cli(*command).out


def test_validate_reports_extinction_and_noise(network):
    problem = _problem(network, je.TestingModel, je.Supply(1), initial_infected=1, step=1)
    summary = je.validate(problem, je.Uniform(), network, runs=60).summary
    assert 0.3 < summary["simulated"]["early_extinction"] < 0.95
    assert "The plan's advantage over uniform allocation is within noise." in summary["verdicts"]


def test_what_cannot_be_played_is_refused(cli, town, network):
    assert (
        "needs the contacts person by person" in cli("validate", town, "--plan", Path("x.csv")).err
    )
    with pytest.raises(je.InputError, match="not those of the model"):
        je.play(cases.problem("testing"), 0.0, network)
