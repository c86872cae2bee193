"""What each part of a preconditioner spares, in iterations, on the way to a true minimum."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse import diags_array, eye_array, kron

import dcr_lightning as dcr
from dcr_lightning._linalg import levels, multigrid
from dcr_lightning._solver import costs
from dcr_lightning._solver.methods import krylov
from dcr_lightning._solver.methods.deflated import Deflated
from dcr_lightning._solver.methods.nodes import Nodes
from tests.solver.helpers import noisy, only, short_blur, waves

SIDE = 96
ORDER = np.random.default_rng(0).permutation(SIDE**2)
GRAPH = dcr.Graph.from_edges(ORDER[dcr.Graph.grid(SIDE, SIDE).edge_index.numpy()])
"""A grid whose nodes the kernels must renumber."""


@pytest.fixture
def solved(monkeypatch, iterations):
    """The iterations for two images with no bounds. The columns of A are in the grid's order."""
    only(monkeypatch, Deflated)
    monkeypatch.setattr(costs, "deflating", lambda *_: np.inf)

    def count(A, alpha, own_edges=False, weights=None):
        b, A = noisy(waves((SIDE, SIDE), 2) @ A.T), A.tocsc()[:, np.argsort(ORDER)]
        weights = np.ones(A.shape[0]) if weights is None else weights
        edges = np.ones((2,) * own_edges + (GRAPH.num_edges,))
        iterations.clear()
        x = dcr.solve(A, b, GRAPH, alpha, weights, lower=-np.inf, edge_weight=edges).x
        gradient = weights * (x.numpy() @ A.T - b) @ A + alpha * (GRAPH.laplacian() @ x.T).T.numpy()
        assert np.linalg.norm(gradient) < 1e-9 * np.linalg.norm(weights * b @ A)
        return sum(iterations)

    return count


def with_hole(width):
    seen = np.ones((SIDE, SIDE))
    seen[9 : 9 + width, 20 : 20 + width] = 0
    return seen.ravel()


def test_softened_levels_spare_iterations_on_a_volume(monkeypatch, iterations):
    only(monkeypatch, Nodes)
    graph, b = dcr.Graph.lattice(40, 40, 40), torch.from_numpy(waves((40, 40, 40), 1)[0])
    seen = torch.from_numpy(np.random.default_rng(0).random(40**3) < 1e-3)
    x, count = dcr.solve(None, b, graph, 1.0, seen).x, sum(iterations)
    assert (seen * (x - b) + graph.laplacian() @ x).abs().max() < 1e-8
    monkeypatch.setattr(levels, "_softened", lambda *_: 1.0)
    dcr.solve(None, b, graph, 1.0, seen)
    assert count < 0.8 * (sum(iterations) - count)


