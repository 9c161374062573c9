import csv
import errno
import io
import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import netcdf_file

import jaxepi as je
from jaxepi.io.store import netcdf
from jaxepi.io.tables.plans import plan_csv

from . import cases
from .cases import approx


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_full_disk_or_ctrl_c_leaves_earlier_results_intact(
    cli, town, tmp_path, monkeypatch, fault
):
    out, written = tmp_path / "out", []
    cli("plan", town, "--out", out)
    before = contents(out)

    def fail_on_the_third(descriptor):
        written.append(descriptor)
        if len(written) == 3:
            raise fault

    monkeypatch.setattr(os, "fsync", fail_on_the_third)
    ran = cli("plan", town, "--out", out, "--set", "disease.r0=3")
    assert ran.code == (2 if isinstance(fault, OSError) else 130)
    assert contents(out) == before


def test_ctrl_c_while_files_move_in_waits_for_the_last(cli, town, tmp_path, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(
        os, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT))
    )
    # A shell starts its background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("plan", town, "--out", tmp_path / "out").code == 130
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert {"summary.json", "plan.csv", "result.nc"} <= set(contents(tmp_path / "out"))


@pytest.mark.parametrize("locked", ["result.nc", "plan.csv", "summary.json"])
@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_is_open_elsewhere_leaves_every_file_as_it_was(
    cli, town, tmp_path, monkeypatch, locked, links
):
    out, replace = tmp_path / "out", os.replace
    cli("plan", town, "--out", out)
    (out / "report.html").unlink()
    before = contents(out)

    def refuse(source, target):
        if (not links and source.name[0] != ".") or target.name == locked:
            raise PermissionError(errno.EACCES, "The file is in use")
        # Staged anywhere else, a file would keep that folder's permissions on Windows.
        assert source.parent == out
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    ran = cli("plan", town, "--out", out, "--set", "disease.r0=3")
    assert (ran.code, contents(out)) == (2, before)
    assert f"{locked}: cannot write here" in ran.err


def test_an_edited_or_foreign_file_is_replaced_only_when_forced(cli, town, tmp_path):
    command = "plan", town, "--out", tmp_path / "out"
    assert cli(*command).code == cli(*command).code == 0
    (tmp_path / "out/plan.csv").write_text("my edits")
    assert "--force" in cli(*command).err
    assert (tmp_path / "out/plan.csv").read_text() == "my edits"
    assert cli(*command, "--force").code == 0
    assert "a folder is needed" in cli("plan", town, "--out", town).err


def test_awkward_labels_stay_text_and_survive_the_trip(cli, tmp_path):
    labels = ("=1+1", "<b>東京</b>", "'quoted', \"twice\"")
    town, out = cases.write_town(tmp_path, labels), tmp_path / "out"
    summary = cli("plan", town, "--out", out, "--json").json
    assert pd.read_csv(out / "plan.csv")["group"][0] == "'=1+1"
    picture = (out / "plan.svg").read_text("utf-8")
    assert "&lt;b&gt;東京" in picture
    assert "<b>" not in picture
    assert tuple(je.load_result(out)["group"].values) == labels
    scored = cli("evaluate", town, "--plan", out / "plan.csv", "--json").json
    assert scored["loss"] == approx(summary["loss"], rel=1e-3)


@pytest.mark.parametrize(
    ("label", "saved"),
    [
        *(("5-9", cell) for cell in ("9-May", "05-Sep", "05. Sep", "5-sept.", "09/05/2026")),
        *(("5-9", cell) for cell in ("2026-05-09", "2026-09-05 00:00:00", "46151", "5月9日")),
        *(("10-19", cell) for cell in ("Oct-19", "19-Oct", "Okt 19", "10/1/2019", "01.10.2019")),
        *(("2/12", "12-Feb"), ("007", "7"), ("1e3", "1.00E+03")),
        *((label, label) for label in ("two\nlines", "a,\n# b\n\nc", "cr\rhere")),
    ],
)
def test_a_label_survives_a_spreadsheet(tmp_path, label, saved):
    population = je.Population(cases.CONTACTS, cases.SIZES, ["0-4", label, "1-5"])
    problem = cases.problem(je.VaccinationModel(population, beta=0.1, infectious_days=4))
    daily = np.random.default_rng(0).random((cases.DAYS, 1, 3))
    written = plan_csv(daily, ["vaccination"], list(population.labels))
    rows = csv.reader(io.StringIO(written, newline=""))
    with open(tmp_path / "plan.csv", "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([saved if cell == label else cell for cell in r] for r in rows)
    assert je.read_plan(tmp_path / "plan.csv", problem)[::2] == pytest.approx(daily)


def test_a_date_that_two_labels_could_have_become_is_refused(write):
    population = je.Population(cases.CONTACTS, cases.SIZES, ["1/2", "2/1", "2/2"])
    problem = cases.problem(je.VaccinationModel(population, beta=0.1, infectious_days=4))
    with pytest.raises(je.InputError, match=r"line 4.*any of '1/2', '2/1'"):
        je.read_plan(write('day,group,amount,note\n0,1/2,1,"a\nb"\n0,2-Jan,1,\n'), problem)


@pytest.mark.parametrize("seed", range(5))
def test_scipy_reads_back_arrays_of_every_kind_and_length(seed):
    random = np.random.default_rng(seed)
    lengths = dict(zip(("day", "x"), random.integers(1, 8, 2).tolist(), strict=True))
    labels = np.array(["é" * n + "a" for n in range(lengths["day"])], object)
    variables = {"day": netcdf.Variable(["day"], labels, {})}
    for kind in ("i1", "i2", "i4", "f4", "f8"):
        axes = random.permutation(["day", "x"])[: random.integers(1, 3)].tolist()
        values = random.uniform(-99, 99, [lengths[axis] for axis in axes[::-1]]).astype(kind).T
        variables[kind] = netcdf.Variable(axes, values, {"long_name": "n" * random.integers(1, 6)})
    attributes = {"format": -seed, "summary": "{}"}
    stream = io.BytesIO(netcdf.netcdf_bytes(variables, attributes))
    found = xr.load_dataset(stream, engine="scipy")
    xr.testing.assert_identical(found, xr.Dataset(variables, attrs=attributes))
    assert all(found[kind].dtype == kind for kind in found.data_vars)


def test_a_netcdf_file_has_the_bytes_that_scipy_would_write():
    values = np.arange(6.0).reshape(2, 3)
    stream = io.BytesIO()
    with netcdf_file(stream, "w", version=2) as file:
        file.format = 1
        file.createDimension("time", 2)
        file.createDimension("group", 3)
        variable = file.createVariable("people", values.dtype, ["time", "group"])
        variable[:] = values
        variable.long_name = "people"
        file.flush()
        theirs = stream.getvalue()
    people = netcdf.Variable(["time", "group"], values, {"long_name": "people"})
    assert netcdf.netcdf_bytes({"people": people}, {"format": 1}) == theirs


def test_a_saved_result_loads_as_the_dataset_it_was(tmp_path):
    solution = je.solve(cases.problem("testing"))
    je.save_result(solution, tmp_path)
    xr.testing.assert_identical(je.load_result(tmp_path), solution.to_xarray())
    assert len(solution.plot().axes) == 3


def test_a_later_format_or_a_foreign_file_is_refused(tmp_path, write):
    xr.Dataset(attrs={"format": 2}).to_netcdf(tmp_path / "result.nc", engine="scipy")
    with pytest.raises(je.InputError, match="Upgrade jaxepi"):
        je.load_result(tmp_path)
    with pytest.raises(je.InputError, match="no saved result"):
        je.load_result(write("text", "other.nc"))
