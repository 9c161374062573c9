"""Random combinations of features, with the summary held to a NumPy replay of the written plan."""

import json
import os
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

from . import drift_paths
from .cases import CONTACTS, LABELS, SIZES, write_town

DAYS, RECOVERY, RUN_ON = 30, 1 / 4, 365
FATALITY = np.array([0.001, 0.01, 0.1])
HISTORY = {"young": 120, "old": 10}
FEATURES = [
    "history",
    "draws",
    "robust",
    "measure",
    "limit",
    "coverage",
    "run_out",
    "periods",
    "stock",
    "costs",
    "discount",
]
# These are drawn after the rest, so that a seed keeps the case that it had without them.
LATER_FEATURES = ["drift", "chance"]
SD, KEEP, CHANCE, FUTURES = 0.1, 0.8, 0.8, 60
# Between them, these have every feature, and each without it. More can be asked for.
SEEDS = (
    range(int(os.environ["JAXEPI_SEEDS"])) if "JAXEPI_SEEDS" in os.environ else (9, 12, 24, 35, 29)
)


class Case(NamedTuple):
    on: set
    r0: list
    first: int
    end: int
    beds: float
    deadline: int


def draw_case(seed):
    random = np.random.default_rng(seed)
    on = {name for name in FEATURES if random.random() < 0.6}
    if not {"draws", "limit"} <= on:
        on.discard("robust")
    r0 = random.uniform(1.6, 2.6, 3 if "draws" in on else 1).round(2).tolist()
    first = int(random.integers(3, 12)) if "history" in on else 0
    end = DAYS + (int(random.integers(5, 20)) if "run_out" in on else 0)
    beds = float(random.integers(1200, 2200))
    deadline = int(random.integers(8, 28))
    on |= {name for name in LATER_FEATURES if random.random() < 0.6}
    if not {"drift", "limit"} <= on:
        on.discard("chance")
    return Case(on, r0, first, end, beds, deadline)


