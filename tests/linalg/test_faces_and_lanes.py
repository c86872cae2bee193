"""Factors of a block, and the kernels for a few right-hand sides, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve_triangular

import dcr_lightning as dcr
from dcr_lightning._linalg import sweeps
from dcr_lightning._linalg.face_factor import FaceFactors
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._linalg.products import Csr, as_indices
from dcr_lightning._linalg.vectors import HostSpace, dot

GRAPH = dcr.Graph.grid(12, 12, jitter=0.5)
L = scipy.sparse.csr_array(GRAPH.laplacian().to_dense().numpy())


@pytest.mark.parametrize("share", [0.0, 0.5, 0.9, 1.0])
def test_a_block_of_a_quasi_definite_matrix(share):
    rng, A = np.random.default_rng(0), scipy.sparse.random_array((6, 144), density=0.3, rng=0)
    eye = scipy.sparse.eye_array
    matrix = scipy.sparse.block_array([[L @ L + eye(144), A.T], [A, -eye(6)]])
    upper, inside = scipy.sparse.triu(matrix, 1, "coo"), rng.random(150) < share
    pairs = np.stack(upper.coords)
    faces = FaceFactors(pairs, Ordering(pairs, 150).pattern[2])
    sides = rng.standard_normal((1, 150))
    expected = sides[0].copy()
    expected[inside] = np.linalg.solve(matrix.toarray()[inside][:, inside], expected[inside])
    factor = faces.factor(upper.data, matrix.diagonal(), inside, np.full(150, -np.inf))
    factor.solve(sides, np.array([0]))
    assert_allclose(sides[0], expected, atol=1e-12)


def test_a_bundle_is_four_factors():
    rng, pairs = np.random.default_rng(0), GRAPH.edge_index.numpy()
    faces = FaceFactors(pairs, Ordering(pairs, 144).pattern[2])
    entries, diagonal = -rng.random((pairs.shape[1], 4)), 4 + rng.random((144, 4))
    for inside in rng.random((2, 144)) < 0.8:
        given = rng.standard_normal((144, 4))
        sides = given[None].copy()
        faces.factor(entries, diagonal, inside, 0 * diagonal).solve(sides, np.array([0]))
        for place in range(4):
            matrix = np.diag(diagonal[:, place])
            matrix[*pairs] = matrix[*pairs[::-1]] = entries[:, place]
            assert_allclose(
                matrix[inside][:, inside] @ sides[0, inside, place], given[inside, place]
            )


def test_only_a_pivot_that_vanishes_is_raised():
    pairs = np.array([[0, 1], [1, 2]])
    factor = FaceFactors(pairs, np.arange(3)).factor(
        -np.ones(2), np.array([1.0, 2, 1]), np.ones(3, bool), np.full(3, 1e-9)
    )
    assert factor.pivots.tolist() == [1, 1, 1e-9]


@pytest.mark.parametrize("lanes", [1, 2, 3, 4, 5, 8, 9, 17, 19, 20, 33, 300])
def test_products_and_sweeps(lanes):
    x, ground = torch.from_numpy(np.random.default_rng(lanes).random((2, 144, lanes)))
    frame = Frame(GRAPH._topology.adjacency, lanes, 1, True)
    assert frame.adjacency.order is None
    system = frame.scalar_system(frame.level(GRAPH.edge_weight), ground.T)
    assert_allclose(system.product(x), L @ x.numpy() + (ground * x).numpy())
    swept = system.smoother(x > 0)(x, None)
    for lane in range(lanes):
        lower = scipy.sparse.tril(L + scipy.sparse.diags_array(ground[:, lane].numpy()), 0, "csr")
        assert_allclose(swept[:, lane], spsolve_triangular(lower, x[:, lane].numpy()))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("lanes", [1, 3, 18])
def test_a_cycle_restricts_the_true_residual_of_a_sweep_in_chunks(monkeypatch, lanes, shared):
    monkeypatch.setattr(sweeps, "SHARED_WORK", 1)
    rng = np.random.default_rng(lanes)
    r, ground = torch.from_numpy(rng.random((2, 144, lanes)))
    ground = ground[:, :1].expand(-1, lanes) if shared else ground
    frame = Frame(GRAPH._topology.adjacency, lanes, 1, True)
    system = frame.scalar_system(frame.level(GRAPH.edge_weight), ground.T)
    free = torch.from_numpy(rng.random(system.ground.shape) < 0.8)
    share = free * torch.from_numpy(rng.random(free.shape))
    x, coarse = system.halves(free, share).down(r)
    left = (share * (r - ground * x - torch.from_numpy(L @ x.numpy()))).numpy()
    expected = np.zeros(coarse.shape)
    np.add.at(expected, system.level.coarsening.parent, left)
    assert system.ground.shape[1] == (1 if shared else lanes)
    assert_allclose(coarse, expected, atol=1e-13)


@pytest.mark.parametrize("lanes", [1, 3, 21, 300])
def test_a_sweep_measures_its_move_in_each_lane(lanes):
    rng, frame = np.random.default_rng(0), Frame(GRAPH._topology.adjacency, lanes, 1, lanes=True)
    ground, q, before = rng.random((3, GRAPH.num_nodes, lanes))
    system = frame.scalar_system(frame.level(GRAPH.edge_weight), torch.from_numpy(ground.T))
    x, bounds = before.copy(), (np.zeros((1, 1)), np.ones((1, 1)))
    squares = system.relaxer(q, bounds)(x, 1.25, 1, np.ones(lanes, bool))
    diagonal = ground + L.diagonal()[:, None] / 1.25
    assert_allclose(squares, (diagonal * (x - before) ** 2).sum(0))
    assert squares.min() > 0


@pytest.mark.parametrize("lanes", [3, 600])
def test_sweeps_in_one_call_are_those_in_several_for_the_wanted_lanes(lanes):
    rng, frame = np.random.default_rng(0), Frame(GRAPH._topology.adjacency, lanes, 1, lanes=True)
    ground, q, before = rng.random((3, GRAPH.num_nodes, lanes))
    system = frame.scalar_system(frame.level(GRAPH.edge_weight), torch.from_numpy(ground.T))
    sweep = system.relaxer(q, (np.zeros((1, 1)), np.ones((1, 1))))
    x, expected, wanted = before.copy(), before.copy(), np.arange(lanes) % 500 == 0
    squares = sweep(x, 1.25, 3, wanted)
    last = [sweep(expected, 1.25, 1, np.ones(lanes, bool)) for _ in range(3)][-1]
    skipped = (x == before).all(0)
    assert not skipped[wanted].any()
    assert skipped.sum() >= lanes // 2 * (lanes > 128)
    assert_allclose(x[:, ~skipped], expected[:, ~skipped])
    assert_allclose(squares, last * ~skipped)


@pytest.mark.parametrize(("reach", "chunks"), [(50, 64), (700, 8), (1500, 4)])
def test_chunks_of_one_colour_share_no_edge_and_are_as_long_as_the_edges(reach, chunks):
    rng, n = np.random.default_rng(0), 6400
    first = rng.integers(n - reach, size=5 * n)
    ends = first, first + rng.integers(1, reach, size=5 * n)
    matrix = scipy.sparse.csr_array((np.ones(5 * n), ends), (n, n))
    matrix += matrix.T
    graph = Csr(as_indices(matrix.indptr), as_indices(matrix.indices), matrix.data)
    length, colours = sweeps._chunks(graph, 64)
    left, right = (end // length for end in ends)
    assert (colours[left] != colours[right])[left != right].all()
    assert (len(colours), colours.max()) == (chunks, 1)


@pytest.mark.parametrize("side_by_side", [True, False])
@pytest.mark.parametrize("shape", [(70_003, 3), (3000, 70), (5, 300), (1, 4), (700, 1)], ids=str)
def test_rows_in_one_pass(shape, side_by_side):
    left, right, third = torch.from_numpy(np.random.default_rng(0).random((3, *shape))).mT
    left = left if side_by_side else left.contiguous()
    factors, space = dot(left, right), HostSpace(left)
    assert_allclose(factors, (left * right).sum(1, keepdim=True))
    expected, (u, v, w) = left + factors * right, map(space.rows, (left, right, third))
    squares = space.add_and_dot(u, space.numbers(factors), v, w, squared=True)
    assert_allclose(space.tensor(u), expected)
    assert_allclose(squares, (expected * third).square().sum(1, keepdim=True))
