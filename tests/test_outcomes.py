"""Figures that once misled: each is held to a closed form, or to the same run made another way."""

import html
import json
import re
import shutil

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxepi as je
from jaxepi.results.after_horizon import Totals, is_over, verdict_advice

from . import cases
from .cases import ROOT, approx

FATALITY = np.array([0.001, 0.01, 0.1])


@pytest.fixture
def wrong(tmp_path, monkeypatch):
    """Work in a copy of a case's folder."""

    def enter(name):
        monkeypatch.chdir(shutil.copytree(ROOT / "tests/wrong" / name, tmp_path / name))

    return enter


def written(cli, command, *more):
    """The summary, the text of the report's first screen, and what the command printed."""
    ran = cli(command, "scenario.toml", "--out", "out", *more)
    assert ran.code == 0, ran.err
    with open("out/summary.json") as summary, open("out/report.html", encoding="utf-8") as page:
        first = re.search('<section class="answer">(.*?)</section>', page.read())[1]
        return json.load(summary), html.unescape(re.sub("<[^>]+>", " ", first)), ran


def test_an_outcome_has_its_total_its_peak_and_its_groups():
    outcomes = {
        "deaths": je.Outcome(flow="infection", weight=FATALITY),
        "sick old": je.Outcome(people_in="infectious", groups=["old"]),
    }
    problem = cases.problem("vaccination", outcomes=outcomes)
    run = je.simulate(problem)
    assert list(run.outcomes) == ["infections", "deaths", "sick old"]
    deaths = np.asarray(run.infections) * FATALITY
    assert run.outcomes["deaths"].by_group.tolist() == approx(deaths.sum(axis=0))
    assert run.outcomes["deaths"].peak == approx(deaths.sum(axis=1).max() / cases.STEP)
    sick = np.asarray(run["infectious"])[:, 2]
    found = run.outcomes["sick old"]
    assert (found.peak, found.peak_day) == approx([sick.max(), sick.argmax() * cases.STEP])
    # Each of the recovered was sick for 4 days.
    assert found.total == approx(4 * run["recovered"][-1, 2])

    def total(r0):
        varied = cases.problem(cases.model("vaccination", r0=r0), outcomes=outcomes)
        return je.simulate(varied).outcomes["deaths"].total

    assert jax.vmap(total)(np.array([2.0, 2.5]))[1] == approx(deaths.sum())


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("[outcomes]\nx = { flow = 'death' }", "outcomes.x"),
        ("[outcomes]\nx = { weight = 2 }", "exactly one of people_in and flow"),
        ("[outcomes]\nx = { flow = 'infection', groups = [] }", "groups is empty"),
        ("[outcomes]\nx = { flow = 'infection', weight = [1, 2] }", "2 values for 3 groups"),
        ("[outcomes]\ninfections = { flow = 'recovery' }", "counts something else"),
        ("run_out_days = 0.3", "not a whole number of steps"),
        ("run_out_days = 20\nplan_from = 70", "plan_from must be"),
    ],
)
def test_outcomes_and_run_outs_that_make_no_sense_are_refused(lines, message, town):
    town.write_text(cases.TOWN + lines)
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(town)


def test_a_run_out_is_a_longer_horizon_in_which_nothing_is_done():
    longer = cases.problem("vaccination")
    problem = cases.problem("vaccination", days=20, run_out_days=40)
    doses = np.zeros((cases.STEPS, 1, 3))
    doses[:40] = 10.0
    expected = approx(je.simulate(longer, doses).loss)
    for plan in (10.0, doses, doses[:40]):
        assert je.simulate(problem, plan).loss == expected
    assert je.check_gradients(problem).passed


