"""The `[uncertainty]` table: from a file of draws, or from ranges, to a problem with draws."""

import dataclasses
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..control.definition import draw_count, is_random
from ..control.draws import MOST_PLANNED, spread_rows, with_draws
from ..control.problem import Problem
from ..control.uncertainty import USUAL_COUNT, futures_needed, unseen_count
from ..errors import InputError, about, check_count, listing
from ..fitting.priors import latin_hypercube, split_elements, values_at
from ..fitting.result import element_names
from ..io.tables.samples import read_samples
from ..io.text.files import File
from ..io.text.numbers import parse
from .parameters import Parameters, has_shares
from .schema import UncertaintySection
from .settings import holds_entries

# What samplers write beside the draws. Stan's own columns end in two underscores.
_BOOKKEEPING = {"chain", "draw", "iteration", "iter", "sample", "index", "lp", "id"}
_ELEMENT = re.compile(r"(\.[0-9]{1,6})+$")


def build_uncertainty(
    section: UncertaintySection, parameters: Parameters, written: Problem
) -> tuple[Problem, list[str]]:
    """The problem, and notes on its draws. `written` has the scenario's own numbers."""
    drifts = is_random(written)
    sources = section.given("draws", "ranges")
    if len(sources) > 1 or section.ranges == {} or not (sources or drifts):
        raise InputError("needs exactly one of draws and ranges.")
    count = section.count
    notes = []
    columns = None
    if section.draws is not None:
        if section.seed is not None and not drifts:
            raise InputError("seed is for ranges, and a file's draws are not random. Remove it.")
        file = section.draws.locate(parameters.folder)
        name = repr(section.draws)
        if name not in parameters.tables:
            parameters.tables[name] = read_draws(file)
        columns, shares, notes = parameters.tables[name]
        columns = _as_arrays(columns, parameters.document)
        in_arrays = {_ELEMENT.sub("", key) for key in shares} - set(parameters.tables[name][0])
        parameters = dataclasses.replace(parameters, shares=shares | in_arrays)
    elif ranges := section.ranges:
        usual = futures_needed(written.constraints) or USUAL_COUNT
        count = usual if count is None else check_count("count", count, most=MOST_PLANNED)
        shares = frozenset(key for key in ranges if has_shares(ranges[key]))
        parameters = dataclasses.replace(parameters, shares=shares)
        unseen = unseen_count(written.constraints)
        columns = _sampled(parameters, ranges, count, unseen, section.seed or 0)
    options = section.given("worst_share", "robust_days")
    if drifts:
        options |= section.given("seed")
    if section.memory_limit is not None:
        options["memory_limit"] = 1e9 * section.memory_limit
    problem = with_draws(parameters.problem, columns, count=count, **options)
    planned = draw_count(problem)
    given = len(next(iter(columns.values()))) if columns else 0
    if section.draws is not None and planned < given:
        note = f"Took {planned} of the {given:,} draws to plan for, and kept others to test."
        notes = [*notes, note]  # A new list, since the file's own is kept for the next reading.
    return problem, notes


def read_draws(file: File) -> tuple[dict[str, np.ndarray], frozenset[str], list[str]]:
    """The columns, those of them that are percentages, and notes."""
    columns = read_samples(file)
    skipped = [key for key in columns if _is_bookkeeping(key)]
    found = {}
    shares = set()
    with about(file):
        for key, cells in columns.items():
            if key in skipped:
                continue
            if any(isinstance(cell, str) for cell in cells):
                found[key] = np.array([_fraction(key, cell) for cell in cells], float)
                shares.add(key)
            else:
                found[key] = np.array(cells, float)
        if not found or not all(map(len, found.values())):
            raise InputError(
                "there are no draws. It needs a header of scenario keys, and rows below."
            )
    notes = [f"Left out the columns {listing(skipped)} of {file}."] if skipped else []
    return found, frozenset(shares), notes


def _as_arrays(columns: dict[str, np.ndarray], document: dict[str, Any]) -> dict[str, np.ndarray]:
    """Join `key.1`, `key.2` and so on, unless each is an entry of a list in the scenario."""
    found: dict[str, np.ndarray] = {}
    elements: dict[str, dict[str, np.ndarray]] = {}
    for name, column in columns.items():
        key = _ELEMENT.sub("", name)
        if key == name or holds_entries(document, key):
            found[name] = column
        else:
            elements.setdefault(key, {})[name] = column
    for key, own in elements.items():
        places = [[int(part) for part in name[len(key) + 1 :].split(".")] for name in own]
        shape = tuple(map(max, zip(*places, strict=False)))
        if math.prod(shape) != len(own) or set(element_names(key, shape)) != set(own):
            raise InputError(f"the draws of {key} lack some of its columns, which count from 1.")
        stacked = np.column_stack([own[name] for name in element_names(key, shape)])
        found[key] = stacked.reshape(-1, *shape)
    return found


def _is_bookkeeping(key: str) -> bool:
    return key.strip(".").casefold() in _BOOKKEEPING or key.endswith("__")


def _fraction(key: str, percentage: str) -> float:
    found = parse(percentage.replace(",", "."), ".") if "%" in percentage else None
    if found is None:
        raise InputError(f"{key} needs numbers or percentages throughout, not {percentage!r}.")
    return found


def _sampled(
    parameters: Parameters, ranges: dict[str, Any], count: int, unseen: int, seed: int
) -> dict[str, np.ndarray]:
    """A Latin hypercube in the rows that will be planned for, and fresh draws in the others."""
    priors = list(parameters.priors(ranges).values())
    random = np.random.default_rng(seed)
    unknowns = sum(prior.unknowns for prior in priors)
    standard = random.standard_normal((count + unseen, unknowns))
    planned = spread_rows(np.arange(len(standard)), count)
    standard[planned] = latin_hypercube(random, count, unknowns)
    points = jnp.asarray(standard, jnp.result_type(float))
    values = np.asarray(jax.vmap(lambda point: values_at(priors, point))(points))
    by_prior = zip(ranges, priors, split_elements(priors, values), strict=True)
    return {key: own.reshape(-1, *prior.shape) for key, prior, own in by_prior}
