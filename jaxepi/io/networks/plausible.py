"""Records that are no contacts, and signs that a list of contacts means something else."""

import heapq
import json
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import InputError, listing, warn
from ...population.ages import plain
from ..text.files import File, line_with
from ..text.numbers import MISSING
from ..text.table import Table, as_text, folded
from .contacts import Contacts
from .filters import Kept

_NOBODY = re.compile(r"unknown|missing|nobody|noone|other|-\d+|9{3,}")
_HOMES = "house(hold)?|hh|home|family|village|compound|dwelling|cluster"
_THINGS = ".*(place|location|venue|room|event|item|movie|film|club|school|household|paper|group).*"
_FLAGS = "(is|has|had|was)?(contact(ed)?|met|edge|link|tie|present|valid|deleted|excluded?|removed)"
_FEW_CONTACTS = 10
_MOST_COMPARED = 100_000


def without_ids(found: Contacts, ids: Sequence[object]) -> None:
    """Drop ids that stand for nobody, and their records. Those who named them stay."""
    dropped = np.isin(as_text(found.names), [str(id).strip() for id in ids])
    if not dropped.any():
        raise InputError(f"not_people: no id is {listing(ids)}. Remove it.")
    kept = ~(dropped[found.first] | dropped[found.second])
    places = np.cumsum(~dropped) - 1
    found.names = found.names[~dropped]
    found.first = places[found.first[kept]]
    found.second = places[found.second[kept]]
    found.measures = {role: lambda read=read: read()[kept] for role, read in found.measures.items()}
    found.attributes = {name: values[~dropped] for name, values in found.attributes.items()}
    found.notes.append(
        f"Left out {listing(ids)} as no people, with their {np.sum(~kept):,} records."
    )


def _may_be_nobody(name: str) -> bool:
    # Folding would take the sign off -1.
    key = name if name.startswith("-") else folded(name)
    return name.casefold() in MISSING or bool(_NOBODY.fullmatch(key))


