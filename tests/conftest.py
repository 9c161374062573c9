import gc
import json
import os
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from jaxtyping import install_import_hook

from . import checker

# Check every annotation of the numerical code as it runs, shapes included.
CHECKED = "population", "models", "control", "learning", "solvers", "fitting", "forecasting"
CHECKED += "stochastic.play", "stochastic.feedback", "stochastic.tables", "stochastic.validate"
CHECKED += ("stochastic.lists.priority",)
install_import_hook([f"jaxepi.{folder}" for folder in CHECKED], f"{checker.__name__}.check")

from jaxepi.compiling.xla import xla_flags

# The suite's time goes to compiling, so optimise little, and share the results between its
# processes without touching the user's own cache. These must be set before JAX is imported.
os.environ.setdefault("XLA_FLAGS", f"{xla_flags()} --xla_backend_optimization_level=1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="jaxepi-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Unoptimised code compiles in half the time. Tests that run for long are marked `optimised`.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Tracing makes many objects that last. Looking them over less often saves time.
gc.set_threshold(500_000)

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxepi.cli.app import run

from . import dask_cluster
from .cases import write_town

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """ArviZ 0.x writes a file on its first import of the day. Two workers at once would collide."""
    starts_workers = getattr(config.option, "numprocesses", None)
    if starts_workers and version("arviz").startswith("0."):
        import_module("arviz")


@pytest.fixture(autouse=True)
def _optimised(request, monkeypatch):
    wanted = request.node.get_closest_marker("optimised") is not None
    if wanted:
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    yield
    jax.config.update("jax_disable_most_optimizations", True)  # For the next module's fixtures.


@pytest.fixture(autouse=True)
def _within_the_limit_on_mappings():
    """Linux allows a process 65,530 mappings, and each compiled kernel that is kept takes some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("JAXEPI_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("set JAXEPI_SHARED to a folder that holds data/ and reference/")
    return Path(folder).resolve()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Programs are traced as they would be for a GPU. They can then be lowered, but not run."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            run([str(argument) for argument in arguments])
        return Ran(ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def cluster():
    with dask_cluster.running() as address_and_worker:
        yield address_and_worker


@pytest.fixture
def town(tmp_path):
    """The path of a small vaccination scenario, beside its matrix and group table."""
    return write_town(tmp_path)


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file