@pytest.mark.slow
def test_evaluate_and_simplify_give_python_what_the_commands_print(cli, town, tmp_path):
    summary = cli("plan", town, "--out", tmp_path / "out", "--json").json
    scenario = je.load_scenario(town)
    simple = je.simplify(je.solve(scenario.problem))
    assert simple.summary["loss"] == approx(summary["simple_plan"]["loss"], rel=1e-4)
    assert je.simulate(scenario.problem, simple.plan).loss == approx(simple.summary["loss"])
    printed = cli("evaluate", town, "--plan", tmp_path / "out", "--json").json
    found = je.evaluate(scenario.problem, je.read_plan(tmp_path / "out", scenario.problem))
    assert json.loads(json.dumps(found)) == printed
    with pytest.warns(je.InputWarning) as told:
        assert not je.evaluate(scenario.problem, 100.0)["feasible"]
    assert "the budget is 80" in str(told[0].message)


@pytest.mark.slow
def test_the_cost_of_a_measure_is_never_called_deaths(wrong, cli):
    wrong("costs-counted-as-deaths")
    summary, first, ran = written(cli, "plan")
    for figures in (summary, *summary["baselines"].values()):
        assert figures["outcomes"]["deaths"]["total"] == approx(0.01 * figures["infections"])
    assert summary["objective_total"] == approx(534, abs=1)
    assert "expects 68.3 deaths" in first and "728 fewer than with no intervention" in first
    assert "The threshold rule has 33.5 fewer deaths than the plan. It takes 57.6 days" in first
    assert re.search(r"gives up \S+ deaths plus costs", first)
    assert not re.search(r"534 deaths(?! plus)", first + ran.out)
    assert re.search(r"This plan +68.3 +52 ", ran.out)

    # The same scenario breaks its limit afterwards, which `needs` must not keep quiet.
    ran = cli("needs", "scenario.toml", "--vary", "constraints.1.at_most")
    assert "breaks after the last day" in ran.err


@settings(max_examples=500)
@given(st.lists(st.floats(0, 2), min_size=4, max_size=4), st.floats(0, 0.02))
def test_where_the_epidemic_is_over_no_rule_can_change_the_verdict(figures, to_come):
    rules = {
        key: Totals(now, now + more)
        for key, now, more in zip(("none", "uniform"), figures[:2], figures[2:], strict=True)
    }
    assume(is_over(1.0, to_come))
    assert not verdict_advice("deaths", 365, Totals(1.0, 1 + to_come), rules)


@pytest.mark.slow
def test_a_wave_that_is_only_put_off_is_told_everywhere(wrong, cli):
    wrong("wave-past-the-horizon")
    final_size = brentq(lambda z: 1 - z - 0.999 * np.exp(-2 * z), 0.1, 1)
    left_alone = 1000 * (final_size - 0.001)
    summary, first, ran = written(cli, "plan")
    after = summary["after_horizon"]
    assert summary["outcomes"]["deaths"]["total"] == approx(3.87, abs=0.01)
    assert after["baselines"]["none"]["outcomes"]["deaths"]["total"] == approx(left_alone, rel=1e-3)
    assert after["outcomes"]["deaths"]["total"] == approx(794, abs=1)
    assert "790 deaths still to come" in ran.err and "790 deaths still to come" in first
    assert "790 deaths still to come" in cli("evaluate", "scenario.toml", "--plan", "out").err

    vary = "--vary", "measures.distancing.total=30,45,60"
    ran = cli(
        "sweep", "scenario.toml", *vary, "--plan", "out", "--no-optimise", "--out", "s", "--json"
    )
    assert "In 3 of 3 scenarios" in ran.err
    for row in ran.json["rows"]:
        assert row["deaths"] + row["deaths_still_to_come"] == approx(794, abs=1)
        assert "790 deaths still to come" in row["warning"]
        assert row["distancing_strength_days"] == approx(60, rel=1e-3)


