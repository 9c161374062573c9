"""Line charts and heat maps as SVG text. Each carries its own numbers, for a page to read off."""

import base64
import datetime
import json
import math
import re
from collections.abc import Sequence
from html import escape
from io import BytesIO
from typing import NamedTuple

import numpy as np
from PIL import Image

from .._words import amount
from .charts import Band, Chart, HeatMap, LineChart
from .style import BAND_SHADE, HEAT, PALETTE, columns_for, date_ticks

# Lengths are in the units of the view box. The title and the legend go in the top margin.
WIDTH = 420
HEIGHT = 300
_TOP = 66
_RIGHT = 12
_BOTTOM = 40
_LETTER = 6.8  # About the width of a character, since no font is at hand to measure.
_INK = "#222"
_GRID = "#ddd"
_TODAY = "#888"

# Every number drawn is also written into the page, so these bound its size.
_MOST_POINTS = 400
_MOST_CELLS = 100_000
_FEWEST_COLUMNS = 20

_MOST_LABELS = 14
_LONGEST_LABEL = 16
_LONGEST_KEY = 22


def _safe(text: str) -> str:
    """XML forbids most control characters, even when they are escaped."""
    return escape(re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text))


def text(x: float, y: float, words: str, anchor: str = "start", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{_safe(words)}</text>'


def _ticks(low: float, high: float) -> list[float]:
    """Round values within a range, about five of them."""
    rough = (high - low) / 5
    unit = 10.0 ** math.floor(math.log10(rough))
    gap = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= rough)
    # The slack keeps a tick that lies on an end of the range but for rounding.
    first = math.ceil(low / gap - 1e-9)
    last = math.floor(high / gap + 1e-9)
    return [n * gap for n in range(first, last + 1)]


def _tick_label(value: float) -> str:
    return f"{value / 1e6:,.6g}M" if abs(value) >= 1e6 else f"{value:,.6g}"


def _rounded(values: np.ndarray, digits: int = 4) -> list[float | None]:
    # Most cells of a plan are zeros, which are passed on as they are.
    return [
        None if math.isnan(value) else value and float(f"{value:.{digits}g}")
        for value in values.astype(float).tolist()
    ]


class _Frame(NamedTuple):
    """The plotting area, whose left edge leaves room for the labels there."""

    left: float
    start: float
    end: float

    @classmethod
    def beside(cls, labels: Sequence[str], start: float, end: float) -> "_Frame":
        left = 12 + _LETTER * max(map(len, labels))
        return cls(left, start, end if end > start else start + 1)

    @property
    def box(self) -> tuple[float, float, float, float]:
        """The left, top, width and height."""
        return self.left, _TOP, WIDTH - _RIGHT - self.left, HEIGHT - _TOP - _BOTTOM

    def x(self, value: float) -> float:
        return self.left + self.box[2] * (value - self.start) / (self.end - self.start)

    def y(self, share: float) -> float:
        return HEIGHT - _BOTTOM - self.box[3] * share

    def chart(
        self,
        title: str,
        across: str,
        parts: list[str],
        numbers: dict | None,
        start_date: datetime.date | None = None,
    ) -> str:
        if start_date is None:
            whole = across == "Iteration"
            ticks = {t: f"{t:,g}" for t in _ticks(self.start, self.end) if t % 1 == 0 or not whole}
        else:
            ticks, across = date_ticks(start_date, self.start, self.end)
        for tick, label in ticks.items():
            # A label at the very end would reach past the edge.
            middle = min(self.x(tick), WIDTH - _LETTER * len(label) / 2)
            parts.append(text(middle, self.y(0) + 16, label, "middle"))
        parts.append(text(self.x((self.start + self.end) / 2), HEIGHT - 6, across, "middle"))
        parts.append(text(4, 14, title, extra=' font-weight="bold" font-size="13"'))
        attribute = "" if numbers is None else self._attribute(across, numbers, start_date)
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
            f'aria-label="{_safe(title)}" font-family="sans-serif" font-size="12" fill="{_INK}"'
            f"{attribute}>{''.join(parts)}</svg>"
        )

    def _attribute(self, across: str, numbers: dict, start_date: datetime.date | None) -> str:
        data = {"box": self.box, "across": across, "range": [self.start, self.end], **numbers}
        if start_date is not None:
            data["start_date"] = start_date.isoformat()
        # In single quotes, JSON's many double quotes need no escaping.
        escaped = escape(json.dumps(data), quote=False).replace("'", "&#39;")
        return f" data-chart='{escaped}'"


