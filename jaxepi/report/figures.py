"""Matplotlib figures. They are made without pyplot, so no window or global state is involved."""

import math
import warnings
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from ..results.record import Record
from .style import HEAT, STRATEGIES, rate_title

_MOST_TICKS = 16
_HEAT = LinearSegmentedColormap.from_list("jaxepi", HEAT)


class Picture(Figure):
    """A figure that shows itself in Jupyter, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def png_bytes(figure: Figure) -> bytes:
    stream = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="png", dpi=110)
    return stream.getvalue()


def panels(
    rows: int, columns: int, width: float = 5.2, height: float = 3.8
) -> tuple[Figure, np.ndarray]:
    figure = Picture(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def heat_map(axes: Axes, values: np.ndarray, days: float, labels: list[str], title: str) -> None:
    """Draw values by time and group, on a square-root scale so that small ones show."""
    image = axes.imshow(
        values.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(0, days, -0.5, len(labels) - 0.5),
        cmap=_HEAT,
        norm=PowerNorm(0.5, 0, max(np.nanmax(values), 1e-12)),
    )
    gap = math.ceil(len(labels) / _MOST_TICKS)
    ticks = range(0, len(labels), gap if gap < 3 else 5 * math.ceil(gap / 5))
    axes.set_yticks(ticks, [labels[at][:24] for at in ticks], parse_math=False)
    axes.set(xlabel="Day", ylabel="Group")
    axes.set_title(title, parse_math=False)
    axes.figure.colorbar(image, ax=axes)


def line_style(dashes: tuple[int, ...]) -> Any:
    return (0, dashes) if dashes else "-"


def plan_figure(record: Record) -> Figure:
    """A heat map for each resource, and infections against the fixed rules."""
    resources, times = record.names("resource"), record["state_time"]
    figure, axes = panels(1, len(resources) + 1)
    rates = 100 * record.per_member(record["allocation"])
    for at, resource in enumerate(resources):
        heat_map(axes[0, at], rates[:, at], times[-1], record.names("group"), rate_title(resource))
    curves = axes[0, -1]
    for name, (title, colour, dashes) in STRATEGIES.items():
        share = record["infected_fraction"][:, record.names("strategy").index(name)]
        curves.plot(
            times,
            share * record.summary["people"],
            color=colour,
            linestyle=line_style(dashes),
            label=title,
        )
    curves.set(xlabel="Day", title="People infected so far", xlim=(0, times[-1]), ylim=(0, None))
    curves.legend(frameon=False)
    return figure
