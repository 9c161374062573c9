"""Outputs lead with the objective, and say when a plan or a step is not to be trusted."""

import json
import re
from typing import ClassVar

import jax
import numpy as np
import pytest

import jaxepi as je

from . import cases, independent
from .cases import approx

DEATHS = """
[objective]
name = "deaths"
flows = { infection = [0.0001, 0.001, 0.1] }
unit_costs = { vaccination = 0.001 }
"""


@pytest.mark.slow
def test_deaths_come_first_term_by_term_beside_most_at_risk_first(cli, town, tmp_path):
    town.write_text(cases.TOWN + "discount = 0.999\n" + DEATHS)
    out = tmp_path / "out"
    table = cli("plan", town, "--out", out).out
    result = je.load_result(out)
    summary = json.loads(result.attrs["summary"])
    deaths = float(result["infections"].sum("time").values @ [0.0001, 0.001, 0.1])
    doses = summary["resources"]["vaccination"]["used"]
    assert summary["objective_name"] == "deaths"
    assert summary["objective_terms"] == pytest.approx(
        {"flows.infection": deaths, "unit_costs.vaccination": 0.001 * doses}
    )
    assert summary["objective_total"] == approx(result["objective"].sel(strategy="plan")[-1])
    oldest = je.simulate(je.load_scenario(town).problem, je.Priority(cases.LABELS[::-1]))
    assert summary["baselines"]["most_at_risk_first"]["loss"] == approx(oldest.loss)
    rival = summary["baselines"]["most_contacts_first"]
    assert rival["infections"] < summary["infections"]
    averted = rival["objective_terms"]["flows.infection"] - deaths
    assert re.search(r"\n +Deaths plus costs +flows.infection +unit_costs.vaccination", table)
    assert re.search(r"\n +Deaths +Plan averts +Doses", table)
    assert re.search(rf"Most contacts first +\S+ +{averted:.3g} ", table)
    page = (out / "report.html").read_text("utf-8")
    assert f"expects {deaths:.3g} deaths" in page
    assert f"{averted:.3g} fewer than with most contacts first" in page
    assert "Deaths so far" in (out / "plan.svg").read_text("utf-8")
    scored = cli("evaluate", town, "--plan", out / "plan.csv", "--json").json
    assert scored["objective_total"] == approx(summary["objective_total"], rel=1e-2)


class Idle(je.AbstractSolver):
    name: ClassVar = "idle"
    max_iterations: ClassVar = 1

    def init(self, problem):
        return 0.0

    def step(self, problem, state, iteration):
        return state, 0.0, True

    def finish(self, problem, state):
        return 1.0


def test_any_solver_that_loses_to_a_rule_says_so():
    with pytest.warns(je.InputWarning, match="idle solver's plan is worse.*most contacts first"):
        solution = je.solve(cases.problem("vaccination"), Idle())
    assert "worse than a fixed rule" in solution.to_xarray().attrs["summary"]


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_says_where_its_solver_loses_to_a_rule(town):
    scenario = je.load_scenario(town, {"solver.name": "neural", "solver.max_iterations": 1})
    with pytest.warns(je.InputWarning, match="In 1 of 2 scenarios the solver's plan is worse"):
        je.sweep(scenario, {"vaccination.per_day": [0, 80]}, threads=1)


def capped(step):
    """A cap that binds throughout, in an epidemic slow enough for long steps."""
    model = cases.model("vaccination", r0=3, infectious_days=10)
    return cases.problem(model, je.Supply(1e4, max_rate=0.1), step=step)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_binding_cap_makes_the_error_first_order_and_a_long_step_gets_a_warning():
    losses = [je.simulate(capped(step), je.Uniform()).loss for step in (0.5, 0.25, 0.125)]
    assert (losses[1] - losses[0]) / (losses[2] - losses[1]) == approx(2, rel=0.05)
    with pytest.warns(je.InputWarning, match="at half of it, the plan's loss moves"):
        summary = je.solve(capped(0.5), je.Uniform()).to_xarray().attrs["summary"]
    assert json.loads(summary)["half_step_loss"] == approx(losses[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("double", [True, False])
def test_a_search_warns_of_its_step_as_its_summary_does(double):
    with jax.enable_x64(double):
        with pytest.warns(je.InputWarning, match="at half of it") as caught:
            solution = je.solve(capped(0.5), je.ProjectedGradient(restarts=0))
        summary = json.loads(solution.to_xarray().attrs["summary"])
    assert {str(each.message) for each in caught} <= set(summary["warnings"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxepi.InputWarning")
@pytest.mark.thorough
def test_a_short_step_gets_none_and_is_replayed_as_it_stands():
    solution = je.solve(cases.problem("testing"))
    finer = cases.problem("testing", step=cases.STEP / 2)
    expected = independent.replay(finer, np.repeat(solution.allocation, 2, axis=0))
    assert json.loads(solution.to_xarray().attrs["summary"])["half_step_loss"] == approx(expected)
