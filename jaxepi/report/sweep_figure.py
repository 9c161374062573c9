"""The plot of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..solvers.registry import BASELINES
from .figures import MARKERS, line_style, panels
from .style import PALETTE, capital, strategies

_MOST_KEYS = 3
_MEASURES = {
    "loss": "Loss",
    "infected_fraction": "Share infected",
    "regret": "Loss above the optimum",
}


def sweep_figure(sweep: xr.Dataset) -> Figure:
    """Lines along the longest axis of a small grid; otherwise, the points against each key."""
    keys = sorted(map(str, sweep.coords), key=lambda key: -len(set(sweep[key].values)))
    varied = [key for key in keys if sweep[key].size > 1]
    keys = varied if varied else keys[:1]
    measures = ["loss", "regret" if "regret" in sweep else "infected_fraction"]
    if sweep.attrs["outcome"] in sweep:
        measures.insert(0, sweep.attrs["outcome"])
    line_count = int(np.prod([sweep[key].size for key in keys[1:]]))
    as_lines = "sample" not in sweep.dims and line_count <= len(PALETTE)
    rows = 1 if as_lines else min(len(keys), _MOST_KEYS)
    figure, axes = panels(rows, len(measures))
    for row, key in zip(axes, keys, strict=False):
        for panel, measure in zip(row, measures, strict=True):
            if as_lines:
                _lines(panel, sweep, key, keys[1:], measure)
            else:
                x, y = xr.broadcast(sweep[key], sweep[measure])
                panel.plot(
                    x.values.ravel(), y.values.ravel(), "o", ms=3, alpha=0.6, color=PALETTE[0]
                )
            panel.set_xlabel(key)
            panel.set_title(_MEASURES.get(measure, capital(measure)), parse_math=False)
    if as_lines:
        axes[0, 0].legend(frameon=False, title=", ".join(keys[1:]) or None)
    return figure


def _lines(axes: Axes, sweep: xr.Dataset, key: str, others: list[str], measure: str) -> None:
    if sweep[key].dtype != object:
        sweep = sweep.sortby(key)
    x = sweep[key].values
    optimised = "gap" in sweep and "regret" not in sweep
    alone = "Optimised" if optimised else "The fixed plan"
    shape = [sweep[other].size for other in others]
    for at, place in enumerate(np.ndindex(*shape)):
        part = sweep.isel(dict(zip(others, place, strict=True)))
        label = ", ".join(str(part[other].item()).removesuffix(".0") for other in others)
        values = part[measure].values.ravel()
        axes.plot(x, values, marker=MARKERS[at], ms=4, color=PALETTE[at], label=label or alone)
    if others:
        return
    styles = strategies(BASELINES) | {"optimal": ("Optimised", PALETTE[5], (1, 1))}
    for name, (title, colour, dashes) in styles.items():
        if f"{name}_{measure}" in sweep:
            values = sweep[f"{name}_{measure}"].values.ravel()
            axes.plot(x, values, color=colour, linestyle=line_style(dashes), label=title)
