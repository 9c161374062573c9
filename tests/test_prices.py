"""Every price against two solves, and what the constrained solvers call infeasible."""

import json
import subprocess
import sys

import numpy as np
import pytest

import jaxepi as je
from jaxepi.report.sections.limits import shared_lines
from jaxepi.results.prices import with_prices
from jaxepi.solvers.shooting.program import PENALTY

from . import cases
from .cases import approx

WRONG = cases.ROOT / "tests/wrong"
PEOPLE = 100_000
DAYS = 60
NEWTON = je.InteriorPoint(tolerance=1e-9)
MULTIPLIERS = je.AugmentedLagrangian()
TOWN = {
    "contacts": [[8, 2], [2, 3]],
    "infected": 100.0,
    "per_day": 500.0,
    "stock": 1e5,
    "caps": [1e4, 1e4],
    "clinics": 1e4,
    "total": 3.0,
    "done": 0.0,
    "peak": 1e5,
    "share": 0.0,
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


def town(extra_doses=0.0, **changes):
    """Every limit that has a price, in one shape. The extra doses come on day 10, to plan from."""
    values = TOWN | changes
    population = je.Population(values["contacts"], [PEOPLE / 2] * 2)
    days = np.arange(DAYS)
    supply = je.Supply(
        values["per_day"] + extra_doses / 10 * (days // 10 == 1),
        stock=values["stock"] + extra_doses,
        max_amount=values["caps"],
    )
    return je.Problem(
        je.VaccinationModel(population, r0=2, infectious_days=5),
        supply,
        initial_infected=values["infected"],
        days=DAYS,
        step=1,
        decision_days=10,
        plan_from=10,
        history=je.Plan(0.0, [values["done"]]),
        measures={"distancing": je.Measure(max_strength=0.6, total=values["total"])},
        capacities={"clinics": je.Capacity(["vaccination"], values["clinics"])},
        constraints=[
            je.Limit(people_in="infectious", at_most=values["peak"]),
            je.Coverage("vaccination", at_least=[0, values["share"]]),
        ],
    )


CASES = {
    "the budget binds": {},
    "the clinics bind": {"clinics": 300.0},
    "the stock and the clinics bind": {"clinics": 300.0, "stock": 7000.0},
    "both constraints bind": {"total": 2.0, "peak": 5500.0, "share": 0.15},
    "no clinics and no total": {"clinics": 0.0, "total": 0.0},
    "hardly any clinics or total": {"clinics": 1e-3, "total": 1e-6},
    "no budget": {"per_day": 0.0},
    "no stock": {"stock": 0.0},
    "no stock and no clinics": {"stock": 0.0, "clinics": 0.0},
    "the history leaves a crumb": {"done": 0.299999999999},
    "the history overspends": {"done": 0.3, "total": 3.0 - 1e-12},
    "the young can take none": {"caps": [0, 1e4]},
    "the caps add up to the budget": {"caps": [200, 300]},
    "the clinics equal the budget": {"clinics": 500.0},
    "the stock just fills the clinics": {"clinics": 300.0, "stock": 15_000.0},
    "the stock just covers the old": {"stock": 7500.0, "share": 0.15},
    "the total just fills a period": {"total": 6.0},
    "the total just fills them all": {"total": 30.0},
}
# In the order of the prices.
EASINGS = {"peak": 0.1, "share": -1e-5, "clinics": 0.01, "total": 1e-4, "extra_doses": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_price_is_what_easing_its_limit_averts(case):
    values = TOWN | {"extra_doses": 0.0} | CASES[case]
    exact = je.solve(town(**values), NEWTON)
    averted = []
    for key, change in EASINGS.items():
        eased = je.solve(town(**values | {key: max(values[key] + change, 0.0)}), NEWTON)
        averted.append(PEOPLE * float(exact.loss - eased.loss) / abs(change))

    rough = je.solve(town(**values), MULTIPLIERS)
    for solution, within in ((exact, 0.005), (rough, 0.03)):
        assert (solution.status, solution.loss) == ("converged", approx(exact.loss, rel=1e-3))
        found = [*np.concatenate(solution.prices), solution.marginal_value[10, 0]]
        assert found == approx(averted, rel=within, abs=0.02), solution.solver


def apart(stock):
    """The young would need the doses that a coverage of the old takes, to stop an epidemic."""
    contacts = [[10, 0.1], [0.1, 1]]
    open_handed = {"per_day": 1e4, "total": 0.0}
    return town(contacts=contacts, infected=0.01, stock=stock, share=0.95, **open_handed)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [NEWTON, MULTIPLIERS], ids=["newton", "multipliers"])
def test_a_constraint_is_met_whatever_it_costs_and_else_there_are_no_prices(solver):
    solution = je.solve(apart(stock=50_000.0), solver)
    assert solution.status == "converged"
    assert solution.allocation[:, 0, 1].sum() == approx(47_500, rel=1e-3)
    assert solution.price_reasons["constraints"] == [None, None]
    # The penalty that a descent begins with would not have been enough.
    assert 0.95 * solution.prices.constraints[1] > PENALTY * PEOPLE * solution.history[0]

    solution = je.solve(apart(stock=47_400.0), solver)
    assert solution.status == "infeasible"
    assert solution.allocation[:, 0, 1].sum() == approx(47_400, rel=1e-3)
    assert np.isnan(np.concatenate(solution.prices)).all()
    assert solution.price_reasons["capacities"] == ["the plan breaks a constraint"]


@pytest.mark.slow
def test_far_from_an_optimum_a_price_is_null_and_the_report_says_why():
    solution = je.solve(town(), je.InteriorPoint(tolerance=100.0))
    assert np.isnan(np.concatenate(solution.prices)).all()
    use = {"used": 1, "supplied": 2}
    summary = with_prices(solution, {"capacities": {"clinics": use}, "measures": {}})
    summary["stockpiles"] = {}
    assert (use["price"], use["reason"]) == (None, "the solver stopped too far from an optimum")
    assert "has no price, since the solver stopped" in shared_lines(summary)[0]


@pytest.mark.slow
@pytest.mark.thorough
def test_the_command_prices_a_total_that_the_history_has_spent(tmp_path):
    scenario = WRONG / "price-of-spent-total/scenario.toml"
    no_total = "--set", "measures.masks.max_strength=0"
    command = [sys.executable, "-m", "jaxepi", "plan", scenario, *no_total, "--out", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    measures = json.loads((tmp_path / "summary.json").read_text())["measures"]
    # A total of 6.01 lowers the deaths from 794.0352 to 793.8347.
    assert measures["distancing"]["price"] == approx(20.05, rel=0.005)
    assert "would avert 20.1 deaths" in printed
    assert measures["masks"]["price"] is None
    assert measures["masks"]["reason"] == "the measure has no total"


@pytest.mark.parametrize(("amount", "feasible"), [(200, True), (200.1, False), (209, False)])
def test_a_plan_in_a_file_may_not_pass_max_amount(cli, write, amount, feasible):
    plan = write("day,group,amount\n" + "".join(f"{day},young,{amount}\n" for day in range(60)))
    scenario = WRONG / "max-amount-slack/scenario.toml"
    scored = cli("evaluate", scenario, "--plan", plan, "--json").json
    assert scored["feasible"] == feasible
    assert any("max_amount allow 200" in line for line in scored["warnings"]) != feasible
