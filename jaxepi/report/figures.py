"""Matplotlib figures. They are made without pyplot, so no window or global state is involved."""

import math
import warnings
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from ..results.record import Record
from .charts import Chart, HeatMap, LineChart, plan_charts
from .style import BAND_SHADE, HEAT, PALETTE, columns_for, date_ticks

_MOST_TICKS = 16
_LONGEST_LABEL = 24
_HEAT = LinearSegmentedColormap.from_list("jaxepi", HEAT)


class Picture(Figure):
    """A figure that shows itself in Jupyter, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def png_bytes(figure: Figure) -> bytes:
    stream = BytesIO()
    with warnings.catch_warnings():
        # A label may be in a script that Matplotlib's own font lacks.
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


def heat_map(axes: Axes, chart: HeatMap) -> None:
    title, days, labels, values = chart
    top = max(np.nanmax(values), 1e-12)  # A plan that gives nothing still needs a scale.
    image = axes.imshow(
        values.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(0, days, -0.5, len(labels) - 0.5),
        cmap=_HEAT,
        norm=PowerNorm(0.5, 0, top),
    )
    gap = math.ceil(len(labels) / _MOST_TICKS)
    if gap >= 3:
        gap = 5 * math.ceil(gap / 5)  # So that degrees are labelled at round numbers.
    ticks = range(0, len(labels), gap)
    # Labels are the user's, and a dollar sign in one must not start a formula.
    axes.set_yticks(ticks, [labels[at][:_LONGEST_LABEL] for at in ticks], parse_math=False)
    axes.set(xlabel="Day", ylabel="Group")
    axes.set_title(title, parse_math=False)
    axes.figure.colorbar(image, ax=axes)


def line_style(dashes: tuple[int, ...]) -> Any:
    return (0, dashes) if dashes else "-"


def line_chart(axes: Axes, chart: LineChart) -> None:
    for title, low, high in chart.bands:
        axes.fill_between(chart.x, low, high, color=PALETTE[0], alpha=BAND_SHADE, lw=0, label=title)
    for title, colour, dashes, values, as_points in chart.series:
        if as_points:
            axes.plot(chart.x, values, color=colour, label=title, marker=".", linestyle="")
        else:
            axes.plot(chart.x, values, color=colour, label=title, linestyle=line_style(dashes))
    axes.set(xlabel=chart.across, title=chart.title, xlim=(chart.x[0], chart.x[-1]))
    if chart.start_date is not None:
        ticks, years = date_ticks(chart.start_date, chart.x[0], chart.x[-1])
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlabel(years)
    if chart.today is not None:
        axes.axvline(chart.today, color=PALETTE[6], linewidth=0.8)
    if chart.from_zero:
        axes.set_ylim(bottom=0)
    axes.legend(frameon=False)


def plan_figure(record: Record) -> Figure:
    """A heat map for each resource, the measures, a limit, and the objective."""
    return figure_of(plan_charts(record))


def figure_of(charts: Sequence[Chart]) -> Figure:
    columns = columns_for(len(charts))
    figure, axes = panels(math.ceil(len(charts) / columns), columns)
    for panel in axes.ravel()[len(charts) :]:
        panel.remove()
    for panel, chart in zip(axes.flat, charts, strict=False):
        if isinstance(chart, HeatMap):
            heat_map(panel, chart)
        else:
            line_chart(panel, chart)
    return figure
