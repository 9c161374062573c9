"""Faults that trip the users of similar tools, one test for each kind."""

import re
import warnings

import jax
import networkx as nx
import numpy as np
import pytest

import jaxepi as je

from . import cases
from .cases import approx


def test_degrees_with_gaps_are_labels_not_positions():
    graph = nx.star_graph(7)
    graph.add_edge(1, 2)
    population = je.Population.from_graph(graph)
    assert population.labels == ("1", "2", "7")
    model = je.TestingModel(population, r0=2, infectious_days=4)
    problem = cases.problem(model, initial_infected={2: 1})
    np.testing.assert_array_equal(problem.initial_state[1], [0, 1, 0])


def test_loops_and_repeats_are_dropped_and_reported(cli, write):
    ran = cli("inspect", write("1 2\n2 1\n1 1\n2 2\n"), "--json")
    assert (ran.json["people"], ran.json["contacts"]) == (2, 1)
    assert "Dropped 2 self-loops" in ran.err
    assert "Merged 1 repeated" in ran.err


def test_a_person_without_contacts_counts_and_is_never_infected():
    graph = nx.path_graph(5)
    graph.add_node("alone")
    model = je.TestingModel(je.Population.from_graph(graph), r0=3, infectious_days=4)
    problem = cases.problem(model, cases.supply("testing", per_day=1), initial_infected=1)
    solution = je.solve(problem)
    assert model.population.total == 6
    assert not solution.trajectory.infections[:, 0].any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


@pytest.mark.parametrize("padding", [0, 30_000])
def test_ids_are_text(write, padding):
    others = "".join(f"{n},{n + 1}\n" for n in range(100, 100 + 2 * padding, 2))
    assert je.read_network(write(f"7,8\n{others}007,8\n")).people == 3 + 2 * padding
    assert je.read_network(write(f"NA,8\n{others}null,NA\n")).people == 3 + 2 * padding


def test_the_output_says_how_weights_were_used(cli, write):
    assert "Weights are not used" in cli("inspect", write("from,to,weight\na,b,3\nb,c,1\n")).err


@pytest.mark.parametrize("kind", [je.TestingModel, je.VaccinationModel])
@pytest.mark.parametrize(
    ("contacts", "sizes"), [([[3]], [1000]), ([[3, 0, 1], [2, 9, 2], [1, 0, 3]], [1000, 0, 1000])]
)
def test_one_group_and_an_empty_group_work(kind, contacts, sizes):
    model = kind(je.Population(contacts, sizes), r0=2.5, infectious_days=4)
    problem = cases.problem(model)
    assert model.beta == approx(2.5 / 4 / sum(contacts[0]))
    assert np.isfinite(jax.grad(lambda plan: je.simulate(problem, plan).loss)(5.0))
    assert np.isfinite(je.loss_and_gradient(problem, 5.0)[1]).all()
    if len(sizes) > 1:
        assert je.solve(problem).status == "converged"


def test_more_doses_than_susceptibles(cli, town, tmp_path):
    flood = "--set", "vaccination.per_day=50000", "--set", "vaccination.max_rate=2"
    summary = cli("plan", town, "--out", tmp_path / "out", *flood, "--json").json
    assert summary["resources"]["vaccination"]["used"] < 10_000
    assert summary["resources"]["vaccination"]["unused"] == approx(3e6 - 1e4, rel=1e-4)
    problem = cases.problem("vaccination", cases.supply("vaccination", per_day=5e4, max_rate=2))
    assert je.simulate(problem, je.Uniform())["susceptible"].min() > -1e-9


def test_a_budget_of_zero_is_no_intervention():
    problem = cases.problem("testing", cases.supply("testing", per_day=0, min_rate=0.01))
    solution = je.solve(problem)
    assert solution.loss == approx(je.simulate(problem, je.NoIntervention()).loss, rel=1e-12)
    assert solution.status == "converged"


def test_minimum_rates_above_the_budget_give_both_numbers():
    with pytest.raises(je.InputError, match="need 1000 units a day, but per_day allows 600"):
        cases.problem("testing", cases.supply("testing", min_rate=0.1))


def test_a_share_written_as_a_count_is_queried(town):
    with pytest.warns(je.InputWarning, match='"0.6%"'):
        je.load_scenario(town, {"vaccination.per_day": 0.006})


def test_vaccination_without_transmission_infects_nobody():
    solution = je.solve(cases.problem(cases.model("vaccination", beta=0)))
    assert (solution.infected_fraction, solution.loss, solution.gap) == (0, 0, 0)
    assert solution.trajectory["susceptible"][-1].sum() < 6000


def test_only_a_transposed_matrix_is_queried_and_none_is_changed():
    contacts = np.array([[4, 1], [5, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        je.Population(contacts, [5, 1])
    with pytest.warns(je.InputWarning, match="orientation"):
        np.testing.assert_array_equal(je.Population(contacts.T, [5, 1]).contacts, contacts.T)


def test_matrix_labels_are_matched_by_name(town, write):
    write("group,old,young,adult\nadult,1.2,2,5\nold,2,0.4,2\nyoung,0.6,9,5\n", "contacts.csv")
    population = je.load_scenario(town).problem.model.population
    np.testing.assert_array_equal(population.contacts, cases.CONTACTS)


@pytest.mark.parametrize(
    ("change", "nearest"),
    [
        ({"disease.infectous_days": 3}, "infectious_days"),
        ({"vacination.per_day": 3}, "vaccination"),
        ({"disease.initial_infected": {"yung": 3}}, "young"),
    ],
)
def test_a_misspelt_name_gets_the_nearest(town, change, nearest):
    with pytest.raises(je.InputError, match=f"Did you mean '{nearest}'"):
        je.load_scenario(town, change)


@pytest.mark.parametrize("disease", [{"r0": 60}, {"infectious_days": 0.3, "r0": 0.5}])
def test_a_step_too_long_gives_one_that_works(disease):
    model = cases.model("vaccination", **disease)
    with pytest.raises(je.InputError, match="too long") as refusal:
        je.solve(cases.problem(model))
    step = float(re.search(r"step = ([\d.]+)", str(refusal.value))[1])
    assert je.simulate(cases.problem(model, step=step), je.Uniform()).states.min() > -1e-9


def test_an_epidemic_still_growing_is_flagged():
    slow = cases.model("testing", r0=2.5, infectious_days=40)
    with pytest.warns(je.InputWarning, match="may only be delaying"):
        je.solve(cases.problem(slow, cases.supply("testing", per_day=20)))


@pytest.mark.parametrize("day", [0.0, 5.0, 5.2])
def test_the_gradient_by_start_day_is_true(day):
    def loss(start_day):
        problem = cases.problem("vaccination", cases.supply("vaccination", start_day=start_day))
        return je.simulate(problem, je.Uniform()).loss

    assert jax.grad(loss)(day) == approx((loss(day + 1e-6) - loss(day)) / 1e-6, rel=1e-4)
    assert jax.grad(loss)(day) > 1e-3
