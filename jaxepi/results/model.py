"""What a summary says of the model itself: its flows, its strains and its stockpiles."""

from typing import Any

import numpy as np

from ..control.limits.schedules import SharedStock
from ..control.lowered.forcing import r_day_0_by_strain
from ..control.lowered.trajectory import Trajectory
from ..control.problem import Problem
from ..errors import InputError
from ..models.declared.compartments import CompartmentModel
from ..models.declared.demography import Ageing
from ..models.declared.routes import strains, transmitters
from ..models.declared.structure import of_kind


def model_figures(problem: Problem) -> dict[str, Any] | None:
    """None for a model of the user's own. An end of a flow that is outside the model is None."""
    try:
        model = problem.model.as_declared("A diagram")
    except InputError:
        return None
    flows = [
        {
            "kind": type(move).__name__.lower(),
            "name": move.name,
            "from": source or None,
            "to": target or None,
            "stages": getattr(move, "stages", None) or 1,
        }
        for move in model.transitions
        for source, target in move.arrows
    ]
    return {
        "compartments": list(model.compartments),
        "infectious": list(transmitters(model)),
        "reservoirs": list(model.reservoirs),
        "flows": flows,
        "ageing": bool(of_kind(model, Ageing)),
    }


def strain_figures(problem: Problem) -> dict[str, dict[str, float]]:
    """Empty unless there are several."""
    model = problem.model
    if not isinstance(model, CompartmentModel) or len(strains(model)) < 2:
        return {}
    pairs = zip(model.r0_by_strain.items(), np.asarray(r_day_0_by_strain(problem)), strict=True)
    return {name: {"r0": float(r0), "r_day_0": float(now)} for (name, r0), now in pairs}


def stockpile_use(problem: Problem, trajectory: Trajectory) -> dict[str, dict[str, Any]]:
    """Until the plan's last day. With draws, of the mean amounts."""
    grid = problem.grid
    step = float(problem.step)
    found = {}
    for name, pile in problem.stockpiles.items():
        limit = SharedStock.of(problem, name)
        given = step * np.asarray(trajectory.allocation)[:, limit.serves(problem)].sum(axis=(1, 2))
        supplied = float(grid.at_step_starts(pile.arrivals.cumsum())[grid.last - 1])
        wasted = supplied * float(pile.wastage)
        # The oldest go first, so what a batch and those before it have left at its end is lost.
        before = given @ ~np.asarray(limit.counts)[:, 1:]
        lost = np.asarray(pile.usable_by_day)[list(pile.batches)] - before
        expired = float(lost.max(initial=0.0))
        used = float(given.sum())
        found[name] = {
            "resources": list(pile.resources),
            "supplied": supplied,
            "used": used,
            "wasted": wasted,
            "expired": expired,
            "left": max(supplied - used - wasted - expired, 0.0),
        }
    return found
