"""Formats in which a person is followed by their contacts: adjacency lists, and LGL."""

import re
from collections.abc import Iterator

import numpy as np

from ...errors import InputError, listing
from ..text.files import File
from ..text.layout import find_delimiter, first_lines, is_text, split
from .contacts import GraphBuilder
from .people_columns import named_pair

_HEAD = re.compile(r"# ?(\S+)")


def _rows(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each row that has any. A person may be followed by a colon."""
    for line in map(str.strip, lines):
        if not line or line[0] in "#%":
            continue
        head = re.match(r"([^\s:]+):(?: |$)", line)
        person = [head[1]] if head else []
        rest = line[head.end() :] if head else line
        cells = person + split(rest, delimiter)
        if any(cells):
            yield [cell for cell in cells if cell]


def _all_rows(text: bytes, file: File) -> list[list[str]]:
    delimiter = file.delimiter or find_delimiter(
        [line for _, line in first_lines(text) if line[0] not in "#%"]
    )
    return list(_rows(text.decode().split("\n"), delimiter))


def _is_lgl(lines: list[str], file: File) -> bool:
    heads = [found[1] for line in lines if (found := _HEAD.fullmatch(line))]
    rows = [line.split() for line in lines if line[0] not in "#%"]
    if not rows or not _HEAD.fullmatch(lines[0]) or max(map(len, rows)) > 2:
        return False
    if str(file.file).lower().endswith(".lgl") or (len(heads) > 1 and min(map(len, rows)) == 1):
        return True
    if len(heads) > 1 and set(heads) & {row[0] for row in rows}:
        raise InputError(
            f"the line '# {heads[0]}' may be a comment, or start a person's contacts as in LGL. "
            'Settle it with layout = "edge-list" or "lgl" (for inspect, --layout).'
        )
    return False


def _is_multiline(lines: list[str]) -> bool:
    """A person and a count, and then a line for each contact, with its attributes."""
    rows = [line.split() for line in lines if line[0] not in "#%"]
    counted = bool(rows) and len(rows[0]) == 2 and rows[0][1].isdigit()
    return counted and any(row[1].startswith("{") for row in rows if len(row) > 1)


def _is_adjacency_list(text: bytes, lines: list[str], file: File) -> bool:
    """Its rows differ in length, and the people whom they name have one row each."""
    if ".adjlist" in str(file.file).lower():
        return True
    start = _all_rows("\n".join(lines).encode(), file)
    widths = {len(row) for row in start[1:]}
    if len(widths) < 2 or len({row[0] for row in start}) < len(start) or named_pair(start[0]):
        return False
    rows = _all_rows(text, file)
    firsts = {row[0] for row in rows}
    known = np.mean([cell in firsts for row in rows for cell in row[1:]])
    gaps_in_pairs = max(widths) < 3 and any(line[-1] in ",;" for line in lines)
    # Rows of many lengths are evidence in themselves, so fewer people need a row of their own.
    enough = 0.5 if len(widths) > 3 else 1
    return len(firsts) == len(rows) and bool(known >= enough) and not gaps_in_pairs


def list_layout(text: bytes, file: File) -> str | None:
    """Which of these formats a text plainly has, if any."""
    lines = [line for _, whole in first_lines(text) if (line := whole.strip())]
    if _is_lgl(lines, file):
        return "lgl"
    if _is_multiline(lines):
        return "multiline"
    return "adjacency-list" if _is_adjacency_list(text, lines, file) else None


def _without_header(rows: list[list[str]], file: File, notes: list[str]) -> list[list[str]]:
    """A header is as wide as any row, and none of its words comes up again."""
    top = rows[0] if rows else []
    has_header = file.header
    if has_header is None:
        named = {cell for row in rows[1:] for cell in row}
        has_header = (
            bool(named)
            and len(top) >= max(map(len, rows))
            and all(map(is_text, top))
            and named.isdisjoint(top)
        )
    if not has_header:
        return rows
    notes.append(f"Skipped the first row as a header: {listing(top, 4)}.")
    return rows[1:]


def read_lists(text: bytes, file: File, layout: str) -> GraphBuilder:
    if layout == "multiline":
        return _read_multiline(text)
    if layout == "adjacency-list":
        return _read_adjacency_list(text, file)
    return _read_lgl(text)


def _read_multiline(text: bytes) -> GraphBuilder:
    import networkx as nx  # It is slow to import, and few files need it.

    try:
        lines = filter(None, text.decode().split("\n"))
        return GraphBuilder.of(nx.parse_multiline_adjlist(lines))
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputError(f"this multiline adjacency list is damaged ({error!s:.100}).") from None


def _read_adjacency_list(text: bytes, file: File) -> GraphBuilder:
    graph = GraphBuilder()
    graph.notes.append("Read an adjacency list: each row is a person, and then their contacts.")
    for person, *others in _without_header(_all_rows(text, file), file, graph.notes):
        graph.nodes.update({name: {} for name in (person, *others)})
        graph.edges += [(person, other, {}) for other in others]
    return graph


def _read_lgl(text: bytes) -> GraphBuilder:
    graph = GraphBuilder()
    graph.notes.append("Read LGL: each line with # names a person, whose contacts follow.")
    person = None
    for number, line in enumerate(text.decode().split("\n"), 1):
        if found := _HEAD.fullmatch(line.strip()):
            person = found[1]
            graph.nodes[person] = {}
        elif cells := line.split():
            if person is None or len(cells) > 2:
                raise InputError(
                    f"line {number} is not LGL, which has '# person', or 'contact weight'."
                )
            graph.nodes[cells[0]] = {}
            graph.edge(person, cells[0], {"weight": cells[1]} if len(cells) == 2 else {})
    return graph
