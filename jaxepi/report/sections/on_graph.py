"""What the runs on the graph showed, in words and as a table."""

from collections.abc import Mapping
from typing import Any

from ...solvers.registry import BASELINES
from ..style import capital, loss_name, strategies
from .wording import counted, fewer, with_interval

_CANDIDATES = {
    "model": "the plan from the model of individuals",
    "simulation": "the list improved by simulation",
    "edge-based": "the edge-based plan",
    "mean-field": "the mean-field plan",
} | {name: entry.phrase for name, entry in BASELINES.items()}


def method(played: Mapping[str, Any]) -> str:
    runs = f"{played['runs']:,} runs on the graph, with 95% confidence intervals."
    if len(played.get("candidates", ())) < 2:
        return f"Below are the means of {runs}"
    return (
        f"Of {len(played['candidates'])} candidates, {_CANDIDATES[played['winner']]} did best in "
        f"simulation. Below are the means of another {runs}"
    )


def table(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    played = summary["on_graph"]
    rows: list[tuple[str, ...]] = [
        ("On the graph", capital(loss_name(summary)), "Plan averts", "Share")
    ]
    for name, (title, *_) in strategies(played["baselines"]).items():
        figures = played["baselines"].get(name, played)
        averted = figures.get("averted")
        theirs = figures["objective"]
        gain = with_interval(averted["mean"], averted["interval"]) if averted else ""
        share = f"{averted['mean'] / theirs:.1%}" if averted and theirs > 0 else ""
        rows.append((title, with_interval(theirs, figures["interval"]), gain, share))
    return rows


def what_it_averts(summary: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    """As `outcomes.what_it_averts`, from the runs."""
    played = summary["on_graph"]
    outcome = counted(summary, with_interval(played["objective"], played["interval"]))
    against = {
        key: fewer(loss_name(summary), figures["averted"], figures["objective"], key)
        for key, figures in played["baselines"].items()
    }
    since = " from day 0" if summary["plan_from"] else ""
    return f"Played on the network, it leads on average to {outcome}{since}.", against
