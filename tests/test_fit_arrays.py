"""Fitting arrays, and priors from NumPyro, against posteriors that are known in closed form.

The counts are of the people who are infected on day 0, each series at a share that is fitted. So
they are Poisson counts whose mean is 1,000 times that share.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from scipy import stats

import jaxepi as je
from jaxepi.fitting.estimate import _first_point, _values
from jaxepi.fitting.numpyro_prior import lenient_promotion
from jaxepi.fitting.posterior import Posterior
from jaxepi.fitting.priors import as_prior
from jaxepi.io.store.fingerprint import fingerprint

from .cases import approx

PEOPLE = 1000


def counted(counts, shares):
    model = je.standard_model(je.Population([[10]], [100_000]), r0=1.5, infectious_days=5)
    options = {"people_in": "infectious", "noise": "poisson"}
    series = [
        je.Counts([0], [count], reported=share, name=f"site {at}", **options)
        for at, (count, share) in enumerate(zip(counts, shares, strict=True))
    ]
    return je.Problem(model, initial_infected=PEOPLE, days=1, step=0.5), series


def assert_moments(draws, mean, sd, within=0.1):
    assert (np.abs(draws.mean(axis=0) - mean) < within * sd).all()
    assert (np.abs(draws.std(axis=0) - sd) < within * sd).all()


def sites_and_a_path(shares, path, unseen):
    """Two sites, and the middle knot of a path. Nothing depends on `unseen`."""
    assert (shares.shape, path.shape, unseen.shape) == ((2,), (3,), (2, 2))
    return counted([400, 900, 10_000], [*shares, 10 * jnp.exp(path[1] - 0.02)])


def priors():
    return {
        "shares": {"lognormal": {"median": [0.42, 0.8], "sd": 0.05}},
        "path": dist.GaussianRandomWalk(0.01, 3),
        "unseen": {"normal": [[[1], [2]], [0.1, 0.3]]},
    }


@pytest.fixture(scope="module")
def quick():
    with pytest.warns(je.InputWarning, match="do not inform"):
        return je.fit(sites_and_a_path, priors(), method="laplace", draws=4000)


def test_an_array_of_priors_agrees_with_a_grid(quick):
    grid = np.linspace(0.2, 1.2, 4001)
    for draws, count, median in zip(quick.draws["shares"].T, (400, 900), (0.42, 0.8), strict=True):
        prior = stats.lognorm.pdf(grid, 0.05, scale=median)
        weights = prior * stats.poisson.pmf(count, PEOPLE * grid)
        mean = np.average(grid, weights=weights)
        assert_moments(draws, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    assert_moments(quick.draws["unseen"], np.array([[1], [2]]), np.array([0.1, 0.3]))


def test_a_random_walk_agrees_with_the_kalman_update(quick):
    # A count of 10,000 measures its log with a variance of 1 / 10,000.
    prior = 0.01**2 * np.minimum.outer([1, 2, 3], [1, 2, 3])
    gain = prior[1] / (prior[1, 1] + 1e-4)
    sd = np.sqrt(np.diag(prior) - gain * prior[1])
    assert_moments(quick.draws["path"], 0.02 * gain, sd)
    figures = [quick.summary["parameters"][f"path.{at}"] for at in (1, 2, 3)]
    prior_sd = np.sqrt(np.diag(prior))
    assert [each["prior_share"] for each in figures] == approx(sd / prior_sd, abs=0.05)
    assert [each["prior_offset"] for each in figures] == approx(0.02 * gain / prior_sd, abs=0.06)


def test_the_files_name_the_elements_and_a_fit_can_start_from_them(quick, tmp_path):
    names = ["shares.1", "shares.2", "path.1", "path.2", "path.3"]
    names += ["unseen.1.1", "unseen.1.2", "unseen.2.1", "unseen.2.2"]
    quick.save(tmp_path / "fit")
    table = pd.read_csv(tmp_path / "fit/draws.csv")
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    assert list(table) == list(summary["parameters"]) == names
    assert table["unseen.2.1"].to_numpy() == approx(quick.draws["unseen"][:, 1, 0])
    assert any("do not inform unseen.2.1" in warning for warning in summary["warnings"])
    assert not {"shares.1", "shares.2"} & set(summary["flat_keys"])
    assert "<small>path.3</small>" in (tmp_path / "fit/report.html").read_text()
    with xarray.open_datatree(tmp_path / "fit/posterior.nc", engine="h5netcdf") as data:
        unseen = data["posterior"]["unseen"]
        assert unseen.dims == ("chain", "draw", "unseen_dim_0", "unseen_dim_1")
        assert unseen.sel(chain=0, unseen_dim_0=2, unseen_dim_1=1).values == approx(
            quick.draws["unseen"][:, 1, 0]
        )
    for start in (quick, tmp_path / "fit"):
        with pytest.warns(je.InputWarning):
            again = je.fit(sites_and_a_path, priors(), method="laplace", draws=16, start=start)
        for name, figures in again.summary["parameters"].items():
            assert figures["mode"] == approx(summary["parameters"][name]["mode"], abs=1e-4)


def test_a_path_that_has_gained_knots_starts_from_the_earlier_ones():
    given = {"path": dist.GaussianRandomWalk(0.1, 3), "shares": {"uniform": [0, [1, 4]]}}
    checked = tuple(as_prior(*item) for item in given.items())
    posterior = Posterior(counted, checked, tuple(given), 5)
    earlier = {"path.1": np.array([0.1]), "path.2": np.array([0.3]), "shares.1": np.array([0.9])}
    values = _values(posterior, _first_point(posterior, earlier))
    assert values == approx([0.1, 0.3, 0.3, 0.9, 2], abs=0.01)


def conjugate(counts, rates, split):
    return counted(counts, [*rates / PEOPLE, *10 * split / PEOPLE])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.thorough
def test_nuts_finds_conjugate_posteriors_and_resumes_to_the_same_draws(tmp_path):
    with lenient_promotion():
        given = {
            "rates": dist.Gamma(np.array([2.0, 3.0]), 0.5),
            "split": dist.Dirichlet(np.ones(3)),
        }

    def run(counts=(3, 0, 2, 9, 1), **options):
        build = jax.tree_util.Partial(conjugate, np.array(counts, float))
        return je.fit(build, given, draws=4000, chains=2, **options)

    def interrupt(done, total):
        if done > 30:
            raise KeyboardInterrupt

    checkpoint = je.Checkpoint(tmp_path / "chains.npz")
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=checkpoint, progress=interrupt)
    with pytest.raises(je.InputError, match="of other counts"):
        run((3, 0, 2, 9, 2), checkpoint=checkpoint)
    seen = []
    fit = run(checkpoint=checkpoint, progress=lambda done, total: seen.append(done))
    assert min(seen) > 30
    np.testing.assert_array_equal(fit.draws["rates"], run().draws["rates"])
    gamma = stats.gamma([2 + 3, 3 + 0], scale=1 / (0.5 + 1))
    assert_moments(fit.draws["rates"], gamma.mean(), gamma.std())
    dirichlet = stats.dirichlet([1 + 2, 1 + 9, 1 + 1])
    assert_moments(fit.draws["split"], dirichlet.mean(), np.sqrt(dirichlet.var()))
    assert all(each["r_hat"] < 1.01 for each in fit.summary["parameters"].values())


class Undeclared(dist.Normal):
    def __init__(self):
        super().__init__()
        self.shift = 1.0

    def log_prob(self, value):
        return super().log_prob(value - self.shift)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: {"normal": [[1, 2], [1, 2, 3]]}, r"x: .*shapes \(2,\) and \(3,\)"),
        (lambda: {"normal": [[], 1]}, "x: .*is empty"),
        (lambda: {"normal": [1, [1, 0]]}, "x: .*deviation above 0"),
        (lambda: {"uniform": [[0, 2], 1]}, "x: .*above the first"),
        (lambda: {"uniform": [0, [1, 1]]}, "x.1 would name two"),
        (lambda: dist.Normal, "x: expected one distribution"),
        (Undeclared, "x: Undeclared cannot be compiled"),
        (lambda: dist.Poisson(3.0), "x: Poisson is discrete"),
        (lambda: dist.Delta(1.0), "x: Delta holds an element fixed"),
        (lambda: dist.ImproperUniform(dist.constraints.real, (), ()), "x: ImproperUniform cannot"),
        (lambda: dist.Normal(0.0, -1.0, validate_args=False), "x: Normal has no finite density"),
    ],
)
def test_a_prior_that_cannot_work_is_refused_by_name(prior, message):
    with lenient_promotion():
        given = {"x": prior(), "x.1": {"normal": [0, 1]}}
    with pytest.raises(je.InputError, match=message):
        je.fit(counted, given, method="laplace")


def test_a_checkpoint_can_tell_one_distribution_from_another():
    one, same, other = (fingerprint(as_prior("x", dist.Normal(0.0, sd))) for sd in (1.0, 1.0, 1.01))
    assert one == same != other


def product(first, second, other):
    return counted([400, 900], [first * second, other])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (posterior is far|data|model does not)")
def test_laplace_draws_along_a_ridge_get_a_warning_that_names_its_keys():
    # Under the second prior, the ridge lies in the tail and bends more.
    for low, high in [(0.1, 1), (0.6, 2)]:
        given = {key: {"uniform": [low, high]} for key in ("first", "second")}
        given["other"] = {"uniform": [0.1, 2]}
        with pytest.warns(
            je.InputWarning, match="flat along a direction that moves 'first', 'second'. "
        ):
            fit = je.fit(product, given, method="laplace", draws=256)
        assert fit.summary["flat_keys"] == ["first", "second"]
