"""What the closures share that know that a contact can pass infection on only once."""

import abc
from typing import cast

import equinox as eqx

from ..errors import InputError
from ..population.population import Population
from .base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, people_rows
from .declared.compartments import CompartmentModel
from .declared.structure import edge_based_fault, leading_to
from .declared.transitions import Intervention, Progression
from .schedule import Value


class AbstractClosure(AbstractModel):
    """A declared model whose force of infection comes from working rows below its people."""

    mean_field: CompartmentModel
    _stages: tuple[str, ...] = eqx.field(static=True)

    def _close(self, model: AbstractModel, name: str) -> None:
        self.mean_field = model.as_declared(name)
        # Each compartment from which someone may yet transmit needs a row of φ.
        self._stages = leading_to(
            self.mean_field, self.mean_field.infectious, Progression, Intervention
        )
        if fault := edge_based_fault(self.mean_field):
            raise InputError(f'{name} {fault}. Use closure = "mean-field".')

    @property
    def population(self) -> Population:
        return self.mean_field.population

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.mean_field.compartments

    @property
    def _infectious(self) -> dict[str, Value]:
        """None is a schedule, since those are refused."""
        return cast(dict[str, Value], self.mean_field.infectious)

    @property
    def resources(self) -> tuple[str, ...]:
        return self.mean_field.resources

    @property
    def limits_follow_state(self) -> bool:
        return self.mean_field.limits_follow_state

    @property
    def beta(self) -> Scalar:
        """The transmission rate per contact and day."""
        return self.mean_field.beta

    @property
    def r0(self) -> Scalar:
        """The mean-field R0, which sets β."""
        return self.mean_field.r0

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: PerGroup
    ) -> tuple[State, Flows]:
        return self.forced_field(time, state, allocation, force, None, None)

    @abc.abstractmethod
    def forced_field(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: PerGroup,
        factor: Scalar | PerGroup | None,
        imported: Scalar | PerGroup | None,
    ) -> tuple[State, Flows]: ...

    def eligible(self, state: State) -> Allocation:
        return self.mean_field.eligible(state)

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        return self.mean_field.safe_rate(time, state, force, step)

    def reproduction_number_in(self, state: State, factor: Scalar | PerGroup) -> Scalar:
        return self.mean_field.reproduction_number_in(people_rows(self, state), factor)

    def as_declared(self, user: str) -> CompartmentModel:
        return self.mean_field
