"""One plan for many draws, and planning again from a later day."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import minimize

import jaxepi as je
from jaxepi.control.lowered.rollout import replay
from jaxepi.control.lowered.stages import lower
from jaxepi.results.uncertainty import uncertainty_figures

from . import cases, independent, winter
from .cases import approx

UNCERTAIN = winter.FOLDER / "winter_uncertain.toml"
DRAWS = pd.read_csv(winter.FOLDER / "draws.csv").to_numpy()
R0 = np.array([2.0, 2.5, 3.2, 2.2, 2.8])


def outbreak(r0):
    return cases.problem(cases.model("vaccination", r0=r0))


def in_draws(doses, strength, draws=DRAWS):
    plans = (np.broadcast_to(part, (len(draws), *part.shape)) for part in (doses, strength))
    return winter.run(*plans, beta=draws[:, :1], stay=draws[:, 1:])


def test_each_draw_runs_as_numpy_does_whatever_the_chunks():
    plan = je.Plan(
        np.tile([[0, 300, 200, 200], [0, 0, 0, 300]], (280, 1, 1)), np.full((280, 2), 0.2)
    )
    losses, _ = in_draws(*plan)
    changes = {"uncertainty.worst_share": 0.11, "uncertainty.memory_limit": 0.025}
    run = je.simulate(je.load_scenario(UNCERTAIN, changes).problem, plan)
    np.testing.assert_allclose(run.losses, losses, rtol=1e-10)
    worst = np.sort(losses)[::-1]
    assert run.loss == approx((worst[:4].sum() + 0.4 * worst[4]) / 4.4)
    assert run.states.sum(axis=(1, 2)) == approx([1e6] * 281)


@pytest.mark.parametrize(("memory_limit", "in_chunks"), [(1e5, False), (1e3, True)])
def test_draws_are_stepped_together_wherever_one_step_of_each_fits(memory_limit, in_chunks):
    stages = lower(je.with_draws(outbreak, {"r0": R0}, memory_limit=memory_limit))
    plan = jax.device_put(np.ones(stages.plan_shape))
    loops = str(jax.make_jaxpr(replay)(stages, plan)).count("scan[")
    assert (loops > 1) == in_chunks
    alone = [je.simulate(outbreak(r0), plan).loss for r0 in R0]
    assert jax.jit(replay)(stages, plan).loss == approx(np.mean(alone))


def test_draws_are_split_into_those_planned_for_and_those_kept_back():
    problem = je.with_draws(outbreak, {"r0": np.linspace(2, 3, 2000)})
    planned, unseen = (
        np.asarray(d.values[:, 0]) for d in (problem.uncertainty.draws, problem.uncertainty.unseen)
    )
    assert (len(planned), len(unseen), len({*planned, *unseen})) == (64, 1000, 1064)
    assert (problem.model.r0, planned.mean()) == (approx(2.5), approx(2.5, abs=1e-3))
    assert [leaf.shape for leaf in jax.tree.leaves(problem.uncertainty.draws.parts)] == [(64,)]


def test_ranges_are_spread_evenly_and_respect_what_a_key_can_be(town):
    ranges = {"disease.r0": {"uniform": [2, 3]}, "vaccination.efficacy": {"normal": [0.9, 0.2]}}
    changes = {"uncertainty.ranges": ranges, "uncertainty.count": 10}
    found = je.load_scenario(town, changes).problem.uncertainty
    assert sorted(np.floor(10 * (np.asarray(found.draws.values[:, 0]) - 2))) == [*range(10)]
    exact = stats.truncnorm(-4.5, 0.5, 0.9, 0.2)
    assert stats.kstest(found.unseen.values[:, 1], exact.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("disease.r0\n2\n-1\n3\n", "draw 2: disease.r0"),
        ("disease.ro\n2\n", "Did you mean 'r0'"),
        ("disease.r0\n2\nhigh\n", "needs numbers or percentages"),
        ("vaccination.per_day\n50\n90\n", "one plan needs one set of limits"),
        ("time.days\n50\n90\n", "cannot vary"),
        ("disease.r0\n", "there are no draws"),
    ],
)
def test_draws_that_cannot_be_are_refused(town, write, text, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(town, {"uncertainty.draws": str(write(text))})


def test_a_samplers_own_columns_are_left_out_and_a_key_that_draws_replace_gets_a_warning(
    town, write
):
    file = write(",chain,lp__,disease.r0,initial.recovered\n0,1,-5,2,10%\n1,1,-6,3,30%\n")
    with pytest.warns(je.InputWarning, match="'disease.r0' is set, but to no effect"):
        scenario = je.load_scenario(town, {"uncertainty.draws": str(file), "disease.r0": 4})
    assert "Left out the columns 'chain', 'lp__'" in scenario.notes[-1]
    assert scenario.problem.initial_state[2].sum() == approx(2000)


def test_what_cannot_allow_for_draws_says_so():
    problem = je.with_draws(outbreak, {"r0": R0})
    for refused in (lambda: je.solve(problem, je.QLearning()), lambda: je.make_env(problem)):
        with pytest.raises(je.InputError, match="'uncertainty'"):
            refused()
    with pytest.raises(je.InputError, match="'worst_share'"):
        je.solve(je.with_draws(outbreak, {"r0": R0}, worst_share=0.5), je.ProjectedGradient())


@pytest.mark.slow
@pytest.mark.thorough
def test_both_solvers_find_one_plan_where_the_eligible_differ_by_draw():
    problem = je.with_draws(outbreak, {"r0": R0})
    fast = je.solve(problem, je.ProjectedGradient(restarts=0))
    losses = [independent.replay(outbreak(r0), fast.allocation) for r0 in R0]
    assert (fast.status, fast.loss) == ("converged", approx(np.mean(losses)))
    assert je.solve(problem, je.InteriorPoint()).loss == approx(fast.loss, rel=3e-4)
    assert je.check_gradients(problem).passed


def distancing(r0):
    return je.Problem(
        cases.model("vaccination", r0=r0),
        initial_infected=20,
        days=60,
        step=1,
        decision_days=10,
        measures={"distancing": je.Measure(max_strength=0.8, total=15)},
        objective=je.Objective(squared_costs={"distancing": 0.01}),
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_the_worst_share_is_minimised_as_slsqp_does_it():
    losses = jax.jit(
        lambda x: jax.vmap(
            lambda r0: je.simulate(distancing(r0), je.Plan(0, x[:6, None].repeat(10, 0))).loss
        )(R0)
    )

    def room(x):
        return np.append(x[7:] + x[6] - losses(x), 15 - 10 * x[:6].sum())

    bounds = [(0, 0.8)] * 6 + [(0, 2)] * 6
    found = minimize(
        lambda x: x[6] + x[7:].sum() / 2.5,
        np.full(12, 0.2),
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    problem = je.with_draws(distancing, {"r0": R0}, worst_share=0.5, memory_limit=1e6)
    for hessian in ("blocks", "products"):
        solution = je.solve(problem, je.InteriorPoint(hessian=hessian, tolerance=1e-6, restarts=0))
        assert (solution.status, solution.loss) == ("converged", approx(found.fun, rel=1e-5))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_uncertain_winter_is_the_best_known_and_is_reported_honestly(cli, tmp_path):
    summary = cli("plan", UNCERTAIN, "--out", tmp_path, "--json").json
    result, found = xr.load_dataset(tmp_path / "result.nc"), summary["uncertainty"]
    plan = result["allocation"].values, result["strength"].values
    winter.check_supplies(*plan)
    losses, beds = in_draws(*plan)
    assert (summary["status"], summary["loss"]) == ("converged", approx(losses.mean()))
    assert losses.mean() == approx(0.002884038, rel=2e-4)  # A fifth of the solver's gap.
    assert beds.max() < 300.01
    averted = 1e6 * (in_draws(*(0 * part for part in plan))[0] - losses)
    assert found["averted"]["none"]["interval"] == approx(np.quantile(averted, [0.025, 0.975]))
    assert (found["breaches"], next(iter(found["influence"]["people in H"]))) == (
        None,
        "disease.beta",
    )
    ranked = stats.spearmanr(DRAWS[:, 0], beds.max(axis=1)).statistic
    assert found["influence"]["people in H"]["disease.beta"] == approx(ranked)
    assert 0.35 < found["caution"]["central_plan_breaches"][0]["chance"] < 0.65
    assert "none to spare" in (tmp_path / "report.html").read_text()

    ranges = {"disease.beta": {"lognormal": [np.log(0.03), 0.05]}}
    ranges["model.transitions.4.days"] = {"lognormal": [np.log(9), 0.1]}
    problem = je.load_scenario(
        winter.PATH, {"uncertainty.ranges": ranges, "uncertainty.count": 40}
    ).problem
    fresh = np.asarray(problem.uncertainty.unseen.values)
    (breach,) = uncertainty_figures(problem, None, {}, je.Plan(*plan))["breaches"]
    over = int(np.sum(in_draws(*plan, fresh)[1].max(axis=1) > 300.3))
    others = np.random.default_rng(0).lognormal(np.log([0.03, 9]), [0.05, 0.1], (4000, 2))
    chance = np.mean(in_draws(*plan, others)[1].max(axis=1) > 300.3)
    three_errors = 3 * np.sqrt(chance * (1 / 1000 + 1 / 4000))
    assert breach["chance"] == over / 1000 == approx(chance, abs=three_errors)
    assert breach["chance_interval"] == approx(stats.binomtest(over, 1000).proportion_ci())


@pytest.mark.slow
@pytest.mark.thorough
def test_the_past_is_as_it_was_and_its_stock_is_gone():
    done = np.zeros((120, 1, 3))
    done[:, 0, 2] = 90  # More than a day's supply, and on after plan_from too.
    supply = je.Supply(80, stock=1500, max_rate=0.1)
    problem = cases.problem("vaccination", supply, plan_from=10, history=done)
    solution = je.solve(problem, je.ProjectedGradient(restarts=0))
    given = np.asarray(solution.allocation)
    np.testing.assert_array_equal(given[:20], done[:20])
    assert given[20:].sum() / 2 == approx(600)
    free = cases.problem("vaccination", je.Supply(90, max_rate=0.1))
    assert (solution.status, solution.loss) == (
        "converged",
        approx(independent.replay(free, given)),
    )
    later = dict(
        zip(problem.model.compartments[1:], solution.trajectory.states[20, 1:], strict=True)
    )
    rest = cases.problem(
        "vaccination",
        je.Supply(80, stock=600, max_rate=0.1),
        initial=later,
        initial_infected=None,
        days=50,
    )
    so_far = solution.trajectory.infections[:20].sum() / 10_000
    assert je.simulate(rest, given[20:]).loss + so_far == approx(solution.loss)
    assert (
        abs(
            je.loss_and_gradient(rest, given[20:])[1] - je.loss_and_gradient(problem, given)[1][20:]
        ).max()
        < 1e-15
    )


def test_periods_start_where_the_plan_does_and_totals_count_the_past():
    masks = {"masks": je.Measure(max_strength=0.5, total=6)}
    problem = cases.problem(
        "vaccination", measures=masks, decision_days=5, plan_from=3, history=je.Plan(7, [0.8])
    )
    run = je.simulate(problem, je.Controller(strength=lambda time, people: {"masks": 1}))
    assert run.strength[:28:2, 0] == approx([0.8] * 3 + [0.5] * 5 + [0.22] * 5 + [0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.plan_from": 10.2}, "not a whole number of steps"),
        ({"time.plan_from": 61}, "plan_from must be"),
        ({"time.plan_from": "2031-01-05"}, "needs a time.start_date"),
        ({"time.history": "missing.csv"}, "time: history: .*missing.csv"),
    ],
)
def test_a_past_that_cannot_be_is_refused(town, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(town, changes)


def test_a_history_ends_where_its_rows_do_and_overdrawn_stock_gets_a_warning(town, write):
    file = write("day,group,amount\n0,old,50\n6,old,70\n", "done.csv")
    with pytest.warns(je.InputWarning, match="used 120 units, but only 100"):
        scenario = je.load_scenario(town, {"time.history": str(file), "vaccination.stock": 100})
    assert np.sum(~scenario.problem.planned) == 14


@pytest.mark.slow
@pytest.mark.thorough
def test_a_fit_to_four_weeks_is_planned_for_with_the_past_as_it_was(cli, tmp_path):
    folder = shutil.copytree(winter.FOLDER, tmp_path / "winter")
    path = folder / "week_4.toml"
    fitted = cli("fit", path, "--out", folder / "fit", "--quick", "--json").json["parameters"]
    assert fitted["disease.beta"]["interval"][0] < 0.0315 < fitted["disease.beta"]["interval"][1]
    # `jaxepi plan` would treble the time with its report. The demo's test runs it after a fit.
    problem = je.load_scenario(path, {"uncertainty.count": 3}).problem
    solution = je.solve(problem, je.InteriorPoint(restarts=0))
    doses, strength = map(np.asarray, solution.plan)
    winter.check_supplies(doses, strength)
    assert (doses[:56].sum() / 2, strength[0].tolist()) == (approx(28 * 1500), approx([0.17, 0.1]))
    losses, beds = in_draws(doses, strength, np.asarray(problem.uncertainty.draws.values))
    assert (solution.status, solution.loss) == ("converged", approx(losses.mean()))
    assert beds[:, 92:104].max() < 300.01 < beds.max()  # At other times, one draw is held to it.
    assert beds.max(axis=1).min() < 300.01
