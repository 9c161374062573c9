"""Measures, shared capacities, decision periods and constraints, in Python and by command."""

import contextlib
import io
import json
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.cli import app
from jaxepi.results.evaluation import evaluation

from . import cases, winter
from .cases import approx


@pytest.fixture(scope="module")
def problem():
    return je.load_scenario(winter.PATH).problem


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """In this process, so that the other tests of the winter case find its programs compiled."""
    out, printed = tmp_path_factory.mktemp("winter"), io.StringIO()
    with contextlib.redirect_stdout(printed), pytest.raises(SystemExit) as ended:
        app.run(["plan", str(winter.PATH), "--out", str(out)])
    assert ended.value.code == 0
    return out, json.loads((out / "summary.json").read_text()), printed.getvalue()


@pytest.mark.slow
def test_the_winter_plan_is_the_best_known_and_keeps_every_limit(planned):
    out, summary, printed = planned
    result = xr.load_dataset(out / "result.nc")
    assert result["strength"].dims == ("time", "measure")
    assert list(result["measure"].values) == ["schools", "distancing"]
    doses, strength = result["allocation"].values, result["strength"].values
    winter.check_supplies(doses, strength)
    loss, beds = winter.run(doses, strength)
    assert (summary["solver"], summary["status"]) == ("interior-point", "converged")
    assert summary["loss"] == approx(loss)
    assert loss == approx(winter.BEST_KNOWN, rel=1e-5)
    assert beds.max() < 300.001
    np.testing.assert_allclose(result["level"].sel(strategy="plan")[:, 0], beds)
    table = pd.read_csv(out / "measures.csv")
    assert list(table) == ["day", "measure", "strength"]
    np.testing.assert_allclose(table["strength"], strength[::2].ravel(), atol=1e-11)
    assert "Threshold rule" in printed
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("Use “distancing” from day", "on people in H by one"))


@pytest.mark.slow
def test_the_simpler_winter_plan_keeps_every_limit_in_a_few_phases(planned, problem):
    out, summary, _ = planned
    doses, strength = map(np.asarray, je.read_plan(out / "simple_plan.csv", problem))
    winter.check_supplies(doses, strength)
    loss, beds = winter.run(doses, strength)
    assert beds.max() < 300.3 and len(np.unique(strength.round(6), axis=0)) <= 4
    assert summary["loss"] < loss < 1.05 * summary["loss"]
    assert 1e6 * (loss - summary["loss"]) == approx(summary["simple_plan"]["gives_up"]["mean"])


@pytest.mark.slow
def test_the_threshold_rule_meets_the_limit_that_doses_alone_break(planned):
    _, summary, _ = planned
    rules = summary["baselines"]
    within = [name for name, rule in rules.items() if rule["meets_constraints"]]
    assert within == ["threshold", "priority_with_best_measures"]
    costs_alone = 140 * (0.9**2 * 6e-5 + 0.7**2 * 2e-4)  # Of both ceilings all winter.
    assert summary["loss"] < rules["threshold"]["loss"] < costs_alone
    assert not any("worse than a fixed rule" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_evaluate_and_simulate_follow_the_files_of_a_plan(planned, cli, tmp_path):
    out, summary, _ = planned
    scored = cli("evaluate", winter.PATH, "--plan", out / "plan.csv", "--json").json
    assert (scored["loss"], scored["feasible"]) == (approx(summary["loss"]), True)
    run = cli("simulate", winter.PATH, "--plan", out, "--out", tmp_path, "--json").json
    assert run["loss"] == approx(summary["loss"])
    table = pd.read_csv(tmp_path / "epidemic.csv").query("compartment == 'H'")
    assert table.groupby("day")["people"].sum().max() == approx(300, rel=1e-3)
    assert "holds a plan" in cli("simulate", winter.PATH, "--out", out).err


@pytest.mark.slow
def test_evaluate_names_each_limit_that_a_plan_breaks(cli, write):
    plan = write("day,resource,group,amount\n3,strong,65+,700\n3,weak,65+,900\n", "plan.csv")
    write("day,measure,strength\n0,schools,0.95\n1,schools,0.95\n", "measures.csv")
    scored = cli("evaluate", winter.PATH, "--plan", plan, "--json").json
    said = " ".join(scored["warnings"])
    assert not scored["feasible"]
    for text in (
        "clinics: on day 3 the plan gives 1600, but the capacity is 1500",
        "schools: on day 0 the plan has a strength of 0.95, but the ceiling then is 0.9",
        "weak: the plan changes on day 3",
        "The limit on people in H breaks",
    ):
        assert text in said


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,schools,40", "Write 40% as 0.4"),
        ("0,school,0.1", "Did you mean 'schools'"),
        ("0,schools,0.1\n0,schools,0.2", "line 3: this day and measure come up twice"),
        ("140,schools,0.1", "0 to 139"),
    ],
)
def test_a_bad_file_of_strengths_is_refused(problem, write, rows, message):
    plan = write("day,resource,group,amount\n0,weak,65+,0\n", "plan.csv")
    with pytest.raises(je.InputError, match=message):
        je.read_plan(plan, problem, measures=write(f"day,measure,strength\n{rows}\n"))


