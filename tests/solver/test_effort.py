"""Work that a solve must spare, in counts of steps and of calls, beside independent answers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve

import dcr_lightning as dcr
from dcr_lightning._linalg import cg
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._solver.methods import descent
from dcr_lightning._solver.methods.deflated import Deflated
from dcr_lightning._solver.methods.dual import Dual
from dcr_lightning._solver.methods.nodes import Nodes
from dcr_lightning._solver.methods.sparse import SparseCholesky
from tests.solver.helpers import noisy, only, randn, relative_error, short_blur, waves


def hessian(A, graph, alpha):
    return A.T @ A + alpha * graph.laplacian().to_dense().numpy()


def by_scipy(A, b, graph, alpha):
    root = np.linalg.cholesky(hessian(A, graph, alpha))
    target = scipy.linalg.solve_triangular(root, b @ A, lower=True)
    return torch.from_numpy(scipy.optimize.nnls(root.T, target, maxiter=10**5)[0])


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_a_batch_does_not_wait_for_its_slowest_face(monkeypatch, iterations, stored):
    only(monkeypatch, Deflated)
    A, graph = np.kron(short_blur(20, 1.5), short_blur(20, 1.5)), dcr.Graph.grid(20, 20)
    b = noisy(waves((20, 20), 24) @ A.T)
    x, hasty = dcr.solve(stored(A), b, graph, 0.01).x, sum(iterations)
    for row in 0, 23:
        assert relative_error(x[row], by_scipy(A, b[row], graph, 0.01)) < 1e-6
    monkeypatch.setattr(cg, "_KEPT_WAITING", 0)
    dcr.solve(stored(A), b, graph, 0.01)
    assert hasty < 0.7 * (sum(iterations) - hasty)


@pytest.mark.parametrize("signed", [False, True])
def test_exchanges_take_conjugate_gradients_out_of_a_jam(monkeypatch, signed):
    """Jammed steps are chaotic, so the faces of several instances are summed."""
    only(monkeypatch, Deflated)
    A = np.kron(short_blur(20, 3)[1::3], short_blur(20, 3)[1::3])
    A, graph = A - signed * A.mean(0), dcr.Graph.grid(20, 20)
    b, faces, prepare = noisy(waves((20, 20), 4) @ A.T), [], Deflated.prepare
    monkeypatch.setattr(Deflated, "prepare", lambda *v: faces.append(1) or prepare(*v))
    x, *_ = [dcr.solve(A, v, graph, 1e-5).x for v in b]
    count = len(faces)
    assert relative_error(x, by_scipy(A, b[0], graph, 1e-5)) < 1e-6
    monkeypatch.setattr(Deflated, "detour", lambda *_: None)
    for v in b:
        dcr.solve(A, v, graph, 1e-5, strict=False)
    assert count < 0.7 * (len(faces) - count)


def test_deflation_keeps_its_pace_where_the_diagonal_far_outweighs_the_rest(monkeypatch):
    """Without bounds, CG should end in about as many iterations as there are unknowns."""
    only(monkeypatch, Deflated)
    A, graph, used = (
        np.kron(short_blur(20, 3)[1::3], short_blur(20, 3)[1::3]),
        dcr.Graph.grid(20, 20),
        [],
    )
    b, solve = noisy(A @ waves((20, 20), 1)[0]), cg.conjugate_gradient
    monkeypatch.setattr(
        descent, "conjugate_gradient", lambda *v: used.append(((r := solve(*v))[2], v[4])) or r
    )
    x = dcr.solve(A, b, graph, 1e-5, lower=-np.inf).x
    expected = np.linalg.solve(hessian(A, graph, 1e-5), b @ A)
    assert relative_error(x, torch.from_numpy(expected)) < 1e-6
    assert 0 < sum(count for count, deflate in used if deflate) < 400


def test_an_operator_gets_its_batch_as_contiguous_rows(monkeypatch):
    only(monkeypatch, Deflated)
    A, graph = torch.from_numpy(short_blur(60, 1)), dcr.Graph.lattice(60)
    b = torch.from_numpy(noisy(waves((60,), 9)))

    def product(x):
        return x.view(-1).view(-1, 60) @ A

    x = dcr.solve(dcr.Operator(product, product, A.shape), b, graph, 0.1).x
    assert relative_error(x[8], by_scipy(A.numpy(), b[8].numpy(), graph, 0.1)) < 1e-6


def test_a_large_face_earns_more_iterations_before_a_dense_factor():
    A, graph = np.random.default_rng(0).standard_normal((300, 2000)), dcr.Graph.lattice(10, 10, 20)
    b = noisy((waves((10, 10, 20), 6) + 0.2) @ A.T)
    s = dcr.solve(A, b, graph, 3.0)
    assert s.method == "cg"
    gradient = s.x.numpy() @ hessian(A, graph, 3.0) - b @ A
    assert abs(np.minimum(s.x.numpy(), gradient)).max() < 1e-9 * abs(b @ A).max()


def test_a_sweep_of_alpha_under_a_dense_matrix_goes_straight_to_its_factors():
    A, graph, alphas = short_blur(500, 40), dcr.Graph.chain(500), np.geomspace(1e-2, 1e2, 12)
    b = noisy(A @ waves((500,), 1)[0])
    s = dcr.solve(A, b, graph, alphas)
    assert s.method == "active-set"
    for x, alpha in zip(s.x[::5], alphas[::5], strict=True):
        assert relative_error(x, by_scipy(A, b, graph, alpha)) < 1e-6


@pytest.mark.parametrize("method", [Deflated, Nodes])
def test_instances_iterate_with_those_of_like_smoothing(monkeypatch, method):
    only(monkeypatch, method)
    line = scipy.sparse.csr_array(short_blur(70, 0.5) if method is Deflated else np.eye(70))
    A, graph = scipy.sparse.kron(line, line, "csr"), dcr.Graph.grid(70, 70)
    alphas, built, build = [1e3, 1e-2, 0, 2e3, 2e-2, 5e2, 1e-2], [], method.__init__

    def spy(own, quadratic):
        built.append(quadratic.alpha.flatten().tolist())
        build(own, quadratic)

    monkeypatch.setattr(method, "__init__", spy)
    b = torch.from_numpy(noisy(waves((70, 70), 7) @ A.T - 0.2)).requires_grad_()
    x = dcr.solve(A, b, graph, alphas).x
    groups = [[0], [1e-2, 2e-2, 1e-2], [1e3, 2e3, 5e2]]
    assert [group for group in built if group in groups] == groups
    built.clear()
    x.backward(v := randn(7, 70 * 70))
    assert not built
    laplacian = scipy.sparse.csr_array(graph.laplacian().to_dense().numpy())
    for i, own in enumerate(x.detach().numpy()):
        H, q, free = A.T @ A + alphas[i] * laplacian, b[i].detach().numpy() @ A, own > 0
        exact, u = spsolve(H[free][:, free], np.c_[q, v[i]][free]).T
        np.testing.assert_allclose(own[free], exact, atol=1e-6)
        assert (H @ own - q)[~free].min(initial=0) > -1e-6
        np.testing.assert_allclose(b.grad[i], A[:, free] @ u, atol=1e-6)


@pytest.mark.parametrize("alpha", [1, 1e-5])
@pytest.mark.parametrize(("step", "parts"), [(1, 1), (7, 1), (2, 3)])
def test_a_series_needs_no_search_for_an_order(monkeypatch, alpha, step, parts):
    """Its nodes are shuffled, a row is empty, and the chain may be in parts that the rows join."""
    only(monkeypatch, SparseCholesky)
    n, found, search = 300, [], Ordering.pattern.func
    monkeypatch.setattr(Ordering, "pattern", property(lambda o: found.append(o.size) or search(o)))
    A, names = short_blur(n, 3)[::step], np.random.default_rng(0).permutation(n)
    A[5], tails = 0, np.flatnonzero(np.diff(np.arange(n) * parts // n) == 0)
    b, graph = noisy(A @ waves((n,), 1)[0]), dcr.Graph.from_edges(names[[tails, tails + 1]])
    A = A[:, names.argsort()]
    x = dcr.solve(scipy.sparse.csr_array(A), b, graph, alpha).x
    assert relative_error(x, by_scipy(A, b, graph, alpha)) < 1e-6
    assert parts > 1 or n + len(A) not in found


def test_an_image_keeps_an_order_with_less_fill_than_a_band():
    graph, n = dcr.Graph.grid(60, 60), 3600
    edges = graph.edge_index.numpy()
    pairs, depth = np.c_[edges, [edges[0], n + edges[1]]], np.indices((60, 60)).sum(0).ravel()
    faces = Ordering(pairs, 2 * n).faces_with_rows(np.zeros(n, int), depth)
    ones = np.ones(2 * n)
    factor = faces.factor(np.zeros(pairs.shape[1]), ones, ones > 0, ones)
    assert len(factor.lower.values) < 40 * n


@pytest.mark.parametrize("channels", [1, 3])
def test_exchanges_take_multigrid_out_of_a_jam_on_an_obstacle(monkeypatch, channels):
    """The graph falls apart, and the bound is nearly all that holds some of its parts."""
    only(monkeypatch, Nodes)
    n, rng = 3000, np.random.default_rng(0)
    edges = dcr.Graph.knn(rng.random((n, 3)), 2).edge_index
    graph = dcr.Graph.from_edges(edges, 10 ** rng.uniform(-3, 0, edges.shape[1]))
    E, Y = 1 + rng.random((4, channels)), 10 * rng.standard_normal((n, 4))
    seen, lower = 1e-9 + (rng.random((n, 1)) < 0.05), rng.standard_normal((n, 1))
    options = {"weights": seen, "lower": lower, "max_iter": 40}
    X = dcr.unmix(E, Y, graph, 0.3, **options).x.numpy()
    gradient = (seen * (X @ E.T - Y)) @ E + 0.3 * graph.laplacian().to_dense().numpy() @ X
    assert abs(np.minimum(X - lower, gradient)).max() < 1e-8
    monkeypatch.setattr(Nodes, "detour", lambda *_: None)
    with pytest.raises(dcr.ConvergenceError):
        dcr.unmix(E, Y, graph, 0.3, **options)


@pytest.mark.parametrize("dimensions", [5, 8, 12])
def test_multigrid_takes_few_iterations_among_many_neighbours(iterations, dimensions):
    n, rng = 20_000, np.random.default_rng(0)
    label, seen = rng.integers(5, size=n), 1.0 * (np.arange(n) < 40)
    points = 1.5 * rng.standard_normal((5, dimensions))[label] + rng.normal(size=(n, dimensions))
    graph, b = dcr.Graph.knn(points, 10), np.eye(5)[label].T * seen
    x = dcr.solve(None, b, graph, 0.01, seen).x
    assert 0 < sum(iterations) < 20
    gradient = seen * (x.numpy() - b) + 0.01 * (graph.laplacian() @ x.T).T.numpy()
    assert abs(gradient).max() < 1e-9
    np.testing.assert_allclose(x.sum(0), 1, rtol=1e-6)


@pytest.mark.parametrize("exchanges", [True, False])
def test_a_jammed_dual_method_makes_exchanges_or_gives_way(monkeypatch, exchanges):
    """Other devices make none. Jammed steps are chaotic, so several instances are taken."""
    A, graph = short_blur(400, 10)[10::20], dcr.Graph.chain(400)
    b, exact = noisy(waves((400,), 6) @ A.T), dcr.PseudoinverseLayer.exact(graph)
    if not exchanges:
        monkeypatch.setattr(Dual, "detour", lambda *_: None)
    found = [dcr.solve(A, v, graph, 1e-6, pseudoinverse=exact) for v in b]
    for solution, v in zip(found, b, strict=True):
        assert relative_error(solution.x, by_scipy(A, v, graph, 1e-6)) < 1e-6
    assert all(solution.method == "dual" for solution in found) == exchanges
    assert max(solution.iterations for solution in found) < (50 if exchanges else 600)
