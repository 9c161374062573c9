"""Fitting, against integration on a grid, simulated outbreaks and a published wave."""

import dataclasses
import datetime
import json
import subprocess
import sys
import tomllib
import warnings

import arviz
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.fitting.advice import fit_advice
from jaxepi.fitting.diagnostics import tree_figures, tree_statistics
from jaxepi.fitting.likelihood import expected_counts
from jaxepi.fitting.priors import as_prior
from jaxepi.scenario.counts.build_fit import fit_inputs

from . import cases
from .cases import CONTACTS, SIZES, approx

PRIORS = {"beta": {"uniform": [0.02, 0.1]}, "days": {"lognormal": {"median": 4, "sd": 0.25}}}
FIT = """
[fit]
data = "counts.csv"
observe = { cases = { flow = "infection", reported = 0.3 } }
size = 20

[fit.priors]
"disease.beta" = { uniform = [0.02, 0.1] }
"disease.infectious_days" = { lognormal = { median = 4, sd = 0.25 } }
"""


def daily_cases(beta, days):
    """Reported infections on each of 30 days, by Heun steps in NumPy, for arrays of parameters."""
    beta, days = (np.asarray(value)[..., None] for value in np.broadcast_arrays(beta, days))

    def field(s, i):
        new = beta * s * ((i / SIZES) @ CONTACTS.T)
        return -new, new - i / days

    s, i, left = 0.998 * SIZES + 0 * beta, 0.002 * SIZES + 0 * beta, []
    for _ in range(61):
        left.append(s.sum(axis=-1))
        first = field(s, i)
        second = field(s + first[0] / 2, i + first[1] / 2)
        s, i = (now + (a + b) / 4 for now, a, b in zip((s, i), first, second, strict=True))
    return -0.3 * np.diff(np.stack(left[::2], axis=-1))


def noisy_cases(seed, beta=0.05, days=4.0):
    random = np.random.default_rng(seed)
    return random.poisson(random.gamma(20, daily_cases(beta, days) / 20)).astype(float)


def on_a_grid(counts):
    """The posterior's means and standard deviations, by the midpoint rule."""
    beta, days = np.meshgrid(np.linspace(0.025, 0.085, 301), np.linspace(1.5, 10, 301))
    logs = stats.nbinom.logpmf(counts, 20, 20 / (20 + daily_cases(beta, days))).sum(axis=-1)
    weights = np.exp(logs - logs.max()) * stats.lognorm.pdf(days, 0.25, scale=4)
    means = [np.average(values, weights=weights) for values in (beta, days)]
    squares = [np.average(values**2, weights=weights) for values in (beta, days)]
    return np.array(means), np.sqrt(squares - np.square(means))


def outbreak(counts, beta, days):
    model = je.VaccinationModel(cases.population(), beta=beta, infectious_days=days)
    series = je.Counts(np.arange(30), counts, flow="infection", reported=0.3, size=20)
    return je.Problem(model, initial_infected=20, days=30, step=0.5), series


def quick_fit(counts, priors=PRIORS, **options):
    return je.fit(jax.tree_util.Partial(outbreak, counts), priors, method="laplace", **options)


def write_fit(folder, counts):
    path = cases.write_town(folder)
    path.write_text(cases.TOWN.replace("per_day = 80", "per_day = 80\nstart_day = 30") + FIT)
    (folder / "counts.csv").write_text(
        "day,cases\n" + "".join(f"{d},{n:.0f}\n" for d, n in enumerate(counts))
    )
    return path


@pytest.fixture
def scenario(tmp_path):
    return write_fit(tmp_path, noisy_cases(0))


@pytest.mark.parametrize(
    ("given", "ends", "exact"),
    [
        ({"uniform": [2, 5]}, (), stats.uniform(2, 3)),
        ({"normal": [1, 2]}, (), stats.norm(1, 2)),
        ({"normal": [0.2, 0.5]}, (0.0, 1.0), stats.truncnorm(-0.4, 1.6, 0.2, 0.5)),
        ({"normal": [1, 2]}, (0.0,), stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"lognormal": [1, 0.3]}, (0.0,), stats.lognorm(0.3, scale=np.e)),
        ({"lognormal": {"sd": 0.3, "median": 40}}, (), stats.lognorm(0.3, scale=40)),
    ],
)
def test_priors_are_scipys(given, ends, exact):
    standard = np.linspace(-5, 5, 21)
    cut_off = dict(zip(("low", "high"), ends, strict=False))
    found = dataclasses.replace(as_prior("x", given), **cut_off)(jax.numpy.asarray(standard))
    np.testing.assert_allclose(found, exact.ppf(stats.norm.cdf(standard)), rtol=1e-7, atol=1e-12)


def test_weeks_groups_shares_and_delays_are_counted_as_said():
    problem, blank = cases.problem("vaccination"), [0, 0]
    run = je.simulate(problem)
    weekly = je.Counts(
        [7, 21], blank, flow="infection", groups=["old"], period=7, reported=0.4, delay=2
    )
    beds = je.Counts([0, 10], blank, people_in=["infectious", "recovered"])
    found = expected_counts(problem, [weekly, beds]).reshape(2, 2)
    assert found[0] == approx([0.4 * run.infections[at : at + 14, 2].sum() for at in (10, 38)])
    assert found[1] == approx([20, 10_000 - run["susceptible"][20].sum()])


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


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.thorough
def test_the_quick_fits_intervals_cover_the_truth_as_often_as_they_say():
    random, ranks = np.random.default_rng(5), []
    for seed in range(60):
        truth = random.uniform(0.04, 0.06), random.lognormal(np.log(4), 0.25)
        fit = quick_fit(noisy_cases(seed, *truth), draws=256, seed=seed)
        ranks.append(
            [np.mean(fit.draws[key] < true) for key, true in zip(PRIORS, truth, strict=True)]
        )
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in np.transpose(ranks))
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.475) > 0.9


