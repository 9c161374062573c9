"""Fixed rules. Each is a policy for `simulate`, and a solver for `solve`."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import floats, ratio
from ..control.allocator import Room, project
from ..control.integrate import Moment, PerResource, Run
from ..control.problem import Problem
from ..control.simulate import AbstractPolicy, run_policy
from ..errors import InputError, position
from ..models.base import Allocation, PerGroup
from ..population.population import Population
from . import status
from .base import AbstractSolver, Outcome, Report, appraised, blank

Share = Literal["eligible", "size"]


class Tiers(AbstractPolicy):
    """Every fixed rule in one form, so that one compiled program runs them all.

    Each group gets its minimum, then tiers are filled from the highest number down. Groups in
    one tier get equal rates: per eligible person, or per member.
    """

    tiers: PerGroup
    by_size: Bool[Array, ""]
    gives: Bool[Array, ""]

    def allocate(
        self, problem: Problem, moment: Moment, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        room = moment.room
        people = jnp.where(self.by_size, problem.model.population.sizes, room.eligible)
        scale = jnp.where(self.by_size, ratio(room.eligible, people), 1.0)
        room = Room(people, room.min_rate * scale, room.max_rate * scale, room.budget)
        # Targets this far apart are served one after the other.
        spacing = jax.lax.stop_gradient(2 * room.max_rate.max(axis=-1, keepdims=True))
        rate, shift = jax.vmap(project)((self.tiers + 1) * spacing, room, memory)
        return jnp.where(self.gives, rate * people, 0.0), shift


def _tiers(tiers: PerGroup | np.ndarray, share: Share = "eligible", gives: bool = True) -> Tiers:
    flags = jax.device_put((np.array(share == "size"), np.array(gives)))
    return Tiers(tiers if isinstance(tiers, jax.Array) else floats("tiers", tiers), *flags)


def _level(problem: Problem) -> np.ndarray:
    return np.zeros(len(problem.model.population.labels))


def ranks(values: PerGroup) -> PerGroup:
    """For each group, how many have a lower value. Equals, to round-off, share a rank."""
    values = jax.lax.stop_gradient(values)
    clearly = values - 100 * jnp.finfo(values.dtype).eps * jnp.abs(values)
    return (values[None, :] < clearly[:, None]).sum(axis=1).astype(values.dtype)


@jax.jit
def contact_ranks(population: Population) -> PerGroup:
    return ranks(population.mix(jnp.ones_like(population.sizes)))


class AbstractRule(AbstractSolver, AbstractPolicy):
    max_iterations: ClassVar[int] = 1

    @abc.abstractmethod
    def prepare(self, problem: Problem) -> Tiers: ...

    def allocate(
        self, problem: Problem, moment: Moment, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        return self.prepare(problem).allocate(problem, moment, memory)

    def init(self, problem: Problem) -> Run:
        return blank(run_policy, problem, self.prepare(problem))

    def step(self, problem: Problem, state: Run, iteration: Int[Array, ""]) -> tuple[Run, Report]:
        run = run_policy(problem, self.prepare(problem))
        return run, Report(run.loss, jnp.array(status.FIXED_RULE))

    def finish(self, problem: Problem, state: Run) -> Outcome:
        return appraised(problem, state, self)


class NoIntervention(AbstractRule):
    """Give nothing, whatever the minimum rates say."""

    name: ClassVar[str] = "none"

    def prepare(self, problem: Problem) -> Tiers:
        return _tiers(_level(problem), gives=False)


class Uniform(AbstractRule):
    """Give every group the same rate, as far as its limits allow.

    Args:
        share: `"eligible"` gives tests in proportion to group size and doses in proportion to
            susceptibles. `"size"` gives everything in proportion to population.
    """

    name: ClassVar[str] = "uniform"
    share: Share = eqx.field(default="eligible", static=True, kw_only=True)

    def __check_init__(self) -> None:
        position("share", self.share, ("eligible", "size"))

    def prepare(self, problem: Problem) -> Tiers:
        return _tiers(_level(problem), self.share)


class MostContactsFirst(AbstractRule):
    """Give each group its minimum, then fill groups in order of their contacts, the most first."""

    name: ClassVar[str] = "most-contacts-first"

    def prepare(self, problem: Problem) -> Tiers:
        return _tiers(contact_ranks(problem.model.population))


class Priority(AbstractRule):
    """Give each group its minimum, then fill groups in a given order.

    Args:
        order: Labels, the first served first. A list in a label's place is a tier whose groups
            are served together. Groups that are left out form the last tier.
        share: How a tier shares what it gets, as for `Uniform`.
    """

    name: ClassVar[str] = "priority"
    order: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    share: Share = eqx.field(static=True)

    def __init__(self, order: Sequence[object], *, share: Share = "eligible"):
        self.order = tuple(
            tuple(map(str, tier)) if isinstance(tier, list | tuple) else (str(tier),)
            for tier in ([order] if isinstance(order, str) else order)
        )
        position("share", share, ("eligible", "size"))
        self.share = share

    def prepare(self, problem: Problem) -> Tiers:
        tiers = _level(problem)
        for rank, tier in enumerate(self.order):
            for label in tier:
                at = position("group", label, problem.model.population.labels)
                if tiers[at]:
                    raise InputError(f"The priority order names {label!r} twice.")
                tiers[at] = len(self.order) - rank
        return _tiers(tiers, self.share)


RULE_PHRASES = {
    "none": "no intervention",
    "uniform": "uniform allocation",
    "most_contacts_first": "most contacts first",
}
BASELINES: dict[str, AbstractRule] = {
    "none": NoIntervention(),
    "uniform": Uniform(),
    "most_contacts_first": MostContactsFirst(),
}
