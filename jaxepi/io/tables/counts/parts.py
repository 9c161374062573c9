"""Which rows make up which series: by their groups, and by totals and their parts."""

import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from ....errors import InputError, listing
from ...text.files import line_with
from ...text.table import Table
from ..dated.rows import Dated
from ..shape import Codes, Values, combined, indices, may_add, telling_apart, without_parts
from .cells import is_mean, people_per_rate, population_column, read_cells, words_for
from .entry import Entry, Request, Whom
from .groups import AGE_NAMES, GROUP_NAMES, Blocks, Model, age_in, blocks_of, warn_of_no_group


def read_entry(
    dated: Dated, request: Request, model: Model, sizes: np.ndarray | None, span: tuple[int, int]
) -> Entry:
    """`sizes` are those of the model's groups, for rates."""
    notes: list[str] = []
    table = dated.table
    least, most, per = _values(table, request, notes)
    split = _split_by(dated, request, model, least, notes)
    kept = np.ones(len(table), bool)
    for blocks in split.values():
        kept &= blocks.codes >= 0
    dated = dated.rows(kept)
    rows = np.flatnonzero(kept)
    parts = np.zeros(len(rows), int)
    if request.columns:
        whole, parts = _parts(dated, request, list(split), least[rows], model, notes)
        dated = dated.rows(whole)
        rows = rows[whole]
    within = _within(dated, request, model, list(split))
    whom, series = _whom(request, model, list(split.values()), within, rows)
    is_wanted = series >= 0
    dated = dated.rows(is_wanted)
    rows = rows[is_wanted]
    # Parts are numbered so that those of a series are adjacent.
    codes = series[is_wanted] * len(table) + parts[is_wanted]
    numbered = np.unique(codes) if request.columns else len(table) * np.arange(len(whom))
    parts = np.searchsorted(numbered, codes)
    owners = numbered // len(table)
    scales = None if per is None else _scales(dated, whom, owners, model, sizes, per, notes)
    return Entry(request, dated, least[rows], most[rows], parts, owners, whom, scales, span, notes)


def _values(
    table: Table, request: Request, notes: list[str]
) -> tuple[Values, Values, float | None]:
    """The least and the most of each row. If they are still rates, also for how many people."""
    if not request.columns:
        return np.ones(len(table)), np.ones(len(table)), None
    column = request.columns[0]
    least, most = read_cells(table, request.columns, request.options, notes)
    if np.isnan(least).all():
        raise InputError(f"{table.title(column)} holds no counts.")
    per = people_per_rate(table, column, least, request.options)
    people = population_column(table)
    if per is None or people is None:
        return least, most, per
    notes.append(f"Turned rates per {per:,.0f} into counts, by {table.title(people)}.")
    scale = table.numbers(table.use(people, "people"), counts=True, gaps=True) / per
    # A rolling mean is made whole only once it has been multiplied by its days.
    digits = 6 if is_mean(words_for(table, column), request.options) else 0
    return np.round(least * scale, digits), np.round(most * scale, digits), None


def _label_columns(dated: Dated, request: Request, model: Model) -> list[int]:
    """Those that may say whom a row is about."""
    table = dated.table
    free = [at for at in range(len(table.columns)) if at not in (*dated.taken, *request.columns)]
    named = table.matching(GROUP_NAMES, free)
    if model.labels is None or len(model.labels) == 1:
        return named

    def may_be_places(index: int) -> bool:
        is_code = table.matching(".*(code|fips|location|region|state|county)", [index])
        if table.is_numeric(index) and not is_code:
            return False
        # A column of ids or of remarks is passed over by its first few cells.
        return any(map(model.name, {str(cell) for cell in table.columns[index][:5000]}))

    return named + [at for at in free if at not in named and may_be_places(at)]


def _split_by(
    dated: Dated, request: Request, model: Model, values: Values, notes: list[str]
) -> dict[int, Blocks]:
    """The columns by which the rows belong to different series."""
    table = dated.table
    of_cases = not request.columns
    given = request.options.get("group_column")
    named = None if given is None else table.index(given)
    added = indices(table, table.file.sum_over)
    chosen = indices(table, list(request.options.get("where") or {}))
    found = {}
    for at in dict.fromkeys([named, *_label_columns(dated, request, model)]):
        if at is None or (at != named and (at in added or len(table.levels(at)[0]) == 1)):
            continue
        # Ages that the model does not have are parts, and no groups.
        has_no_ages = model.labels and not model.ages and table.matching(AGE_NAMES, [at])
        if has_no_ages and at != named and not any(map(model.name, table.levels(at)[0])):
            continue
        if blocks := blocks_of(table, at, model, at == named, of_cases, notes):
            if of_cases and at not in chosen and table.matching(AGE_NAMES, [at]):
                # An age of which no case is listed has had none.
                listed = {name for names in blocks.names for name in names}
                blocks.names.extend([age] for age in model.ages.values() if age not in listed)
            found[table.use(at, "groups")] = blocks
            warn_of_no_group(table, at, blocks, values)
    return found


