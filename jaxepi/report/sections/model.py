"""The compartments and flows of a model, as a diagram and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..html import section
from ..style import PALETTE
from ..svg import text

Model = Mapping[str, Any]
Point = tuple[float, float]

# Lengths are in the units of the view box, in which a letter is about 7 wide.
_LETTER = 7.2
_BOX_HEIGHT = 28
_ROW = 74
_GAP = 30
_MARGIN = 26
_LONGEST_NAME = 22
_MOST_DRAWN = 60
_BOWS = sorted(range(-600, 601, 24), key=abs)
_PENS = {
    "infection": (PALETTE[1], "none"),
    "progression": (PALETTE[6], "none"),
    "intervention": (PALETTE[0], "6 3"),
    "shedding": (PALETTE[2], "2 3"),
    "birth": (PALETTE[3], "none"),
}
_ON_THE_BOXES = "Shaded boxes transmit the disease. Those with round corners are not people."


def flow_lines(model: Model) -> list[str]:
    """One for each kind of flow, and for each resource."""
    arrows: dict[str, list[str]] = {}
    for flow in model["flows"]:
        kind = flow["name"] if flow["kind"] == "intervention" else flow["kind"]
        ends = " → ".join(end for end in (flow["from"], flow["to"]) if end)
        stages = f" in {flow['stages']} stages" if flow["stages"] > 1 else ""
        arrows.setdefault(kind, []).append(ends + stages)
    lines = [f"{kind}: {', '.join(dict.fromkeys(own))}" for kind, own in arrows.items()]
    return [*lines, "ageing: everyone alive, to the next age"] if model["ageing"] else lines


def _rows(model: Model) -> list[list[str]]:
    """From the top down: each compartment lies below all that lead to it, but for ways back."""
    names = model["compartments"]
    after = {name: [] for name in names}
    for flow in model["flows"]:
        if flow["from"] and flow["to"]:
            after[flow["from"]].append(flow["to"])
    finished: list[str] = []
    seen = set()

    def visit(name: str) -> None:
        seen.add(name)
        for target in after[name]:
            if target not in seen:
                visit(target)
        finished.append(name)

    for name in names:
        if name not in seen:
            visit(name)
    # In the reverse of the order in which a depth-first search ends, only a way back points up.
    order = finished[::-1]
    depth = dict.fromkeys(names, 0)
    for at, name in enumerate(order):
        for target in set(after[name]) & set(order[at + 1 :]):
            depth[target] = max(depth[target], depth[name] + 1)
    return [
        [name for name in names if depth[name] == row] for row in range(max(depth.values()) + 1)
    ]


def _edge(centre: Point, towards: Point, width: float) -> Point:
    """Where the line from a box's centre leaves it, with a little room."""
    dx = towards[0] - centre[0]
    dy = towards[1] - centre[1]
    share = 1 / max(abs(dx) / (width / 2 + 3), abs(dy) / (_BOX_HEIGHT / 2 + 3), 1e-9)
    return centre[0] + share * dx, centre[1] + share * dy


def _arrow(start: Point, bend: Point, end: Point, kind: str) -> str:
    colour, dashes = _PENS[kind]
    angle = math.degrees(math.atan2(end[1] - bend[1], end[0] - bend[0]))
    points = " ".join(f"{x:.1f} {y:.1f}" for x, y in (bend, end))
    return (
        f'<path d="M{start[0]:.1f} {start[1]:.1f}Q{points}" fill="none" stroke="{colour}" '
        f'stroke-width="1.5" stroke-dasharray="{dashes}"/><path d="M0 0l-8 -3.5v7z" '
        f'fill="{colour}" transform="translate({end[0]:.1f} {end[1]:.1f}) rotate({angle:.0f})"/>'
    )


