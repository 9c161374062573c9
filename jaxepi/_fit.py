"""The one entry point to fitting."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .errors import InputError, about
from .fitting.estimate import Options, Progress, estimate
from .fitting.posterior import Build
from .fitting.result import FitResult, by_element
from .io.store.checkpoint import Checkpoint
from .io.text.files import File
from .scenario.build_uncertainty import read_draws
from .scenario.counts.build_fit import fit_inputs
from .scenario.load import Scenario, load_certain

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitResult):
    """Draws from the posterior, and how far they can be trusted. `fit` makes one.

    Attributes:
        draws: Each key's values, shaped (draw, *shape), chain after chain, as `with_draws` takes
            them.
        summary: What `summary.json` holds: each key's posterior under `parameters`, how the counts
            fall within the bands under `series`, and `warnings` in plain words. The elements of an
            array are named `key.1`, `key.2` and so on.
    """

    # These import on use, so that fitting loads no file or plotting library.
    def to_xarray(self) -> "xarray.DataTree":
        """The posterior, the data, their replicates and log likelihood, in ArviZ's layout."""
        from .results.inference_data import inference_data

        return inference_data(self)

    def plot(self) -> "Figure":
        """The counts against their predictive bands, and each prior against its posterior."""
        from .report.figures import figure_of
        from .report.fit_page import parameter_charts, series_charts

        return figure_of([*series_charts(self), *parameter_charts(self)])

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files of `jaxepi fit`, all of them or none."""
        from .report.save_fit import save_fit

        save_fit(self, Path(folder), force)

    def _repr_html_(self) -> str:
        from .report.fit_page import notebook_html

        return notebook_html(self)


def fit(
    scenario: Scenario | str | os.PathLike[str] | Build,
    priors: Mapping[str, Any] | None = None,
    *,
    method: Literal["nuts", "laplace"] | None = None,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    start: Fit | str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Estimate a model's numbers from counts. Options that are left out are those of `[fit]`.

    The posterior is the priors times the likelihood of the counts, whose means the model gives.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of one. Or a JAX function that takes
            a number or an array under each name in `priors`, and returns a `Problem` and its
            `Counts`. To fit other counts without compiling again, bind them with
            `jax.tree_util.Partial`.
        priors: For a function, `{"uniform": [low, high]}` under each name; or `"normal"` or
            `"lognormal"`, with the mean and standard deviation of the number or of its log; or
            `{"lognormal": {"median": 4, "sd": 0.2}}`, whose `sd` is that of the log. To fit an
            array, make either of the two numbers an array. Or a continuous distribution of
            NumPyro's, of any shape.
        method: `"nuts"`, the default, samples with NumPyro, and needs the `fit` extra. `"laplace"`
            draws from the normal distribution that fits at the mode, in a fraction of the time.
        draws: How many, over all the chains. The default is 2,000.
        chains: The default is 4.
        warmup: The iterations that tune each chain. The default is 300.
        seed: The random seed.
        start: An earlier fit, or its folder, whose median the search for the mode starts from.
        progress: Called about twice a second with the iterations done and their total.
        checkpoint: A `Checkpoint` to resume the chains from, and to save them to.

    Examples:
        >>> town = je.Population([[10]], [100_000])
        >>> def observed(r0):
        ...     model = je.standard_model(town, r0=r0, infectious_days=5)
        ...     ill = je.Counts([0, 7, 14], [12, 41, 160], people_in="infectious", noise="poisson")
        ...     return je.Problem(model, initial_infected=10, days=15), ill
        >>> fit = je.fit(observed, {"r0": {"uniform": [1, 4]}}, method="laplace")
        >>> round(fit.summary["parameters"]["r0"]["median"], 1)  # Growth of 0.2 a day: 1 + 0.2 × 5.
        2.0
    """
    chosen = {"method": method, "draws": draws, "chains": chains, "warmup": warmup, "seed": seed}
    given: dict[str, Any] = {key: value for key, value in chosen.items() if value is not None}
    earlier = _earlier_draws(start)
    if callable(scenario):
        if not priors:
            raise InputError("A function needs priors, one for each of its arguments.")
        found = estimate(scenario, priors, Options(**given), earlier, progress, checkpoint)
        return Fit(**vars(found))
    if priors is not None:
        raise InputError("A scenario has its priors in [fit.priors]. Change them there.")
    loaded = scenario if isinstance(scenario, Scenario) else load_certain(scenario)
    with about(loaded.path):
        inputs = fit_inputs(loaded)
        assert loaded.sections.fit is not None
        in_scenario = loaded.sections.fit.given(*Options._fields)
        options = Options(**(in_scenario | given))
        found = estimate(
            inputs.build, inputs.priors, options, earlier, progress, checkpoint, inputs.padded
        )
    assert found.model is not None
    model = found.model._replace(start_date=inputs.start_date, known_until=inputs.known_until)
    found.summary.update(
        start_date=inputs.start_date and inputs.start_date.isoformat(),
        notes=[*loaded.notes, *inputs.notes],
        percentages=sorted(inputs.build.parameters.shares),
        scenario=loaded.settings,
        inputs=loaded.inputs_read(),
    )
    return Fit(**vars(replace(found, model=model)))


def _earlier_draws(start: Fit | str | os.PathLike[str] | None) -> dict[str, np.ndarray] | None:
    """A column for each element, as in `draws.csv`."""
    if start is None:
        return None
    if isinstance(start, Fit):
        return by_element(start.draws)
    path = Path(start, "draws.csv") if os.path.isdir(start) else start
    columns, _, _ = read_draws(File(path))
    return columns
