"""Settings under which XLA does better by a solver on a CPU. None of them acts on a GPU."""

Options = tuple[tuple[str, str | bool], ...]


def _is_jax_0_10() -> bool:
    from jaxlib.version import __version__

    return __version__.startswith("0.10.")


def xla_options(one_core: bool = False) -> Options:
    """Those that one program can be given. With `one_core`, it splits no kernel among threads."""
    # Compiling and running take time by the kernel, and this pass makes two or three of every sum.
    passes = ["tree_reduction_rewriter"]
    options: dict[str, str | bool] = {}
    if one_core:
        passes.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    if _is_jax_0_10():  # Later versions lack this option, and abort on meeting it.
        options["xla_cpu_use_fusion_emitters"] = False
    return ("xla_disable_hlo_passes", ",".join(passes)), *options.items()


def xla_flags() -> str:
    """The same for a whole process, and those that can only be set for one."""
    flags = [f"--{name}={str(value).lower()}" for name, value in xla_options()]
    extra = ["xla_cpu_disable_loop_unrolling=1"]
    if _is_jax_0_10():
        # Make one kernel of a loop over the steps, as later versions may do unasked.
        extra.append("xla_cpu_small_while_loop_byte_threshold=1000000")
    return " ".join([*flags, f"--xla_backend_extra_options={','.join(extra)}"])
