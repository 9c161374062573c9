"""Load saved results and sweeps."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError, about
from ..io.store.output import check_format
from .summary import FORMAT


def load_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a saved result or sweep, from its folder or its `.nc` file.

    The dataset is the one that `Solution.to_xarray` or `sweep` gave. A result's
    `attrs["summary"]` holds the text of `summary.json`.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.save_result(je.solve(problem, je.Uniform()), "results")
        >>> round(je.load_result("results")["allocation"].sel(time=0, group="old").item())
        10
    """
    path = Path(path)
    if path.is_dir():
        only_a_sweep = (path / "sweep.nc").exists() and not (path / "result.nc").exists()
        path /= "sweep.nc" if only_a_sweep else "result.nc"
    with about(path):
        if not path.is_file():
            raise InputError("there is no such file. Name a folder that plan or sweep wrote.")
        try:
            dataset = xr.load_dataset(path, engine="scipy")
        except Exception as error:  # SciPy's reader has no error class of its own.
            raise InputError(f"this is damaged, or is no saved result ({error!r:.120}).") from None
        found = dataset.attrs.get("format")
        if isinstance(found, np.generic):
            found = found.item()
        check_format(found, FORMAT)
    return dataset
