import gzip

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

from dcr_lightning import Graph
from tests.io.styles import STYLES

ROADS = "source,target,weight\nZürich,007,1.5\n007,NA,0.25\nNA,Zürich,1250\n"


def edges(graph):
    pairs = [sorted(graph.names[i] for i in pair) for pair in graph.edge_index.T.tolist()]
    return {" ".join(pair): w for pair, w in zip(pairs, graph.edge_weight.tolist(), strict=True)}


@pytest.mark.parametrize("style", STYLES)
def test_edge_lists_as_people_save_them(saved, style):
    graph = Graph.read(saved(STYLES[style](ROADS)))
    assert graph.names == ("Zürich", "007", "NA")
    assert edges(graph) == {"007 Zürich": 1.5, "007 NA": 0.25, "NA Zürich": 1250}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b", {"a b": 1}),
        ("a b\nb  c\n c\tb\n", {"a b": 1, "b c": 1}),
        ("a b 0,5\nb c 2,25\n", {"a b": 0.5, "b c": 2.25}),
        ('"New York" Boston 2\n', {"Boston New York": 2}),
        ("New York,San Jose\nNew York,El Paso", {"New York San Jose": 1, "El Paso New York": 1}),
        ("0 1\n1 2\n", {"0 1": 1, "1 2": 1}),
        ("0 1 2\n1 2 3\n0 2 4\n", {"0 1": 2, "1 2": 3, "0 2": 4}),
        ("0,1,1\n1,2,1\n", {"0 1": 1, "1 2": 1}),
        ("7,007\n", {"007 7": 1}),
        ("007,NA\nNA,7\n", {"007 NA": 1, "7 NA": 1}),
        ("i,j,weight,year\n1,2,3,2000\n", {"1 2": 3}),
        ("1.000000e+00 2.000000e+00 5.0e-01\n", {"1 2": 0.5}),
        ("1.10,1.1\n", {"1.1 1.10": 1}),
        ("paper,cited\n5,9\n", {"5 9": 1}),
        ("u,v\na,b\n", {"a b": 1}),
        ("node1,node2\na,b\n", {"a b": 1}),
        ("node1,node2\nnode2,node3\n", {"node1 node2": 1, "node2 node3": 1}),
        ("source,target\nsource,a\na,target\n", {"source target": 1, "a source": 1, "a target": 1}),
        ("source,target,weight\nsource,a,2\n", {"a source": 2}),
        ("von;nach;Stärke\na;b;2,5\n", {"a b": 2.5}),
        (",from,to,w\n0,a,b,3\n", {"a b": 3}),
        ("Source,Target,Type,Id,Weight\n1,2,Undirected,0,4\n", {"1 2": 4}),
        ("from,to,colour\na,b,red\n", {"a b": 1}),
        ("A small graph of roads\n1 2\n2 3\n3 4", {"1 2": 1, "2 3": 1, "3 4": 1}),
        ("http://example.org\n# FromNodeId\tToNodeId\n4\t2\n", {"2 4": 1}),
        ("0,1000000000000\n", {"0 1000000000000": 1}),
        (f"0,{10**25}\n", {f"0 {10**25}": 1}),
        (",a,b\na,0,2\nb,2,0\n", {"a b": 2}),
        (",a,b,c\nb,2,0,\na,0,2,3\nc,3,,0\n", {"a b": 2, "a c": 3}),
        (",5,6\n5,0,2\n6,2,0\n", {"5 6": 2}),
        ('"a" "b"\n"a" 0 2\n"b" 2 0\n', {"a b": 2}),
        ("a,b,c,d\n0,1,0,0\n1,0,0,0\n0,0,0,2\n0,0,2,0\n", {"a b": 1, "c d": 2}),
        ("5,6,7,8\n0,1,0,0\n1,0,0,0\n0,0,0,2\n0,0,2,0\n", {"5 6": 1, "7 8": 2}),
        ("0,0.5\n0.5,0\n", {"0 1": 0.5}),
        ("1,-1\n-1,1\n", {"0 1": 1}),
        ("0.333333,-0.333334\n-0.333334,0.333333\n", {"0 1": 0.333334}),
    ],
)
def test_layouts(saved, text, expected):
    assert edges(Graph.read(saved(text))) == expected


def test_numbered_nodes_are_sorted_and_gaps_are_not_nodes(saved):
    assert Graph.read(saved("10,2\n2,33\n33,-1\n")).names == ("-1", "2", "10", "33")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "no data"),
        ("source,target\n", "no edges"),
        ("a\nb\n", "two nodes"),
        ("target,weight\na,1\nb,2\n", "line 1: an edge needs two nodes"),
        ("a,b,1\nb,c,x\n", "line 2, column 3: 'x' is not a number"),
        ("a,b,1x\nc,d,2\n", "line 1, column 3: '1x' is not a number"),
        ("a,b,1\n\nb,c,-2\n", "line 3, column 3.*negative"),
        ("a,b,1\nb,c,\n", "line 2, column 3.*missing"),
        ("a,b\nb,c,2\nc,d,3\n", "line 1, column 3: expected 3 cells"),
        ("a,b\nb,c\nc,d,3\n", "line 3, column 3: expected 2 cells"),
        ("a,b\nb,\n", "line 2, column 2.*missing"),
        ('a,b\nb,"c\nc,d\n', "line 2, column 2.*quote"),
        ("a,b,1\nc,b,1\nb,a,2\n", r"lines 1 and 3: edge \(a, b\).*symmetrize"),
        ("0,1,0\n1,0,1\n0,1,0\n", "--kind"),
        ("1,2,3,4\n2,3,4,5\n", "--kind edges"),
        ("from,to,km,cars\na,b,1,2\n", "km, cars.*file.csv:km"),
        ("2,-1\n-1,1\n", "row 0 of L sums to 1"),
        ("a\tb\t1,250\n", "line 1, column 3.*--decimal"),
        ("a,b\nМосква,b\n".encode("cp1251"), "line 2.*--encoding"),
        (b"\x80\x04\x95\x00\x00\x00\x01", "not a text file"),
        (gzip.compress(b"a,b\n" * 9, mtime=0)[:-9], "gzip"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=rf"file\.csv.*{message}"):
        Graph.read(saved(text))


