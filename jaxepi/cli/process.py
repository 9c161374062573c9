"""Settings for a process that the command line owns. The library itself changes none."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator

import platformdirs


def xla_flags() -> str:
    """Flags under which XLA compiles a solver sooner on a CPU. None of them acts on a GPU."""
    from jaxlib.version import __version__

    # Compiling takes time by the kernel, and this pass makes two or three of every sum.
    flags = ["--xla_disable_hlo_passes=tree_reduction_rewriter"]
    if __version__.startswith("0.10."):
        flags += [
            # Later versions lack this flag, and abort on meeting it.
            "--xla_cpu_use_fusion_emitters=false",
            # Make one kernel of a loop over the steps, as later versions do unasked.
            "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000",
        ]
    return " ".join(flags)


def _configure_jax() -> None:
    """Use float64, and keep compiled code for this user's next run. JAX reads these on import."""
    os.environ["JAX_ENABLE_X64"] = "1"
    os.environ.setdefault("XLA_FLAGS", xla_flags())
    # XLA logs a harmless error about CPU features whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    cache = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("jaxepi")
    )
    # A cache that cannot be read or written only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(OSError):
        os.makedirs(cache, mode=0o700, exist_ok=True)


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    _configure_jax()
    # A label in another script must not crash a terminal that cannot show it.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    # Importing and tracing make many objects that last. Looking them over less often saves time.
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.freeze()  # Or Python spends half a second collecting them on its way out.
