"""Age groups, regions, and networks grouped by attribute."""

import networkx as nx
import numpy as np
import pytest

import jaxepi as je

from . import cases


def population(town, **keys):
    changes = {f"population.{key}": value for key, value in keys.items()}
    return je.load_scenario(town, changes).problem.model.population


def test_layers_are_summed_with_their_weights(town):
    layers = ["contacts.csv", {"file": "contacts.csv", "weight": 0.5}]
    np.testing.assert_allclose(population(town, contacts=layers).contacts, 1.5 * cases.CONTACTS)


def test_an_explicit_orientation_transposes(town, write):
    write("\n".join(" ".join(map(str, row)) for row in cases.CONTACTS.T), "contacts.csv")
    np.testing.assert_allclose(population(town, orientation="columns").contacts, cases.CONTACTS)


def test_regrouping_keeps_every_contact_and_averages_columns(town, write):
    cases.write_town(town.parent, ("[0,20)", "[20,65)", "65+"))
    write("age,size,risk\n0–19,2000,1%\n20–64,5000,8%\n≥65,3000,20%\n", "groups.csv")
    problem = je.load_scenario(
        town, {"population.regroup": [0, 65], "objective.flows.infection": "risk"}
    ).problem
    merged = problem.model.population
    assert merged.labels == ("0-64", "65+")
    np.testing.assert_allclose(merged.contacts, [[9, 7200 / 7000], [2.4, 2]])
    np.testing.assert_allclose(problem.objective.flows["infection"], [0.06, 0.2])
    with pytest.raises(je.InputError, match="'20–64' lie inside none"):
        population(town, regroup=[0, 40])


def test_single_years_fold_into_the_matrixs_bands(town, write):
    write("".join(f"{age}.0,100\n" for age in range(95)), "groups.csv")
    write("9 5 1\n2 5 1\n1 2 2\n", "contacts.csv")
    with pytest.raises(je.InputError, match="age_bands"):
        population(town)
    folded = population(town, age_bands=[0, 20, 65])
    assert folded.labels == ("0-19", "20-64", "65+")
    np.testing.assert_array_equal(folded.sizes, [2000, 4500, 3000])


def test_mobility_gives_reciprocal_contacts_between_its_limits():
    sizes = np.array([100.0, 300.0])
    np.testing.assert_allclose(je.Population.from_mobility(np.eye(2), sizes).contacts, np.eye(2))
    one_place = je.Population.from_mobility([[1, 0], [1, 0]], sizes)
    np.testing.assert_allclose(one_place.contacts, [[0.25, 0.75]] * 2)
    totals = sizes[:, None] * je.Population.from_mobility([[0.9, 0.1], [0.3, 0.7]], sizes).contacts
    np.testing.assert_allclose(totals, totals.T)
    with pytest.raises(je.InputError, match="orientation"):
        je.Population.from_mobility([[0.9, 0.3], [0.1, 0.7]], sizes)


@pytest.mark.filterwarnings("ignore:Weights")
def test_a_network_grouped_by_attribute_matches_networkx():
    graph = nx.karate_club_graph()
    network = je.Network.from_graph(graph)
    clubs = je.Population.from_graph(network.grouped("club"))
    ends = nx.attribute_mixing_matrix(
        graph, "club", normalized=False, mapping={"Mr. Hi": 0, "Officer": 1}
    )
    np.testing.assert_allclose(clubs.contacts * clubs.sizes[:, None], ends)
    crossed = je.Population.from_graph(network.grouped("club", "degree", degree_bins=[0, 5]))
    assert crossed.labels == ("Mr. Hi/0-4", "Mr. Hi/5+", "Officer/0-4", "Officer/5+")
    merged = crossed.regroup({"a": crossed.labels[:2], "b": crossed.labels[2:]})
    np.testing.assert_allclose(merged.contacts, clubs.contacts)
