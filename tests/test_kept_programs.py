"""Programs that one process compiles and a later one loads."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxepi.cli import kept
from jaxepi.compiling import programs
from jaxepi.compiling.programs import Use, shapes_only
from jaxepi.io.store import executables

from .test_libraries import python

ONE, TWO = np.ones(300), np.full(300, 2.0)


def chosen(first, second, which):
    return 3 * (first if which == "first" else second)


def drawn(values, seed):
    return values * np.random.default_rng(seed).random(300)


def labelled(values, label):
    return {label: 2 * values}


def halved(values):
    return values[::2]


def call(folder, function, *arguments, job="job"):
    """As in a new process, since the store is new."""
    return kept.KeptPrograms(folder, job).bound(function, Use(), arguments)()


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_: pytest.fail(f"{name} was called"))


def test_programs_that_differ_only_in_the_argument_that_they_read_stay_apart(tmp_path):
    for _ in range(2):
        np.testing.assert_array_equal(call(tmp_path, chosen, ONE, TWO, "first"), 3 * ONE)
        np.testing.assert_array_equal(call(tmp_path, chosen, ONE, TWO, "second"), 3 * TWO)


def test_programs_that_differ_only_in_a_constant_stay_apart(tmp_path):
    for seed in (0, 1, 0, 1):
        np.testing.assert_array_equal(call(tmp_path, drawn, TWO, seed), drawn(TWO, seed))


def test_a_new_label_is_traced_but_not_compiled_and_an_old_one_neither(tmp_path, monkeypatch):
    call(tmp_path, labelled, ONE, "young")
    forbid(monkeypatch, executables, "_compile")
    np.testing.assert_array_equal(call(tmp_path, labelled, ONE, "old")["old"], TWO)
    forbid(monkeypatch, kept, "_export")
    for job in ("job", "another"):
        np.testing.assert_array_equal(call(tmp_path, labelled, ONE, "young", job=job)["young"], TWO)


def test_equal_arguments_find_one_trace_whether_or_not_they_are_one_object(tmp_path, monkeypatch):
    word = "first"
    call(tmp_path, labelled, ONE, (word, word))
    forbid(monkeypatch, kept, "_export")
    assert [*call(tmp_path, labelled, ONE, (word, word.upper().lower()))] == [(word, word)]


def test_threads_that_want_one_program_make_it_once(tmp_path):
    store = kept.KeptPrograms(tmp_path, "job")
    with ThreadPoolExecutor(4) as threads:
        calls = threads.map(lambda _: store.bound(drawn, Use(), (TWO, 5)), range(4))
    assert len({id(each.func) for each in calls}) == 1


def test_the_shapes_of_a_result_are_kept_too(tmp_path, monkeypatch):
    assert shapes_only(halved)(ONE).shape == (150,)
    for _ in range(2):
        monkeypatch.setattr(programs, "_store", kept.KeptPrograms(tmp_path, "job"))
        assert shapes_only(halved)(ONE).shape == (150,)
        forbid(monkeypatch, kept, "_export")


def test_what_a_job_used_is_loaded_before_it_is_asked_for(tmp_path):
    call(tmp_path, labelled, ONE, "old")
    store = kept.KeptPrograms(tmp_path, "job")
    [loading] = store._executables._ahead.values()
    assert store.bound(labelled, Use(), (ONE, "old")).func.call is loading.result()


@pytest.mark.parametrize("kind", ["jit", "traced", "used"])
@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 60)])
def test_an_entry_that_is_lost_or_damaged_is_made_again(tmp_path, kind, harm):
    call(tmp_path, labelled, ONE, "old")
    before = sorted(tmp_path.iterdir())
    [path] = tmp_path.glob(f"{kind}*")
    harm(path)
    np.testing.assert_array_equal(call(tmp_path, labelled, ONE, "old")["old"], TWO)
    assert sorted(tmp_path.iterdir()) == before
    assert path.stat().st_size > 60


def test_a_program_that_is_in_jaxs_own_cache_too_is_still_kept_whole(tmp_path):
    threshold = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[threshold]
    jax.config.update(threshold, 0)
    try:
        found = [call(tmp_path / folder, labelled, ONE, "old") for folder in ("a", "b", "b")]
    finally:
        jax.config.update(threshold, before)
    np.testing.assert_array_equal(found[-1]["old"], TWO)


def test_another_kind_of_processor_compiles_its_own(tmp_path, monkeypatch):
    call(tmp_path, labelled, ONE, "old")
    monkeypatch.setattr(executables, "_processor", lambda: "flags: fpu")
    call(tmp_path, labelled, ONE, "old")
    assert len([*tmp_path.glob("jit_*")]) == 2


def test_a_folder_that_cannot_be_written_only_costs_time(tmp_path):
    folder = tmp_path / "cache"
    folder.write_text("A file is in the way.")
    np.testing.assert_array_equal(call(folder, labelled, ONE, "old")["old"], TWO)


@pytest.mark.slow
def test_a_program_that_calls_lapack_runs_in_a_process_that_has_lowered_none(tmp_path):
    code = """
import numpy as np
from jaxepi.cli.process import keep_traces, own_process
with own_process():
    import jax.numpy as jnp
    from jaxepi.compiling.programs import program
    keep_traces("scenario.toml")
    def solved(matrix, right):
        print("traced")
        return jnp.linalg.solve(matrix, right)
    print(*program(solved)(np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([4.0, 7.0])).tolist())
"""
    cache = tmp_path / "cache"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    assert python(code, tmp_path, **settings) == ["traced", "1.0", "2.0"]
    assert python(code, tmp_path, **settings) == ["1.0", "2.0"]
    assert not [*cache.glob("jit_solved*-cache")], "JAX has kept it too"
