"""Age bands in their many spellings, and fitting one division of ages to another."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from ..errors import InputError, listing

Band = tuple[float, float]
"""Ages from the first number up to, but not including, the second."""

# Spreadsheets may write an age as 5.0 or 5,0.
_AGE = r"(\d{1,3})(?:[.,]0*)?"
# What a label says beside its ages, as in Y5-9, age_group_0_4 or 20 Jahre.
_WORDS = (
    r"^(?:y_?(?=\d|[gl][et]\d)|[xat]_?(?=\d+[-_+])|age[ds]?_?(?:group)?_?)|years?|yrs?|ofage|old$|y$|jahre?|ans?$|"
    r"anni|anos?|岁|歳"
)
_AND_OVER = (
    r"[-_]?(?:\+|plus|(?:and|or|&|und|et|e|y)_?(?:over|older|above|up|more|alter|mehr|plus|oltre|"
    r"piu|mas)|以上|-)"
)


def _interval(opening: str, low: str, high: str, closing: str) -> Band:
    """The whole ages in an interval such as `[0,5)` or `(4,9]`."""
    first = int(low) + 1 if opening == "(" else int(low)
    end = int(high) + 1 if closing == "]" else int(high)
    return max(first, 0), end


# Each pattern with the band that its groups stand for. The first that matches counts.
_SPELLINGS = (
    (rf"([\[(])(-?\d{{1,3}})(?:\.0*)?[,;]{_AGE}([)\[\]])", _interval),
    (rf"{_AGE}(?:-|_?to_?|_|a|bis){_AGE}", lambda low, high: (int(low), int(high) + 1)),
    (rf"{_AGE}(?:-?(?:to|bis)(?:under|unter)|-<){_AGE}", lambda low, high: (int(low), int(high))),
    (rf"{_AGE}{_AND_OVER}", lambda low: (int(low), math.inf)),
    (rf"(?:≥|>=|ge){_AGE}", lambda low: (int(low), math.inf)),
    (rf"\[{_AGE}[,;](?:inf|∞)?[)\]]", lambda low: (int(low), math.inf)),
    (rf"(?:>|over|gt|above|\(){_AGE}(?:[,;](?:inf|∞)[)\]])?", lambda low: (int(low) + 1, math.inf)),
    (rf"(?:<|under|unter|lessthan|below|lt){_AGE}", lambda high: (0, int(high))),
    (rf"(?:≤|<=|le|upto){_AGE}", lambda high: (0, int(high) + 1)),
    (_AGE, lambda age: (int(age), int(age) + 1)),
)


def plain(label: str) -> str:
    """A label without its letter case, its accents, or its choice of dash."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label).casefold())
    return re.sub(r"\s+", " ", re.sub("[‐-―−~〜]", "-", text)).strip()


@functools.lru_cache(maxsize=1024)  # A scenario with draws is built many times.
def age_band(label: str) -> Band | None:
    """The ages that a label such as `[0,5)`, `0–4`, `Y5-9`, `75+`, `≥80` or `7` stands for."""
    text = re.sub(r"\s", "", plain(label[:60]))
    if by_r := re.fullmatch(r"x\.?(\d+)\.(\d*)\.?", text):  # What `make.names` leaves of a band.
        text = f"{by_r[1]}-{by_r[2]}"
    text = re.sub(r"^a(\d+)-a(\d+)$", r"\1-\2", text)  # As the Robert Koch Institute has them.
    text = re.sub(_WORDS, "", text)
    for pattern, band in _SPELLINGS:
        if found := re.fullmatch(pattern, text):
            return band(*found.groups())
    return None


def age_bands(labels: Sequence[str]) -> list[Band] | None:
    """The bands of a whole list, if they tile a range of ages. `0-5, 5-10` tiles too."""
    bands = []
    for label in labels:
        band = age_band(label)
        if band is None or band[0] >= band[1]:
            return None
        bands.append(band)
    if not bands:
        return None
    ordered = sorted(bands)
    if len(bands) > 1 and ordered[-1] == (ordered[-2][1] + 1, math.inf):  # 70-74, and then >75.
        last = (ordered[-2][1], math.inf)
        bands[bands.index(ordered[-1])] = last
        ordered[-1] = last
    neighbours = list(pairwise(ordered))
    if all(a[1] == b[0] for a, b in neighbours):
        return bands
    # Otherwise each label must end on the age at which the next starts. The outer pairs need not:
    # the first may be "<5", which names the shared age without holding it.
    overlaps = [a[1] - b[0] for a, b in neighbours]
    rising = all(a[0] < b[0] for a, b in neighbours)
    if not (rising and set(overlaps) <= {0, 1} and all(overlaps[1:-1])):
        return None
    ends = {a[0]: b[0] for a, b in neighbours}
    return [(low, ends.get(low, high - 1)) for low, high in bands]


def are_ages(labels: Sequence[str] | None) -> bool:
    """Whether labels are age bands, and not just numbers that count."""
    if not labels or all(map(str.isdigit, labels)):
        return False
    return age_bands(labels) is not None


def lowest_ages(labels: Sequence[str]) -> list[float] | None:
    """Where each band starts, whether it is named in full or by that age alone."""
    if bands := age_bands(labels):
        return [low for low, _ in bands]
    return [*map(int, labels)] if all(re.fullmatch("[0-9]{1,3}", x) for x in labels) else None


def band_label(band: Band) -> str:
    low, high = band
    if high == math.inf:
        return f"{low}+"
    return str(low) if high == low + 1 else f"{low}-{high - 1}"


def bands_from(lowest: Sequence[float]) -> list[str]:
    """Labels for the bands that start at these ages. The last is open."""
    if not lowest or any(a >= b for a, b in pairwise(lowest)):
        raise InputError("give the lowest age of each band, rising, such as [0, 20, 65].")
    return [band_label(band) for band in pairwise([*lowest, math.inf])]


def why_not_ages(labels: Sequence[str]) -> str:
    if odd := [label for label in labels if age_band(label) is None]:
        return f"{listing(odd, 3)} is no age band, such as 0-4 or 75+"
    ordered = sorted(labels, key=lambda label: age_band(label) or ())
    broken = (pair for pair in pairwise(ordered) if age_bands(pair) is None)
    return f"the ages {listing(next(broken, ordered), 5)} overlap, or leave a gap between them"


def _bands(labels: Sequence[str]) -> list[Band]:
    if (bands := age_bands(labels)) is None:
        raise InputError(f"{why_not_ages(labels)}. Correct the labels.")
    return bands


def nest(fine: Sequence[str], coarse: Sequence[str]) -> dict[str, list[str]]:
    """For each coarse age band, the fine ones inside it."""
    outer = _bands(coarse)
    members: dict[str, list[str]] = {label: [] for label in coarse}
    for label, (low, high) in zip(fine, _bands(fine), strict=True):
        homes = (at for at, band in enumerate(outer) if band[0] <= low and high <= band[1])
        home = next(homes, None)
        if home is None:
            raise InputError(
                f"the ages {label!r} lie inside none of {listing(coarse, 20)}, and a band is never "
                "split. Give the population by single years of age, or choose bands that nest. If "
                "the last stands for everyone older, set age_bands = "
                f"{sorted(low for low, _ in outer)}."
            )
        members[coarse[home]].append(label)
    if empty := [label for label, inside in members.items() if not inside]:
        raise InputError(f"no group has ages in {listing(empty)}. Choose bands that nest.")
    return members
