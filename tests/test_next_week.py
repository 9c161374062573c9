"""A week's counts and history are new data and not a new shape. The padding changes no result."""

import shutil

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxepi as je
from jaxepi.control.plan import ahead, with_empty_past, with_history
from jaxepi.fitting.estimate import Options, draw_points
from jaxepi.forecasting.calendar import Calendar
from jaxepi.forecasting.outlook import outlook
from jaxepi.scenario.counts.build_fit import FitData, fit_inputs
from jaxepi.scenario.load import load_certain

from . import cases
from .commands import in_one_process

DAYS = 133
DEMO = cases.ROOT / "examples/demo"


def replanned(day, limits=True, **options):
    """Doses from a stock, after a history that has used some of everything."""
    model = je.VaccinationModel(cases.population(), r0=1.4, infectious_days=7)
    supply = je.Supply(30, stock=1200, deliveries=[0] * 105 + [300], min_rate=1e-4)
    history = je.Plan(np.array([4.0, 3.0, 1.0]))
    if limits:
        options |= {
            "measures": {"masks": je.Measure(max_strength=0.5, total=20)},
            "constraints": [
                je.Limit(flow="infection", at_most=25),
                je.Coverage("vaccination", at_least=[0, 0, 0.1], by_day=119),
            ],
            "decision_days": 7,
        }
        history = history._replace(strength={"masks": np.where(np.arange(DAYS) > 9, 0.15, 0)})
    timing = {"days": DAYS, "step": 1, "plan_from": day, "history": history}
    return je.Problem(model, supply, initial_infected=5, discount=0.999, **timing, **options)


@pytest.mark.parametrize("day", [0, 30, 100])
def test_a_history_is_put_before_a_plan_without_compiling(day, caplog):
    problem = replanned(day)
    random = np.random.default_rng(day)
    plan = jax.device_put(je.Plan(random.random((DAYS, 1, 3)), random.random((DAYS, 1))))
    with jax.log_compiles():
        whole = with_history(problem, plan)
        emptied = with_empty_past(problem, ahead(problem, plan))
    assert "Compiling" not in caplog.text
    for given, done, joined, rest in zip(plan, problem.history[1:], whole, emptied, strict=True):
        assert isinstance(joined, jax.Array)
        np.testing.assert_array_equal(joined, np.concatenate([done[:day], given[day:]]))
        np.testing.assert_array_equal(rest, np.concatenate([0 * done[:day], given[day:]]))


def without_padding(problem):
    first = int(np.sum(~problem.planned))
    exact = problem.grid.planning_from(first, padded=False)
    assert problem.grid.earliest < first
    return eqx.tree_at(lambda each: each.grid, problem, exact)


def shapes(problem):
    leaves, structure = jax.tree.flatten(problem)
    return structure, [leaf.shape for leaf in leaves]


def assert_alike(ours, theirs, rtol=1e-10):
    for own, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(own, other, rtol=rtol, atol=1e-12)


def test_the_weeks_of_a_quarter_have_one_shape():
    def on(day):
        return shapes(replanned(day, drift=je.Drift(0.05)))

    assert on(7) == on(42) == on(91) != on(98) == on(126)
    assert on(10) == on(45) != on(42)


@pytest.mark.parametrize("day", [24, pytest.param(101, marks=pytest.mark.slow)])
def test_a_rule_runs_as_it_would_with_no_padding(day):
    problem = replanned(day)
    for rule in (je.MostContactsFirst(), je.Threshold(switch_on=12, switch_off=6)):
        assert_alike(je.simulate(problem, rule), je.simulate(without_padding(problem), rule))


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["costates", "autodiff"])
def test_the_gradient_is_that_with_no_padding(adjoint):
    problem = replanned(24)
    plan = je.Plan(2.0, {"masks": 0.1})
    found = je.loss_and_gradient(problem, plan, adjoint)
    assert_alike(found, je.loss_and_gradient(without_padding(problem), plan, adjoint))
    assert not found[1].allocation[:24].any() and found[1].allocation[24].all()


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (je.InteriorPoint(restarts=0), {}),
        (je.AugmentedLagrangian(restarts=0), {}),
        (je.ProjectedGradient(restarts=0), {"limits": False}),
        (je.ProjectedGradient(restarts=0), {"limits": False, "decision_days": 7}),
    ],
)
def test_the_optimum_and_its_prices_are_those_with_no_padding(solver, options):
    problem = replanned(24, **options)
    found, exact = (je.solve(each, solver) for each in (problem, without_padding(problem)))
    assert found.status == exact.status
    assert float(found.loss) == approx(float(exact.loss), rel=1e-4)
    assert_alike(found.prices, exact.prices, rtol=0.02)
    assert not found.marginal_value[:24].any()
    assert_alike(found.marginal_value[24], exact.marginal_value[24], rtol=0.02)
    np.testing.assert_array_equal(found.allocation[:24], exact.allocation[:24])