def test_a_plan_without_its_strengths_gets_a_warning(problem, write):
    with pytest.warns(je.InputWarning, match="no measure is taken"):
        plan = je.read_plan(write("day,resource,group,amount\n0,weak,65+,0\n"), problem)
    assert not plan.strength.any()


def test_a_scenario_with_nothing_to_plan_can_be_simulated(cli, town, tmp_path):
    town.write_text(cases.TOWN.replace("[vaccination]\nper_day = 80\nmax_rate = 0.1", ""))
    assert "nothing to plan" in cli("plan", town, "--out", tmp_path / "plan").err
    summary = cli("simulate", town, "--out", tmp_path / "run", "--json").json
    assert summary["loss"] == approx(je.simulate(cases.problem("vaccination")).loss)
    people = je.load_result(tmp_path / "run")["people"]
    assert list(people["compartment"].values) == ["susceptible", "infectious", "recovered"]
    assert "What happens" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("rule", [je.Uniform(), je.MostAtRiskFirst(), cases.slow(je.Threshold())])
def test_rules_keep_every_limit_and_hold_for_a_week(problem, rule):
    run = je.simulate(problem, rule)
    doses, strength = map(np.asarray, run.plan)
    winter.check_supplies(doses, strength)
    assert doses[0].sum(axis=1) == approx([700, 800])
    assert doses[:, 1].sum() / 2 == approx(50_000)
    assert run.loss == approx(winter.run(doses, strength)[0])


def test_a_rule_holds_its_doses_even_as_a_group_runs_out():
    changes = {"resources.strong.per_day": 9000, "capacities.clinics.per_day": 12_000}
    run = je.simulate(je.load_scenario(winter.PATH, changes).problem, je.MostAtRiskFirst())
    doses = np.asarray(run.allocation)
    np.testing.assert_allclose(doses, doses[::14].repeat(14, axis=0), rtol=1e-9, atol=1e-9)
    assert 0 <= run["S"][-1, -1] < 100


def test_a_threshold_switches_on_and_off_where_it_is_told(problem):
    run = je.simulate(problem, je.Threshold(switch_on=150, switch_off=100, strength=0.8))
    beds, on, expected = np.asarray(run["H"].sum(axis=1))[:-1:14], False, []
    for level in beds:
        expected.append(on := level >= (100 if on else 150))
    assert len(set(expected[1:])) == 2
    np.testing.assert_allclose(run.strength[::14], np.outer(expected, [0.72, 0.56]))


def test_a_controller_is_held_to_a_measures_start_ceiling_and_total():
    masks = je.Measure(max_strength=0.5, start_day=10, total=6)
    problem = cases.problem("vaccination", measures={"masks": masks}, decision_days=5)
    run = je.simulate(problem, je.Controller(strength=lambda time, people: {"masks": 0.9}))
    assert run.strength[::10, 0] == approx([0, 0, 0.5, 0.5, 0.2, *[0] * 7])
    greedy = je.Plan(strength=[0.4])
    said = " ".join(evaluation(problem, greedy, je.simulate(problem, greedy), {})["warnings"])
    assert "on day 15 the plan has used 6.4, but the total strength-days are 6" in said


def test_decisions_that_do_not_fit_the_steps_get_a_warning():
    with pytest.warns(je.InputWarning, match="held for 7.2 days"):
        cases.problem("vaccination", step=0.4, decision_days=7.1)


class Deaf(je.AbstractModel):
    """A model that computes its infections without the force that it is handed."""

    population: je.Population
    compartments: ClassVar = ("S", "I")
    resources: ClassVar = ()

    def initial_state(self, infected):
        return jnp.stack([self.population.sizes - infected, infected])

    def force_of_infection(self, time, state):
        return 1e-5 * state[1]

    def vector_field(self, time, state, allocation, force):
        new = 1e-5 * state[1] * state[0]
        return jnp.stack([-new, new]), {"infection": new}

    def eligible(self, state):
        return state[:0]


