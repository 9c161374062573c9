"""Refit and replan the winter case every week, against truths that the planner cannot see.

β and the hospital stay are lognormal, with σ of 5% and 10%. Beds are reported daily, with
negative-binomial noise of size 50. Some truths also have a surprise that the planner's model lacks.
Only the public interface is used.
"""

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import common
import equinox as eqx
import jax
import numpy as np

import jaxepi as je

jax.config.update("jax_enable_x64", True)

WINTER = Path(__file__).parents[1] / "examples" / "winter"
PRIORS = {"beta": {"lognormal": [np.log(0.03), 0.05]}, "stay": {"lognormal": [np.log(9), 0.1]}}
DAYS, BEDS, SIZE = 140, 300, 50
DAY = np.arange(DAYS + 1.0)
SEASON = np.interp(DAY, [0, 56, 140], [1, 1.2, 0.9])
ONES = np.ones_like(DAY)


class Surprise(NamedTuple):
    """By day, the true factor on transmission, and the share of the beds that is reported."""

    title: str
    transmission: np.ndarray = SEASON
    reported: np.ndarray = ONES


SURPRISES = {
    "none": Surprise("The model is right"),
    "harsher": Surprise(
        "The season peaks at 1.26 and ends at 1.0, not at 1.2 and 0.9",
        np.interp(DAY, [0, 56, 140], [1, 1.26, 1.0]),
    ),
    "variant": Surprise(
        "A variant that spreads 25% better takes over between days 40 and 80",
        SEASON * (1 + 0.25 / (1 + np.exp((60 - DAY) / 7))),
    ),
    "holiday": Surprise(
        "A holiday raises transmission by 20% from day 49 to day 59",
        SEASON * np.interp(DAY, [48, 49, 59, 60], [1, 1.2, 1.2, 1]),
    ),
    "reporting": Surprise(
        "From day 49, 15% of the beds go unreported", reported=np.where(DAY < 49, 1, 0.85)
    ),
}


@cache
def winter(name: str = "winter") -> je.Problem:
    return je.load_scenario(WINTER / f"{name}.toml", {"time.run_out_days": 0}).problem


def varied(problem: je.Problem, beta: float, stay: float) -> je.Problem:
    def where(p: je.Problem) -> tuple:
        return p.model.beta, p.model.transitions[3].rate

    return eqx.tree_at(where, problem, (jax.numpy.asarray(beta), 1 / jax.numpy.asarray(stay)))


def robust_days(day: int, options: argparse.Namespace) -> tuple[int, int]:
    """The last plan that can still act on the beds answers for them to the end."""
    first, last = options.robust_days
    return first, last if day + options.replan_days + first < DAYS else max(last, DAYS - day)


def planned_beds(day: int, options: argparse.Namespace) -> je.Schedule:
    """The limit that the plan of `day` is held to.

    Until a week before the robust days it is lifted: those patients are already infected, and only
    a lockdown could save a bed or two. After them it leaves the margin that later plans will want.
    """
    first, last = robust_days(day, options)
    lifted = max(first - 7, 0)
    ahead = np.array([lifted, lifted + 1, last, last + 7])
    shares = np.array([2, 1, 1, 1 - options.later_margin])
    return je.Schedule(day + ahead, BEDS * shares)


def replanning_from(day: int, done: je.Plan, options: argparse.Namespace) -> je.Problem:
    """The planner's own model takes steps of a day, which halves its work."""
    base = winter()
    beds = planned_beds(day, options)
    kept = "initial", "transmission", "measures", "capacities", "objective"
    return je.Problem(
        base.model,
        dict(zip(base.model.resources, base.supplies, strict=True)),
        **{key: getattr(base, key) for key in kept},
        drift=je.Drift(options.sd, keep=options.keep, every=options.every),
        constraints=[je.Limit(people_in="H", at_most=beds, chance=options.chance)],
        days=DAYS,
        step=1,
        decision_days=7,
        plan_from=day,
        history=done,
    )


def in_half_days(plan: je.Plan) -> je.Plan:
    return jax.tree.map(lambda by_day: np.repeat(by_day, 2, axis=0), plan)


def observed(
    problem: je.Problem, counts: np.ndarray, until: float, beta: float, stay: float
) -> tuple:
    """The counts cover every day, so that one compiled fit serves all. Later ones are left out."""
    beds = je.Counts(np.arange(DAYS), counts, people_in="H", size=SIZE, until=until)
    return varied(problem, beta, stay), beds


@eqx.filter_jit
def best_plan(problem: je.Problem, solver: Any) -> je.Plan:
    """Under `jit`, `solve` spends no time on its warnings."""
    return je.solve(problem, solver).plan


def prior_draws(random: np.random.Generator) -> dict[str, np.ndarray]:
    return {key: random.lognormal(*prior["lognormal"], 512) for key, prior in PRIORS.items()}