def _vertical_range(curves: list[np.ndarray], from_zero: bool) -> tuple[float, float]:
    low = float(np.nanmin(curves))
    high = float(np.nanmax(curves))
    span = high - low
    if span <= 1e-5 * abs(high) + 1e-200:
        # Labels have six digits, and could not tell the ticks of so flat a line apart. Its own
        # height sets the scale, or 1 if it lies at zero.
        span = abs(high)
        if high < 1e-200:
            span += 1
    margin = 0.05 * span
    bottom = min(low, 0.0) if from_zero else low - margin
    return bottom, high + margin


def _widened(chart: LineChart) -> LineChart:
    """A line or a band at one place alone would draw nothing, so it is held to either side."""
    beside = np.array([np.nan, 1.0, np.nan])
    series = [
        line._replace(values=line.values * (beside if line.as_points else np.ones(3)))
        for line in chart.series
    ]
    bands = [Band(title, low.repeat(3), high.repeat(3)) for title, low, high in chart.bands]
    return chart._replace(x=chart.x + np.array([-0.5, 0.0, 0.5]), series=series, bands=bands)


def _line_chart(chart: LineChart, with_numbers: bool) -> str:
    """Up to eight lines, told apart by colour and by dashes. Points may have gaps, as NaN."""
    if len(chart.x) == 1:
        chart = _widened(chart)
    title, x, series, across, from_zero, bands, start_date, today, levels = chart
    # Thinning must not cut off a line's peak.
    evenly = np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int)
    kept = np.union1d(evenly, [np.nanargmax(line.values) for line in series])
    x = x[kept]
    lines = [line.values[kept] for line in series]
    edges = [edge[kept] for band in bands for edge in (band.low, band.high)]
    low, high = _vertical_range(lines + edges, from_zero)
    ticks = {tick: _tick_label(tick) for tick in _ticks(low, high)}
    if levels:
        low = -0.2
        high = len(levels) - 0.8
        ticks = {float(at): _shortened(name) for at, name in enumerate(levels)}
    frame = _Frame.beside(list(ticks.values()), float(x[0]), float(x[-1]))

    def points(values: np.ndarray) -> list[str]:
        shares = (values - low) / (high - low)
        return [
            f"{frame.x(place):.1f} {frame.y(share):.1f}"
            for place, share in zip(x.tolist(), shares.tolist(), strict=True)
            if not math.isnan(share)
        ]

    def key(at: int, name: str, pen: str, stroke: str = "h26") -> list[str]:
        """An entry of the legend. That has two columns, and closes up to fit a fourth row."""
        row, column = divmod(at, 2)
        spacing = 15 if len(series) + len(bands) <= 6 else 11
        left = 6 + 180 * column
        top = 28 + spacing * row
        sample = f'<path d="M{left} {top}{stroke}" {pen}/>'
        return [sample, text(left + 32, top + 4, name[:_LONGEST_KEY])]

    parts = []
    for tick, label in ticks.items():
        y = frame.y((tick - low) / (high - low))
        parts.append(f'<path d="M{frame.left:.1f} {y:.1f}H{WIDTH - _RIGHT}" stroke="{_GRID}"/>')
        parts.append(text(frame.left - 5, y + 4, label, "end"))
    for at, band in enumerate(bands):
        outline = "L".join(points(band.low[kept]) + points(band.high[kept])[::-1])
        parts.append(f'<path d="M{outline}Z" fill="{PALETTE[0]}" fill-opacity="{BAND_SHADE}"/>')
        pen = f'stroke="{PALETTE[0]}" stroke-width="9" stroke-opacity="{BAND_SHADE * (at + 1)}"'
        parts += key(len(series) + at, band.title, pen)
    if today is not None and x[0] <= today <= x[-1]:
        parts.append(f'<path d="M{frame.x(today):.1f} {_TOP}V{frame.y(0)}" stroke="{_TODAY}"/>')
    # The first line is drawn last, so that it lies on top.
    for at, line in reversed(list(enumerate(series))):
        pen = f'fill="none" stroke="{line.colour}" '
        if line.as_points:
            # A stroke of no length with round caps is a dot.
            pen += 'stroke-width="4.5" stroke-linecap="round"'
            path = "h0M".join(points(lines[at])) + "h0"
            stroke = "m13 0h0"
        else:
            dashes = " ".join(map(str, line.dashes)) if line.dashes else "none"
            pen += f'stroke-width="2" stroke-dasharray="{dashes}"'
            path = "L".join(points(lines[at]))
            stroke = "h26"
        parts.append(f'<path d="M{path}" {pen}/>')
        parts += key(at, line.title, pen, stroke)
    named = [[line.title, _rounded(values)] for line, values in zip(series, lines, strict=True)]
    numbers = {"x": _rounded(x, 6), "lines": named} if with_numbers else None
    return frame.chart(title, across, parts, numbers, start_date)


