"""A fit as a table of draws, and in the layout that ArviZ reads."""

import json
from typing import TYPE_CHECKING

import numpy as np

from ..fitting.result import FORMAT, FitResult, by_element
from ..io.tables.cells import csv_cell
from ..models.drift import EVERY

if TYPE_CHECKING:
    import xarray


def draws_csv(fit: FitResult) -> str:
    shares = fit.summary.get("percentages", ())
    draws = by_element(fit.draws)
    in_shares = by_element({key: fit.draws[key] for key in shares})
    columns = [_cells(values, as_percentages=name in in_shares) for name, values in draws.items()]
    header = map(csv_cell, draws)
    rows = zip(*columns, strict=True)
    return "".join(",".join(row) + "\n" for row in (header, *rows))


def _cells(values: np.ndarray, as_percentages: bool) -> list[str]:
    if as_percentages:
        return [f"{100 * value:.10g}%" for value in values.tolist()]
    return [f"{value:.10g}" for value in values.tolist()]


def inference_data(fit: FitResult) -> "xarray.DataTree":
    import xarray

    chains = fit.summary["chains"]
    sample = {"chain": np.arange(chains), "draw": np.arange(fit.summary["draws"] // chains)}

    def by_chain(values: np.ndarray, **own_axes: np.ndarray) -> xarray.DataArray:
        axes = sample | own_axes
        shape = [len(labels) for labels in axes.values()]
        return xarray.DataArray(np.reshape(values, shape), axes)

    drawn = {key: each for key, each in fit.draws.items() if key != EVERY}
    groups: dict[str, dict[str, xarray.DataArray]] = {
        "posterior": {key: by_chain(each, **_axes(key, each)) for key, each in drawn.items()},
        "sample_stats": {name: by_chain(values) for name, values in fit.statistics.items()},
        "log_likelihood": {},
        "observed_data": {},
        "posterior_predictive": {},
        "predictions": {},
        "predictions_constant_data": {},
    }
    for series in fit.series:
        name = series.name
        # A size that was given is the same in every draw, and is no part of the posterior.
        if series.size is not None and np.ptp(series.size) > 0:
            groups["posterior"][f"size of {name}"] = by_chain(series.size)
        for seen, made, part in (
            ("observed_data", "posterior_predictive", series.fitted),
            ("predictions_constant_data", "predictions", ~series.fitted),
        ):
            if part.any():
                days = {f"day of {_plain(name)}": series.days[part]}
                groups[seen][name] = xarray.DataArray(series.values[part], days)
                groups[made][name] = by_chain(series.replicates[:, part], **days)
                if seen == "observed_data":
                    pointwise = series.log_likelihood[:, part]
                    groups["log_likelihood"][name] = by_chain(pointwise, **days)
    datasets = {
        group: xarray.Dataset({_plain(name): array for name, array in arrays.items()})
        for group, arrays in groups.items()
        if arrays
    }
    root = xarray.Dataset(attrs={"format": FORMAT, "summary": json.dumps(fit.summary)})
    return xarray.DataTree.from_dict({"/": root, **datasets})


def _axes(key: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    """An array's own axes, named as ArviZ would, and counted from 1 as its elements are."""
    return {
        f"{_plain(key)}_dim_{axis}": np.arange(1, length + 1)
        for axis, length in enumerate(draws.shape[1:])
    }


def _plain(name: str) -> str:
    """A slash would divide a name in NetCDF."""
    return name.replace("/", " per ")
