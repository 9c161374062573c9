"""The parts that every page is made of. A page needs no network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

from . import charts, inputs, svg

FLAG = '<p class="flag">Read the <a href="#warnings">warnings</a> before acting on this.</p>'
_LONGEST_VALUE = 200


class Markup(str):
    """HTML, which is not to be escaped again."""


def each(tag: str, texts: Iterable[str]) -> str:
    safe = (text if isinstance(text, Markup) else escape(text) for text in texts)
    return "".join(f"<{tag}>{text}</{tag}>" for text in safe)


def noted(text: str, note: str) -> Markup:
    small = each("small", [note]) if note else ""
    return Markup(escape(text) + small)


def bar(share: float, label: str) -> Markup:
    """The longest bar fills 70% of its cell, which leaves room for the label."""
    return Markup(f'<span class="bar" style="width:{70 * share:.1f}%"></span>{escape(label)}')


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first cell of a row names it. A table that is too wide scrolls, and the page does not."""
    body = "".join(f"<tr>{each('th', row[:1])}{each('td', row[1:])}</tr>" for row in rows)
    head = f"<thead><tr>{each('th', header)}</tr></thead>" if header else ""
    return f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>'


def section(
    title: str, text: Iterable[str], figures: Iterable[charts.Chart] = (), more: str = ""
) -> str:
    drawn = "".join(f"<figure>{svg.draw(figure)}</figure>" for figure in figures)
    body = f'{each("p", text)}<div class="charts">{drawn}</div>{more}'
    anchor = escape(title.lower().replace(" ", "-"))
    return f'<section id="{anchor}"><h2>{escape(title, quote=False)}</h2>{body}</section>'


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each value of a scenario as text, under its dotted key."""
    if isinstance(value, dict):
        for name, item in value.items():
            # A path stands under its table's own key, as it may in the scenario.
            inner = key if name == "file" else f"{key}.{name}".lstrip(".")
            yield from _flattened(item, inner)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for number, item in enumerate(value, 1):
            yield from _flattened(item, f"{key}.{number}")
    else:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        yield key, text[:_LONGEST_VALUE]


def _asset(name: str) -> str:
    return resources.files("jaxepi.report").joinpath(name).read_text()


def assumptions(
    summary: Mapping[str, Any], said: Sequence[str], rows: Sequence[tuple[str, str]]
) -> str:
    """What is taken for granted, the notes on the files, and every key of the scenario."""
    rows = list(rows)
    if summary["start_date"]:
        rows.append(("date of day 0", summary["start_date"]))
    rows.extend(_flattened(summary.get("scenario", {})))
    rows.append(("jaxepi", summary["versions"]["jaxepi"]))
    listed = each("li", [*said, *summary.get("notes", [])])
    return section("Assumptions", [], more=f"<ul>{listed}</ul>{table([], rows)}") + _inputs(summary)


def _inputs(summary: Mapping[str, Any]) -> str:
    read = summary.get("inputs")
    if not read:
        return ""
    groups = inputs.group_rows(read["groups"])
    if not read["files"] and not groups:
        return ""
    files = "".join(
        f"{each('h3', [file['file']])}<ul>{each('li', inputs.file_lines(file))}</ul>"
        for file in read["files"]
    )
    return section("What was read", [], more=files + table([], groups))


def page(
    title: str, heading: str, opening: str, sections: Iterable[str], warnings: Sequence[str]
) -> str:
    """The answer in a box, then the sections, and last the warnings."""
    flag = FLAG if warnings else ""
    first = f'<section class="answer"><h1>{heading}</h1>{opening}{flag}</section>'
    last = section("Warnings", [], more=f"<ul>{each('li', warnings or ['None.'])}</ul>")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{title}</title><link rel="icon" href="data:,">'
        f"<style>{_asset('page.css')}</style></head>"
        f'<body><main>{first}{"".join(sections)}{last}</main><div id="reading" hidden></div>'
        f"<script>{_asset('page.js')}</script></body></html>\n"
    )
