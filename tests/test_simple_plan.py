"""The simplest plan that is nearly as good."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.population.strata import by_degree
from jaxepi.solvers.simplify.phases import segmentations

from . import cases, independent
from .cases import approx

COSTLY = "\n[objective]\nflows = { infection = 1 }\nunit_costs = { vaccination = 0.5 }\n"


@pytest.mark.parametrize("seed", range(3))
def test_the_phases_are_the_best_of_every_way_to_cut(seed):
    random, problem = np.random.default_rng(seed), cases.problem("vaccination", days=9)
    values, weights = random.random((18, 2)).cumsum(axis=0) % 3, random.uniform(0.1, 1, 18)

    def residual(bounds):
        parts = [slice(*ends) for ends in itertools.pairwise(bounds)]
        means = [np.average(values[part], 0, weights[part]) for part in parts]
        pairs = zip(parts, means, strict=True)
        return sum(weights[part] @ ((values[part] - mean) ** 2).sum(axis=1) for part, mean in pairs)

    found = [*segmentations(problem, values, weights)]
    assert [len(bounds) for bounds in found] == [2, 3, 4, 5]
    for cuts, bounds in enumerate(found):
        ways = itertools.combinations(range(2, 18, 2), cuts)  # At whole days.
        assert residual(bounds) == approx(min(residual([0, *way, 18]) for way in ways))


def test_bands_of_degree_hold_everyone_once_and_are_named_together_where_they_adjoin():
    degrees = np.random.default_rng(0).zipf(2.5, 5000)
    strata = by_degree(degrees, np.ones(5000))
    for at, name in enumerate(strata.names):
        low, high = int(name.split()[0]), int(name.split()[-1])
        np.testing.assert_array_equal(strata.members == at, (low <= degrees) & (degrees <= high))
    assert strata.sum(np.ones(5000)).tolist() == np.bincount(strata.members).tolist()
    assert strata.named(range(1, len(strata.names))) == [f"2 to {degrees.max()}"]


def test_the_file_is_feasible_follows_its_order_and_gives_up_what_the_summary_says(
    cli, town, tmp_path
):
    summary = cli("plan", town, "--out", tmp_path / "out", "--json").json
    simple, file = summary["simple_plan"], tmp_path / "out/simple_plan.csv"
    (phase,) = simple["resources"]["vaccination"]
    assert simple["nearly_as_good"] and phase["order"][0] == ["young"]
    scored = cli("evaluate", town, "--plan", file, "--json").json
    assert scored["feasible"]
    assert scored["infections"] == approx(simple["objective_total"], rel=2e-3)
    doses = pd.read_csv(file)["amount"].to_numpy().reshape(60, 1, 3)
    problem = cases.problem("vaccination")
    rule = np.asarray(je.simulate(problem, je.Priority(cases.LABELS)).allocation)
    np.testing.assert_allclose(doses, rule.reshape(60, 2, 1, 3).mean(axis=1), atol=1e-8)
    infections = 10_000 * independent.replay(problem, rule)
    assert infections - summary["infections"] == approx(simple["gives_up"]["mean"], abs=1e-6)
    assert infections < 1.05 * summary["infections"]

    ruled = cli("plan", town, "--out", tmp_path / "out", "--solver", "uniform", "--json").json
    assert list(ruled["simple_plan"]) == ["reason"] and not file.exists()


def test_a_simple_plan_that_was_edited_is_not_replaced(cli, town, tmp_path):
    assert cli("plan", town, "--out", tmp_path).code == 0
    (edited := tmp_path / "simple_plan.csv").write_text("mine")
    assert "was edited" in cli("plan", town, "--out", tmp_path).err
    assert edited.read_text() == "mine"


@pytest.mark.slow
@pytest.mark.thorough
def test_where_late_doses_cost_more_than_they_avert_it_stops_giving_them(cli, town, tmp_path):
    town.write_text(cases.TOWN + COSTLY)
    simple = cli("plan", town, "--out", tmp_path / "out", "--json").json["simple_plan"]
    first, *_, last = simple["resources"]["vaccination"]
    assert simple["nearly_as_good"] and first["units"] > 0 == last["units"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert f"From day {last['start_day']:.0f} until day 59, give no doses." in page


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_lockdown_with_a_total_is_one_burst_and_none_is_offered_if_the_plan_is_infeasible(
    tmp_path,
):
    def simple_plan(at_most):
        problem = je.Problem(
            je.standard_model(je.Population([[1]], [100_000]), beta=0.5, infectious_days=4),
            initial_infected=1000,
            days=100,
            step=0.5,
            measures={"lockdown": je.Measure(max_strength=0.5, total=10)},
            constraints=[je.Limit(people_in="infectious", at_most=at_most)],
        )
        je.save_result(je.solve(problem), tmp_path)
        return json.loads((tmp_path / "summary.json").read_text())["simple_plan"]

    simple = simple_plan(50_000)
    before, burst, after = simple["measures"]["lockdown"]
    assert before["strength"] == after["strength"] == 0
    assert burst["strength"] * (burst["end_day"] - burst["start_day"]) <= 10
    assert simple["loss"] == approx(0.59491, rel=0.01)  # EpiPolicies' optimum is one burst too.
    with pytest.warns(je.InputWarning):
        assert "breaks a constraint" in simple_plan(500)["reason"]
    assert not [*tmp_path.glob("simple_*")]
