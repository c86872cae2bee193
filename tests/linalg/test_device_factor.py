import networkx
import numpy as np
import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg import device_factor
from dcr_lightning._linalg.products import Csr

GRAPHS = {
    "chain": networkx.path_graph(300),
    "ring": networkx.cycle_graph(300),
    "star": networkx.star_graph(300),
    "tree": networkx.random_labeled_tree(300, seed=0),
    "triangles": networkx.disjoint_union_all(70 * [networkx.cycle_graph(3)]),
    "a few cycles": networkx.newman_watts_strogatz_graph(300, 2, 0.04, seed=0),
    "no edge": networkx.empty_graph(100),
    "small and dense": networkx.complete_graph(30),
}


def eliminated(network, weight, ground):
    edges = np.array(network.edges, int).reshape(-1, 2).T
    graph = dcr.Graph.from_edges(edges, weight[: edges.shape[1]], len(network))
    L = graph.laplacian().to_dense().numpy()
    rows = scipy.sparse.csr_array(np.diag(L.diagonal()) - L)
    return graph, device_factor.elimination(Csr(rows.indptr, rows.indices, rows.data), ground)


@pytest.fixture(autouse=True)
def small_cores(monkeypatch):
    monkeypatch.setattr(device_factor, "_DENSE_ENTRIES", 3 * 40**2)


@pytest.mark.parametrize("name", GRAPHS)
def test_it_inverts_each_lane_on_its_own_face(name):
    rng, n = np.random.default_rng(0), len(GRAPHS[name])
    ground, r = (torch.from_numpy(rng.uniform(0.01, 1, (n, 3))) for _ in range(2))
    free = torch.from_numpy(rng.random((n, 3)) < [1, 0.9, 0.3])
    graph, rounds = eliminated(GRAPHS[name], 10 ** rng.uniform(-2, 2, 500), ground)
    assert len(rounds.core) <= 40
    assert len(rounds.rounds) <= np.log2(n)
    x = rounds.solver(ground, free)(r)
    assert not x[~free].any()
    for lane, inside in enumerate(free.T):
        H = (graph.laplacian().to_dense() + ground[:, lane].diag())[inside][:, inside]
        torch.testing.assert_close(x[inside, lane], torch.linalg.solve(H, r[inside, lane]))


@pytest.mark.parametrize("name", ["chain", "a few cycles"])
def test_with_no_ground_it_solves_up_to_a_constant(name):
    rng, ground = np.random.default_rng(0), torch.zeros(300, 1, dtype=torch.float64)
    graph, rounds = eliminated(GRAPHS[name], rng.uniform(0.5, 2, 500), ground)
    r = graph.laplacian() @ torch.from_numpy(rng.standard_normal((300, 1)))
    torch.testing.assert_close(graph.laplacian() @ rounds.solver(ground, ground == 0)(r), r)


def test_a_graph_with_too_large_a_core_is_declined():
    grid = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(10, 10))
    hidden = networkx.disjoint_union(grid, networkx.empty_graph(100))  # Its mean degree is low.
    for network in grid, hidden:
        assert eliminated(network, np.ones(500), torch.ones(len(network), 3))[1] is None
