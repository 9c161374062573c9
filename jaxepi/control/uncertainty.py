"""The draws of a problem's uncertain numbers, as `with_draws` leaves them."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..models.base import Scalar


class Draws(eqx.Module):
    """Values by draw and key. `parts` has a problem's fields, with only the arrays that vary."""

    values: Float[Array, "draw key"]
    parts: dict[str, PyTree]


class Uncertainty(eqx.Module):
    """The draws that a plan is made for, and those that are kept back to test it."""

    draws: Draws
    unseen: Draws | None
    worst_share: Scalar | None
    robust_days: Float[Array, "2"] | None
    keys: tuple[str, ...] = eqx.field(static=True)
    memory_limit: float = eqx.field(static=True)
