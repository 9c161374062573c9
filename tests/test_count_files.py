"""Files of counts as agencies publish them. Each case in `counts` has its series in right.json."""

import datetime
import json
import os
import warnings

import epiweeks
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.fitting.likelihood import log_likelihoods
from jaxepi.io.tables.dated.weeks import week_start, weeks_in

from . import cases, drifting
from .cases import approx

CASES = cases.ROOT / "tests/counts"
# Where a file can be read in two ways: the key that the message names, and the answer to it.
QUESTIONS = {"days-without-cases": ('missing = "zero"', "fit.missing=zero")}
MONDAY = datetime.date(2024, 11, 4)


def written(folder):
    table = pd.read_csv(folder / "counts.csv", keep_default_na=False)
    assert list(table) == ["series", "group", "first_day", "last_day", "count"]
    return {
        f"{name}/{group}" if group else name: rows.iloc[:, 2:].to_numpy().tolist()
        for (name, group), rows in table.groupby(["series", "group"])
    }


@pytest.mark.parametrize("case", sorted(path.name for path in CASES.iterdir()))
def test_each_published_shape_is_read_rightly(case, cli, tmp_path):
    command = "check", CASES / case / "scenario.toml", "--out", tmp_path
    ran = cli(*command)
    if case in QUESTIONS:
        line, answer = QUESTIONS[case]
        assert ran.code == 2 and line in ran.err and not any(tmp_path.iterdir())
        ran = cli(*command, "--set", answer)
    assert ran.code == 0, ran.err
    assert written(tmp_path) == json.loads((CASES / case / "right.json").read_text())["series"]
    assert "<svg" in (tmp_path / "counts.svg").read_text()


@pytest.mark.parametrize(
    ("case", "said"),
    [
        (
            "week-53",
            "ili: 16 counts of everyone over days 0 to 111, 9,385 in all. Took the weeks as MMWR",
        ),
        ("near-total-doubled", "Kept the rows of 'Veridia'"),
        ("part-missing-on-some-dates", "missing rows as 0"),
        ("rolling-sums", "no case twice"),
        ("suppressed-counts", "Took 4 hidden counts in column 2 ('cases') as censored. Left out 2"),
    ],
)
def test_check_says_in_a_line_how_a_series_was_read(case, said, cli):
    assert said in cli("check", CASES / case / "scenario.toml").out


@pytest.mark.parametrize(("calendar", "system"), [("iso", "iso"), ("mmwr", "cdc")])
def test_weeks_are_those_of_the_epiweeks_package(calendar, system):
    for year in range(1990, 2061):
        weeks = list(epiweeks.Year(year, system).iterweeks())
        assert weeks_in(year, calendar) == len(weeks)
        assert all(week_start(year, week.week, calendar) == week.startdate() for week in weeks)


def read(file, column="cases", **options):
    """Each series as its first days, its last days and its counts."""
    found = je.read_counts(file, column, **({"flow": "infection", "start_date": MONDAY} | options))
    return {
        each.name: np.column_stack([each.days, each.days + each.period - 1, each.values]).tolist()
        for each in found.series
    }


def daily(values, name="cases", every=1):
    rows = (f"{MONDAY + datetime.timedelta(every * at)},{x}\n" for at, x in enumerate(values))
    return f"date,{name}\n" + "".join(rows)


AGES = je.Population(np.eye(3), [1e5, 2e5, 1e5], ["0-19", "20-64", "65+"])
ONE = je.Population([[1]], [2e5], ["everyone"])
CHANGING = "day,cases\n0,30\n1,35\n2,33\n9,280\n16,300\n23,310\n"


