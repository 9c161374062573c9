"""Save the files of the commands `fit`, `forecast` and `backtest`."""

import importlib.util
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import install, warn
from ..fitting.result import FitResult
from ..forecasting.outlook import Outlook
from ..io.store.output import write_results
from ..io.tables.spreadsheet import spreadsheet_text
from ..results.inference_data import draws_csv, inference_data
from .backtest_page import backtest_html
from .fit_page import fit_html, method
from .forecast_page import forecast_html

FIT_FILES = ("draws.csv", "posterior.nc", "report.html", "summary.json")
FORECAST_FILES = ("forecast.csv", "rt.csv", "draws.csv", "report.html", "summary.json")
BACKTEST_FILES = ("forecast.csv", "scores.csv", "report.html", "summary.json")


def save_fit(fit: FitResult, folder: Path, force: bool) -> None:
    files = {
        "draws.csv": draws_csv(fit).encode(),
        "posterior.nc": _netcdf_with_groups(fit),
        "report.html": fit_html(fit).encode(),
        "summary.json": json_bytes(fit.summary),
    }
    write_results(folder, files, force)


def save_forecast(
    tables: Mapping[str, pd.DataFrame],
    summary: dict[str, Any],
    outlook: Outlook,
    fit: FitResult,
    folder: Path,
    force: bool,
) -> None:
    files = {
        **{name: _csv(table) for name, table in tables.items()},
        "draws.csv": draws_csv(fit).encode(),
        "posterior.nc": None,  # That of an earlier fit would not belong to these draws.
        "report.html": forecast_html(summary, outlook, method(fit.summary)).encode(),
        "summary.json": json_bytes(summary),
    }
    write_results(folder, files, force)


def save_backtest(
    quantiles: pd.DataFrame,
    scores: pd.DataFrame,
    summary: dict[str, Any],
    folder: Path,
    force: bool,
) -> None:
    files = {
        "forecast.csv": _csv(quantiles),
        "scores.csv": _csv(scores),
        "report.html": backtest_html(quantiles, scores, summary).encode(),
        "summary.json": json_bytes(summary),
    }
    write_results(folder, files, force)


def _csv(table: pd.DataFrame) -> bytes:
    labels = {
        key: table[key].map(spreadsheet_text) for key in ("target", "location") if key in table
    }
    table = table.assign(**labels)
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()


def json_bytes(summary: dict[str, Any]) -> bytes:
    return json.dumps(summary, indent=2).encode() + b"\n"


def _netcdf_with_groups(fit: FitResult) -> bytes | None:
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        warn(f"posterior.nc is not written, since that needs h5netcdf. {install('fit')}")
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "posterior.nc")
        inference_data(fit).to_netcdf(path, engine="h5netcdf")
        return path.read_bytes()
