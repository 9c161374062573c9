"""Read a contact network from a file."""

from collections.abc import Mapping, Sequence

from ..errors import about
from ..population.network import Network
from .edge_list import read_edge_list
from .files import FileLike, as_file
from .nodes import add_node_table
from .people_columns import named_pair
from .read_table import read_table


def read_network(
    file: FileLike,
    *,
    columns: Sequence[str | int] | None = None,
    nodes: FileLike | None = None,
    attribute_columns: Mapping[str, Sequence[str | int]] | None = None,
) -> Network:
    """Read an edge list as a simple undirected graph."""
    file = as_file(file)
    with about(file):
        table = read_table(file, lambda names: named_pair(names) is not None)
        found = read_edge_list(table, columns, {}, attribute_columns or {})
        if "weight" in found.measures:
            found.notes.append("Weights are not used: every contact counts once.")
    if nodes is not None:
        add_node_table(found, as_file(nodes))
    with about(file):
        return Network.from_pairs(
            len(found.names), found.first, found.second, found.attributes, found.notes
        )