@pytest.mark.parametrize(
    ("text", "options", "message", "answer", "right"),
    [
        (
            "year,week,cases\n2024,45,7\n2024,46,9\n",
            {"start_date": datetime.date(2024, 11, 3)},
            'weeks = "mmwr"',
            {"weeks": "mmwr"},
            [[0, 6, 7], [7, 13, 9]],
        ),
        (
            "date,cases\n2024-11-16,7\n2024-11-23,9\n",
            {},
            'dated = "end"',
            {"dated": "end"},
            [[6, 12, 7], [13, 19, 9]],
        ),
        (
            "week,cases\n" + "".join(f"{week % 52 + 1},{week % 2}\n" for week in range(43, 98)),
            {"days": 14},
            "year = 2023",
            {"year": 2024},
            [[0, 6, 0], [7, 13, 1]],
        ),
        (
            CHANGING,
            {},
            "period may change",
            {"missing": "included"},
            [[0, 0, 30], [1, 1, 35], [2, 2, 33], [3, 9, 280], [10, 16, 300], [17, 23, 310]],
        ),
        (
            daily(["", "", 9, "", "", 12, "", "", 11]),
            {},
            "period = 3",
            {"period": 3, "dated": "end"},
            [[0, 2, 9], [3, 5, 12], [6, 8, 11]],
        ),
        (
            daily(500 + np.cumsum([9, 14, 6, 11, 15] * 4)),
            {"days": 3},
            "cumulative = true",
            {"cumulative": True},
            [[1, 1, 14], [2, 2, 6]],
        ),
        (
            daily([1.5, 2.25], "cases per 100k"),
            {"column": 2, "name": "cases", "population": ONE},
            "per = 100000",
            {"per": 100_000},
            [[0, 0, 3], [1, 1, 4]],
        ),
        (
            daily([5, 6, 4, 7, 9, 8, 10.14, 11], "cases_7day"),
            {"column": 2, "name": "cases", "per": 0, "start_date": MONDAY - datetime.timedelta(6)},
            'rolling = "mean"',
            {"rolling": "mean"},
            [[0, 6, 35], [7, 13, 77]],
        ),
        (
            "date,age,cases\n2024-11-04,65+,7\n",
            {"population": ONE},
            "only a part of the model's people.*groups",
            {"groups": "everyone"},
            [[0, 0, 7]],
        ),
        (
            "id,onset,report_date\na,2024-11-04,2024-11-09\nb,2024-11-06,2024-11-09\n",
            {"column": None, "name": "cases"},
            'date_column = "onset"',
            {"date_column": "onset"},
            [[0, 0, 1], [1, 1, 0], [2, 2, 1]],
        ),
    ],
)
def test_a_file_that_can_be_read_in_two_ways_asks_and_takes_the_answer(
    text, options, message, answer, right, write
):
    with pytest.raises(je.InputError, match=message):
        read(write(text), **options)
    assert read(write(text), **options | answer) == {"cases": right}


@pytest.mark.parametrize(
    ("totals", "right"),
    [
        ([10, 20, 900, 905, 41, 50], [[1, 1, 10], [2, 4, 21], [5, 5, 9]]),
        ([*range(10, 110, 10), 0, 120], [*([day, day, 10] for day in range(1, 10)), [10, 11, 20]]),
        ([10, 20, 30, 25], [[1, 1, 10], [2, 3, 5]]),
    ],
)
def test_corrections_leave_no_spike_and_the_counts_add_up(totals, right, write):
    assert read(write(daily(totals)), cumulative=True) == {"cases": right}
    changes = daily(["", *np.diff(totals)])
    assert read(write(changes)) == {"cases": right}


def test_ages_that_do_not_nest_are_joined_to_where_they_meet(write):
    rows = {"0-14": 1, "15-44": 2, "45-64": 4, "65-79": 8, "80+": 16, "unknown": 0, "Total": 31}
    text = "date,age,cases\n" + "".join(f"2024-11-04,{age},{n}\n" for age, n in rows.items())
    found = read(write(text), population=AGES)
    assert found == {"cases, 0-19 + 20-64": [[0, 0, 7]], "cases, 65+": [[0, 0, 24]]}
    with pytest.raises(je.InputError, match="only a part of one of the model's ages"):
        read(je.File(write(text), skip="80+"), population=AGES)
    with pytest.raises(je.InputError, match="overlap"):
        read(write(text + "2024-11-04,18+,29\n"), population=AGES)
    old = je.File(write(text), where={"age": ["65-79", "80+"]}, sum_over="age")
    (series,) = je.read_counts(old, "cases", flow="infection", population=AGES).series
    assert series.counted.groups == ("65+",)


