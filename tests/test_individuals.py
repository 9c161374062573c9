"""Message passing, lists of people, and plans that are chosen on the graph."""

import itertools
import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh

import jaxepi as je
from jaxepi import limits
from jaxepi.stochastic.compiled import threads
from jaxepi.stochastic.lists.by_model import model_slopes
from jaxepi.stochastic.lists.by_sampling import sampled_slopes
from jaxepi.stochastic.lists.descent import Rounds
from jaxepi.stochastic.play import Simulator

from . import browser
from .cases import approx

TREE = nx.Graph([("a", "b", {"w": 2}), ("b", "c", {"w": 0.5}), ("b", "d", {"w": 1})])
SEASON = [0, 4], [1.0, 0.4]


def by_person(graph, **options):
    network = je.Network.from_graph(graph, **options).grouped("person")
    return network, je.Population.from_graph(network)


def master_equation(days, testing):
    """Each person's chance of S, E, I, Q and R on the tree, from the chain on all 625 states."""
    states = list(itertools.product("SEIQR", repeat=4))
    index, people = {state: at for at, state in enumerate(states)}, list(TREE)
    fixed, seasonal = (sparse.lil_array((625, 625)) for _ in range(2))
    for state, (at, person) in itertools.product(states, enumerate(people)):
        spreading = (
            {"I": 1, "Q": 0.2}.get(state[people.index(other)], 0) for other in TREE[person]
        )
        force = 0.6 * np.dot([*spreading], [edge["w"] for edge in TREE[person].values()])
        moves = {
            "S": [(seasonal, "E", force), (fixed, "E", 0.02)],
            "E": [(fixed, "I", 1.0)],
            "I": [(fixed, "R", 1 / 3), (fixed, "Q", testing[at])],
            "Q": [(fixed, "R", 1 / 3)],
        }
        for matrix, letter, rate in moves.get(state[at], []):
            matrix[index[(*state[:at], letter, *state[at + 1 :])], index[state]] += rate
            matrix[index[state], index[state]] -= rate
    fixed, seasonal = fixed.tocsr(), seasonal.tocsr()

    def change(time, chances):
        return fixed @ chances + 0.7 * np.interp(time, *SEASON) * (seasonal @ chances)

    end = solve_ivp(change, (0, days), np.eye(625)[index[(*"ISSE",)]], rtol=1e-9, atol=1e-11).y[
        :, -1
    ]
    return np.array([end @ (np.array(states) == letter) for letter in "SEIQR"])


def on_the_tree(step):
    network, population = by_person(TREE, weight="w")
    tests = je.Testing(isolated_transmission=0.2)
    model = je.standard_model(population, beta=0.6, infectious_days=3, latent_days=1, testing=tests)
    return network, je.Problem(
        je.MessagePassing(model),
        je.Supply(4),
        initial_infected=["a"],
        initial={"exposed": {"d": 1}},
        transmission=je.Schedule(*SEASON),
        imported=0.08,
        measures={"masks": je.Measure()},
        objective=je.Objective(
            flows={"onset": [1, 2, 3, 4]}, days_in={"infectious": 0.5}, squared_costs={"masks": 1}
        ),
        discount=0.9,
        days=6,
        step=step,
    )


def test_message_passing_is_exact_on_a_tree():
    testing = [0.3, 0.5, 0, 0.1]
    run = je.simulate(on_the_tree(0.005)[1], je.Plan(testing, [0.3]))
    np.testing.assert_allclose(run.states[-1], master_equation(6, testing), atol=1e-5)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_simulator_plays_weights_seasons_measures_imports_and_any_start():
    network, problem = on_the_tree(0.005)
    plan = je.Plan(0, [0.3])
    blocks = list(
        Simulator(on_the_tree(0.5)[1], network).blocks(plan, np.arange(20_000, dtype="u8"))
    )
    caught, cost = sum(b.caught for b in blocks) / 20_000, np.concatenate([b.cost for b in blocks])
    assert caught == approx([0, 1, 1, 0] - master_equation(6, [0] * 4)[0], abs=0.012)
    assert cost.mean() == approx(4 * je.simulate(problem, plan).loss, abs=4 * cost.std() / 141)


