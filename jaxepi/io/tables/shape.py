"""Shaping any table: from wide to long, adding up columns, and what tells repeated rows apart."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...errors import InputError, listing, warn
from ..text.files import line_with
from ..text.select import listed
from ..text.table import Table, as_text, distinct, folded

Values = Float[np.ndarray, " row"]
Codes = Int[np.ndarray, " row"]
Columns = str | int | Sequence[str | int]

TOTAL = re.compile(
    r"(grand)?totals?(e|population|persons|pop)?|sum|all(ages|areas|regions|persons|sexes)?"
    r"|all(agegroups|groups|locations)|tous|toutes|todos|totaal|overall|both(sexes)?|(ins)?gesamt|ensemble"
)
SEX = (
    r"(pop(ulation)?)?(m|f|w|(fe)?males?|(wo)?men|maschi|femmine|hommes|femmes|männlich|weiblich|"
    r"hombres|mujeres)(pop(ulation)?)?"
)
_FACTORS = {
    r"thousands?|\bths\b|\b1[,.' ]?000s?\b|['’(]000s?\b|migliaia|tausend|milliers": 1e3,
    r"millions?\b|\bmio\b": 1e6,
}
# Columns of numbers that are labels, and no amounts.
_CODES = r".*(year|anno|jahr|time|sexe?|sexo|gender|code|id|fips|istat|wave|round)"
_CODES += r"|(cl)?age(group|band|class)?\d*|dep|reg(ion)?|location|county|state"
# So many dates on which one row is near the sum of the rest are no accident.
_FEWEST_DATES = 5


def is_total(label: str) -> bool:
    return bool(TOTAL.fullmatch(folded(re.sub(r"[(),:*]", "", label))))


def is_sum_of_rest(sizes: Float[np.ndarray, " group"]) -> bool:
    """Whether the largest is the sum of several others, but for the rounding of each."""
    return len(sizes) > 2 and bool(np.isclose(2 * sizes.max(), sizes.sum(), rtol=5e-4))


def label_cells(table: Table, index: int) -> list[str]:
    """A column of labels, in which 7.0 is 7."""
    return [re.sub(r"^(\d+)\.0*$", r"\1", cell) for cell in table.text(index)]


def columns_beside(table: Table, taken: Collection[int | None]) -> list[int]:
    """The other columns, except any that a header leaves unnamed, as it does row numbers."""
    others = [at for at in range(len(table.columns)) if at not in taken]
    return [at for at in others if not table.header or table.header[at]]


def melted(table: Table, across: Sequence[int], key: str, value: str) -> Table:
    """The long form of a table whose columns `across` are values of one `key`."""
    assert table.header is not None
    for at in across:
        table.use(at, f"one {key} each")
    others = [at for at in range(len(table.columns)) if at not in across]
    cells = [table.columns[at] for at in across]
    if any(column.dtype == object for column in cells):
        cells = list(map(as_text, cells))
    names = np.array([table.header[at] for at in across], object)
    columns = [np.tile(table.columns[at], len(across)) for at in others]
    found = replace(
        table,
        header=[*(table.header[at] for at in others), key, value],
        columns=[*columns, np.repeat(names, len(table)), np.concatenate(cells)],
        lines=np.tile(table.lines, len(across)),
        units=(),
        numbered=(*(table.numbered[at] if table.numbered else at for at in others), None, None),
    )
    return found.noting(
        f"Took {len(across)} columns, from {table.header[across[0]]!r} on, as one {key} each."
    )


def _factor(unit: str) -> float:
    """What a column's name or unit says to multiply it by. "Per thousand" is a rate instead."""
    if "per" in unit.split():
        return 1
    return next((factor for words, factor in _FACTORS.items() if re.search(words, unit)), 1)


