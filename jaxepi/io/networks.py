"""Read a contact network from a file."""

from collections.abc import Sequence

from ..population.network import Network
from .edge_list import read_edge_list
from .files import FileLike, about, as_file
from .people_columns import named_pair
from .read_table import read_table


def read_network(file: FileLike, *, columns: Sequence[str | int] | None = None) -> Network:
    """Read an edge list as a simple undirected graph. Its `notes` say what was chosen or dropped.

    Args:
        file: The file, packed or not.
        columns: The two columns of people, by name or counted from 1.
    """
    file = as_file(file)
    with about(file):
        table = read_table(file, lambda names: named_pair(names) is not None)
        found = read_edge_list(table, columns, {})
        if "weight" in found.measures:
            found.notes.append("Weights are not used: every contact counts once.")
        return Network.from_pairs(len(found.names), found.first, found.second, {}, found.notes)
