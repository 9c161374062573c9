"""Refit and replan the winter case every two weeks, against truths that the planner cannot see.

β and the hospital stay are lognormal, with σ of 5% and 10%. Beds are reported daily, with
negative-binomial noise of size 50. Only the public interface is used.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import common
import equinox as eqx
import jax
import numpy as np

import jaxepi as je

jax.config.update("jax_enable_x64", True)

WINTER = Path(__file__).parents[1] / "examples" / "winter"
PRIORS = {"beta": {"lognormal": [np.log(0.03), 0.05]}, "stay": {"lognormal": [np.log(9), 0.1]}}
DAYS, EVERY, BEDS, SIZE = 140, 14, 300, 50
# The planner expects transmission to peak at 1.2 and to end at 0.9.
WRONG_SEASON = (1.0, 1.26, 1.0)


@cache
def winter(name: str = "winter") -> je.Problem:
    return je.load_scenario(WINTER / f"{name}.toml", {"time.run_out_days": 0}).problem


def varied(problem: je.Problem, beta: float, stay: float) -> je.Problem:
    def where(p: je.Problem) -> tuple:
        return p.model.beta, p.model.transitions[3].rate

    return eqx.tree_at(where, problem, (jax.numpy.asarray(beta), 1 / jax.numpy.asarray(stay)))


def replanning_from(day: int, done: je.Plan, options: argparse.Namespace) -> je.Problem:
    """Beyond the robust days, the limit leaves the margin that later plans will want to have."""
    base, last = winter(), day + options.robust_days[1]
    kept = "initial", "transmission", "measures", "capacities", "objective"
    beds = je.Schedule([last, last + 3], [BEDS, BEDS * (1 - options.later_margin)])
    return je.Problem(
        base.model,
        dict(zip(base.model.resources, base.supplies, strict=True)),
        **{key: getattr(base, key) for key in kept},
        constraints=[je.Limit(people_in="H", at_most=beds)],
        days=DAYS,
        step=0.5,
        decision_days=7,
        plan_from=day,
        history=done,
    )


def observed(
    problem: je.Problem, counts: np.ndarray, until: float, beta: float, stay: float
) -> tuple:
    """The counts cover every day, so that one compiled fit serves all. Later ones are left out."""
    beds = je.Counts(np.arange(DAYS), counts, people_in="H", size=SIZE, until=until)
    return varied(problem, beta, stay), beds


@jax.jit
def beds_by_draw(problem: je.Problem, plan: je.Plan, draws: dict) -> jax.Array:
    return jax.vmap(lambda d: je.simulate(varied(problem, **d), plan)["H"].sum(axis=1))(draws)


@eqx.filter_jit
def best_plan(problem: je.Problem, start: je.Plan | None = None) -> je.Plan:
    """Under `jit`, `solve` spends no time on its warnings."""
    return je.solve(problem, je.InteriorPoint(start=start, restarts=0, tolerance=3e-4)).plan


def three_draws(draws: dict, peaks: np.ndarray, severe_share: float) -> dict:
    """The median, and the means of the draws with the lowest and the highest peaks."""
    order, count = np.argsort(peaks), max(round(severe_share * len(peaks)), 1)
    return {
        key: [values[order[:count]].mean(), np.median(values), values[order[-count:]].mean()]
        for key, values in draws.items()
    }


def replanned(truth: je.Problem, seed: int, options: argparse.Namespace) -> je.Plan:
    """What is done in the end."""
    random, plan, fit = np.random.default_rng([seed, 1]), je.Plan(), None
    noise = random.gamma(SIZE, 1 / SIZE, DAYS)
    counts = np.zeros(DAYS)
    draws = {key: random.lognormal(*prior["lognormal"], 512) for key, prior in PRIORS.items()}
    for day in range(0, DAYS, EVERY):
        problem = replanning_from(day, plan, options)
        if day:
            new = slice(day - EVERY, day)
            beds = np.asarray(je.simulate(truth, plan)["H"]).sum(axis=1)[:-1:2]
            counts[new] = random.poisson(beds[new] * noise[new])
            build = jax.tree_util.Partial(observed, problem, counts, np.array(float(day)))
            fit = je.fit(build, PRIORS, method="laplace", draws=512, start=fit, seed=seed)
            draws = fit.draws
        else:
            plan = best_plan(winter())
        soon = slice(*(2 * min(day + end, DAYS) + at for at, end in enumerate(options.robust_days)))
        peaks = np.asarray(beds_by_draw(problem, plan, draws))[:, soon].max(axis=1)
        chosen = draws if options.draws else three_draws(draws, peaks, options.severe_share)
        uncertain = je.with_draws(
            partial(varied, problem), chosen, count=options.draws, robust_days=options.robust_days
        )
        plan = best_plan(uncertain, plan)
    return plan


def truth_of(seed: int, wrong: bool) -> je.Problem:
    random = np.random.default_rng([seed, 0])
    truth = varied(winter(), *(random.lognormal(*p["lognormal"]) for p in PRIORS.values()))
    season = jax.numpy.array(WRONG_SEASON)
    return eqx.tree_at(lambda p: p.transmission.values, truth, season) if wrong else truth


def outcome(truth: je.Problem, plan: object) -> tuple[float, float]:
    run = je.simulate(truth, plan)
    return float(run.loss), float(run["H"].sum(axis=1).max())


def closed_loop(options: argparse.Namespace, case: tuple[int, bool]) -> dict[str, tuple]:
    warnings.simplefilter("ignore", je.InputWarning)
    truth = truth_of(*case)
    return {
        "refit and replan": outcome(truth, replanned(truth, case[0], options)),
        "perfect knowledge": outcome(truth, best_plan(truth)),
    }


def made_once() -> dict[str, object]:
    """What is made on day 0 for the 40 draws, and then kept."""
    warnings.simplefilter("ignore", je.InputWarning)
    problem = winter("winter_uncertain")
    return {
        "one robust plan": jax.device_get(je.solve(problem).plan),
        "threshold rule": jax.device_get(je.Threshold().prepare(problem)),
        "neural feedback": je.solve(problem, je.NeuralControl(max_iterations=1000)).policy,
    }


def report(title: str, rows: list[dict[str, tuple]]) -> None:
    figures = {name: np.array([row[name] for row in rows]).T for name in rows[0]}
    worst, best = (figures[name][0].mean() for name in ("one robust plan", "perfect knowledge"))
    print(f"\n{title}, {len(rows)} truths")
    common.heading(["strategy", "mean loss", "distance closed", "over the limit", "highest peak"])
    for name, (losses, peaks) in figures.items():
        closed, over = (worst - losses.mean()) / (worst - best), np.sum(peaks > 1.001 * BEDS)
        common.row(name, f"{losses.mean():.6f}", f"{closed:.1%}", over, f"{peaks.max():.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=40)
    parser.add_argument("--wrong-truths", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--robust-days", type=int, nargs=2, default=[18, 24])
    parser.add_argument("--severe-share", type=float, default=0.1)
    parser.add_argument("--later-margin", type=float, default=0.03)
    parser.add_argument("--draws", type=int, help="Plan for this many posterior draws, not three.")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    counts = {False: options.truths, True: options.wrong_truths}
    cases = [(options.first_seed + n, wrong) for wrong in counts for n in range(counts[wrong])]
    # Threads that spin while they wait would slow the other processes down.
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "NPROC": "1"}
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        looped = pool.map(partial(closed_loop, options), cases)
        fixed = made_once()
        rows = [
            {name: outcome(truth_of(*case), plan) for name, plan in fixed.items()} | found
            for case, found in zip(cases, looped, strict=True)
        ]
    report("The model is right", rows[: options.truths])
    if options.wrong_truths:
        report("The season is harsher than the model says", rows[options.truths :])


if __name__ == "__main__":
    main()