def amounts_in(
    table: Table, columns: Sequence[int], meaning: str, **options: bool
) -> tuple[Values, list[str]]:
    """The sum of some columns, scaled by any unit that is stated for them, and notes on that."""
    total = np.zeros(len(table))
    notes = []
    stated = [table.text(at)[0] for at in table.matching("units?") if len(set(table.text(at))) == 1]
    for at in columns:
        own_unit = [table.units[at]] if at < len(table.units) else []
        words = [str(table.name(at)), *own_unit, *stated]
        said = " ".join(words).casefold().replace("_", " ")
        if re.search(r"per ?(1[,.]?000|100|hundred|thousand|million|capita)", said):
            warn(f"{table.file}: {table.title(at)} is named as a rate, but is read as {meaning}.")
        factor = _factor(said)
        if factor > 1:
            notes.append(f"Multiplied {table.title(at)} by {factor:,.0f}, as its unit says.")
        # Thousands and millions may have fractions, so their 1.234 is not read as a count's is.
        total += factor * table.numbers(table.use(at, meaning), counts=factor == 1, **options)
    if len(columns) > 1:
        notes.append(f"Added up {' and '.join(map(table.title, columns))}.")
    return total, notes


def indices(table: Table, columns: Columns) -> list[int]:
    return list(dict.fromkeys(table.index(column) for column in listed(columns)))


def combined(codes: Iterable[np.ndarray]) -> Codes:
    """A number for each row, shared by those that agree in all of these."""
    found: Any = 0
    for each in codes:
        own, levels = pd.factorize(each)
        found = pd.factorize(found * len(levels) + own)[0]
    return found