@pytest.mark.optimised
@pytest.mark.slow
def test_a_wrong_model_and_a_prior_that_is_too_narrow_get_a_warning():
    with pytest.warns(je.InputWarning, match="does not fit 'infection a day'"):
        quick_fit(np.round(100 + 90 * np.sin(np.arange(30) / 2)), draws=256)
    with pytest.warns(je.InputWarning, match="push beta to the upper edge"):
        quick_fit(noisy_cases(0), PRIORS | {"beta": {"uniform": [0.01, 0.02]}}, draws=256)
    with pytest.warns(je.InputWarning, match="do not inform days"):
        quick_fit(noisy_cases(0), PRIORS | {"days": {"lognormal": [np.log(4), 0.005]}}, draws=256)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_command_agrees_with_a_grid_and_its_draws_can_be_planned_for(scenario, cli, tmp_path):
    scenario.write_text(
        scenario.read_text() + '[uncertainty]\ndraws = "fit/draws.csv"\ncount = 8\n'
    )
    command = [
        sys.executable,
        "-m",
        "jaxepi",
        "fit",
        scenario,
        "--out",
        tmp_path / "fit",
        "--set",
        "fit.draws=6000",
    ]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    draws, (means, spreads) = pd.read_csv(tmp_path / "fit/draws.csv"), on_a_grid(noisy_cases(0))
    assert list(draws) == ["disease.beta", "disease.infectious_days"]
    assert (abs(draws.mean() - means) < 0.1 * spreads).all()
    assert (abs(draws.std() - spreads) < 0.1 * spreads).all()
    data = arviz.from_netcdf(tmp_path / "fit/posterior.nc")
    assert data["posterior"]["disease.beta"].values.ravel() == approx(draws["disease.beta"])
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    own = summary["parameters"]["disease.beta"]
    assert own["r_hat"] == approx(arviz.rhat(data)["disease.beta"])
    assert own["effective_draws"] == approx(arviz.ess(data)["disease.beta"])
    means = daily_cases(*draws.to_numpy().T) + 1e-6
    pointwise = stats.nbinom.logpmf(noisy_cases(0), 20, 20 / (20 + means))
    np.testing.assert_allclose(
        data["log_likelihood"]["cases"].values.reshape(-1, 30), pointwise, 1e-6
    )
    # Plain importance sampling is near enough to the smoothed kind where no count stands out.
    left_out = -np.log(np.exp(-pointwise).mean(axis=0)).sum()
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == approx(left_out, abs=0.1)
    steps, depth = (data["sample_stats"][name].values for name in ("n_steps", "tree_depth"))
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()
    assert summary["tree_depth"]["max"] == depth.max()
    assert "0 draws reach its limit of 10" in ran.stdout
    assert (summary["format"], summary["warnings"]) == (1, [])
    assert "Priors and posteriors" in (tmp_path / "fit/report.html").read_text()
    assert not (tmp_path / "fit/checkpoint.npz").exists()
    figures = cli("simulate", scenario, "--out", tmp_path / "run", "--json").json["uncertainty"]
    assert (figures["draws"], figures["unseen_draws"]) == (8, 1000)


def test_the_samplers_faults_get_a_warning_at_stans_thresholds():
    def advice(precision="float64", steps=(1, 511), divergences=0, size=None, **figures):
        good = {"r_hat": 1.009, "effective_draws": 401, "tail_effective_draws": 401}
        series = {"counts": 9, "inside_95": 9, "residual_autocorrelation": 0}
        summary = {
            "method": "nuts",
            "draws": 40,
            "divergences": divergences,
            "rival_modes": 0,
            "precision": precision,
            "tree_depth": tree_figures(tree_statistics(np.array([steps]))),
            "parameters": {"beta": good | {"prior_offset": 0, "prior_share": 0.1} | figures},
            "series": {"beds": series | {"size_mixing": good | (size or {})}},
        }
        return " ".join(fit_advice(summary))

    assert advice() == ""
    assert "diverged in 3 of 40" in advice(divergences=3)
    for figure in ({"r_hat": 1.011}, {"effective_draws": 399}, {"tail_effective_draws": 399}):
        assert "mix poorly for 'beta':" in advice(**figure)
        assert "mix poorly for 'size of beds':" in advice(size=figure)
    deep = advice(steps=(511, 512, 1023))
    assert "tree depth, 10, in 2 of 40" in deep and "float64" not in deep
    assert "try float64" in advice("float32", steps=(1023,))


@pytest.mark.slow
@pytest.mark.thorough
def test_italys_autumn_is_read_as_published_and_fitted(shared):
    file = shared / "data/cases/dpc-covid19-ita-andamento-nazionale.csv"
    changes = {"fit.data": str(file), "time.days": 75, "fit.until": datetime.date(2020, 10, 31)}
    scenario = je.load_scenario(cases.ROOT / "benchmarks/scenarios/italy_autumn.toml", changes)
    with pytest.warns(je.InputWarning):
        data = je.fit(scenario, method="laplace", draws=256).to_xarray()
    table = pd.read_csv(file, parse_dates=["data"], index_col="data")
    for name, counts in (
        ("totale_ospedalizzati", table["totale_ospedalizzati"]),
        ("deceduti", table["deceduti"].diff()),
    ):
        assert data["observed_data"][name].values.tolist() == counts["2020-09":"2020-10"].tolist()
        assert data["posterior_predictive"][name][..., -7:].median(
            ["chain", "draw"]
        ).sum().item() == approx(counts["2020-10-25":"2020-10-31"].sum(), rel=0.15)
