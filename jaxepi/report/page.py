"""report.html: one page that needs no network, for someone who will not open a terminal."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._words import amount
from ..results.record import Record
from ..solvers.breaches import is_breach
from . import charts, svg
from .html import assumptions, each, page, section, table
from .sections import limits, on_graph, outcomes, tiers, uncertainty, wording
from .sections.answer import answer
from .sections.calendar import calendar
from .sections.coverage import coverage
from .sections.model import model_section
from .sections.outcome_tables import outcome_tables
from .sections.simple_plan import simple_plan
from .style import optima_found, unit_name

_ON_ALLOCATION = "Darker means more for each member. Point at any chart to read its values."
_ON_THE_RULES = "The fixed rules have the same supply."
_ON_VALUE = "These hold for small changes, with the plan adjusted to make the best of them."
_ON_MEANS = "Each curve is the mean over the draws that were planned for."
_ON_MEASURES = "A strength of 0.3 cuts the contacts that a measure acts on by 30%."
_ASSUMPTIONS = (
    "The model is deterministic. It shows no chance events, such as an outbreak dying out early.",
    "People in one group are treated alike. Their contacts change only as the scenario says.",
    "Amounts can be fractions, and each unit reaches its group on the day planned.",
)
_OF_INDIVIDUALS = (
    "The network is taken to be complete, and to stay as it is.",
    "The model gives each person's chances. It overstates the spread where there are short loops.",
    "Each unit reaches its person on the day planned.",
)


def _charted(record: Record, title: str, text: list[str], figures: Sequence[charts.Chart]) -> str:
    return section(title, text, charts.dated(figures, record.grid.start_date))


def _on_graph(summary: dict[str, Any]) -> str:
    if not summary.get("on_graph"):
        return ""
    header, *rows = on_graph.table(summary)
    after = each("p", ["The rest of this page is the model's, which can differ from the runs."])
    text = [on_graph.method(summary["on_graph"])]
    return section("On the graph", text, more=table(header, rows) + after)


def _assumptions(record: Record) -> str:
    summary = record.summary
    rates = {
        "R0": summary["r0"],
        "edge-based R0": summary["edge_based_r0"],
        "β": summary["beta"],
        "R on day 0": summary["r_day_0"],
    }
    rows = [(name, f"{value:.4g}") for name, value in rates.items() if value is not None]
    said = _OF_INDIVIDUALS if record["contacts"].size else _ASSUMPTIONS
    return assumptions(summary, said, rows)


def _use(summary: dict[str, Any]) -> list[str]:
    return [
        f"{amount(use['used'])} {unit_name(name)}s are given and {amount(use['unused'])} go unused."
        for name, use in limits.own_use(summary).items()
    ]


def _convergence(summary: dict[str, Any]) -> str:
    if "continuous_loss" in (summary.get("tiers") or {}):
        return (
            f"The search ended as “{summary['status']}” at iteration {summary['iterations']}. It "
            "starts from the continuous plan, and then tries one calendar in each iteration. "
            "Nothing proves that no other calendar does better."
        )
    return (
        f"The solver ({summary['solver']}) ended as “{summary['status']}” at iteration "
        f"{summary['iterations']}. By a first-order estimate, changes to the plan could save "
        f"{summary['gap']:.2%} more of the loss. Even at zero, that marks a stationary point, not "
        "a global optimum: a quite different plan may do better." + optima_found(summary)
    )


def _prices(record: Record) -> str:
    """Prices mean something only at an optimised plan that meets its constraints."""
    summary = record.summary
    feasible = not any(map(is_breach, summary["constraints"]))
    if summary.get("gap") is None or not feasible:
        return ""
    lines = limits.price_lines(record)
    if not lines:
        return ""
    return _charted(
        record, "What one more would be worth", [*lines, _ON_VALUE], charts.value_charts(record)
    )


def _epidemic(record: Record) -> str:
    summary = record.summary
    text = [wording.aim(summary), *wording.terms(summary)]
    if summary.get("planned", True):
        outcome, against = outcomes.what_it_averts(summary)
        text.append(f"{_ON_THE_RULES} {outcome} That is {'; '.join(against.values())}.")
    text += tiers.threshold_lines(summary) + tiers.gain_lines(summary)
    if summary["uncertainty"]:
        text.append(_ON_MEANS)
    return _charted(record, "The epidemic", text, charts.epidemic_charts(record))


def _for_deciding(record: Record) -> Iterator[str]:
    summary = record.summary
    planned = summary.get("planned", True)
    yield _on_graph(summary)
    yield tiers.tiers_section(record)
    if planned:
        yield calendar(record)
    yield outcome_tables(summary)
    if summary["constraints"]:
        lines = limits.constraint_lines(summary, priced=False)
        yield _charted(record, "Limits", lines, charts.limit_charts(record))
    yield _prices(record)
    yield simple_plan(summary)
    if planned and summary["resources"]:
        yield coverage(record)


def _for_checking(record: Record) -> Iterator[str]:
    summary = record.summary
    planned = summary.get("planned", True)
    if planned and summary["resources"]:
        yield _charted(record, "Allocation", [_ON_ALLOCATION], charts.allocation_charts(record))
    if planned and summary["measures"]:
        yield _charted(record, "Measures", [_ON_MEASURES], charts.measure_charts(record))
    if summary["uncertainty"]:
        yield section("Uncertainty", [uncertainty.futures(summary), *uncertainty.lines(summary)])
    yield _epidemic(record)
    if planned:
        use = _use(summary) + limits.shared_lines(summary, priced=False)
        yield _charted(record, "Use of the budget", use, charts.budget_charts(record))
    if "solver" not in summary:
        yield _charted(record, "Compartments", [], charts.compartment_charts(record))
    elif summary["gap"] is not None:
        yield section("Convergence", [_convergence(summary)], [charts.convergence_chart(record)])
    yield model_section(summary)
    yield _assumptions(record)


def report_html(record: Record) -> str:
    return page(
        "Allocation plan",
        "What to do" if "solver" in record.summary else "What happens",
        answer(record),
        [*_for_deciding(record), *_for_checking(record)],
        record.summary["warnings"],
    )


def notebook_html(record: Record) -> str:
    summary = record.summary
    ending = f"Loss {summary['loss']:.6g}; {summary['solver']}: {summary['status']}"
    if summary["gap"] is not None:
        ending += f"; gap {summary['gap']:.1e}. {summary['gap_meaning']}"
    drawn = svg.side_by_side(charts.plan_charts(record))
    return f'<div style="max-width:900px">{answer(record)}{drawn}{each("p", [ending])}</div>'
