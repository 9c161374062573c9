"""What a fit reads from a scenario: its counts and its priors."""

import datetime
import tomllib
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.fitting.priors import as_prior
from jaxepi.scenario.counts.build_fit import fit_inputs

from . import cases
from .cases import approx
from .outbreak import noisy_cases, write_fit


@pytest.fixture
def scenario(tmp_path):
    return write_fit(tmp_path, noisy_cases(0))


def series(path, text, **changes):
    (path.parent / "counts.csv").write_text(text)
    changes = {"fit." + key.replace("__", "."): value for key, value in changes.items()}
    changes |= {"time.start_date": "2031-01-01"}
    read = fit_inputs(je.load_scenario(path, changes)).build.read
    return {each.name: [part.tolist() for part in each.series[:3]] for _, each in read}


@pytest.mark.parametrize(
    ("text", "changes", "days", "period", "values"),
    [
        ("day,cases\n2,5\n0,3\n1,\n3,NA\n99,1\n", {}, [0, 2], [1, 1], [3, 5]),
        ("day,cases\n2,5\n0,3\n", {"period": 1}, [0, 2], [1, 1], [3, 5]),
        (
            "date;cases\n01.01.2031;30\n08.01.2031;50\n22.01.2031;9\n",
            {},
            [0, 7, 21],
            [7] * 3,
            [30, 50, 9],
        ),
        ("week ending,cases\n2031-01-07,30\n2031-01-14,50\n", {}, [0, 7], [7, 7], [30, 50]),
        (
            "date,cases\n2030-12-31,10\n2031-01-01,14\n2031-01-04,20\n2031-01-05,19\n2031-01-06,25\n",
            {"data__cumulative": True},
            [0, 1, 5],
            [1, 4, 1],
            [4, 5, 6],
        ),
        (
            "area,day,cases\nA,0,1\nB,0,2\nA,1,3\nB,1,4\n",
            {"where": {"area": "B"}},
            [0, 1],
            [1, 1],
            [2, 4],
        ),
    ],
)
def test_counts_are_read_with_gaps_weeks_and_running_totals(
    scenario, text, changes, days, period, values
):
    assert series(scenario, text, **changes) == {"cases": [days, period, values]}
    options = {key.removeprefix("data__"): value for key, value in changes.items()}
    options |= {"flow": "infection", "start_date": datetime.date(2031, 1, 1), "days": 60}
    (read,) = je.read_counts(scenario.parent / "counts.csv", "cases", **options).series
    assert [part.tolist() for part in (read.days, read.period, read.values)] == [
        days,
        period,
        values,
    ]


def test_a_long_table_gives_a_series_for_each_group(scenario):
    found = series(scenario, "day,group,cases\n0,old,1\n0,Young,2\n1,old,3\n1,Young,4\n")
    assert found == {
        "cases, young": [[0, 1], [1, 1], [2, 4]],
        "cases, old": [[0, 1], [1, 1], [1, 3]],
    }


def test_python_reads_groups_wide_tables_and_sums_of_columns(write):
    def read(text, *column, **options):
        found = je.read_counts(write(text), *column, people_in="I", **options)
        return {each.name: (each.counted.groups, each.values.tolist()) for each in found.series}

    long = "day,age,beds\n0,old,1\n0,Young,2\n0,Total,3\n1,Old,3\n1,Young,4\n1,Total,7\n"
    old = {"beds, old": (("old",), [1, 3])}
    assert read(long, "beds") == old | {"beds, Young": (("Young",), [2, 4])}
    assert read(long, 3, groups="old") == old
    assert read("day,a,b\n0,1,2\n1,3,4\n", ["a", "b"], groups="x") == {"a + b": (("x",), [3, 7])}
    wide = "area,2031-01-02,2031-01-03\nA,1,2\nB,3,4\n"
    assert read(wide, where={"area": "B"}) == {"counts": (None, [3, 4])}
    found = je.read_counts(je.File(write(wide), where={"area": "A"}), flow="infection", days=1)
    assert found.start_date == datetime.date(2031, 1, 2)
    assert "Left out 1 counts of 'counts' outside days 0 to 1." in found.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": None}, "name the column"),
        ({"flow": ()}, "exactly one of people_in and flow"),
        ({"flow": (), "people_in": "I", "cumulative": False}, "cumulative is for a flow"),
        ({"dated": "middle"}, "unknown dated"),
        ({"period": 0}, "period must be a whole number"),
        ({"start_date": "2031-01-01"}, "must be a datetime.date"),
    ],
)
def test_python_refuses_options_that_cannot_apply(write, options, message):
    with pytest.raises(je.InputError, match=message):
        je.read_counts(write("day,n\n0,1\n"), **{"column": "n", "flow": "infection", **options})


