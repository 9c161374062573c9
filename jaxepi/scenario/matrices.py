"""Fitting a matrix to the group table: its labels, its order and its scale."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError, about, listing, warn
from ..io.tables.group_table import GroupTable
from ..io.tables.matrices import Matrix
from ..io.text.files import File, line_with
from ..population.ages import (
    age_band,
    age_bands,
    are_ages,
    bands_from,
    lowest_ages,
    nest,
    why_not_ages,
)
from ..population.contacts import from_entries, scaled
from ..population.labels import Labels, match_labels, matching, only_count
from ..population.population import imbalance, merging

Square = Any  # From NumPy, or from SciPy if there are many groups.
Sizes = Float[np.ndarray, " group"]

# Shares of contacts that are not returned. A survey's matrix always has some.
_NEARLY_RECIPROCAL = 0.05
_FAR_FROM_RECIPROCAL = 0.4


def _in_age_order(table: GroupTable, matrix: Matrix) -> list[int]:
    """The rows for a matrix without labels. Reciprocity shows whether it follows them or age."""
    labels = table.labels or []
    rows = list(range(matrix.size))
    if not age_bands(labels):
        return rows
    ages = lowest_ages(labels) or []
    by_age = np.argsort(ages or rows).tolist()
    if by_age == rows:
        return rows
    as_listed = imbalance(matrix.values, table.sizes[rows])
    as_aged = imbalance(matrix.values, table.sizes[by_age])
    # Labels sorted as text, with "10-14" before "5-9", are likely an accident of the export.
    # Then the listed order must be clearly the better one, and otherwise that by age must.
    sorted_as_text = labels == sorted(labels)
    follows_age = as_aged < as_listed / 2 or (sorted_as_text and as_listed > as_aged / 2)
    order = by_age if follows_age else rows
    warn(
        f"{table.table.file}: the ages are out of order, and the matrix has no labels. Its rows "
        f"are taken as {listing([labels[at] for at in order], 5)}. If they rise with age, say so "
        f"with age_bands = {sorted(ages)}; if not, label them."
    )
    return order


def _matrix_labels(table: GroupTable, matrix: Matrix, lowest: list[int] | None) -> list[str] | None:
    """What the matrix's groups are called, or None if it only numbers them."""
    if lowest is not None:
        bands = bands_from(lowest)
        if len(bands) != matrix.size:
            raise InputError(
                f"age_bands gives {len(bands)} bands, but the matrix has {matrix.size}."
            )
        return bands
    labels = matrix.labels
    if labels is None or only_count(labels):
        return None
    # Beside a table of ages, labels that are not bands may be the lowest age of each.
    own = table.labels
    if labels and own and age_bands(own) and not age_bands(labels):
        starts = lowest_ages(labels)
        if starts and (are_ages(own) or len(table.sizes) > matrix.size):
            return bands_from(sorted(starts))
    return labels


def _check_stray_ages(table: GroupTable, bands: list[str] | None) -> None:
    """Refuse a table that is mostly of ages, but cannot be folded because of its other rows."""
    own = table.labels
    if not own or age_bands(own):
        return
    odd = [label for label in own if age_band(label) is None]
    mostly_ages = 2 * (len(own) - len(odd)) >= len(table.sizes)
    may_be_codes = all(map(str.isdigit, own)) and not are_ages(bands)
    if mostly_ages and not may_be_codes:
        remedy = "Correct it"
        if odd:
            remedy += f", or leave it out with {line_with(table.table.file, skip=odd[:5])}"
        raise InputError(f"{why_not_ages(own)}. {remedy}.")


def groups_of(
    table: GroupTable, matrix: Matrix, lowest: list[int] | None, notes: list[str]
) -> tuple[list[str], Int[np.ndarray, " row"]]:
    """The labels of the matrix's groups, and the one to which each group of the table adds."""
    count = matrix.size
    rows = len(table.sizes)
    own = table.labels
    bands = _matrix_labels(table, matrix, lowest)
    if rows == count:
        if bands is not None and (
            own is None or (only_count(own) and sorted(bands) != sorted(own))
        ):
            notes.append("The group table has no labels, so it follows the matrix by position.")
            return bands, np.arange(rows)
        if lowest is not None and bands and own:
            return bands, np.argsort(match_labels(bands, own, "the group table"))
        if own is None:
            return matrix.labels or [str(n) for n in range(rows)], np.arange(rows)
        if bands is None and not matching(own, matrix.labels or []):
            order = _in_age_order(table, matrix)
            return [own[at] for at in order], np.argsort(order)
        return list(own), np.arange(rows)

    # A list of pairs leaves out the groups that are in none.
    if own and matrix.by_pair and rows > count and not are_ages(bands):
        return own, np.arange(rows)

    # Otherwise the counts may differ only if the table's ages fold into the matrix's bands.
    _check_stray_ages(table, bands)
    if rows < count or own is None or age_bands(own) is None:
        message = f"the matrix has {count} groups and the table has {rows}. They must agree."
        if bands and own:
            finder = Labels(bands)
            if spare := [label for label in own if finder.find(label) is None]:
                message += f" The matrix lacks {listing(spare, 5)}."
        raise InputError(message)
    if bands is None:
        raise InputError(
            f"the table has {rows} ages, and the matrix does not say which its {count} bands hold. "
            f"Give the lowest age of each, as in age_bands = {list(range(0, 5 * count, 5))}."
        )
    return bands, merging(tuple(own), nest(own, bands)).argmax(axis=0)


