"""Which two columns of a list of contacts hold people, and whether it has a header."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ...errors import InputError
from ..text.files import option
from ..text.layout import BLANKS, is_text, split
from ..text.numbers import MISSING, is_number, parse
from ..text.table import Column, Table, as_text, folded

_WHO = (
    "(?:node|id|person|people|user|vertex|individual|ind|participant|agent|actor|name|subject"
    "|student|tag|badge|member|author|contact|p|n|v)"
)
# These are slow to compile, so that waits until a network is read.
_PAIRS = (
    [
        tuple(f"{_WHO}{{0,2}}{end}{_WHO}{{0,2}}" for end in ends)
        for ends in (
            ("(?:source|src)", "(?:target|dst|dest|destination|tgt|trg)"),
            ("from", "to"),
            ("ego", "alter"),
            ("tail", "head"),
            ("sender", "(?:receiver|recipient)"),
            ("infector", "infectee"),
            ("(?:caller|reporter)", "(?:callee|reported)"),
            ("i", "j"),
            ("u", "v"),
        )
    ]
    + [
        tuple(f"{_WHO}{{1,2}}{end}{_WHO}?" for end in ends)
        for ends in (("1", "2"), ("a", "b"), ("x", "y"), ("", "2"))
    ]
    + [("(?:person|participant|part|respondent)(?:id)?", "(?:contact|cont)(?:id)?")]
)
ROLES = {
    "time": re.compile(
        r"t|ts|(contact|unix|start)?time(stamp|step)?s?|date(time)?"
        r"|(time|t|date)?(start|begin|onset)(date|day|ed)?"
    ),
    "end": re.compile(r"(time|t|date)?(end|stop|terminus|finish|offset)(time|date|day|ed)?"),
    "weight": re.compile(r"w|(edge)?weights?|count|value|strength|frequency"),
    "duration": re.compile(r"(contact|total)?duration.*|seconds|minutes"),
    "distance": re.compile(r"dist|distance.*"),
}
# Seconds since 1970 have been above this since 1973.
_EPOCH = 1e8
# In so few rows, it is no surprise that two people appear only once.
_FEW_ROWS = 8
_ROWS_SEARCHED = 500_000
# Two columns that share so many values hold people, whatever the other columns hold.
_MANY_SHARED = 20


def _name(cell: str) -> str:
    return folded(cell.lstrip("#% "))


def named_pair(names: Sequence[str]) -> tuple[int, int] | None:
    """The two columns whose names say that they are the ends of a contact."""
    plain = [_name(name) if len(name) < 40 else "" for name in names[:50]]
    for patterns in _PAIRS:
        first, second = (
            [at for at, name in enumerate(plain) if re.fullmatch(p, name)] for p in patterns
        )
        if len(first) == len(second) == 1 and first != second:
            return first[0], second[0]
    return None


def role_of(name: str) -> str | None:
    """Whether a name stands for a time, a weight, a duration or a distance."""
    return next((role for role, pattern in ROLES.items() if pattern.fullmatch(_name(name))), None)


def role_columns(table: Table) -> dict[str, int]:
    # Reversed, so that the first of several columns for one role wins.
    names = reversed(list(enumerate(table.header or [])))
    return {role: at for at, name in names if (role := role_of(name))}


def settle_header(table: Table, columns: Sequence[str | int]) -> Table:
    """Decide whether the first row is a contact or names the columns."""
    if table.file.header is not None:
        return table.settled(table.file.header)
    if table.preamble and not named_pair(table.top):
        comment = table.preamble[-1].lstrip("#% ")
        for delimiter in (table.delimiter, BLANKS):
            names = split(comment, delimiter)
            if len(names) == len(table.top) and named_pair(names):
                return replace(table.settled(False), header=names)
    return table.settled(_top_is_header(table, columns))


def _top_is_header(table: Table, columns: Sequence[str | int]) -> bool:
    names = [cell for cell in table.top if cell]
    asked = [folded(column) for column in columns if not str(column).strip().isdigit()]
    if asked and set(asked) <= set(map(folded, names)):
        return True
    # pandas and R leave the column of row numbers unnamed.
    if not table.top[0] and len(table) and table.columns[0][0] != "":
        return True
    if not all(map(is_text, names)):
        return False
    if table.top_names_numbers():
        return not (len(names) == 2 and _recurs(table, names, range(2)))
    if _recurs(table, names, range(len(table.top))):
        return False
    if named_pair(table.top):
        return True
    if len(table) > _FEW_ROWS and not _has_lone_pair(table):
        remedy = option("header", "true")
        raise InputError(
            f"line {table.lines[0]} ({', '.join(names)[:60]}) may be a header, or a contact "
            f"between people who appear nowhere else. Settle it with {remedy}, or with false."
        )
    return False


def _recurs(table: Table, names: list[str], indices: range) -> bool:
    """Whether a name comes up again, other than in a repeat of the whole first row."""
    texts = [
        (at, table.columns[at][:_ROWS_SEARCHED])
        for at in indices
        if table.columns[at].dtype == object
    ]
    if named_pair(names) is None or len(texts) < 2:
        repeat = np.zeros(min(len(table), _ROWS_SEARCHED), bool)
    else:
        repeat = np.all([column == table.top[at] for at, column in texts], axis=0)
    return any(pd.Series(column[~repeat], dtype=object).isin(names).any() for _, column in texts)


def _has_lone_pair(table: Table) -> bool:
    """Whether many rows below the first are also made of names that appear once."""
    codes, _ = pd.factorize(np.concatenate([as_text(column) for column in table.columns]))
    appears_once = np.bincount(codes)[codes] == 1
    lone_rows = appears_once.reshape(len(table.columns), -1).all(axis=0)
    return bool(lone_rows.mean() > 0.05)


def people_columns(table: Table, columns: Sequence[str | int] | None) -> tuple[int, int, str]:
    """The two columns of people, and the ground for choosing them."""
    width = len(table.columns)
    if width < 2:
        remedy = option("delimiter", '";"')
        raise InputError(
            f"there is one column, but a contact needs two. Check it, or set {remedy}."
        )
    if columns is not None:
        chosen = [table.index(column) for column in columns]
        if len(set(chosen)) != 2 or len(chosen) != 2:
            raise InputError("columns must name two different columns, such as [2, 3].")
        return chosen[0], chosen[1], "as asked"
    if pair := named_pair(table.header or []):
        return *pair, "by their names"
    if is_konect(table):
        return 0, 1, "as in every KONECT file"
    roles = [at for at, name in enumerate(table.header or []) if role_of(name)]
    if width - len(roles) < 2:  # "Start" and "end" may be the ends of an edge, and no times.
        roles = [at for at in roles if not table.matching("start|end", [at])]
    row_numbers = table.matching(r"|unnamed:0|index")
    left = [at for at in range(width) if at not in roles and at not in row_numbers]
    left = [at for at in left if not _is_measure(table.columns[at])]
    if len(left) == 2 and (width == 2 or _alike(*(table.columns[at] for at in left))):
        return left[0], left[1], "as the only two that can be people"
    if 2 < len(left) <= 12:  # Every pair of them is compared, which is slow for more.
        pair = _overlapping_pair(table, left)
        if pair:
            return *pair, "since they share their values"
    first = ", ".join(str(column[0])[:20] for column in table.columns[:8]) if len(table) else ""
    raise InputError(
        f"neither a header nor the data settle which two of the {width} columns are people (line "
        f"{table.lines[0] if len(table) else 1} starts: {first}). Name them with columns = [2, 3] "
        "in a scenario, or --columns 2,3, counting from 1."
    )


def is_konect(table: Table) -> bool:
    return bool(table.preamble) and bool(re.match(r"%\s*(sym|asym|bip)\b", table.preamble[0]))


def _is_measure(column: Column) -> bool:
    """Whether a column holds fractions or dates, which name nobody."""
    if column.dtype != object:
        return False
    cells = [cell for cell in column[:200] if cell.casefold() not in MISSING]
    if any(map(is_text, cells)):
        return False
    values = [parse(cell, "." if "." in cell else ",") for cell in cells]
    return any(value is None or value % 1 for value in values)


def _alike(first: Column, second: Column) -> bool:
    kinds = {any(is_text(str(cell)) for cell in column[:200]) for column in (first, second)}
    return len(kinds) == 1


def _distinct(column: Column) -> pd.Index:
    # A flag for every id up to the highest is faster than hashing, unless the ids are sparse.
    if column.dtype != object and column.min() >= 0 and column.max() < 8 * len(column):
        present = np.zeros(column.max() + 1, bool)
        present[column] = True
        return pd.Index(np.flatnonzero(present))
    return pd.Index(pd.unique(column), dtype=column.dtype)


def _overlapping_pair(table: Table, indices: list[int]) -> tuple[int, int] | None:
    """Two neighbouring columns that draw on one pool of names, with no rival in sight."""
    values = {at: _distinct(table.columns[at]) for at in indices}
    if any(found.dtype == object for found in values.values()):
        values = {
            at: pd.Index(as_text(found.to_numpy()), dtype=object) for at, found in values.items()
        }
    shared = {}
    for a, b in combinations(indices, 2):
        both = len(values[a].intersection(values[b]))
        either = len(values[a]) + len(values[b]) - both
        if 5 * both >= either:
            shared[a, b] = both
    if not shared:
        return None
    ranked = sorted(shared, key=lambda pair: -shared[pair])
    a, b = ranked[0]
    best = shared[a, b]
    rivals = [shared[pair] for pair in ranked[1:]]
    if b != a + 1 or best < 2 or any(2 * rival >= best for rival in rivals):
        return None
    # People seldom meet themselves, so columns that often agree hold something like their class.
    agree = as_text(table.columns[a][:10_000]) == as_text(table.columns[b][:10_000])
    if np.mean(agree) > 0.2:
        return None
    if best >= _MANY_SHARED:
        return a, b
    # With so little overlap, every other column must plainly hold something other than people.
    people = len(values[a]) + len(values[b]) - best
    textual = is_text(str(table.columns[a][0]))
    for at in set(indices) - {a, b}:
        column = table.columns[at]
        is_amount = textual and is_number(str(column[0]))
        is_category = 2 * len(values[at]) <= people
        if not (is_amount or is_category or is_clock(column)):
            return None
    return a, b


def is_clock(column: Column) -> bool:
    """Whether a column of integers never falls, or counts seconds since 1970."""
    try:
        numbers = column.astype(float) if column.dtype == object else column
    except ValueError:
        return False
    return bool(len(numbers) and (np.all(numbers[1:] >= numbers[:-1]) or numbers.min() > _EPOCH))
