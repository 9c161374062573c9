"""Whom each row is about, among the model's groups."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....errors import InputError, listing, unknown, warn
from ....population.ages import Band, age_band, age_bands, are_ages
from ....population.labels import Labels
from ...text.files import line_with
from ...text.numbers import MISSING, parse
from ...text.table import Table, folded
from ..shape import Codes, is_total

AGE_NAMES = (
    r"(cl)?age(group|band|class|range|cat(egory)?|years|inyears)?\d*|alter(sgruppe)?|edad|eta"
)
GROUP_NAMES = f"group|{AGE_NAMES}"
_NOT_KNOWN = (
    r"un(known|bekannt|specified|assigned|allocated).*|unk|missing|not(known|stated|specified)|nd"
)
# Few people are older, so a last band that ends here has all of them.
_OLDEST = 90


class Blocks(NamedTuple):
    """Sets of the model's groups, by their labels, regions or ages. A row of none has -1."""

    names: list[list[str]]
    codes: Codes


def age_in(title: str) -> str | None:
    """The band of ages that a column's name ends in, as `cases_60_plus` does."""
    band = r"\d{1,2} ?(?:[-–_]|_?to_?) ?\d{1,3}|\d{1,2}[ _]?(?:\+|plus)"
    band += r"|(?:[<>≥]|under_?|over_?) ?\d{1,2}"
    found = re.search(rf"(?<![\d/.-])({band})(?:[ _]?(?:years?|yrs?|y))?$", title, re.IGNORECASE)
    return found[1] if found and are_ages([found[1]]) else None


def _is_unknown(label: str) -> bool:
    return label.casefold() in MISSING or bool(re.fullmatch(_NOT_KNOWN, folded(label)))


class Model:
    """The population's labels. Without them, groups go by the file's own."""

    def __init__(self, labels: Sequence[str] | None):
        self.labels = labels
        self.finder = Labels(labels or ())
        self._places = {label: at for at, label in enumerate(labels or ())}
        ages = list(dict.fromkeys(label.rpartition("/")[2] for label in labels or ()))
        self.ages = dict(zip(age_bands(ages) or (), ages, strict=False)) if are_ages(ages) else {}

    def name(self, label: str) -> str | None:
        """The model's own spelling of a group, a region or an age."""
        return self.finder.spelling(label)

    def members(self, names: Sequence[str]) -> set[str]:
        return set(self.finder.named(names) if self.labels else names)

    def order(self, names: Sequence[str]) -> int:
        return min(self._places.get(label, 0) for label in self.members(names))

    def is_everyone(self, names: Sequence[str]) -> bool:
        return self.labels is not None and len(self.members(names)) == len(self.labels)

    def is_label(self, level: str) -> bool:
        """Whether a cell is meant as a group at all."""
        return level in self._places or not (is_total(level) or _is_unknown(level))


def _bands(levels: Sequence[str], of_cases: bool) -> list[Band] | None:
    if bands := age_bands(levels):
        return bands
    if of_cases and all(parse(level, ".") is not None for level in levels):
        years = [math.floor(parse(level, ".") or 0) for level in levels]
        return [(year, year + 1) for year in years]
    found = [band for level in levels if (band := age_band(level))]
    return found if len(found) == len(levels) else None


