import copy
import math
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from dcr_lightning import Graph

ONE_EDGE = [[1, -1], [-1, 1]]
STORAGES = {
    "list": np.ndarray.tolist,
    "numpy": np.asarray,
    "torch": torch.from_numpy,
    "torch coo": lambda W: torch.from_numpy(W).to_sparse(),
    "torch csr": lambda W: torch.from_numpy(W).to_sparse_csr(),
    "scipy csr": scipy.sparse.csr_array,
    "scipy lil": scipy.sparse.lil_matrix,
    "scipy dia": scipy.sparse.dia_array,
}


def dense(graph):
    return graph.laplacian().to_dense().numpy()


def laplacian_of(W):
    return np.diag(W.sum(1)) - W


def random_weights(seed, n=9):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, (n, n)) * (rng.random((n, n)) < 0.15)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("storage", STORAGES)
def test_matrices_in_every_storage(storage):
    W = random_weights(0)
    L = laplacian_of(W + W.T)
    assert_allclose(dense(Graph.from_adjacency(STORAGES[storage](W + W.T))), L)
    assert_allclose(dense(Graph.from_laplacian(STORAGES[storage](L))), L)


@pytest.mark.parametrize("seed", range(10))
def test_symmetrize_and_components_agree_with_scipy(seed):
    W = random_weights(seed)
    for rule, merged in {"max": np.maximum(W, W.T), "mean": (W + W.T) / 2, "sum": W + W.T}.items():
        graph = Graph.from_adjacency(W, rule)
        assert_allclose(dense(graph), scipy.sparse.csgraph.laplacian(merged), atol=1e-14)
        assert graph.num_edges == np.count_nonzero(np.triu(merged, 1))
        assert graph.num_components == scipy.sparse.csgraph.connected_components(merged)[0]


@pytest.mark.parametrize(
    ("index", "weight"),
    [
        ([[0, 1], [1, 0]], [1.0, 1.0]),
        ([[0, 1], [1, 1]], [1.0, 10.0]),
        ([[0, 1, 0, 0], [1, 0, 1, 0]], None),
    ],
)
def test_repeats_and_self_loops_leave_one_edge(index, weight):
    graph = Graph.from_edges(index, weight)
    assert graph.num_edges == 1
    assert_array_equal(dense(graph), ONE_EDGE)


@pytest.mark.parametrize(("rule", "weight"), [("max", 6), ("mean", 3), ("sum", 9)])
def test_conflicting_listings(rule, weight):
    index = [[0, 1, 0], [1, 0, 1]]
    assert Graph.from_edges(index, [1, 2, 6], symmetrize=rule).edge_weight.item() == weight
    assert Graph.from_edges(index, symmetrize=rule).edge_weight.item() == 1


def test_edges_keep_the_order_of_their_first_listing():
    graph = Graph.from_edges([[3, 0, 2, 1], [2, 1, 3, 2]], [5, 6, 5, 7])
    assert graph.edge_index.tolist() == [[3, 0, 1], [2, 1, 2]]
    assert graph.edge_weight.tolist() == [5, 6, 7]


def test_a_zero_weight_is_no_edge():
    assert Graph.from_edges([[0, 1], [1, 2]], [1, 0]).num_components == 2
    stored = scipy.sparse.coo_array(([1, 1, 0], ([0, 1, 1], [1, 0, 2])), shape=(3, 3))
    assert Graph.from_adjacency(stored).num_components == 2


def test_isolated_nodes_and_no_edges():
    graph = Graph.from_edges([[0, 2], [1, 3]], num_nodes=5)
    assert graph.num_components == 3
    expected = np.zeros((5, 5))
    expected[:2, :2] = expected[2:4, 2:4] = np.array(ONE_EDGE) / 4
    assert_allclose(np.linalg.pinv(dense(graph)), expected, atol=1e-15)
    for single in Graph.from_edges([], num_nodes=1), Graph.chain(1), Graph.erdos_renyi(1):
        assert dense(single).tolist() == [[0]]
    assert Graph.from_adjacency(np.zeros((3, 3)), "max").num_components == 3


def test_chains():
    pseudoinverse = np.array([[5, -1, -4], [-1, 2, -1], [-4, -1, 5]]) / 9
    assert_allclose(np.linalg.pinv(dense(Graph.chain(3))), pseudoinverse)
    graph = Graph.from_edges(Graph.chain(1000).edge_index, torch.ones(999))
    assert graph.laplacian().dtype == torch.float32
    grounded = scipy.sparse.csc_array(dense(graph)[1:, 1:], dtype=float)
    assert scipy.sparse.linalg.spsolve(grounded, np.eye(999)[-1])[-1] == pytest.approx(999)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool])
@pytest.mark.parametrize("storage", ["numpy", "torch", "scipy csr"])
def test_narrow_integers_do_not_overflow(dtype, storage):
    star = np.zeros((201, 201), dtype)
    star[0, 1:] = star[1:, 0] = 1
    assert dense(Graph.from_adjacency(STORAGES[storage](star)))[0, 0] == 200


def test_narrow_endpoints_and_half_precision():
    assert Graph.from_edges(np.array([[0], [255]], np.uint8)).num_nodes == 256
    large = torch.tensor([6e4, 6e4], dtype=torch.float16)
    assert Graph.from_edges([[0, 1], [1, 0]], large).edge_weight.item() == 6e4
    with pytest.raises(ValueError, match="two weights"):
        Graph.from_edges([[0, 1], [1, 0]], torch.tensor([1, 1.03], dtype=torch.float16))