def _heat_palette() -> bytes:
    """Red, green and blue for each of 256 shades."""
    stops = np.array([list(bytes.fromhex(colour.removeprefix("#"))) for colour in HEAT])
    places = np.linspace(0, 1, len(stops))
    channels = [np.interp(np.linspace(0, 1, 256), places, channel) for channel in stops.T]
    return np.stack(channels, axis=1).astype(np.uint8).tobytes()


def _picture(shades: np.ndarray, x: float, y: float, width: float, height: float) -> str:
    image = Image.fromarray((255 * shades).round().astype(np.uint8))
    image.putpalette(_heat_palette())
    # Viewers that ignore image-rendering would blur a picture of few pixels.
    image = image.resize([n * math.ceil(800 / n) for n in image.size], Image.Resampling.NEAREST)
    stream = BytesIO()
    image.save(stream, "PNG", compress_level=3)
    box = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return (
        f'<image {box} preserveAspectRatio="none" href="{source}"/>'
        f'<rect {box} fill="none" stroke="{_GRID}"/>'
    )


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"


def _colour_bar(top: float) -> list[str]:
    left = 230
    width = 160
    parts = [_picture(np.linspace(0, 1, 128)[None], left, 24, width, 10)]
    for shade in (0, 0.5, 1):
        # Rounding makes zeros of the scale of a plan that gives nothing.
        value = round(top * shade**2, 11)
        parts.append(text(left + width * shade, 47, amount(value), "middle"))
    return parts


def _heat_map(chart: HeatMap, with_numbers: bool) -> str:
    title, days, labels, values, start_date = chart
    columns = min(_MOST_POINTS, _MOST_CELLS // len(labels))
    columns = max(columns, _FEWEST_COLUMNS)
    if len(values) > columns:
        values = np.stack([part.mean(axis=0) for part in np.array_split(values, columns)])
    top = max(float(values.max()), 1e-12)
    # A picture's rows run downwards, and the groups upwards.
    shades = np.sqrt(values.T[::-1].clip(0) / top)
    gap = math.ceil(len(labels) / _MOST_LABELS)
    shown = {at: _shortened(labels[at]) for at in range(0, len(labels), gap)}
    frame = _Frame.beside([*shown.values(), "Group"], 0.0, days)
    parts = [_picture(shades, *frame.box), text(frame.left - 5, _TOP - 8, "Group", "end")]
    for at, label in shown.items():
        middle = frame.y((at + 0.5) / len(labels))
        parts.append(text(frame.left - 5, middle + 4, label, "end"))
    parts += _colour_bar(top)
    numbers = (
        {"labels": labels, "cells": [_rounded(row) for row in values]} if with_numbers else None
    )
    return frame.chart(title, "Day", parts, numbers, start_date)


def draw(chart: Chart, with_numbers: bool = True) -> str:
    """The numbers are for a page's script to read."""
    if isinstance(chart, HeatMap):
        return _heat_map(chart, with_numbers)
    return _line_chart(chart, with_numbers)


def side_by_side(charts: Sequence[Chart]) -> str:
    """A file of its own."""
    columns = columns_for(len(charts))
    rows = math.ceil(len(charts) / columns)
    placed = []
    for at, chart in enumerate(charts):
        bare = draw(chart, with_numbers=False)
        row, column = divmod(at, columns)
        box = f'x="{column * WIDTH}" y="{row * HEIGHT}" width="{WIDTH}" height="{HEIGHT}"'
        placed.append(bare.replace("<svg ", f"<svg {box} ", 1))
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" '
        f'viewBox="0 -8 {columns * WIDTH} {rows * HEIGHT + 12}">'
        f'<rect y="-8" width="100%" height="100%" fill="white"/>{"".join(placed)}</svg>\n'
    )
