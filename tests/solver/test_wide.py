"""Far fewer rows than unknowns: the working set, and `cg` with the rows in its preconditioner."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import dcr_lightning as dcr
from benchmarks.sweep import wide
from dcr_lightning._solver import adjoint, costs, driver, single
from dcr_lightning._solver.methods import descent, working_set
from dcr_lightning._solver.methods.active_set import ActiveSet
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.lumped import Lumped
from dcr_lightning._solver.methods.sparse import SparseCholesky
from dcr_lightning._solver.methods.working_set import WorkingSet
from dcr_lightning._solver.plan import Stage
from tests.solver.helpers import only, randn, relative_error, scipy_solution
from tests.solver.test_terms import PENALTIES, compare, drawn, measurements, sparse_solve

either_storage = pytest.mark.parametrize("stored", [torch.clone, torch.Tensor.to_sparse])


@pytest.fixture
def visited(monkeypatch):
    """The classes of the methods that have run, in order."""
    found, rounds = [], driver._rounds
    monkeypatch.setattr(driver, "_rounds", lambda *v: found.append(v[1].method) or rounds(*v))
    return found


def planned(monkeypatch, *stages):
    monkeypatch.setattr(single, "_LARGEST", 0)
    monkeypatch.setattr(driver, "plan", lambda *_: stages)


def few_causes(m, n, count=1, noise=0.01):
    A, truth = randn(m, n) / m**0.5, (randn(count, n) > 2.5) * (1 + randn(count, n, seed=1).abs())
    return A, truth @ A.T + noise * randn(count, m), truth


def block_means(side, factor=4):
    mean = scipy.sparse.kron(scipy.sparse.eye(side // factor), np.full((1, factor), 1 / factor))
    A = scipy.sparse.csr_array(scipy.sparse.kron(scipy.sparse.kron(mean, mean), mean))
    places = np.indices((side,) * 3).reshape(3, -1).T / side
    return A, A @ np.sin(places @ [9, 5, 3]).clip(0), dcr.Graph.lattice(side, side, side)


def violation(A, b, graph, alpha, x, l1=0.0):
    """Of the KKT conditions, beside the size of Aᵀb."""
    smoothing = alpha * (graph.laplacian() @ x).numpy()
    gradient = (A @ x.numpy() - b) @ A + smoothing + l1
    return abs(np.minimum(x.numpy(), gradient)).max() / abs(b @ A).max()


@either_storage
def test_a_working_set_gives_values_and_gradients(monkeypatch, stored):
    planned(monkeypatch, Stage(WorkingSet, (math.inf,)))
    monkeypatch.setattr(adjoint, "plan", lambda *_: pytest.fail("the forward method was not kept"))
    (A, b, _), graph = few_causes(40, 400, count=3), dcr.Graph.grid(20, 20)
    weights, alpha = randn(3, 40).abs() + 0.1, randn(3).abs() / 50
    s = dcr.solve(stored(A), b.requires_grad_(), graph, alpha, weights, l1=0.02)
    (gradient,) = torch.autograd.grad(s.x.sum(), b)
    for i, (own, w) in enumerate(zip(b.detach(), weights, strict=True)):
        x = scipy_solution(A, own, graph, alpha[i], w, 0.02)
        free, H = x > 1e-12, A.T @ (w[:, None] * A) + alpha[i] * graph.laplacian().to_dense()
        assert relative_error(s.x[i], x) < 1e-7
        expected = w * (A[:, free] @ torch.linalg.inv(H[free][:, free]).sum(1))
        assert relative_error(gradient[i], expected) < 1e-7


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_working_set_takes_every_term(monkeypatch, penalty):
    planned(monkeypatch, Stage(WorkingSet, (math.inf,)))
    monkeypatch.setattr(costs, "shared_hessian", lambda _: math.inf)
    monkeypatch.setattr(working_set, "_NEWCOMERS", 2)
    for seed, (bounds, ridge) in enumerate([("pins", True), ("box", False)]):
        graph, terms = drawn(penalty, bounds, ridge, (12,), seed)
        compare(sparse_solve, *measurements(False, seed), graph, terms, shared=ridge)


def test_a_working_set_keeps_to_max_iter(monkeypatch):
    planned(monkeypatch, Stage(WorkingSet, (math.inf,)))
    A, b, _ = few_causes(40, 400)
    early = [dcr.solve(A, b, None, l1=0.02, max_iter=k, strict=False) for k in range(3)]
    assert [(int(s.iterations), bool(s.converged)) for s in early] == [(k, False) for k in range(3)]
    assert early[0].objective > early[1].objective > early[2].objective


def test_a_set_that_takes_too_long_leaves_the_rest_of_the_batch(monkeypatch, visited):
    planned(monkeypatch, Stage(WorkingSet, (1e7,)), Stage(ActiveSet))
    monkeypatch.setattr(costs, "shared_hessian", lambda _: math.inf)
    (A, b, _), graph = few_causes(40, 400, count=3), dcr.Graph.grid(20, 20)
    l1, sizes, build = torch.tensor([0.05, 1e-6, 0.05]).double(), [], ActiveSet.__init__
    monkeypatch.setattr(ActiveSet, "__init__", lambda m, q: sizes.append(len(q.b)) or build(m, q))
    s = dcr.solve(A, b, graph, 0.01, l1=l1)
    assert (visited, sizes) == ([WorkingSet, ActiveSet], [2])
    for x, own, weight in zip(s.x, b, l1, strict=True):
        assert relative_error(x, scipy_solution(A, own, graph, 0.01, l1=weight)) < 1e-7


def test_a_large_batch_of_sparse_answers_goes_on_with_the_whole_hessian(visited):
    A, b, _ = few_causes(100, 1000, count=300)
    x = dcr.solve(A, b, None, l1=0.1).x
    assert visited == [WorkingSet, ActiveSet]
    assert torch.minimum(x, (x @ A.T - b) @ A + 0.1).abs().max() < 1e-10


def test_differences_between_neighbours_do_not_widen_the_cuts(visited):
    graph = dcr.Graph.grid(150, 150)
    nodes = scipy.sparse.eye_array(graph.num_nodes, format="csr")
    tails, heads = graph.edge_index.numpy()
    A = scipy.sparse.vstack([nodes[tails] - nodes[heads], nodes[:1]]).tocsr()
    b = A @ (2 + np.sin(np.arange(graph.num_nodes) / 3000))
    x = dcr.solve(A, b, graph, 1e-3).x
    assert visited[-1] is SparseCholesky
    assert violation(A, b, graph, 1e-3, x) < 1e-10


def test_rows_within_the_leaves_of_a_star_get_no_factor(visited):
    n = 6000
    A = scipy.sparse.random_array((2 * n, n), density=5 / n, rng=0, format="csr")
    b, graph = randn(2 * n).numpy(), dcr.Graph.from_edges([[0] * (n - 1), list(range(1, n))])
    x = dcr.solve(A, b, graph, 1e-2).x
    assert SparseCholesky not in visited
    assert violation(A, b, graph, 1e-2, x) < 1e-9


def test_a_network_lasso_needs_only_the_working_set(visited):
    (A, b, _), graph = few_causes(100, 4096), dcr.Graph.lattice(16, 16, 16)
    x = dcr.solve(A, b[0], graph, 1e-3, l1=0.1).x
    assert visited == [WorkingSet]
    assert violation(A.numpy(), b[0].numpy(), graph, 1e-3, x, 0.1) < 1e-10


def test_a_wide_matrix_with_no_graph_agrees_with_scipy(visited):
    A = randn(100, 3000).abs()
    b = A[:, :10].sum(1) + randn(100)
    x = dcr.solve(A, b, None).x
    assert visited[0] is WorkingSet
    assert relative_error(x, torch.from_numpy(scipy.optimize.nnls(A, b)[0])) < 1e-7


def test_one_exact_fit_of_many_is_not_reported_as_the_only_one(visited):
    A, b = randn(30, 3000), randn(30)
    s = dcr.solve(A, b, None)
    assert visited[0] is WorkingSet
    assert relative_error(A @ s.x, b) < 1e-10
    assert s.error > 1


def test_with_the_rows_in_the_preconditioner_a_smaller_alpha_costs_little_more(monkeypatch):
    (A, b, graph), used, cg = block_means(16), [], descent.conjugate_gradient
    monkeypatch.setattr(descent, "conjugate_gradient", lambda *v: used.append(r := cg(*v)) or r)

    def iterations(method, alpha):
        only(monkeypatch, method)
        used.clear()
        assert violation(A, b, graph, alpha, dcr.solve(A, b, graph, alpha).x) < 1e-10
        return sum(result[2] for result in used)

    assert iterations(Lumped, 1e-7) < 2 * iterations(Lumped, 1e-5)
    assert iterations(Lumped, 1e-7) < iterations(Krylov, 1e-7) / 3


def test_a_volume_from_block_means_needs_no_factor_of_the_graph(visited):
    A, b, graph = block_means(24)
    s = dcr.solve(A, b, graph, 1e-9)
    assert visited[-1] is Lumped
    assert s.error < 1e-6
    assert violation(A, b, graph, 1e-9, s.x) < 1e-12


@pytest.mark.parametrize("first", [Stage(Lumped), Stage(WorkingSet, (math.inf,))])
def test_what_they_cannot_certify_goes_on_to_a_factor(monkeypatch, visited, first):
    planned(monkeypatch, first, Stage(SparseCholesky))
    monkeypatch.setattr(first.method, "solve_face", lambda _, free, v, *rest: 0 * v)
    A, b, graph = block_means(8)
    assert dcr.solve(A, b, graph, 1e-13).error < 1e-6
    assert visited == [first.method, SparseCholesky]


@pytest.mark.parametrize("seed", range(12))
def test_a_slice_of_the_sweep(seed):
    assert wide.judge(seed).right
