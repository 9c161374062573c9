"""What was read from each file, in words, for `jaxepi check` and the pages."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

_MOST_TITLES = 12
_MOST_GROUPS = 200


def _some(titles: list[str]) -> str:
    text = ", ".join(titles[:_MOST_TITLES])
    if len(titles) > _MOST_TITLES:
        text += f" and {len(titles) - _MOST_TITLES} more"
    return text


def file_lines(file: Mapping[str, Any]) -> list[str]:
    meanings = file["used"]
    lines = [
        f"Used for {meaning}: {_some(list(titles))}"
        for meaning, titles in groupby(meanings, key=meanings.get)
    ]
    if file["ignored"]:
        lines.append(f"Ignored: {_some(file['ignored'])}")
    return lines + [f"Found {fact}" for fact in file["found"]]


def group_rows(groups: Mapping[str, float] | None) -> list[tuple[str, str]]:
    if groups is None:
        return []
    rows = [(label, f"{size:,.10g}") for label, size in groups.items()]
    shown = rows[:_MOST_GROUPS]
    if len(rows) > _MOST_GROUPS:
        shown.append((f"{len(rows) - _MOST_GROUPS:,} more", ""))
    total = (f"All {len(rows):,}", f"{sum(groups.values()):,.10g}")
    return [("Group", "People"), *shown, total]