def test_ages_are_found_in_names_and_codes(write):
    wide = write("date,cases_0_19,cases_20_64,cases_65_plus,deaths_65_plus\n2024-11-04,1,2,4,9\n")
    found = read(wide, None, name="cases", population=AGES)
    assert [rows[0][2] for rows in found.values()] == [1, 2, 4]
    (old,) = je.read_counts(wide, "deaths_65_plus", flow="infection", population=AGES).series
    assert old.counted.groups == ("65+",)
    rki = "date,Altersgruppe,cases\n2024-11-04,A00-A19,1\n2024-11-04,A20-A64,2\n2024-11-04,A65+,4\n"
    assert read(write(rki), population=AGES) == found
    coded = {0: 7, 9: 1, 19: 2, 90: 4}
    rows = [
        f"{day};{age};{count + day * count}\n" for day in (0, 1) for age, count in coded.items()
    ]
    french = write("jour;cl_age90;cases\n" + "".join(rows))
    assert read(french, population=ONE) == {"cases": [[0, 0, 7], [1, 1, 14]]}


def test_a_part_that_looks_like_a_total_can_be_declared_a_part(write):
    places = {"Capital": 101, "North": 50, "South": 49}
    rows = [f"{day},{place},{n + day}\n" for day in range(6) for place, n in places.items()]
    file = je.File(write("day,place,cases\n" + "".join(rows)), sum_over="place")
    assert read(file, totals=False)["cases"][0] == [0, 0, 200]


def test_weeks_are_read_under_other_names(write):
    for text in ("Meldejahr,Meldewoche,cases\n2024,45,7\n", "season,week,cases\n2024-25,W45,7\n"):
        assert read(write(text)) == {"cases": [[0, 6, 7]]}


def test_rows_that_are_left_out_cause_no_error(write):
    text = "date,area,cases\n2024-01-02,A,1\n2024-01-01,B,2\n13/45/2020,B,x\n,B,\n1900-01-01,B,3\n"
    found = je.read_counts(write(text), "cases", flow="infection", where={"area": "A"}, days=9)
    assert (found.start_date, found.series[0].days.tolist()) == (datetime.date(2024, 1, 1), [1])
    with pytest.raises(je.InputError, match="line 4"):
        je.read_counts(write(text), "cases", flow="infection", where={"area": "B"})


def test_a_line_list_is_counted_by_age_and_says_what_it_leaves_out(write):
    text = (
        "id,onset,age\n1,2024-11-04,0.5\n2,2024-11-06,19.9\n3,2024-11-06,70\n4,,30\n5,2024-11-05,\n"
    )
    with pytest.warns(je.InputWarning) as told:
        found = read(write(text), None, population=AGES)
    assert {name: [row[2] for row in rows] for name, rows in found.items()} == {
        "counts, 0-19": [1, 0, 1],
        "counts, 20-64": [0, 0, 0],
        "counts, 65+": [0, 0, 1],
    }
    messages = " ".join(str(each.message) for each in told)
    assert "1 of 5 cases have no date" in messages and "25% of the counts have no group" in messages


