"""The prices of a solution's limits, as the summary gives them."""

from typing import Any

import numpy as np

from ..solvers.breaches import is_breach, solution_constraints
from ..solvers.result import BREAKS_A_CONSTRAINT, Result


def with_prices(solution: Result, figures: dict[str, Any]) -> dict[str, Any]:
    """The figures, with a `price` for each limit, or else None and the `reason` for that."""
    figures = figures | {"constraints": solution_constraints(solution)}
    feasible = not any(map(is_breach, figures["constraints"]))
    reasons = solution.price_reasons
    limits = {
        "constraints": figures["constraints"],
        "capacities": figures["capacities"].values(),
        "measures": figures["measures"].values(),
    }
    for kind, entries in limits.items():
        for at, entry in enumerate(entries):
            reason = reasons[kind][at] or (None if feasible else BREAKS_A_CONSTRAINT)
            price = None if reason else float(np.asarray(getattr(solution.prices, kind))[at])
            entry.update(price=price, reason=reason)
    return figures
