"""A sparse factor's first step, which is the whole solve where no bound is active."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve

import dcr_lightning as dcr
from tests.solver.helpers import close, randn

SIDE = 64
GRAPH = dcr.Graph.grid(SIDE, SIDE)
POOL = scipy.sparse.kron(scipy.sparse.eye_array(SIDE // 8), np.full((1, 8), 1 / 8), "csr")
A = scipy.sparse.kron(POOL, POOL, "csr")


@pytest.mark.parametrize("count", [1, 7])
def test_little_smoothing_of_block_means_takes_one_step(count):
    weight = 10 ** (
        -2 - 4 * torch.rand(count, GRAPH.num_edges, generator=torch.Generator().manual_seed(0))
    )
    b, weights = 9 + randn(count, A.shape[0]), (randn(A.shape[0], seed=1) + 1).clamp(min=0)
    solution = dcr.solve(A, b, GRAPH, weights=weights, edge_weight=weight.double())
    assert solution.method == "sparse-cholesky"
    assert solution.iterations.tolist() == [1] * count
    L = dcr.Graph.from_edges(GRAPH.edge_index, weight[-1].double()).laplacian().coalesce()
    L = scipy.sparse.coo_array((L.values().numpy(), L.indices().numpy()))
    weighted = A.T * weights.numpy()
    expected = spsolve((weighted @ A + L).tocsc(), weighted @ b[-1].numpy())
    close(solution.x[-1], torch.from_numpy(expected), 1e-8)


def test_a_first_step_that_crosses_a_bound_is_not_the_answer():
    b = torch.stack([5 + randn(A.shape[0]), randn(A.shape[0], seed=1)])
    x = dcr.solve(A, b, GRAPH, 1e-3).x
    gradient = (x.numpy() @ A.T - b.numpy()) @ A + 1e-3 * (GRAPH.laplacian() @ x.T).T.numpy()
    assert x[0].all()
    assert x[1].min() == 0
    assert np.abs(np.minimum(x.numpy(), gradient)).max() < 1e-10