@pytest.mark.parametrize("size", [np.inf, 7.0])
def test_a_censored_count_has_the_chance_of_its_range(size, write):
    noise = "poisson" if size == np.inf else "negative-binomial"
    file = write(daily(["<5", 0, "*", 12, "≤3", "<60"]))
    (series,) = je.read_counts(file, "cases", flow="infection", hidden_below=10, noise=noise).series
    assert series.values.tolist() == [1, 0, 1, 12, 1, 1]
    assert series.at_most.tolist() == [4, 0, 9, 12, 3, 59]
    means = np.array([3.0, 2, 8, 9, 6, 40])
    found, _ = log_likelihoods([series], *map(jnp.asarray, (means, [size])))
    exact = stats.poisson(means) if size == np.inf else stats.nbinom(size, size / (size + means))
    wanted = exact.cdf(series.at_most) - exact.cdf(series.values - 1)
    assert np.exp(found[:5]) == approx(wanted[:5])
    assert np.exp(found[5]) == approx(wanted[5], rel=0.005)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_a_drift_is_fitted_to_censored_counts_alike_by_both_methods(tmp_path):
    scenario = drifting.write(tmp_path, [])
    cells = ["<10", "<10", "<10", 11, "<10", 13, "<10", "<10"]
    rows = "".join(f"{drifting.saturday(week)},{cell}\n" for week, cell in enumerate(cells))
    (tmp_path / "counts.csv").write_text("date,admissions\n" + rows)
    changes = {"fit.observe.admissions.reported": 0.003}
    loaded = je.load_scenario(scenario, changes)
    exact, quick = (je.fit(loaded, method=name, draws=2000) for name in ("nuts", "laplace"))
    last = [np.log(each.series[0].means[:, -1]) for each in (exact, quick)]
    assert last[1].mean() == approx(last[0].mean(), abs=0.3 * last[0].std())
    assert last[1].std() == approx(last[0].std(), rel=0.15)
    # Counts below 10 pull the epidemic lower than counts of 10 would.
    (tmp_path / "counts.csv").write_text("date,admissions\n" + rows.replace("<10", "10"))
    at_the_bound = je.fit(je.load_scenario(scenario, changes), method="laplace", draws=2000)
    assert np.log(at_the_bound.series[0].means[:, -1]).mean() > last[1].mean() + 0.5 * last[1].std()
    quick.save(tmp_path / "fit")


