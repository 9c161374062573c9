"""The prices of a solution's limits, as the summary gives them."""

from typing import Any

import numpy as np

from ..solvers.breaches import solution_constraints
from ..solvers.result import Result


def with_prices(solution: Result, figures: dict[str, Any]) -> dict[str, Any]:
    """The figures, with a `price` for each limit: None unless it is known and the plan feasible."""
    figures = figures | {"constraints": solution_constraints(solution)}
    feasible = all(constraint["met"] for constraint in figures["constraints"])
    prices = solution.prices if feasible else None
    limits = {
        "constraints": figures["constraints"],
        "capacities": figures["capacities"].values(),
        "measures": figures["measures"].values(),
    }
    for kind, entries in limits.items():
        for at, entry in enumerate(entries):
            if prices is None:
                entry["price"] = None
            else:
                entry["price"] = float(np.asarray(getattr(prices, kind))[at])
    return figures
