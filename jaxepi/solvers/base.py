"""What every solver provides."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..control.integrate import Run
from ..control.optimality import Appraisal, appraise
from ..control.problem import Problem
from ..control.simulate import AbstractPolicy
from ..errors import InputError
from ..models.base import Scalar


class Report(NamedTuple):
    """What one iteration tells the loop: the loss it tried, and a code from `status`."""

    loss: Scalar
    code: Int[Array, ""]


class Outcome(NamedTuple):
    """A solver's answer."""

    run: Run
    appraisal: Appraisal
    policy: AbstractPolicy | None = None


class AbstractSolver(eqx.Module):
    """A method that `solve` can drive: `init`, `step` until it reports an end, then `finish`."""

    name: eqx.AbstractClassVar[str]
    max_iterations: eqx.AbstractVar[int]

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first state, a pytree of arrays."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any, iteration: Int[Array, ""]) -> tuple[Any, Report]:
        """One iteration."""

    @abc.abstractmethod
    def finish(self, problem: Problem, state: Any) -> Outcome:
        """The best plan found."""


def appraised(problem: Problem, run: Run, policy: AbstractPolicy | None = None) -> Outcome:
    return Outcome(run, appraise(problem, run, "auto"), policy)


def blank(function: Any, *arguments: Any) -> Any:
    """Zeros in the shape of a function's result, to start a loop's state without compiling it."""
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def counted(name: str, value: int, least: int = 1, most: int = 10_000_000) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return value
