"""Compiled programs in a cache folder, which load without being traced or lowered again."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.export import Exported
from jax.stages import Compiled

from ...errors import InputError
from .output import replace_files

_CHECKSUM_BYTES = 32


class Cache(NamedTuple):
    """A folder of pickles. Reading one that is missing or damaged raises an error."""

    folder: Path

    def read(self, name: str) -> Any:
        content = (self.folder / name).read_bytes()
        pickled = content[_CHECKSUM_BYTES:]
        if not content.startswith(hashlib.sha256(pickled).digest()):
            raise ValueError(f"{name} is damaged.")
        return pickle.loads(pickled)

    def write(self, name: str, pickled: bytes) -> None:
        with contextlib.suppress(InputError):  # A cache that cannot be written only costs time.
            replace_files(self.folder, {name: hashlib.sha256(pickled).digest() + pickled})


def entry_name(title: str, identity: bytes) -> str:
    """It does not end as JAX's do, since JAX takes all such files for its own."""
    return f"{title}-{hashlib.sha256(identity).hexdigest()}-program"


class Executable(NamedTuple):
    """The name of its entry, and what must be ready before it runs."""

    name: str
    uses_lapack: bool


def _processor() -> str:
    """Its instructions, since machines of several kinds may share a folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if re.match(r"(flags|Features)\s*:", line):
                return line
    return platform.node()


def compiler() -> str:
    """All but the program that an executable depends on."""
    device = jax.devices()[0]
    versions = jax.__version__, jaxlib.version.__version__, device.client.platform_version
    return repr([versions, device.device_kind, _processor(), os.environ.get("XLA_FLAGS")])


def shapes_of(arrays: Any) -> list[jax.ShapeDtypeStruct]:
    """Without their devices or weak types, either of which would compile a program again."""
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def _compile(
    exported: Exported, donated: tuple[int, ...], options: dict[str, Any], jax_cache: Path
) -> Compiled:
    """Under a name that JAX's cache cannot know.

    An executable that came from there would lose its code on being serialised again.
    """

    def call(*arrays: Any) -> Any:
        return exported.call(*arrays)

    call.__name__ = f"{exported.fun_name}_{uuid.uuid4().hex[:12]}"
    lowered = jax.jit(call, donate_argnums=donated).lower(*shapes_of(exported.in_avals))
    compiled = lowered.compile(options)
    with contextlib.suppress(OSError):
        for never_needed in jax_cache.glob(f"jit_{call.__name__}-*"):
            never_needed.unlink()
    return compiled


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it lowers a call. An executable that got there first would crash."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


class Executables:
    """Those that the same `job` used last time are loaded ahead, while Python does other work."""

    def __init__(self, cache: Cache, job: str):
        self._cache = cache
        self._compiler = compiler()
        self._list_name = entry_name("used", (self._compiler + job).encode())
        self._used: list[str] = []
        self._used_before: list[str] = []
        with contextlib.suppress(Exception):
            self._used_before = cache.read(self._list_name)
        loader = ThreadPoolExecutor(1)
        self._ahead = {name: loader.submit(self._read, name) for name in self._used_before}
        loader.shutdown(wait=False)

    def _read(self, name: str) -> Compiled:
        return deserialize_and_load(*self._cache.read(name))

    def _note_use(self, name: str) -> None:
        self._used.append(name)
        if not set(self._used) <= set(self._used_before):
            self._cache.write(self._list_name, pickle.dumps([*dict.fromkeys(self._used)]))

    def load(self, executable: Executable) -> Compiled:
        """It raises an error of any kind if the entry is missing or damaged."""
        name = executable.name
        self._note_use(name)
        if executable.uses_lapack:
            _load_lapack()
        ahead = self._ahead.pop(name, None)
        return self._read(name) if ahead is None else ahead.result()

    def find_or_compile(
        self, exported: Exported, donated: tuple[int, ...], options: dict[str, Any]
    ) -> tuple[Executable, Compiled]:
        code = exported.mlir_module_serialized
        signature = exported.in_avals, exported.module_kept_var_idx, exported.out_avals, donated
        identity = repr([self._compiler, options, signature]).encode() + code
        name = entry_name(f"jit_{exported.fun_name}", identity)
        executable = Executable(name, uses_lapack=b"lapack_" in code)
        with contextlib.suppress(Exception):
            return executable, self.load(executable)
        compiled = _compile(exported, donated, options, self._cache.folder)
        with contextlib.suppress(ValueError, NotImplementedError):  # JAX cannot serialise it.
            self._cache.write(name, pickle.dumps(serialize(compiled)))
        return executable, compiled