@pytest.mark.slow
@pytest.mark.thorough
def test_message_passing_has_the_gradient_of_finite_differences():
    assert je.check_gradients(on_the_tree(0.25)[1]).passed


@pytest.mark.parametrize(
    "graph", [nx.barabasi_albert_graph(6000, 2, seed=0), nx.empty_graph(3), nx.path_graph(300)]
)
def test_r0_is_that_of_the_sparse_matrix_past_the_limit_on_groups(graph):
    matrix = nx.to_scipy_sparse_array(graph, dtype=float)
    radius = eigsh(matrix, 1, which="LA")[0][0] if matrix.nnz else 0
    model = je.VaccinationModel(by_person(graph)[1], beta=0.1, infectious_days=2)
    assert model.r0 == approx(0.2 * radius, rel=1e-6)


def test_most_remaining_first_recounts_after_each_person():
    graph = nx.gnm_random_graph(40, 120, seed=2)
    for person in np.argsort(-np.asarray(by_person(graph)[1].operator.ranks)):
        assert graph.degree[person] == max(dict(graph.degree).values())
        graph.remove_node(person)


def vaccinating(graph, doses=1, beta=0.5, **rest):
    network, population = by_person(graph)
    model = je.MessagePassing(je.VaccinationModel(population, beta=beta, infectious_days=4))
    supply = doses if isinstance(doses, je.Supply) else je.Supply(doses)
    return network, je.Problem(model, supply, **{"days": 10, "step": 0.5, **rest})


@pytest.mark.slow
@pytest.mark.thorough
def test_doses_go_down_the_list_passing_over_those_who_cannot_take_one():
    supply = je.Supply(2, stock=3, start_day=1, max_rate=[1, 1, 0, 1, 1, 1, 1])
    network, problem = vaccinating(nx.path_graph(7), supply, beta=0, initial_infected=["5"])
    listed = je.PriorityList(network, [5, 2, 6, 0, 3, 4])
    given = np.asarray(je.simulate(problem, listed).allocation[:, 0]) / 2
    assert np.argwhere(given > 1e-9).tolist() == [[2, 6], [3, 0], [4, 3]]
    assert given.max(axis=0) == approx([1, 0, 0, 1, 0, 0, 1])
    assert je.play(problem, listed, network, runs=3).given[:, :4, 0].tolist() == [[0, 2, 1, 0]] * 3


def test_on_degree_classes_a_list_gives_each_class_the_doses_of_its_members():
    network = je.Network.from_graph(nx.star_graph(5))
    model = je.VaccinationModel(je.Population.from_graph(network), beta=0, infectious_days=4)
    problem = je.Problem(model, je.Supply(1), initial_infected=0, days=6, step=1)
    given = je.simulate(problem, je.PriorityList(network, [3, 1, 0, 2])).allocation[:, 0]
    np.testing.assert_allclose(given, [[1, 0], [1, 0], [0, 1], [1, 0], [0, 0], [0, 0]], atol=1e-5)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_slopes_by_sampling_are_those_of_the_adjoint_on_a_tree():
    graph = nx.balanced_tree(2, 3)
    network, problem = vaccinating(graph, je.Supply(1, stock=4), beta=1, initial_infected=["7"])
    simulator = Simulator(problem, network)
    rounds = Rounds(np.array([1.0, 2.5]), np.ones(2), np.ones((2, 15), bool))
    undosed = np.random.default_rng(0).uniform(0.5, 0.9, (2, 15)).cumprod(axis=0)
    fine = vaccinating(graph, beta=1, initial_infected=["7"], step=0.05)[1]
    fast = simulator.tables.disease._replace(
        leaving=np.array([10.0])
    )  # This keeps the short steps.
    exact = model_slopes(fine, fast, rounds)(undosed, 0)
    with threads() as spread:
        slopes_at = sampled_slopes(simulator.tables, rounds, 0, spread)
        harm, eligible = np.mean([slopes_at(undosed, n)[:2] for n in range(100)], axis=0)
    assert exact.harm.max() > 0.5
    np.testing.assert_allclose(harm, exact.harm, atol=0.02)
    np.testing.assert_allclose(eligible, exact.eligible, atol=0.01)


