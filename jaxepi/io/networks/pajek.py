"""Pajek's .net format, with its edge, list and matrix sections."""

import re

from ... import limits
from ...errors import InputError, about
from ..text.numbers import is_number, parse
from .contacts import GraphBuilder

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MOST_VERTICES = 5_000_000
# Sections that say something of each vertex. They repeat the line *Vertices, and are passed over.
_OF_VERTICES = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_OF_NETWORK = ("*network", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")


def is_pajek(text: bytes) -> bool:
    return bool(re.search(rb"(?im)^[ \t]*\*vertices\b", text[:10_000]))


class _Reader:
    def __init__(self) -> None:
        self.graph = GraphBuilder()
        self.count: int | None = None
        self._section = ""
        self._cell = 0

    def heading(self, words: list[str]) -> None:
        self.close_section()
        section = words[0].lower()
        if section == "*vertices" and self._section in _OF_VERTICES:
            return
        if section == "*vertices":
            if self.count is not None:
                raise InputError("a second network starts here. Save the one you want by itself.")
            if len(words) != 2 or not re.fullmatch("[0-9]{1,15}", words[1]):
                raise InputError(
                    "*Vertices needs one count. A two-mode network is not one of people."
                )
            self.count = int(words[1])
            limits.check("vertices", self.count, _MOST_VERTICES, "Use an edge list.")
        elif section not in (*_OF_NETWORK, *_OF_VERTICES):
            raise InputError(f"the section {words[0][:40]} is unknown. Remove it.")
        self._section = section
        self._cell = 0

    def close_section(self) -> None:
        count = self.count or 0
        if self._section == "*matrix" and self._cell != count**2:
            raise InputError(f"the matrix has {self._cell} cells for {self.count} vertices.")
        if self._section == "*vertices":
            nodes = self.graph.nodes
            if len(nodes) > count:
                raise InputError(f"{len(nodes)} vertices are listed, but {self.count} declared.")
            unlisted = [str(n) for n in range(1, count + 1) if str(n) not in nodes]
            nodes |= {name: {} for name in unlisted[: count - len(nodes)]}

    def row(self, words: list[str]) -> None:
        if self._section == "*vertices":
            self.graph.node(words[0], {"label": words[1]} if len(words) > 1 else {})
        elif self._section in ("*edges", "*arcs"):
            target = words[1] if len(words) > 1 else ""
            weight = words[2] if len(words) > 2 and is_number(words[2]) else None
            self._edge(words[0], target, weight)
        elif self._section.endswith("list"):
            for other in words[1:]:
                self._edge(words[0], other, None)
        elif self._section == "*matrix":
            for word in words:
                row, column = divmod(self._cell, self.count or 1)
                self._cell += 1
                value = parse(word, ".")
                if value is None:
                    raise InputError(f"{word[:40]!r} is not a number. Correct it.")
                if value:
                    self._edge(str(row + 1), str(column + 1), word)

    def _edge(self, source: str, target: str, weight: str | None) -> None:
        for end in (source, target):
            if end not in self.graph.nodes:
                raise InputError(f"{end[:40]!r} is none of the {self.count} vertices. Correct it.")
        self.graph.edge(source, target, {} if weight is None else {"weight": weight})


def read_pajek(text: bytes) -> GraphBuilder:
    reader = _Reader()
    for number, line in enumerate(text.decode().split("\n"), 1):
        words = [quoted or bare for quoted, bare in _WORD.findall(line)]
        if words and not line.lstrip().startswith(("%", "#")):
            with about(f"line {number}"):
                if words[0].startswith("*"):
                    reader.heading(words)
                else:
                    reader.row(words)
    reader.close_section()
    return reader.graph
