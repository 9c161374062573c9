"""How counts are made: delays, weekdays, ascertainment, and versions that are incomplete."""

import datetime

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.fitting.likelihood import expected_counts, log_likelihoods
from jaxepi.models.delays import as_delay
from jaxepi.scenario.counts.build_fit import fit_inputs

from . import cases, drifting
from .cases import approx


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({"gamma": [5, 2]}, stats.gamma(6.25, scale=0.8)),
        ({"gamma": [3, 3]}, stats.expon(scale=3)),
        ({"gamma": [10, 0.1]}, stats.gamma(1e4, scale=1e-3)),
        ({"lognormal": [1.5, 0.5]}, stats.lognorm(0.5, scale=np.exp(1.5))),
        ({"lognormal": {"median": 4, "sd": 0.8}}, stats.lognorm(0.8, scale=4)),
    ],
)
def test_a_delay_shrinks_growing_counts_by_its_laplace_transform(given, exact):
    delay = as_delay(given)
    assert float(delay.mean) == approx(exact.mean(), rel=1e-4)
    for growth in (0.05, 0.2):
        ends = {"lb": exact.ppf(1e-12), "ub": exact.isf(1e-12)}
        wanted = exact.expect(lambda days, r=growth: np.exp(-r * days), **ends)
        assert np.sum(delay.shares * np.exp(-growth * delay.days)) == approx(wanted, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": [5, 2]}, "sum to 7, not 1.*gamma"),
        ({"delay": {"lognormal": [5, 2]}}, "median = 4.64, sd = 0.385"),
        ({"delay": {"weibull": [5, 2]}}, "unknown distribution"),
        ({"delay": {"gamma": [0, 2]}}, "above 0"),
        ({"weekdays": [1, 2]}, "seven"),
        ({"complete": [0]}, "above 0"),
        ({"reported": je.Schedule([0, 9], [[1, 1, 1], [1, 2, 3]])}, "not both"),
    ],
)
def test_a_way_of_counting_that_cannot_be_is_refused(options, message):
    with pytest.raises(je.InputError, match=message):
        je.Counts([0, 1], [3, 4], flow="infection", **options)


def test_each_way_of_counting_matches_sums_of_the_daily_infections():
    problem = cases.problem("vaccination", step=1)
    run = je.simulate(problem)
    by_group = np.asarray(run.infections)
    daily = by_group.sum(axis=1)
    days = np.arange(10, 24)
    shares = [0.2, 0.5, 0.3]
    week = np.array([2.0, 1, 1, 1, 1, 0.5, 0])

    def counts(**options):
        return je.Counts(days, 0 * days, **({"flow": "infection"} | options))

    ill = np.asarray(run["infectious"]).sum(axis=1)
    wanted = {
        "daily shares": (counts(delay=shares), np.convolve(daily, shares)[days]),
        "other shares": (counts(delay=shares[::-1]), np.convolve(daily, shares[::-1])[days]),
        "in beds": (
            counts(flow=(), people_in="infectious", delay=shares),
            np.convolve(ill, shares)[days],
        ),
        "weekdays": (counts(weekdays=week), daily[days] * week[days % 7] / week.mean()),
        "whole weeks": (counts(weekdays=week, period=7), np.convolve(daily, [1] * 7)[days + 6]),
        "by group": (counts(reported=[0.1, 0.2, 0.9]), by_group[days] @ [0.1, 0.2, 0.9]),
        "one group": (counts(reported=[0.1, 0.2, 0.9], groups=["old"]), 0.9 * by_group[days, 2]),
        "changing": (
            counts(reported=je.Schedule([12, 20], [0.2, 0.6]), delay=2),
            daily[days - 2] * np.interp(days + 0.5, [12, 20], [0.2, 0.6]),
        ),
        "incomplete": (counts(complete=[0.9, 0.5]), daily[days] * np.r_[[1] * 12, 0.9, 0.5]),
    }
    found = jax.jit(expected_counts)(problem, [series for series, _ in wanted.values()])
    for own, (name, (_, exact)) in zip(found.reshape(-1, 14), wanted.items(), strict=True):
        assert own == approx(exact, rel=1e-6, abs=2e-6), name