def test_tests_at_the_highest_rate_leave_no_message_negative():
    model = je.TestingModel(by_person(nx.path_graph(3))[1], beta=0.5, infectious_days=5)
    problem = je.Problem(je.MessagePassing(model), je.Supply(3), initial_infected=1, days=5, step=1)
    assert je.simulate(problem, je.Uniform()).allocation[0, 0] == approx([0.3] * 3)


def test_a_hub_needs_no_shorter_step():
    problem = vaccinating(nx.star_graph(400), initial_infected=200)[1]
    assert je.simulate(problem).states[-1, 0, 0] == approx(0, abs=1e-4)


def test_runs_take_the_draws_in_turn_and_follow_the_history():
    def outbreak(beta):
        done = np.array([0, 0, 2, 0, 0.0])
        return vaccinating(
            nx.path_graph(5), 0, beta, initial_infected=["0"], plan_from=0.5, history=done
        )[1]

    problem = je.with_draws(outbreak, {"beta": [0, 2.0]})
    for plan in (0.0, je.Controller()):
        runs = je.play(problem, plan, by_person(nx.path_graph(5))[0], runs=400)
        early = 1 - np.exp(-2.25 * 0.25) * (1 + 2.25 * 0.25)
        assert (runs.infections[::2].max(), runs.given[::2].sum()) == (0, 200)
        assert np.mean(runs.infections[1::2, -1] > 1) == approx((2 / 2.25) ** 2 * early, abs=0.06)


CAVES = """
[population]
network = "caves.csv"
group_by = "person"
[disease]
beta = 0.25
infectious_days = 5
initial_infected = ["007", "p1"]
[vaccination]
per_day = 1
[time]
days = 30
step = 0.5
[solver]
runs = 400
"""


@pytest.fixture
def caves(write):
    graph = nx.relabel_nodes(nx.connected_caveman_graph(8, 6), lambda n: f"p{n}" if n else "007")
    write("from,to,weight\n" + "".join(f"{a},{b},2\n" for a, b in graph.edges), "caves.csv")
    return write(CAVES, "caves.toml")


@pytest.mark.slow
@pytest.mark.thorough
def test_plan_writes_a_list_that_validate_and_evaluate_take(cli, caves, tmp_path):
    command = sys.executable, "-m", "jaxepi", "plan", caves, "--out", tmp_path / "out", "--json"
    summary = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    played, out = summary["on_graph"], tmp_path / "out"
    assert set(played["candidates"]) == {
        "model",
        "simulation",
        "most_contacts_first",
        "most_remaining_first",
    }
    listed, people = (
        pd.read_csv(out / f"{n}.csv", dtype={"person": str}) for n in ("priority", "people")
    )
    assert listed["rank"].tolist() == [*range(1, 49)]
    assert sorted(listed["person"]) == sorted(people["person"]) and "007" in people["person"].values
    assert set(listed["person"][:3]) & {"p5", "p6", "p47"}  # The ways out of the first cave.
    assert people["infected"].sum() == approx(played["infections"], rel=1e-5)
    assert listed["person"][0] in (out / "report.html").read_text()
    simple = pd.read_csv(out / "simple_priority.csv", dtype={"person": str})["person"]
    assert people.set_index("person")["contacts"][simple].is_monotonic_decreasing
    averted = played["baselines"]["most_contacts_first"]["averted"]
    assert summary["simple_plan"]["gives_up"] == averted
    checked = cli("validate", caves, "--plan", out / "priority.csv", "--runs", 1000, "--json").json
    assert 48 * checked["simulated"]["infected_fraction"] == approx(played["infections"], rel=0.1)
    for rule in ("most_contacts_first", "most_remaining_first"):
        assert checked["baselines"][rule]["averted"]["interval"][0] > 0
    scored = cli("evaluate", caves, "--plan", out, "--json").json
    assert (scored["loss"], scored["warnings"]) == (approx(summary["loss"]), summary["warnings"])
    assert scored["on_graph"]["infections"] == approx(played["infections"], rel=0.1)
    assert je.load_result(out)["group"].values.tolist() == people["person"].tolist()
    with browser.opened(out / "report.html", 360) as page:
        assert "down the list of people" in page.inner_text(".answer")
        browser.check_layout(page)


