"""What a network sees of an observation: the state, the time and the stock."""

import abc
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import dot, ratio
from ..control.limits.base import PerResource
from ..control.limits.strengths import strength_totals
from ..control.limits.supplies import supply_schedule
from ..control.measures import Strength
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..errors import InputError, listing
from ..models.base import Force, PerGroup, Scalar, State

# Trained policies depend on every constant in this file: a change would alter what they do.
# The inputs by group are shares of a whole, and this raises them towards the size of the others.
_GAIN = 3.0
# As a share of the population. It keeps the log finite, and the spread defined, with no infection.
_FEWEST_INFECTED = 1e-12


class Features(eqx.Module):
    """Inputs of order 1, whether one person in a million is infected or one in ten.

    They are each row's change since day 0, how the infected are spread over the groups, the log of
    their number, the time, and the share used of each stock and total. People count as shares of
    the whole population, so that a network's slope by one person is alike in small and large
    groups.

    Attributes:
        start: The state on day 0, were nobody infected.
        infected: 1 for the rows of the state that carry infection, and 0 for the others.
        emphasis: Each group's weight, halfway between 1 and its contacts over the mean.
        stock: All that each resource receives, or 0 if it has no stock.
        layout: The groups, compartments, resources and any measures that the network was made for.
    """

    start: State
    infected: Float[Array, " row"]
    emphasis: PerGroup
    people: Scalar
    days: Scalar
    stock: PerResource
    layout: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    totals: Strength | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Features":
        model = problem.model
        population = model.population
        state = problem.initial_state
        day_zero = problem.times[0]
        no_allocation = jnp.zeros_like(model.eligible(state))
        zeros = jnp.zeros_like(population.sizes)
        ones = jnp.ones_like(population.sizes)
        clear = model.initial_state(zeros)

        # A model does not say which rows carry infection, so its derivatives are asked: they are
        # the rows that raise the force of infection, and those that the force fills.
        def total_force(state: State) -> Scalar:
            return model.force_of_infection(day_zero, state).sum()

        def change(force: Force) -> State:
            return model.vector_field(day_zero, clear, no_allocation, force)[0]

        transmits = jax.grad(total_force)(clear)
        unit = jnp.ones_like(model.outside_force(clear))
        _, filled = jax.jvp(change, (0 * unit,), (unit,))
        infected = jnp.any((transmits > 0) | (filled > 0), axis=1).astype(state.dtype)

        contacts = population.mix(ones)
        relative_contacts = ratio(contacts * population.total, dot(contacts, population.sizes))
        emphasis = (1 + relative_contacts) / 2
        received = supply_schedule(problem).received[-1]
        stock = jnp.where(jnp.isfinite(received), received, 0.0)
        days = problem.grid.horizon
        totals = jnp.minimum(strength_totals(problem), days) if problem.measures else None
        return cls(
            clear, infected, emphasis, population.total, days, stock, _layout(problem), totals
        )

    @property
    def size(self) -> int:
        # Two inputs for each entry of the state, one for the level and two for the time.
        return 2 * self.start.size + 3 + self.stock.size + self.measures

    @property
    def measures(self) -> int:
        return 0 if self.totals is None else self.totals.size

    @property
    def decisions(self) -> int:
        """How many amounts and strengths there are at a step."""
        return self.stock.size * self.emphasis.size + self.measures

    def prevalence(self, state: State) -> Scalar:
        """The number of people in the rows that carry infection."""
        carriers = jnp.maximum(dot(self.infected, state.sum(axis=1)), 0.0)
        return carriers + _FEWEST_INFECTED * self.people

    def __call__(
        self, time: Scalar, state: State, used: PerResource, strength_days: Strength | None = None
    ) -> Float[Array, " feature"]:
        prevalence = self.prevalence(state)
        elapsed = time / self.days
        change = (state - self.start) * self.emphasis[None] / self.people
        spread = self.infected[:, None] * state * self.emphasis[None] / prevalence
        # From -2 at about one person in ten million to 2 at everyone.
        level = jnp.log(prevalence / self.people) / 4 + 2
        # The time runs from -2 to 2 as well. The exponential tells the first days apart.
        overall = jnp.stack([level, 4 * elapsed - 2, jnp.exp(-20 * elapsed)])
        by_group = _GAIN * jnp.concatenate([change.ravel(), spread.ravel()])
        spent = [ratio(used, self.stock)]
        if self.totals is not None:
            spent.append(ratio(0.0 if strength_days is None else strength_days, self.totals))
        return jnp.concatenate([by_group, overall, *(2 * share for share in spent)])


def _layout(problem: Problem) -> tuple[tuple[str, ...], ...]:
    model = problem.model
    layout = (model.population.labels, model.compartments, model.resources)
    if problem.measures:
        return (*layout, tuple(problem.measures))
    return layout


class AbstractLearnedPolicy(AbstractPolicy):
    features: Features

    @abc.abstractmethod
    def description(self) -> dict[str, Any]:
        """What a file needs, beside the arrays, to build the policy again."""

    def prepare(self, problem: Problem) -> "AbstractLearnedPolicy":
        kinds = "groups", "compartments", "resources", "measures"
        layouts = self.features.layout, _layout(problem)
        for kind, trained, given in zip_longest(kinds, *layouts, fillvalue=()):
            if trained != given:
                raise InputError(
                    f"The policy was trained on the {kind} {listing(trained) or '(none)'}, but "
                    f"this problem has {listing(given) or 'none'}. Train one for it."
                )
        state = jax.eval_shape(lambda problem: problem.initial_state, problem)
        if self.features.start.shape != state.shape:
            raise InputError("The policy was trained under another closure. Train one for this.")
        return self
