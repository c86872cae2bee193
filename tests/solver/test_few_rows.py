"""A few smooth or long rows: their border beside a sparse factor, and the ways out of a jam."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import dcr_lightning as dcr
from benchmarks.sweep import few_rows
from dcr_lightning._linalg.border import BorderedFactor
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._solver.methods import descent, sparse
from tests.solver.helpers import only, randn, relative_error


@pytest.fixture
def factors(monkeypatch):
    """Makes the sparse factor the whole plan, and lists the faces that it factors."""
    faces, factor = [], sparse.SparseCholesky._factor
    only(monkeypatch, sparse.SparseCholesky)
    monkeypatch.setattr(
        sparse.SparseCholesky, "_factor", lambda *given: faces.append(given[2]) or factor(*given)
    )
    return faces


def stations(side, m, count=1):
    rng, places = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1).T / side
    A = (1 + cdist(rng.random((m, 2)), places, "sqeuclidean") / 0.1**2) ** -1.5
    b = np.sin(9 * rng.random((count, 2)) @ places.T).clip(0) @ A.T
    return A, b + 0.05 * b.std() * rng.standard_normal(b.shape), dcr.Graph.grid(side, side)


def wide_chords(side=140, m=60, width=8):
    """A, b and the edges of a grid."""
    rng, (u, v) = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1) - side / 2
    angle, offset = rng.uniform(0, np.pi, (m, 1)), side * rng.uniform(-0.4, 0.4, (m, 1))
    A = (1 - abs(u * np.cos(angle) + v * np.sin(angle) - offset) / width).clip(0)
    b = A @ (np.sin(u / 15) * np.cos(v / 20)).clip(0)
    b += 0.01 * b.std() * rng.standard_normal(m)
    return A, b, dcr.Graph.grid(side, side).edge_index.numpy()


def in_the_dual(A, b, edges, alpha, free, levels):
    """The minimiser on `free` and the columns of `levels`, and its gradient."""
    W = scipy.sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (len(free),) * 2)
    L = scipy.sparse.csgraph.laplacian(W + W.T).tocsc()
    spread, sums = np.zeros(A.T.shape), A @ levels
    spread[free] = scipy.sparse.linalg.splu(L[free][:, free]).solve(A.T[free])
    system = np.block([[A @ spread + alpha * np.eye(len(b)), sums], [sums.T, 0 * sums.T @ sums]])
    y, c = np.split(np.linalg.solve(system, np.r_[b, 0 * sums[0]]), [len(b)])
    x = spread @ y + levels @ c
    return x, alpha * (L @ x - y @ A)


@pytest.mark.parametrize(("alpha", "parts"), [(1e-7, 1), (1e-5, 2)])
def test_the_last_pivot_of_a_component_waits_for_the_rows(factors, alpha, parts):
    A, b, edges = wide_chords()
    part = np.arange(n := A.shape[1]) * parts // n
    edges, levels = edges[:, np.equal(*part[edges])], np.eye(parts)[part]
    graph, stored = dcr.Graph.from_edges(edges), scipy.sparse.csr_array(A)
    s = dcr.solve(stored, b, graph, alpha, lower=-np.inf, max_iter=8)
    expected, _ = in_the_dual(A, b, edges, alpha, np.diff(part, prepend=-1) == 0, levels)
    assert s.error < 1e-6
    assert relative_error(s.x, torch.from_numpy(expected)) < 1e-6


def test_faint_multipliers_do_not_put_a_right_answer_in_doubt(factors):
    A, b, edges = wide_chords()
    s = dcr.solve(scipy.sparse.csr_array(A), b, dcr.Graph.from_edges(edges), 1e-3)
    free = s.x.numpy() > 0
    expected, mu = in_the_dual(A, b, edges, 1e-3, free, np.zeros((len(free), 0)))
    assert expected[free].min() > 0
    assert mu[~free].min() > 0
    assert s.error < 1e-6
    assert relative_error(s.x, torch.from_numpy(expected)) < 1e-6


@pytest.mark.parametrize("m", [1, 7, 70])
@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_a_bordered_factor_solves_its_block(m, share):
    """On the whole graph K is singular, and has two components."""
    rng, edges = np.random.default_rng(m), dcr.Graph.grid(5, 6).edge_index.numpy()
    graph = dcr.Graph.from_edges(np.c_[edges, edges + 30] if m > 1 else edges)
    K, n = graph.laplacian().to_dense().numpy(), graph.num_nodes
    columns, scales, inside = rng.random((n, m)), rng.random(m), rng.random(n) < share
    factor = Ordering(graph.edge_index.numpy(), n).faces.factor(
        -np.ones(graph.num_edges), K.diagonal().copy(), inside, np.full(n, 1e-13)
    )
    sides, rows = rng.standard_normal((3, n + m)), np.array([0, 2])
    B, expected = (columns * scales)[inside].T, sides.copy()
    for row in expected[::2]:
        row[:n][inside] = np.linalg.solve(
            K[np.ix_(inside, inside)] + B.T @ B, row[:n][inside] + row[n:] @ B
        )
    BorderedFactor(factor, columns, scales).solve(sides, rows)
    assert_allclose(sides, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("alpha", [1, 1e-4])
@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_a_constant_does_not_swamp_the_rows_of_a_positive_matrix(factors, stored, alpha):
    A, b, graph = stations(100, 60)
    if stored is not np.asarray:
        A[A < 0.02] = 0
    s = dcr.solve(stored(A), b[0], graph, alpha, lower=-np.inf, max_iter=4)
    assert len(factors) == 1
    gradient = (A @ s.x.numpy() - b[0]) @ A + alpha * (graph.laplacian() @ s.x).numpy()
    assert abs(gradient).max() < 1e-10 * abs(b @ A).max()


@pytest.mark.parametrize(
    ("alpha", "lower", "upper", "left_out"),
    [
        (1e-3, 0, np.inf, "detour"),
        (1e-3, -0.1, 0.9, "detour"),
        (1e-7, 0, np.inf, "_JAMMED"),
        (1e-7, 0.1, 0.8, "_JAMMED"),
        (1e-7, -np.inf, 0.7, "_JAMMED"),
    ],
)
def test_a_detour_spares_factors(monkeypatch, factors, alpha, lower, upper, left_out):
    A, b, graph = stations(20, 40, count=2)
    # Jammed steps are chaotic: a last digit of b can halve their number. So several are summed.
    shaken = [b * (1 + k * np.finfo(float).eps) for k in range(4)]
    x, *_ = [dcr.solve(A, v, graph, alpha, lower=lower, upper=upper).x for v in shaken]
    count, (tails, heads) = len(factors), graph.edge_index
    stacked = np.r_[A, alpha**0.5 * (np.eye(400)[tails] - np.eye(400)[heads])]
    root, target = np.split(np.linalg.qr(np.c_[stacked, np.r_[b[1], 0 * tails]], "r"), [400], 1)
    expected = scipy.optimize.lsq_linear(root, target[:, 0], (lower, upper), "bvls", 1e-15).x
    assert relative_error(x[1], torch.from_numpy(expected)) < 1e-6
    if left_out == "detour":
        monkeypatch.setattr(sparse.SparseCholesky, "detour", lambda *_: None)
    else:
        monkeypatch.setattr(sparse, "_JAMMED", np.inf)
    factors.clear()
    for v in shaken:
        dcr.solve(A, v, graph, alpha, lower=lower, upper=upper, max_iter=count // 2, strict=False)
    assert count < 0.75 * len(factors)


@pytest.mark.parametrize("filling", [np.nan, 0, 1e3])
def test_a_bad_detour_costs_only_time(monkeypatch, factors, filling):
    A, b, graph = stations(20, 40)
    expected, taken = dcr.solve(A, b, graph, 1e-3).x, []
    monkeypatch.setattr(
        descent, "exchanged", lambda *given: taken.append(1) or torch.full_like(given[-2], filling)
    )
    assert relative_error(dcr.solve(A, b, graph, 1e-3).x, expected) < 1e-7
    assert taken


def test_pins_and_unreached_nodes_stay_through_both_detours(monkeypatch, factors):
    A, b, graph = stations(20, 40)
    A, graph = np.c_[A, np.zeros(40)], dcr.Graph.from_edges(graph.edge_index, num_nodes=401)
    pinned, central, guess = randn(401) > 2, [], sparse.central_guess
    bounds = {
        "lower": 0.3 * pinned.double(),
        "upper": torch.where(pinned, 0.3 * pinned.double(), np.inf),
    }
    monkeypatch.setattr(sparse, "central_guess", lambda *v: central.append(1) or guess(*v))
    with pytest.warns(match="no observation reaches"):
        s = dcr.solve(A, b[0], graph, 1e-7, **bounds)
    assert central
    assert (s.x[pinned] == 0.3).all()
    assert s.x[400] == 0


@pytest.mark.parametrize("seed", [187, 576, *range(6)])
def test_a_slice_of_the_sweep(seed):
    assert few_rows.judge(seed).right