@pytest.mark.slow
@pytest.mark.thorough
def test_for_tests_each_person_gets_a_rate_and_large_runs_are_kept_by_degree(
    cli, caves, tmp_path, monkeypatch
):
    caves.write_text(CAVES.replace("[vaccination]\nper_day = 1", "[testing]\nper_day = 6"))
    monkeypatch.setattr(limits, "STEPS_TIMES_GROUPS_KEPT", 100)
    summary = cli("plan", caves, "--out", tmp_path / "out", "--json").json
    rates = pd.read_csv(tmp_path / "out/people.csv")["testing_rate"]
    assert (
        5.8 < rates.sum() == approx(summary["resources"]["testing"]["used"] / 30)
        and rates.sum() <= 6.0001
    )
    assert summary["on_graph"]["baselines"]["uniform"]["averted"]["interval"][0] > 0
    assert je.load_result(tmp_path / "out")["group"].values.tolist() == [4, 5, 6]
    scenario = je.load_scenario(caves)
    whole = je.simulate(scenario.problem, je.read_plan(tmp_path / "out", scenario.problem))
    assert whole.infections.sum() == approx(summary["infections"], rel=0.02)


@pytest.mark.slow
@pytest.mark.thorough
def test_where_a_rule_is_as_good_the_report_says_so():
    network, problem = vaccinating(nx.star_graph(30), initial_infected=["1"], beta=0.2)
    solution = je.solve(problem, je.OnGraph(network, runs=200))
    assert solution.policy.people[0] == "0"
    (verdict,) = (text for text in solution.on_graph["verdicts"] if "most contacts first" in text)
    assert verdict.endswith(("That simple rule is as good.", "so the plan is that rule."))
    assert "list of people" in solution._repr_html_()


@pytest.mark.parametrize(
    "text",
    [
        "rank,person\n2,p3\n10,p2\n1,007\n",
        "007\np3\np2\n",
        "ID;Rank;Note\r\np2;3;x\r\n007;1;y\r\np3;2;z\r\n",
        "person\n007\np3\np2",
    ],
)
def test_a_users_own_list_is_read(caves, write, text):
    scenario = je.load_scenario(caves)
    with pytest.warns(je.InputWarning, match="45 people are not in the list"):
        listed = je.read_plan(write(text), scenario.problem, network=scenario.network)
    assert listed.people == ["007", "p3", "p2"]


@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("person\np3\np99\n", {}, "line 3.*unknown person 'p99'"),
        ("person\np3\np3\n", {}, "names 'p3' twice"),
        ("p3", {"time.decision_days": 7}, "cannot allow for 'decision_days'"),
        ("p3", {"disease.initial_infected": ["p1", "7"]}, "unknown person '7'"),
        ("p3", {"population.group_by": "degree"}, "To name the first cases by id"),
        ("p3", {"population.group_by": ["person", "degree"]}, "cannot be crossed"),
        (
            "p3",
            {"disease.closure": "edge-based", "disease.immunity_days": 9},
            "Message passing cannot",
        ),
    ],
)
def test_what_cannot_be_listed_is_refused(caves, write, text, changes, message):
    with pytest.raises(je.InputError, match=message):
        scenario = je.load_scenario(caves, changes)
        je.read_plan(write(text), scenario.problem, network=scenario.network)


