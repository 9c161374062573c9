"""What an official is told: round numbers that keep the limits, dates, and no scenario keys."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.report import svg
from jaxepi.report.charts import Band, LineChart, Series
from jaxepi.report.sections.keys import key_in_words
from jaxepi.report.sections.limits import constraint_lines
from jaxepi.results.told.rounded import Rounding, candidates, round_amounts
from jaxepi.solvers.breaches import constraint_figures

from . import browser, winter
from .cases import approx


@given(st.integers(0, 10**6), st.integers(2, 5), st.booleans())
def test_amounts_become_whole_and_no_days_total_grows_beyond_dust(seed, digits, keeps_totals):
    random = np.random.default_rng(seed)
    daily = random.random((5, 2, 6)) * 10.0 ** random.uniform(0, 6, (1, 2, 1))
    daily[..., 0] = 0
    rounded = round_amounts(daily, Rounding(digits, keeps_totals))
    unit = np.maximum(daily.sum(axis=2).max(axis=0) / 10 ** (digits - 1.01), 1)[None, :, None]
    assert (rounded % 1 == 0).all() and not rounded[..., 0].any()
    assert (np.abs(rounded - daily) <= unit).all()
    assert (
        rounded.sum(axis=2) <= daily.sum(axis=2) + keeps_totals * unit[..., 0] / 10 + 1e-6
    ).all()


def test_a_solvers_dust_is_rounded_away():
    daily = np.array([[[6999.3, 0.4, 0.2]], [[3340.3, 3330.3, 329.3]]])
    rounded = round_amounts(daily, Rounding(2, True))
    assert rounded[:, 0].tolist() == [[7000, 0, 0], [3400, 3300, 300]]


def test_round_amounts_are_tried_with_the_finest_strengths_before_any_others():
    problem = je.load_scenario(winter.PATH).problem
    amounts = np.zeros((problem.steps, 2, 4))
    amounts[:, 0, 3] = 699.9995
    plan = je.Plan(amounts, np.full((problem.steps, 2), 0.4417))
    tried = [
        (float(each.allocation[0, 0, 3]), round(float(each.strength[0, 0]), 6))
        for each in candidates(problem, plan)
    ]
    assert tried[:4] == [(700, 0.45), (700, 0.44), (700, 0.442), (700, 0.441)]


def test_a_broken_limit_is_told_by_date_where_the_scenario_has_dates():
    problem = je.load_scenario(winter.PATH).problem
    (figures,) = constraint_figures(problem, je.simulate(problem))
    summary = {"constraints": [figures], "days": 140, "run_out_days": 0}
    first, last = figures["days_over"]
    (line,) = constraint_lines(summary | {"start_date": None}, priced=False)
    assert f"between days {first:g} and {last:g}." in line
    (line,) = constraint_lines(summary | {"start_date": "2031-11-03"}, priced=False)
    dates = pd.Timestamp("2031-11-03") + pd.to_timedelta([first, last, figures["day"]], "D")
    first, last, worst = (f"{date.day} {date:%b}" for date in dates)
    assert f"between {first} and {last}." in line and f" on {worst}," in line


def test_a_chart_of_one_date_shows_its_band_and_one_count():
    count = Series("Counts", "#000000", (), np.array([3.0]), as_points=True)
    band = Band("95% band", np.array([1.0]), np.array([5.0]))
    drawn = svg.draw(LineChart("Admissions", np.zeros(1), [count], bands=[band]))
    outline = re.search(r'd="M([^"]*)Z"', drawn)[1]
    corners = np.array([point.split() for point in outline.split("L")], float)
    assert (np.ptp(corners, axis=0) > 100).all()
    assert len(re.findall(r'd="M[\d. ]+h0"', drawn)) == 1


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("initial.infectious.2", "the number in “infectious” at the start"),
        ("disease.drift.path.3", "how transmission has drifted"),
        ("disease.infectious_days", "the infectious period"),
        ("model.transitions.1.days", "the stay in “H”"),
        ("model.transitions.1.to.D.2", "the share of “H” who go on to “D”"),
        ("model.transitions.7.rate", "the rate of transition 7"),
        ("parameters.hospital_stay", "“hospital stay”"),
        ("vaccination.false_positive.1", "vaccination false positive"),
    ],
)
def test_a_key_has_words(key, words):
    assert key_in_words({"scenario": {"model": {"transitions": [{"from": "H"}]}}}, key) == words


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_rounded_plan_is_what_is_told_and_scored(cli, tmp_path):
    dated = "--set", "time.start_date=2031-11-03"
    summary = cli("plan", winter.PATH, "--out", tmp_path, *dated, "--json").json
    doses = pd.read_csv(tmp_path / "rounded_plan.csv")["amount"].to_numpy().reshape(140, 2, 4)
    strength = pd.read_csv(tmp_path / "rounded_measures.csv")["strength"].to_numpy().reshape(140, 2)
    assert (doses % 1 == 0).all() and 1000 * strength == approx((1000 * strength).round())
    plan = doses.repeat(2, axis=0), strength.repeat(2, axis=0)
    winter.check_supplies(*plan)
    loss, beds = winter.run(*plan)
    assert summary["rounded_plan"]["loss"] == approx(loss) and loss <= 1.01 * summary["loss"]
    assert beds.max() <= 300.3
    scored = cli("evaluate", winter.PATH, "--plan", tmp_path / "rounded_plan.csv", "--json").json
    assert scored["feasible"] and scored["loss"] == approx(loss)

    text = (tmp_path / "report.html").read_text("utf-8")
    charts = [json.loads(each) for each in re.findall(r"data-chart='([^']*)'", text)]
    assert {each["across"] for each in charts if "start_date" not in each} == {"Iteration"}
    with browser.opened(tmp_path / "report.html", 1280) as page:
        first = page.inner_text(".answer")
        assert f"until 9 Nov: give {doses[0, 0].sum():,.0f} " in first
        assert "What would change this" in first
        assert len(browser.rows(page, "#calendar")) < 15
        widths = [page.locator(each).first.bounding_box()["width"] for each in ("svg", "section")]
        assert widths[0] > 0.9 * widths[1]
