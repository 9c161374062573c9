"""Which columns of a table of groups hold the labels and the sizes."""

from collections.abc import Sequence
from itertools import product

from ...errors import InputError, listing
from ...population.ages import age_band, age_bands, are_ages, bands_from, lowest_ages
from ...population.labels import matching
from ..text.files import File
from ..text.layout import is_text
from ..text.read_table import read_table
from ..text.table import Table, folded
from .shape import SEX, columns_beside, is_total
from .spreadsheet import typed_pairs

_LABELS = {"group", "groupname", "label", "name", "age", "agegroup", "ageband", "degree", "region"}
_SIZES = {"size", "population", "people", "pop", "n", "count", "persons", "total", "value"}
_SIZE_NAMES = (
    "size",
    "population|people|pop|count|persons",
    r"(total|all)(ages|population|pop|persons)|poptotal|bothsexes|total|(obs)?value|n",
    r"(total)?(population|pop|persons|people|residents)(\(.*\)|\d{4}|(in)?thousands)?",
)
_LOWER_LIMITS = r".*age.*(lower|min|start|from).*|.*(lower|min|start|from).*age.*"


def _is_header(names: list[str]) -> bool:
    plain = set(map(folded, names))
    if plain & _LABELS and plain & _SIZES:
        return True
    return len(age_columns(names)) > 2 and any(map(is_text, names))


def age_columns(names: Sequence[str]) -> list[int]:
    found = [at for at, name in enumerate(names) if age_band(name)]
    labels = [names[at] for at in found]
    if len(found) < 2 or not age_bands(labels):
        return []
    # Bare numbers pass for single years of age only if there are many.
    return found if are_ages(labels) or len(found) > 15 else []


def size_columns(table: Table, *labels: int | None) -> list[int]:
    """One that is named as the size; or one for each sex or age, to add up; or the only one."""
    others = columns_beside(table, labels)
    if not others:
        raise InputError('there is no column of sizes. Add one, headed "size".')
    for pattern in _SIZE_NAMES:
        named = table.matching(pattern, others)
        if len(named) == 1:
            return named
        if named:
            others = named
            break
    sexes = table.matching(SEX, others)
    ages = age_columns(table.header or [])
    if len(sexes) == 2 or ages:
        return ages or sexes
    numeric = [at for at in others if table.is_numeric(at) and not _is_fixed(table, at)] or others
    if len(numeric) != 1:
        raise InputError(
            f"none of {listing(map(table.title, numeric))} is plainly the size of a group. Name it "
            f"with size_column = {str(table.name(numeric[-1] if numeric else 0))!r}, or give a "
            "list to add up."
        )
    return numeric


def _is_fixed(table: Table, index: int) -> bool:
    chosen_by = [table.index(column) for column in table.file.where or ()]
    return index in chosen_by and len(set(table.text(index))) == 1


def levels_of(table: Table, index: int) -> list[str]:
    """The distinct cells of a column, without its totals."""
    return [cell for cell in dict.fromkeys(table.text(index)) if not is_total(cell)]


def label_index(table: Table, wanted: Sequence[str] | None, by_age: bool) -> int:
    """The column that names the matrix's groups, or holds ages, or has a label's name."""
    every = range(len(table.columns))
    # A column with one value throughout, blanks aside, tells no groups apart.
    varying = [at for at in every if len(set(table.text(at)) - {""}) != 1] or list(every)
    values = {at: levels_of(table, at) for at in varying}
    names = [folded(name) for name in table.header or [""] * len(every)]
    unclaimed = [at for at in varying if names[at] not in _SIZES] or [0]
    ages = [
        at
        for at in unclaimed
        if names[at].startswith("age")
        or table.matching(_LOWER_LIMITS, [at])
        or are_ages(values.get(at))
    ]
    named = [at for kinds in ({"group"}, _LABELS) for at in varying if names[at] in kinds]
    textual = [at for at in unclaimed if table.header and not table.is_numeric(at)]
    usual = [*named, *textual, *unclaimed]
    names_each_row = len(set(table.text(usual[0]))) == len(table)
    if names_each_row and not (by_age and ages):
        return usual[0]
    if wanted and any(map(is_text, wanted)):
        for at in varying:
            if matching(wanted, values[at]):
                return at
    preferred = ages if by_age else [at for at in usual if at not in ages]
    return (preferred or usual)[0]


def as_ages(table: Table, index: int, labels: list[str], by_age: bool) -> dict[str, str]:
    """The bands for labels that give only a lowest age, or that a spreadsheet made dates."""
    lowest = lowest_ages(labels)
    if lowest and age_bands(labels) is None and len(set(lowest)) == len(lowest):
        aged = by_age and (0 in lowest or table.matching(".*age.*", [index]))
        if aged or table.matching(_LOWER_LIMITS, [index]):
            bands = dict(zip(sorted(lowest), bands_from(sorted(lowest)), strict=True))
            return {label: bands[low] for label, low in zip(labels, lowest, strict=True)}
    dated = {label: typed_pairs(label, table.epoch) for label in labels if age_band(label) is None}
    # Only the few youngest bands can pass for dates, and every mix of their readings is tried.
    if 0 < len(dated) < min(len(labels), 5):
        for pairs in product(*dated.values()):
            typed = {
                label: f"{low}-{high}" for label, (low, high) in zip(dated, pairs, strict=True)
            }
            if age_bands([typed.get(label, label) for label in labels]):
                return typed
    return {}


def read_settled(file: File) -> Table:
    table = read_table(file, _is_header, adds_up=True)
    known = _is_header(table.top) or not set(map(folded, table.top)).isdisjoint(_SIZES)
    # The first of several cells may be a group's label, and so shows nothing.
    over_values = table.top[1:] if len(table.top) > 1 else table.top
    named = any(map(is_text, over_values))
    table = table.settled(known or (named and table.top_names_numbers()))
    if not len(table):
        raise InputError("there is a header but no group below it.")
    return table
