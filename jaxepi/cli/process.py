"""Settings for a process that the command line owns. The library itself changes none."""

import contextlib
import gc
import itertools
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import platformdirs

from ..compiling.xla import xla_flags

_CACHE_BYTES = 2**29

_owned = False


def _configure_jax() -> None:
    """Use float64, and keep compiled code for this user's next run. JAX reads these on import."""
    os.environ["JAX_ENABLE_X64"] = "1"
    os.environ.setdefault("XLA_FLAGS", xla_flags())
    # XLA logs a harmless error about CPU features whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Lines of source in a program only help a debugger, and take long to write out.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    own = platformdirs.user_cache_dir("jaxepi")
    cache = _local_folder(os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", own))
    if cache is None:
        return
    with contextlib.suppress(OSError):  # A cache that cannot be used only costs time.
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        if cache == Path(own):  # Another folder may hold other programs' code too.
            _prune(cache)
    if not os.access(cache, os.W_OK):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"  # Or JAX would warn of every program.


def _local_folder(place: str | None) -> Path | None:
    """None for an address such as gs://bucket/cache, which is left to JAX."""
    return Path(place) if place and "://" not in place else None


def _prune(cache: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    paths = *cache.glob("*-cache"), *cache.glob("*-program")
    entries = [(path.stat(), path) for path in paths]
    entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
    sizes = itertools.accumulate(stat.st_size for stat, _ in entries)
    for size, (_, path) in zip(sizes, entries, strict=True):
        if size > _CACHE_BYTES:
            path.unlink(missing_ok=True)


def is_own_process() -> bool:
    return _owned


def keep_traces(scenario: Path) -> None:
    """Keep the package's programs beside JAX's cache, if this process is the command's own."""
    import jax

    from ..compiling.programs import keep_programs
    from .kept import KeptPrograms

    folder = _local_folder(jax.config.values["jax_compilation_cache_dir"])
    caches = jax.config.values["jax_enable_compilation_cache"]
    if _owned and caches and folder and os.path.isdir(folder) and jax.local_device_count() == 1:
        job = repr([sys.argv[1:2], os.path.abspath(scenario)])
        keep_programs(KeptPrograms(folder, job))


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """JAX is left unimported if it can be, since a command may yet have to choose its devices."""
    if _owned and "jax" not in sys.modules:
        os.environ["JAX_ENABLE_X64"] = "0"
        yield
        return
    import jax

    with jax.enable_x64(False):
        yield


def leave_accelerators_alone() -> None:
    """For a process that only hands out work. JAX would otherwise claim most of a GPU's memory."""
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _die_on_ctrl_c() -> None:
    """Leave Ctrl-C to the operating system, which ends every thread at once.

    Python's own handler waits until XLA has compiled, or a compiled loop has returned, and then
    for the other threads. Nothing needs cleaning up but a write, which guards itself.
    """
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler  # Or it is ignored.
    # Linux sends the first process of a container only the signals that it handles.
    if is_usual and os.getpid() != 1:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _spare_the_clean_up() -> None:
    """Or Python spends half a second on its way out, freeing what the modules hold."""
    imported = [module for name, module in sys.modules.copy().items() if name != "__main__"]
    held: list[object] = [vars(each).copy() for each in imported if type(each) is ModuleType]
    held.append(held)  # A cycle that is frozen is never freed.
    gc.freeze()


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    global _owned
    _owned = True
    _die_on_ctrl_c()
    _configure_jax()
    # To find its plugins, pydantic reads the metadata of every package that is installed.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # A label in another script must not crash a terminal that cannot show it.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    # Importing and tracing make many objects that last. Looking them over less often saves time.
    gc.set_threshold(2_000_000)
    try:
        yield
    finally:
        _spare_the_clean_up()
