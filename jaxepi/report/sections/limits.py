"""A summary's constraints and prices in plain words, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._words import amount, quantity
from ...results.record import Record
from ...solvers.breaches import in_words
from ...solvers.result import TOO_FAR
from ..style import loss_name, unit_name
from .dates import day_name, day_names


def _worth(summary: Mapping[str, Any], easing: str, price: float, units: float = 1) -> str:
    """A price that is small may still add up, over many `units`."""
    negligible = min(1e-6 * abs(summary["objective_total"]), 5e-4)
    # Far from an optimum, a small price does not show that more would be of no use.
    if price * units <= negligible and summary["gap"] < 1e-3:
        return f" {easing} would avert next to nothing."
    return f" {easing} would avert {quantity(amount(price), loss_name(summary))}."


def _limit_worth(
    summary: Mapping[str, Any], easing: str, figures: Mapping[str, Any], share: float = 1
) -> str:
    """What a `share` of one unit is worth, or why that is not known."""
    if figures.get("price") is not None:
        return _worth(summary, easing, share * figures["price"])
    # That a fixed rule has no prices, or a plan that breaks a constraint, needs no telling.
    if figures.get("reason") == TOO_FAR:
        return f" {easing} has no price, since {TOO_FAR}."
    return ""


def _constraint_worth(summary: Mapping[str, Any], figures: Mapping[str, Any]) -> str:
    name = figures["name"]
    if figures["kind"] == "at_least":
        easing = f"Asking for one percentage point less {name}"
        return _limit_worth(summary, easing, figures, share=0.01)
    return _limit_worth(summary, f"Raising the limit on {name} by one", figures)


def constraint_lines(summary: Mapping[str, Any], priced: bool = True) -> list[str]:
    lines = []
    for figures in summary["constraints"]:
        line = in_words(figures, day_names(summary))
        if priced:
            line += _constraint_worth(summary, figures)
        lines.append(line)
    return lines


def own_use(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Of the resources with a supply of their own. What a stockpile leaves is told once, apart."""
    piled = {name for pile in summary["stockpiles"].values() for name in pile["resources"]}
    return {name: use for name, use in summary["resources"].items() if name not in piled}


def shared_lines(summary: Mapping[str, Any], priced: bool = True) -> list[str]:
    """How far each capacity and each measure is used, and what more would be worth."""
    lines = []
    for name, use in summary["capacities"].items():
        used = amount(use["used"])
        line = f"“{name}” handles {used} of a possible {amount(use['supplied'])} units."
        if priced:
            line += _limit_worth(summary, "One more a day", use)
        lines.append(line)
    for name, use in summary["stockpiles"].items():
        # Round-off is no loss to tell of.
        fates = [key for key in ("wasted", "expired", "left") if use[key] > 1e-4 * use["supplied"]]
        parts = [f"{amount(use[key])} {key}" for key in ("used", *fates)]
        lines.append(f"“{name}” receives {amount(use['supplied'])} units: {', '.join(parts)}.")
    for name, use in summary["measures"].items():
        line = f"“{name}” is used for {use['strength_days']:.4g} strength-days"
        if use["total"] is None:
            line += "."
        else:
            line += f" of {use['total']:.4g}."
            if priced:
                line += _limit_worth(summary, "One more", use)
        lines.append(line)
    return lines


def price_lines(record: Record) -> list[str]:
    """What one more of each thing that is limited would avert."""
    summary = record.summary
    first = round(summary["plan_from"] / summary["step"])
    lines = []
    for at, name in enumerate(record.names("resource")):
        values = record["marginal_value"][first:, at]
        if np.isnan(values).any():
            continue
        # The value is often level for weeks. Name the start of that, not a ripple on it.
        step = int(np.argmax(values >= 0.99 * values.max()))
        day = day_name(summary, float(record["time"][first + step]))
        easing = f"One more {unit_name(name)}, on {day} when it is worth most,"
        units = summary["resources"][name]["used"] + 1
        lines.append(_worth(summary, easing, float(values[step]), units))
    lines += [_constraint_worth(summary, figures) for figures in summary["constraints"]]
    for name, use in summary["capacities"].items():
        lines.append(_limit_worth(summary, f"One more unit a day through “{name}”", use))
    for name, use in summary["measures"].items():
        if use["total"] is not None:
            lines.append(_limit_worth(summary, f"One more strength-day of “{name}”", use))
    return [line.strip() for line in lines if line]
