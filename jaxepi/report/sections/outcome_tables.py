"""The outcomes of every strategy beside what it takes, and those of the plan by group."""

from collections.abc import Sequence

from ..._words import amount
from ..html import each, section, table
from ..style import capital, outcome_title, strategies, unit_name
from .dates import day_name
from .outcomes import Summary, after_the_plan, before_the_plan, own_name
from .wording import is_dust

# A longer table of groups shows those with most of the objective's own outcome.
_MOST_GROUPS = 24
_MOST_UNFOLDED = 8
_ON_STRENGTH = "A strength-day is one day of a measure at full strength, or two at half."
_ON_MEANS = "These are means over the draws that were planned for."

Rows = list[Sequence[str]]


def by_strategy(summary: Summary) -> Rows:
    """With a header. A flow is given by its total, and other people by their peak."""
    own = own_name(summary)
    others = {
        name: "peak" if figures["counts"] == "people_in" else "total"
        for name, figures in summary["outcomes"].items()
        if name != own
    }
    planned = summary.get("planned", True)
    header = ["", capital(own)]
    header += ["Plan averts"] if summary["baselines"] else []
    header += [
        f"Peak of {name}" if key == "peak" else capital(name) for name, key in others.items()
    ]
    header += [f"{capital(unit_name(name))}s" for name in summary["units_used"]]
    header += [f"Strength-days of {name}" for name in summary["strength_days"]]
    header += ["Constraints"] if summary["constraints"] else []
    rows: Rows = [header]
    for key, (title, *_) in strategies(summary["baselines"], planned).items():
        score = summary["baselines"].get(key, summary)
        total = score["outcomes"][own]["total"]
        row = [title, amount(total)]
        if summary["baselines"]:
            averted = total - summary["outcomes"][own]["total"]
            averted = 0.0 if is_dust(averted, total) else averted
            row.append("" if key == "plan" else amount(averted))
        row += [amount(score["outcomes"][name][figure]) for name, figure in others.items()]
        row += map(amount, [*score["units_used"].values(), *score["strength_days"].values()])
        if summary["constraints"]:
            row.append("met" if score["meets_constraints"] else "BROKEN")
        rows.append(row)
    return rows


def _by_group(summary: Summary) -> str:
    own = own_name(summary)
    columns = {
        capital(outcome_title(summary, name)): figures["by_group"]
        for name, figures in summary["outcomes"].items()
    }
    if "none" in summary["baselines"]:
        left_alone = summary["baselines"]["none"]["outcomes"][own]["by_group"]
        columns[f"{capital(own)} with no intervention"] = left_alone
    totals = summary["outcomes"][own]["by_group"]
    if len(totals) == 1:
        return ""
    most = set(sorted(totals, key=lambda label: -totals[label])[:_MOST_GROUPS])
    rows = [
        [label, *(amount(column[label]) for column in columns.values())]
        for label in totals
        if label in most
    ]
    rest = [label for label in totals if label not in most]
    if rest:
        sums = (sum(column[label] for label in rest) for column in columns.values())
        rows.append([f"{len(rest):,} others", *map(amount, sums)])
    kind = "Contacts" if summary["grouped_by_degree"] else "Group"
    drawn = table([kind, *columns], rows)
    if len(rows) > _MOST_UNFOLDED:
        return f"<details><summary>By group</summary>{drawn}</details>"
    return each("h3", ["By group"]) + drawn


def outcome_tables(summary: Summary) -> str:
    sentences = []
    if summary["plan_from"]:
        sentences.append(f"All figures count from {day_name(summary, summary['plan_from'])}.")
    if summary["strength_days"]:
        sentences.append(_ON_STRENGTH)
    if summary["uncertainty"]:
        sentences.append(_ON_MEANS)
    header, *rows = by_strategy(summary)
    text = [" ".join(sentences)] if sentences else []
    if outside := before_the_plan(summary) + after_the_plan(summary):
        text.append(" ".join(outside))
    return section("Outcomes", text, more=table(header, rows) + _by_group(summary))
