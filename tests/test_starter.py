"""`init --counts`: from a newcomer's two files to a forecast and a plan."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

from . import browser
from .cases import approx
from .commands import in_one_process

AGES = "age,population\n0-17,210000\n18-49,420000\n50-64,200000\n65+,170000\n"
WEEKLY = np.random.default_rng(0).poisson(30 * 1.12 ** np.arange(16))
SATURDAYS = [datetime.date(2031, 9, 6) + datetime.timedelta(7 * week) for week in range(16)]


def rows(header, dates, counts):
    return header + "\n" + "".join(f"{d},{n}\n" for d, n in zip(dates, counts, strict=True))


BY_WEEK = rows("week_ending,admissions", SATURDAYS, WEEKLY)
BY_AGE = "week_ending,age,admissions\n" + "".join(
    f"{date},0-49,{count // 4}\n{date},50+,{count - count // 4}\n"
    for date, count in zip(SATURDAYS, WEEKLY, strict=True)
)
BY_YEAR = "age,people\n" + "".join(f"{age},12000\n" for age in range(90)) + "90+,9000\n"


@pytest.fixture
def start(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def init(counts, *options, ages=AGES):
        (tmp_path / "my counts.csv").write_text(counts)
        (tmp_path / "ages.csv").write_text(ages)
        return cli("init", "--counts", "my counts.csv", "--ages", "ages.csv", *options)

    return init


@pytest.mark.parametrize(
    ("counts", "options", "ages"),
    [
        (BY_WEEK, [], AGES),
        (BY_AGE, [], BY_YEAR),
        (rows("date,in", SATURDAYS, WEEKLY), ["--read", "dated=end"], AGES),
        (
            rows("week_ending,cases,total", SATURDAYS, [f"9,{n}" for n in WEEKLY]),
            ["--read", "column=total", "--read", "cumulative=false"],
            AGES,
        ),
    ],
    ids=["weekly", "by age", "asked", "chosen"],
)
def test_the_scenario_fits_the_last_twelve_weeks(start, cli, counts, options, ages):
    ran = start(counts, "here", *options, ages=ages)
    assert ran.code == 0, ran.err
    checked = cli("check", "here/scenario.toml", "--out", "read")
    assert checked.code == 0, checked.err
    fitted = pd.read_csv("read/counts.csv").groupby("first_day")["count"].sum()
    assert fitted.tolist() == WEEKLY[-12:].tolist()


@pytest.mark.parametrize(
    ("counts", "options", "ages", "message"),
    [
        (rows("week_ending,in,out", SATURDAYS, [f"{n},9" for n in WEEKLY]), [], AGES, "--read"),
        (BY_WEEK, ["--read", "colour=red"], AGES, "no way to read"),
        (BY_WEEK, ["--example", "demo"], AGES, "no --example"),
        (BY_WEEK, [], "region,people\nnorth,5000\nsouth,9000\n", "no age band"),
        (BY_WEEK, [], "age,people\n0-49,600\n50+,400\n", "of one place"),
        (rows("week_ending,admissions", SATURDAYS[:2], WEEKLY[:2]), [], AGES, "21 days"),
        (rows("week_ending,admissions", SATURDAYS, 0 * WEEKLY), [], AGES, "all 0"),
        (rows("day,admissions", range(0, 112, 7), WEEKLY), [], AGES, "needs dates"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_files_that_will_not_do_are_refused(start, tmp_path, counts, options, ages, message):
    ran = start(counts, *options, ages=ages)
    assert ran.code == 2 and message in ran.err
    assert len(list(tmp_path.iterdir())) == 2


def test_the_first_of_a_few_weeks_is_fitted_too(start, cli):
    ran = start(rows("week_ending,admissions", SATURDAYS[:3], WEEKLY[:3]))
    assert ran.code == 0 and "Left out" not in ran.err
    assert cli("check", "scenario.toml", "--out", "read").code == 0
    assert pd.read_csv("read/counts.csv")["count"].tolist() == WEEKLY[:3].tolist()


def test_a_matrix_of_ones_own_stands_for_the_guess(start, cli, tmp_path):
    ages = "age,people\n0-49,600000\n50+,300000\n"
    (tmp_path / "met.csv").write_text("age,0-49,50+\n0-49,9,1\n50+,2,4\n")
    assert start(BY_WEEK, "--contacts", "met.csv", ages=ages).code == 0
    assert not (tmp_path / "guessed_contacts.csv").exists()
    checked = cli("check", "scenario.toml")
    assert "met.csv" in checked.out and "add up to 6 to 10" in checked.out


def test_saturdays_that_may_end_their_weeks_get_a_warning(start):
    assert 'dated = "end"' in start(rows("date,in", SATURDAYS, WEEKLY)).err


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_commands_that_it_prints_give_a_forecast_and_a_plan(start, tmp_path):
    steps = start(BY_WEEK).out.partition("Next: ")[2].strip().split(" && ")
    forecast, plan = in_one_process([step.removeprefix("jaxepi ") for step in steps])
    admissions = forecast["targets"][0]["ahead"][0]
    low, high = admissions["interval"]
    assert admissions["date"] == "2031-12-27" and low < 30 * 1.12**16 < high
    assert admissions["median"] == approx(30 * 1.12**16, rel=0.2)
    assert plan["status"] == "converged" and plan["plan_from"] == 84
    assert je.load_result(tmp_path / "plan")["allocation"].sum() > 0
    with browser.opened(tmp_path / "plan/report.html", 360) as page:
        assert "This week, until 27 Dec" in page.inner_text(".answer")
        browser.check_layout(page)