@pytest.mark.parametrize("own_edges", [False, True])
@pytest.mark.parametrize("rows", ["means", "means and heavy points", "differences"])
def test_coarse_levels_learn_how_firmly_the_rows_hold_them(monkeypatch, solved, rows, own_edges):
    mean, step = kron(eye_array(SIDE // 8), np.full((1, 8), 1 / 8)), np.diff(np.eye(SIDE), axis=0)
    points = eye_array(SIDE**2, format="csr")[::701]
    parts, alpha = {
        "means": ([kron(mean, mean)], 0.03),
        "means and heavy points": ([kron(mean, mean), 10 * points], 0.03),
        "differences": ([kron(eye_array(SIDE), step, "csr"), points], 30.0),
    }[rows]
    count = solved(A := scipy.sparse.vstack(parts), alpha, own_edges)
    monkeypatch.setattr(krylov, "gains", lambda *_: iter(()))
    assert count < 0.7 * solved(A, alpha, own_edges)


def test_a_wide_hole_in_a_mask_gets_its_levels_though_it_is_a_small_part(monkeypatch, solved):
    only(monkeypatch, Nodes)
    count = solved(eye_array(SIDE**2), 0.1, weights=with_hole(26))
    monkeypatch.setattr(multigrid, "_WIDE", 99)
    assert count < 0.6 * solved(eye_array(SIDE**2), 0.1, weights=with_hole(26))


@pytest.mark.parametrize("own_edges", [False, True])
@pytest.mark.parametrize("without", ["_sharpening", "_system"])
def test_a_blur_with_a_hole_needs_both_a_cycle_and_the_laplacian(
    monkeypatch, solved, without, own_edges
):
    line = scipy.sparse.csr_array(short_blur(SIDE, 1.5) / 3.7)
    given = kron(line, line), 1e-3, own_edges, with_hole(50)
    count = solved(*given)
    monkeypatch.setattr(Deflated, without, None)
    assert count < 0.7 * solved(*given)


@pytest.mark.usefixtures("either_way")
def test_a_blur_with_a_hole_and_bounds_meets_the_conditions_of_a_minimum(monkeypatch):
    only(monkeypatch, Deflated)
    line, seen = scipy.sparse.csr_array(short_blur(SIDE, 1) / 2.5), with_hole(50)
    A, graph = kron(line, line, "csr"), dcr.Graph.grid(SIDE, SIDE)
    b = noisy(A @ waves((SIDE, SIDE), 1)[0])
    x = dcr.solve(A, b, graph, 2e-3, seen).x
    gradient = (seen * (A @ x.numpy() - b)) @ A + 2e-3 * (graph.laplacian() @ x).numpy()
    assert (x == 0).any()
    assert abs(np.minimum(x.numpy(), gradient)).max() < 1e-8


def with_hubs(n):
    later = np.repeat(np.arange(1, n), 2)
    earlier = (later * np.random.default_rng(0).random(len(later)) ** 4).astype(int)
    return dcr.Graph.from_edges(np.unique([earlier, later], axis=1))


def normalized_root(graph, weight):
    (tails, heads), unit = graph.edge_index.numpy(), eye_array(graph.num_nodes, format="csr")
    root = diags_array(weight**0.5) @ (unit[tails] - unit[heads])
    return root @ diags_array(root.power(2).sum(0) ** -0.5)


@pytest.mark.usefixtures("either_way", "no_elimination")
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("named", [True, False])
def test_sweeps_converge_at_a_hub_whose_edges_outweigh_its_diagonal(monkeypatch, named, channels):
    only(monkeypatch, Nodes)
    graph, rng = with_hubs(1500), np.random.default_rng(1)
    D = normalized_root(graph, np.ones(graph.num_edges))
    E, Y = 1 + rng.random((4, channels)), rng.standard_normal((1500, 4))
    X = dcr.unmix(E, Y, graph, 300.0, penalty="normalized" if named else D).x.numpy()
    gradient = (X @ E.T - Y) @ E + 300 * (D.T @ (D @ X))
    assert X.any()
    assert abs(np.minimum(X, gradient)).max() < 1e-7


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("method", [Nodes, Deflated])
@pytest.mark.parametrize("own_edges", [False, True])
def test_the_normalized_penalty_takes_as_few_iterations_as_the_laplacian(
    monkeypatch, iterations, method, own_edges
):
    only(monkeypatch, method)
    rng, counts = np.random.default_rng(0), {}
    weight = 10 ** rng.uniform(-2, 0, (2,) * own_edges + (GRAPH.num_edges,))
    seen, b = rng.random(SIDE**2) < 0.002, rng.standard_normal((2, SIDE**2))
    given = {"lower": -np.inf, "ridge": 1e-7, "edge_weight": weight}
    for penalty in "laplacian", "normalized":
        iterations.clear()
        x = dcr.solve(None, b, GRAPH, 0.5, seen, penalty=penalty, **given).x.numpy()[-1]
        counts[penalty] = sum(iterations)
    D = normalized_root(GRAPH, np.atleast_2d(weight)[-1])
    assert abs(seen * (x - b[-1]) + 1e-7 * x + 0.5 * (D.T @ (D @ x))).max() < 1e-8
    assert counts["normalized"] <= 1.3 * counts["laplacian"] + 3


def test_no_coarse_level_is_indefinite_under_a_penalty_with_negative_row_sums(monkeypatch):
    D = normalized_root(dcr.Graph.chain(600), 10 ** np.random.default_rng(0).uniform(-1, 0, 599))
    least, below = [], multigrid.System.below

    def watched(system, free):
        coarse, *_ = result = below(system, free)
        units = torch.eye(coarse.level.size, dtype=torch.float64).unsqueeze(-1)
        least.append(torch.linalg.eigvalsh(torch.cat(list(map(coarse.product, units)), 1))[0])
        return result

    only(monkeypatch, Nodes)
    monkeypatch.setattr(multigrid.System, "below", watched)
    dcr.solve(None, np.arange(600.0), None, 1e4, penalty=D, lower=-np.inf)
    assert min(least) > -1e-8
