"""Matplotlib figures. They are made without pyplot, so no window or global state is involved."""

import datetime
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from io import BytesIO
from itertools import chain, cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..results.record import Record
from .charts import Chart, HeatMap, LineChart, plan_charts
from .style import BAND_SHADE, HEAT, PALETTE, columns_for, date_ticks

_MOST_TICKS = 16
_LONGEST_LABEL = 24
_LONGEST_KEY = 34
MARKERS = "os^Dv<>PX*"
_HEAT = LinearSegmentedColormap.from_list("jaxepi", HEAT)


class Picture(Figure):
    """A figure that shows itself in Jupyter, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def png_bytes(figure: Figure, dpi: int = 110) -> bytes:
    stream = BytesIO()
    with warnings.catch_warnings():
        # A label may be in a script that Matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="png", dpi=dpi)
    return stream.getvalue()


def panels(
    rows: int, columns: int, width: float = 5.2, height: float = 3.8
) -> tuple[Figure, np.ndarray]:
    figure = Picture(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _date_axis(axes: Axes, start_date: datetime.date | None, first: float, last: float) -> None:
    if start_date is not None:
        ticks, years = date_ticks(start_date, first, last)
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlabel(years)


def heat_map(axes: Axes, chart: HeatMap) -> None:
    title, days, labels, values, start_date = chart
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
    _date_axis(axes, start_date, 0, days)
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
    _date_axis(axes, chart.start_date, chart.x[0], chart.x[-1])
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


class Mark(NamedTuple):
    """A strategy, by what it takes and what it leads to."""

    title: str
    cost: float
    outcome: float
    keeps_limits: bool


class TradeOff(NamedTuple):
    """Marks along a curve have their titles beside them, and other points in the legend."""

    title: str
    across: str
    curves: Mapping[str, Sequence[Mark]]
    points: Sequence[Mark]


def _mark(axes: Axes, mark: Mark, marker: str, colour: str, size: float) -> None:
    fill = colour if mark.keeps_limits else "none"
    axes.plot(mark.cost, mark.outcome, marker, ms=size, mec=colour, mfc=fill, clip_on=False)


def _curve(axes: Axes, marks: Sequence[Mark], colour: str) -> None:
    costs = [mark.cost for mark in marks]
    outcomes = [mark.outcome for mark in marks]
    axes.plot(costs, outcomes, color=colour)
    places = axes.transLimits.transform(np.column_stack([costs, outcomes]))
    last = np.full(2, np.inf)
    for mark, place in zip(marks, places, strict=True):
        _mark(axes, mark, "o", colour, 4)
        # A title that would lie on the one before is left out.
        if mark.title and np.any(np.abs(place - last) > (0.09, 0.05)):
            where = mark.cost, mark.outcome
            style = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
            axes.annotate(mark.title, where, (4, 4), color=colour, **style)
            last = place


def _trade_off(axes: Axes, trade_off: TradeOff, up: str, colours: dict, styles: dict) -> None:
    title, across, curves, points = trade_off
    marks = chain(points, *curves.values())
    axes.update_datalim([(0, 0), *((mark.cost, mark.outcome) for mark in marks)])
    axes.margins(0.08)
    axes.autoscale_view()
    for name, curve in curves.items():
        _curve(axes, curve, colours[name])
    for mark in points:
        marker, colour = styles[mark.title]
        _mark(axes, mark, marker, colour, 8)
    for axis, label in ((axes.xaxis, across), (axes.yaxis, up)):
        axis.set_label_text(label, parse_math=False)
        axis.set_major_formatter("{x:,.12g}")
    axes.set_title(title, parse_math=False)


def trade_off_figure(trade_offs: Sequence[TradeOff], up: str) -> Figure:
    """A panel for each, and one legend. What breaks a limit is hollow."""
    names = dict.fromkeys(name for each in trade_offs for name in each.curves)
    titles = dict.fromkeys(mark.title for each in trade_offs for mark in each.points)
    colours = dict(zip(names, cycle(PALETTE)))
    styles = dict(zip(titles, zip(cycle(MARKERS), cycle(PALETTE[1:])), strict=False))
    keys = {name: Line2D([], [], color=colour) for name, colour in colours.items()}
    for title, (marker, colour) in styles.items():
        keys[title] = Line2D([], [], marker=marker, color=colour, linestyle="")
    marks = [mark for each in trade_offs for mark in chain(each.points, *each.curves.values())]
    if not all(mark.keeps_limits for mark in marks):
        keys["Hollow: breaks a limit"] = Line2D([], [], marker="o", c="k", mfc="none", ls="")

    columns = columns_for(len(trade_offs))
    rows = math.ceil(len(trade_offs) / columns)
    figure, axes = panels(rows, columns, height=3.6 + 0.13 * len(keys) / (rows * columns))
    for panel in axes.ravel()[len(trade_offs) :]:
        panel.remove()
    for panel, trade_off in zip(axes.flat, trade_offs, strict=False):
        _trade_off(panel, trade_off, up, colours, styles)
    labels = [textwrap.fill(title, _LONGEST_KEY) for title in keys]
    layout = {"loc": "outside lower center", "ncols": 2 * columns, "frameon": False, "fontsize": 9}
    for text in figure.legend(list(keys.values()), labels, **layout).get_texts():
        text.set_parse_math(False)
    return figure
