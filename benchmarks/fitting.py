"""Check the fit: its intervals over simulated outbreaks, and its forecasts of a real wave."""

import argparse
import datetime
import warnings
from pathlib import Path

import common
import jax
import numpy as np
from closed_loop import PRIORS, SIZE, observed, truth_of, winter

import jaxepi as je

ITALY = Path(__file__).parent / "scenarios" / "italy_autumn.toml"
FIRST_DAY = datetime.date(2020, 9, 1)
LAST_DAYS = [datetime.date(2020, *day) for day in ((10, 1), (10, 20), (11, 10), (12, 1))]


def coverage(outbreaks: int) -> None:
    """Truths come from the prior, so intervals that are right hold them as often as they say."""
    common.heading(["method", "key", "in the 50% interval", "in the 95% interval"])
    for method in ("nuts", "laplace"):
        ranks = []
        for seed in range(outbreaks):
            truth, random = truth_of(seed, False), np.random.default_rng([seed, 2])
            beds = np.asarray(je.simulate(truth)["H"]).sum(axis=1)[:-1:2]
            counts = random.poisson(random.gamma(SIZE, beds / SIZE)).astype(float)
            build = jax.tree_util.Partial(observed, winter(), counts, np.array(42.0))
            draws = je.fit(build, PRIORS, method=method, draws=512, warmup=100, seed=seed).draws
            true = float(truth.model.beta), float(1 / truth.model.transitions[3].rate)
            ranks.append([np.mean(draws[key] < t) for key, t in zip(PRIORS, true, strict=True)])
        for key, offsets in zip(PRIORS, np.abs(np.transpose(ranks) - 0.5), strict=True):
            inside = (f"{np.sum(offsets < half)} of {outbreaks}" for half in (0.25, 0.475))
            common.row(method, key, *inside)


def italy(last: datetime.date, **options: object) -> je.Fit:
    days = (last - FIRST_DAY).days + 1
    changes = {
        "fit.data": str(common.shared() / "data/cases/dpc-covid19-ita-andamento-nazionale.csv"),
        "fit.until": last,
        "time.days": days + 14,
        "model.transitions.5.rate.days": np.linspace(0, days - 1, 3),
    }
    scenario = je.load_scenario(ITALY, changes)
    return je.fit(scenario, **options)


def forecasts() -> None:
    common.heading(
        [
            "fitted until",
            "series",
            "in the 50% band",
            "in the 95% band",
            "last count",
            "its band",
            "warnings",
        ]
    )
    for last in LAST_DAYS:
        fit = italy(last, draws=1000)
        later = fit.to_xarray()["predictions"]
        for (name, figures), title in zip(
            fit.summary["series"].items(), ("beds", "deaths"), strict=True
        ):
            found, band = figures["forecast"], later[name][..., -1].quantile([0.025, 0.975]).values
            inside = (f"{found[key]} of {found['counts']}" for key in ("inside_50", "inside_95"))
            count = fit.to_xarray()["predictions_constant_data"][name].values[-1]
            misfit = any(repr(name) in text for text in fit.summary["warnings"])
            common.row(
                last,
                title,
                *inside,
                f"{count:,.0f}",
                "{:,.0f} to {:,.0f}".format(*band),
                "does not fit" if misfit else "",
            )


def spring() -> None:
    """The same settings on later dates, which played no part in choosing them."""
    days = 245
    changes = {
        "fit.data": str(common.shared() / "data/cases/dpc-covid19-ita-andamento-nazionale.csv"),
        "time.days": days,
        "model.transitions.5.rate.days": np.linspace(0, days - 1, 3),
        "forecast.days": 14,
    }
    dates = [datetime.date(2020, 12, 15) + datetime.timedelta(7 * week) for week in range(18)]
    found = je.backtest(je.load_scenario(ITALY, changes), dates)
    common.heading(["series", "counts", "in the 50% band", "in the 95% band", "WIS over flat"])
    for name, figures in found.summary["targets"].items():
        inside = (f"{figures[key]:.0%}" for key in ("coverage_50", "coverage_95"))
        common.row(name, figures["scored"], *inside, f"{figures['relative_wis']:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "italy", "spring"])
    parser.add_argument("--outbreaks", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", je.InputWarning)
    parts = {"coverage": lambda: coverage(options.outbreaks), "italy": forecasts, "spring": spring}
    parts[options.part]()
