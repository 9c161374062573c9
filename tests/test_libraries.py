"""What the package takes on trust from Numba, JAX's cache, Windows and spreadsheets."""

import datetime
import functools
import os
import shutil
import subprocess
import sys
import threading

import jax
import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

import jaxepi as je
from jaxepi._workers import in_background
from jaxepi.compiling.scan import packed_scan
from jaxepi.errors import quietly, warn
from jaxepi.io.store.fingerprint import fingerprint

from . import cases


def python(code, folder, **variables):
    settings = os.environ | {"PYTHONPATH": str(cases.ROOT), **variables}
    command = [sys.executable, "-c", code]
    ran = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.split()


@pytest.mark.slow
def test_numba_keeps_a_loop_until_a_function_that_it_calls_in_another_file_changes(tmp_path):
    folder = tmp_path / "small/loops"
    folder.mkdir(parents=True)
    (folder.parent / "limits.py").touch()
    shutil.copy(cases.ROOT / "jaxepi/stochastic/compiled.py", folder)
    outer = "from .compiled import entry_point\nfrom .inner import inner\n"
    (folder / "outer.py").write_text(outer + "@entry_point\ndef outer(): return inner()")

    def run(answer):
        inner = f"from .compiled import compiled\n@compiled\ndef inner(): return {answer}"
        (folder / "inner.py").write_text(inner)
        code = "from small.loops.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        return python(code, tmp_path)

    assert [run(1), run(1), run(22)] == [["1", "0"], ["1", "1"], ["22", "0"]]


@pytest.mark.slow
def test_a_remote_cache_is_left_to_jax(tmp_path):
    # Nothing is compiled, so JAX has no cause to open the address.
    code = """
import os
from jaxepi.cli.process import keep_traces, own_process
with own_process():
    assert os.listdir() == []
    os.makedirs("gs:/bucket/cache")  # What the address would be as a path.
    keep_traces("scenario.toml")
import jax
from jaxepi.compiling import programs
print(programs._store, jax.config.jax_compilation_cache_dir)
print(jax.config.jax_enable_compilation_cache)
"""
    address = "gs://bucket/cache"
    found = python(code, tmp_path, JAX_COMPILATION_CACHE_DIR=address, JAX_PLATFORMS="cpu")
    assert found == ["None", address, "True"]


def test_a_fingerprint_leaves_out_addresses_as_any_system_prints_them():
    class Printed(str):
        __repr__ = str.__str__

    addresses = "7f3a9c0d1e40", "000001F2A3B4C5D0", "0000020C9E7FAB80"
    found = {fingerprint(Printed(f"<function relu at 0x{each}>")) for each in addresses}
    assert found == {fingerprint(Printed("<function relu>"))}


@pytest.fixture(params=[WINDOWS_EPOCH, MAC_EPOCH], ids=["1900", "1904"])
def epoch(request):
    return request.param


@pytest.fixture(params=[True, False], ids=["formatted", "bare"])
def workbook(request, epoch, tmp_path):
    """Writes rows whose dates are formatted as dates, or are left as the numbers that they are."""

    def cell(value):
        is_bare = isinstance(value, datetime.date) and not request.param
        return to_excel(value, epoch) if is_bare else value

    def write(*rows):
        book = openpyxl.Workbook()
        book.epoch = epoch
        for row in rows:
            book.active.append([*map(cell, row)])
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_a_workbooks_dates_count_from_its_own_epoch(workbook):
    first = datetime.date(2031, 1, 1)
    path = workbook(["date", "doses"], [first, 500], [datetime.date(2031, 1, 3), 200])
    deliveries = je.read_deliveries(path)
    assert (deliveries.start_date, deliveries.amounts.tolist()) == (first, [500, 0, 200])
    (counts,) = je.read_counts(path, "doses", people_in="I", start_date=first).series
    assert counts.days.tolist() == [0, 2]


def test_labels_that_a_workbook_made_dates_are_restored_in_either_epoch(workbook, tmp_path):
    labels = ("0-4", "5-9", "10+")
    town = cases.write_town(tmp_path, labels)
    mangled = datetime.date(2031, 5, 9)
    path = workbook(["age", "size"], ["0-4", 2000], [mangled, 5000], ["10+", 3000])
    problem = je.load_scenario(town, {"population.groups": str(path)}).problem
    assert problem.model.population.labels == labels
    path = workbook(["day", "group", "resource", "amount"], [0, mangled, "vaccination", 8])
    plan = je.read_plan(path, problem)
    assert plan.sum(axis=0).ravel().nonzero()[0].tolist() == [1]


@pytest.mark.slow
def test_work_in_the_background_is_done_even_after_the_main_thread_has_ended(tmp_path):
    code = """
import threading
from jaxepi._workers import in_background
def late():
    threading.main_thread().join()
    print(in_background(pow, 2, 3).result(), repr(in_background(int, "x").exception())[:10])
threading.Thread(target=late).start()
"""
    assert python(code, tmp_path) == ["8", "ValueError"]


def test_work_in_the_background_holds_its_warnings_back_where_its_caller_does():
    with quietly() as held_back:
        in_background(warn, "later").result()
        assert in_background(threading.get_ident).result() != threading.get_ident()
        assert in_background(threading.get_ident, unless=True).result() == threading.get_ident()
    assert held_back == ["later"]


@pytest.mark.parametrize("seed", range(3))
def test_a_packed_scan_gives_what_a_scan_does(seed):
    random = np.random.default_rng(seed)
    steps, groups = random.integers(1, 6, 2)
    scanned = random.random(steps), {"aim": random.random((steps, 2, groups))}

    def step(state, given):
        state = state * given[1]["aim"] + given[0]
        return state, ((state, state.sum(axis=0), state.max()), given[0], None)

    first = np.ones((2, groups))
    found, expected = (scan(step, first, scanned) for scan in (packed_scan, jax.lax.scan))
    jax.tree.map(functools.partial(np.testing.assert_allclose, strict=True), found, expected)
