"""Each draw carries its own path of transmission, and goes on by itself, wherever a plan is run."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

from . import cases, drift_paths
from .cases import CONTACTS, SIZES, approx

SD, KEEP, DAYS = 0.1, 0.7, 42
# Four draws of a fit, with the knots of days 7 and 14.
R0 = np.array([1.8, 2.0, 2.2, 2.4])
PAST = np.array([[0.2, 0.3], [0.0, -0.1], [-0.2, 0.1], [0.1, -0.3]])
FITTED = {"r0": R0, "drift.every": np.full(4, 7.0), "drift.path": PAST}
DRIFT = {"disease.drift": {"sd": SD, "keep": KEEP}, "time.days": DAYS, "time.step": 1}


def outbreak(r0=2.0, **changes):
    settings = {"days": DAYS, "step": 1, "drift": je.Drift(SD, keep=KEEP)}
    return cases.problem(cases.model("vaccination", r0=r0), **settings | changes)


def after_fit(**changes):
    """Eight futures, two for each draw, with their r0 and knots."""
    problem = je.with_draws(lambda r0: outbreak(r0, **changes), FITTED, count=8)
    levels = drift_paths.planned_knots(problem, SD, KEEP, np.tile(PAST, (2, 1)).T)
    return problem, np.tile(R0, 2), levels


def losses(levels, r0, doses):
    _, new = drift_paths.run(levels, r0, np.zeros(len(doses)), doses)
    return new.sum(axis=(1, 2)) / SIZES.sum()


def written(out):
    table = pd.read_csv(out / "plan.csv").pivot(index="day", columns="group", values="amount")
    return table[list(cases.LABELS)].to_numpy()


def test_the_paths_have_the_variance_and_the_autocorrelation_of_an_autoregression():
    drift = je.Drift(SD, keep=KEEP, region_sd=0.05)
    problem = je.with_draws(outbreak(drift=drift), count=20_000)

    def logs(shocks):
        own = problem.drift.with_shocks(shocks)
        return jax.vmap(lambda day: jax.numpy.log(own.factor(day, 3)))(np.arange(0.0, 43, 7))

    paths = np.asarray(jax.jit(jax.vmap(logs))(problem.uncertainty.draws.parts["drift"].shocks))
    built_up = (1 - KEEP ** (2 * np.arange(7))) / (1 - KEEP**2)
    variance = (SD**2 + 0.05**2) * built_up
    assert np.abs(paths.mean(axis=0)).max() < 0.005
    assert paths[..., 0].var(axis=0) == approx(variance, rel=0.04)
    assert np.mean(paths[:, 3:, 0] * paths[:, 3:4, 0], axis=0) == approx(
        KEEP ** np.arange(4) * variance[3], abs=7e-4
    )
    # Two regions share only the common part.
    assert np.mean(paths[..., 0] * paths[..., 2], axis=0) == approx(SD**2 * built_up, rel=0.05)


def test_each_draw_goes_on_from_its_own_path_through_a_history_and_a_run_out():
    doses = np.tile([10.0, 30, 20], (DAYS + 14, 1))
    doses[DAYS:] = 0
    doses[:10] *= 0.5
    problem, r0, levels = after_fit(plan_from=10, history=doses[:, None], run_out_days=14)
    assert levels.shape == (8, 9)
    assert np.all(levels[:4, 3:] != levels[4:, 3:])
    assert np.asarray(je.simulate(problem, doses[:, None]).losses) == approx(
        losses(levels, r0, doses), rel=1e-9
    )


def test_regions_by_age_follow_the_differential_equations():
    sizes = np.outer([1.0, 2.0], SIZES)
    places = je.Population.from_mobility(np.eye(2), sizes, ["a", "b"], contacts=CONTACTS)
    model = je.standard_model(places, beta=0.04, infectious_days=4)
    drift = je.Drift(SD, keep=KEEP, every=10, region_sd=0.2)
    written = je.Problem(model, initial_infected=60, days=30, step=0.1, drift=drift)
    problem = je.with_draws(written, count=2)

    def infected(shocks, region):
        own = drift_paths.knots(shocks.T[[0]], SD, KEEP)
        own += drift_paths.knots(shocks.T[[1 + region]], 0.2, KEEP)

        def field(day, state):
            s, i = state.reshape(2, 3)
            new = 0.04 * drift_paths.factor(own, day, 10) * CONTACTS @ (i / sizes[region]) * s
            return np.concatenate([-new, new - i / 4])

        first = 60 * sizes[region] / sizes.sum()
        start = np.concatenate([sizes[region] - first, first])
        return (start - solve_ivp(field, (0, 30), start, rtol=1e-9).y[:, -1])[:3]

    futures = np.asarray(problem.uncertainty.draws.parts["drift"].shocks)
    expected = np.array([[infected(shocks, region) for region in (0, 1)] for shocks in futures])
    run = je.simulate(problem)
    assert np.asarray(run.losses) == approx(expected.sum(axis=(1, 2)) / sizes.sum(), rel=1e-3)
    assert np.asarray(run.infections).sum(axis=0) == approx(expected.mean(0).ravel(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("region_sd", [pytest.param(None, marks=pytest.mark.thorough), 0.1])
def test_the_costates_agree_with_autodiff(region_sd):
    drift = je.Drift(SD, keep=KEEP, region_sd=region_sd)
    measures = {"distancing": je.Measure(max_strength=0.5)}
    found = je.check_gradients(je.with_draws(outbreak(drift=drift, measures=measures), count=3))
    assert found.passed
    assert found.relative_error < 1e-10


@pytest.mark.slow
@pytest.mark.thorough
def test_a_plan_is_the_best_for_its_futures_and_policies_react_to_each():
    problem, r0, levels = after_fit()
    solution = je.solve(problem)
    doses = np.asarray(solution.allocation)[:, 0]
    assert solution.status == "converged"
    assert float(solution.loss) == pytest.approx(losses(levels, r0, doses).mean(), rel=1e-6)
    for group in np.eye(3)[1:]:  # The young are at their max_rate, and can take no more.
        moved = 0.9 * doses + 0.1 * doses.sum(axis=1, keepdims=True) * group
        assert losses(levels, r0, moved).mean() >= float(solution.loss) * (1 - 1e-4)

    # A future whose whole path is known is a problem with nothing left to chance.
    trained = je.solve(problem, je.NeuralControl(max_iterations=5)).policy
    for policy in (je.MostContactsFirst(), trained):
        together = np.asarray(je.simulate(problem, policy).losses)
        for at in (0, 7):
            known = {"r0": r0[[at]], "drift.every": [7.0], "drift.path": levels[[at], 1:]}
            given = np.asarray(
                je.simulate(je.with_draws(outbreak, known, count=1), policy).allocation
            )
            assert together[at] == pytest.approx(losses(levels[[at]], r0[at], given[:, 0])[0])


@pytest.mark.slow
@pytest.mark.thorough
def test_the_commands_carry_the_paths_of_a_file_of_draws(town, cli, tmp_path):
    columns = {"disease.r0": R0, "drift.every": 7, "drift.path.1": PAST[:, 0]}
    pd.DataFrame(columns | {"drift.path.2": PAST[:, 1]}).to_csv(tmp_path / "d.csv", index=False)
    town.write_text(cases.TOWN + "[uncertainty]\ndraws = 'd.csv'\ncount = 8\nseed = 3")
    changes = {
        "disease.drift.sd": SD,
        "disease.drift.keep": KEEP,
        "time.days": DAYS,
        "time.step": 1,
    }
    options = [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]
    problem = je.load_scenario(town, changes).problem
    levels = drift_paths.planned_knots(problem, SD, KEEP, np.tile(PAST, (2, 1)).T)
    r0 = np.tile(R0, 2)

    out = tmp_path / "out"
    assert cli("plan", town, "--out", out, *options).code == 0
    summary = json.loads((out / "summary.json").read_text())
    expected = losses(levels, r0, written(out)).mean()
    assert summary["loss"] == pytest.approx(expected, rel=1e-5)
    assert summary["drift"]["fitted_until"] == 14
    scored = cli("evaluate", town, "--plan", out, *options, "--json").json
    assert scored["loss"] == pytest.approx(expected, rel=1e-5)
    left_alone = cli("simulate", town, "--out", tmp_path / "alone", *options, "--json").json
    assert left_alone["loss"] == pytest.approx(losses(levels, r0, 0 * written(out)).mean())

    # The futures that were kept back have the same pasts, and the same law.
    shocks = np.random.default_rng(0).standard_normal((8000, 4))
    fresh = drift_paths.knots(shocks, SD, KEEP, np.tile(PAST, (2000, 1)).T)
    totals = SIZES.sum() * losses(fresh, np.tile(R0, 2000), written(out))
    found = summary["uncertainty"]["infections"]
    assert found["mean"] == pytest.approx(totals.mean(), abs=4 * totals.std() / 1000**0.5)
    assert found["interval"] == approx(np.quantile(totals, [0.025, 0.975]), rel=0.1)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_over_the_sd_scales_the_same_moves(town):
    scenario = je.load_scenario(town, DRIFT)
    doses = np.tile([10.0, 30, 20], (DAYS, 1))
    sds = [0.0, 0.05, 0.2]
    found = je.sweep(scenario, {"disease.drift.sd": sds}, plan=doses[:, None])
    paths = [drift_paths.planned_knots(scenario.problem, sd, KEEP) for sd in sds]
    assert found["loss"].values == approx([losses(each, 2.5, doses).mean() for each in paths])
    assert (found["regret"] > 0).all()


@pytest.mark.slow
@pytest.mark.thorough
def test_needs_answers_for_the_worst_future(town):
    limit = {"constraints": [{"people_in": "infectious", "at_most": 1500}], "uncertainty.count": 8}
    scenario = je.load_scenario(town, DRIFT | limit | {"time.decision_days": 7})
    found = je.needs(scenario, "vaccination.per_day")
    levels = drift_paths.planned_knots(scenario.problem, SD, KEEP)
    doses = np.asarray(found.solution.allocation)[:, 0]
    sick, _ = drift_paths.run(levels, 2.5, np.zeros(DAYS), doses)
    assert sick.sum(axis=2).max() == pytest.approx(1500, rel=5e-3)


@pytest.mark.slow
@pytest.mark.thorough
def test_runs_on_a_graph_take_the_futures_in_turn():
    network = je.barabasi_albert(4000, links=4)
    town = je.Population.from_graph(network)

    def on_network(**changes):
        model = je.EdgeBased(je.VaccinationModel(town, r0=2, infectious_days=4))
        return je.Problem(model, je.Supply(10), initial_infected=100, days=28, step=0.25, **changes)

    paths = np.outer([-0.6, 0.5], np.ones(4))
    draws = {"drift.every": [7.0, 7.0], "drift.path": paths}
    problem = je.with_draws(on_network(drift=je.Drift(SD)), draws, count=2)
    expected = np.asarray(je.simulate(problem, je.Uniform()).losses)
    assert expected[1] > 2 * expected[0]
    runs = je.play(problem, je.Uniform(), network, runs=40).infected_fraction
    assert runs.reshape(20, 2).mean(axis=0) == approx(expected, abs=0.02)
    assert not je.validate(problem, je.Uniform(), network, runs=40).summary["model_is_off"]
    chosen = je.solve(problem, je.OnGraph(network, runs=20))
    assert len(chosen.trajectory.losses) == 2
    with pytest.raises(je.InputError, match="region_sd"):
        on_network(drift=je.Drift(SD, region_sd=0.1))
