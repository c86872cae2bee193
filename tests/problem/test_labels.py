"""Masked arrays, pandas objects and other things that users pass as they have them."""

import pickle
import subprocess
import sys
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import dcr_lightning as dcr
from dcr_lightning import Graph, solve, unmix

PATH = Graph.from_networkx(nx.path_graph("bac"))


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def shuffled(table, seed):
    for axis in range(table.ndim):
        table = table.sample(frac=1, axis=axis, random_state=seed + axis)
    return table


def test_a_mask_means_not_observed():
    b, pair = np.ma.masked_equal([3, 9999], 9999), Graph.chain(2)
    assert_allclose(solve(None, b, pair).x, [3, 3])
    assert_allclose(solve(None, [b, b[::-1]], pair, weights=[2, 5]).x, [[3, 3], [3, 3]])
    assert_allclose(solve(None, b.data, pair, weights=b).x, [3, 3])
    assert_allclose(dcr.LaplacianNNLS(pair)(None, b), [3, 3])
    assert_allclose(unmix([[1.0]], b[:, None], pair).x, [[3], [3]])
    assert_allclose(dcr.LaplacianUnmixing(pair)([[1.0]], b[:, None]), [[3], [3]])
    assert dcr.Problem(None, b, pair).objective([3, 3]) == 0
    assert solve(None, b.astype(np.float32), pair).x.dtype == torch.float32
    with pytest.raises(ValueError, match=r"A has masked entries.*A\.filled"):
        solve(b[None], [1], pair)


def test_a_series_is_matched_to_the_nodes_by_name():
    b = pd.Series({"a": 4, "b": 0, "c": 0})
    solution = solve(None, b, PATH)
    assert_allclose(solution.x, [1, 2, 1])
    table = pickle.loads(pickle.dumps(solution)).to_pandas()
    assert table.to_dict() == pytest.approx({"a": 2, "b": 1, "c": 1})
    assert_allclose(dcr.LaplacianNNLS(PATH)(None, b), [1, 2, 1])
    assert_allclose(solve(None, [b, b[::-1]], PATH).x, [[1, 2, 1]] * 2)
    assert dcr.Problem(None, b, PATH).kkt_residual(table.sort_index()) < 1e-10


def test_the_terms_are_matched_to_the_nodes_by_name():
    b, ridge = pd.Series({"a": 4, "b": 0, "c": 0}), pd.Series({"c": 1, "a": 2, "b": 0})
    D = pd.DataFrame({"c": [1, 0], "b": [0, 2], "a": [-1, -2]})
    terms = {"lower": ridge / 4 + 1, "upper": 4 - ridge, "ridge": ridge, "prior": 3 * ridge}
    plain = {
        name: value[list("bac")].to_numpy() for name, value in (terms | {"penalty": D}).items()
    }
    expected, terms = solve(None, [0, 4, 0], PATH, **plain).x, terms | {"penalty": D}
    assert_allclose(solve(None, b, PATH, **terms).x, expected)
    assert_allclose(solve(None, b, **terms).to_pandas()[list("bac")], expected)
    for kind in dcr.LaplacianNNLS, dcr.CvxpyReference:
        assert_allclose(kind(PATH, **terms)(None, b), expected)
        assert_allclose(kind()(None, b, graph=PATH, **terms), expected)
    with pytest.raises(ValueError, match="lower lacks labels that the graph has"):
        solve(None, b, PATH, lower=b[:2])


def test_the_terms_of_unmix_are_matched_to_the_components_by_name():
    E, upper = pd.DataFrame(np.eye(2), columns=["soil", "tree"]), pd.Series({"tree": 1, "soil": 2})
    assert_allclose(unmix(E, [[3, 3]], upper=upper).x, [[2, 1]])
    assert_allclose(dcr.LaplacianUnmixing(upper=upper)(E, [[3, 3]]), [[2, 1]])


