"""The last level of a cycle on the host, and the graphs on the way to it, against dense algebra."""

import networkx
import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from dcr_lightning._linalg.envelope import envelope
from dcr_lightning._linalg.levels import Level
from dcr_lightning._linalg.products import Csr, as_indices

GRAPHS = {
    "chain": networkx.path_graph(60),
    "star": networkx.star_graph(60),
    "grid": networkx.grid_2d_graph(8, 9),
    "triangles": networkx.disjoint_union_all(20 * [networkx.cycle_graph(3)]),
    "random, with lone nodes": networkx.gnm_random_graph(70, 80, seed=0),
    "dense": networkx.complete_graph(30),
}


def weighted(name, rng, decades=2):
    upper = np.triu(networkx.to_numpy_array(GRAPHS[name]))
    upper *= 10 ** rng.uniform(-decades, decades, upper.shape)
    return upper + upper.T


def rows(W):
    matrix = scipy.sparse.csr_array(W)
    return Csr(as_indices(matrix.indptr), as_indices(matrix.indices), matrix.data)


def solved(W, ground, r, free=None):
    free = np.ones(ground.shape, bool) if free is None else free
    plan = envelope(rows(W), r.shape[1], np.inf)
    return plan.solver(*map(torch.from_numpy, (ground, free)))(torch.from_numpy(r)).numpy()


@pytest.mark.parametrize("factors", [1, 3])
@pytest.mark.parametrize("name", GRAPHS)
def test_it_inverts_each_lane_on_its_own_face(name, factors):
    rng = np.random.default_rng(0)
    W = weighted(name, rng)
    ground, r = rng.uniform(0.01, 1, (len(W), factors)), rng.standard_normal((len(W), 3))
    free = rng.random(ground.shape) < [0.9, 1, 0.3][:factors]
    x = solved(W, ground, r, free)
    for lane in range(3):
        inside = free[:, lane % factors]
        H = (np.diag(W.sum(1) + ground[:, lane % factors]) - W)[inside][:, inside]
        assert_allclose(x[inside, lane], np.linalg.solve(H, r[inside, lane]), rtol=1e-9)
        assert not x[~inside, lane].any()


@pytest.mark.parametrize("name", ["chain", "grid"])
def test_a_constant_survives_weights_of_any_contrast(name):
    W = weighted(name, np.random.default_rng(0), decades=40)
    ground = 1e-30 * np.eye(len(W))[:, 7:8]
    assert_allclose(solved(W, ground, ground), 1, rtol=1e-12)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", ["chain", "triangles"])
def test_with_no_ground_it_solves_up_to_constants(name, power):
    rng = np.random.default_rng(0)
    W = weighted(name, rng, decades=0.3)
    H = np.linalg.matrix_power(np.diag(W.sum(1)) - W, power)
    r = H @ rng.standard_normal((len(H), 1))
    assert_allclose(H @ solved(np.diag(H.diagonal()) - H, 0 * r, r), r, atol=1e-8)


def test_too_long_a_solve_or_a_factor_is_declined():
    small, large = (rows(1 - np.eye(n)) for n in (30, 400))
    assert envelope(small, 1, 2000) is not None
    assert envelope(small, 2, 2000) is None
    assert envelope(large, 1, 400_000) is not None
    assert envelope(large, 1, 200_000) is None  # Enough for a solve.


@pytest.mark.parametrize("name", GRAPHS)
def test_a_coarse_graph_sums_and_softens_the_edges_between_its_aggregates(name):
    W = weighted(name, np.random.default_rng(0))
    level, _, parent, softening = Level(rows(W)).coarsening
    members = 1.0 * (parent[:, None] == np.arange(level.size))
    sums = members.T @ W @ members * (1 - np.eye(level.size))
    inner = W.max(1) @ members / members.sum(0)
    expected = sums / (1 + 0.6 * (sums / np.maximum.outer(inner, inner)).clip(max=1))
    assert len(level.graph.values) == np.count_nonzero(expected)
    assert_allclose(scipy.sparse.csr_array(level.graph[::-1], expected.shape).toarray(), expected)
    assert_allclose(softening * expected.sum(), sums.sum())


def test_a_coarse_graph_with_negative_weights_stays_semidefinite():
    L = networkx.laplacian_matrix(GRAPHS["grid"]).toarray()
    level = Level(rows(np.diag(np.diag(L @ L)) - 1.0 * L @ L)).coarsening.level
    W = scipy.sparse.csr_array(level.graph[::-1], (level.size,) * 2).toarray()
    assert W.min() < 0
    assert np.linalg.eigvalsh(np.diag(W.sum(1)) - W)[0] > -1e-12
