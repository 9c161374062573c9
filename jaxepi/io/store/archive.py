"""Arrays and a JSON description in one NumPy `.npz` file. Nothing in it is pickled."""

import json
import zipfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ... import limits
from ...errors import InputError
from ..text.files import ARCHIVE_ERRORS
from .output import check_format

Tree = TypeVar("Tree")
FORMATS = {"policy": 1, "checkpoint": 3}
_DESCRIPTION = "description"


def named_arrays(tree: Any) -> dict[str, Any]:
    """A pytree's arrays, each under its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def is_numeric(array: np.ndarray) -> bool:
    """Whether it holds floats, signed or unsigned integers, or booleans."""
    return array.dtype.kind in "fiub"


def pack(kind: str, description: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    stream = BytesIO()
    text = np.array(json.dumps({"format": FORMATS[kind], "kind": kind, **description}))
    np.savez(stream, **{_DESCRIPTION: text}, **arrays)  # pyright: ignore[reportArgumentType]
    return stream.getvalue()


def unpack(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        # A small archive may unpack to more than the memory holds, so its size is read first.
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check("unpacked bytes", size, 8 * limits.UNPACKED_BYTES, "Check the file.")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        # Under NumPy 2.0 and 2.1, jaxepi 0.1.0 stored an argument of `savez` as one more array.
        arrays.pop("allow_pickle", None)
        description = dict(json.loads(str(arrays.pop(_DESCRIPTION))))
    except InputError:
        raise
    except (*ARCHIVE_ERRORS, KeyError, TypeError, MemoryError) as error:
        raise InputError(f"this is no readable jaxepi {kind} ({error}). Check the path.") from None
    found = description.get("kind")
    if isinstance(found, str) and found != kind:
        raise InputError(f"this is a {found[:60]}, but a {kind} is needed.")
    check_format(description.get("format"), FORMATS[kind])
    return description, arrays


def filled(skeleton: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    """A pytree like `skeleton`, in its precision, with the stored arrays in place of its own."""

    def stored(path: Any, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        name = jax.tree_util.keystr(path)
        array = arrays.get(name)
        if array is None or array.shape != leaf.shape or not is_numeric(array):
            raise InputError(f"it has no array {name} of shape {leaf.shape}, so it does not fit.")
        return jax.numpy.array(array.astype(leaf.dtype))

    if len(arrays) != len(named_arrays(skeleton)):
        raise InputError("it holds more or fewer arrays than expected, so it does not fit.")
    return jax.tree.map_with_path(stored, skeleton)