def replanned(surprise: str, seed: int, options: argparse.Namespace) -> je.Plan:
    """What is done in the end."""
    truth = truth_of(seed, surprise)
    random = np.random.default_rng([seed, 1])
    noise = random.gamma(SIZE, 1 / SIZE, DAYS) * SURPRISES[surprise].reported[:DAYS]
    counts = np.zeros(DAYS)
    draws = prior_draws(random)
    plan = je.Plan()
    # A plan that was made any later could no longer act on the beds.
    for day in range(0, DAYS - options.robust_days[0], options.replan_days):
        problem = replanning_from(day, plan, options)
        if day:
            new = slice(day - options.replan_days, day)
            beds = np.asarray(je.simulate(truth, in_half_days(plan))["H"]).sum(axis=1)[:-1:2]
            counts[new] = random.poisson(beds[new] * noise[new])
            build = jax.tree_util.Partial(observed, problem, counts, np.array(float(day)))
            draws = je.fit(build, PRIORS, method="laplace", draws=512, seed=seed).draws
        window = robust_days(day, options)
        futures = je.with_draws(partial(varied, problem), draws, robust_days=window)
        start = plan if day else None
        plan = best_plan(futures, je.AugmentedLagrangian(start=start, max_iterations=600))
    return in_half_days(plan)


def truth_of(seed: int, surprise: str | bool) -> je.Problem:
    """False stands for no surprise, and True for the harsher season."""
    if not isinstance(surprise, str):
        surprise = "harsher" if surprise else "none"
    random = np.random.default_rng([seed, 0])
    truth = varied(winter(), *(random.lognormal(*p["lognormal"]) for p in PRIORS.values()))
    season = je.Schedule(DAY, SURPRISES[surprise].transmission)
    return eqx.tree_at(lambda p: p.transmission, truth, season)


def outcome(truth: je.Problem, plan: object) -> tuple[float, float]:
    run = je.simulate(truth, plan)
    return float(run.loss), float(run["H"].sum(axis=1).max())


def closed_loop(options: argparse.Namespace, case: tuple[int, str]) -> dict[str, tuple]:
    warnings.simplefilter("ignore", je.InputWarning)
    seed, surprise = case
    truth = truth_of(seed, surprise)
    exact = je.InteriorPoint(restarts=0, tolerance=3e-4)
    found = {
        "refit and replan": outcome(truth, replanned(surprise, seed, options)),
        "perfect knowledge": outcome(truth, best_plan(truth, exact)),
    }
    print(surprise, seed, found, file=sys.stderr, flush=True)
    return found


def one_plan_for_drift(options: argparse.Namespace) -> je.Plan:
    """What the planner would do with the same drift and chance, if it could never plan again."""
    for_good = argparse.Namespace(**vars(options) | {"robust_days": (0, DAYS)})
    problem = partial(varied, replanning_from(0, je.Plan(), for_good))
    futures = je.with_draws(problem, prior_draws(np.random.default_rng(0)))
    return in_half_days(best_plan(futures, je.AugmentedLagrangian()))


def made_once() -> dict[str, object]:
    """What is made on day 0 for the 40 draws, with no drift, and then kept."""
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
        # A plan that breaks the limit can lose less than the best, and there is then no distance.
        closed = f"{(worst - losses.mean()) / (worst - best):.1%}" if worst > best else ""
        over = np.sum(peaks > 1.001 * BEDS)
        common.row(name, f"{losses.mean():.6f}", closed, over, f"{peaks.max():.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=40)
    parser.add_argument("--wrong-truths", type=int, default=10, help="For each surprise.")
    parser.add_argument("--surprises", nargs="+", choices=SURPRISES, default=[*SURPRISES])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--replan-days", type=int, choices=[7, 14, 21, 28], default=7)
    parser.add_argument("--sd", type=float, default=0.075)
    parser.add_argument("--keep", type=float, default=1.0)
    parser.add_argument("--every", type=float, default=DAYS, help="One knot is a trend.")
    parser.add_argument("--chance", type=float, default=0.95)
    parser.add_argument("--robust-days", type=int, nargs=2, default=[20, 22])
    parser.add_argument("--later-margin", type=float, default=0.14)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    cases = [
        (options.first_seed + number, surprise)
        for surprise in options.surprises
        for number in range(options.truths if surprise == "none" else options.wrong_truths)
    ]
    # Threads that spin while they wait would slow the other processes down.
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "NPROC": "1"}
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        looped = pool.map(partial(closed_loop, options), cases)
        fixed = made_once() | {"one plan for the drift": one_plan_for_drift(options)}
        rows = {surprise: [] for _, surprise in cases}
        for (seed, surprise), found in zip(cases, looped, strict=True):
            truth = truth_of(seed, surprise)
            kept = {name: outcome(truth, plan) for name, plan in fixed.items()}
            rows[surprise].append(kept | found)
    for surprise, own in rows.items():
        report(SURPRISES[surprise].title, own)


if __name__ == "__main__":
    main()
