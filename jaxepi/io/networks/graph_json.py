"""Networks in JSON, as NetworkX, D3 and Cytoscape write them."""

import json
from typing import Any

from ...errors import InputError
from .contacts import GraphBuilder


def _end(link: dict[str, Any], name: str, other_name: str) -> Any:
    """Once D3 has laid a graph out, its links hold whole nodes in place of their ids."""
    end = link.get(name, link.get(other_name))
    return end["id"] if isinstance(end, dict) else end


def _with_ids(data: dict[str, Any], key: str) -> dict[str, Any]:
    """D3 may name its nodes by `name`, and have its links give their places in the list."""
    nodes = [node if isinstance(node, dict) else {"id": node} for node in data["nodes"]]
    ids = [
        str(node.get("id", node.get("key", node.get("name", at)))) for at, node in enumerate(nodes)
    ]
    if len(set(ids)) < len(ids):
        raise InputError("two nodes have one id. Give each its own.")
    ends = [[_end(link, "source", "from"), _end(link, "target", "to")] for link in data[key]]
    flat = [end for pair in ends for end in pair]
    if None in flat:
        raise InputError("a link lacks a source or a target. Complete it.")
    are_ids = set(map(str, flat)) <= set(ids)
    by_place = not are_ids and all(type(end) is int and 0 <= end < len(ids) for end in flat)
    named = [[ids[end] if by_place else str(end) for end in pair] for pair in ends]
    links = [
        link | {"source": a, "target": b, "key": at}
        for at, (link, (a, b)) in enumerate(zip(data[key], named, strict=True))
    ]
    nodes = [node | {"id": id} for node, id in zip(nodes, ids, strict=True)]
    # In a directed multigraph NetworkX merges no links, so the filters see every one.
    return {"multigraph": True, "directed": True, "nodes": nodes, "edges": links}


def read_json(text: bytes) -> GraphBuilder:
    import networkx as nx  # It is slow to import, and few files need it.

    try:
        data = json.loads(text)
        keys = set(data) if isinstance(data, dict) else set()
        links = keys & {"links", "edges"}
        if "nodes" in keys and links:
            return GraphBuilder.of(nx.node_link_graph(_with_ids(data, min(links)), edges="edges"))
        if {"nodes", "adjacency"} <= keys:
            return GraphBuilder.of(nx.adjacency_graph(data, multigraph=False))
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        RecursionError,
        nx.NetworkXError,
    ) as error:
        raise InputError(f"this JSON is damaged, or is no network ({error!r:.120}).") from None
    raise InputError(
        'this JSON has no "nodes" with "links" or "edges", and other forms are not read. Export '
        "the network as node-link JSON, GraphML or an edge list."
    )
