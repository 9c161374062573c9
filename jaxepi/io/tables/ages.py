"""Fitting one division of ages to another."""

import math
from collections.abc import Sequence
from itertools import pairwise

from ...errors import InputError, listing
from .labels import Band, age_bands, band_label


def bands_from(lowest_ages: Sequence[int]) -> list[str]:
    """Labels for the bands that start at these ages. The last is open."""
    if not lowest_ages or any(a >= b for a, b in pairwise(lowest_ages)):
        raise InputError("give the lowest age of each band, rising, such as [0, 20, 65].")
    return [band_label(band) for band in pairwise([*lowest_ages, math.inf])]


def _bands(labels: Sequence[str]) -> list[Band]:
    bands = age_bands(labels)
    if bands is None:
        raise InputError(
            f"{listing(labels, 5)} are not age bands that follow on from each other, such as "
            "0-4, 5-9, 10+. Correct the labels."
        )
    return bands


def nest(fine: Sequence[str], coarse: Sequence[str]) -> dict[str, list[str]]:
    """For each coarse age band, the fine ones inside it."""
    outer = _bands(coarse)
    members: dict[str, list[str]] = {label: [] for label in coarse}
    for label, (low, high) in zip(fine, _bands(fine), strict=True):
        home = next(
            (at for at, band in enumerate(outer) if band[0] <= low and high <= band[1]), None
        )
        if home is None:
            raise InputError(
                f"the ages {label!r} lie inside none of {listing(coarse, 20)}, and a band is never "
                "split. Give the population by single years of age, or choose bands that nest."
            )
        members[coarse[home]].append(label)
    if empty := [label for label, inside in members.items() if not inside]:
        raise InputError(f"no group has ages in {listing(empty)}. Choose bands that nest.")
    return members
