"""The formats of other tools."""

import h5py
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from dcr_lightning import Graph
from dcr_lightning._data.files import ProblemFiles
from dcr_lightning._io import read_matrix

PATH = np.eye(4, k=1) + np.eye(4, k=-1)


def adjacency(graph):
    L = graph.laplacian().to_dense().numpy()
    return np.diag(L.diagonal()) - L


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.edgelist", "0 1 {}\n1 2 {}\n2 3 {}\n"),
        ("g.csv", "a b,c,{'weight': np.float64(1.0), 'kind': 'x'}\nc,d,{}\nd,e,{}\n"),
        ("g.gal", "4\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n"),
        ("g.gwt", "0 4 map ID\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n3 4 1\n4 3 1\n"),
        ("g.net", '*Vertices 4\n1 "New York"\n*Arcs\n1 2\n*Edges\n2 3 1 c Blue\n3 4\n'),
        ("g.net", "1 2\n2 3\n3 4\n"),
        ("g.txt", "\n".join(nx.generate_gml(nx.path_graph(4)))),
    ],
)
def test_a_path(saved, name, text):
    assert_array_equal(adjacency(Graph.read(saved(text, name))), PATH)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.json", '{"nodes": [{"id": 0}], "links": []}', "format JSON is not read"),
        ("g.txt", "digraph G {\n a -> b\n}\n", "format Graphviz DOT is not read"),
        ("g.gr", "c roads\np sp 2 1\na 1 2 5\n", "format DIMACS is not read"),
        ("g.rds", "X\n", r"format \.rds is not read"),
        ("g.txt", "a b {}\nNew York b {}\n", "line 2: expected two nodes"),
        ("g.net", "*Vertices 3\n*Edgeslist\n1 2 3\n", r"line 2: \*edgeslist is not read"),
        ("g.net", "*Vertices 3\n*Edges\n1 2 1,5\n", "line 3: expected the numbers"),
        ("g.net", "*Vertices 3\n*Edges\n1 4\n", "line 3: the vertices are numbered from 1 to 3"),
        ("g.net", "*Vertices 2\n1 a\n2 a\n*Edges\n1 2\n", "same label"),
        ("g.gal", "2\n1 2\n2\n2 1\n1\n", "line 2: the next line must list 2"),
        ("g.gal", "3\n1 1\n2\n2 1\n1\n", "declares 3 regions"),
        ("g.gwt", "1 2 0.5\n2 3 0.5\n", "line 1: expected the number of regions"),
        ("g.parquet", "a,b\n", "cannot be read as Parquet"),
    ],
)
def test_refusals(saved, name, text, message):
    with pytest.raises(ValueError, match=rf"{name}.*{message}"):
        Graph.read(saved(text, name))


def test_values_that_may_be_weights_or_lengths_draw_a_warning(saved):
    path = saved("0 3 map ID\n1 2 2\n2 3 4\n", "g.gwt")
    with pytest.warns(UserWarning, match=r"--distance.*g\.gwt:value"):
        Graph.read(path)
    assert Graph.read(f"{path}:value").edge_weight.tolist() == [2, 4]
    assert Graph.read(path, distance=True).edge_weight.tolist() == [0.5, 0.25]
    path = saved(
        "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 value 3 ] ]", "g.gml"
    )
    with pytest.warns(UserWarning, match=r"'value' is not used.*g\.gml:value"):
        assert Graph.read(path).edge_weight.tolist() == [1]


def test_the_observations_choose_between_ids_and_labels(saved, tmp_path):
    G = nx.path_graph(2)
    nx.set_node_attributes(G, {0: "Bern", 1: "Biel"}, "label")
    nx.write_gexf(G, tmp_path / "g.gexf")
    for names in ("0", "1"), ("Bern", "Biel"):
        files = ProblemFiles(tmp_path / "g.gexf", saved("time,{},{}\nt,1,2\n".format(*names)))
        assert files.graph.names == names


def test_the_parts_of_a_csr_matrix(tmp_path):
    W = scipy.sparse.csr_array(PATH)
    parts = {f"adj_{part}": getattr(W, part) for part in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "g.npz", labels=[0, 1, 0, 1], **parts)
    assert_array_equal(adjacency(Graph.read(tmp_path / "g.npz")), PATH)
    np.savez(tmp_path / "g.npz", **parts, **{k.replace("adj", "attr"): v for k, v in parts.items()})
    with pytest.raises(ValueError, match=r"more than one.*g\.npz:adj"):
        Graph.read(tmp_path / "g.npz")
    assert Graph.read(f"{tmp_path}/g.npz:adj").num_edges == 3


def test_the_fields_of_a_matlab_struct(tmp_path):
    path = tmp_path / "g.mat"
    scipy.io.savemat(path, {"G": {"W": scipy.sparse.csc_array(PATH), "N": 4, "type": "path"}})
    assert_array_equal(adjacency(Graph.read(path)), PATH)
    scipy.io.savemat(path, {"G": {"W": PATH, "plot": {"coords": np.ones((4, 2))}}})
    with pytest.raises(ValueError, match=r"G\.W, G\.plot\.coords.*g\.mat:G\.W"):
        Graph.read(path)
    assert_array_equal(adjacency(Graph.read(f"{path}:G.W")), PATH)


def test_matlab_version_7_3(tmp_path):
    path, A = tmp_path / "g.mat", np.triu(np.arange(1.0, 7).reshape(2, 3))
    sparse = scipy.sparse.csc_array(A)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"], file["title"] = A.T, np.uint16([[104], [105]])
        file["S/B/data"], file["S/B/ir"], file["S/B/jc"] = (
            sparse.data,
            sparse.indices,
            sparse.indptr,
        )
        file["S/B"].attrs["MATLAB_sparse"] = np.uint64(2)
        for name, kind in {"A": "double", "title": "char", "S": "struct", "S/B": "double"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(read_matrix(path).values, A)
    assert_array_equal(read_matrix(f"{path}:S.B").values.toarray(), A)
