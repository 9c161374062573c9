"""GML as igraph, Gephi, yEd and NetworkX write it."""

import html
import re

from ... import limits
from ...errors import InputError
from .contacts import Fields, GraphBuilder

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]"]|[^\s\[\]"]+')


def is_gml(text: bytes) -> bool:
    return bool(
        re.search(rb'(?im)^[ \t]*((creator|version)\s+("[^"]*"|\S+)\s+)*graph\s*\[', text[:10_000])
    )


def read_gml(text: bytes) -> GraphBuilder:
    source = text.decode()
    graph = GraphBuilder()
    lists: list[tuple[str, Fields]] = []  # Those that are open, the outermost first.
    key = None  # The key that waits for its value.
    graphs = 0
    for match in _TOKEN.finditer(source):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and lists:
            name, fields = lists.pop()
            if len(lists) == 1 and lists[0][0] == "graph":
                _gather(graph, name, fields)
        elif token in ('"', "]") or (key is None and token[0] in '"['):
            line = source.count("\n", 0, match.start()) + 1
            raise InputError(
                f"line {line}: {token[:40]} is out of place in GML. Check the quotes and brackets."
            )
        elif key is None:
            key = token
        elif token == "[":
            limits.check("levels of nesting", len(lists) + 1, limits.NESTING, "Flatten the file.")
            if not lists and key.lower() == "graph":
                graphs += 1
            lists.append((key.lower(), {}))
            key = None
        else:
            if key in ("id", "source", "target") and re.fullmatch(r"[+-]?[0-9]{1,30}", token):
                token = str(int(token))  # 07 and +7 are the node 7.
            if lists:
                lists[-1][1][key] = html.unescape(token.strip('"')[:1000])
            key = None
    if lists or key is not None:
        raise InputError("this GML ends before its brackets close. It may be cut short.")
    if graphs > 1:
        raise InputError("it holds more than one graph. Save the one you want by itself.")
    return graph


def _gather(graph: GraphBuilder, name: str, fields: Fields) -> None:
    if name == "node":
        graph.node(fields.pop("id", fields.get("label")), fields)
    elif name == "edge":
        graph.edge(fields.pop("source", None), fields.pop("target", None), fields)
