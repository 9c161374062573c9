import functools
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import jaxepi as je
from jaxepi import limits
from jaxepi.control.lowered.run_on import steps_after
from jaxepi.control.plan import as_plan
from jaxepi.sweeps import batches, memory, programs

from . import cases, dask_cluster
from .cases import approx

GRID = {"disease.r0": [1.5, 2.0, 2.5, 3.0], "vaccination.per_day": [40, 80]}
# One batch size throughout, so that the tests share one compiled program.
PAIRS = {"batch_size": 2, "threads": 2}


@pytest.fixture(scope="module")
def alone():
    """The grid's losses, each solved by itself."""
    problems = [
        cases.problem(cases.model("vaccination", r0=r0), cases.supply("vaccination", per_day=doses))
        for r0 in GRID["disease.r0"]
        for doses in GRID["vaccination.per_day"]
    ]
    return np.reshape([je.solve(problem).loss for problem in problems], (4, 2))


def test_a_grid_agrees_with_single_solves_and_compiles_once(town, alone, caplog):
    with caplog.at_level("WARNING"):
        jax.config.update("jax_log_compiles", True)
        try:
            result = je.sweep(town, GRID, **PAIRS)
        finally:
            jax.config.update("jax_log_compiles", False)
    assert sum("Compiling jit(advance)" in record.message for record in caplog.records) == 1
    assert result["loss"].dims == tuple(GRID)
    np.testing.assert_allclose(result["loss"], alone, rtol=1e-5)
    assert (result["loss"] <= result["uniform_loss"]).all()
    assert (result["status"] == "converged").all()


def test_a_batch_iterates_with_no_transfer(town):
    scenario, devices = je.load_scenario(town), tuple(jax.local_devices())
    points = (scenario.replace({"disease.r0": r0}) for r0 in (2, 3))
    batch = programs.stack(
        [programs.Task(s.problem, s.solver, None, 730) for s in points], True, devices
    )
    begin, advance = (programs.batched(f, devices) for f in (programs.begin, programs.advance))
    state = advance(batch, begin(batch))
    with jax.transfer_guard("disallow"):
        state = advance(batch, state)
    assert state.iteration.tolist() == [2 * programs.STRIDE] * 2


def test_threads_that_arrive_together_build_one_program(monkeypatch):
    built = []

    @functools.cache
    def slowly(function, devices, options):
        built.append(function)
        time.sleep(0.05)
        return function

    monkeypatch.setattr(batches, "batched", slowly)
    with ThreadPoolExecutor(4) as pool:
        run = batches.Batches({}, object(), 1, True)._run
        results = list(pool.map(run, [abs] * 4, [-3] * 4))
    assert (results, built) == ([3] * 4, [abs])


def test_a_failing_scenario_gets_its_own_status(town, alone, write):
    samples = write("disease.r0;vaccination.per_day\n1,5;40\n-1;40\n900;40\n3;80\n2;40\n")
    with pytest.warns(je.InputWarning, match="2 of 5 scenarios"):
        result = je.sweep(town, samples=samples, **PAIRS)
    assert list(result["status"][1:3]) == ["invalid", "step-too-long"]
    assert "disease.r0" in result["message"][1].item()
    np.testing.assert_allclose(result["loss"][[0, 3, 4]], alone[[0, 3, 1], [0, 1, 0]], rtol=1e-5)


@pytest.mark.filterwarnings(
    "ignore:.*stopped short", "ignore:Status stalled", "ignore:.*is set, but"
)
def test_a_batch_is_refilled_while_a_slow_scenario_goes_on(town, monkeypatch):
    scenario, seen = je.load_scenario(town, {"solver.tolerance": 0}), []
    refilled = programs.refilled

    def recorded(lanes, others, sources, devices):
        seen.append(sources.tolist())
        return refilled(lanes, others, sources, devices)

    monkeypatch.setattr(programs, "refilled", recorded)
    points = {"solver.tolerance": [0, 1, 1, 1], "disease.r0": [2.5, 2.6, 2.7, 2.8]}
    result = je.sweep(scenario, samples=points, batch_size=2, threads=1)
    assert seen[0] == [-1, 0]
    assert len(seen) == 2
    for at, values in enumerate(zip(*points.values(), strict=True)):
        one = scenario.replace(dict(zip(points, values, strict=True)))
        assert result["loss"][at] == approx(je.solve(one.problem, one.solver).loss)