def test_options_settle_what_the_content_leaves_open(saved):
    path = saved("0,1,0\n1,0,2\n0,2,0\n")
    assert edges(Graph.read(path, kind="adjacency")) == {"0 1": 1, "1 2": 2}
    assert edges(Graph.read(path, "max", kind="edges")) == {"0 1": 2}
    path = saved("from,to,km,cars\na,b,3,2\n")
    assert edges(Graph.read(f"{path}:cars")) == {"a b": 2}
    assert edges(Graph.read(f"{path}:none")) == {"a b": 1}
    assert edges(Graph.read(saved("a\tb\t1,250\n"), decimal=",")) == {"a b": 1.25}
    assert edges(Graph.read(saved("a\tb\t1,250\n"), decimal=".")) == {"a b": 1250}
    assert Graph.read(saved("Москва,b".encode("cp1251")), encoding="cp1251").names[0] == "Москва"


def test_guesses_are_announced(saved):
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert Graph.read(saved(ROADS.encode("cp1252"))).names[0] == "Zürich"
    path = saved("city,neighbour\nRome,Milan\n")
    with pytest.warns(UserWarning, match="line 1.*--graph-header"):
        assert Graph.read(path).num_nodes == 4
    assert Graph.read(path, header=True).names == ("Rome", "Milan")
    with pytest.warns(UserWarning, match="line 1.*above the header"):
        Graph.read(saved("a,b\nstart,end\nb,c\n"))
    with pytest.warns(UserWarning, match="read as nodes.*#tag"):
        assert Graph.read(saved("a,b\n#tag,a\n")).num_edges == 2


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows.tolist():
        book.active.append(row)
    book.save(path)


def triples(W):
    return np.column_stack([*W.nonzero(), W[W.nonzero()]])


def laplacian(W):
    return np.diag(W.sum(1)) - W


WRITERS = {
    "edges.txt": lambda path, W: np.savetxt(path, triples(W)),
    "edges.txt.gz": lambda path, W: nx.write_weighted_edgelist(nx.Graph(W), path),
    "edges.npy": lambda path, W: np.save(path, triples(W)),
    "edges.xlsx": lambda path, W: workbook(path, triples(W)),
    "W.csv": lambda path, W: np.savetxt(path, W, delimiter=","),
    "W.xlsx": workbook,
    "W.npy": np.save,
    "W.npz": lambda path, W: scipy.sparse.save_npz(path, scipy.sparse.csr_array(W)),
    "W.mtx": lambda path, W: scipy.io.mmwrite(path, scipy.sparse.coo_array(W)),
    "W.mat": lambda path, W: scipy.io.savemat(path, {"W": scipy.sparse.csc_array(W), "n": 7}),
    "suite.mat": lambda path, W: scipy.io.savemat(path, {"Problem": {"A": W, "name": "W"}}),
    "W.graphml": lambda path, W: nx.write_graphml(nx.Graph(W), path),
    "L.tsv": lambda path, W: np.savetxt(path, laplacian(W), delimiter="\t"),
    "L.mtx": lambda path, W: scipy.io.mmwrite(path, laplacian(W)),
    "L.npz": lambda path, W: np.savez(path, L=laplacian(W)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_graphs_survive_other_libraries_writers(tmp_path, name):
    rng = np.random.default_rng(0)
    for n in rng.integers(4, 15, 5):
        W = np.triu(rng.lognormal(0, 3, (n, n)) * (rng.random((n, n)) < 0.3), 1) + np.eye(n, k=1)
        WRITERS[name](tmp_path / name, W + W.T)
        assert_allclose(Graph.read(tmp_path / name).laplacian().to_dense(), laplacian(W + W.T))


@pytest.mark.parametrize(
    ("name", "symmetrize", "sizes"),
    [
        ("graphs/Erdos971.mtx", None, (472, 1314, 42)),
        ("graphs/GD97_b.mtx", None, (47, 132, 2)),
        ("graphs/ca-GrQc.txt", None, (5242, 14484, 355)),
        ("graphs/flights-airport.csv", "sum", (305, 2834, 1)),
        ("cora/cora_edges.csv", None, (2708, 5278, 78)),
        ("traffic/edges.csv", None, (206, 1313, 1)),
        ("traffic/adjacency.csv", None, (207, 1313, 2)),
    ],
)
def test_published_graphs(real_data, name, symmetrize, sizes):
    graph = Graph.read(real_data / name, symmetrize)
    assert (graph.num_nodes, graph.num_edges, graph.num_components) == sizes
    if symmetrize:
        with pytest.raises(ValueError, match="symmetrize"):
            Graph.read(real_data / name)


def test_a_name_far_down_a_list_of_numbers(saved):
    graph = Graph.read(saved("".join(f"{i + 1},{i}\n" for i in range(9000)) + "9000,007\n"))
    assert graph.names[:3] + graph.names[-2:] == ("1", "0", "2", "9000", "007")
    assert (graph.num_nodes, graph.num_edges, graph.num_components) == (9002, 9001, 1)
