"""Programs kept as exported StableHLO, so that a command's next run traces nothing.

JAX's own cache keeps what XLA makes of them, but finds it only after tracing and lowering, which
is a third of a second run. Whatever cannot be kept here is simply traced again.
"""

import contextlib
import functools
import hashlib
import pickle
import warnings
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib.version

from ..compiling.programs import Use
from ..errors import InputError
from ..io.store.output import replace_files

_CHECKSUM_BYTES = 32
# A program on so few numbers, if it is run a few times, takes longer to optimise than to run.
_SMALL_BYTES = 2**22


class _Slot:
    """Stands for an array in a pickled tree."""


class _Loaded(NamedTuple):
    """A function of the first argument's arrays and the others', and the form of its result."""

    call: Callable[[list, list], list]
    leaves: list[Any]
    structure: Any

    def __call__(self, first: list, others: list) -> Any:
        return _filled(self.leaves, self.structure, self.call(first, others))


def _without_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _Slot() if eqx.is_array(leaf) else leaf, tree)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _parts(arguments: tuple) -> tuple[list[Any], list[Any]]:
    return _arrays(arguments[0]), _arrays(arguments[1:])


def _shapes(arguments: tuple) -> Any:
    """Without their devices or weak types, either of which would compile a program again."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), _parts(arguments))


def _filled(leaves: list[Any], structure: Any, arrays: list[Any]) -> Any:
    given = iter(arrays)
    return jax.tree.unflatten(
        structure, [next(given) if isinstance(x, _Slot) else x for x in leaves]
    )


def _pickled(tree: Any) -> bytes | None:
    """None if a part has no name to be found by, as a network's activation may not."""
    try:
        return pickle.dumps(tree)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _export(function: Callable[..., Any], arguments: tuple) -> bytes | None:
    form = jax.tree.flatten(_without_arrays(arguments))
    results = []

    def flat(first: list, others: list) -> list:
        result = function(*_filled(*form, first + others))
        results.append(_without_arrays(result))
        return _arrays(result)

    flat.__name__ = function.__name__
    exported = jax.export.export(jax.jit(flat))(*_shapes(arguments))
    return _pickled((exported.serialize(), results[0]))


def _compile(lowered: Any, options: dict[str, Any], entries: Iterable[Path]) -> Any:
    """JAX never writes over an entry that it cannot read, so delete those that may be at fault."""
    strict = "jax_raise_persistent_cache_errors"
    before = jax.config.values[strict]
    jax.config.update(strict, True)
    try:
        with contextlib.suppress(Exception):
            return lowered.compile(options)
    finally:
        jax.config.update(strict, before)
    with contextlib.suppress(OSError):
        for path in entries:
            path.unlink()
    with warnings.catch_warnings(action="ignore"):  # A cache that is full only costs time.
        return lowered.compile(options)


def _load(kept: bytes, use: Use, arguments: tuple, folder: Path) -> _Loaded:
    serialised, result = pickle.loads(kept)
    exported = jax.export.deserialize(serialised)

    def call(first: list, others: list) -> Any:
        return exported.call(first, others)

    call.__name__ = exported.fun_name  # JAX names its entries by this.
    lowered = jax.jit(call, donate_argnums=(1,) if use.donates else ()).lower(*_shapes(arguments))
    arrays = (*exported.in_avals, *exported.out_avals)
    small = sum(array.size * array.dtype.itemsize for array in arrays) <= _SMALL_BYTES
    options = {"xla_backend_optimization_level": 0} if small and not use.often else {}
    compiled = _compile(lowered, options, folder.glob(f"jit_{call.__name__}-*-cache"))
    return _Loaded(compiled, *jax.tree.flatten(result))


def _environment() -> str:
    """All but the arguments that a trace depends on."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = jax.__version__, jaxlib.version.__version__, eqx.__version__
    settings = [(name, value) for name, value in jax.config.values.items() if "cache" not in name]
    return repr([versions, jax.default_backend(), settings, source.hexdigest()])


class ExportedPrograms:
    """A folder of programs, named by their function, the form of their arguments and the source."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._environment = _environment()
        self._loaded: dict[Hashable, _Loaded | None] = {}

    def bound(
        self, function: Callable[..., Any], use: Use, arguments: tuple
    ) -> Callable[[], Any] | None:
        # Taking a problem apart costs as much as a small run, so it is done only once.
        first, of_first = jax.tree.flatten(arguments[0])
        others, of_others = jax.tree.flatten(arguments[1:])
        form = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in first + others)
        key = function, of_first, of_others, form
        loaded = self._loaded.get(key, _Slot)
        if loaded is _Slot:
            loaded = self._loaded[key] = self._find(function, use, arguments, form)
        if not isinstance(loaded, _Loaded):
            return None
        return functools.partial(loaded, _arrays(first), _arrays(others))

    def _find(self, function: Any, use: Use, arguments: tuple, form: tuple) -> _Loaded | None:
        named = function.__module__, function.__qualname__, self._environment, form
        identity = _pickled((named, _without_arrays(arguments)))
        if identity is None:
            return None
        digest = hashlib.sha256(identity).hexdigest()
        path = self._folder / f"exported_{function.__name__}-{digest}-cache"
        with contextlib.suppress(Exception):  # Whatever is wrong with an entry, it is made again.
            content = path.read_bytes()
            kept = content[_CHECKSUM_BYTES:]
            if content.startswith(hashlib.sha256(kept).digest()):
                return _load(kept, use, arguments, self._folder)
        kept = _export(function, arguments)
        if kept is None:
            return None
        with contextlib.suppress(InputError):  # A cache that cannot be written only costs time.
            replace_files(self._folder, {path.name: hashlib.sha256(kept).digest() + kept})
        return _load(kept, use, arguments, self._folder)
