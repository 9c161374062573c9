"""The `[uncertainty]` table: from a file of draws, or from ranges, to a problem with draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..control.definition import draw_count
from ..control.draws import MOST_UNSEEN, USUAL_COUNT, spread_rows, with_draws
from ..control.problem import Problem
from ..errors import InputError, about, check_count, listing
from ..fitting.priors import latin_hypercube, values_at
from ..io.tables.samples import read_samples
from ..io.text.files import File
from ..io.text.numbers import parse
from .parameters import Parameters, has_shares
from .schema import UncertaintySection

# What samplers write beside the draws. Stan's own columns end in two underscores.
_BOOKKEEPING = {"chain", "draw", "iteration", "iter", "sample", "index", "lp", "id"}


def build_uncertainty(
    section: UncertaintySection, parameters: Parameters
) -> tuple[Problem, list[str]]:
    """The problem, and notes on its draws."""
    if (section.draws is None) == (section.ranges is None) or section.ranges == {}:
        raise InputError("needs exactly one of draws and ranges.")
    count = section.count
    notes = []
    if section.draws is not None:
        if section.seed is not None:
            raise InputError("seed is for ranges, and a file's draws are not random. Remove it.")
        file = section.draws.locate(parameters.folder)
        name = repr(section.draws)
        if name not in parameters.tables:
            parameters.tables[name] = read_draws(file)
        columns, shares, notes = parameters.tables[name]
        parameters = dataclasses.replace(parameters, shares=shares)
    else:
        ranges = section.ranges or {}
        count = USUAL_COUNT if count is None else check_count("count", count, most=100_000)
        shares = frozenset(key for key in ranges if has_shares(ranges[key]))
        parameters = dataclasses.replace(parameters, shares=shares)
        columns = _sampled(parameters, ranges, count, section.seed or 0)
    options = section.given("worst_share", "robust_days")
    if section.memory_limit is not None:
        options["memory_limit"] = 1e9 * section.memory_limit
    problem = with_draws(parameters.problem, columns, count=count, **options)
    planned = draw_count(problem)
    given = len(next(iter(columns.values())))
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


def _is_bookkeeping(key: str) -> bool:
    return key.strip(".").casefold() in _BOOKKEEPING or key.endswith("__")


def _fraction(key: str, percentage: str) -> float:
    found = parse(percentage.replace(",", "."), ".") if "%" in percentage else None
    if found is None:
        raise InputError(f"{key} needs numbers or percentages throughout, not {percentage!r}.")
    return found


def _sampled(
    parameters: Parameters, ranges: dict[str, Any], count: int, seed: int
) -> dict[str, np.ndarray]:
    """A Latin hypercube in the rows that will be planned for, and fresh draws in the others."""
    priors = list(parameters.priors(ranges).values())
    random = np.random.default_rng(seed)
    standard = random.standard_normal((count + MOST_UNSEEN, len(priors)))
    planned = spread_rows(np.arange(len(standard)), count)
    standard[planned] = latin_hypercube(random, count, len(priors))
    points = jnp.asarray(standard, jnp.result_type(float))
    values = jax.vmap(lambda point: values_at(priors, point))(points)
    return dict(zip(ranges, np.asarray(values).T, strict=True))
