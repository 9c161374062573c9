"""Values by group from pandas or xarray, put in the groups' order by their index."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, floats
from ..errors import InputError, about, listing, warn
from .labels import Labels, by_label, match_labels, matching, only_count

Tree = TypeVar("Tree")


class Indexed(eqx.Module):
    """Numbers that wait, with the labels of their last axis, for a population to order them."""

    values: Array
    index: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    def __array__(self, *options: Any, **more: Any) -> np.ndarray:
        return np.asarray(self.values, *options, **more)

    def __rtruediv__(self, top: float) -> "Indexed":
        return Indexed(top / self.values, self.index, self.name)


def index_of(value: Any, axis: int = -1) -> tuple[str, ...] | None:
    """The labels along an axis of a pandas or xarray object, unless they only count from 0."""
    index = None
    if hasattr(value, "iloc"):
        index = value.axes[axis]
    elif hasattr(value, "dims") and value.ndim:
        index = value.indexes.get(value.dims[axis])
    labels = () if index is None else tuple(map(str, index))
    return None if labels == tuple(map(str, range(len(labels)))) else labels


def by_group(name: str, value: Numbers, **bounds: Any) -> Float[Array, "..."]:
    """`floats`, for a value that may be given by group. `in_group_order` must follow."""
    values = floats(name, value, **bounds)
    index = index_of(value)
    return values if index is None else cast(Array, Indexed(values, index, name))


def order_of(name: str, index: Sequence[str] | None, labels: Sequence[str]) -> Any:
    """Where each group is in an index. Other names altogether, or numbers, are passed over."""
    if index is None:
        return slice(None)
    if (order := matching(labels, index)) is not None:
        return np.array(order)
    finder = Labels(labels)
    crossed = any("/" in label for label in labels[:1])
    if crossed and len(index) < len(labels):  # The index names regions, or ages.
        with about(name):
            places = {label: at for at, label in enumerate(index)}
            found = by_label(places, labels, [1] * len(labels))
            if missing := [label for at, label in enumerate(labels) if at not in found]:
                raise InputError(f"its index has no value for {listing(missing, 3)}.")
        return np.array([found[at][0] for at in range(len(labels))])
    if not all(map(str.isdigit, index)) and any(finder.find(each) is not None for each in index):
        # Some names match and some do not, which is a slip. This raises the error that says where.
        with about(name):
            match_labels(labels, index, "its index")
    if not only_count(index):
        warn(
            f"{name}: its index ({listing(index, 3)}) does not match the groups "
            f"({listing(labels, 3)}), so its values are taken in their order."
        )
    return slice(None)


def in_group_order(tree: Tree, labels: Sequence[str]) -> Tree:
    def ordered(part: Any) -> Any:
        if not isinstance(part, Indexed):
            return part
        return part.values[..., order_of(part.name, part.index, labels)]

    def is_indexed(part: Any) -> bool:
        return isinstance(part, Indexed)

    waiting = any(map(is_indexed, jax.tree.leaves(tree, is_indexed)))
    return jax.tree.map(ordered, tree, is_leaf=is_indexed) if waiting else tree


def ordered(name: str, value: Any, labels: Sequence[str], axes: Sequence[int] = (-1,)) -> Any:
    """An argument as an array in the groups' order if it has an index, and else as it is."""
    if isinstance(value, Mapping):
        return {key: ordered(f"{name} {key!r}", each, labels, axes) for key, each in value.items()}
    if not any(index_of(value, axis) for axis in axes if getattr(value, "ndim", 0) >= -axis):
        return value
    array = np.asarray(value)
    for axis in axes:
        places = np.arange(array.shape[axis])[order_of(name, index_of(value, axis), labels)]
        array = array.take(places, axis)
    return array