def test_counts_read_in_python_are_those_that_the_scenario_fits(scenario):
    changes = {"fit.observe.cases.reported": 0.4}
    _, expected = fit_inputs(je.load_scenario(scenario, changes)).build(**{"disease.beta": 0.05})
    (read,) = je.read_counts(scenario.parent / "counts.csv", "cases", flow="infection").series
    found = jax.jit(lambda share: read.replace(reported=share, size=20))(0.4)
    assert eqx.tree_equal(found, expected[0])


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("area,day,cases\nA,0,1\nB,0,2\n", {}, "where = .*sum_over"),
        ("day,cases\n0,1\n0,2\n", {}, "lines 2 and 3 have one date"),
        ("month,cases\n1,5\n2,9\n", {}, "counts months"),
        ("day,case\n0,1\n", {}, "Did you mean 'case'"),
        ("date,cases\n2020-01-01,1\n", {}, "no count of 'cases' lies within"),
        (
            "day,cases\n0,1\n",
            {"priors": {"disease.bta": {"uniform": [0, 1]}}},
            "Did you mean 'beta'",
        ),
        ("day,cases\n0,1\n", {"priors": {"time.days": {"uniform": [50, 70]}}}, "cannot vary"),
        (
            "day,cases\n0,1\n",
            {"priors": {"disease.r0": {"uniform": [-1, 3]}}},
            "an end of its range",
        ),
        ("day,cases\n0,1\n", {"priors": {"disease.r0": {"normal": [2, 0]}}}, "deviation above 0"),
        ("day,cases\n0,1\n", {"priors": {"disease.r0": {"gamma": [2, 1]}}}, "unknown distribution"),
        *(
            ("day,cases\n0,1\n", {"priors": {"disease.r0": prior}}, message)
            for prior, message in [
                ({"lognormal": {"median": 2}}, "needs both median and sd"),
                ({"lognormal": {}}, "needs both median and sd"),
                ({"lognormal": {"mean": 2, "sd": 1}}, "unknown key 'mean'"),
                ({"lognormal": {"median": 0, "sd": 1}}, "median must be above 0"),
                ({"lognormal": {"median": 2, "sd": 0}}, "sd must be above 0"),
                ({"normal": {"median": 2, "sd": 1}}, "Only lognormal takes a table"),
                ({"median": 2, "sd": 1}, "name the distribution"),
            ]
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(scenario, text, changes, message):
    with pytest.raises(je.InputError, match=message):
        series(scenario, text, **changes)


def test_doubtful_readings_get_a_warning(scenario):
    with pytest.warns(je.InputWarning, match="never falls"):
        series(scenario, "day,cases\n" + "".join(f"{d},{d * d}\n" for d in range(20)))
    with pytest.warns(je.InputWarning, match="say what in time.history"):
        series(scenario, "day,cases\n39,3\n40,4\n")
    with pytest.warns(je.InputWarning, match="sd is that of the log"):
        as_prior("x", {"lognormal": {"median": 2000, "sd": 500}})


def test_one_warning_gives_the_lines_that_say_what_was_guessed(scenario):
    def priors(given):
        return fit_inputs(je.load_scenario(scenario, {"fit.priors": given})).priors

    old = {
        "disease.infectious_days": {"lognormal": [4.123456789, 0.2]},
        "disease.initial_infected": {"lognormal": [20, 0.5]},
        "disease.r0": {"lognormal": [0.9, 0.1]},
    }
    with pytest.warns(je.InputWarning, match="taken as the median") as told:
        guessed = priors(old)
    (warning,) = told
    lines = tomllib.loads(str(warning.message).split("write ")[1].replace(" and ", "\n"))
    assert list(lines) == list(old)[:2]
    with warnings.catch_warnings(action="error"):
        assert eqx.tree_equal(priors(old | lines), guessed)
    medians = [float(prior(jax.numpy.zeros(()))) for prior in guessed.values()]
    assert medians == approx([4.123456789, 20, np.exp(0.9)])


def test_a_range_takes_a_median_under_a_dotted_key_and_as_a_percentage(town):
    cases.write_town(town.parent, ("young", "normal", "old"))
    ranges = """
    [uncertainty.ranges]
    disease.imported.normal.lognormal = { median = 40, SD = 0.1 }
    initial.recovered = { LogNormal = { median = "10%", sd = 0.2 } }
    """
    town.write_text(cases.TOWN + ranges)
    scenario = je.load_scenario(town)
    logs = np.log(scenario.problem.uncertainty.unseen.values)
    assert logs.mean(axis=0) == approx(np.log([40, 0.1]), abs=0.02)
    assert logs.std(axis=0) == approx([0.1, 0.2], rel=0.1)
    written = scenario.settings["uncertainty"]["ranges"]["initial.recovered"]
    assert written == {"lognormal": {"median": "10%", "sd": 0.2}}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("disease.r0", 2.2),
        ("disease.initial_infected", 33.0),
        ("disease.transmission.values.2", 0.7),
        ("disease.imported.old", 1.5),
        ("initial.recovered", "20%"),
        ("initial.vaccinated.2", 0.05),
        ("population.contacts.1.weight", 0.8),
        ("vaccination.efficacy", 0.7),
        ("fit.observe.cases.delay", 2.5),
    ],
)
def test_any_number_traced_builds_what_the_scenario_would(scenario, key, value):
    start = {
        "population.contacts": [{"file": "contacts.csv"}],
        "disease.transmission": {"days": [0, 30], "values": [1, 1]},
        "disease.imported": {"old": 1},
        "initial.vaccinated": ["size", 0.1],
    }
    number = 0.2 if value == "20%" else value
    ends = ["10%", "30%"] if value == "20%" else [0.9 * value, 1.1 * value]
    inputs = fit_inputs(
        je.load_scenario(scenario, start | {"fit.priors": {key: {"uniform": ends}}})
    )
    traced = jax.jit(lambda x: inputs.build(**{key: x}))(number)
    plain = fit_inputs(je.load_scenario(scenario, start | {key: value}))
    expected = (
        je.load_scenario(scenario, start | {key: value}).problem,
        plain.build(**{"disease.beta": 0.05})[1],
    )
    for found, wanted in zip(*map(jax.tree.leaves, (traced, expected)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
