"""Programs kept between runs, so that a command's next run traces nothing.

JAX's own cache finds an executable only after tracing and lowering. Here a trace is named by its
function, the form of its arguments and the source. It names its executable, which other traces may
share. Whatever cannot be kept is simply made again.
"""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Hashable
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.export import Exported
from jax.stages import Compiled

from ..compiling.programs import Use
from ..io.store.executables import Cache, Executable, Executables, compiler, entry_name, shapes_of

# A program on so few numbers, if it is run a few times, takes longer to optimise than to run.
_SMALL_BYTES = 2**22


class _Slot:
    """Stands for an array in a pickled tree."""


class _Trace(NamedTuple):
    """A program's executable, and the form of its result."""

    executable: Executable
    result: Any


class _Loaded(NamedTuple):
    """A function of the arguments' arrays, and the form of its result."""

    call: Compiled
    leaves: list[Any]
    structure: Any

    def __call__(self, *arrays: Any) -> Any:
        return _filled(self.leaves, self.structure, self.call(*arrays))


def _without_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _Slot() if eqx.is_array(leaf) else leaf, tree)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _filled(leaves: list[Any], structure: Any, arrays: Any) -> Any:
    given = iter(arrays)
    return jax.tree.unflatten(
        structure, [next(given) if isinstance(x, _Slot) else x for x in leaves]
    )


def _pickled(tree: Any) -> bytes | None:
    """None if a part has no name to be found by, as a network's activation may not."""
    stream = BytesIO()
    pickler = pickle.Pickler(stream)
    pickler.fast = True  # Or the bytes would depend on which equal parts are one object.
    try:
        pickler.dump(tree)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return stream.getvalue()


def _export(function: Callable[..., Any], arguments: tuple) -> tuple[Exported, Any]:
    """The function on arrays alone, with its constants built in, and the form of its result."""
    form = jax.tree.flatten(_without_arrays(arguments))
    results = []

    def flat(*arrays: Any) -> list:
        result = function(*_filled(*form, arrays))
        results.append(_without_arrays(result))
        return _arrays(result)

    flat.__name__ = function.__name__
    exported = jax.export.export(jax.jit(flat))(*shapes_of(_arrays(arguments)))
    return exported, results[0]


def _options(exported: Exported, use: Use) -> dict[str, Any]:
    arrays = *exported.in_avals, *exported.out_avals
    small = sum(array.size * array.dtype.itemsize for array in arrays) <= _SMALL_BYTES
    return {"xla_backend_optimization_level": 0} if small and not use.often else {}


def _environment() -> str:
    """All but the arguments that a trace depends on."""
    package = Path(__file__).parents[1]
    # As for Python's own bytecode, a file counts as the same while its size and its time are.
    files = [path.stat() for path in sorted(package.rglob("*.py"), key=str)]
    source = str(package), [(file.st_size, file.st_mtime_ns) for file in files]
    settings = [(name, value) for name, value in jax.config.values.items() if "cache" not in name]
    return repr([compiler(), eqx.__version__, settings, source])


class KeptPrograms:
    """A folder of traces and executables. A `job` is likely to use the same ones each time."""

    def __init__(self, folder: Path, job: str):
        self._cache = Cache(folder)
        self._executables = Executables(self._cache, job)
        self._environment = _environment()
        self._loaded: dict[Hashable, _Loaded | None] = {}
        self._making: dict[Callable[..., Any], threading.Lock] = {}

    def bound(
        self, function: Callable[..., Any], use: Use, arguments: tuple
    ) -> Callable[[], Any] | None:
        # Taking a problem apart costs as much as a small run, so it is done only once.
        leaves, structure = jax.tree.flatten(arguments)
        form = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        key = function, structure, form
        loaded = self._loaded.get(key, _Slot)
        if loaded is _Slot:
            # Another thread may be making it already.
            with self._making.setdefault(function, threading.Lock()):
                if key not in self._loaded:
                    self._loaded[key] = self._find(function, use, arguments, form)
            loaded = self._loaded[key]
        if not isinstance(loaded, _Loaded):
            return None
        return functools.partial(loaded, *_arrays(leaves))

    def _find(self, function: Any, use: Use, arguments: tuple, form: tuple) -> _Loaded | None:
        named = function.__module__, function.__qualname__, self._environment, form
        identity = _pickled((named, _without_arrays(arguments)))
        if identity is None:
            return None
        name = entry_name(f"traced_{function.__name__}", identity)
        with contextlib.suppress(Exception):  # Whatever is wrong with an entry, it is made again.
            trace = self._cache.read(name)
            compiled = self._executables.load(trace.executable)
            return _Loaded(compiled, *jax.tree.flatten(trace.result))

        exported, result = _export(function, arguments)
        after_first = range(len(_arrays(arguments[0])), len(exported.in_avals))
        donated = tuple(after_first) if use.donates else ()
        options = _options(exported, use)
        executable, compiled = self._executables.find_or_compile(exported, donated, options)
        if pickled := _pickled(_Trace(executable, result)):
            self._cache.write(name, pickled)
        return _Loaded(compiled, *jax.tree.flatten(result))
