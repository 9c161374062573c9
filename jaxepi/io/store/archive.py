"""Arrays and a JSON description in one NumPy `.npz` file. Nothing in it is pickled."""

import hashlib
import json
import re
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
FORMAT = 1
_DESCRIPTION = "description"


def named_arrays(tree: Any) -> dict[str, Any]:
    """A pytree's arrays, each under its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def fingerprint(tree: Any) -> str:
    """A checksum of a pytree's values and settings that is the same in every process."""
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(jax.tree.structure(tree))).encode())
    for array in map(np.asarray, named_arrays(tree).values()):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def pack(description: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    stream = BytesIO()
    text = np.array(json.dumps({"format": FORMAT, **description}))
    np.savez(stream, allow_pickle=False, **{_DESCRIPTION: text}, **arrays)
    return stream.getvalue()


def unpack(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check("unpacked bytes", size, 8 * limits.UNPACKED_BYTES, "Check the file.")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        description = dict(json.loads(str(arrays.pop(_DESCRIPTION))))
    except InputError:
        raise
    except (*ARCHIVE_ERRORS, KeyError, TypeError, MemoryError) as error:
        raise InputError(f"this is no readable jaxepi {kind} ({error}). Check the path.") from None
    check_format(description.get("format"), FORMAT)
    if description.get("kind") != kind:
        raise InputError(f"this is a {description.get('kind')}, but a {kind} is needed.")
    return description, arrays


def filled(skeleton: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    """A pytree like `skeleton`, in its precision, with the stored arrays in place of its own."""

    def stored(path: Any, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        array = arrays.get(name := jax.tree_util.keystr(path))
        if array is None or array.shape != leaf.shape or array.dtype.kind not in "fiub":
            raise InputError(f"it has no array {name} of shape {leaf.shape}, so it does not fit.")
        return jax.numpy.array(array.astype(leaf.dtype))

    if len(arrays) != len(named_arrays(skeleton)):
        raise InputError("it holds more or fewer arrays than expected, so it does not fit.")
    return jax.tree.map_with_path(stored, skeleton)