def test_a_node_that_the_data_lack_is_unobserved_and_plain_weights_follow_the_data():
    assert_allclose(solve(None, pd.Series({"c": 0, "b": 4}), PATH).x, [3, 2, 1])
    b = pd.Series({"a": None, "c": 0, "b": 4}, dtype="Int64")
    assert_allclose(solve(None, b, PATH, weights=b.notna().to_numpy()).x, [3, 2, 1])
    assert_allclose(solve(None, b, PATH, weights=b.notna()[::-1]).x, [3, 2, 1])


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_labelled_rows_and_columns_does_not_matter(seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=2)
    A = pd.DataFrame(rng.random((5, 3)), columns=list("bac"))
    b, weights = (pd.DataFrame(rng.random((2, 5)), days) for _ in range(2))
    alpha = pd.Series([0.1, 2], days)
    mixed = [shuffled(table, seed + 2 * i) for i, table in enumerate([A, b, alpha, weights])]
    x = solve(*mixed[:2], PATH, *mixed[2:]).to_pandas()
    for day in days:
        root = np.sqrt(weights.loc[day].to_numpy())
        stacked = np.vstack([root[:, None] * A, alpha[day] ** 0.5 * np.diff(np.eye(3), axis=0)])
        expected = scipy.optimize.nnls(stacked, np.r_[root * b.loc[day], 0, 0])[0]
        assert_allclose(x.loc[day, list("bac")], expected, atol=1e-8)


def test_unmixing_matches_nodes_and_bands():
    E = pd.DataFrame([[1, 0], [0, 2], [1, 1]], list("rgb"), ["soil", "water"])
    X = pd.DataFrame([[1.0, 2.0], [3, 4], [5, 6]], list("bac"), E.columns)
    table = unmix(E, shuffled(X @ E.T, 0), PATH, alpha=0).to_pandas()
    pd.testing.assert_frame_equal(table, X)
    stack = unmix(E.to_numpy(), np.stack([X @ E.T] * 2), PATH, alpha=0).to_pandas()
    assert_allclose(stack.loc[1, "c"], [5, 6])


def test_where_one_side_has_no_labels_positions_match():
    assert_allclose(solve(None, pd.Series([0, 4, 0]), PATH).x, [1, 2, 1])
    for graph in Graph.chain(3), Graph.from_networkx(nx.path_graph(3)):
        table = solve(None, pd.Series([0, 4, 0], list("zyx")), graph).to_pandas()
        assert table.to_dict() == pytest.approx({"z": 1, "y": 2, "x": 1})
    numbered = pd.Series([4, 0, 0], [1, 0, 2])
    assert solve(None, numbered, graph).to_pandas()[1] == pytest.approx(2)
    with pytest.warns(UserWarning, match="matched by position.*sort_index"):
        assert solve(None, numbered, Graph.chain(3)).x.argmax() == 0


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (None, pd.Series(1, list("abz")), "b has labels that the graph lacks: z"),
        (None, pd.Series(1, list("aab")), "b has the label 'a' twice"),
        (pd.DataFrame([[1, 2]], columns=["a", "b"]), [1], "A lacks labels that the graph has: c"),
        (pd.DataFrame([[1, 2, 3]], ["p"]), pd.Series({"q": 1}), "b has labels that A lacks: q"),
        (None, pd.Series(["1", "2", "3"]), "b must hold numbers"),
    ],
)
def test_labels_that_do_not_match_are_refused(A, b, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(A, b, PATH)


def test_a_data_frame_names_the_nodes_of_its_graph():
    W = nx.to_pandas_adjacency(nx.path_graph("bac"))[list("abc")]
    graph = Graph.from_adjacency(W)
    assert (graph.names, graph.edge_index.tolist()) == (tuple("bac"), [[0, 1], [1, 2]])
    with pytest.raises(ValueError, match="same labels"):
        Graph.from_adjacency(W.rename(columns={"a": "z"}))
    assert Graph.from_points(W, 1).names == tuple("bac")


def test_parallel_edges_add_up_or_draw_a_warning():
    G = nx.MultiGraph([(0, 1), (0, 1)])
    assert Graph.from_networkx(G, symmetrize="sum").edge_weight.tolist() == [2]
    with pytest.warns(UserWarning, match="parallel edges.*symmetrize='sum'"):
        assert Graph.from_networkx(G).edge_weight.tolist() == [1]
    with pytest.warns(UserWarning, match="no edge has the attribute 'lenght'"):
        Graph.from_networkx(nx.path_graph(2), weight="lenght")


def test_a_complex_operator_is_told_to_stack_its_parts():
    fourier = dcr.Operator(torch.fft.fft, lambda y: torch.fft.ifft(y).real, (3, 3))
    with pytest.raises(TypeError, match=r"A\.forward.*stack the real and imaginary parts"):
        solve(fourier, [1, 2, 3], PATH)


def test_plain_arrays_do_not_import_pandas():
    code = (
        "import sys, dcr_lightning as d; d.solve(None, [1], d.Graph.chain(1)); print(*sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert b"torch" in result.stdout.split()
    assert not {b"pandas", b"pyarrow"} & set(result.stdout.split())
