"""The state on day 0, when people are given by compartment."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import ratio
from ..compiling.programs import program
from ..errors import InputError, listing
from ..population.population import Population
from .base import AbstractModel, PerGroup, Scalar, State, people_rows

Counts = Mapping[str, Scalar | PerGroup]

# Counts that must fill a group may miss its size by this share, as rounded data do.
_ROUNDING = 1e-3


def spread(population: Population, people: Scalar | PerGroup) -> PerGroup:
    """People by group. One number is shared out in proportion to size."""
    return people if people.ndim else population.sizes * (people / population.total)


def initial_state(model: AbstractModel, infected: PerGroup, initial: Counts) -> State:
    """The model's own start, with people moved to the compartments that `initial` names.

    They come out of the uninfected, who otherwise start where the model puts them, leaving aside
    any compartment that is named.
    """
    state = model.initial_state(infected)
    population = model.population
    if not initial:
        return state
    sizes = population.sizes
    nobody = jnp.zeros_like(infected)
    placed = jnp.stack([spread(population, initial.get(c, nobody)) for c in model.compartments])
    is_named = np.isin(model.compartments, list(initial))[:, None]
    is_people = ~np.isin(model.compartments, model.reservoir_compartments())[:, None]
    reservoirs = jnp.where(is_named, placed, people_rows(model, state))
    placed = jnp.where(is_people, placed, 0.0)
    # The model's start is linear in the infected, so one without them tells the two parts apart.
    shares = ratio(people_rows(model, model.initial_state(nobody)), sizes[None])
    shares = jnp.where(is_people, shares, 0.0)
    seeded = people_rows(model, state) - shares * (sizes - infected)[None]
    free = jnp.where(is_named, 0.0, shares)
    room = free.sum(axis=0, keepdims=True)
    shares = jnp.where(room > 0, ratio(free, room), shares)
    rest = sizes - infected - placed.sum(axis=0)
    people = jnp.maximum(placed + seeded + shares * rest[None], 0.0)
    return model.with_people(state, jnp.where(is_people, people, reservoirs))


@program
def _counted_and_usual(
    model: AbstractModel, infected: Scalar | PerGroup, initial: Counts
) -> tuple[PerGroup, State]:
    """The people who are given a place, and where the model would put them all."""
    population = model.population
    people = [n for name, n in initial.items() if name not in model.reservoir_compartments()]
    counted = sum((spread(population, n) for n in people), spread(population, infected))
    return counted, people_rows(model, model.initial_state(jnp.zeros_like(counted)))


def check_initial(model: AbstractModel, infected: Scalar | PerGroup, initial: Counts) -> None:
    """Refuse counts that add up to more than a group, or that leave people with no place."""
    population = model.population
    sizes = np.asarray(population.sizes)
    counted, usual = jax.device_get(_counted_and_usual(model, infected, dict(initial)))
    usual = np.where(
        np.isin(model.compartments, model.reservoir_compartments())[:, None], 0.0, usual
    )
    named = np.isin(model.compartments, list(initial))
    # Where every compartment that people start in is named, none is left to take the rest.
    full = ~usual[~named].any(axis=0)
    over = counted > sizes * (1 + np.where(full, _ROUNDING, 1e-6))
    short = full & (counted < sizes * (1 - _ROUNDING))
    wrong = over | short
    if wrong.any():
        at = int(wrong.argmax())
        homes = listing(np.array(model.compartments)[usual[:, at] > 0])
        remedy = "Lower them." if over[at] else f"Leave out {homes}, which then takes the rest."
        raise InputError(
            f"initial: the counts for group {population.labels[at]!r} come to {counted[at]:,.6g}, "
            f"but it has {sizes[at]:,.6g} people. {remedy}"
        )
