"""Ctrl-C ends a command's own process at once, whatever it is doing."""

import os
import signal
import subprocess
import sys
import time

import pytest

from . import cases

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

ENDLESS = """
import sys
from concurrent.futures import ThreadPoolExecutor
from jaxepi.cli.process import own_process

with own_process(), ThreadPoolExecutor() as pool:
    import jax

    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))
    loop(3.0)
    pool.submit(lambda: float(loop(1.0)))
    print("looping", file=sys.stderr, flush=True)
    float(loop(1.0))
"""
WRITING = """
import os, signal, sys
from pathlib import Path
from jaxepi.cli.process import own_process
from jaxepi.io.store.output import replace_files

folder, call, name = sys.argv[1:]
usual = getattr(os, call)
setattr(os, call, lambda *given: (usual(*given), os.kill(os.getpid(), getattr(signal, name))))
with own_process():
    replace_files(Path(folder), {"a": b"new", "b": b"new"})
    print("It went on.")
"""


def started(*arguments, **variables):
    # A shell starts its background jobs with Ctrl-C ignored, and a child would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=cases.ROOT,
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    finally:
        signal.signal(signal.SIGINT, inherited)


def interrupt(process, after):
    """Press Ctrl-C soon after this text has appeared, and see the process go."""
    with process:
        try:
            assert any(after in line for line in process.stderr)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=2)
        finally:
            process.kill()
    assert (process.returncode, out) == (-signal.SIGINT, "")
    assert "Traceback" not in err


def test_in_a_compiled_loop_that_never_ends_with_a_worker_in_another():
    interrupt(started("-c", ENDLESS), after="looping")


@pytest.mark.slow
@pytest.mark.thorough
def test_while_a_sweeps_worker_compiles(town, tmp_path):
    line = "sweep", town, "--vary", "disease.r0=2,3", "--out", tmp_path / "out"
    cold = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    interrupt(started("-m", "jaxepi", *line, **cold), after="MLIR module conversion jit(begin)")
    assert [path.name for path in (tmp_path / "out").rglob("*")] == ["batches", "inputs.json"]


@pytest.mark.parametrize(
    ("call", "name", "left"),
    [("fsync", "SIGINT", "old"), ("fsync", "SIGTERM", "old"), ("replace", "SIGINT", "new")],
)
def test_a_write_is_undone_or_finished_first(tmp_path, call, name, left):
    for file in "ab":
        (tmp_path / file).write_text("old")
    process = started("-c", WRITING, tmp_path, call, name)
    assert process.communicate(timeout=60) == ("", "")
    assert process.returncode == -getattr(signal, name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": left, "b": left}