def _bend(start: Point, end: Point, others: list[Point], width: float, taken: list[Point]) -> Point:
    """The control point of the straightest curve that passes the other boxes, or most of them."""
    first, last = np.array([start, end])
    along = last - first
    aside = np.array([along[1], -along[0]]) / np.linalg.norm(along)
    bends = (first + last) / 2 + np.outer(_BOWS, aside)
    share = np.linspace(0, 1, 60)[:, None, None]
    curves = (1 - share) ** 2 * first + 2 * share * (1 - share) * bends + share**2 * last
    gaps = np.abs(curves[:, :, None] - np.reshape(others, (-1, 2)))
    hits = (gaps < (width / 2 + 6, _BOX_HEIGHT / 2 + 4)).all(axis=-1).any(axis=0).sum(axis=-1)
    # Two flows between the same boxes must not lie on each other.
    repeats = np.isclose(bends[:, None], np.reshape(taken, (-1, 2))).all(axis=-1).any(axis=-1)
    x, y = bends[np.argmin(np.where(repeats, np.inf, hits))]
    return float(x), float(y)


def _key(kinds: list[str], top: float, left: float) -> list[str]:
    parts = []
    for at, kind in enumerate(kinds):
        row, column = divmod(at, 2)
        x = left + 140 * column
        y = top + 18 * row
        parts += [_arrow((x, y), (x + 15, y), (x + 30, y), kind), text(x + 36, y + 4, kind)]
    return parts


def model_svg(model: Model) -> str:
    """Deaths are left to the words, since they would add an arrow to every box."""
    rows = _rows(model)
    width = 20 + _LETTER * min(max(map(len, model["compartments"])), _LONGEST_NAME)
    width = max(width, 48)
    pitch = width + _GAP + 20
    places = {
        name: (pitch * (at - (len(row) - 1) / 2), _MARGIN + 20.0 + _ROW * depth)
        for depth, row in enumerate(rows)
        for at, name in enumerate(row)
    }
    parts = []
    bends: list[Point] = []
    reach = max(abs(x) for x, _ in places.values()) + width / 2
    drawn = dict.fromkeys((f["from"], f["to"], f["kind"]) for f in model["flows"] if f["to"])
    for source, target, kind in drawn:
        end = places[target]
        if source is None:
            x = end[0] - width / 2 - 3
            y = end[1]
            parts.append(_arrow((x - 22, y - 22), (x - 12, y - 12), (x, y - 4), kind))
            continue
        start = places[source]
        others = [place for name, place in places.items() if name not in (source, target)]
        bend = _bend(start, end, others, width, bends)
        bends.append(bend)
        # Halfway along, a curve is halfway to its control point.
        reach = max(reach, abs(start[0] + end[0]) / 4 + abs(bend[0]) / 2)
        parts.append(_arrow(_edge(start, bend, width), bend, _edge(end, bend, width), kind))
    whole = max(2 * (reach + _MARGIN), 320)
    for name, (x, y) in places.items():
        fill = "#fbe3d3" if name in model["infectious"] else "#fff"
        corner = 13 if name in model["reservoirs"] else 2
        box = f'x="{x - width / 2:.1f}" y="{y - _BOX_HEIGHT / 2}" width="{width:.1f}"'
        parts.append(
            f'<rect {box} height="{_BOX_HEIGHT}" rx="{corner}" fill="{fill}" stroke="#222"/>'
        )
        parts.append(text(x, y + 4, name[:_LONGEST_NAME], "middle"))
    kinds = [kind for kind in _PENS if any(kind == each[2] for each in drawn)]
    top = _MARGIN + _ROW * len(rows)
    parts += _key(kinds, top - 10, -135)
    height = top + 18 * math.ceil(len(kinds) / 2)
    box = f"{-whole / 2:.0f} 0 {whole:.0f} {height}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" role="img" '
        f'aria-label="The compartments and flows" style="max-width:{whole:.0f}px" '
        'font-family="sans-serif" font-size="12" fill="#222">'
        f'<rect x="{-whole / 2:.0f}" width="100%" height="100%" fill="white"/>'
        f"{''.join(parts)}</svg>"
    )


def model_section(summary: Mapping[str, Any]) -> str:
    model = summary.get("model")
    if not model:
        return ""
    said = [f"{line[0].upper()}{line[1:]}." for line in flow_lines(model)]
    said += [
        f"“{name}” has an R0 of {own['r0']:.3g}. On day 0 its R is {own['r_day_0']:.3g}."
        for name, own in summary["strains"].items()
    ]
    if len(model["compartments"]) > _MOST_DRAWN:
        return section("The model", [" ".join(said)])
    return section("The model", [" ".join([*said, _ON_THE_BOXES])], more=model_svg(model))