def test_a_fixed_plan_is_scored_against_each_optimum(town, alone):
    plan = je.solve(cases.problem("vaccination")).allocation
    result = je.sweep(town, {"disease.r0": GRID["disease.r0"]}, plan=plan, **PAIRS)
    expected = [
        je.simulate(cases.problem(cases.model("vaccination", r0=r0)), plan).loss
        for r0 in GRID["disease.r0"]
    ]
    np.testing.assert_allclose(result["loss"], expected, rtol=1e-10)
    np.testing.assert_allclose(result["optimal_loss"], alone[:, 1], rtol=1e-5)
    assert abs(result["regret"][2]) < 1e-6 < result["regret"][0]


def test_a_fixed_plan_beyond_the_swept_supply_is_pointed_out(town):
    plan = je.solve(cases.problem("vaccination")).allocation
    with pytest.warns(je.InputWarning) as caught:
        result = je.sweep(town, {"vaccination.per_day": [20, 40, 80, 160]}, plan=plan, **PAIRS)
    assert np.ptp(result["loss"].values) == approx(0)
    told = " ".join(str(warning.message) for warning in caught)
    assert "'vaccination.per_day' does not change its loss" in told
    assert "beats the optimised one in 2 of 4" in told


def test_keys_that_change_shapes_or_the_population_can_vary(town):
    grid = {"population.people": [10_000, 20_000], "time.days": [30, 60]}
    result = je.sweep(town, grid, plan=je.Uniform(), optimise=False)
    for people, days in [(10_000, 60), (20_000, 30)]:
        point = dict(zip(grid, (people, days), strict=True))
        expected = je.simulate(je.load_scenario(town, point).problem, je.Uniform()).loss
        assert result["loss"].sel(point).item() == approx(expected)


def test_batches_shrink_to_keep_under_the_memory_limit(town, monkeypatch):
    stack, sizes = programs.stack, {}

    def recorded(tasks, *rest):
        sizes[tasks[0].problem.steps] = len(tasks)
        return stack(tasks, *rest)

    monkeypatch.setattr(programs, "stack", recorded)
    limit = 8.5 * memory.scenario_bytes(cases.problem("vaccination"), None, True)
    grid = {"time.days": [60, 120], "disease.r0": np.linspace(1, 3, 8)}
    je.sweep(town, grid, plan=je.Uniform(), optimise=False, threads=2, memory_limit=limit)
    assert sizes == {120: 4, 240: 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "solver"),
    [
        ("testing_and_vaccination", {}),
        ("deaths_by_age", {"solver.restarts": 0}),
        ("two_doses", {"solver.name": "neural", "solver.r0_range": [1.5, 2]}),
    ],
)
@pytest.mark.thorough
def test_the_memory_estimate_covers_what_xla_allocates(example, solver):
    scenario = je.load_scenario(Path(__file__).parents[1] / f"examples/{example}.toml", solver)
    problem, devices = scenario.problem, tuple(jax.local_devices())
    task = programs.Task(problem, scenario.solver, as_plan(problem, 0.0), steps_after(problem))
    batch = programs.stack([task] * 2, True, devices)
    shapes = eqx.filter_eval_shape(programs.batched(programs.begin, devices), batch)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def allocated(program, *rest):
        lowered = programs.batched(program, devices).lower(batch, *rest)
        found = lowered.compile().compiled.memory_analysis()
        arrays = found.argument_size_in_bytes + found.output_size_in_bytes
        return (arrays + found.temp_size_in_bytes - found.alias_size_in_bytes) / 2

    solving = max(allocated(programs.begin), allocated(programs.advance, state))
    assert solving < memory.scenario_bytes(problem, scenario.solver, True)
    assert allocated(programs.score) < memory.scenario_bytes(problem, None, True)


def test_a_file_that_was_briefly_missing_is_tried_again(town, tmp_path):
    groups, moved = tmp_path / "groups.csv", tmp_path / "late.csv"
    grid = {"population.groups": ["late.csv", "groups.csv"]}
    options = {"plan": je.Uniform(), "optimise": False, "out": tmp_path / "out", "threads": 1}
    with pytest.warns(je.InputWarning, match="no such file"):
        assert list(je.sweep(town, grid, **options)["status"]) == ["invalid", "fixed-rule"]
    moved.write_bytes(groups.read_bytes())
    for _ in range(2):
        losses = je.sweep(town, grid, **options)["loss"].values
        assert losses[0] == approx(losses[1])
    moved.write_text("group,size\nyoung,1\nadult,5000\nold,3000\n")
    with pytest.raises(je.InputError, match="changed: data files"):
        je.sweep(town, grid, **options)


