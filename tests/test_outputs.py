import errno
import os
import signal

import pandas as pd
import pytest
import xarray as xr

import jaxepi as je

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
    assert "<b>" not in (out / "plan.svg").read_text("utf-8")
    assert tuple(je.load_result(out)["group"].values) == labels
    scored = cli("evaluate", town, "--plan", out / "plan.csv", "--json").json
    assert scored["loss"] == approx(summary["loss"], rel=1e-3)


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
