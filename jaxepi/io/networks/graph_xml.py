"""GraphML and GEXF of any version or namespace, read as a stream."""

import re
from dataclasses import replace
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from ... import limits
from ...errors import InputError
from ..text.files import File
from .contacts import Fields, GraphBuilder

_CHUNK = 2**20


def with_declared_encoding(file: File, data: bytes) -> File:
    """Heed an XML declaration's code page, unless the text has since been saved as UTF-8."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data[:200])
    if file.encoding or not declared or declared[1].lower().startswith(b"utf"):
        return file
    try:
        data.decode()
    except UnicodeDecodeError:
        return replace(file, encoding=declared[1].decode())
    return file


def _lifetime(attributes: Fields) -> Fields:
    names = {
        "timestamp": "time",
        "startopen": "time",
        "start": "time",
        "endopen": "end",
        "end": "end",
    }
    return {role: attributes[name] for name, role in names.items() if attributes.get(name)}


class _Target:
    """What the parser calls. Both formats have nodes and edges, and keyed values inside them."""

    def __init__(self) -> None:
        self.graph = GraphBuilder()
        self._open: list[tuple[str, Fields]] = []
        self._owners: list[Fields] = []
        self._titles: dict[tuple[str, str], str] = {}
        self._defaults: dict[str, Fields] = {"node": {}, "edge": {}}
        self._text: list[str] = []
        self._graphs = 0
        self._with_spell: Fields | None = None

    def start(self, tag: str, attributes: Fields) -> None:
        tag = tag.rpartition("}")[2].lower()  # The namespace comes first, in braces.
        self._text = []
        limits.check("levels of XML nesting", len(self._open) + 1, limits.NESTING, "Flatten it.")
        if not self._open and tag not in ("graphml", "gexf"):
            raise InputError(f"this XML is <{tag[:40]}>, which is neither GraphML nor GEXF.")
        if tag == "hyperedge":
            raise InputError("it has hyperedges, which are not contacts between two people.")
        if tag == "graph":
            self._enter_graph()
        elif tag in ("node", "edge"):
            own = {key: attributes[key] for key in ("label", "weight") if key in attributes}
            if tag == "edge":
                own |= _lifetime(attributes)
            fields = self._defaults[tag] | own
            self._owners.append(fields)
            if tag == "node":
                self.graph.node(attributes.get("id"), fields)
            else:
                self.graph.edge(attributes.get("source"), attributes.get("target"), fields)
        elif tag in ("key", "attribute"):
            for kind, title in self._declared(attributes, self._open[-1][1]):
                self._titles[kind, attributes.get("id", "")] = title
        elif tag in ("spell", "slice") and len(self._open) > 1 and self._open[-2][0] == "edge":
            self._add_spell(_lifetime(attributes))
        elif tag == "attvalue":
            key = attributes.get("for", attributes.get("id", ""))
            self._store(key, attributes.get("value", ""))
        self._open.append((tag, attributes))

    def _add_spell(self, lifetime: Fields) -> None:
        """Each spell is a record of its own. The first takes the place of the edge's lifetime."""
        source, target, fields = self.graph.edges[-1]
        if self._with_spell is self._owners[-1]:
            fields = dict(fields)
            self.graph.edge(source, target, fields)
        self._with_spell = self._owners[-1]
        fields.update({"time": "", "end": ""} | lifetime)

    def _enter_graph(self) -> None:
        if self._owners:
            note = "Flattened nested graphs; the nodes that hold them count as people."
            if note not in self.graph.notes:
                self.graph.notes.append(note)
            return
        self._graphs += 1
        if self._graphs > 1:
            raise InputError("it holds more than one graph. Save the one you want by itself.")

    def _declared(self, attributes: Fields, parent: Fields) -> list[tuple[str, str]]:
        title = attributes.get("attr.name", attributes.get("title", attributes.get("id", "")))
        scope = attributes.get("for", parent.get("class", "all"))
        return [(kind, title) for kind in ("node", "edge") if scope in (kind, "all")]

    def _store(self, key: str, value: str) -> None:
        innermost_first = (tag for tag, _ in reversed(self._open))
        kind = next((tag for tag in innermost_first if tag in ("node", "edge", "graph")), "")
        if kind in ("node", "edge") and value:
            self._owners[-1][self._titles.get((kind, key), key)] = value

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, _: str) -> None:
        tag, attributes = self._open.pop()
        text = "".join(self._text).strip()
        self._text = []
        if tag in ("node", "edge"):
            self._owners.pop()
        elif tag == "data":
            self._store(attributes.get("key", ""), text)
        elif tag == "default" and len(self._open) > 1:
            for kind, title in self._declared(self._open[-1][1], self._open[-2][1]):
                limits.check("default values", len(self._defaults[kind]), 200, "Drop some.")
                self._defaults[kind][title] = text

    def close(self) -> None:
        pass


def read_xml(text: bytes) -> GraphBuilder:
    # The text is UTF-8 by now, whatever its declaration says. Blank lines keep their numbers.
    text = re.sub(rb"\A\s*<\?xml[^>]*>", lambda found: b"\n" * found[0].count(b"\n"), text)
    target = _Target()
    parser = DefusedXMLParser(target=target)
    try:
        for start in range(0, len(text), _CHUNK):
            parser.feed(text[start : start + _CHUNK])
        parser.close()
    except DefusedXmlException:
        raise InputError(
            "it declares XML entities, and the limit on those is 0, since they can fill any "
            "memory. Write their text out in full."
        ) from None
    except (ParseError, LookupError) as error:
        raise InputError(f"this XML is damaged ({error}). Export it again.") from None
    return target.graph
