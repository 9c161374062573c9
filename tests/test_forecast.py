"""Forecasts, against NumPy, the renewal equation, NUTS and the hubs' own rules."""

import json
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.forecasting.calendar import Calendar, Seen
from jaxepi.forecasting.figures import QUANTILES, quantiles
from jaxepi.forecasting.runs import what_is_done
from jaxepi.forecasting.scores import flat_forecast, weighted_interval_score

from . import cases, drifting
from .cases import approx
from .drifting import saturday
from .hub import check_as_a_hub_would


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    scenario = drifting.write(folder, drifting.some_counts(6))
    found = je.forecast(scenario)
    found.save(folder / "forecast")
    return folder, found


def test_the_file_is_one_that_a_hub_would_take(town):
    folder, found = town
    check_as_a_hub_would(folder / "forecast/forecast.csv")
    assert set(found.quantiles["reference_date"]) == {str(saturday(6))}
    assert set(found.quantiles["target"]) == {"admissions", "infections"}
    assert (found.quantiles.query("target == 'admissions'")["value"] % 1 == 0).all()
    assert json.loads((folder / "forecast/summary.json").read_text())["format"] == 1


def test_the_forecast_is_that_of_the_draws_run_on_in_numpy(town):
    _, found = town
    draws = found.fit.draws
    random = np.random.default_rng(1)
    knots = [np.zeros(256 * 40), *np.tile(draws["drift.path"], (40, 1)).T]
    assert len(knots) == 7
    for _ in range(6):
        knots.append(0.8 * knots[-1] + 0.06 * random.standard_normal(256 * 40))
    onsets, infections, ill = drifting.epidemic(np.tile(draws["disease.r0"], 40), np.array(knots))
    means = drifting.weekly(onsets)
    admissions, _ = found.outlook.targets
    assert admissions.means[:, :6] == approx(means[:6, :256].T)

    wanted = {
        "admissions": drifting.noisy(random, means),
        "infections": 10 * drifting.weekly(infections),
    }
    rows = found.quantiles[found.quantiles["output_type_id"].isin([0.1, 0.5, 0.9])]
    for row in rows.itertuples():
        level = np.mean(wanted[row.target][6 + row.horizon] <= row.value)
        # 256 draws leave a standard error of 0.03 at the median.
        assert level == approx(row.output_type_id, abs=0.09)
    (limit,) = found.summary["limits"]
    assert 0.1 < limit["chance"] < 0.9
    assert limit["chance"] == approx(np.mean(ill[42:70].max(axis=0) > 12_000), abs=0.08)
    peak = found.summary["targets"][0]["peak"]
    assert np.mean(means.max(axis=0) < peak["size"]["median"]) == approx(0.5, abs=0.09)
    assert peak["chance_still_rising"] == approx(np.mean(means.argmax(axis=0) == 11), abs=0.09)


def test_rt_is_that_of_the_renewal_equation(town):
    _, found = town
    draws = found.fit.draws
    knots = np.vstack([np.zeros(256), draws["drift.path"].T])
    _, infections, _ = drifting.epidemic(draws["disease.r0"], knots)
    # The generation interval is the sum of the two stays. Both ends of it are known to a day.
    ages = np.arange(0.005, 40, 0.01)
    density = np.exp(-ages / 3) - np.exp(-ages / 2)
    weights = [0.01 * np.sum(density * np.maximum(1 - abs(ages - lag), 0)) for lag in range(36)]
    rt = found.outlook.rt.by_location[None]
    for day in range(35, 41):
        renewal = infections[day] / (weights @ infections[day - 35 : day + 1][::-1])
        assert (rt[:, day - 1] + rt[:, day]) / 2 == approx(renewal, rel=0.01)
    today = found.rt.query("not is_forecast").iloc[-1]
    assert today["date"] == str(saturday(5))
    assert today["median"] == approx(np.median(rt[:, 40]), rel=0.005)


def test_a_plan_starts_from_each_draws_own_path(town):
    folder, found = town
    changes = {"uncertainty.draws": "forecast/draws.csv", "uncertainty.count": 256}
    problem = je.load_scenario(folder / "town.toml", changes).problem
    infections = np.asarray(je.simulate(problem).details.futures.infections)
    assert infections[:, :42].sum(axis=1) == approx(
        found.outlook.targets[1].means[:, :6].sum(axis=1)
    )
    for drift, message in (
        ({"sd": 0.1, "every": 14}, "every = 7"),
        ({"sd": 0.1, "region_sd": 0.1}, "region_sd"),
    ):
        with pytest.raises(je.InputError, match=message):
            je.load_scenario(folder / "town.toml", changes | {"disease.drift": drift})


