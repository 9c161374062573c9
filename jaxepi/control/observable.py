"""What can be counted in an epidemic. Costs, limits, fitted counts and triggers all name one."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._arrays import names
from ..errors import InputError, position
from ..models.base import AbstractModel, Flows, PerGroup, Scalar, State, by_name
from ..models.schedule import Schedule, Value, value_at
from ..population.labels import Labels

Names = str | Sequence[str]


class Observable(eqx.Module):
    """People in some compartments, or in some flows a day, among some groups and with weights."""

    people_in: tuple[str, ...] = eqx.field(static=True)
    flow: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str, ...] | None = eqx.field(static=True)
    weight: Value | Schedule | None

    def __init__(
        self,
        *,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
        weight: Value | Schedule | None = None,
    ):
        self.people_in = names(people_in)
        self.flow = names(flow)
        self.groups = None if groups is None else names(groups)
        self.weight = weight
        if self.groups == ():
            raise InputError("groups is empty. Name some, or leave it out to mean all.")

    @property
    def title(self) -> str:
        """How the outputs name it."""
        if self.flow:
            what = f"{' + '.join(self.flow)} a day"
        else:
            what = f"people in {' + '.join(self.people_in)}"
        return f"{what} among {', '.join(self.groups)}" if self.groups else what

    def by_group(
        self, model: AbstractModel, state: State, flows: Flows, time: Scalar | float = 0.0
    ) -> PerGroup:
        """The time matters only to a weight that is a schedule."""
        people = by_name(model, state) if self.people_in else {}
        parts = [people[name] for name in self.people_in] + [flows[name] for name in self.flow]
        counted = functools.reduce(jnp.add, parts)
        if self.groups is not None:
            is_member = np.isin(np.arange(len(counted)), self.members(model))
            counted = jnp.where(is_member, counted, 0.0)
        return counted if self.weight is None else value_at(self.weight, time) * counted

    def total(
        self, model: AbstractModel, state: State, flows: Flows, time: Scalar | float = 0.0
    ) -> Scalar:
        return self.by_group(model, state, flows, time).sum()

    def check(self, model: AbstractModel, flows: tuple[str, ...]) -> None:
        """Refuse a compartment, a flow or a group that the model does not have."""
        for name in self.people_in:
            position("compartment", name, model.compartments)
        for name in self.flow:
            position("flow", name, flows)
        self.members(model)

    def members(self, model: AbstractModel) -> Int[np.ndarray, " member"]:
        """The positions of the groups that count."""
        labels = model.population.labels
        if self.groups is None:
            return np.arange(len(labels))
        return np.flatnonzero(np.isin(labels, Labels(labels).named(self.groups)))