def _parts(
    dated: Dated, request: Request, split: list[int], values: Values, model: Model, notes: list[str]
) -> tuple[np.ndarray, Codes]:
    """The rows that are left once totals stand for their parts, and the part of each."""
    table = dated.table
    keys = combined([dated.published, dated.days, *(table.levels(at)[1] for at in split)])
    by = telling_apart(table, keys, [*dated.taken, *request.columns, *split])
    if request.options.get("totals", True):
        kept, varying, told = without_parts(table, keys, values, by, over_time=True)
    else:
        kept = np.ones(len(table), bool)
        varying = by
        told = []
    table = table.rows(kept)
    # Ages that make up everyone add up without asking. That they do is checked with the groups.
    ages = [at for at in table.matching(AGE_NAMES, varying) if not model.ages]
    notes += told + may_add(table, [at for at in varying if at not in ages], "each date")
    notes += may_add(table, ages, "each date", usually=True)
    parts = combined(
        [np.zeros(len(table), int), *(table.levels(at)[1] for at in (*split, *varying))]
    )
    cells = pd.Series(combined([keys[kept], parts]))
    for row in np.flatnonzero(cells.duplicated())[:1]:
        first = int(np.argmax(cells == cells[row]))
        raise InputError(
            f"lines {table.lines[first]} and {table.lines[row]} have one date. Remove one, or name "
            "the column of groups with group_column, or that of versions with version_column."
        )
    return kept, parts


def _within(dated: Dated, request: Request, model: Model, split: list[int]) -> list[list[str]]:
    """Sets of groups that all the rows lie in, as when they are of one age."""
    table = dated.table
    if request.groups:
        return []
    found = []
    for at in _label_columns(dated, request, model):
        # Where ages or sexes have codes, 0 is all of them.
        if at in split or (table.levels(at)[0] == ["0"] and not model.name("0")):
            continue
        # Where the model has no ages, this refuses rows that are of some ages only.
        blocks = blocks_of(table, at, model, False, not request.columns, [])
        if blocks is not None and (model.labels or len(blocks.names) == 1):
            found.append([name for names in blocks.names for name in names])
    titles = [str(table.name(at)) for at in request.columns]
    if titles and all(model.name(title) for title in titles):
        found.append([name for title in titles if (name := model.name(title))])
    elif titles and model.labels and all(map(age_in, titles)):
        ages = [np.array(list(map(age_in, titles)), object)]
        across = dataclasses.replace(table, columns=ages, header=["age"], numbered=(None,))
        blocks = blocks_of(across, 0, model, False, False, [])
        found += [] if blocks is None else [[name for names in blocks.names for name in names]]
    return [names for names in found if not model.is_everyone(names)]


def _whom(
    request: Request, model: Model, split: list[Blocks], within: list[list[str]], rows: np.ndarray
) -> tuple[list[Whom], Codes]:
    """The series in the model's order, and that of each row, which is -1 if it is not wanted."""

    def shared_by(sets: list[list[str]]) -> list[str] | None:
        if len(sets) < 2:
            return sets[0] if sets else None
        common = set.intersection(*map(model.members, sets))
        return sorted(common, key=lambda label: model.order([label]))

    if not split:
        groups = shared_by(within)
        if request.groups:
            groups = model.finder.named(request.groups) if model.labels else list(request.groups)
        return [Whom(request.name, groups)], np.zeros(len(rows), int)
    shape = [len(blocks.names) for blocks in split]
    owners = np.ravel_multi_index([blocks.codes[rows] for blocks in split], shape)
    groups = {}
    for code in np.unique(owners).tolist() if request.columns else range(math.prod(shape)):
        places = zip(split, np.unravel_index(code, shape), strict=True)
        groups[code] = shared_by([blocks.names[at] for blocks, at in places] + within) or []
    if request.groups:
        asked = list(request.groups)
        if model.labels is None:
            own = Model([name for names in groups.values() for name in names])
            asked = own.finder.named(asked)
        wanted = model.members(asked)
        groups = {code: own for code, own in groups.items() if model.members(own) <= wanted}
        if missing := wanted - set().union(*map(model.members, groups.values())):
            raise InputError(f"no rows are of {listing(sorted(missing))} alone. Change groups.")
    in_order = sorted(
        (code for code in groups if groups[code]), key=lambda c: model.order(groups[c])
    )
    whom = [Whom(f"{request.name}, {' + '.join(groups[c])}", groups[c]) for c in in_order]
    return whom, pd.Index(in_order).get_indexer(owners)


def _scales(
    dated: Dated,
    whom: list[Whom],
    owners: np.ndarray,
    model: Model,
    sizes: np.ndarray | None,
    per: float,
    notes: list[str],
) -> Float[np.ndarray, " series"]:
    if len(owners) > len(whom):
        raise InputError(
            "rates cannot be added up without each row's people. Add a column population, or "
            f"choose one part with {line_with(dated.table.file, where={'...': '...'})}."
        )
    if sizes is None or model.labels is None:
        raise InputError("per needs people. Add a column population, or give the population.")
    notes.append(f"Turned rates per {per:,.0f} into counts, by the model's people.")
    people = dict(zip(model.labels, sizes.tolist(), strict=True))
    members = (model.members(each.groups or model.labels) for each in whom)
    return np.array([sum(people[label] for label in own) for own in members]) / per
