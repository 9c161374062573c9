"""Read a contact network from a file of any supported kind, which its content decides."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ...errors import InputError, about, position
from ...population.network import Network
from ..tables.matrices import as_square
from ..text.files import File, FileLike, as_file, is_workbook, read_bytes, to_utf8
from ..text.read_table import read_table, table_from_text
from ..text.reading import reading_of
from ..text.select import listed
from ..text.table import Table
from .adjacency import adjacency_square, read_adjacency
from .contacts import Contacts
from .edge_list import read_edge_list
from .filters import Filters, pair_weights
from .gml import is_gml, read_gml
from .graph_json import read_json
from .graph_xml import read_xml, with_declared_encoding
from .lists import list_layout, read_lists
from .matrix_market import is_matrix_market, read_matrix_market
from .nodes import add_node_table
from .pajek import is_pajek, read_pajek
from .people_columns import ROLES, named_pair
from .plausible import warn_of_codes, warn_of_misspelt, with_weight, without_ids

Columns = Sequence[str | int]

_XML = re.compile(rb"\s*<(\?xml|!|graphml|gexf|\w+:graphml)")
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[{\[])')
_UNREAD = {
    "DOT": rb"(?im)^\s*(strict )?(di)?graph\b[^\n]*\s*\{",
    "UCINET's DL": rb"(?i)\A\s*dl[\s,]+n[rcm]?\s*=?\s*\d",
    "VNA": rb"(?im)^\*(node|tie) data",
    "GDF": rb"(?im)^(node|edge)def>",
    "DIMACS": rb"(?m)^p (edge|col|sp|max|min) \d+ \d+",
    "LEDA": rb"(?m)^LEDA\.GRAPH",
    "Tulip's TLP": rb"\A\s*\(tlp ",
    "graph6 or sparse6": rb"\A(>>(graph|sparse)6<<|:[?-~]+\s*\Z)",
    "TGF": rb"\A\s*(?:[^#%\s][^\n]*\n)+#[ \t]*\n\S",
    "YAML": rb"(?m)\A(---\s*\n)?(nodes|edges|links):\s*$|^!!python/",
}
_ATTRIBUTES = re.compile(rb"(?m)[ \t]\{([^{}\n]*)\}[ \t]*$")


def read_network(
    file: FileLike,
    *,
    columns: Columns | None = None,
    layout: Literal["edge-list", "adjacency", "adjacency-list", "lgl"] | None = None,
    nodes: FileLike | None = None,
    attribute_columns: Mapping[str, Columns] | None = None,
    measure_columns: Mapping[str, str | int] | None = None,
    time_window: Sequence[Any] | None = None,
    max_distance: float | None = None,
    min_duration: float | None = None,
    min_weight: float | None = None,
    weighted: bool = False,
    not_people: object | Sequence[object] = (),
) -> Network:
    """Read a network as a simple undirected graph. Its `notes` say what was chosen or dropped.

    Args:
        file: An edge list, a timed contact list, an adjacency matrix or list, Matrix Market,
            GraphML, GEXF, GML, Pajek, LGL or node-link JSON, packed or not.
        columns: The two columns of people, by name or counted from 1. An id that takes two
            columns is written `"house+member"`.
        layout: What a table is, if the file leaves that open.
        nodes: A table with a row for each person, which adds attributes and unconnected people.
        attribute_columns: For each attribute that the contact list gives, its two columns.
        measure_columns: The column or edge attribute that holds the `time`, `end`, `distance`,
            `duration` or `weight`, if the file does not say.
        time_window: Keep records from the first time up to, but not including, the second. One with
            a start and an end is kept if it overlaps them.
        max_distance: Keep records no farther apart than this.
        min_duration: Keep pairs who spent at least this long together in all.
        min_weight: Keep pairs whose weights add up to at least this.
        weighted: Keep each pair's total weight, or else its total duration, to scale transmission.
        not_people: Ids that stand for nobody, such as `-1`. Whoever named one stays.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("ward.csv").write_text("source,target\\nann,bo\\nbo,ann\\nbo,cy\\n")
        >>> network = je.read_network("ward.csv")
        >>> network.people, len(network.edges)
        (3, 2)
    """
    file = as_file(file)
    measures = dict(measure_columns or {})
    with about(file):
        for role in measures:
            position("measure", role, tuple(ROLES))
        position(
            "layout", layout or "edge-list", ("edge-list", "adjacency", "adjacency-list", "lgl")
        )
        if file.sum_over:
            raise InputError("repeated contacts are always merged. Remove sum_over.")
        if columns and not layout:
            layout = "edge-list"
        content = _open(file, measures, layout)
        nobody = listed(not_people)
        if isinstance(content, Table):
            reading = content.reading
            found = _from_table(
                content, columns, layout, measures, attribute_columns or {}, "" in nobody
            )
        else:
            reading = reading_of(file)
            as_table = layout in ("edge-list", "adjacency")
            if as_table or columns or attribute_columns or file.where or file.skip:
                raise InputError(
                    "this format names its people itself. Remove columns, layout, where and skip."
                )
            found = content
        del content  # A large table should not be in memory while the network is built.
        filters = Filters(time_window, max_distance, min_duration, min_weight)
        if nobody:
            without_ids(found, nobody)
        warn_of_codes(found, file)
        warn_of_misspelt(found, file)
        nonzero = with_weight(found, file) if min_weight is None else None
        kept = filters.apply(found, nonzero)
        if weighted:
            weights = pair_weights(found, kept)
        else:
            weights = None
            found.notes += filters.unused_weights(found)
        found.measures.clear()  # They hold on to the table.
    if nodes is not None:
        add_node_table(found, as_file(nodes))
    with about(file):
        ends = found.first[kept], found.second[kept]
        network = Network.from_pairs(
            len(found.names), *ends, found.attributes, found.notes, ids=found.names, weights=weights
        )
    reading.found.append(f"{network.people:,} people and {len(network.edges):,} contacts")
    return network


def _is_header(names: list[str]) -> bool:
    return named_pair(names) is not None


def _open(file: File, measures: dict[str, str | int], layout: str | None) -> Table | Contacts:
    data = read_bytes(file)
    if is_workbook(data):
        return read_table(file, _is_header, data)
    text = to_utf8(data, with_declared_encoding(file, data))
    del data  # It may be a second copy of a large file.
    if is_matrix_market(text):
        return read_matrix_market(text)
    readers = (
        (_XML.match, read_xml),
        (is_gml, read_gml),
        (is_pajek, read_pajek),
        (_JSON.match, read_json),
    )
    for recognises, read in readers:
        if recognises(text):
            return read(text).contacts(measures)
    for name, signature in _UNREAD.items():
        if re.search(signature, text[:10_000]):
            raise InputError(f"{name} is not read. Export the network as GraphML or an edge list.")
    layout = layout or list_layout(text, file)
    if layout not in (None, "edge-list", "adjacency"):
        return read_lists(text, file, layout).contacts(measures)
    if _ATTRIBUTES.search(text[:10_000]):
        text = _ATTRIBUTES.sub(_weight_alone if b"'weight'" in text else b"", text)
    return table_from_text(file, text, _is_header)


def _weight_alone(attributes: re.Match[bytes]) -> bytes:
    """NetworkX ends each line of an edge list with a dictionary."""
    weight = re.search(rb"'weight': (?:np\.\w+\()?([-+.\de]+)", attributes[1])
    return attributes[0][:1] + (weight[1] if weight else b"1")


def _from_table(
    table: Table,
    columns: Columns | None,
    layout: str | None,
    measures: Mapping[str, str | int],
    attribute_columns: Mapping[str, Columns],
    blanks_allowed: bool,
) -> Contacts:
    square = None
    if layout == "adjacency":
        square = as_square(table)
        if square is None:
            raise InputError("an adjacency matrix must be square, and this table is not.")
    elif layout is None and columns is None:
        square = adjacency_square(table)
    if square is not None:
        return read_adjacency(square)
    return read_edge_list(table, columns, measures, attribute_columns, blanks_allowed)
