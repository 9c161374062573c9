"""What the benchmarks share: the reference cases, timing, and printing a table."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxepi as je


def shared() -> Path:
    folder = os.environ.get("JAXEPI_SHARED")
    if not folder:
        sys.exit("Set JAXEPI_SHARED to the folder that holds reference/ and data/.")
    return Path(folder).resolve()


def scenario_path(name: str) -> Path:
    return shared() / "reference" / f"{name}.toml"


def reference(name: str) -> tuple[je.Problem, dict[str, float]]:
    """A reference problem and its known answers."""
    expected = json.loads((shared() / "reference/expected.json").read_text())
    return je.load_scenario(scenario_path(name)).problem, expected[name]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def race(*works: Callable[[], Any], rounds: int = 20, streak: int = 1) -> list[float]:
    """The best time of each. They take turns, so that a slow spell falls on all alike.

    A turn is `streak` calls. The first pays for the caches and heap that the last turn left.
    """
    for work in works:
        seconds(work)
    times = [[min(seconds(work) for _ in range(streak)) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def on_every_core(work: Callable[[jax.Array], Any], items: jax.Array) -> Any:
    """Split items among one thread for each core. A GPU takes them all at once."""
    threads = (os.cpu_count() or 1) if jax.default_backend() == "cpu" else 1

    def finished(part: jax.Array) -> Any:
        with jax.enable_x64(True):
            return jax.block_until_ready(work(part))

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(finished, jax.numpy.array_split(items, threads)))


def in_own_process(script: str) -> tuple[float, float]:
    """Run a script that defines `work`. Give the seconds that takes, and the peak memory in GB."""
    program = f"""
import re, time
import jax, numpy as np, jaxepi as je
jax.config.update("jax_enable_x64", True)
{script}
started = time.perf_counter()
jax.block_until_ready(work())
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.perf_counter() - started, int(peak) * 1024 / 1e9)
"""
    ran = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE)
    taken, memory = map(float, ran.stdout.split())
    return taken, memory


class Ran(NamedTuple):
    """A whole command. Its times are in seconds, and its peak memory in GB."""

    summary: dict[str, Any]
    elapsed: float
    processor: float
    memory: float


def command(folder: Path, name: str, *arguments: object, out: str = "out", **variables: str) -> Ran:
    """Run in a folder, which holds its cache and its results."""
    line = [sys.executable, "-m", "jaxepi", name, *map(str, arguments), "--out", out, "--json"]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")} | variables
    # An installed package has its bytecode. Without it, importing takes three times as long.
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    with open(folder / "printed", "w+") as printed, open(folder / "told", "w+") as told:
        started = time.perf_counter()
        process = subprocess.Popen(line, cwd=folder, env=settings, stdout=printed, stderr=told)
        _, code, used = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - started
    assert code == 0, (folder / "told").read_text()
    summary = json.loads((folder / "printed").read_text())
    return Ran(summary, elapsed, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9)


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def faster(work: str, ours: float, peer: str, theirs: float, target: str) -> None:
    row(work, duration(ours), peer, duration(theirs), f"{theirs / ours:,.1f}× the speed", target)


def costs(work: str, ours: float, floor: str, least: float, target: str) -> None:
    row(work, duration(ours), floor, duration(least), f"{ours / least:.2f}× the time", target)


def heading(columns: Sequence[str]) -> None:
    devices = jax.devices()
    print(
        f"\n{platform.machine()}, {os.cpu_count()} cores, {devices[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    row(*columns)
    row(*["---"] * len(columns))
