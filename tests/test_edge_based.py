import EoN
import networkx as nx
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models.final_size import final_sizes

from . import cases
from .cases import approx

DEGREES = {1: 5000, 4: 3500, 12: 1500}


def edge_based(**options):
    options = {"r0": 4, "infectious_days": 4} | (options or {"testing": je.Testing()})
    return je.EdgeBased(je.standard_model(je.Population.from_degrees(DEGREES), **options))


def test_without_control_it_is_eons_model_with_preferential_mixing():
    graph = nx.barabasi_albert_graph(300, 2, seed=0)
    plain = je.TestingModel(je.Population.from_graph(graph), beta=0.1, infectious_days=5)
    problem = cases.problem(je.EdgeBased(plain), initial_infected=3, days=100, step=0.05)
    run = je.simulate(problem, 0.0)
    _, susceptible, infectious, _ = EoN.EBCM_pref_mix_from_graph(
        graph, 0.1, 0.2, rho=0.01, tmax=100, tcount=2001
    )
    np.testing.assert_allclose(run["susceptible"].sum(axis=1), susceptible, atol=0.02)
    np.testing.assert_allclose(run["infectious"].sum(axis=1), infectious, atol=0.02)
    mean_field = je.simulate(cases.problem(plain, initial_infected=3, days=100, step=0.05), 0.0)
    assert final_sizes(plain, 3.0) == approx([mean_field.loss, run.loss], rel=2e-3)


def test_r0_gives_one_beta_and_the_edge_based_number_has_its_closed_form():
    model = edge_based()
    degrees, people = np.array(list(DEGREES.items()), float).T
    assert model.beta == je.TestingModel(model.population, r0=4, infectious_days=4).beta
    assert model.r0 == approx(4)
    transmissibility = model.beta / (model.beta + 1 / 4)
    assert model.edge_based_r0 == approx(
        transmissibility * (people @ (degrees * (degrees - 1))) / (people @ degrees)
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_it_matches_a_large_graph_under_tests_doses_and_a_latent_period():
    degrees = np.repeat(list(DEGREES), 6 * np.array(list(DEGREES.values())))
    ends = np.random.default_rng(0).permutation(np.repeat(np.arange(degrees.size), degrees))
    network = je.Network.from_pairs(degrees.size, ends[::2], ends[1::2])
    options = {
        "testing": je.Testing(false_negative=0.2),
        "vaccination": je.Vaccination(efficacy=0.8, targeted=False),
    }
    model = je.standard_model(
        je.Population.from_graph(network), r0=5, infectious_days=6, latent_days=2, **options
    )
    limits = {
        "testing": je.Supply(1500, max_rate=0.3),
        "vaccination": je.Supply(100, start_day=5, max_rate=0.05),
    }
    problem = cases.problem(je.EdgeBased(model), limits, initial_infected=300, days=100)
    plan = je.solve(problem)
    runs = je.play(problem, plan.allocation, network, runs=8)
    assert plan.status == "converged"
    assert 0.1 < runs.infected_fraction.mean() == approx(plan.infected_fraction, abs=0.01)
    mean_field = je.simulate(
        cases.problem(model, limits, initial_infected=300, days=100), plan.allocation
    )
    assert mean_field.infected_fraction > plan.infected_fraction + 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Status")
@pytest.mark.parametrize(
    "solver",
    [
        je.PontryaginSweep(),
        je.NeuralControl(max_iterations=40),
        je.QLearning(episodes=4, environments=1, width=16, depth=1),
    ],
    ids=lambda solver: solver.name,
)
@pytest.mark.thorough
def test_every_solver_works_with_it(solver):
    problem = cases.problem(edge_based(), step=1)
    assert je.solve(problem, solver).loss < 0.9 * je.simulate(problem, je.Uniform()).loss


def test_it_is_differentiable():
    assert je.check_gradients(cases.problem(edge_based(), step=1)).finite_difference_error < 1e-6


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"immunity_days": 50, "testing": je.Testing()}, "waning.*recovered -> susceptible"),
        (
            {"vaccination": je.Vaccination(efficacy=0.5, protection="leaky")},
            "leaky.*vaccinated -> infectious",
        ),
        ({"testing": je.Testing(false_positive=0.1)}, "false positives.*isolated_susceptible"),
    ],
)
def test_what_it_cannot_represent_is_refused_by_name(options, named):
    with pytest.raises(je.InputError, match=named):
        edge_based(**options)


def test_it_needs_degree_classes(town):
    with pytest.raises(je.InputError, match=r"disease\.closure.*share one degree"):
        je.load_scenario(town, {"disease.closure": "edge-based"})


@pytest.mark.parametrize(
    ("degrees", "warned"),
    [("1,5000\n3,4000\n9,1000", True), ("90,5000\n100,4000\n110,1000", False)],
)
@pytest.mark.slow
@pytest.mark.thorough
def test_plan_warns_only_where_the_closures_disagree(cli, town, write, tmp_path, degrees, warned):
    write(f"degree,size\n{degrees}\n", "degrees.csv")
    town.write_text(
        '[population]\ndegrees = "degrees.csv"\n[disease]' + cases.TOWN.split("[disease]")[1]
    )
    ran = cli("plan", town, "--out", tmp_path / "out")
    assert ran.code == 0, ran.err
    assert ('disease.closure = "edge-based"' in ran.err) == warned
