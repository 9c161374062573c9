"""What an official is told: round numbers that keep the limits, dates, and no scenario keys."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.report.sections.keys import key_in_words
from jaxepi.results.told.rounded import Rounding, round_amounts

from . import browser, winter
from .cases import approx


@given(st.integers(0, 10**6), st.integers(2, 5), st.booleans())
def test_amounts_become_whole_and_no_days_total_grows_beyond_dust(seed, digits, keeps_totals):
    random = np.random.default_rng(seed)
    daily = random.random((5, 2, 6)) * 10.0 ** random.uniform(0, 6, (1, 2, 1))
    daily[..., 0] = 0
    rounded = round_amounts(daily, Rounding(digits, keeps_totals, 0.01, True))
    unit = np.maximum(daily.sum(axis=2).max(axis=0) / 10 ** (digits - 1.01), 1)[None, :, None]
    assert (rounded % 1 == 0).all() and not rounded[..., 0].any()
    assert (np.abs(rounded - daily) <= unit).all()
    assert (
        rounded.sum(axis=2) <= daily.sum(axis=2) + keeps_totals * unit[..., 0] / 10 + 1e-6
    ).all()


def test_a_solvers_dust_is_rounded_away():
    daily = np.array([[[6999.3, 0.4, 0.2]], [[3340.3, 3330.3, 329.3]]])
    rounded = round_amounts(daily, Rounding(2, True, 0.01, True))
    assert rounded[:, 0].tolist() == [[7000, 0, 0], [3400, 3300, 300]]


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
