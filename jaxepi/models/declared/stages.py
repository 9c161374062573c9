"""Stays of several stages, which are Erlang and not exponential (the linear chain trick).

A compartment's own row holds everyone in it. Working rows below the compartments hold those in its
second and later stages. So whoever arrives is in the first, and nothing else need know of stages.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ..._arrays import ratio
from ...errors import InputError
from ..base import PerGroup, Scalar, State
from ..schedule import knots, value_at
from .transitions import Progression

if TYPE_CHECKING:
    from .compartments import CompartmentModel


def staged(model: "CompartmentModel") -> dict[str, Progression]:
    """Each compartment that has stages, with the progression that gives it them."""
    moves = (move for move in model.transitions if isinstance(move, Progression) and move.stages)
    return {move.sources[0]: move for move in moves}


def later_stages(model: "CompartmentModel", state: State) -> dict[str, list[PerGroup]]:
    moves = staged(model)
    rows = iter(jnp.unstack(state)[len(model.compartments) :] if moves else ())
    return {name: [next(rows) for _ in range(move.count - 1)] for name, move in moves.items()}


def stage_changes(
    move: Progression, time: Scalar, everyone: PerGroup, later: list[PerGroup], taken: PerGroup
) -> list[PerGroup]:
    """Of the later stages. What other transitions have `taken` comes from all stages alike."""
    pace = move.count * value_at(move.rate, time)
    lost = ratio(taken, everyone)
    before = [everyone - sum(later), *later[:-1]]
    return [pace * (come - here) - lost * here for come, here in zip(before, later, strict=True)]


def check_stages(model: "CompartmentModel", step: float) -> None:
    """A run is only checked for compartments that go negative, and a stage may do so alone."""
    for name, move in staged(model).items():
        rates = [
            np.max(np.asarray(value_at(move.rate, day))) for day in knots([move.rate]).tolist()
        ]
        pace = move.count * float(max(rates))
        if pace * step > 1 + 1e-6:
            raise InputError(
                f"Each of the {move.count} stages of {name!r} lasts {1 / pace:.3g} days, which is "
                f"less than a step of {step:g}. Shorten the step to that or less, or use fewer."
            )
