"""Settings under which XLA does better by a solver on a CPU. None of them acts on a GPU.

JAX is not imported with this, so a command can set its flags first.
"""

import os

Options = tuple[tuple[str, str | bool], ...]


def is_jax(release: str) -> bool:
    from jaxlib.version import __version__

    return __version__.startswith(f"{release}.")


def _options(one_core: bool = False) -> Options:
    # Compiling and running take time by the kernel, and this pass makes two or three of every sum.
    passes = ["tree_reduction_rewriter"]
    options: dict[str, str | bool] = {}
    if one_core:
        passes.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    # A release that lacks an option aborts on meeting it.
    if is_jax("0.10"):
        options["xla_cpu_use_fusion_emitters"] = False
    if is_jax("0.12"):  # The usual order of a step's kernels has them wait for other threads.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return ("xla_disable_hlo_passes", ",".join(passes)), *options.items()


def xla_flags() -> str:
    """The options for a whole process, and those that can only be set for one."""
    flags = [f"--{name}={'false' if value is False else value}" for name, value in _options()]
    extra = ["xla_cpu_disable_loop_unrolling=1"]
    if is_jax("0.10"):
        # Make one kernel of a loop over the steps, as later versions may do unasked.
        extra.append("xla_cpu_small_while_loop_byte_threshold=1000000")
    return " ".join([*flags, f"--xla_backend_extra_options={','.join(extra)}"])


def xla_options(one_core: bool = False) -> Options:
    """Those for one program. With `one_core`, it splits no kernel among threads.

    Flags that the user has set are not overruled, and another device's compiler may know none.
    """
    import jax

    own = xla_flags()
    is_free = os.environ.get("XLA_FLAGS", own) == own and jax.default_backend() == "cpu"
    return _options(one_core) if is_free else ()
