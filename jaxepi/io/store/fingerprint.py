"""Checksums of what a checkpoint or a sweep was started from."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...compiling.programs import is_built_in
from ...control.constraints import Limit
from ...control.definition import AbstractProblem, keeps_reserve
from ...control.observable import Observable
from ...control.supply import Supply
from ...control.time_grid import TimeGrid
from ...population.population import Population
from ...solvers.shooting.solver import AbstractConstrainedSolver

# Modules that have gained fields since format 1, which hashed the whole structure.
_FORMAT_1_FIELDS = {
    "Problem": "model supplies initial_infected discount objective step steps",
    "Population": "sizes degrees operator labels",
    "Supply": "per_day stock deliveries start_day min_rate max_rate",
    "Features": "start infected emphasis people days stock layout",
    "Controller": "rates",
    "CompartmentModel": (
        "population beta transitions infectious start seed compartments resources absent"
    ),
    "Infection": "name arrows shares susceptibility",
    "Progression": "name arrows shares rate",
    "Objective": "flows days_in unit_costs running final",
    "ProjectedGradient": "tolerance start max_iterations adjoint coarsen",
}
_FORMAT_1_STATIC = {"steps", "scan"}


def _without_addresses(text: str) -> bytes:
    # Windows prints an address in capitals.
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text).encode()


def _as_stored(module: eqx.Module) -> tuple[str, dict[str, Any]]:
    """The name and the fields under which a module has been hashed since format 2."""
    kind = type(module).__name__
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    if isinstance(module, Population):
        names = {"operator": "_matrix", "layer_operators": "_layers"}
        fields = {names.get(name, name): value for name, value in fields.items()}
    elif isinstance(module, AbstractProblem):
        fields["_reserves"] = keeps_reserve(module) or None
    elif isinstance(module, Supply):
        del fields["guarantees_from_stock"]
    elif isinstance(module, TimeGrid):
        del fields["earliest"], fields["latest"]  # The history tells them.
        fields["lead"] = -module.earliest % (module.period or 1) or None
    elif isinstance(module, Observable) and module.weight is None:
        del fields["weight"]
        return _as_stored(Limit(at_most=0.0, **fields))
    elif isinstance(module, AbstractConstrainedSolver) and is_built_in(module):
        # Either may be the default where the interior-point method was.
        seed = fields.pop("seed")
        return "InteriorPoint", fields | {"hessian": fields.get("hessian", "auto"), "seed": seed}
    return kind, fields


def _values(tree: Any, path: str) -> Iterator[bytes]:
    if isinstance(tree, eqx.Module):
        kind, fields = _as_stored(tree)
        for name, value in fields.items():
            yield from _values(value, f"{path}.{name}")
        yield f"{path}:{kind}".encode()
    elif isinstance(tree, dict | list | tuple):
        for key, item in sorted(tree.items()) if isinstance(tree, dict) else enumerate(tree):
            yield from _values(item, f"{path}[{key}]")
    elif eqx.is_array(tree):
        # The last digits of a computed rate can differ between machines.
        yield f"{path}:{tree.dtype}{tree.shape}".encode() + np.asarray(tree, np.float32).tobytes()
    elif tree is not None:
        yield _without_addresses(f"{path}={tree!r}")


def fingerprint(tree: Any) -> str:
    """A checksum of values under their names. A new field leaves it alone while None or empty."""
    return hashlib.sha256(b"\n".join(_values(tree, ""))).hexdigest()


def _format_1_text(tree: Any, style: int, arrays: list[Any]) -> str:
    """What JAX printed of a pytree's structure. Its arrays are added to `arrays`."""

    def text(item: Any) -> str:
        return _format_1_text(item, style, arrays)

    if not isinstance(tree, eqx.Module):
        leaves, structure = jax.tree.flatten(tree, lambda part: isinstance(part, eqx.Module))
        if leaves and leaves[0] is tree:
            if eqx.is_array(tree):
                arrays.append(tree)
            return "*"
        parts = iter(leaves)
        return re.sub(r"(?<!['\w])\*(?=[],)}])", lambda _: text(next(parts)), str(structure)[10:-1])
    kind = type(tree).__name__
    fields = dataclasses.fields(tree)
    names = _FORMAT_1_FIELDS.get(kind, " ".join(field.name for field in fields)).split()
    if kind == "MLP":  # It gained a field in Equinox 0.13.5.
        names = [name for name in names if name != "scan"] + (["scan"] if style == 0 else [])
    fixed = _FORMAT_1_STATIC | {field.name for field in fields if field.metadata.get("static")}
    static = {name: getattr(tree, name, False) for name in names if name in fixed}
    dynamic = tuple(name for name in names if name not in fixed)
    rest = "".join(f", {value!r}" for value in static.values()) or ","
    data = (
        f"(Missing{rest})",  # Equinox 0.13.5 and later
        f"(<equinox._module._flatten._Missing object>{rest})",  # 0.13.3 and 0.13.4
        f"{dynamic}, {tuple(static.items())}",  # 0.13.1 and 0.13.2
    )[style]
    children = ", ".join(text(getattr(tree, name)) for name in dynamic)
    return f"CustomNode({kind}[{data}], [{children}])"


def matches(stored: object, tree: Any) -> bool:
    """Whether a stored checksum, of this format or of format 1, is that of a pytree."""

    def format_1(style: int) -> str:
        arrays: list[Any] = []
        text = f"PyTreeDef({_format_1_text(tree, style, arrays)})"
        values = (f"{a.dtype}{a.shape}".encode() + np.asarray(a).tobytes() for a in arrays)
        return hashlib.sha256(_without_addresses(text) + b"".join(values)).hexdigest()

    return stored == fingerprint(tree) or any(stored == format_1(style) for style in range(3))
