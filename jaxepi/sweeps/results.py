"""A sweep's rows as a dataset, its warnings and its files."""

import json
import tempfile
import urllib.parse
from pathlib import Path

import numpy as np
import xarray as xr

from .._version import __version__
from ..control.lowered.trajectory import SLACK
from ..control.policy import AbstractPolicy
from ..control.sensitivity.accuracy import step_matters
from ..errors import listing
from ..io.tables.spreadsheet import spreadsheet_text
from ..report.figures import png_bytes
from ..report.sweep_figure import sweep_figure
from ..scenario.schema import ScenarioFile
from ..scenario.settings import keys_behind
from ..solvers.advice import keeps_the_limits, loses
from ..solvers.registry import BASELINES, baselines
from .batches import Row
from .job import Job
from .journal import FORMAT
from .outcomes import outcome_columns
from .points import Points, is_supply
from .trade_off import trade_off

SWEEP_FILES = ("sweep.csv", "sweep.nc", "sweep.png", "trade_off.png")
# A fixed plan beats the optimised one if its loss is lower by more than this share.
_NOTICEABLE = 1e-3


class Results:
    """A few numbers for each point. One that failed has only a status and a message."""

    def __init__(self, job: Job, points: Points):
        self._job = job
        self._points = points
        names = ["loss", "infected_fraction"]
        if job.optimise:
            if job.plan is not None:
                names += ["optimal_loss", "regret"]
            rules = [f"{name}_loss" for name in baselines(job.scenario.problem)]
            names += ["gap", "iterations", *rules, "half_step_loss"]
        self._columns = {name: np.full(len(points), np.nan) for name in names}
        self._columns |= {name: np.full(len(points), "", object) for name in ("status", "message")}

    @property
    def finished(self) -> np.ndarray:
        return self._columns["status"] != ""

    def add(self, index: int, row: Row) -> None:
        for name, value in row.items():
            if name not in self._columns:  # Rules and outcomes can differ from point to point.
                missing = np.array("", object) if isinstance(value, str) else np.nan
                self._columns[name] = np.full(len(self._points), missing)
            self._columns[name][index] = value

    def to_xarray(self) -> xr.Dataset:
        points = self._points
        dimensions = list(points.columns) if points.is_grid else ["sample"]
        coordinates = {
            key: (key if points.is_grid else "sample", _coordinate(values))
            for key, values in points.columns.items()
        }
        variables = {
            name: (dimensions, values.reshape(points.shape))
            for name, values in self._columns.items()
        }
        attributes = {
            "format": FORMAT,
            "scenario": json.dumps(self._job.scenario.settings),
            "jaxepi": __version__,
            "outcome": outcome_columns(self._job.scenario.problem)[0],
        }
        return xr.Dataset(variables, coordinates, attributes)


def _coordinate(values: list) -> np.ndarray:
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return np.array(values, float)
    return np.array([str(value) for value in values], object)


def _accuracy_advice(dataset: xr.Dataset, job: Job) -> list[str]:
    loss = dataset.get("optimal_loss", dataset["loss"])
    beaten = np.zeros(loss.shape, bool)
    for rule in BASELINES:
        if f"{rule}_loss" in dataset and keeps_the_limits(job.scenario.problem, rule):
            feasible = dataset.get(f"{rule}_excess", 0) <= SLACK
            beaten |= (loses(loss, dataset[f"{rule}_loss"]) & feasible).values
    beaten &= dataset["status"].values != "fixed-rule"
    coarse = step_matters(loss, dataset["half_step_loss"]).values

    advice = []
    if beaten.any():
        advice.append(
            f"In {beaten.sum()} of {loss.size} scenarios the solver's plan is worse than a fixed "
            "rule; compare the losses."
        )
    if coarse.any():
        advice.append(
            f"In {coarse.sum()} of {loss.size} scenarios the loss moves by over 1% at half the "
            "step; see half_step_loss, and shorten time.step."
        )
    return advice


def _fixed_plan_advice(dataset: xr.Dataset, settings: ScenarioFile) -> list[str]:
    advice = []
    limits = [
        key for key in map(str, dataset.coords) if all(map(is_supply, keys_behind(settings, key)))
    ]
    if limits:
        advice.append(
            f"The fixed plan's amounts are given as they stand, so {listing(limits)} does not "
            "change its loss. A rule or a trained policy would follow the supply."
        )
    if "regret" in dataset:
        lower = dataset["regret"] < -_NOTICEABLE * abs(dataset["optimal_loss"])
        feasible = dataset.get("excess", 0) <= SLACK
        ahead = int((lower & feasible).sum())
        if ahead:
            advice.append(
                f"The fixed plan beats the optimised one in {ahead} of {lower.size} scenarios. Its "
                "amounts probably break their limits; `jaxepi evaluate` with --set says where."
            )
    return advice


def sweep_advice(dataset: xr.Dataset, job: Job) -> list[str]:
    """What a reader should be warned of."""
    messages = dataset["message"].values.ravel()
    advice = []
    troubled = [message for message in messages if message]
    if troubled:
        advice.append(
            f"{len(troubled)} of {len(messages)} scenarios failed or stopped short; see status and "
            f"message. The first says: {troubled[0]}"
        )
    warned = (
        [text for text in dataset["warning"].values.flat if text] if "warning" in dataset else []
    )
    if warned:
        advice.append(
            f"In {len(warned)} of {len(messages)} scenarios, what follows the last day changes the "
            f"verdict or breaks a limit; see warning. The first says: {warned[0]}"
        )
    if "gap" in dataset:
        advice += _accuracy_advice(dataset, job)
    over = int(np.sum(dataset.get("excess", 0) > SLACK))
    if over:
        advice.append(
            f"The plan breaks a constraint in {over} of {len(messages)} scenarios; see excess, "
            "which is a share of the bound."
        )
    if job.plan is not None and not isinstance(job.plan, AbstractPolicy):
        advice += _fixed_plan_advice(dataset, job.scenario.sections)
    return advice


def _netcdf_name(name: str) -> str:
    """Columns are named after outcomes and groups, in letters that the format may not allow."""
    return urllib.parse.quote(name, safe=" +-.@_")


def _netcdf(dataset: xr.Dataset) -> bytes:
    """By way of a file. In memory, older versions of xarray print a traceback on closing it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sweep.nc")
        names = {name: _netcdf_name(str(name)) for name in dataset.data_vars}
        dataset.rename_vars(names).to_netcdf(path, engine="scipy")
        return path.read_bytes()


def sweep_files(dataset: xr.Dataset, job: Job) -> dict[str, bytes | None]:
    curves = trade_off(dataset, job.scenario)
    columns = [*dataset.coords, *dataset.data_vars]
    table = dataset.to_dataframe().reset_index()[columns]
    table = table.map(spreadsheet_text)  # pyright: ignore[reportArgumentType]
    return {
        "sweep.nc": _netcdf(dataset),
        "sweep.png": png_bytes(sweep_figure(dataset)),
        "trade_off.png": None if curves is None else png_bytes(curves, dpi=160),
        "sweep.csv": table.to_csv(index=False, float_format="%.12g", lineterminator="\n").encode(),
    }
