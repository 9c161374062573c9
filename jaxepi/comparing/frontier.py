"""Cost-effectiveness: which options are dominated, and the incremental ratio (ICER) of the rest.

An option is dominated if another is no worse in cost and outcome, and better in one. It is
dominated by extension if a mix of two others is. The rest form the efficient frontier.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

# Figures that differ by less than this share are the same, but for a solver's tolerance.
_SAME = 1e-3


class Point(NamedTuple):
    """Less is better, of both."""

    cost: float
    outcome: float


def _is_below(value: float, other: float) -> bool:
    return value < other - _SAME * max(abs(value), abs(other))


def _is_no_worse(point: Point, other: Point) -> bool:
    return not any(map(_is_below, other, point))


def _ratio(cheaper: Point, dearer: Point) -> float:
    return (dearer.cost - cheaper.cost) / (cheaper.outcome - dearer.outcome)


def frontier(points: Mapping[str, Point]) -> dict[str, dict[str, Any]]:
    """Each option's `verdict`, the options that it is judged `against`, and its `icer`."""
    found: dict[str, dict[str, Any]] = {}

    def judge(name: str, verdict: str, *against: str, icer: float | None = None) -> None:
        found[name] = {"verdict": verdict, "against": list(against), "icer": icer}

    # Each is set against those that still stand, so no chain of near ties removes them all.
    standing: list[str] = []
    for name, point in points.items():
        rival = next((each for each in standing if _is_no_worse(points[each], point)), None)
        if rival is not None:
            judge(name, "same" if _is_no_worse(point, points[rival]) else "dominated", rival)
            continue
        for beaten in [each for each in standing if _is_no_worse(point, points[each])]:
            judge(beaten, "dominated", name)
            standing.remove(beaten)
        standing.append(name)

    # The lower convex hull: along it, each outcome averted costs more than the last.
    hull: list[str] = []
    for name in sorted(standing, key=points.__getitem__):
        while len(hull) > 1:
            before, last = (points[each] for each in hull[-2:])
            if not _is_below(_ratio(last, points[name]), _ratio(before, last)):
                break
            skipped = hull.pop()
            judge(skipped, "extended-dominated", hull[-1], name)
        hull.append(name)
    judge(hull[0], "efficient")
    for cheaper, name in pairwise(hull):
        judge(name, "efficient", cheaper, icer=_ratio(points[cheaper], points[name]))

    for name, figures in found.items():
        if figures["verdict"] == "same" and found[figures["against"][0]]["verdict"] != "efficient":
            found[name] = found[figures["against"][0]]
    return {name: found[name] for name in points}