def _repeats(table: Table, keys: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    codes = combined([keys, *(distinct(table.columns[at])[1] for at in columns)])
    return pd.Series(codes).duplicated().to_numpy()


def telling_apart(table: Table, keys: np.ndarray, taken: Sequence[int]) -> list[int]:
    """The fewest columns, beside those `taken`, that distinguish rows with one key."""
    repeats = _repeats(table, keys, []).sum()
    if not repeats:
        return []
    asked = indices(table, table.file.sum_over)
    others = [at for at in range(len(table.columns)) if at not in taken]
    labels = [at for at in others if not table.is_numeric(at) or table.matching(_CODES, [at])]
    # Coarse columns come first, and names before codes.
    labels.sort(key=lambda at: (len(distinct(table.columns[at])[0]), table.is_numeric(at)))
    chosen = []
    for at in [*asked, *labels]:
        left = _repeats(table, keys, [*chosen, at]).sum() if repeats else 0
        if left < repeats:
            chosen.append(at)
            repeats = left
    for at in [at for at in chosen if at not in asked]:  # A region adds nothing to its districts.
        rest = [other for other in chosen if other != at]
        if _repeats(table, keys, rest).sum() == repeats:
            chosen = rest
    return chosen


def _total_among(
    table: Table, at: int, others: Codes, amounts: Values, over_time: bool
) -> str | None:
    """The value of a column whose rows hold the sum of the other values' rows, if there is one.

    `others` numbers the rows that agree in all else.
    """
    levels, codes = table.levels(at)
    whole = np.bincount(others, amounts)
    largest = levels[np.bincount(codes, amounts).argmax()]
    for level in (*filter(is_total, levels), largest):
        is_own = codes == levels.index(level)
        own = np.bincount(others, amounts * is_own)
        has_row = np.bincount(others, is_own) > 0
        rest = whole - own
        if is_total(level):
            # Rounding may leave a total a little short, and parts that are not listed well over.
            # A total that is published apart from its parts may also lag behind them on some days.
            is_whole = has_row.all() and (own >= 0.98 * rest).all()
            if is_whole or (over_time and own.sum() >= 0.9 * rest.sum()):
                return level
            raise InputError(
                f"{table.title(at)} has {level!r}, whose rows are not the sum of the others. "
                f"Choose with {line_with(table.file, where={str(table.name(at)): level})}, or "
                f"leave them out with {line_with(table.file, skip=level)}."
            )
        # Among few numbers, one may be the sum of the rest by chance.
        enough = len(levels) > 2 and len(levels) * len(own) > 4
        is_sum = np.allclose(own, rest, rtol=1e-3)
        if (
            enough
            and own.any()
            and (is_sum or (over_time and _is_near_sum(own, rest, len(levels))))
        ):
            if level not in ("T", "0"):  # Beside M and F, or 1 and 2, that is plainly the total.
                sum_of = "the sum" if is_sum else "about the sum"
                warn(
                    f"{table.file}: the rows of {level!r} are {sum_of} of the others, so they "
                    "alone count."
                )
            return level
        if over_time and enough and len(own) >= _FEWEST_DATES and np.all(own >= rest) and own.any():
            warn(
                f"{table.file}: on every date, {level!r} has more than all the others together. If "
                f"it is their total, keep it alone with "
                f"{line_with(table.file, where={str(table.name(at)): level})}."
            )
    return None


def _is_near_sum(own: Values, rest: Values, levels: int) -> bool:
    """A total has some cases that no part has. Regions and their districts may both be listed."""
    some = rest > 0
    if some.sum() < _FEWEST_DATES:
        return False
    for depth in range(1, 4):
        parts = rest[some] / depth
        keeps_up = np.mean(own[some] >= 0.98 * parts) >= 0.9
        # The deeper kinds need an exact sum and many parts, since equal parts look much like them.
        most = 1.15 if depth == 1 else 1.02
        if levels >= 3**depth and keeps_up and own[some].sum() <= most * parts.sum():
            return True
    return False


def without_parts(
    table: Table, keys: np.ndarray, amounts: Values, by: Sequence[int], over_time: bool = False
) -> tuple[np.ndarray, list[int], list[str]]:
    """Of a total and its parts, keep the total. Also returns the columns that still vary.

    If the keys are dates, `over_time` lets a total differ from the sum of its parts.
    """
    kept = np.ones(len(table), bool)
    varying = []
    notes = []
    amounts = np.nan_to_num(amounts)
    codes = {at: distinct(table.columns[at])[1] for at in by}
    for at in by:
        others = combined([keys[kept], *(codes[other][kept] for other in by if other != at)])
        total = _total_among(table.rows(kept), at, others, amounts[kept], over_time)
        if total is None:
            varying.append(at)
        else:
            levels, _ = table.levels(table.use(at, f"rows with {total}"))
            kept &= codes[at] == levels.index(total)
            notes.append(
                f"Kept the rows of {total!r} in {table.title(at)}, which hold the sum of the "
                "others."
            )
    return kept, varying, notes


def may_add(table: Table, columns: Sequence[int], what: str, usually: bool = False) -> list[str]:
    """Notes on adding up rows over these columns. Unless that is safe or asked for, it asks.

    Sexes always add up, and kinds of figure never. Places and the like do if `usually`.
    """
    asked = indices(table, table.file.sum_over)
    notes = []
    for at in columns:
        values, _ = table.levels(at)
        name = table.name(at)
        named_sex = table.matching("sexe?|sexo|gender|sesso|geschlecht", [at])
        sexes = named_sex or all(re.fullmatch(SEX, folded(value)) for value in values)
        unlike = table.matching(
            ".*(indicator|measure|metric|variable|status|unit|scenario|variant|source)", [at]
        )
        if at not in asked and not sexes and (unlike or not usually):
            choosing = line_with(table.file, where={str(name): values[0]})
            adding = line_with(table.file, sum_over=[*map(table.name, asked), name])
            raise InputError(
                f"{what} has a row for each of {listing(values, 4)} in {table.title(at)}. Choose "
                f"one with {choosing}, or add them up with {adding}."
            )
        notes.append(
            f"Added up the rows of {len(values)} values of "
            f"{table.title(table.use(at, 'added up over'))}: {listing(values, 4)}."
        )
    return notes


def one_for_each(
    table: Table, keys: np.ndarray, amounts: Values, taken: Sequence[int], what: str
) -> tuple[np.ndarray, list[str]]:
    """The rows that add up to one amount for each key, and notes. A plain repeat is refused."""
    by = telling_apart(table, keys, taken)
    kept, varying, notes = without_parts(table, keys, amounts, by)
    notes += may_add(table.rows(kept), varying, what)
    repeats = _repeats(table, keys, by) & kept
    if repeats.any() and not set(indices(table, table.file.sum_over)) & set(taken):
        row = int(repeats.argmax())
        raise InputError(
            f"{table.place(row, taken[0])}: {str(keys[row])!r} is there twice. Remove one, or add "
            f"them up with {line_with(table.file, sum_over=table.name(taken[0]))}."
        )
    return kept, notes
