"""Backtests: nothing later leaks in, and each date has the forecast of its day."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.fitting.latent.jacobian import Jacobian

from . import browser, cases, drifting
from .cases import approx
from .commands import in_one_process
from .drifting import saturday
from .hub import check_as_a_hub_would


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "fit.until=20"], "remove 'fit.until'"),
        (["--set", "fit.observe.admissions.complete=[0.8]"], "only their last version"),
        (["--rounds", "2", "--as-of", "2030-12-07"], "not both"),
        (["--as-of", "7 December"], "expected a date"),
        (["--as-of", "2030-10-01"], "as of 2030-10-01.*known by then"),
        (["--set", "time.days=21"], "too few counts"),
    ],
)
def test_a_backtest_that_would_mislead_is_refused(arguments, message, cli, tmp_path):
    scenario = drifting.write(tmp_path, [50, 60, 70, 80, 90])
    ran = cli("backtest", scenario, "--out", tmp_path / "out", *arguments)
    assert ran.code == 2 and pd.Series([ran.err]).str.contains(message).all(), ran.err
    assert not (tmp_path / "out").exists()


def places_scenario(folder, revise):
    """Three places with versions. `revise(version, week, count)` gives each count as published."""
    random = np.random.default_rng(3)
    people = np.array([2e6, 5e5, 1e6])
    knots = drifting.path(random, 10, 0.05)[:, None] + drifting.path(random, 10, np.full(3, 0.03))
    onsets, *_ = drifting.epidemic(1.3, knots, people * [3e-4, 1e-3, 5e-4], people)
    final = drifting.noisy(random, drifting.weekly(onsets))
    rows = [
        f"{saturday(version) + datetime.timedelta(4)},{place},{saturday(week)},{count:.0f}\n"
        for version in range(10)
        for week in range(version + 1)
        for place, count in zip("abc", revise(version, week, final[week]), strict=True)
    ]
    scenario = drifting.write(folder, [])
    scenario.write_text(drifting.SCENARIO.replace("start_date = 2030-11-03", ""))
    (folder / "places.csv").write_text("place,people\na,2000000\nb,500000\nc,1000000\n")
    (folder / "counts.csv").write_text("as_of,place,date,admissions\n" + "".join(rows))
    prior = {"lognormal": {"median": "0.1%", "sd": 2}, "by": "region"}
    changes = {
        "disease.drift.region_sd": 0.03,
        "fit.group_column": "place",
        "fit.period": 7,
        "fit.window": 42,
        "time.days": 42,
        "fit.priors.disease.initial_infected": prior,
        "fit.priors.disease.drift.sd": {"lognormal": {"median": 0.05, "sd": 0.4}},
    }
    return je.load_scenario(scenario, changes), final


def first_at_80(version, week, count):
    return count * (0.8 if week == version else 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_nothing_later_leaks_into_a_backtest(tmp_path):
    dates = [saturday(week) + datetime.timedelta(5) for week in (4, 6)]
    scenario, final = places_scenario(tmp_path, first_at_80)
    found = je.backtest(scenario, dates)
    found.save(tmp_path / "out")
    check_as_a_hub_would(tmp_path / "out/forecast.csv")
    first = found.scores.query("horizon == 0")
    assert first["count"].tolist() == final[[5, 7]].ravel().tolist()
    # Taken as complete, the newest count would pull the forecast a fifth too low or more.
    assert np.log(first["median"] / first["count"]).mean() == approx(0, abs=0.15)
    figures = found.summary["targets"]["admissions"]
    assert figures["relative_wis"] < 1 and list(figures["by_horizon"]) == ["0", "1", "2", "3"]

    def changed_later(version, week, count):
        return first_at_80(version, week, count) * (3 if version > 6 else 1)

    other = je.backtest(places_scenario(tmp_path, changed_later)[0], dates)
    pd.testing.assert_frame_equal(other.quantiles, found.quantiles, check_exact=True)
    assert other.scores["count"].tolist() != found.scores["count"].tolist()


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_places_share_derivatives_and_a_backtest_is_the_forecast_of_its_day(tmp_path):
    scenario, _ = places_scenario(tmp_path, first_at_80)
    as_of = saturday(6) + datetime.timedelta(5)
    scenario = scenario.replace({"fit.draws": 4000})
    found = je.forecast(scenario, as_of=as_of)
    assert list(found.summary["rt"]) == ["all", "a", "b", "c"]
    past = je.backtest(scenario, [as_of])
    both = past.quantiles.merge(found.quantiles, on=list(past.quantiles)[:-1])
    assert len(both) == 3 * 4 * 23
    assert both["value_x"].to_numpy() == approx(both["value_y"].to_numpy(), rel=0.08)

    posterior, _, _, points, *_ = found.fit.model
    series = posterior.at(jax.numpy.asarray(points[0])).series
    jacobian = Jacobian.probed(posterior, series, points[0], posterior.unknowns)
    dense = jax.jacfwd(lambda x: jax.numpy.log(posterior.predict(x).means))(points[1])
    assert len(jacobian.counts) == 3 * 6  # The others are padding.
    dense = np.asarray(dense)[jacobian.counts]
    assert jacobian.at(points[1]).slopes.toarray() == approx(dense, abs=1e-9)
    assert jacobian.colours.max() + 1 == 2 + 6 + 1 + 6  # What is shared, and one place's own.

    found.save(tmp_path / "forecast")
    past.save(tmp_path / "backtest")
    problem = scenario.replace({"uncertainty.draws": "forecast/draws.csv"}).problem
    infections = np.asarray(je.simulate(problem).details.futures.infections).sum(axis=1)
    wanted = found.outlook.targets[-1].means[:, :6].sum(axis=1)
    assert infections == approx(wanted[(2 * np.arange(64) + 1) * 4000 // 128])
    for name in ("forecast", "backtest"):
        with browser.opened(tmp_path / name / "report.html", 360) as page:
            browser.check_layout(page)
            assert " Dec" in page.locator("svg").first.text_content()


@pytest.mark.slow
@pytest.mark.thorough
def test_a_backtest_is_the_same_on_one_thread_on_two_devices_and_on_a_cluster(tmp_path, cluster):
    scenario = cases.ROOT / "examples/weekly/weekly.toml"
    ways = {"alone": "--threads 1", "cluster": f"--scheduler {cluster[0]}", "devices": ""}
    lines = [
        f"backtest {scenario} --rounds 3 --out {tmp_path / name} {ways[name]}" for name in ways
    ]
    in_one_process(lines[:2])
    in_one_process(lines[2:], JAX_NUM_CPU_DEVICES="2")
    alone, *others = (pd.read_csv(tmp_path / name / "forecast.csv") for name in ways)
    assert (
        alone["reference_date"].nunique() == 3 and alone["reference_date"].is_monotonic_increasing
    )
    for other in others:
        pd.testing.assert_frame_equal(other, alone, rtol=0.01, atol=1)
