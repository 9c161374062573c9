"""A sweep over a cost or a limit, as the outcome against what the plans take."""

from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..control.lowered.trajectory import SLACK
from ..control.problem import Problem
from ..report.figures import Mark, TradeOff, trade_off_figure
from ..report.style import PALETTE, capital, unit_name
from ..scenario.load import Scenario
from ..scenario.settings import keys_behind
from ..scenario.values import plain_key
from ..solvers.registry import RULES
from .outcomes import use_columns
from .points import is_supply

_MOST_PANELS = 6


def _is_choice(key: str) -> bool:
    """Whether a key is a cost or a limit, and so leaves the epidemic itself as it is."""
    section, *parts = [plain_key(part) for part in key.split(".")]
    if section == "objective":
        return parts[0] in ("unit_costs", "squared_costs")
    return section == "constraints" or parts == ["min_days"] or is_supply(key)


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:,.6g}"


def _by_values(table: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
    if not keys:
        return {"": table}
    found = {}
    for values, rows in table.groupby(keys, sort=False):
        pairs = zip(keys, values, strict=True)  # pyright: ignore[reportArgumentType]
        found[", ".join(f"{key} = {_text(value)}" for key, value in pairs)] = rows
    return found


def _marks(
    rows: pd.DataFrame, prefix: str, titles: Any, outcome: str, uses: list[str]
) -> list[Mark]:
    """A row that failed has no figures, and nor has a rule in one that an earlier release saved."""
    names = [prefix + name for name in (outcome, *uses)]
    if not set(names) <= set(rows):
        return []
    table = pd.DataFrame({"title": titles}, index=rows.index).assign(
        cost=rows[names[1:]].sum(axis=1, skipna=False),
        outcome=rows[names[0]],
        keeps_limits=rows.get(f"{prefix}excess", 0) <= SLACK,  # pyright: ignore[reportOptionalOperand]
    )
    return [Mark(*row) for row in table.dropna().drop_duplicates().itertuples(index=False)]


def _uses(problem: Problem, table: pd.DataFrame, prefix: str) -> dict[str, list[str]]:
    """The columns to add up, by title: the measures if any is taken, and else the resources.

    Their sum comes first. Each follows alone, since one may only be taking another's place.
    """
    resources = problem.model.resources
    columns = use_columns(problem)
    measures = columns[len(resources) :]
    if table.filter([prefix + name for name in measures]).gt(0).to_numpy().any() or not resources:
        titles = [f"Strength-days of {name}" for name in problem.measures]
        together = "Days of restriction (strength-days of all measures)"
        columns = measures
    else:
        titles = [f"{capital(unit_name(name))}s used" for name in resources]
        together = "Units used of all resources"
        columns = columns[: len(resources)]
    each = {title: [column] for title, column in zip(titles, columns, strict=True)}
    return each if len(each) == 1 else {together: columns, **each}


def trade_off(sweep: xr.Dataset, scenario: Scenario) -> Figure | None:
    """Curves along the longest cost or limit, and a panel for each value of any other key."""
    keys = sorted(map(str, sweep.coords), key=lambda key: -len(set(sweep[key].values)))
    keys = [key for key in keys if len(set(sweep[key].values)) > 1]
    choices = [key for key in keys if all(map(_is_choice, keys_behind(scenario.sections, key)))]
    outcome = sweep.attrs["outcome"]
    if not choices or "gap" not in sweep or outcome not in sweep:
        return None
    table = sweep.to_dataframe().reset_index()
    if sweep[choices[0]].dtype != object:
        table = table.sort_values(choices[0], kind="stable")
    panels = _by_values(table, [key for key in keys if key not in choices])
    if len(panels) > _MOST_PANELS:
        return None
    along, *others = choices
    has_fixed_plan = "regret" in sweep
    prefix = "optimal_" if has_fixed_plan else ""
    axes = list(_uses(scenario.problem, table, prefix).items())
    if len(panels) * len(axes) > _MOST_PANELS:
        axes = axes[:1]
    rules = {f"{key}_": entry.title for key, entry in RULES.items()}
    if has_fixed_plan:
        rules[""] = "The fixed plan"

    def panel(title: str, rows: pd.DataFrame, across: str, uses: list[str]) -> TradeOff:
        points = [each for key in rules for each in _marks(rows, key, rules[key], outcome, uses)]
        lines = _by_values(rows, others)
        if len(lines) > len(PALETTE):
            points = _marks(rows, prefix, "Optimised", outcome, uses) + points
            lines = {}
        curves = {}
        for name, own in lines.items():
            marks = _marks(own, prefix, own[along].map(_text), outcome, uses)
            if marks:
                curves[name or f"Optimised, by {along}"] = marks
        return TradeOff(title, across, curves, points)

    trade_offs = [panel(title, rows, *axis) for title, rows in panels.items() for axis in axes]
    return trade_off_figure(trade_offs, capital(outcome))
