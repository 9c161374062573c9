"""A start in mid-epidemic, imported infections, and contacts that change."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

from . import cases, winter
from .cases import CONTACTS, LABELS, SIZES, approx

LAYERS = {"home": CONTACTS * np.eye(3), "out": CONTACTS * (1 - np.eye(3))}


def start(path, **initial):
    scenario = je.load_scenario(path, {f"initial.{name}": value for name, value in initial.items()})
    return np.asarray(scenario.problem.initial_state)


def test_the_winter_wave_left_alone_is_that_of_numpy_and_peaks_at_1336_beds():
    run = je.simulate(je.load_scenario(winter.PATH).problem)
    loss, beds = winter.run(np.zeros((280, 2, 4)), np.zeros((280, 2)))
    np.testing.assert_allclose(run["H"][1:].sum(axis=1), beds, rtol=1e-10)
    assert (run.loss, round(beds.max())) == (approx(loss), 1336)


@pytest.mark.parametrize(
    ("given", "people"),
    [
        (1000, [200, 500, 300]),
        ("12%", [240, 600, 360]),
        ([1, "10%", 3], [1, 500, 3]),
        ({"Old": "50%", "young": 7}, [7, 0, 1500]),
    ],
)
def test_each_form_of_a_starting_count(town, given, people):
    state = start(town, recovered=given)
    np.testing.assert_allclose(state[2], people)
    np.testing.assert_allclose(state[1], 20 * SIZES / SIZES.sum())
    np.testing.assert_allclose(state.sum(axis=0), SIZES)


def test_a_column_of_counts_is_added_up_when_groups_merge_and_shared_when_bands_are_coarser(write):
    write("age,size,ill,immune\n0-9,100,4,0.5\n10-19,300,6,0.1\n20+,600,10,0.2\n", "groups.csv")
    write("age,dosed\n0-19,40\n20+,60\n", "bands.csv")
    write("1,1,1\n1,1,1\n1,1,1\n", "contacts.csv")
    path = write(
        cases.TOWN.replace("initial_infected = 20", "")
        + '[initial]\ninfectious = "ill"\nrecovered = ["size", "immune"]\nvaccinated = "dosed"',
        "town.toml",
    )
    changes = {"population.group_values": "bands.csv"}
    state = je.load_scenario(path, changes).problem.initial_state
    np.testing.assert_allclose(state[1:], [[4, 6, 10], [50, 30, 120], [10, 30, 60]])
    merged = je.load_scenario(path, changes | {"population.regroup": [0, 20]}).problem
    np.testing.assert_allclose(merged.initial_state, [[270, 410], [10, 10], [80, 120], [40, 60]])


def test_immunity_at_the_start_lowers_r_but_never_beta(town):
    plain, immune = (je.load_scenario(town, o).problem for o in ({}, {"initial.recovered": "40%"}))
    assert immune.model.beta == plain.model.beta
    assert immune.r_day_0 == approx(2.5 * (0.6 - 0.002))
    seasonal = je.load_scenario(town, {"disease.transmission": 1.2}).problem
    assert (seasonal.model.beta, seasonal.r_day_0) == (plain.model.beta, approx(3 * 0.998))


def test_everyone_else_starts_as_the_model_says():
    doses = je.Vaccination(refusal=0.25)
    model = je.standard_model(cases.population(), r0=2, infectious_days=4, vaccination=doses)
    state = cases.problem(model, initial_infected=None, initial={"recovered": 2000}).initial_state
    people = dict(zip(model.compartments, np.asarray(state).sum(axis=1), strict=True))
    assert (people["susceptible"], people["unprotected"]) == (approx(6000), approx(2000))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial.recoverd": 5}, "Did you mean 'recovered'"),
        ({"initial.recovered": "100%"}, "come to 2,004, but it has 2,000"),
        ({"initial.susceptible": "50%"}, "Leave out 'susceptible'"),
        ({"initial.recovered": [1, 2]}, "initial.recovered: the list has 2 values"),
        ({"disease.transmission": {"days": [5, 1], "values": [1, 2]}}, "must rise"),
        ({"disease.imported": {"elderly": 1}}, "disease.imported: unknown group"),
    ],
)
def test_a_start_that_cannot_be_is_refused(town, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(town, changes)


def test_a_share_written_as_a_count_gets_a_warning(town):
    with pytest.warns(je.InputWarning, match='"30%"'):
        start(town, recovered=[0.3, 0.2, 0.1])


def test_seasons_terms_imports_and_measures_together_match_scipy():
    model = je.VaccinationModel(je.Population(LAYERS, SIZES, LABELS), beta=0.04, infectious_days=4)
    problem = je.Problem(
        model,
        initial={"recovered": 500},
        days=60,
        step=0.05,
        transmission=je.Schedule([10, 50], [1, 1.5]),
        layer_weights={"out": je.Schedule([0, 20, 40], [1, 0.2, 2])},
        imported=je.Schedule([0, 30], [[2, 0, 1], [0, 0, 3]]),
        measures={"masks": je.Measure(), "shops": je.Measure("out"), "bars": je.Measure("out")},
    )

    def field(day, x):
        out = np.interp(day, [0, 20, 40], [1, 0.2, 2]) * 0.8 * 0.7
        met = (LAYERS["home"] + out * LAYERS["out"]) @ (x[3:] / SIZES)
        imported = [np.interp(day, [0, 30], ends) for ends in ([2, 0], [0, 0], [1, 3])]
        new = 0.04 * np.interp(day, [10, 50], [1, 1.5]) * 0.9 * met * x[:3] + imported
        return [*-new, *(new - x[3:] / 4)]

    exact = solve_ivp(field, (0, 60), [*(0.95 * SIZES), 0, 0, 0], rtol=1e-9, atol=1e-9).y[:3, -1]
    run = je.simulate(problem, je.Plan(strength={"masks": 0.1, "shops": 0.2, "bars": 0.3}))
    np.testing.assert_allclose(run["susceptible"][-1], exact, rtol=1e-4)


def test_imports_are_counted_exactly_until_nobody_is_left(town):
    def infections(imported):
        changes = {"disease.r0": 0, "disease.imported": imported}
        return je.simulate(je.load_scenario(town, changes).problem).infections.sum(axis=0)

    assert infections({"old": 3}) == approx([0, 0, 180])
    assert infections(10) == approx([120, 300, 180])
    assert infections(1000) == approx(0.998 * SIZES)


def test_a_layers_schedule_leaves_beta_alone_and_survives_regrouping():
    term = {"days": [0, 10], "values": [0.5, 1]}
    changes = {"disease.r0": 2, "population.regroup": [0, 45], "population.contacts.2.weight": term}
    changes |= {f"resources.{name}.max_rate": 1 for name in ("strong", "weak")}
    problem = je.load_scenario(winter.PATH, changes).problem
    population, model = problem.model.population, problem.model
    assert (population.layers, model.r0) == (("home", "school", "outside"), approx(2))
    merge = np.repeat(np.eye(2), 2, axis=1)
    totals = merge @ (winter.SIZES[:, None] * (winter.HOME + winter.SCHOOL / 2 + winter.OUTSIDE))
    susceptible = np.asarray(problem.initial_state[0] / population.sizes)
    matrix = (susceptible / (merge @ winter.SIZES))[:, None] * (totals @ merge.T)
    assert problem.r_day_0 == approx(5 * float(model.beta) * np.linalg.eigvals(matrix).real.max())


def test_on_a_network_a_factor_is_a_change_in_beta_and_imports_use_up_no_contact():
    def run(beta, **forcing):
        people = je.Population.from_degrees({4: 10_000})
        model = je.EdgeBased(je.VaccinationModel(people, beta=beta, infectious_days=4))
        return je.simulate(je.Problem(model, days=40, step=0.02, **forcing))["susceptible"][-1, 0]

    def field(day, x):
        """Miller's equations, with ξ the chance of having escaped the imports."""
        theta, waiting, xi = x
        hazard = 10 / (10_000 * xi * theta**4)
        reached = xi * theta**3 * (3 * 0.15 * waiting / theta + hazard)
        return [-0.15 * waiting, reached - (0.15 + 0.25) * waiting, -hazard * xi]

    theta, _, xi = solve_ivp(field, (0, 40), [1, 0, 0.9], rtol=1e-10, atol=1e-12).y[:, -1]
    found = run(0.1, transmission=1.5, imported=10, initial={"recovered": 1000})
    assert found == approx(10_000 * xi * theta**4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("resource", ["vaccination", "testing"])
@pytest.mark.thorough
def test_hand_derived_costates_hold_with_every_new_term(resource):
    kind = je.TestingModel if resource == "testing" else je.VaccinationModel
    problem = cases.problem(
        kind(je.Population(LAYERS, SIZES, LABELS), r0=2.5, infectious_days=4),
        initial={"recovered": 900},
        transmission=je.Schedule([0, 60], [1, 1.4]),
        layer_weights={"home": je.Schedule([0, 60], [1.2, 0.7])},
        imported=2,
        measures={"masks": je.Measure(), "shops": je.Measure("out")},
        objective=je.Objective(unit_costs={"masks": 1e-3}, squared_costs={"shops": 1e-2}),
        discount=0.99,
    )
    check = je.check_gradients(problem)
    assert check.passed
    assert check.relative_error < 1e-12
    plan = je.Plan(5.0, [0.1, 0.2])
    by_hand, by_autodiff = (
        je.loss_and_gradient(problem, plan, adjoint)[1] for adjoint in ("costates", "autodiff")
    )
    np.testing.assert_allclose(by_hand.strength, by_autodiff.strength, rtol=1e-10)


def test_groups_can_start_on_different_days(town):
    problem = je.load_scenario(
        town, {"vaccination.start_day": {"young": 20.25, "adult": 10}}
    ).problem
    given = np.asarray(je.simulate(problem, je.MostContactsFirst()).allocation[:, 0])
    assert [int(np.argmax(column > 0)) for column in given.T] == [40, 20, 0]
    np.testing.assert_allclose(given[:50].sum(axis=1), 80)


def test_in_the_simulator_imports_come_at_their_rate_whoever_is_left():
    network = je.barabasi_albert(500)
    model = je.VaccinationModel(je.Population.from_graph(network), beta=0, infectious_days=4)
    start = {"initial_infected": None, "initial": {"recovered": 100}}
    problem = cases.problem(model, imported=je.Schedule([0, 60], [0, 0.2]), **start)
    counts = je.play(problem, 0.0, network, runs=2000).infections[:, [60, 120]]
    assert counts.mean(axis=0) == approx([1.5, 6], rel=0.05)