def _count_known(finder: Labels, labels: list[str]) -> int:
    return sum(finder.find(label) is not None for label in labels)


def in_order(matrix: Matrix, table: GroupTable, labels: list[str], notes: list[str]) -> Square:
    """A matrix's values in the groups' order: by their labels, by their codes, or by position."""
    values = matrix.values
    given = matrix.labels or []
    totals = values.sum(1)
    span = " to ".join(dict.fromkeys(f"{total:,.4g}" for total in (totals.min(), totals.max())))
    matrix.table.reading.found.append(f"{matrix.size} groups, with rows that add up to {span}")
    others = table.other_labels() if labels == table.labels else {}
    with about(matrix.table.file):
        if matrix.by_pair and given and len(given) < len(labels):
            finders = [Labels(names) for names in (labels, *others.values())]
            finder = max(finders, key=lambda each: _count_known(each, given))
            places = np.array([finder.position(label) for label in given])
            rows, columns = values.nonzero()
            entries = values[rows, columns]
            return from_entries(entries, (places[rows], places[columns]), len(labels))
        if matrix.size != len(labels):
            raise InputError(f"this layer has {matrix.size} groups, not {len(labels)}.")
        order = matching(labels, given)
        for at, names in others.items():
            if order is not None:
                break
            order = matching(names, given)
            if order is not None:
                title = table.table.title(table.table.use(at, "labels"))
                notes.append(f"Matched the matrix to {title} of the group table.")
        if order is None:
            if matrix.labels is None or only_count(given):
                notes.append("The matrix has no labels, so it follows the groups by position.")
                return values
            order = match_labels(labels, given, "the matrix")
        return values[order][:, order]


def _check_reciprocity(contacts: Square, sizes: Sizes, file: File) -> None:
    """Warn of a matrix that does not look like contacts per person."""
    given = imbalance(contacts, sizes)
    if given <= _NEARLY_RECIPROCAL:
        return
    told = f"{file}: the matrix is not reciprocal: {given:.0%} of its contacts are not returned."
    # Among groups of equal size, to be reciprocal is to be symmetric.
    if imbalance(contacts, np.ones_like(sizes)) < given / 5:
        warn(
            f"{told} It is symmetric, as rates per capita and totals are, but is used as contacts "
            'per person. For rates per pair of people, set contacts_per = "pair"; for totals, '
            '"group"; and to use it as it is, "person".'
        )
    elif min(given, 2 * imbalance(np.transpose(contacts), sizes)) > _FAR_FROM_RECIPROCAL:
        warn(f'{told} Check its order and the sizes, or confirm it with contacts_per = "person".')


def _per_member(sizes: Sizes) -> Float[np.ndarray, "group 1"]:
    """What divides each row by its group's size, and makes zeros of an empty group's."""
    return 1 / np.where(sizes > 0, sizes, np.inf)[:, None]


def per_person(layers: list[Square], sizes: Sizes, unit: str | None, file: File) -> list[Square]:
    """Contacts of one person, from those for each pair of people or of a whole group."""
    if unit is None:
        _check_reciprocity(sum(layers), sizes, file)
    if unit == "pair":
        scale = sizes[None, :]
    elif unit == "group":
        scale = _per_member(sizes)
    else:
        scale = 1.0
    return [scaled(layer, scale) for layer in layers]


def as_shares(
    matrix: Square, sizes: Sizes, labels: list[str], by_pair: bool, notes: list[str]
) -> Square:
    """Shares of time, from shares, percentages or counts of people. Those not counted stay."""

    def diagonal(values: Sizes) -> Square:
        places = np.arange(len(sizes))
        return from_entries(values, (places, places), len(sizes))

    totals = matrix.sum(axis=1)
    away = matrix - diagonal(matrix.diagonal())
    if np.allclose(totals, 100, rtol=0.01) and not np.allclose(sizes, 100, rtol=0.01):
        notes.append("Read the mobility as percentages.")
        return matrix / 100
    if matrix.max() > 1.5:  # No share is above 1, however it was rounded.
        notes.append(
            "Read the mobility as counts of people. Those who go nowhere else stay in their region."
        )
        away = scaled(away, _per_member(sizes))
    elif not by_pair or matrix.diagonal().any():
        return matrix
    leaving = away.sum(axis=1)
    too_many = leaving > 1 + 1e-9
    if np.any(too_many):
        raise InputError(
            f"more people leave {labels[int(too_many.argmax())]!r} than live there. Check the "
            "orientation, and that the counts are people on one day."
        )
    return away + diagonal((1 - leaving).clip(0))
