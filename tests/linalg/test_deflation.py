"""The exact solve on aggregates, and `cg` with it."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist

import dcr_lightning as dcr
from dcr_lightning._linalg.deflation import Deflation, Products, Terms
from dcr_lightning._linalg.products import Csr, as_indices, times
from dcr_lightning._solver import costs
from dcr_lightning._solver.methods import descent
from tests.solver.helpers import close, hessian, no_factors, randn

GRAPH = dcr.Graph.grid(6, 7)
AGGREGATE = np.r_[np.arange(40) // 3, -1, -1]


def deflation_of(A, sparse, weights, edge_weight, excess, free):
    if sparse:
        columns = scipy.sparse.csc_array(A.numpy())
        A = Csr(as_indices(columns.indptr), as_indices(columns.indices), columns.data)
    terms = Terms(A, weights, GRAPH.edge_index.numpy(), edge_weight, excess)
    return Deflation.of(terms, AGGREGATE, free)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("count", "m"), [(1, 1), (1, 23), (3, 10)])
def test_it_is_the_galerkin_correction_on_each_face(sparse, count, m):
    A, weights = randn(m, 42).clamp(min=0), randn(count, m).abs()
    edge_weight, excess = randn(count, GRAPH.num_edges).exp(), randn(42).clamp(min=0)
    free = randn(count, 42) > torch.linspace(-0.5, 1, count)[:, None]
    incidence = torch.eye(42).double()[GRAPH.edge_index].diff(dim=0)[0]
    rest = incidence.T * edge_weight[:, None] @ incidence + excess.diag()
    products = Products(lambda v: v @ A.T, lambda y: y @ A, lambda v: (v[:, None] @ rest)[:, 0])
    start, r = randn(count, 42, seed=1) * free, randn(count, 42, seed=2)
    v = start.clone()
    image = deflation_of(A, sparse, weights, edge_weight, excess, free)(products, v, r)
    for i, H in enumerate(A.T * weights[:, None] @ A + rest):
        Z = (torch.from_numpy(AGGREGATE)[:, None] == torch.arange(14)) & free[i, :, None]
        Z = Z[:, Z.any(0)].double()
        expected = start[i] + Z @ torch.linalg.solve(Z.T @ H @ Z, Z.T @ (r[i] - H @ start[i]))
        close(v[i], expected)
        close(image[i], H @ expected)


@pytest.mark.parametrize("sparse", [False, True])
def test_there_is_none_on_an_empty_or_singular_space(sparse):
    A, ones, free = randn(5, 42), torch.ones(GRAPH.num_edges).double(), torch.ones(1, 42) > 0
    parts = A, sparse, ones[:5]
    assert deflation_of(*parts, ones, 0 * A[0], free) is not None
    assert deflation_of(*parts, ones, 0 * A[0], ~free) is None
    assert deflation_of(*parts, 1e-14 * ones, 0 * A[0], free) is None


@pytest.mark.parametrize("rows", [1, 403, 1001])
def test_one_signal_times_a_transposed_matrix(rows):
    matrix, v = randn(rows, 2000), randn(1, 2000)
    close(times(v, matrix.T), v.numpy() @ matrix.numpy().T)


def stations(rng, places):
    return (1 + cdist(rng.random((150, 2)), places, "sqeuclidean") / 0.1**2) ** -1.5


def rays(rng, places):
    left, right = rng.random((2, 250, 1))
    return (1 - 20 * abs(left + (right - left) * places[:, 0] - places[:, 1])).clip(0)


def noise(rng, places):
    return 1.0 * (rng.random((300, len(places))) < 0.5)


@pytest.fixture
def iterations(monkeypatch):
    """With no factor to fall back on: those of each call of CG, and whether it deflated."""
    calls, solve = [], descent.conjugate_gradient

    def counted(*given):
        calls.append(((result := solve(*given))[2], given[-1] is not None))
        return result

    monkeypatch.setattr(descent, "conjugate_gradient", counted)
    no_factors(monkeypatch)
    return calls


def drawn(design, count):
    rng, places = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1).T / 39
    A = torch.from_numpy(design(rng, places))
    b = torch.from_numpy(np.sin(9 * rng.random((count, 2)) @ places.T).clip(0)) @ A.T
    return A, b + 0.01 * b.std() * randn(*b.shape), dcr.Graph.grid(40, 40)


@pytest.mark.parametrize(
    ("design", "count", "options"),
    [
        (stations, 1, {}),
        (stations, 3, {"weights": randn(3, 150).abs()}),
        (stations, 1, {"lower": -np.inf}),
        (rays, 1, {}),
        (rays, 2, {"upper": 0.8}),
    ],
)
def test_a_smooth_matrix_takes_fewer_iterations(monkeypatch, iterations, design, count, options):
    A, b, graph = drawn(design, count)
    given = A.to_sparse() if design is rays else A
    x = dcr.solve(given, b.requires_grad_(), graph, 0.1, **options).x
    deflated = sum(used for used, _ in iterations)
    x.backward(v := randn(count, 1600))
    assert iterations[-1][1]
    lower, upper = options.get("lower", 0), options.get("upper", np.inf)
    for i, own in enumerate(x.detach()):
        weights = options["weights"][i] if "weights" in options else torch.ones(len(A))
        H, free = hessian(A, graph, 0.1, weights), (lower < own) & (own < upper)
        g = H @ own - (weights * b[i].detach()) @ A
        error, u = torch.linalg.solve(H[free][:, free], torch.stack([g, v[i]], 1)[free]).T
        assert error.norm() < 1e-6 * own.norm()
        assert (g[own == lower] > -1e-7).all()
        assert (g[own == upper] < 1e-7).all()
        close(b.grad[i], weights * (A[:, free] @ u), 1e-6)
    monkeypatch.setattr(costs, "deflating", lambda *_: np.inf)
    iterations.clear()
    dcr.solve(given, b.detach(), graph, 0.1, **options)
    assert deflated < 0.6 * sum(used for used, _ in iterations)


def test_wide_footprints_are_deflated_though_the_laplacian_sharpens_them(monkeypatch, iterations):
    rng, places = np.random.default_rng(0), np.indices((80, 80)).reshape(2, -1).T
    A = scipy.sparse.csr_array((1 - cdist(rng.uniform(0, 80, (1300, 2)), places) / 14).clip(0))
    b, graph = A @ np.sin(places @ [0.1, 0.07]).clip(0), dcr.Graph.grid(80, 80)
    b += 0.01 * b.std() * rng.standard_normal(len(b))
    x, deflated = dcr.solve(A, b, graph, 0.5).x.numpy(), sum(used for used, _ in iterations)
    gradient = A.T @ (A @ x - b) + 0.5 * (graph.laplacian() @ torch.from_numpy(x)).numpy()
    assert abs(np.minimum(x, gradient)).max() < 1e-6
    monkeypatch.setattr(costs, "deflating", lambda *_: np.inf)
    iterations.clear()
    dcr.solve(A, b, graph, 0.5)
    assert deflated < 0.3 * sum(used for used, _ in iterations)


def test_a_positive_matrix_of_noise_is_not_deflated(iterations):
    assert dcr.solve(*drawn(noise, 1), 1.0).converged.all()
    assert not any(deflated for _, deflated in iterations)


def test_a_singular_coarse_problem_is_given_up(iterations, monkeypatch):
    A, b, graph = drawn(stations, 1)
    expected, tried = dcr.solve(A, b, graph, 0.1).x, []
    monkeypatch.setattr(Deflation, "of", lambda *_: tried.append(1))
    close(dcr.solve(A, b, graph, 0.1).x, expected, 1e-6)
    assert tried == [1]
