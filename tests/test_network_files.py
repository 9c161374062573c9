import bz2
import gzip
import io
import json
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import jaxepi as je
from jaxepi import limits

GRAPH = nx.relabel_nodes(nx.barabasi_albert_graph(40, 2, seed=0), lambda node: node + 101)
NAMED = nx.relabel_nodes(GRAPH, lambda node: f"Müller, Zoë {node}")
EDGES = list(GRAPH.edges)


def degrees(network):
    return sorted(network.degrees.tolist())


def lines(pattern):
    return "".join(
        pattern.format(n=n, t=28800 + 20 * n, a=a, b=b) + "\n" for n, (a, b) in enumerate(EDGES)
    )


def written(writer, graph):
    stream = io.BytesIO()
    writer(graph, stream)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(*rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def market(graph, stream, dense=False):
    matrix = nx.to_scipy_sparse_array(graph)
    scipy.io.mmwrite(stream, matrix.toarray() if dense else matrix)


GEPHI = nx.to_pandas_edgelist(NAMED).to_csv(index=False)
FORMS = {
    "plain": lines("{a} {b}"),
    "timed": lines("{t} {a} {b}"),
    "timed with classes": lines("{t}\t{a}\t{b}\t3B\t3B"),
    "time last": lines("{a},{b},{t}"),
    "index column": lines("{n},{a},{b}"),
    "unnamed index": ",id1,id2\n" + lines("{n},{a},{b}"),
    "R row names": '"from" "to"\n' + lines('"{n}" {a} {b}'),
    "weights with commas": lines("{a} {b} 0,5"),
    "semicolons and title": "Contacts, March;;\n;;\n SOURCE ; Target ;Weight\n"
    + lines("{a};{b};1,5")
    + ";;\n",
    "title over blanks": "Contacts at the old school\n\n" + lines("{a} {b}"),
    "snap": "# Nodes: 40\n# FromNodeId\tToNodeId\n" + lines("{a}\t{b}"),
    "konect": "% sym positive\n% 76 40 40\n" + lines("{a} {b}\t1 {t}"),
    "floats as ids": lines("{a}.0,{b}"),
    "joined files": "from,to\n" + lines("{a},{b}") + "from,to\n" + lines("{b},{a}"),
    "old Mac line ends": lines("{a},{b}").replace("\n", "\r"),
    "gephi": GEPHI,
    "byte-order mark": GEPHI.encode("utf-8-sig"),
    "utf-16": GEPHI.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": GEPHI.encode("utf-16-be"),
    "gzip": gzip.compress(GEPHI.encode()),
    "bzip2": bz2.compress(GEPHI.encode()),
    "zip": zipped(**{"a.csv": GEPHI, "__MACOSX/._a.csv": "x"}),
    "excel": workbook(["Contacts"], [], ["from", "to"], *EDGES),
    "networkx edge list": written(nx.write_edgelist, GRAPH),
    "adjacency": nx.to_pandas_adjacency(GRAPH, dtype=int).to_csv(index=False, header=False),
    "adjacency by number": nx.to_pandas_adjacency(GRAPH).to_csv(),
    "adjacency by name": nx.to_pandas_adjacency(
        nx.relabel_nodes(GRAPH, lambda n: f"Person {n - 100}")
    ).to_csv(),
    "matrix market": written(market, GRAPH),
    "dense matrix market": written(lambda *given: market(*given, dense=True), GRAPH),
    "matrix market, loosely": written(market, GRAPH)
    .replace(b"%%", b"%")
    .replace(b"integer", b"pattern"),
    "graphml": written(nx.write_graphml, NAMED),
    "graphml as utf-16": written(nx.write_graphml, NAMED).decode().encode("utf-16"),
    "graphml, no namespace": written(nx.write_graphml, NAMED).replace(b"xmlns=", b"x="),
    "gexf": written(nx.write_gexf, NAMED),
    "gexf 1.3": written(nx.write_gexf, NAMED).replace(b"1.2draft", b"1.3"),
    "gml": written(nx.write_gml, NAMED),
    "gml, no labels, repeats": "graph["
    + "".join(f"node[id {n}]" for n in GRAPH)
    + 2 * lines("edge[source {a} target {b}]")
    + "]",
    "pajek": written(nx.write_pajek, NAMED),
    "pajek lists": "*Vertices 40\n*Edgeslist\n"
    + "".join(" ".join(str(n - 100) for n in (a, *GRAPH[a])) + "\n" for a in GRAPH),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_graph(write, form):
    network = je.read_network(write(FORMS[form], "my contacts"))
    assert degrees(network) == sorted(degree for _, degree in GRAPH.degree)


@pytest.mark.parametrize(
    "pattern", ["{a},{b}", "p{a},p{b},0.5", '"a long name, {a}","a long name, {b}"']
)
def test_a_large_file_read_in_chunks_agrees_with_networkx(write, pattern):
    pairs = np.random.default_rng(0).integers(0, 30_000, (300_000, 2)).tolist()
    text = (
        "source,target"
        + ",weight" * ("0.5" in pattern)
        + "\n"
        + "\n".join(pattern.format(a=a, b=b) for a, b in pairs)
    )
    graph = nx.Graph(pairs)
    graph.remove_edges_from(nx.selfloop_edges(graph))
    assert degrees(je.read_network(write(text))) == sorted(degree for _, degree in graph.degree)


def test_a_size_line_is_no_contact_and_adds_the_unconnected(write):
    for sizes in ("150 76", "150 150 76", "150"):
        network = je.read_network(write(f"{sizes}\n" + lines("{a} {b}")))
        assert (network.people, len(network.edges)) == (150, 76)


def test_a_legacy_code_page_is_flagged_and_can_be_named(write):
    path = write("from,to,a,b\nАня,Боря,врач,врач\n".encode("cp1251"))
    with pytest.warns(je.InputWarning, match="encoding ="):
        assert je.read_network(path).people == 2
    network = je.read_network(
        je.File(path, encoding="cp1251"), attribute_columns={"role": ["a", "b"]}
    )
    assert network.grouped("role").groups.labels == ("врач",)


def test_a_node_table_adds_attributes_and_unconnected_people(write):
    nodes = write("Id;Role\na;nurse\nb;nurse\nz;cook\n", "nodes.csv")
    network = je.read_network(write("a b\nb c\n"), nodes=nodes).grouped("Role")
    assert (network.people, network.groups.labels) == (4, ("unknown", "cook", "nurse"))
    assert "1 people are not in the node table" in " ".join(network.notes)


@pytest.mark.parametrize(
    ("options", "contacts"),
    [
        ({"min_duration": 40}, 1),
        ({"min_weight": 3}, 2),
        ({"max_distance": 1.5}, 2),
        ({"time_window": [20, 60]}, 2),
        ({"time_window": [20, 99], "min_weight": 3}, 1),
    ],
)
def test_filters(write, options, contacts):
    text = "t,i,j,weight,distance\n0,a,b,2,1\n20,b,a,1,3\n40,b,c,5,2\n60,c,d,1,1.5\n"
    network = je.read_network(write(text), **options)
    assert (network.people, len(network.edges)) == (4, contacts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3\n2 3 1\n3 1 2\n1 3 3\n2 1 3\n", "columns = "),
        ("who,whom\n" + lines("p{a},p{b}"), "header = true"),
        ("a,b\nb,c\nc,\n", "line 3, column 2: nobody is named"),
        ("% bip unweighted\n1 1\n", "bipartite"),
        (zipped(a="1 2", b="1 2"), "member = "),
        (gzip.compress(GEPHI.encode())[:-30], "cut short"),
        (written(market, GRAPH)[:-30], "cut short"),
        (written(nx.write_graphml, GRAPH)[:-30], "damaged"),
        (written(nx.write_gml, GRAPH)[:-30], "GML"),
        (FORMS["adjacency"][:-400], "must be square"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3' is none of the 2 vertices"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not a text file"),
        ('<!DOCTYPE g [<!ENTITY a "aaaa">]><graphml>&a;</graphml>', "entities"),
        ("<graphml>" + "<a>" * 100, "nesting is past the limit"),
        ("graph [" + "a [" * 100, "nesting is past the limit"),
        ("*Vertices 999999999999", "past the limit"),
        ("%%MatrixMarket matrix coordinate\n999999999 999999999 0\n", "past the limit"),
    ],
    ids=lambda value: None if len(value) < 40 else "long",
)
def test_what_is_ambiguous_damaged_or_too_large_gets_a_precise_message(write, content, message):
    with pytest.raises(je.InputError, match=message) as refusal:
        je.read_network(path := write(content))
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_an_archive_that_unpacks_past_the_limit_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with pytest.raises(je.InputError, match=r"unpacked bytes.*past the limit of 10,000"):
        je.read_network(write(pack(b"1 2\n" * 10_000)))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(je.InputError, match="past the limit"):
        je.read_network(tmp_path / "huge.csv")


def test_every_real_network_gives_its_counts(cli, shared):
    for name, expected in json.loads((shared / "data/expected.json").read_text()).items():
        columns = expected.pop("columns", None)
        for given in [[], ["--columns", ",".join(map(str, columns))]] if columns else [[]]:
            found = cli("inspect", shared / "data" / name, *given, "--json").json
            assert {key: found[key] for key in expected} == expected, name


def test_the_school_by_class_and_duration_agrees_with_pandas(shared):
    path = shared / "data/networks/primaryschool.csv.gz"
    network = je.read_network(path, attribute_columns={"class": [4, 5]}, min_duration=300)
    sightings = pd.read_csv(path, sep="\t", header=None).groupby([1, 2]).size()
    assert len(network.edges) == (20 * sightings >= 300).sum()
    assert len(network.grouped("class").groups.labels) == 11