def test_the_command_writes_its_files_and_refuses_changed_inputs(cli, town, tmp_path, alone):
    out = tmp_path / "out"
    varied = ["--vary", "disease.r0=1.5:3:4", "--vary", "vaccination.per_day=40,0.8%"]
    command = "sweep", town, "--out", out, *varied, "--batch-size", 2
    assert cli(*command, "--json").json["statuses"] == {"converged": 8}
    table = pd.read_csv(out / "sweep.csv")
    assert list(table)[:3] == [*GRID, "loss"]
    np.testing.assert_allclose(table["loss"], alone.ravel(), rtol=1e-5)
    np.testing.assert_allclose(je.load_result(out)["loss"], alone, rtol=1e-5)
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "changed: scenario" in cli(*command, "--set", "time.discount=0.9").err
    (tmp_path / "groups.csv").write_text("group,size\nyoung,2001\nadult,5000\nold,3000\n")
    assert "changed: data files" in cli(*command).err
    assert cli(*command, "--force").code == 0
    assert "Did you mean 'r0'" in cli("sweep", town, "--out", out, "--vary", "disease.ro=1,2").err


def _command(town, out, count, *more):
    varied = "--vary", f"disease.r0=1.5:3:{count}"
    return [sys.executable, "-m", "jaxepi", "sweep", str(town), "--out", str(out), *varied, *more]


@pytest.mark.slow
@pytest.mark.thorough
def test_a_killed_sweep_on_two_devices_resumes_with_nothing_lost_or_repeated(town, tmp_path):
    out, settings = tmp_path / "out", os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    process = subprocess.Popen(_command(town, out, 32, "--batch-size", "1"), env=settings)
    while not list(out.glob("batches/batch-*")):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.wait()
    saved = {path: path.stat().st_mtime_ns for path in out.glob("batches/batch-*")}
    assert all(len(pd.read_json(path).columns) == 8 for path in saved)
    seen, grid = [], {"disease.r0": [float(f"{r0:.12g}") for r0 in np.linspace(1.5, 3, 32)]}
    resumed = je.sweep(town, grid, out=out, progress=lambda done, _: seen.append(done), **PAIRS)
    assert 0 < 8 * len(saved) < seen[0] <= seen[-1] == 32
    assert sum(len(pd.read_json(path).columns) for path in out.glob("batches/batch-*")) == 32
    assert all(path.stat().st_mtime_ns == when for path, when in saved.items())
    xr.testing.assert_allclose(resumed["loss"], je.sweep(town, grid, **PAIRS)["loss"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.thorough
def test_dask_agrees_and_a_killed_worker_costs_only_time(town, tmp_path, alone, cluster):
    address, victim = cluster
    with Client(address, timeout=60) as client:
        client.wait_for_workers(2, timeout=60)
        options = {"scheduler": client, "batch_size": 1, "progress": lambda *_: victim.kill()}
        result = je.sweep(je.load_scenario(town), GRID, **options)
    assert victim.wait(timeout=10) == -signal.SIGKILL
    np.testing.assert_allclose(result["loss"], alone, rtol=1e-8)

    remote = "--scheduler", address, "--batch-size", "1", "--json"
    command = _command(town, tmp_path / "out", 4, *remote)
    ran = subprocess.run(command, capture_output=True, timeout=300)
    assert ran.returncode == 0, ran.stderr
    assert [row["loss"] for row in json.loads(ran.stdout)["rows"]] == approx(alone[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("address", ["tcp://{}:{}", "tpc://{}:{}"])
@pytest.mark.thorough
def test_an_unreachable_scheduler_gets_one_line(town, tmp_path, address):
    command = _command(
        town, tmp_path / "out", 2, "--scheduler", address.format(*dask_cluster.free_address())
    )
    # The command's own process, with less patience.
    impatient = "from jaxepi import _workers; _workers._CONNECT_SECONDS = 1\n"
    command[1:3] = "-c", impatient + "from jaxepi.cli.app import main; main()"
    ran = subprocess.run(command, capture_output=True, text=True, timeout=120)
    told = [line for line in ran.stderr.splitlines() if not line.endswith(" s]")]  # Not progress.
    assert (ran.returncode, len(told)) == (2, 1), ran.stderr
    assert "No Dask scheduler answers at" in ran.stderr


def test_a_client_that_only_submits_leaves_the_gpu_alone(cli, town, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", settings := {})
    cli("sweep", town, "--out", tmp_path, "--scheduler", "unused")
    assert settings["JAX_PLATFORMS"] == "cpu"


def test_a_sweeps_own_options_for_the_compiler_change_no_result(town, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    r0 = np.linspace(1.5, 3, limits.cores() + 1)
    found = je.sweep(town, {"disease.r0": r0}, plan=je.Uniform(), optimise=False)
    problems = [cases.problem(cases.model("vaccination", r0=each)) for each in r0]
    expected = [je.simulate(problem, je.Uniform()).loss for problem in problems]
    np.testing.assert_allclose(found["loss"], expected, rtol=1e-9)