def test_a_fit_and_a_forecast_keep_out_of_each_others_folder(town, tmp_path):
    folder, found = town
    with pytest.raises(je.InputError, match="holds a forecast"):
        found.fit.save(folder / "forecast")
    found.fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "The coming weeks" in page and "Rt on 14 Dec 2030 is" in page
    with pytest.raises(je.InputError, match="holds a fit"):
        found.save(tmp_path)
    with pytest.raises(je.InputError, match="pickled"):
        je.forecast(pickle.loads(pickle.dumps(found.fit)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference_date": saturday(2)}, "counts end on 2030-12-14"),
        ({"as_of": saturday(2)}, "already made"),
        ({"days": 0}, "days"),
        ({"plan": je.Uniform()}, "no rule"),
        ({"reference_date": "2031-01-04"}, "datetime.date"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(options, message, town):
    with pytest.raises(je.InputError, match=message):
        je.forecast(town[1].fit, **options)


def test_history_counts_only_until_it_was_known_and_then_the_measures_stay(town):
    model = town[1].fit.model
    strengths = np.linspace(0, 0.59, 60)
    problem = je.Problem(
        model.problem.model,
        initial_infected=5,
        days=60,
        step=1,
        measures={"distancing": je.Measure()},
        plan_from=50,
        history=je.Plan(strength={"distancing": strengths}),
    )
    model = model._replace(problem=problem)

    def done(plan=None, **changes):
        return what_is_done(model._replace(**changes), 70, plan).strength[:, 0]

    assert done() == approx(np.r_[strengths[:50], [0.49] * 20])
    assert done(known_until=45) == approx(np.r_[strengths[:45], [0.44] * 25])
    assert done(je.Plan(strength=0.9)) == approx(np.r_[strengths[:50], [0.9] * 10, [0] * 10])


def test_the_score_is_the_weighted_sum_of_interval_scores():
    random = np.random.default_rng(0)
    draws = random.gamma(5, 10, (777, 50))
    forecast = quantiles(draws)
    assert forecast == approx(np.quantile(draws, QUANTILES, axis=0, method="inverted_cdf"))
    counts = random.gamma(2, 25, 50)
    total = abs(counts - forecast[11]) / 2
    for level, low, high in zip(QUANTILES[:11], forecast, forecast[::-1], strict=False):
        missed = np.maximum(low - counts, 0) + np.maximum(counts - high, 0)
        total += level * (high - low + missed / level)
    assert weighted_interval_score(forecast, counts) == approx(total / 11.5)


def test_the_flat_forecast_is_the_last_count_with_a_random_walks_spread():
    random = np.random.default_rng(0)
    weeks = 5000 + np.cumsum(10 * random.standard_normal(2000))
    known = Seen(np.arange(14_000.0), np.ones(14_000), np.repeat(weeks / 7, 7))
    calendar = Calendar(None, 13_999, 14_006, 7, 4, np.arange(4))
    flat = flat_forecast(known, calendar, random)
    assert flat[11] == approx(weeks[-1])
    assert flat[20] - flat[11] == approx(
        stats.norm.ppf(0.95) * 10 * np.sqrt([1, 2, 3, 4]), rel=0.08
    )


def test_weeks_of_daily_counts_end_on_the_reference_date():
    daily = je.Counts(np.arange(30), np.arange(30), flow="infection")
    beds = je.Counts(np.arange(29), np.arange(29), people_in="I")
    calendar = Calendar.after([daily, beds], drifting.START, 10, 7, saturday(4)).covering(60)
    assert calendar.ends.tolist() == list(range(6, 60, 7))
    assert calendar.ends[calendar.published].tolist() == [34, 41]
    assert calendar.counts_like(daily)[0].tolist() == list(range(56))
    sums, levels = (Seen.of(each, False).over(calendar.ends[2:5], 7) for each in (daily, beds))
    np.testing.assert_array_equal([sums, levels], [[119, 168, np.nan], [20, 27, np.nan]])


def observed(counts, r0, sd):
    model = je.CompartmentModel(
        je.Population([[1.0]], [drifting.PEOPLE]),
        compartments=["S", "E", "I", "R"],
        infectious=["I"],
        seed={"E": 0.4, "I": 0.6},
        r0=r0,
        transitions=[
            je.Infection("S", "E"),
            je.Progression("E", "I", days=2),
            je.Progression("I", "R", days=3),
        ],
    )
    drift = je.Drift(sd, keep=0.8)
    problem = je.Problem(model, initial_infected=500, days=91, step=1, drift=drift)
    weeks = 7 * np.arange(13)
    return problem, je.Counts(weeks, counts, flow="E->I", period=7, reported=0.1, until=70)


PRIORS = {"r0": {"lognormal": [np.log(1.25), 0.05]}, "sd": {"lognormal": [np.log(0.06), 0.5]}}


def outbreak_from_the_priors(seed):
    random = np.random.default_rng(seed)
    r0, sd = (random.lognormal(*prior["lognormal"]) for prior in PRIORS.values())
    knots = drifting.path(random, 13, sd)
    means = drifting.weekly(drifting.epidemic(r0, knots)[0])
    counts = drifting.noisy(random, means, random.lognormal(np.log(50), 2))
    return jax.tree_util.Partial(observed, counts), (r0, sd, knots[5], knots[10], *counts[[10, 12]])


def drawn(fit):
    path = fit.draws["drift.path"]
    later = fit.series[0].replicates[:, [10, 12]]
    return np.column_stack([fit.draws["r0"], fit.draws["sd"], path[:, [4, 9]], later])


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_intervals_hold_the_truth_as_often_as_they_say():
    ranks = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.InputWarning)
        for seed in range(200):
            build, truth = outbreak_from_the_priors(seed)
            draws = drawn(je.fit(build, PRIORS, method="laplace", draws=256, seed=seed))
            ranks.append(np.mean(draws < truth, axis=0) + np.mean(draws == truth, axis=0) / 2)
    offsets = np.abs(np.array(ranks) - 0.5)
    print(np.mean(offsets < 0.25, axis=0), np.mean(offsets < 0.475, axis=0))
    # Three standard errors of a share of 200.
    assert np.mean(offsets < 0.25, axis=0) == approx(0.5, abs=0.106)
    assert np.mean(offsets < 0.475, axis=0) == approx(0.95, abs=0.046)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_laplace_agrees_with_nuts(seed):
    build, _ = outbreak_from_the_priors(seed)
    exact, quick = (drawn(je.fit(build, PRIORS, method=m, draws=4000)) for m in ("nuts", "laplace"))
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    below = np.mean(exact[None] < np.quantile(quick, levels, axis=0)[:, None], axis=1)
    print(np.abs(below.T - levels).max())
    assert below == approx(np.tile(levels, (6, 1)).T, abs=0.08)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_weekdays_and_a_delay_are_found_from_daily_counts(tmp_path):
    random = np.random.default_rng(5)
    onsets, *_ = drifting.epidemic(1.3, drifting.path(random, 8, 0.06))
    week = np.array([1.4, 1.2, 1.1, 1.1, 1.0, 0.7, 0.5])  # From Monday on.
    late = np.convolve(np.r_[[onsets[0]] * 2, onsets], [0.5, 0.3, 0.2], "valid")
    counts = drifting.noisy(random, 0.5 * late * np.resize(np.roll(week, 1), 56), 400)
    scenario = drifting.write(tmp_path, [])
    rows = "".join(f"{day},{count}\n" for day, count in enumerate(counts))
    (tmp_path / "counts.csv").write_text("day,admissions\n" + rows)
    series = {"flow": "E->I", "reported": 0.5, "delay": [0.5, 0.3, 0.2], "weekdays": True}
    changes = {"fit.observe.admissions": series, "fit.size": 400, "forecast.period": 7}
    found = je.forecast(je.load_scenario(scenario, changes))
    factors = found.fit.draws["fit.observe.admissions.weekdays"]
    assert np.mean(factors / factors.mean(axis=1, keepdims=True), axis=0) == approx(week, rel=0.07)
    found.save(tmp_path / "out")
    check_as_a_hub_would(tmp_path / "out/forecast.csv")
    planned = je.load_scenario(scenario, changes | {"uncertainty.draws": "out/draws.csv"})
    assert planned.problem.drift.known == 8


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_a_season_of_a_hub_is_forecast_as_well_as_by_its_ensemble(shared, tmp_path):
    script = cases.ROOT / "benchmarks/hub.py"
    season = shared / "data/hubs/flusight-2023-24"
    command = [sys.executable, script, season, "--out", tmp_path / "forecast.csv", "--score"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    check_as_a_hub_would(tmp_path / "forecast.csv")
    _, _, counts, ratio, inside, *_ = ran.stdout.splitlines()[-1].split("|")
    assert counts.strip() == "5,716" and float(ratio) <= 1 and 90 <= float(inside.strip(" %")) <= 98