def test_a_measure_that_could_have_no_effect_is_refused():
    with pytest.raises(je.InputError, match="does not use its argument force"):
        je.Problem(
            Deaf(cases.population()), initial_infected=5, days=9, measures={"m": je.Measure()}
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measures.schools.layers": "scool"}, "measures.schools: unknown layer.*'school'"),
        ({"measures.schools.max_strength": 1.5}, "max_strength"),
        ({"measures.weak.total": 1}, "a resource has this name too"),
        ({"capacities.clinics.resources": ["strnog"]}, "capacities.clinics: unknown resource"),
        ({"resources.third.stock": 1000}, "unknown resource 'third'"),
        (
            {"resources.strong.min_rate": {"65+": 0.003}, "capacities.clinics.per_day": 400},
            "clinics: the minimum rates need",
        ),
        ({"objective.squared_costs.weak": 1}, "unknown measure in squared_costs"),
        ({"constraints.1.people_in": "ICU"}, "constraints.1: unknown compartment"),
        ({"constraints.1.flow": "I->H"}, "exactly one of people_in and flow"),
        ({"constraints.1.by_day": 5}, "'by_day' does not go with at_most"),
        ({"constraints": [{"doses": "weak", "at_least": 0.1, "by_day": 200}]}, "after the last"),
        ({"constraints": [{"at_most": 5}]}, "people_in or flow with at_most"),
        ({"population.contacts.2.name": "home"}, "another layer is named 'home'"),
        ({"solver.adjoint": "autodiff"}, "which is 'interior-point' for this problem"),
        *(
            ({"solver.name": name}, "cannot allow for 'measures', 'capacities', 'constraints'")
            for name in ("projected-gradient", "pontryagin", "q-learning")
        ),
        ({"solver.name": "neural", "solver.warm_start": True}, "warm_start"),
    ],
)
def test_what_cannot_be_meant_is_refused_by_name(changes, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(winter.PATH, changes)


def test_the_fast_solver_and_the_environment_refuse_in_python_too(problem):
    with pytest.raises(je.InputError, match="'constraints'"):
        je.solve(problem, je.ProjectedGradient())
    with pytest.raises(je.InputError, match="'decision_days'"):
        je.make_env(problem)


@pytest.mark.slow
@pytest.mark.thorough
def test_too_few_beds_give_the_closest_plan_and_say_what_breaks(cli, tmp_path):
    beds = "constraints.1.at_most=50"
    summary = cli("plan", winter.PATH, "--set", beds, "--out", tmp_path, "--json").json
    result, (figures,) = xr.load_dataset(tmp_path / "result.nc"), summary["constraints"]
    winter.check_supplies(result["allocation"].values, result["strength"].values)
    found = winter.run(result["allocation"].values, result["strength"].values)[1]
    utmost = winter.run(result["allocation"].values, np.tile([0.9, 0.7], (280, 1)))[1]
    over = (np.flatnonzero(found > 50.0025) + 1) / 2
    assert (summary["status"], figures["met"], figures["price"]) == ("infeasible", False, None)
    assert figures["excess"] == approx(utmost.max() - 50, rel=1e-4)
    assert (figures["day"], figures["days_over"]) == ((found.argmax() + 1) / 2, [*over[[0, -1]]])
    assert result["strength"][-1].max() < 0.1  # The loss still counts where no bed is at stake.
    assert "This one comes closest" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.thorough
def test_needs_finds_the_edge_of_what_can_be_met(cli):
    key, weaker = "resources.strong.per_day", "measures.distancing.max_strength=0.1"
    more = (
        "--set",
        weaker,
        "--set",
        "capacities.clinics.per_day=50000",
        "--set",
        "measures.schools.max_strength=0.1",
    )
    found = cli("needs", winter.PATH, "--vary", key, *more, "--json").json
    assert found["constraints"][0]["value"] == approx(300, rel=2e-4)
    changes = {k: float(v) for k, v in (text.split("=") for text in more[1::2])}
    problem = je.load_scenario(winter.PATH, changes | {key: 0.99 * found["value"]}).problem
    with pytest.warns(je.InputWarning, match="infeasible|breaks"):
        assert je.solve(problem).status == "infeasible"
    hopeless = cli("needs", winter.PATH, "--vary", key, "--set", "constraints.1.at_most=20")
    assert (hopeless.code, hopeless.out[:8]) == (1, "No value")
    assert "is no supply" in cli("needs", winter.PATH, "--vary", "disease.beta").err


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_solves_and_scores_plans_with_measures(planned, problem):
    out, summary, _ = planned
    with pytest.warns(je.InputWarning, match="in 2 of 3|1 of 3"):
        table = je.sweep(
            winter.PATH, {"constraints.1.at_most": [50, 299, 300]}, plan=je.read_plan(out, problem)
        )
    assert list(table["status"].values) == ["infeasible", "converged", "converged"]
    assert table["excess"].values == approx([5, 1 / 299, 0], abs=1e-5)
    saved = 1e6 * (table["optimal_loss"][1] - table["optimal_loss"][2])
    assert saved == approx(table["price_1"][1:].mean(), rel=1e-3)
    assert table["price_1"][2] == approx(summary["constraints"][0]["price"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_neural_policy_sets_strengths_keeps_the_beds_and_can_be_saved(problem, tmp_path):
    solution = je.solve(problem, je.NeuralControl())
    doses, strength = map(np.asarray, solution.plan)
    winter.check_supplies(doses, strength)
    loss, beds = winter.run(doses, strength)
    assert beds.max() < 300.3
    assert loss < 1.05 * winter.BEST_KNOWN
    je.save_policy(solution.policy, tmp_path / "policy.npz")
    assert je.simulate(problem, je.load_policy(tmp_path / "policy.npz")).loss == approx(loss)