def test_a_fitted_drift_has_one_shape_however_long_it_is():
    def futures(knots):
        path = np.random.default_rng(0).normal(0, 0.1, (20, knots))
        draws = {"drift.every": np.full(20, 7.0), "drift.path": path}
        problem = replanned(7 * knots, limits=False, drift=je.Drift(0.05))
        return shapes(je.with_draws(problem, draws, count=20))

    assert futures(3) == futures(4)


def test_the_futures_of_a_drift_are_the_same_when_its_numbers_are_traced():
    def means(sd):
        return replanned(24, limits=False, drift=je.Drift(sd)).uncertainty.draws.values

    assert_alike(jax.jit(means)(0.05), means(0.05))


def test_padded_counts_are_not_fitted_and_leave_the_last_ones_incomplete():
    changes = {"fit.as_of": 34, "fit.observe.admissions.complete": [0.9, 0.5]}
    inputs = fit_inputs(load_certain(DEMO / "demo.toml", changes))
    values = {"disease.beta": 0.03, "initial.infectious.2": 2.0}
    (plain,), (padded,) = (build(**values)[1] for build in (inputs.build, inputs.padded))
    assert (len(plain.days), len(padded.days)) == (35, 92)
    for name in ("days", "values", "period", "complete"):
        np.testing.assert_array_equal(getattr(padded, name)[-35:], getattr(plain, name))
    assert not padded.until[:-35].any() and np.all(padded.until[-35:] >= 35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_a_forecast_that_reaches_the_next_quarter_compiles_nothing(tmp_path, caplog):
    folder = shutil.copytree(DEMO, tmp_path / "city")
    dates = pd.date_range("2031-11-03", periods=70)
    pd.DataFrame({"date": dates, "admissions": 30}).to_csv(folder / "admissions.csv", index=False)
    data = FitData.of(load_certain(folder / "demo.toml"))

    def days_of_rt(as_of):
        inputs = data.inputs(as_of)
        model = draw_points(inputs.padded, inputs.priors, Options("laplace", draws=16))
        return len(outlook(model, Calendar.after(model.series, inputs.start_date), 0).rt.days)

    assert days_of_rt(62) < 91
    with jax.log_compiles():
        assert days_of_rt(69) > 91
    assert "_run_all" not in caplog.text


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("quick", "drift"),
    [
        ("--quick", False),
        pytest.param("--quick", True, marks=pytest.mark.thorough),
        pytest.param("--set fit.draws=200", False, marks=pytest.mark.thorough),
    ],
)
def test_next_weeks_fit_and_plan_compile_nothing(tmp_path, quick, drift):
    folder = shutil.copytree(DEMO, tmp_path / "city")
    counts = pd.read_csv(DEMO / "admissions.csv")
    scenario = f"{folder}/demo.toml --set time.history=done"
    if drift:
        scenario += " --set disease.drift.sd=0.01"

    def week(day):
        counts[:day].to_csv(folder / "admissions.csv", index=False)
        done = folder / "done"
        done.mkdir(exist_ok=True)
        days = np.arange(day)
        doses = {"day": days, "resource": "vaccination", "group": "65+", "amount": 500.0 + day}
        pd.DataFrame(doses).to_csv(done / "plan.csv", index=False)
        measures = {"day": days, "measure": "schools", "strength": day / 1000}
        pd.DataFrame(measures).to_csv(done / "measures.csv", index=False)
        now = f"{scenario} --set time.plan_from={day} --force"
        lines = [f"fit {now} {quick} --out {folder}/fit", f"plan {now} --out {folder}/plan"]
        fit, plan = in_one_process(lines, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))
        assert (fit["series"]["admissions"]["counts"], plan["plan_from"]) == (day, day)
        return set((tmp_path / "cache").glob("jit_*"))

    kept = week(35)
    assert kept and week(42) == kept


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_a_sweep_over_the_first_day_has_the_figures_of_single_solves(town):
    scenario = je.load_scenario(town, {"time.plan_from": 5, "solver.restarts": 0})
    days = [0, 5, 12]
    swept = je.sweep(scenario, {"time.plan_from": days})
    for at, day in enumerate(days):
        alone = je.solve(scenario.replace({"time.plan_from": day}).problem, scenario.solver)
        assert float(swept["loss"][at]) == approx(float(alone.loss), rel=1e-4)
        total = float(alone.outcomes["infections"].total)
        assert float(swept["infections"][at]) == approx(total, rel=1e-3)