def futures_of(case, arguments):
    """Each one's r0, and the log of its transmission at every knot until the run-on ends."""
    if "drift" not in case.on:
        return [(r0, None) for r0 in case.r0]
    problem = je.load_scenario(arguments[0]).problem
    shocks = np.asarray(problem.uncertainty.draws.parts["drift"].shocks)[..., 0]
    # After the horizon there are no more moves.
    levels = drift_paths.knots(np.pad(shocks, ((0, 0), (0, RUN_ON // 7 + 1))), SD, KEEP)
    return list(zip(np.resize(case.r0, FUTURES), levels, strict=True))


def write_case(case, folder):
    """The scenario, and the arguments that complete it."""
    path = write_town(folder)
    on = case.on
    lines = {
        "[population]\ncontacts = 'contacts.csv'\ngroups = 'groups.csv'": True,
        "[disease]\nr0 = 9\ninfectious_days = 4\ninitial_infected = 20": True,
        f"drift = {{ sd = {SD}, keep = {KEEP} }}": "drift" in on,
        "[initial]\nrecovered = { young = 1500, default = 0 }": "history" in on,
        "[vaccination]\nper_day = 80\nmax_rate = 0.1": True,
        "stock = 1800": "stock" in on,
        "[measures.distancing]\nmax_strength = 0.5\ntotal = 9": "measure" in on,
        f"[objective]\nname = 'deaths'\nflows = {{ infection = {FATALITY.tolist()} }}": True,
        "unit_costs = { vaccination = 0.002 }": "costs" in on,
        "squared_costs = { distancing = 1e-4 }": {"costs", "measure"} <= on,
        "[outcomes]\nsick = { people_in = 'infectious', groups = ['adult', 'old'] }": True,
        "cases = { flow = 'infection', weight = 0.3 }": True,
        f"[[constraints]]\npeople_in = 'infectious'\nat_most = {case.beds}": "limit" in on,
        f"chance = {CHANCE}": "chance" in on,
        "[[constraints]]\ndoses = 'vaccination'\nat_least = { old = '10%' }": "coverage" in on,
        f"by_day = {case.deadline}": "coverage" in on,
        f"[time]\ndays = {DAYS}\nstep = 1": True,
        f"run_out_days = {case.end - DAYS}": "run_out" in on,
        "decision_days = 7": "periods" in on,
        "discount = 0.99": "discount" in on,
        f"plan_from = {case.first}\nhistory = 'done.csv'": "history" in on,
        "[uncertainty]": {"draws", "drift"} & on,
        "draws = 'draws.csv'": "draws" in on,
        f"count = {FUTURES}": "drift" in on,
        "robust_days = 10": "robust" in on,
        "[solver]\nrestarts = 0\nmax_iterations = 30": True,
    }
    path.write_text("\n".join(line for line, wanted in lines.items() if wanted))
    # The young soon run out, so some of these doses find nobody.
    done = [f"{day},{label},{n}" for day in range(case.first) for label, n in HISTORY.items()]
    (folder / "done.csv").write_text("\n".join(["day,group,amount", *done]))
    (folder / "draws.csv").write_text("\n".join(["disease.r0", *map(str, case.r0)]))
    return [path] if "draws" in on else [path, "--set", f"disease.r0={case.r0[0]}"]


class Run(NamedTuple):
    """By day and group."""

    infections: np.ndarray
    discounted_deaths: np.ndarray
    sick: np.ndarray
    sick_days: np.ndarray
    doses: np.ndarray


def replay(case, future, doses, strength):
    r0, levels = future
    beta = r0 * RECOVERY / np.abs(np.linalg.eigvals(CONTACTS)).max()
    i = 20 * SIZES / SIZES.sum()
    s = SIZES - i - np.array([1500 if "history" in case.on else 0, 0, 0])
    discount = 0.99 if "discount" in case.on else 1.0
    days = np.arange(len(doses) + 1)
    drift = 0 * days if levels is None else np.interp(days / 7, np.arange(len(levels)), levels)
    beta = beta * np.exp(drift)
    rows = []
    for day, (wanted, cut) in enumerate(zip(doses, strength, strict=True)):
        force = (1 - cut) * beta[day] * CONTACTS @ (i / SIZES)
        given = np.minimum(wanted, np.maximum(1 - force, 0) * np.maximum(s, 0))
        early = force * s
        s_on = s - early - given
        i_on = i + early - RECOVERY * i
        late = (1 - cut) * beta[day + 1] * CONTACTS @ (i_on / SIZES) * s_on
        sick_days = (i + i_on) / 2
        s = s - (early + late) / 2 - given
        i = i + (early + late) / 2 - RECOVERY * sick_days
        deaths = FATALITY * discount**day * (early + discount * late) / 2
        rows.append(((early + late) / 2, deaths, i, sick_days, given))
    return Run(*map(np.array, zip(*rows, strict=True)))


def written_plan(case, out):
    """Doses and strengths by day, with none after the plan's last."""
    doses = np.zeros((case.end + RUN_ON, 3))
    strength = np.zeros(len(doses))
    table = pd.read_csv(out / "plan.csv").pivot(index="day", columns="group", values="amount")
    doses[:DAYS] = table[list(LABELS)]
    if "measure" in case.on:
        strength[:DAYS] = pd.read_csv(out / "measures.csv")["strength"]
    return doses, strength


def near(expected):
    return pytest.approx(np.asarray(expected).tolist(), rel=1e-5, abs=1e-6)


def outcomes_of(run):
    """Each one's amounts by day and group, and its level by day."""
    deaths = FATALITY * run.infections
    cases = 0.3 * run.infections
    return {
        "deaths": (deaths, deaths.sum(axis=1)),
        "sick": (run.sick_days * [0, 1, 1], run.sick[:, 1:].sum(axis=1)),
        "cases": (cases, cases.sum(axis=1)),
    }


def check_outcomes(case, figures, after, runs):
    ahead = slice(case.first, case.end)
    assert list(figures["outcomes"]) == ["deaths", "sick", "cases"]
    for name, found in figures["outcomes"].items():
        amounts, levels = map(np.array, zip(*(outcomes_of(run)[name] for run in runs), strict=True))
        totals = amounts[:, ahead].sum(axis=(1, 2))
        assert found["total"] == near(totals.mean())
        assert found["before_plan"] == near(amounts[:, : case.first].sum() / len(runs))
        assert [*found["by_group"].values()] == near(amounts[:, ahead].sum(axis=1).mean(axis=0))
        assert found["peak"] == near(levels[:, ahead].max(axis=1).mean())
        days = case.first + 1 + levels[:, ahead].argmax(axis=1)
        assert found["peak_day"] == near(days.mean())
        if {"draws", "drift"} & case.on:
            assert found["interval"] == near(np.quantile(totals, [0.025, 0.975]))
        to_come = amounts[:, case.end :].sum() / len(runs)
        assert after["outcomes"][name]["still_to_come"] == near(to_come)
        assert after["outcomes"][name]["total"] == near(totals.mean() + to_come)


def check_objective(case, figures, runs, strength):
    mean = Run(*(np.mean(part, axis=0)[: case.end] for part in zip(*runs, strict=True)))
    costs = {}
    if "costs" in case.on:
        costs["unit_costs.vaccination"] = 0.002 * mean.doses.sum(axis=1)
    if {"costs", "measure"} <= case.on:
        costs["squared_costs.distancing"] = 1e-4 * SIZES.sum() * strength[: case.end] ** 2
    terms = {"flows.infection": FATALITY * mean.infections, **costs}
    assert figures["objective_terms"] == {key: near(each.sum()) for key, each in terms.items()}
    assert figures["objective_total"] == near(sum(each.sum() for each in terms.values()))
    discount = 0.99 if "discount" in case.on else 1.0
    weights = discount ** np.arange(case.end) * (1 + discount) / 2
    loss = mean.discounted_deaths.sum() + sum(weights @ each for each in costs.values())
    assert figures["loss"] == near(loss / SIZES.sum())
    assert figures["infections"] == near(mean.infections.sum())
    assert figures["infected_fraction"] == near(mean.infections.sum() / SIZES.sum())
    assert figures["units_used"] == {"vaccination": near(mean.doses[case.first :].sum())}
    if "measure" in case.on:
        assert figures["strength_days"] == {"distancing": near(strength[case.first :].sum())}


def central_future(case, futures):
    """The nearest to the medians of r0, of a drift's knots, and of their mean in the plan."""
    r0, levels = zip(*futures, strict=True)
    columns = np.array(r0)[:, None]
    if "drift" in case.on:
        count = -(-case.end // 7)
        knots = np.array(levels)[:, 1 : count + 1]
        planned = knots[:, count * case.first // case.end :].mean(axis=1)
        columns = np.column_stack([columns, knots, planned])
    return np.sum(((columns - np.median(columns, 0)) / columns.std(0)) ** 2, axis=1).argmin()


def without_the_worst(case, sick, robust):
    """A chance lets some futures off, on the days on which all must keep the limit."""
    if "chance" not in case.on or not sick[:, robust].size:
        return sick
    kept = sick.copy()
    kept[np.argsort(sick[:, robust].max(axis=1))[round(CHANCE * FUTURES) :], robust] = 0
    return kept


def check_constraints(case, summary, runs, futures):
    by_kind = {figures["kind"]: figures for figures in summary["constraints"]}
    if "limit" in case.on:
        figures = by_kind["at_most"]
        sick = np.array([run.sick.sum(axis=1) for run in runs])
        required = sick.copy()
        if "robust" in case.on:
            others = np.arange(len(runs)) != central_future(case, futures)
            required[others, case.first + 10 :] = 0
            assert figures["in_any_draw"]["value"] == near(sick[:, case.first : case.end].max())
        robust = slice(case.first, case.first + 10 if "robust" in case.on else case.end)
        later = slice(0) if "robust" in case.on else slice(case.end, None)
        required = without_the_worst(case, without_the_worst(case, required, robust), later)
        if "chance" in case.on:
            held = np.mean(sick[:, robust].max(axis=1) <= 1.001 * case.beds)
            assert (figures["chance"], figures["held_in"]) == (CHANCE, near(held))
        peak = required[:, case.first : case.end].max()
        assert (figures["value"], figures["met"]) == (near(peak), peak <= 1.001 * case.beds)
        (after,) = summary["after_horizon"]["constraints"]
        assert after["value"] == near(required[:, case.end :].max())
    if "coverage" in case.on:
        figures = by_kind["at_least"]
        covered = min(run.doses[: case.deadline, 2].sum() for run in runs) / SIZES[2]
        assert (figures["value"], figures["met"]) == (near(covered), covered >= 0.0999)
        assert figures["before_plan"] == (case.deadline <= case.first)


def thorough(seed):
    return pytest.param(seed, marks=pytest.mark.thorough)


def test_the_usual_seeds_have_every_feature_both_on_and_off():
    cases = [draw_case(seed) for seed in SEEDS]
    every = FEATURES + LATER_FEATURES
    assert all({name in case.on for case in cases} == {True, False} for name in every)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*map(thorough, SEEDS[:-1]), SEEDS[-1]])
def test_every_figure_of_a_summary_is_that_of_the_written_plan(seed, cli, tmp_path):
    case = draw_case(seed)
    out = tmp_path / "out"
    arguments = write_case(case, tmp_path)
    futures = futures_of(case, arguments)
    ran = cli("plan", *arguments, "--out", out)
    assert ran.code == 0, ran.err
    summary = json.loads((out / "summary.json").read_text())
    after = summary["after_horizon"]
    doses, strength = written_plan(case, out)
    runs = [replay(case, future, doses, strength) for future in futures]
    check_outcomes(case, summary, after, runs)
    check_objective(case, summary, runs, strength)
    check_constraints(case, summary, runs, futures)
    used = np.mean([run.doses.sum() for run in runs])
    assert summary["resources"]["vaccination"]["used"] == near(used)

    planned = doses[case.first : DAYS]
    assert planned.sum(axis=1).max() <= 80 * (1 + 1e-6) and strength.sum() <= 9 * (1 + 1e-6)
    if "stock" in case.on:
        assert planned.sum() <= 1.000001 * max(1800 - doses[: case.first].sum(), 0) + 1e-6
    if "periods" in case.on:
        assert planned == pytest.approx(planned[::7].repeat(7, axis=0)[: len(planned)], abs=0.08)

    doses[case.first :] = 0
    strength[:] = 0
    runs = [replay(case, future, doses, strength) for future in futures]
    check_outcomes(case, summary["baselines"]["none"], after["baselines"]["none"], runs)
    check_objective(case, summary["baselines"]["none"], runs, strength)