@pytest.mark.slow
def test_with_a_run_out_the_plan_answers_for_the_wave(wrong, cli):
    wrong("wave-past-the-horizon")
    summary, _, _ = written(cli, "plan", "--set", "time.run_out_days=200")
    # In the end no plan stops short of herd immunity, which at R0 = 2 is half of the people. This
    # one comes within a tenth of that, where the plan with no run-out comes to 794.
    assert 499 < summary["after_horizon"]["outcomes"]["deaths"]["total"] < 550
    longer = je.load_scenario("scenario.toml", {"time.days": 300}).problem
    assert je.simulate(longer, je.read_plan("out", longer)).loss == approx(summary["loss"])


@pytest.mark.slow
def test_a_peak_that_is_past_is_not_credited_to_the_plan(wrong, cli):
    wrong("past-peak-credited")
    with open("none.csv", "w") as file:
        file.write("day,strength\n60,0\n")
    summary, first, _ = written(cli, "simulate", "--plan", "none.csv")
    assert summary["constraints"][0]["value"] == approx(1719, abs=1)
    assert summary["constraints"][0]["in_history"]["value"] == approx(15386, abs=1)
    assert "left alone" not in first and "broken before the plan starts" in first
    infections = summary["outcomes"]["infections"]
    assert infections["total"] + infections["before_plan"] == approx(summary["infections"])
    assert f"expects {infections['total']:,.0f} infections in the 60 days from day 60" in first


@pytest.mark.slow
@pytest.mark.thorough
def test_a_deadline_that_is_past_is_told_and_not_held_against_the_plan(wrong, cli):
    wrong("past-deadline")
    summary, first, ran = written(cli, "plan")
    assert summary["status"] == "converged" and "reason" not in summary["simple_plan"]
    assert summary["infections"] == approx(44301, rel=1e-4)
    assert summary["constraints"][0]["price"] == 0
    assert "was missed: group 'old' had 15.0% by day 15" in first and "plan_from" in ran.err
    needed = cli("needs", "scenario.toml", "--vary", "vaccination.per_day", "--json")
    assert needed.json["value"] == 0 and "That deadline is past" in needed.err


@pytest.mark.slow
def test_a_history_counts_only_the_doses_that_somebody_could_take(wrong, cli):
    wrong("phantom-history-doses")
    summary, _, ran = written(cli, "simulate")
    vaccinated = float(je.load_result("out")["people"].sel(compartment="vaccinated")[-1].sum())
    assert summary["resources"]["vaccination"]["used"] == approx(vaccinated)
    assert vaccinated == approx(19928, abs=1)
    (coverage,) = summary["constraints"]
    assert (coverage["met"], coverage["value"]) == (False, approx(vaccinated / 50_000))
    assert "30,072.5 of the history's 50,000 units go unused" in ran.err


@pytest.mark.slow
@pytest.mark.thorough
def test_a_limit_with_robust_days_is_not_said_to_hold_in_every_draw(wrong, cli):
    wrong("robust-days-claim")
    summary, first, ran = written(cli, "plan")
    alone = je.load_scenario("one_draw.toml", {"disease.r0": 2.6}).problem
    peak = float(je.simulate(alone, je.read_plan("out", alone))["infectious"].max())
    assert summary["constraints"][0]["in_any_draw"]["value"] == approx(peak)
    for text in (first, ran.out):
        assert "only for the first 14 days of the plan" in text
        assert f"The worst draw breaks it, with {peak:,.0f} on day 24" in text
    assert f"could reach {float(je.simulate(alone)['infectious'].max()):,.0f}" in first


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "a target for 'old', which groups leaves out"),
        ({"constraints.1.groups": [], "constraints.1.at_least": "20%"}, "groups is empty"),
        ({"constraints.1.at_least": [0, 0.4]}, "no target for any of groups"),
    ],
)
def test_a_coverage_target_cannot_vanish(changes, message, wrong):
    wrong("coverage-vanishes")
    with pytest.raises(je.InputError, match=message):
        je.load_scenario("scenario.toml", changes)
    kept = je.load_scenario("scenario.toml", {"constraints.1.groups": ["old"]})
    assert kept.problem.constraints[0].at_least.tolist() == [0, 0.4]
