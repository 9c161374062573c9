"""The short cuts for many draws, many unknowns and long sweeps lose nothing that matters."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._workers import pool
from jaxepi.solvers import status
from jaxepi.solvers.augmented_lagrangian import working_set
from jaxepi.sweeps import lines
from jaxepi.sweeps.points import Points
from jaxepi.sweeps.programs import WORST_OPTIMUM, Task
from jaxepi.sweeps.run import _chunks_of_rows

from . import cases, winter
from .cases import approx


def winter_with(draws, folder, beds=300):
    path = folder / "draws.csv"
    pd.DataFrame(draws, columns=["disease.beta", "model.transitions.4.days"]).to_csv(
        path, index=False
    )
    changes = {"uncertainty.draws": str(path), "constraints.1.at_most": beds}
    return je.load_scenario(winter.FOLDER / "winter_uncertain.toml", changes).problem


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_working_set_of_draws_gives_the_optimum_of_them_all(tmp_path, monkeypatch):
    """The faster a draw spreads, the shorter its stay, so that no one draw is the worst."""
    spread, other = np.random.default_rng(5).standard_normal((2, 40))
    draws = np.c_[0.03 * np.exp(0.08 * spread), 9 * np.exp(0.3 * (0.15 * other - spread))]
    problem = winter_with(draws, tmp_path)
    assert working_set.needs_working_set(problem)
    few = je.solve(problem)

    plans = (np.broadcast_to(part, (40, *part.shape)) for part in few.plan)
    losses, beds = winter.run(*plans, beta=draws[:, :1], stay=draws[:, 1:])
    winter.check_supplies(*map(np.asarray, few.plan))
    assert few.status == "converged"
    assert few.loss == approx(losses.mean())
    assert beds.max() == approx(300, rel=2e-4)

    monkeypatch.setattr(working_set, "_LEAST_THINNING", 1000)
    jax.clear_caches()
    every = je.solve(problem)
    jax.clear_caches()
    assert 10 * few.iterations < every.iterations  # The one counts rounds.
    assert few.loss == approx(every.loss, rel=3e-4)
    assert few.prices.constraints[0] == approx(every.prices.constraints[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_optimal_loss_of_many_draws_has_the_slope_of_two_solves():
    r0 = np.random.default_rng(1).uniform(1.6, 2.6, 24)

    def loss(infected):
        def drawn(r0):
            return je.Problem(
                je.standard_model(cases.population(), r0=r0, infectious_days=4),
                measures={"distancing": je.Measure(max_strength=0.7)},
                objective=je.Objective(squared_costs={"distancing": 0.05}),
                constraints=[je.Limit(people_in="infectious", at_most=500)],
                initial_infected=infected,
                days=56,
                step=1,
                decision_days=7,
            )

        problem = je.with_draws(drawn, {"r0": r0})
        assert working_set.needs_working_set(problem)
        return je.solve(problem).loss

    assert jax.grad(loss)(20.0) == approx((loss(21.0) - loss(19.0)) / 2, rel=0.02)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_country_under_a_limit_on_beds_stops_near_the_best_known(shared, cli, tmp_path):
    path = shared / "reference/country/country.toml"
    best = json.loads(path.with_name("expected.json").read_text())["country"]["best_known"]
    summary = cli("plan", path, "--out", tmp_path, "--json").json
    assert summary["status"] == "converged" and summary["iterations"] < 500
    assert summary["loss"] <= 1.001 * best
    assert "levelled off" in summary["gap_meaning"]
    assert summary["constraints"][0]["price"] is None
    scored = cli("evaluate", path, "--plan", tmp_path, "--json").json
    assert scored["feasible"] and scored["constraints"][0]["value"] <= 500.05
    doses = np.asarray(je.read_plan(tmp_path, je.load_scenario(path).problem).allocation)
    np.testing.assert_allclose(doses, doses[::7].repeat(7, axis=0), rtol=1e-6, atol=1e-3)


def test_lines_follow_the_longest_axis_in_order_and_leave_out_what_is_done():
    columns = {"disease.r0": [3, 1, 2], "vaccination.per_day": [5, 6], "time.days": [*range(9, 13)]}
    points = Points(columns, is_grid=True)
    assert sorted(points.lines().ravel()) == [*range(24)]
    for line in points.lines():
        assert [points[at]["disease.r0"] for at in line] == [1, 2, 3]
        assert (
            len({(points[at]["vaccination.per_day"], points[at]["time.days"]) for at in line}) == 1
        )
    assert not list(lines.stretches(points, np.zeros(24, bool)))
    finished = np.arange(200) % 5 == 0
    parts = list(lines.stretches(Points({"disease.r0": [*range(200)]}, is_grid=True), finished))
    assert np.concatenate(parts).tolist() == np.flatnonzero(~finished).tolist()
    assert list(map(len, parts)) == [54, 53, 53]
    assert Points({"disease.r0": [1, 2]}, is_grid=False).lines().shape == (2, 1)


@pytest.mark.parametrize(
    ("fault", "at", "searched"),
    [
        (None, None, {0, 10, 19}),
        ("stalls", 4, {0, 4, 10, 19}),
        ("stalls", 10, set(range(20))),
        ("misses", 19, set(range(20))),
        ("has two optima", 0, set(range(20))),
    ],
)
def test_restarts_are_spared_only_where_three_searches_show_no_need(fault, at, searched):
    def solved(tasks, lanes, in_line=False):
        rows = {}
        for point, task in tasks.items():
            once = task.solver.restarts == 0
            wrong = fault if point == at else None
            rows[point] = {
                "code": status.STALLED if once and wrong == "stalls" else status.CONVERGED,
                "loss": 1.01 if once and wrong == "misses" else 1.0,
                WORST_OPTIMUM: 1.01 if wrong == "has two optima" else 1.0,
                "searched": not once,
            }
        return rows

    def searched_by(solver):
        def work(chunk, stop):
            return chunk.search(dict.fromkeys(chunk.points, Task(None, solver, None, 1)), solved)

        points = Points({"disease.r0": [*range(20)]}, is_grid=True)
        with pool(work, None, 2) as workers:
            chunks = list(_chunks_of_rows(workers, points, np.ones(20, bool), [np.arange(20)], 4))
        rows = [pair for chunk in chunks for pair in chunk.items()]
        assert sorted(point for point, _ in rows) == [*range(20)]
        assert max(map(len, chunks)) == 4
        return {point for point, row in rows if row["searched"]}

    assert searched_by(je.ProjectedGradient()) == searched
    assert searched_by(je.ProjectedGradient(restarts=12)) == set(range(20))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_long_sweep_has_the_losses_of_full_searches(town):
    r0 = np.random.default_rng(0).permutation(np.linspace(1.5, 3.5, 64))
    found = je.sweep(town, {"disease.r0": r0}, threads=2)
    alone = [je.solve(cases.problem(cases.model("vaccination", r0=each))) for each in r0]
    np.testing.assert_allclose(found["loss"], [each.loss for each in alone], rtol=2e-4)
    assert 3 * found["iterations"].sum() < sum(int(each.iterations) for each in alone)
    assert not {WORST_OPTIMUM, lines.ONE_WILL_DO} & set(found)


@pytest.mark.parametrize(("count", "size", "in_line"), [(128, 1, 122), (127, 1, 0), (128, 4, 0)])
def test_only_neighbours_on_a_dense_line_start_from_each_other(count, size, in_line):
    runs = []

    def solved(tasks, lanes, in_line=False):
        runs.extend([list(tasks)] if in_line else [])
        return {at: {"code": status.CONVERGED, "loss": 1, WORST_OPTIMUM: 1} for at in tasks}

    def work(chunk, stop):
        task = Task(None, je.ProjectedGradient(), None, 1)
        return chunk.search(dict.fromkeys(chunk.points, task), solved)

    r0 = np.random.default_rng(0).permutation(count)
    points = Points({"disease.r0": r0.tolist()}, is_grid=True)
    wanted = np.ones(count, bool)
    stretches = list(lines.stretches(points, ~wanted))
    with pool(work, None, 2) as workers:
        chunks = list(_chunks_of_rows(workers, points, wanted, stretches, size))
    assert sorted(point for chunk in chunks for point in chunk) == [*range(count)]
    assert sum(map(len, runs)) == in_line
    # A gap of 2 passes over the middle of a stretch, which has been solved already.
    assert all({*np.diff(r0[run])} <= {1, 2} for run in runs)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("coarsen", [1, 40])
def test_a_start_between_neighbours_leads_to_the_same_loss_sooner(town, coarsen):
    town.write_text(cases.TOWN.replace("vaccination", "testing").replace("= 0.1", "= 1"))
    changes = {"time.step": 0.025, "testing.per_day": 1500}
    scenario = je.load_scenario(town, changes | {"solver.coarsen": coarsen})
    r0 = np.linspace(2, 3, 128)
    some = slice(1, -1, 6)  # None of the points that are searched in full.
    with pytest.warns(je.InputWarning, match="not over"):
        found = je.sweep(scenario, {"disease.r0": r0}, threads=2).isel({"disease.r0": some})
    once = je.ProjectedGradient(coarsen=coarsen, restarts=0)
    alone = [je.solve(scenario.replace({"disease.r0": each}).problem, once) for each in r0[some]]
    np.testing.assert_allclose(found["loss"], [each.loss for each in alone], rtol=2e-4)
    assert (found["gap"] <= 2e-4).all()
    assert found["iterations"].sum() < 0.8 * sum(int(each.iterations) for each in alone)