def _by_age(
    table: Table, index: int, levels: list[str], model: Model, of_cases: bool
) -> list[list[str]] | None:
    """For each level, the fewest of the model's ages that hold it and no part of another block."""
    bands = _bands(levels, of_cases)
    if bands is None:
        return None
    ordered = sorted(set(bands))
    name = str(table.name(index))
    for before, after in pairwise(ordered):
        if before[1] > after[0]:
            pair = [levels[bands.index(band)] for band in (before, after)]
            raise InputError(
                f"the ages {listing(pair)} in {table.title(index)} overlap, so some people would "
                f"count twice. Leave one out, as in {line_with(table.file, skip=pair[1])}."
            )
    own = dict(sorted(model.ages.items())) or {(0, math.inf): ""}
    cuts = [low for low, _ in own if not any(a < low < b for a, b in bands)]
    blocks = list(pairwise(sorted({0, *cuts[1:], math.inf})))
    homes = [next((b for b in blocks if b[0] <= low < b[1]), blocks[0]) for low, _ in bands]
    for low, high in set(homes):
        inside = [band for band in ordered if low <= band[0] < high]
        start = max(low, min(own)[0])
        reaches = inside[0][0] <= start and inside[-1][1] >= min(high, max(own)[1], _OLDEST)
        has_gaps = any(a[1] < b[0] for a, b in pairwise(inside))
        if not of_cases and (has_gaps or not reaches):
            whom = "one of the model's ages" if model.ages else "the model's people"
            raise InputError(
                f"the rows of {listing(levels, 4)} in {table.title(index)} are only a part of "
                f"{whom}, and would be set against all of them. Give the model those ages. Or say "
                f"whom they count with groups, and add them up with sum_over = {name!r}."
            )
    return [[age for band, age in own.items() if low <= band[0] < high] for low, high in homes]


def blocks_of(
    table: Table, index: int, model: Model, must: bool, of_cases: bool, notes: list[str]
) -> Blocks | None:
    """None if a column does not tell the model's groups apart, unless it `must`."""
    levels, codes = table.levels(index)
    meant = list(filter(model.is_label, levels))
    if not meant:
        if must:
            raise InputError(f"{table.title(index)} holds only totals. Remove group_column.")
        return None
    found = _names(table, index, meant, model, must, of_cases)
    if found is None:
        return None
    names = sorted({tuple(each) for each in found.values()}, key=model.order)
    if model.labels is None:
        names = list(dict.fromkeys(map(tuple, found.values())))
    places = {each: at for at, each in enumerate(names)}
    by_level = np.array([places[tuple(found[level])] if level in found else -1 for level in levels])
    if others := [level for level in levels if level not in found]:
        notes.append(f"Left out the rows of {listing(others, 4)} in {table.title(index)}.")
    if len(names) < len(found) and not of_cases:
        notes.append(f"Added up the {len(found)} values of {table.title(index)} into {len(names)}.")
    return Blocks(list(map(list, names)), by_level[codes])


def _names(
    table: Table, index: int, levels: list[str], model: Model, must: bool, of_cases: bool
) -> dict[str, list[str]] | None:
    if model.labels is None:
        spellings: list[str] = []
        for level in levels:
            spellings += [level] if Labels(spellings).find(level) is None else []
        finder = Labels(spellings)
        return {level: [spellings[finder.position(level)]] for level in levels}
    named = {level: [name] for level in levels if (name := model.name(level))}
    if len(named) == len(levels):
        return named
    is_of_ages = table.matching(AGE_NAMES, [index]) or are_ages(levels)
    if is_of_ages and (ages := _by_age(table, index, levels, model, of_cases)):
        return dict(zip(levels, ages, strict=True)) if model.ages else None
    # A file may cover more places than the model does, and the country too.
    if named and model.is_everyone([name for (name,) in named.values()]):
        return named
    if must or 2 * len(named) >= len(levels):
        stray = next(level for level in levels if level not in named)
        raise InputError(
            f"{unknown('group', stray, model.labels)} To leave it out, set "
            f"{line_with(table.file, skip=stray)}."
        )
    return None


def warn_of_no_group(table: Table, index: int, blocks: Blocks, values: np.ndarray) -> None:
    """Cases whose age or place is not known are in no series, so the series fall short."""
    levels, codes = table.levels(index)
    is_unknown = np.array(list(map(_is_unknown, levels)))[codes] & (blocks.codes < 0)
    lost = np.nansum(values[is_unknown])
    share = lost / max(lost + np.nansum(values[blocks.codes >= 0]), 1)
    if share > 0.02:
        warn(
            f"{table.file}: {share:.0%} of the counts have no group in {table.title(index)}, and "
            "are left out. Allow for that in reported."
        )
