"""Writing classic NetCDF with 64-bit offsets, which every reader opens.

SciPy reads these files back. Its own writer copies each array twice, and takes longer to import
than a usual result takes to write.
"""

import struct
from collections.abc import Mapping
from io import BytesIO
from typing import NamedTuple

import numpy as np

Attributes = Mapping[str, str | int]

_MAGIC = b"CDF\x02"
_NO_RECORDS = 0
_DIMENSIONS = 10
_VARIABLES = 11
_ATTRIBUTES = 12
_TYPES = {"i1": 1, "S1": 2, "i2": 3, "i4": 4, "f4": 5, "f8": 6}
# This stands for any larger size, which only the last variable may have.
_LARGEST_SIZE = 2**32 - 1


class Variable(NamedTuple):
    """An array with no empty axis. It may hold labels, as objects."""

    dimensions: list[str]
    values: np.ndarray
    attributes: Attributes


def _number(value: int) -> bytes:
    return struct.pack(">I", value)


def _padding(size: int) -> bytes:
    return bytes(-size % 4)


def _text(text: str) -> bytes:
    letters = text.encode()
    return _number(len(letters)) + letters + _padding(len(letters))


def _listed(tag: int, entries: list[bytes]) -> bytes:
    return _number(tag if entries else 0) + _number(len(entries)) + b"".join(entries)


def _attribute(name: str, value: str | int) -> bytes:
    if isinstance(value, str):
        return _text(name) + _number(_TYPES["S1"]) + _text(value)
    return _text(name) + _number(_TYPES["i4"]) + _number(1) + struct.pack(">i", value)


def _attributes(attributes: Attributes) -> bytes:
    return _listed(_ATTRIBUTES, [_attribute(name, value) for name, value in attributes.items()])


def _spelt_out(name: str, variable: Variable) -> Variable:
    """The format has no strings, so each label is a row of bytes."""
    if variable.values.dtype != object:
        return variable
    labels = np.array([label.encode() for label in variable.values])
    return Variable(
        [*variable.dimensions, f"{name}_letter"],
        labels.view("S1").reshape(len(labels), -1),
        {**variable.attributes, "_Encoding": "utf-8"},
    )


def _lengths(variables: Mapping[str, Variable]) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for name, variable in variables.items():
        for dimension, length in zip(variable.dimensions, variable.values.shape, strict=True):
            if lengths.setdefault(dimension, length) != length or not length:
                raise ValueError(f"{name} does not fit the dimension {dimension}.")
    return lengths


def _header(variables: Mapping[str, Variable], attributes: Attributes, offset: int) -> bytes:
    """For arrays that follow one another from `offset` on."""
    lengths = _lengths(variables)
    entries = []
    for name, (dimensions, values, own) in variables.items():
        axes = [_number([*lengths].index(dimension)) for dimension in dimensions]
        size = values.nbytes + len(_padding(values.nbytes))
        kind = _TYPES[values.dtype.str[1:]]
        place = struct.pack(">IIQ", kind, min(size, _LARGEST_SIZE), offset)
        entries.append(_text(name) + _number(len(axes)) + b"".join(axes) + _attributes(own) + place)
        offset += size
    return b"".join(
        [
            _MAGIC,
            _number(_NO_RECORDS),
            _listed(_DIMENSIONS, [_text(name) + _number(n) for name, n in lengths.items()]),
            _attributes(attributes),
            _listed(_VARIABLES, entries),
        ]
    )


def netcdf_bytes(variables: Mapping[str, Variable], attributes: Attributes) -> bytes:
    by_size = sorted(variables, key=lambda name: variables[name].values.nbytes)
    stored = {name: _spelt_out(name, variables[name]) for name in by_size}
    header_size = len(_header(stored, attributes, 0))
    stream = BytesIO()
    stream.write(_header(stored, attributes, header_size))
    for variable in stored.values():
        values = variable.values
        stream.write(values.astype(values.dtype.newbyteorder(">"), order="C").data)
        stream.write(_padding(values.nbytes))
    return stream.getvalue()
