"""Nothing that is given is ignored, counted twice, stale or overwritten."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
import typer

import jaxepi as je
from jaxepi.cli.app import app
from jaxepi.io.store.output import check_destination
from jaxepi.sweeps.points import make_points

from . import cases, independent
from .cases import approx
from .stored import FORMAT_2

COMMANDS = typer.main.get_command(app).commands
DISTANCING = {"measures.distancing.max_strength": 0.6}
SCORING = {"plan": je.Uniform(), "optimise": False, "threads": 1, "batch_size": 2}


def doses(days, group="old", amount=50):
    return "day,group,amount\n" + "".join(f"{day},{group},{amount}\n" for day in days)


def strengths(days, strength):
    return "day,strength\n" + "".join(f"{day},{strength}\n" for day in days)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (doses(range(10)), doses(range(20)), "'vaccination', 'old' on day 0"),
        (doses(range(10)), doses(range(9, 20), amount=7), "'vaccination', 'old' on day 9"),
        (strengths(range(5), 0.2), strengths(range(3, 9), 0.3), "'distancing' on day 3"),
    ],
    ids=["repeated", "corrected", "strengths"],
)
def test_files_of_a_history_that_share_a_day_are_refused(town, write, first, second, message):
    files = [str(write(first, "first.csv")), str(write(second, "second.csv"))]
    with pytest.raises(je.InputError, match=f"first.csv and .*second.csv both give {message}"):
        je.load_scenario(town, DISTANCING | {"time.history": files})


def test_each_part_of_a_history_counts_once_and_brings_its_own_measures(town, write, tmp_path):
    for week, days, strength in (("one", range(7), 0.2), ("two", range(7, 14), 0.5)):
        (tmp_path / week).mkdir()
        write(doses(days), f"{week}/plan.csv")
        write(strengths(days, strength), f"{week}/measures.csv")
    write(doses(range(14), "young", 10), "two/young.csv")
    history = {"time.history": ["one", "two", "two/young.csv"]}
    done = je.load_scenario(town, DISTANCING | history).problem.history
    np.testing.assert_allclose(done.allocation[:28, 0], np.tile([10, 0, 50], (28, 1)))
    assert done.strength[:28, 0] == approx([0.2] * 14 + [0.5] * 14)


def test_a_copied_delivery_or_layer_gets_a_warning(town, write):
    file = write("day,doses\n0,500\n1,300\n0,500\n1,0\n1,0\n")
    with pytest.warns(je.InputWarning, match="line '4' repeats .* add 500 units"):
        assert je.read_deliveries(file).amounts.tolist() == [1000, 300]
    with pytest.warns(je.InputWarning, match="contacts.csv twice"):
        je.load_scenario(town, {"population.contacts": ["contacts.csv"] * 2})


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_with_one_value_is_refused_when_given_twice(cli, command):
    options = [each for each in COMMANDS[command].params if each.opts[0].startswith("--")]
    for option in options:
        name = option.opts[0]
        if option.secondary_opts:
            twice = name, option.secondary_opts[0]
        elif option.is_flag or option.multiple:
            continue
        else:
            twice = name, "1", f"{name}=2"
        ran = cli(command, *twice)
        assert (ran.code, ran.out) == (2, "")
        assert ran.err.startswith(f"Error: {name} ")
        assert "is given 2 times" in ran.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan --set disease.r0=2 --set disease.r0=3", "--set names disease.r0 twice"),
        ("plan --set disease.r0=2 --set Disease.R0=3", "place of 'disease.r0'"),
        ("plan --set disease.R0=2 --set disease.Beta=0.1", "place of 'disease.R0'"),
        ("plan --set initial.recovered.old=2 --set initial.recovered=3", "place of 'initial.rec"),
        ("plan --solver uniform --set solver.Name=none", "--solver and --set solver.Name"),
        ("plan --seed 1 --set solver.seed=2", "--seed and --set solver.seed"),
        ("plan --solver uniform --set solver.Tolerance=1", "'tolerance' is no option"),
        ("fit --seed 1 --set fit.seed=2", "--seed and --set fit.seed"),
        ("fit --quick --set fit.method=nuts", "--quick and --set fit.method"),
        ("sweep --vary disease.r0=1,2 --vary disease.r0=3", "--vary names disease.r0 twice"),
        ("sweep --vary disease.r0=1,2 --vary disease.R0=3", "place of 'disease.r0'"),
        ("sweep --vary disease.r0=1,2 --vary disease.beta=3", "place of 'disease.r0'"),
        ("simulate --set uncertainty.ranges.disease.r0={uniform=[2,3]} --set uncertainty.count=0",
         "count must be a whole number from 1"),
    ],
)  # fmt: skip
def test_a_value_that_would_be_lost_is_refused_by_name(cli, town, tmp_path, line, message):
    ran = cli(*line.split(), town, "--out", tmp_path / "out")
    assert ran.code == 2
    assert message in ran.err
    assert not (tmp_path / "out").exists()


def test_a_key_may_change_part_of_an_earlier_one_and_labels_keep_their_case(tmp_path):
    town = cases.write_town(tmp_path, ("a", "A", "b"))
    key = "disease.infectious_days"
    changes = {key: {"a": 1, "A": 2, "b": 3}, f"{key}.a": 5, f"{key}.A": 6}
    assert je.load_scenario(town, changes).problem.model.infectious_days.tolist() == [5, 6, 3]


@pytest.mark.parametrize(
    ("drawn", "key"),
    [
        ("disease.beta", "disease.r0"),
        ("disease.beta", "disease.Beta"),
        ("Disease.R0", "disease.beta"),
        ("disease.infectious-days", "disease.infectious_days"),
    ],
)
def test_a_key_that_draws_replace_gets_a_warning_and_cannot_be_swept(town, write, drawn, key):
    draws = {"uncertainty.draws": str(write(f"{drawn}\n1.5\n1.6\n"))}
    with pytest.warns(je.InputWarning, match=f"'{key}' is set, but to no effect"):
        je.load_scenario(town, draws | {key: 2})
    with pytest.raises(je.InputError, match=f"'{key}' cannot be swept, since the draws"):
        je.sweep(je.load_scenario(town, draws), {"time.days": [30], key: [1, 2]})


def test_other_keys_that_can_have_no_effect_are_named(cli, town, write, tmp_path):
    changes = {
        "uncertainty.draws": str(write("disease.infectious_days.old\n3\n5\n")),
        "disease.infectious_days": {"default": 4, "old": 9},
    }
    with pytest.warns(je.InputWarning, match="'disease.infectious_days.old' in it has no effect"):
        je.load_scenario(town, changes)
    with pytest.warns(je.InputWarning, match="'disease.beta' is set, .* the values swept"):
        make_points(je.load_scenario(town, {"disease.beta": 1}), {"disease.r0": [2, 3]}, None)
    fitted = FORMAT_2 / "town.toml"
    with pytest.raises(je.InputError, match=r"'fit\.draws' cannot be swept"):
        je.sweep(fitted, {"fit.draws": [100, 200]})
    ran = cli("fit", fitted, "--out", tmp_path, "--set", "disease.r0=2", "--set", "fit.draws=0")
    assert "'disease.r0' is set, but to no effect: the fit's estimate" in ran.err


def test_too_many_draws_by_steps_are_refused_before_their_memory_is_taken(town):
    def outbreak(r0):
        return cases.problem(cases.model("vaccination", r0=r0), step=0.06)

    ranges = {"uncertainty.ranges": {"disease.r0": {"uniform": [2, 3]}}}
    many = ranges | {"uncertainty.count": 100_000, "time.step": 0.06}
    with pytest.raises(je.InputError, match=r"101,000,000 draws × steps .* 0\.81 GB"):
        je.load_scenario(town, many)
    # The draws that are kept back to test the plan are run too.
    with pytest.raises(je.InputError, match="2 draws to plan for and 1,000 to test on"):
        je.load_scenario(town, ranges | {"uncertainty.count": 2, "time.step": 0.001})
    tracemalloc.start()
    with pytest.raises(je.InputError, match=r"limit of 20,000,000.* 0\.8 GB"):
        je.with_draws(outbreak, {"r0": np.linspace(2, 3, 100_000)}, count=100_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("history", "is_swept"), [("done", False), ("done/simple_plan.csv", False), ("done", True)]
)
def test_a_sweep_notices_a_file_that_comes_changes_or_goes(
    town, write, tmp_path, monkeypatch, history, is_swept
):
    # What matters is which points are run again, so none needs to be run in earnest.
    ran = []

    def run_chunk(job, chunk, stop):
        ran.extend(chunk.points)
        return {index: {"status": "fixed-rule", "message": ""} for index in chunk.points}

    monkeypatch.setattr("jaxepi.sweeps.run.run_chunk", run_chunk)
    monkeypatch.setattr("jaxepi.sweeps.run.sweep_files", lambda *_: {})
    (tmp_path / "done").mkdir()
    prefix = "simple_" if "simple" in history else ""
    write(doses(range(10)), f"done/{prefix}plan.csv")
    measures = tmp_path / f"done/{prefix}measures.csv"
    changes = DISTANCING if is_swept else DISTANCING | {"time.history": history}
    grid = {"time.history": [history]} if is_swept else {"disease.r0": [2]}

    def sweep(**options):
        je.sweep(je.load_scenario(town, changes), grid, out=tmp_path / "out", **SCORING, **options)

    sweep()
    for text in (strengths(range(10), 0.5), strengths(range(10), 0.25), None):
        sweep()
        measures.write_text(text) if text else measures.unlink()
        with pytest.raises(je.InputError, match="changed: data files"):
            sweep()
        sweep(force=True)
    assert ran == [0] * 4


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_notices_another_function_and_a_scenario_that_is_out_of_date(town, tmp_path):
    def sweep(scenario, rate):
        plan = je.Controller(lambda time, people: rate)
        return je.sweep(scenario, {"disease.r0": [2]}, plan=plan, optimise=False, out=tmp_path)

    scenario = je.load_scenario(town)
    assert sweep(scenario, 0.0)["loss"].item() == approx(
        independent.replay(cases.problem(cases.model("vaccination", r0=2)), np.zeros((120, 1, 3)))
    )
    sweep(scenario, 0.0)
    with pytest.raises(je.InputError, match="changed: plan"):
        sweep(scenario, 0.001)
    (tmp_path / "groups.csv").write_text("group,size\nyoung,1\nadult,5000\nold,3000\n")
    with pytest.raises(je.InputError, match=r"groups\.csv has changed since it was read"):
        sweep(scenario, 0.0)


WRITERS = {
    "a plan": ["plan", "needs --vary testing.stock"],
    "a simulation": ["simulate"],
    "a fit": ["fit --quick"],
}


@pytest.mark.parametrize("held", WRITERS)
def test_no_command_replaces_another_kind_of_result(cli, town, tmp_path, held):
    out = tmp_path / "out"
    if held == "a simulation":
        cli("simulate", town, "--out", out)
    else:
        shutil.copytree(FORMAT_2 / held.split()[1], out)
    before = contents(out)
    for line in (line for kind in WRITERS if kind != held for line in WRITERS[kind]):
        ran = cli(*line.split(), FORMAT_2 / "town.toml", "--out", out)
        assert (ran.code, contents(out)) == (2, before)
        assert f"this holds {held}" in ran.err


def test_python_replaces_a_fit_with_a_plan_only_when_forced(tmp_path):
    out = shutil.copytree(FORMAT_2 / "fit", tmp_path / "fit")
    solution = je.solve(cases.problem("vaccination"))
    with pytest.raises(je.InputError, match="this holds a fit"):
        je.save_result(solution, out)
    je.save_result(solution, out, force=True)
    check_destination(out, ["plan.csv", "summary.json"], force=False)  # It now holds a plan.
    assert json.loads((out / "summary.json").read_text())["loss"] == approx(solution.loss)


@pytest.mark.parametrize(
    ("line", "source", "name"),
    [
        ("plan --set time.history=out", "done_tests.csv", "plan.csv"),
        ("needs --vary testing.stock --set time.history=out", "done_tests.csv", "plan.csv"),
        ("simulate --set population.groups=out/epidemic.csv", "groups.csv", "epidemic.csv"),
        ("fit --set fit.data=out/../out/draws.csv", "counts.csv", "draws.csv"),
        ("sweep --samples out/sweep.csv", "samples.csv", "sweep.csv"),
    ],
)
def test_not_even_force_replaces_an_input(cli, tmp_path, monkeypatch, line, source, name):
    monkeypatch.chdir(shutil.copytree(FORMAT_2, tmp_path / "work"))
    (tmp_path / "work/samples.csv").write_text("disease.r0\n2\n3\n")
    out = tmp_path / "work/out"
    out.mkdir()
    shutil.copy(source, out / name)
    before = contents(out)
    ran = cli(*line.split(), "town.toml", "--out", "out", "--force")
    assert (ran.code, contents(out)) == (2, before)
    assert f"{name}: this is an input of the run" in ran.err