def test_networkx():
    assert dense(Graph.from_networkx(nx.Graph([(2, 0), (0, 1)]))).diagonal().tolist() == [2, 1, 1]
    named = nx.Graph([("b", "a", {"weight": 3}), ("a", "c")])
    named.add_node("d")
    graph = Graph.from_networkx(named)
    assert graph.names == ("b", "a", "c", "d")
    assert_array_equal(dense(graph), nx.laplacian_matrix(named).toarray())
    both_ways = Graph.from_networkx(nx.MultiDiGraph([(0, 1), (1, 0)]), symmetrize="sum")
    assert_array_equal(dense(both_ways), ONE_EDGE)
    assert Graph.from_networkx(nx.empty_graph(2)).num_components == 2


def test_grid():
    expected = nx.grid_2d_graph(3, 4)
    assert_array_equal(dense(Graph.grid(3, 4)), nx.laplacian_matrix(expected).toarray())
    assert_array_equal(dense(Graph.grid(3, 4)), dense(Graph.from_networkx(expected)))
    assert 0.15 < (Graph.grid(9, 9, jitter=0.2).edge_weight - 1).abs().max() <= 0.2


def test_erdos_renyi():
    graph = Graph.erdos_renyi(300)
    mean = math.log(300) * 299
    assert graph.num_components == 1
    assert abs(graph.num_edges - mean) < 4 * math.sqrt(mean)
    assert torch.equal(graph.edge_index, Graph.erdos_renyi(300).edge_index)
    assert not torch.equal(graph.edge_index, Graph.erdos_renyi(300, seed=1).edge_index)
    assert_array_equal(dense(Graph.erdos_renyi(6, 1.0)), 6 * np.eye(6) - 1)


def test_knn():
    points = np.random.default_rng(0).normal(size=(30, 3))
    W = np.zeros((30, 30))
    np.put_along_axis(W, cdist(points, points).argsort(1)[:, 1:4], 1, axis=1)
    assert_array_equal(dense(Graph.knn(points, 3)), laplacian_of(np.maximum(W, W.T)))
    assert dense(Graph.knn(np.zeros((8, 2)), 2)).diagonal().min() >= 2


def test_a_graph_shares_no_memory_with_its_inputs():
    index, weight = np.array([[0], [1]]), np.ones(1)
    graph = Graph.from_edges(index, weight)
    index[1], weight[0], graph.edge_index[1] = 0, 5, 0
    assert_array_equal(dense(graph), ONE_EDGE)


def test_copies():
    graph = Graph.from_edges([[0], [1]], torch.ones(1, requires_grad=True), names="ab")
    for other in copy.deepcopy(graph), pickle.loads(pickle.dumps(graph)):
        assert other.names == ("a", "b")
        assert_array_equal(dense(other), ONE_EDGE)


@pytest.mark.parametrize(
    ("method", "args", "message"),
    [
        ("from_adjacency", [[[0, 1], [0, 0]]], r"\(0, 1\) has two weights.*symmetrize"),
        ("from_adjacency", [ONE_EDGE], "nonnegative.*from_laplacian"),
        ("from_adjacency", [np.ones((2, 3))], "square"),
        ("from_adjacency", [np.ones((2, 2)), "min"], "symmetrize must be"),
        ("from_laplacian", [[[0, 1], [1, 0]]], r"L\[0, 1\].*from_adjacency"),
        ("from_laplacian", [[[2, -1], [-1, 1]]], "row 0 of L sums to 1"),
        ("from_laplacian", [[[1, -1], [-2, 2]]], "not symmetric"),
        ("from_edges", [[[0], [1]], [-1]], r"\(0, 1\) is -1"),
        ("from_edges", [[[0], [1]], [math.nan]], "is nan"),
        ("from_edges", [[[0], [1]], [math.inf]], "is inf"),
        ("from_edges", [[[0], [1]], [1, 2]], "one for each"),
        ("from_edges", [[[0, 1], [1, 0]], [1, 2]], "symmetrize"),
        ("from_edges", [[[0, 1], [1, 2], [2, 3]]], "transpose"),
        ("from_edges", [[[0], [-1]]], r"edge_index\[1, 0\] is -1"),
        ("from_edges", [[[0], [2]], None, 2], r"edge_index\[1, 0\] is 2"),
        ("from_edges", [[[0], [10**12]]], "number the nodes from 0"),
        ("from_edges", [[]], "pass num_nodes"),
        ("grid", [0, 3], "rows must be at least 1"),
        ("erdos_renyi", [3, 0.0], "raise p"),
        ("erdos_renyi", [3, 2], "probability"),
        ("knn", [np.eye(3), 3], "below the number of points"),
        ("knn", [[[0], [math.nan]], 1], r"points\[1, 0\]"),
    ],
)
def test_bad_values(method, args, message):
    with pytest.raises(ValueError, match=message):
        getattr(Graph, method)(*args)


def test_bad_types_and_names():
    with pytest.raises(TypeError, match="integers"):
        Graph.from_edges([[0.5], [1]])
    with pytest.raises(TypeError, match="complex"):
        Graph.from_adjacency(1j * np.eye(2))
    with pytest.raises(TypeError, match="n must be an integer"):
        Graph.chain(2.5)
    with pytest.raises(ValueError, match="'a' repeats"):
        Graph.from_edges([[0], [1]], names="aa")
