"""What the cells of a column of counts stand for: a count, a hidden one, a rate or a mean."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....errors import InputError, quietly, warn
from ...text.files import line_with
from ...text.table import Table, distinct
from ..shape import Values, amounts_in

_BELOW = re.compile(r"(<=|≤|<|less than|fewer than|under) ?(\d{1,3})", re.IGNORECASE)
_BETWEEN = re.compile(r"\[?(\d) ?(?:-|–|to) ?(\d\d?)\]?", re.IGNORECASE)
_HIDDEN = re.compile(r"\*+|\[?[xcs]\]?|\.\.+|supp(ressed)?|censored|redacted|-99+(\.0+)?", re.I)
_PER = {
    r"100[,.' ]?000|100 ?k|hundred thousand": 1e5,
    r"1[,.' ]?000[,.' ]?000|(1 ?)?million|1 ?m\b": 1e6,
    r"10[,.' ]?000|10 ?k": 1e4,
    r"1[,.' ]?000|thousand|1 ?k": 1e3,
    r"100\b|hundred": 100.0,
    r"capita|person": 1.0,
}
_DESCRIBING = ".*(indicator|measure|metric|variable|units?|signal)(name)?"
_POPULATION_NAMES = "(total)?pop(ulation)?(size|\\d{4}|data\\d{4})?|einwohner|inhabitants"


def words_for(table: Table, column: int) -> str:
    """What the file calls a column: its name, its unit, and any indicator that all rows share."""
    said = [str(table.name(column)), *table.units[column : column + 1]]
    for at in table.matching(_DESCRIBING):
        levels, _ = table.levels(at)
        said += levels if len(levels) == 1 else []
    # The words of camelCase and of snake_case come apart.
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_\s]+", " ", " ".join(said)).casefold()


def _bounds(cell: str, least: int, hidden_below: int | None) -> tuple[float, float] | None:
    """Those of a hidden count. They are NaN if nothing is known of it."""
    if found := _BELOW.fullmatch(cell):
        most = int(found[2]) - (0 if found[1] in ("<=", "≤") else 1)
        return min(least, max(most, 0)), max(most, 0)
    if (found := _BETWEEN.fullmatch(cell)) and int(found[1]) < int(found[2]):
        return int(found[1]), int(found[2])
    if _HIDDEN.fullmatch(cell):
        return (np.nan, np.nan) if hidden_below is None else (least, max(hidden_below - 1, least))
    return None


def read_cells(
    table: Table, columns: Sequence[int], options: Mapping[str, Any], notes: list[str]
) -> tuple[Values, Values]:
    """The least and the most that each row's sum over the columns can be. A blank is NaN."""
    least = np.zeros(len(table))
    most = np.zeros(len(table))
    for at in columns:
        cells, codes = distinct(table.columns[at])
        texts = list(map(str, cells.tolist()))
        # A file that shows its zeros hides only counts of 1 and more.
        shows_zeros = any(re.fullmatch(r"0([.,]0+)?", text) for text in texts)
        bounds = [_bounds(text, int(shows_zeros), options.get("hidden_below")) for text in texts]
        is_hidden = np.array([each is not None for each in bounds])[codes]
        shown = list(table.columns)
        if is_hidden.any():
            shown[at] = np.array(
                ["" if b else t for t, b in zip(texts, bounds, strict=True)], object
            )
            shown[at] = shown[at][codes]
        with quietly():  # A rate is dealt with below.
            plain = dataclasses.replace(table, columns=shown)
            values, told = amounts_in(plain, [at], "counts", gaps=True, signed=True)
        notes += told
        low, high = np.array([each or (0.0, 0.0) for each in bounds], float)[codes].T
        least += np.where(is_hidden, low, values)
        most += np.where(is_hidden, high, values)
        if known := np.sum(is_hidden & ~np.isnan(low)):
            notes.append(f"Took {known:,} hidden counts in {table.title(at)} as censored.")
        if unknown := np.sum(np.isnan(low)):
            notes.append(
                f"Left out {unknown:,} hidden counts in {table.title(at)}, which give no bound. If "
                "they are all below 5, say, set hidden_below = 5."
            )
    if len(columns) > 1:
        notes.append(f"Added up {' and '.join(map(table.title, columns))}.")
    return least, most


def population_column(table: Table) -> int | None:
    return next(iter(table.matching(_POPULATION_NAMES)), None)


def people_per_rate(
    table: Table, column: int, values: Values, options: Mapping[str, Any]
) -> float | None:
    """For how many people each cell is a rate, or None if it is a count."""
    if "per" in options:
        return options["per"] or None
    words = words_for(table, column)
    bases = (
        per for form, per in _PER.items() if re.search(rf"(per|pro|je|pour|/|\bp) ?({form})", words)
    )
    per = next(bases, 1e5 if re.search(r"100 ?k\b|100000", words) else None)
    if per is not None and population_column(table) is not None:
        return per
    is_whole = np.allclose(np.nan_to_num(values) % 1, 0)
    is_named = re.search(r"\brates?\b|percent|\bpct\b|%|taux|proportion|positivity", words)
    may_be_named = re.search(r"inciden[cz]|inzidenz|weighted", words)
    if per is not None or is_named or (may_be_named and not is_whole):
        per = per or (100 if re.search("percent|pct|%", words) else 100_000)
        raise InputError(
            f"{table.title(column)} holds rates, and not counts. To turn them into counts of the "
            f"model's people, set {line_with(table.file, per=int(per))}. If they are "
            "counts, set per = 0."
        )
    if not is_whole and not is_mean(words, options):
        warn(
            f"{table.file}: {table.title(column)} has fractions, but is read as counts. If they "
            'are rates, set per = 100000, or if averages, rolling = "mean". Else set per = 0.'
        )
    return None


def is_mean(words: str, options: Mapping[str, Any]) -> bool:
    if "rolling" in options:
        return options["rolling"] == "mean"
    return bool(re.search(r"\b(avg|average|mean|smoothed|\d*d?ma\d*)\b|mittel|moyenne", words))
