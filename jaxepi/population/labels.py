"""Finding a group by what its label means, and matching one list of labels to another."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .ages import age_band, are_ages, lowest_ages, plain


def _meaning(label: str) -> Hashable:
    text = plain(label)
    if re.fullmatch(r"0\d+", text):  # A code such as 01 is no age.
        return text
    if band := age_band(label):
        return band
    # Marks between letters do not count, so that "New York" is "new_york".
    return re.sub(r"(?<=[^\W\d])[\s._'’-]+(?=[^\W\d])", "", text)


class Labels:
    """Finds a label as written, or else by meaning: `[0,5)` is `0-4`, and `north` is `North`."""

    def __init__(self, labels: Sequence[str]):
        self._labels = labels
        self._exact = {label: at for at, label in enumerate(labels)}

    @cached_property
    def _loose(self) -> dict[Hashable, list[int]]:
        places: dict[Hashable, list[int]] = {}
        for at, label in enumerate(self._labels):
            places.setdefault(_meaning(label), []).append(at)
        return places

    def find(self, label: str) -> int | None:
        if label in self._exact:
            return self._exact[label]
        alike = self._loose.get(_meaning(label), [])
        return alike[0] if len(alike) == 1 else None

    @cached_property
    def _parts(self) -> tuple["Labels", list[list[int]]]:
        """What crossed labels such as `North/0-9` are made of, and the groups that have each."""
        places: dict[str, list[int]] = {}
        for at, label in enumerate(self._labels):
            for part in {*label.rsplit("/", 1), *label.split("/")} - {label}:
                places.setdefault(part, []).append(at)
        return Labels(list(places)), list(places.values())

    def spelling(self, label: str) -> str | None:
        """How a group, or a part of crossed labels, is written here, if it is."""
        if (at := self.find(label)) is not None:
            return self._labels[at]
        parts, places = self._parts
        return parts.spelling(label) if places else None

    def members(self, label: object) -> list[int]:
        """The group with a label, or else all that share it as a part: a region, or an age."""
        parts, places = self._parts
        if self.find(str(label)) is None:
            part = parts.find(str(label))
            if part is not None:
                return places[part]
        return [self.position(label)]

    def named(self, labels: Sequence[object]) -> list[str]:
        """The labels of the `members` of each."""
        return [self._labels[at] for label in labels for at in self.members(label)]

    def position(self, label: object, kind: str = "group") -> int:
        found = self.find(str(label))
        if found is None:
            raise InputError(unknown(kind, label, self._labels))
        return found


def by_label(
    table: Mapping[Any, Any], labels: Sequence[str], sizes: Sequence[float] | np.ndarray
) -> dict[int, tuple[Any, float]]:
    """The entry for each group that a table names, and its share of the people named with it.

    A group's own label comes before that of its region or its age.
    """
    finder = Labels(labels)
    found = {}
    owners = {}
    members = {key: finder.members(key) for key in table}
    # Single groups come last, so that they overwrite.
    for key in sorted(table, key=lambda key: len(members[key]) == 1):
        covered = members[key]
        several = len(covered) > 1
        twice = [at for at in covered if at in owners]
        if several and twice:
            raise InputError(
                f"{str(owners[twice[0]])!r} and {str(key)!r} both cover {labels[twice[0]]!r}. Give "
                "values by region, or by age, or in a column of the group table."
            )
        total = sum(sizes[at] for at in covered)
        for at in covered:
            share = sizes[at] / total if total and several else 1 / len(covered)
            found[at] = (table[key], float(share))
            owners[at] = key
    return found


def _code(label: str) -> str:
    """A number without its leading zeros, or the X that R puts before one."""
    return re.sub(r"^X?0*(?=\d+$)", "", label)


def match_labels(wanted: Sequence[str], given: Sequence[str], where: str) -> list[int]:
    """For each wanted label, its position among those given. Each must be used once.

    Age bands match by where they start. Codes match whatever zeros lead them.
    """
    if are_ages(wanted) or are_ages(given):
        ours = lowest_ages(wanted) or []
        theirs = lowest_ages(given) or []
        if ours and sorted(ours) == sorted(theirs):
            return [theirs.index(low) for low in ours]
    wanted_codes = [_code(label) for label in wanted]
    given_codes = [_code(label) for label in given]
    if sorted(wanted_codes) == sorted(given_codes) and len(set(given_codes)) == len(given):
        places = {code: at for at, code in enumerate(given_codes)}
        return [places[code] for code in wanted_codes]
    labels = Labels(given)
    order: list[int] = []
    for label in wanted:
        found = labels.find(label)
        if found is None:
            raise InputError(
                f"the labels do not match. In {where}: {unknown('group', label, given)}"
            )
        order.append(found)
    if len(set(order)) != len(order) or len(order) != len(given):
        spare = next((label for at, label in enumerate(given) if at not in order), given[0])
        raise InputError(
            f"the labels do not match one to one: see {spare!r} in {where}. Name each group once."
        )
    return order


def matching(wanted: Sequence[str], given: Sequence[str]) -> list[int] | None:
    """`match_labels`, or None if they do not match."""
    try:
        return match_labels(wanted, given, "") if len(wanted) == len(given) else None
    except InputError:
        return None


def only_count(labels: Sequence[str]) -> bool:
    """Whether labels number their rows from 0 or 1, as in 1, 2, 3 or R's X1, X2, X3."""
    numbers = [re.sub(r"(?i)^(x|v|\[,?)|[,\]]+$", "", label) for label in labels]
    return any(numbers == [str(n + first) for n in range(len(labels))] for first in (0, 1))