def test_weights_count_only_when_asked_for_and_ids_survive_a_cut(caves, write):
    plain, weighted = (je.load_scenario(caves, {"population.weighted": w}) for w in (False, True))
    assert weighted.problem.model.r0 == approx(2 * plain.problem.model.r0)
    assert "Weights are not used" in " ".join(plain.notes)
    file = write("t,i,j\n20,a,b\n40,b,a\n60,b,c\n80,c,d\n100,e,b\n")
    network = je.read_network(file, weighted=True)
    pairs = ("".join(sorted(pair)) for pair in np.array(network.ids)[network.edges])
    assert dict(zip(pairs, network.weights, strict=True)) == {
        "ab": 40,
        "bc": 20,
        "cd": 20,
        "be": 20,
    }
    assert sorted(network.cut(2).ids) == [*"acde"]


SPARSE = """
[population]
generator = "barabasi-albert"
people = 4000
max_degree = 30
[disease]
r0 = 4.5
infectious_days = 10
initial_infected = 20
[testing]
per_day = "1%"
max_rate = 0.4
[time]
days = 150
step = 1
[solver]
restarts = 0
"""


@pytest.mark.slow
@pytest.mark.thorough
def test_auto_keeps_the_closure_that_wins_on_the_graph(cli, write, tmp_path):
    path, out = write(SPARSE, "sparse.toml"), tmp_path / "out"
    left_out = cli("plan", path, "--out", out, "--json").json
    assert (left_out["edge_based_r0"], left_out["on_graph"]) == (None, None)
    assert '"auto"' in " ".join(left_out["warnings"])
    people = pd.read_csv(out / "people.csv")
    assert people["group"].equals(people["contacts"]) and len(people) == left_out["people"]
    auto = "--set", "disease.closure=auto", "--set", "solver.runs=60"
    played = cli("plan", path, "--out", out, *auto, "--json").json["on_graph"]
    assert (
        played["winner"] == "edge-based" == min(played["candidates"], key=played["candidates"].get)
    )
    assert played["candidates"]["mean-field"] > played["candidates"]["most_contacts_first"]
    assert played["objective"] != played["candidates"]["edge-based"]
    assert played["baselines"]["most_contacts_first"]["averted"]["interval"][0] > 0


def test_auto_without_a_network_takes_the_closure_that_fits(town):
    scenario = je.load_scenario(town, {"disease.closure": "auto"})
    assert isinstance(scenario.problem.model, je.VaccinationModel)
    assert "takes the mean-field closure" in scenario.notes[-1]
    with pytest.raises(je.InputError, match="runs is for plans that are played"):
        je.load_scenario(town, {"solver.runs": 10})


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_village_list_beats_most_contacts_first_by_five_percent(shared):
    file = shared / "data/networks/adj_allVillageRelationships_vilno_1.csv"
    network = je.read_network(file).grouped("person")
    model = je.VaccinationModel(je.Population.from_graph(network), beta=0.0339, infectious_days=7)
    problem = je.Problem(
        je.MessagePassing(model), je.Supply(4), initial_infected=8, days=120, step=1
    )
    listed = je.solve(problem, je.OnGraph(network, runs=1000)).policy
    ours, rule = (
        je.play(problem, way, network, runs=20_000).infections[:, -1].mean()
        for way in (listed, je.MostContactsFirst())
    )
    assert ours < 0.95 * rule


@pytest.mark.slow
@pytest.mark.thorough
def test_files_of_ones_own_stay_though_a_plan_might_have_their_names(cli, caves, write):
    own = {
        name: write("person\np1\n", name) for name in ("people.csv", "priority.csv", "measures.csv")
    }
    caves.write_text(
        CAVES.replace('group_by = "person"', "")
        .replace('["007", "p1"]', "2")
        .replace("runs = 400", "")
    )
    ran = cli("plan", caves, "--out", caves.parent, "--solver", "none", "--force")
    assert (ran.code, "people.csv is not from jaxepi" in ran.err) == (0, True)
    assert {path.read_text() for path in own.values()} == {"person\np1\n"}