def published(random, truth):
    """`truth`, by day, age and place, in a random shape. Also the options that it needs."""
    days, ages, places = truth.shape
    index = pd.MultiIndex.from_product([range(days), range(ages), range(places)])
    table = pd.DataFrame({"cases": truth.ravel()}, index.set_names(["day", "age", "place"]))
    table = table.reset_index()
    table["age"] = np.array(["0-9", "10-19", "20-44", "45-64", "65-79", "80+"])[table["age"]]
    table["place"] = np.array(["Alder", "Birch", "Cedar"])[table["place"]]
    options = {"sum_over": "place"}
    timing = random.choice(["daily", "iso", "mmwr", "season", "ending", "pair", "rolling", "list"])
    start = MONDAY - datetime.timedelta(int(timing in ("mmwr", "ending")))
    if timing == "list":
        table = table.loc[table.index.repeat(table.pop("cases"))].reset_index(drop=True)
        table.insert(0, "case_id", [f"C{at}" for at in table.index])
        options = {}
    elif timing == "rolling":
        sums = table.groupby(["age", "place"])["cases"].transform(lambda own: own.rolling(7).sum())
        table = table.assign(cases=sums).dropna()
    elif timing != "daily":
        table = table.assign(day=table["day"] // 7 * 7)
        table = table.groupby(["day", "age", "place"], as_index=False, sort=False).sum()
    name = {"rolling": "cases_7day_sum"}.get(timing, "cases")
    if timing in ("daily", "iso", "ending") and random.random() < 0.5:
        name = "cumulative_cases"
        before = table[table["day"] == 0].assign(day=-1 if timing == "daily" else -7, cases=50)
        table = pd.concat([before, table], ignore_index=True)
        table["cases"] = table.groupby(["age", "place"])["cases"].cumsum()
    if timing != "list":
        for column, total in (
            ("place", random.choice(["Total", "Veridia", ""])),
            ("age", "All ages"),
        ):
            if random.random() < 0.5:
                others = [key for key in ("day", "age", "place") if key != column]
                sums = table.groupby(others, as_index=False)["cases"].sum()
                table = pd.concat([table, sums.assign(**{column: total})], ignore_index=True)
        if name == "cases" and timing == "daily" and random.random() < 0.5:
            table = table[table["cases"] > 0]
        table = table.astype({"cases": int}).rename(columns={"cases": name})

    dates = [start + datetime.timedelta(day) for day in table.pop("day").tolist()]
    form = random.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y"])
    weeks = [epiweeks.Week.fromdate(date, "cdc" if timing == "mmwr" else "iso") for date in dates]
    firsts, lasts = ([f"{d + datetime.timedelta(n):{form}}" for d in dates] for n in (0, 6))
    columns = {
        "iso": {"week": [f"{week.year}-W{week.week:02}" for week in weeks]},
        "mmwr": {"epiweek": [week.cdcformat() for week in weeks]},
        "season": {"season": "2024/25", "week": [week.week for week in weeks]},
        "ending": {"week_ending_date": lasts},
        "pair": {"start_date": firsts, "end_date": lasts},
    }
    table = table.assign(**columns.get(timing, {"date": firsts}))
    if timing in ("daily", "ending") and name != "cases" and random.random() < 0.5:
        when = list(table)[-1]
        table = table.pivot(index=["age", "place"], columns=when, values=name).reset_index()
        # A header of dates cannot say that they end their weeks, or that totals are running.
        return table, options, {"column": None, "cumulative": True, "start_date": start}
    if timing == "daily" and random.random() < 0.5:
        stale = table.assign(**{name: table[name] // 2}, as_of="2025-03-01")
        table = pd.concat([stale, table.assign(as_of="2025-03-08")])
    table = table.sample(frac=1, random_state=random.integers(2**31))
    return table, options, {"column": None if timing == "list" else name, "start_date": start}


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXEPI_SEEDS", 40))))
def test_one_true_series_is_read_back_from_any_published_shape(seed, write):
    random = np.random.default_rng(seed)
    wave = np.exp(-(((np.arange(77) - 40) / 30) ** 2))
    truth = random.poisson(wave[:, None, None] * random.uniform(2, 9, (1, 6, 3)))
    table, of_file, options = published(random, truth)
    file = je.File(write(table.to_csv(index=False, sep=random.choice([",", ";"]))), **of_file)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*they alone count", je.InputWarning)
        found = read(file, name="cases", population=AGES, **options)
    by_age = truth.reshape(77, 3, 6).sum(axis=2).T
    assert list(found) == ["cases, 0-19", "cases, 20-64", "cases, 65+"]
    for rows, own in zip(found.values(), by_age, strict=True):
        firsts, lasts, counts = np.array(rows, int).T
        assert firsts.tolist() == [0, *(lasts[:-1] + 1)] and lasts[-1] == 76
        assert len(rows) in (11, 77) and counts.tolist() == np.add.reduceat(own, firsts).tolist()


def test_deliveries_take_the_same_steps(write):
    rows = {"Alder": 40, "Birch": 25, "Cedar": 34, "Veridia": 100}
    lines = [
        f"{as_of},{year},{week},{place},{doses * (week % 5 + 1) // share}\n"
        for as_of, share in (("2026-02-01", 2), ("2026-02-08", 1))
        for year, week in ((2025, 51), (2025, 52), (2025, 53), (2026, 1), (2026, 2))
        for place, doses in rows.items()
    ]
    with pytest.warns(je.InputWarning, match="'Veridia' are about the sum"):
        found = je.read_deliveries(write("as_of,year,week,place,doses\n" + "".join(lines)))
    assert found.start_date == epiweeks.Week(2025, 51).startdate()
    assert found.amounts[::7].tolist() == [200, 300, 400, 200, 300]
