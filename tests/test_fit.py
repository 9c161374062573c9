"""Fitting, against integration on a grid, simulated outbreaks and a published wave."""

import dataclasses
import datetime
import json
import subprocess
import sys

import arviz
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

from . import cases
from .cases import approx
from .outbreak import daily_cases, noisy_cases, write_fit

PRIORS = {"beta": {"uniform": [0.02, 0.1]}, "days": {"lognormal": {"median": 4, "sd": 0.25}}}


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