def test_doubt_about_a_share_adds_to_the_noise():
    options = {"flow": "infection", "complete_sd": [0.2]}
    series = [
        je.Counts([0, 1], [90, 80], noise=noise, **options)
        for noise in ("poisson", "negative-binomial")
    ]
    means = jax.numpy.full(4, 100.0)
    found, _ = log_likelihoods(series, means, jax.numpy.array([np.inf, 50]))
    sizes = np.array([25, 50, 1 / (1 / 50 + 0.04)])
    assert found[0] == approx(stats.poisson.logpmf(90, 100))
    assert found[1:] == approx(stats.nbinom.logpmf([80, 90, 80], sizes, sizes / (sizes + 100)))


def versions_csv(final, first_share, only_changes):
    """Each week's count comes at `first_share`, and is whole from the next version on."""
    rows = []
    for version in range(len(final)):
        as_of = drifting.saturday(version) + datetime.timedelta(4)
        for week in range(max(version - 1, 0) if only_changes else 0, version + 1):
            for place, share in first_share.items():
                count = final[week] * (share if week == version else 1)
                rows.append(f"{as_of},{place},{drifting.saturday(week)},{count:.0f}\n")
    return "as_of,place,date,admissions\n" + "".join(rows)


@pytest.mark.parametrize("only_changes", [False, True])
def test_earlier_versions_tell_how_complete_the_newest_count_is(only_changes, tmp_path):
    final = 10_000 + 500 * np.arange(30)
    file = tmp_path / "counts.csv"
    file.write_text(versions_csv(final, {"north": 0.8, "south": 0.8}, only_changes))
    options = {"flow": "infection", "group_column": "place", "dated": "end", "period": 7}
    options["cumulative"] = False

    def read(**more):
        return je.read_counts(file, "admissions", start_date=drifting.START, **options, **more)

    north, _ = read().series
    assert north.values.tolist() == [*final[:-1], 0.8 * final[-1]]
    assert north.complete[:-1] == approx(1) and north.complete[-1] == approx(0.8, abs=0.005)
    assert north.complete_sd[-1] < 0.02
    # The day before a version comes out, it is not known. With no earlier one, there is only doubt.
    north, _ = read(as_of=drifting.saturday(1) + datetime.timedelta(3)).series
    assert north.values.tolist() == [8000]
    assert north.complete.tolist() == [1] and north.complete_sd[0] > 0.1
    with pytest.raises(je.InputError, match="was known by then"):
        read(as_of=drifting.START)

    file.write_text(versions_csv(final, {"north": 0.7, "south": 1.0}, only_changes))
    north, south = (float(each.complete[-1]) for each in read().series)
    assert 0.7 < north < 0.8 and 0.9 < south < 1


def test_a_window_takes_the_last_days_and_moves_day_0(tmp_path):
    scenario = drifting.write(tmp_path, np.arange(10, 30))
    scenario.write_text(drifting.SCENARIO.replace("start_date = 2030-11-03", ""))
    changes = {
        "fit.window": 21,
        "fit.cumulative": False,
        "fit.as_of": drifting.saturday(9) + datetime.timedelta(6),
        "fit.observe.admissions.weekdays": [1, 2, 3, 4, 5, 6, 7],
        "fit.observe.admissions.complete": [0.5],
    }
    inputs = fit_inputs(je.load_scenario(scenario, changes))
    _, (series,) = inputs.build()
    assert inputs.start_date == drifting.START + datetime.timedelta(49)
    assert (series.days.tolist(), series.values.tolist()) == ([0, 7, 14], [17, 18, 19])
    assert series.weekdays.tolist() == [7, 1, 2, 3, 4, 5, 6]  # From a Sunday on.
    assert series.complete.tolist() == [1, 1, 0.5]
    with pytest.raises(je.InputError, match=r"moves day 0.*time\.start_date"):
        fit_inputs(je.load_scenario(scenario, changes | {"time.start_date": drifting.START}))


def test_a_pooled_prior_keeps_its_marginal_and_shares_its_variance(tmp_path):
    scenario = drifting.write(tmp_path, [5])
    (tmp_path / "places.csv").write_text("place,people\na,1000\nb,3000\nc,9000\n")
    prior = {"lognormal": {"median": "1%", "sd": 0.5}, "by": "region", "shared": 0.7}
    changes = {"uncertainty.ranges": {"disease.initial_infected": prior}}
    draws = je.load_scenario(scenario, changes).problem.uncertainty.unseen
    logs = np.log(draws.parts["initial_infected"] / np.array([[1e3, 3e3, 9e3]]))
    assert logs.mean(axis=0) == approx(np.log(0.01), abs=0.06)
    assert np.cov(logs.T) == approx(0.25 * (0.7 + 0.3 * np.eye(3)), abs=0.03)
