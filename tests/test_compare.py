"""Options side by side, and the trade-off of a sweep."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linprog

import jaxepi as je
from jaxepi.comparing.figures import chances_lowest
from jaxepi.comparing.frontier import Point, frontier
from jaxepi.comparing.futures import on_the_same_futures
from jaxepi.sweeps.trade_off import trade_off

from . import browser, cases, independent, tiered
from .cases import approx

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


@pytest.fixture
def sir(write):
    write("group,size\nall,1000\n", "groups.csv")
    write("group,all\nall,1\n", "contacts.csv")
    kept = [line for line in tiered.SIR.splitlines() if not line.startswith(("tiers", "triggers"))]

    def scenario(more="", name="sir.toml"):
        return write("\n".join([*kept, more]), name)

    return scenario


def test_the_frontier_is_what_no_mix_of_options_beats():
    random = np.random.default_rng(0)
    for _ in range(40):
        costs, outcomes = random.permutation(60)[:14].reshape(2, 7) + random.random((2, 7)) / 2
        found = frontier({str(n): Point(costs[n], outcomes[n]) for n in range(7)})
        for n, figures in enumerate(found.values()):
            mix = linprog(outcomes, [costs], [costs[n]], [np.ones(7)], [1])
            alone = np.any((costs < costs[n]) & (outcomes < outcomes[n]))
            mixed = "extended-dominated" if mix.fun < outcomes[n] - 1e-6 else "efficient"
            assert figures["verdict"] == ("dominated" if alone else mixed)
            if figures["icer"] is not None:
                assert -1 / figures["icer"] == approx(
                    linprog(outcomes, [costs], [costs[n] - 1e-3], [np.ones(7)], [1]).ineqlin[
                        "marginals"
                    ][0]
                )


def test_ties_are_shared_and_dominate_nothing():
    points = {"a": Point(5, 10), "b": Point(5.0001, 10), "c": Point(5, 11), "d": Point(0, 20)}
    found = frontier(points)
    assert [each["verdict"] for each in found.values()] == [
        *("efficient", "same", "dominated", "efficient")
    ]
    assert found["a"]["icer"] == 0.5
    values = {"a": np.array([1.0, 2, 3, 3]), "b": np.array([1.0, 3, 2, 2])}
    assert chances_lowest(values) == {"a": 0.375, "b": 0.625}


def test_the_command_scores_a_plan_in_each_variant_beside_the_rules(town, write, cli, tmp_path):
    plan = write("day,group,amount\n" + "".join(f"{n},adult,10\n" for n in range(60)), "mine.csv")
    out = tmp_path / "out"
    given = town, "--plan", plan, "--no-optimise", "--vary", "vaccination.per_day=80,5"
    ran = cli("compare", *given, "--reference", "No intervention", "--out", out)
    table = pd.read_csv(out / "compare.csv", index_col="option")
    enough, short = "vaccination.per_day = 80", "vaccination.per_day = 5"
    assert list(table.index[:3]) == [enough, short, "No intervention"]
    amounts = np.tile([0.0, 10.0, 0.0], (cases.STEPS, 1, 1))
    own, alone = (
        10_000 * independent.replay(cases.problem("vaccination"), each)
        for each in (amounts, 0 * amounts)
    )
    assert table.loc[enough, "infections_total"] == approx(own, rel=1e-3)
    assert table.loc[enough, "infections_total_difference"] == approx(own - alone, rel=1e-2)
    assert table["verdict"][[enough, short]].tolist() == ["extended-dominated", "breaks-limits"]
    assert f"{short}: vaccination: on day 0 the plan" in ran.err
    assert table["chance_best"].sum() == 1
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format"], summary["best"]) == (1, table["chance_best"].idxmax())
    page = (out / "report.html").read_text("utf-8")
    assert "breaks a limit" in page
    assert "These break a limit: “vaccination per day = 5”." in page
    assert "holds a comparison" in cli("simulate", town, "--out", out).err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--reference", "mine"], "The reference must be one of 'Optimised'"),
        (["--outcome", "deaths"], "Not every option counts the outcome 'deaths'"),
        (["--cost", "cost"], "The cost must be one of 'units_used', 'vaccination'"),
        (["--vary", "time.days=60,80"], "time.days = 80: its outcomes count from day 0 to 80"),
        (["--vary", "disease.r0=2,3", "--set", "disease.r0=2"], "--vary and --set both"),
        (["--vary", "disease.r0=2,2"], "--vary repeats a value"),
        (["--solver", "uniform", "--no-optimise"], "does not go with"),
        (["--no-rules"], "at least two options"),
        (["plan.csv"], "Give a plan as --plan plan.csv"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_work(town, cli, tmp_path, more, message):
    ran = cli("compare", town, "--out", tmp_path / "out", *more)
    assert ran.code == 2 and message in ran.err
    assert not (tmp_path / "out").exists()


RANGES = 'uncertainty.ranges."disease.beta" = { uniform = [0.3, 0.6] }\n'


@pytest.mark.slow
def test_variants_are_paired_future_by_future(sir):
    limit = 'constraints = [{ people_in = "infectious", at_most = 150, chance = 0.5 }]'
    first = je.load_scenario(sir(RANGES + "uncertainty.count = 50"))
    # Its own futures are others, and more.
    other = je.load_scenario(sir(RANGES + "uncertainty.seed = 3\n" + limit, "other.toml"))
    calendars = {"early": [0.5, 0.5, 0, 0], "mild": [0.2] * 4, "strict": [0.6] * 4}
    plans = {
        name: je.Plan(strength=np.repeat(each, 10)[:, None]) for name, each in calendars.items()
    }
    found = je.compare(first, plans | {"mild": (other, plans["mild"])}, rules=False)

    betas = np.asarray(first.problem.uncertainty.unseen.values)[:, 0]
    runs = [tiered.sir(np.tile(each, (len(betas), 1)), betas, 10) for each in calendars.values()]
    infected, peaks = np.swapaxes(runs, 0, 1)
    table = found.table
    differences = infected - infected[0]
    assert table["infections_total"].tolist() == approx(infected.mean(axis=1))
    assert table["infections_total_difference_low"].tolist() == approx(
        np.quantile(differences, 0.025, axis=1)
    )
    costs = 100 * np.sum(list(calendars.values()), axis=1)
    assert table["cost"].tolist() == approx(costs)
    assert table["distancing_strength_days"].tolist() == approx(costs / 10)
    mild = found.summary["options"]["mild"]
    assert mild["constraints"][0]["broken_in"] == approx(np.mean(peaks[1] > 150 * 1.001))
    assert mild["keeps_limits"]
    best = np.argmin(infected + costs[:, None], axis=0)
    assert table["chance_best"].tolist() == approx(np.bincount(best, minlength=3) / len(best))
    assert table["chance_best"].max() < 1
    with pytest.raises(je.InputError, match="other: its futures are not those"):
        je.compare(first, {"own": 0.0, "other": other.problem})


def test_a_certain_variant_takes_the_draws_of_a_file_in_another_folder(sir, write, tmp_path):
    (tmp_path / "fit").mkdir()
    write("disease.beta\n0.3\n0.4\n0.6\n", "fit/draws.csv")
    certain = je.load_scenario(sir(), {"disease.infectious_days": 4})
    files = {f"population.{name}": f"../{name}.csv" for name in ("groups", "contacts")}
    drawn = je.load_scenario(sir('uncertainty.draws = "draws.csv"', "fit/sir.toml"), files)
    moved = on_the_same_futures({"certain": certain, "drawn": drawn})["certain"]
    assert np.ravel(moved.uncertainty.draws.values).tolist() == [0.3, 0.4, 0.6]
    assert float(moved.model.transitions[1].rate) == 0.25


def test_a_sweep_over_a_cost_draws_its_plans_and_the_rules(sir):
    key = "objective.unit_costs.distancing"
    columns = {
        "gap": [0, 0, np.nan],
        "infections": [100, 500, np.nan],
        "distancing_strength_days": [30, 10, np.nan],
        "none_infections": [800, 800, np.nan],
        "none_distancing_strength_days": [0, 0, np.nan],
        "none_excess": [0.5, 0.5, np.nan],
    }
    variables = {name: (key, values) for name, values in columns.items()}
    sweep = xr.Dataset(variables, {key: [0.01, 0.02, 0.03]}, {"outcome": "infections"})
    scenario = je.load_scenario(sir())
    (axes,) = trade_off(sweep, scenario).axes
    curve, *_, rule = axes.lines
    assert curve.get_xydata().tolist() == [[30, 100], [10, 500]]
    assert [text.get_text() for text in axes.texts] == ["0.01", "0.02"]
    assert (rule.get_xydata().tolist(), rule.get_markerfacecolor()) == ([[0, 800]], "none")
    assert trade_off(sweep.rename({key: "disease.beta"}), scenario) is None


@pytest.mark.slow
@pytest.mark.thorough
def test_dearer_measures_buy_fewer_days_and_more_infections(sir, tmp_path):
    key = "objective.unit_costs.distancing"
    found = je.sweep(sir(), {key: [0.005, 0.02, 0.03]}, out=tmp_path / "out")
    assert np.all(np.diff(found["distancing_strength_days"]) < 0)
    assert np.all(np.diff(found["infections"]) > 0)
    for prefix in ("", "threshold_"):
        cost = found[key] * found[f"{prefix}distancing_strength_days"]
        loss = found[f"{prefix}infections"] / 1000 + cost
        assert loss.values.tolist() == approx(found[f"{prefix}loss"].values)
    assert (tmp_path / "out/trade_off.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.thorough
def test_solvers_and_variants_are_solved_as_plan_would(town, cli, tmp_path):
    given = "--solver", "auto", "--solver", "uniform", "--vary", "vaccination.per_day=40,80"
    options = cli("compare", town, *given, "--out", tmp_path / "out", "--json").json["options"]
    planned = cli("plan", town, "--out", tmp_path / "plan", "--json").json
    assert options["vaccination.per_day = 80, auto"]["loss"] == approx(planned["loss"])
    assert options["vaccination.per_day = 80, uniform"]["verdict"].endswith("dominated")
    assert "Uniform" not in options
    with browser.opened(tmp_path / "out/report.html", 360) as page:
        browser.check_tables(page)
