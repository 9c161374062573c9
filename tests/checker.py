"""The type checker that jaxtyping calls on the package's functions while the tests run."""

import numpy as np
from beartype import BeartypeConf, FrozenDict, beartype

_NUMBERS = FrozenDict({float: float | int | np.number, int: int | np.integer})
_checked = beartype(conf=BeartypeConf(hint_overrides=_NUMBERS))


def check(function):
    """Leave alone what refuses bad input by itself, so that the tests can see it do so."""
    refuses = function.__name__ in ("__init__", "_set_disease", "transmission_rate")
    return function if refuses else _checked(function)