def warn_of_codes(found: Contacts, file: File) -> None:
    """A code for nobody looks unlike the other ids, and one made of nines stands far above them."""
    names = found.names
    if names.dtype != object:
        names = names[(names < 0) | np.isin(names, [10**n - 1 for n in range(3, 10)])]
    odd = [name for name in as_text(names) if _may_be_nobody(name)]
    nines = [name for name in odd if name.startswith("9")]
    if nines:
        numbers = (int(name) for name in as_text(found.names) if name.isascii() and name.isdigit())
        highest = heapq.nlargest(2, numbers)
        ordinary = [name for name in nines if not int(name) == highest[0] > 2 * highest[-1]]
        odd = [name for name in odd if name not in ordinary]
    # Many such ids are just how this file names its people.
    if odd and len(odd) <= max(len(found.names) // 3, 1) and len(odd) < _FEW_CONTACTS:
        warn(
            f"{file}: {listing(odd)} counts as a person, but may stand for nobody. If so, set "
            f"not_people = {json.dumps(odd)} (for inspect, --not-people={','.join(odd)})."
        )


def warn_of_misspelt(found: Contacts, file: File) -> None:
    """Ids that differ only in how they are typed, and a few words among many numbers."""
    if found.names.dtype != object:
        return
    names = found.names[:_MOST_COMPARED].tolist()
    spellings = defaultdict(list)
    for name in names:
        spellings[" ".join(plain(name).strip(".").split())].append(name)
    twins = [alike for alike in spellings.values() if len(alike) > 1]
    if 0 < len(twins) <= max(len(names) / 4, 1):
        warn(
            f"{file}: {listing(twins[0])} count as different people. If they are one, spell them "
            "alike."
        )
    if crowded := [name for name in names[:1000] if re.fullmatch(r"\d+([ \t;]+\d+)+", name)]:
        warn(f"{file}: ids such as {crowded[0]!r} hold several numbers. Check the delimiter.")
    words = [
        name for name in names if not name.lstrip("-").isdigit() and name.casefold() not in MISSING
    ]
    if words and 4 * len(words) < len(names):
        warn(
            f"{file}: most ids are numbers, but {listing(words, 3)} also counted as people. See "
            "not_people."
        )


def with_weight(found: Contacts, file: File) -> Kept | None:
    """The records whose weight is not 0, if any is. Weights that were only guessed drop none."""
    try:
        weights = found.measures["weight"]() if "weight" in found.measures else np.ones(1)
    except InputError:
        return None
    if negative := int(np.sum(weights < 0)):
        warn(f"{file}: {negative:,} weights are below 0, and count as contacts. See min_weight.")
    zeros = int(np.sum(weights == 0))
    if not zeros:
        return None
    told = f"{file}: {zeros:,} of the {len(weights):,} records have a weight of 0"
    if zeros < len(weights) and (found.sure_of_weights or np.isin(weights, (0, 1)).all()):
        warn(f"{told}, and are no contacts. To keep them, set min_weight = 0.")
        return weights != 0
    warn(
        f"{told}, if the last column holds weights. They count as contacts, unless min_weight is "
        "set."
    )
    return None


def check_columns(
    table: Table, found: Contacts, a: int, b: int, unused: Sequence[int], asked: bool
) -> None:
    """Look at the two columns of people, and at those that are ignored."""
    if not asked:
        _check_homes(table, found, a, b, unused)
    _warn_of_flags(table, unused)
    _warn_of_two_kinds(table, found, a, b)


def _check_homes(table: Table, found: Contacts, a: int, b: int, unused: Sequence[int]) -> None:
    """Surveys often number people within each household, so that one id stands for many."""
    homes = table.matching(f"(from|to|source|target|ego|alter)?({_HOMES})(id|no)?[12abij]?", unused)
    if len(homes) not in (1, 2):
        return
    ids = np.append(found.first, found.second)
    ends = pd.DataFrame({"id": ids, "home": table.text(homes[0]) + table.text(homes[-1])})
    if len(ends.drop_duplicates()) == len(ends.drop_duplicates("id")):
        return
    pair = [f"{table.name(homes[0])}+{table.name(a)}", f"{table.name(homes[-1])}+{table.name(b)}"]
    question = (
        f"one id comes with several values of {table.title(homes[0])}, so ids may count within "
        f"it. If so, set columns = {json.dumps(pair)} (for inspect, --columns {','.join(pair)}). "
        f'If not, set columns = ["{table.name(a)}", "{table.name(b)}"].'
    )
    if len(homes) == 2:
        raise InputError(question)
    warn(f"{table.file}: {question}")


def _warn_of_flags(table: Table, unused: Sequence[int]) -> None:
    for at in table.matching(_FLAGS, unused):
        values = set(map(str.casefold, table.text(at)))
        if len(values) == 2 and values <= {"0", "1", "yes", "no", "y", "n", "true", "false"}:
            yes = max(table.text(at))  # In each of those pairs, it sorts after the no.
            remedy = line_with(table.file, where={str(table.name(at)): yes})
            warn(
                f"{table.file}: {table.title(at)} is ignored, but may say which rows are "
                f"contacts. If so, use {remedy}."
            )


def _warn_of_two_kinds(table: Table, found: Contacts, a: int, b: int) -> None:
    """A list of who went where looks like one of who met whom."""
    sides = np.zeros((2, len(found.names)), bool)
    sides[0, found.first] = True
    sides[1, found.second] = True
    disjoint = not sides.all(axis=0).any()
    # A star and a list of couples also have sides that share nobody.
    smaller_side = sides.sum(axis=1).min()
    apart = disjoint and len(table) >= _FEW_CONTACTS and 1 < smaller_side < len(table)
    if apart or len(table.matching(_THINGS, (a, b))) == 1:
        why = "share no id" if apart else "are named as different things"
        warn(
            f"{table.file}: {table.title(a)} and {table.title(b)} {why}, but both are read as "
            "people. If one holds places or events, first make a list of the people who share one."
        )
