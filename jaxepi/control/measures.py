"""Measures that cut contacts, and the limits on their strength."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._arrays import names, number
from ..errors import InputError
from ..models.base import Scalar

Strength = Float[Array, " measure"]
Strengths = Float[Array, "step measure"]


class Measure(eqx.Module):
    """A closure or distancing. It multiplies contacts by 1 − strength, which is a decision.

    Several measures multiply. Give it a cost in the `Objective`, or a `total`: a measure that is
    free is mostly best kept at its ceiling.

    Args:
        layers: The layers of contacts that it acts on. By default it multiplies the model's whole
            force of infection.
        transitions: Names of a declared model's transitions, whose flows it multiplies in place of
            that: shedding into water, say, or the emergence of mosquitoes.
        max_strength: The ceiling, from 0 to 1.
        start_day: Its strength is 0 before this time.
        total: The most strength-days, ∫ strength dt.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> measures = {"distancing": je.Measure(max_strength=0.6)}
        >>> problem = je.Problem(model, initial_infected=1, days=100, measures=measures)
        >>> run = je.simulate(problem, je.Plan(strength={"distancing": 0.6}))
        >>> round(float(run.infections.sum()))  # R is 0.8, and 0.8 / (1 - 0.8) is 4.
        4
    """

    layers: tuple[str, ...] | None = eqx.field(static=True)
    max_strength: Scalar
    start_day: Scalar
    total: Scalar | None
    transitions: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        layers: str | Sequence[str] | None = None,
        *,
        max_strength: ArrayLike = 1.0,
        start_day: ArrayLike = 0.0,
        total: ArrayLike | None = None,
        transitions: str | Sequence[str] | None = None,
    ):
        self.layers = None if layers is None else names(layers)
        self.transitions = None if transitions is None else names(transitions)
        if self.layers == ():
            raise InputError("layers is empty. Name some, or leave it out to mean all.")
        if self.transitions == ():
            raise InputError("transitions is empty. Name some, or leave it out.")
        self.max_strength = number("max_strength", max_strength, high=1.0)
        self.start_day = number("start_day", start_day)
        self.total = None if total is None else number("total", total)

    @property
    def is_on_all(self) -> bool:
        return self.layers is None and self.transitions is None
