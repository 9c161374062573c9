"""Contacts as an operator: sparse matrices, and regions × ages."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxepi as je
from jaxepi.population.contacts import Mobility, Sparse

from . import cases
from .cases import approx

REGIONS, AGES = ["North", "Mid", "South"], ["0-19", "20+"]
SHARES = np.array([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.0, 0.1, 0.9]])
PEOPLE = np.array([[1000.0, 3000], [2500, 6000], [400, 2100]])
BY_AGE = np.array([[6.0, 3.0], [1.05, 5.0]])
LONG = "region,age,size\n" + "".join(
    f"{region},{age},{PEOPLE[k, a]:.0f}\n"
    for a, age in enumerate(AGES)
    for k, region in enumerate(REGIONS)
)
SCENARIO = """
[population]
groups = "people.csv"
contacts = "ages.csv"
mobility = "mobility.csv"

[disease]
r0 = 2
infectious_days = 4
initial_infected = { North = 8 }

[vaccination]
per_day = 80
max_rate = { "0-19" = 0, default = 0.1 }

[time]
days = 60
step = 0.5
"""


def product(shares, by_age, people):
    """The matrix of all the groups, formed as the manual defines it."""
    present = shares.T @ people
    factors = by_age, shares, shares, people, 1 / present
    whole = np.einsum("ab,kj,lj,lb,jb->kalb", *factors, optimize=True)
    return whole.reshape(people.size, people.size)


@pytest.fixture
def country(write):
    write(pd.DataFrame(SHARES, REGIONS, REGIONS).to_csv(), "mobility.csv")
    write(pd.DataFrame(BY_AGE, AGES, AGES).to_csv(), "ages.csv")
    write(LONG, "people.csv")
    return write(SCENARIO, "country.toml")


def ring(count, seed=0):
    """Shares of time, for regions that each have two neighbours."""
    away = np.random.default_rng(seed).uniform(0.01, 0.1, (2, count))
    shifts = (sparse.csr_array(np.roll(np.eye(count), by, axis=1)) for by in (1, -1))
    moves = sum(sparse.diags_array(part) @ shift for part, shift in zip(away, shifts, strict=True))
    return moves + sparse.diags_array(1 - away.sum(axis=0))


def test_regions_by_ages_act_as_their_matrix_does():
    population = je.Population.from_mobility(SHARES, PEOPLE, REGIONS, contacts=BY_AGE, ages=AGES)
    whole, values = product(SHARES, BY_AGE, PEOPLE), np.random.default_rng(0).random(6)
    assert population.labels[:3] == ("North/0-19", "North/20+", "Mid/0-19")
    np.testing.assert_allclose(population.mix(values), whole @ values)
    np.testing.assert_allclose(population.mix_back(values), values @ whole)
    np.testing.assert_allclose(population.contacts.sum(axis=1), np.tile(BY_AGE.sum(axis=1), 3))


def test_tables_from_pandas_are_matched_by_region_and_by_age():
    population = je.Population.from_mobility(
        pd.DataFrame(SHARES, REGIONS, REGIONS).iloc[::-1, [1, 0, 2]],
        pd.DataFrame(PEOPLE, REGIONS, AGES),
        contacts=pd.DataFrame(BY_AGE, AGES, AGES).iloc[::-1, ::-1],
    )
    np.testing.assert_allclose(population.contacts, product(SHARES, BY_AGE, PEOPLE))


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG + "Total,Total,15000\nTotal,,15000\n",
        "region;20+;0-19\nSouth;2100;400\nNorth;3000;1000\nMid;6000;2500\n",
        "age,sex,area,population\n"
        + "".join(
            f"{age},{sex},{region},{PEOPLE[k, a] / 2:.0f}\n"
            for k, region in enumerate(REGIONS)
            for a, age in enumerate(AGES)
            for sex in "MF"
        ),
    ],
    ids=["long", "total", "wide", "sexes"],
)
def test_a_scenario_takes_people_by_region_and_age_in_any_shape(country, write, table):
    write(table, "people.csv")
    problem = je.load_scenario(country).problem
    population = problem.model.population
    order = [population.labels.index(f"{region}/{age}") for region in REGIONS for age in AGES]
    np.testing.assert_allclose(np.array(population.sizes)[order], PEOPLE.ravel())
    whole = product(SHARES, BY_AGE, PEOPLE)
    np.testing.assert_allclose(np.array(population.contacts)[np.ix_(order, order)], whole)
    assert problem.model.beta == approx(2 / 4 / np.abs(np.linalg.eigvals(whole)).max())
    assert np.array(problem.initial_infected)[order] == approx([2, 6, 0, 0, 0, 0])
    assert np.array(problem.supplies[0].max_rate)[order] == approx([0, 0.1] * 3)


@pytest.mark.parametrize(
    "table", ["0-19,20+\n1000,3000\n2500,6000\n400,2100\n", "region,age\nNorth,0-19\nNorth,20+\n"]
)
def test_people_without_a_region_or_a_size_are_refused(country, write, table):
    write(table, "people.csv")
    with pytest.raises(je.InputError, match="need a region, an age and a size"):
        je.load_scenario(country)


def test_a_value_for_both_a_region_and_an_age_is_refused(country):
    with pytest.raises(je.InputError, match="both cover 'North/0-19'"):
        je.load_scenario(country, {"vaccination.max_rate": {"North": 1, "0-19": 0, "default": 1}})


def test_a_measure_acts_on_a_layer_of_the_age_matrix_in_every_region():
    layers = {"school": BY_AGE * [[0.5, 0], [0, 0]], "rest": BY_AGE * [[0.5, 1], [1, 1]]}
    crossed = je.Population.from_mobility(SHARES, PEOPLE, contacts=layers)
    closed = product(SHARES, 0.4 * layers["school"] + layers["rest"], PEOPLE)

    def run(population, plan, **more):
        model = je.standard_model(population, beta=0.05, infectious_days=4)
        return je.simulate(je.Problem(model, initial_infected=9, days=60, **more), plan).loss

    found = run(crossed, je.Plan(strength=0.6), measures={"schools": je.Measure("school")})
    assert found == approx(run(je.Population(closed, PEOPLE.ravel(), check_orientation=False), 0.0))


def test_r0_of_many_regions_is_the_largest_eigenvalue_and_has_its_derivative():
    random, shares = np.random.default_rng(0), ring(300)
    people, days = random.uniform(500, 5000, (300, 2)), random.uniform(2, 8, 600)
    population = je.Population.from_mobility(shares, people, contacts=BY_AGE)
    assert isinstance(population.operator, Mobility)
    assert isinstance(population.operator.shares, Sparse)
    assert max(leaf.size for leaf in jax.tree.leaves(population)) <= 900
    values, vectors = np.linalg.eig(product(shares.toarray(), BY_AGE, people) * days)
    top = values.real.argmax()
    slopes = (np.linalg.inv(vectors)[top] * vectors[:, top] * values[top]).real / days

    def r0(days):
        return je.VaccinationModel(population, beta=1.0, infectious_days=days).r0

    found, gradient = jax.value_and_grad(r0)(days)
    assert found == approx(values[top].real, rel=1e-8)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)


def test_a_sparse_matrix_stays_sparse_and_runs_as_the_dense_one():
    matrix, sizes = 8 * ring(300), np.full(300, 1000.0)
    population = je.Population(matrix, sizes, check_orientation=False)
    assert isinstance(population.operator, Sparse)
    values = np.random.default_rng(1).random(300)
    np.testing.assert_allclose(population.mix(values), matrix @ values)
    np.testing.assert_allclose(population.mix_back(values), matrix.T @ values)


@pytest.mark.parametrize("rule", [je.Uniform(), je.MostContactsFirst()])
def test_no_group_gets_more_than_its_max_amount(rule):
    problem = cases.problem("vaccination", cases.supply("vaccination", max_amount=[10, 20, 80]))
    given = je.simulate(problem, rule).allocation[:, 0]
    assert given[0] == approx([10, 20, 50])
    assert (given <= np.array([[10, 20, 80]]) + 1e-9).all()


def test_a_draw_may_be_an_array():
    days = np.random.default_rng(0).uniform(3, 5, (3, 3))

    def build(days):
        return cases.problem(cases.model("vaccination", beta=0.05, infectious_days=days))

    losses = je.simulate(je.with_draws(build, {"days": days}), je.Uniform()).losses
    assert losses == approx([je.simulate(build(row), je.Uniform()).loss for row in days])


@pytest.mark.slow
@pytest.mark.thorough
def test_both_solvers_find_one_weekly_plan_unless_deliveries_fall_within_weeks():
    def solved(first_day, kind):
        deliveries = 1000.0 * (np.arange(60) % 14 == first_day)
        supply = je.Supply(100, deliveries=deliveries, max_rate=1, max_amount=[25, 90, 90])
        problem = cases.problem(cases.model("vaccination", r0=1.6), supply, decision_days=7)
        solution = je.solve(problem, kind(restarts=0))
        cautious = first_day == 3 and kind is je.ProjectedGradient
        assert solution.status == ("settled" if cautious else "converged")
        given = np.array(solution.allocation[:, 0])
        np.testing.assert_allclose(given, given[::14].repeat(14, axis=0)[:120], atol=1e-6)
        assert (given.sum(axis=1).cumsum() / 2 <= deliveries.cumsum().repeat(2) + 1e-6).all()
        assert given[:, 0].max() <= 25 + 1e-9
        assert je.simulate(problem, given[:, None]).loss == approx(solution.loss)
        return solution.loss

    assert solved(7, je.ProjectedGradient) == approx(solved(7, je.InteriorPoint), rel=1e-3)
    with pytest.warns(je.InputWarning) as said:
        assert solved(3, je.ProjectedGradient) > 1.001 * solved(3, je.InteriorPoint)
    assert any("deliveries arrive within decision periods" in str(each.message) for each in said)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.thorough
def test_a_weekly_plan_that_cautious_caps_hold_back_has_not_converged():
    supply = je.Supply(300, deliveries=[9000] + [0] * 59, max_rate=0.03, max_amount=[900] * 3)
    problem = cases.problem(cases.model("vaccination", r0=2.5), supply, decision_days=7)
    fast, exact = (
        je.solve(problem, kind(restarts=0)) for kind in (je.ProjectedGradient, je.InteriorPoint)
    )
    assert (fast.status, exact.status) == ("settled", "converged")
    assert fast.gap == approx(1 - exact.loss / fast.loss, rel=0.5)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_country_is_planned_by_the_week_and_told_by_age_and_by_region(cli, tmp_path):
    from benchmarks.country import write_country

    path = write_country(tmp_path, 30, step=1)
    ran = cli("plan", path, "--out", tmp_path / "out", "--set", "solver.tolerance=0.01")
    assert ran.code == 0, ran.err
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["solver"], summary["status"]) == ("projected-gradient", "converged")
    assert summary["loss"] < 0.99 * min(rule["loss"] for rule in summary["baselines"].values())
    scored = cli("evaluate", path, "--plan", tmp_path / "out/plan.csv", "--json").json
    assert scored["feasible"]
    assert scored["loss"] == approx(summary["loss"], rel=1e-6)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "by age" in page
    assert "by region" in page
