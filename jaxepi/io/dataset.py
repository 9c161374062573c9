"""A solution as an xarray dataset, which is what `result.nc` holds and the report draws."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..control.simulate import Trajectory
from ..solvers.solution import Solution
from .summary import FORMAT, run_baselines, summarise, supply_by_step


def _group_coordinate(labels: tuple[str, ...]) -> np.ndarray:
    """Degrees, and any other labels that are all plain integers, are kept as numbers."""
    if all(re.fullmatch("0|[1-9][0-9]{0,8}", label) for label in labels):
        return np.array([int(label) for label in labels], np.int32)
    return np.array(labels, object)


def to_dataset(
    solution: Solution,
    baselines: Mapping[str, Trajectory] | None = None,
    summary: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    problem, trajectory = solution.problem, solution.trajectory
    model, supply = problem.model, supply_by_step(problem)
    baselines = run_baselines(problem) if baselines is None else baselines
    summary = summarise(solution, baselines) if summary is None else summary
    sizes = np.asarray(model.population.sizes)
    runs = {"plan": trajectory, **baselines}
    new = np.stack([np.asarray(run.infections).sum(axis=1) for run in runs.values()], axis=1)
    infected = np.vstack([np.zeros(len(runs)), new.cumsum(axis=0) / sizes.sum()])
    # The check of the step has passed, so anything below zero here is round-off.
    people = np.concatenate([trajectory._states, np.asarray(trajectory._final_state)[None]]).clip(0)
    budget = np.where(supply.active > 0, supply.budget, 0.0)
    times = np.asarray(trajectory.times)
    variables = {
        "allocation": ("time resource group", trajectory.allocation, "units a day"),
        "infections": ("time group", trajectory.infections, "new infections in the step"),
        "people": ("state_time compartment group", people, "people"),
        "infected_fraction": ("state_time strategy", infected, "share newly infected so far"),
        "loss": ("strategy", [float(run.loss) for run in runs.values()], "loss"),
        "marginal_value": ("time resource", solution.marginal_value, "averted by one more unit"),
        "budget": ("time resource", budget, "most units a day"),
        "received": ("time resource", supply.received, "units delivered so far"),
        "group_size": ("group", sizes, "people"),
        "history": ("iteration", solution.history, "loss after each iteration"),
    }
    return xr.Dataset(
        {
            name: (dims.split(), np.asarray(values), {"long_name": meaning})
            for name, (dims, values, meaning) in variables.items()
        },
        coords={
            "time": ("time", times[:-1], {"long_name": "day on which the step starts"}),
            "state_time": ("state_time", times, {"long_name": "day"}),
            "resource": np.array(model.resources, object),
            "group": _group_coordinate(model.population.labels),
            "compartment": np.array(model.compartments, object),
            "strategy": np.array(list(runs), object),
        },
        attrs={"format": FORMAT, "summary": json.dumps(summary, allow_nan=False)},
    )
