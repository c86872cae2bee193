"""The guess for a large batch, and the Laplacian as a preconditioner."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import dcr_lightning as dcr
from dcr_lightning._linalg import sharpening
from dcr_lightning._linalg.splitting import Splitting
from dcr_lightning._solver import plan
from dcr_lightning._solver.methods import grounding, krylov
from tests.solver.helpers import no_factors, randn, relative_error


@pytest.mark.parametrize("upper", [np.inf, 0.8])
def test_a_guessed_batch_is_exact(upper, monkeypatch):
    rng, sizes, guess = np.random.default_rng(0), [], Splitting.guess
    monkeypatch.setattr(
        Splitting, "guess", lambda s, q, *rest: sizes.append(len(q)) or guess(s, q, *rest)
    )
    A = rng.random((96, 60))
    b = rng.random((300, 60)) * (rng.random((300, 60)) < 0.4) @ A.T
    b += 0.1 * rng.standard_normal(b.shape)
    x = dcr.solve(A, b, upper=upper).x
    assert sizes[-1] == 300
    for row in range(0, 300, 10):
        expected = scipy.optimize.lsq_linear(A, b[row], (0, upper), "bvls", tol=1e-14).x
        assert_allclose(x[row], expected, atol=1e-8)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (6, 16), (7, 17), (23, 50)])
def test_splitting_tends_to_each_instances_own_solution(n, count):
    """The sizes fill a panel and a bundle, or leave a part of one."""
    rng = np.random.default_rng(n)
    A, b = rng.standard_normal((3 * n, n)), rng.standard_normal((count, 3 * n))
    A *= 10 ** rng.uniform(-2, 2, n)
    lower, upper = np.where(np.arange(n) % 3, 0, -np.inf)[None], rng.uniform(0.1, 1, (count, n))
    H = torch.from_numpy(A.T @ A)
    x = Splitting(H, torch.linalg.cholesky(H).diagonal()).guess(b @ A, lower, upper, 200)
    assert ((lower <= x) & (x <= upper)).all()
    for guess, target, top in zip(x, b, upper, strict=True):
        expected = scipy.optimize.lsq_linear(A, target, (lower[0], top), "bvls", tol=1e-14).x
        assert_allclose(A @ guess, A @ expected, atol=1e-4)


def test_a_blur_takes_fewer_products_with_the_laplacians_help(monkeypatch):
    line = scipy.sparse.csr_array(scipy.ndimage.gaussian_filter1d(np.eye(40), 1.0))
    blur, products = torch.from_numpy(scipy.sparse.kron(line, line).toarray()), []
    A = dcr.Operator(lambda x: products.append(1) or x @ blur.T, lambda y: y @ blur, blur.shape)
    graph, b = dcr.Graph.grid(40, 40), blur @ (2 + randn(1600).abs())
    monkeypatch.setattr(plan.costs, "dense", lambda *_: np.inf)
    helped, count = dcr.solve(A, b, graph, 1e-3, lower=-np.inf), len(products)
    monkeypatch.setattr(sharpening, "best_shifts", lambda *_: None)
    products.clear()
    dcr.solve(A, b, graph, 1e-3, lower=-np.inf)
    assert helped.method == "cg"
    assert count < 0.8 * len(products)
    H = blur.T @ blur + 1e-3 * graph.laplacian().to_dense()
    assert relative_error(helped.x, torch.linalg.solve(H, blur.T @ b)) < 1e-6


def test_a_blur_of_points_takes_fewer_products_with_light_edges_at_the_border(monkeypatch):
    rng, products = np.random.default_rng(0), []
    line = scipy.sparse.csr_array(scipy.ndimage.gaussian_filter1d(np.eye(64), 1.0))
    blur, graph = scipy.sparse.kron(line, line, "csr"), dcr.Graph.grid(64, 64)
    b = blur @ (30.0 * (rng.random(64**2) < 0.01)) + 0.01 * rng.standard_normal(64**2)
    product = krylov.Krylov.product
    monkeypatch.setattr(krylov.Krylov, "product", lambda *v: products.append(1) or product(*v))
    no_factors(monkeypatch)
    x, count = dcr.solve(blur, b, graph, 1e-4).x, len(products)
    monkeypatch.setattr(sharpening, "_BORDER", 1.0)
    products.clear()
    dcr.solve(blur, b, graph, 1e-4)
    assert count < 0.8 * len(products)
    gradient = blur.T @ (blur @ x.numpy() - b) + 1e-4 * (graph.laplacian() @ x).numpy()
    assert np.abs(np.minimum(x.numpy(), gradient)).max() < 1e-8


@pytest.mark.parametrize(
    ("rows", "alpha", "level", "hardly_any_or_all"), [(500, 10.0, 0, 1e-2), (200, 0.1, 2, 1e9)]
)
def test_long_rows_take_fewer_products_with_a_part_of_their_diagonal(
    monkeypatch, rows, alpha, level, hardly_any_or_all
):
    rng, product = np.random.default_rng(0), krylov.Krylov.product
    u, v = np.indices((64, 64)).reshape(2, -1) - 31.5
    angle, offset = rng.uniform(0, np.pi, (rows, 1)), rng.uniform(-16, 16, (rows, 1))
    A = scipy.sparse.csr_array((2 - abs(u * np.cos(angle) + v * np.sin(angle) - offset)).clip(0))
    b, graph = A @ (level + np.sin(u / 9) * np.cos(v / 7)).clip(0), dcr.Graph.grid(64, 64)
    products, most = [], np.inf

    def counted(method, vector):
        products.append(1)
        if len(products) > most:
            raise TimeoutError
        return product(method, vector)

    monkeypatch.setattr(krylov.Krylov, "product", counted)
    no_factors(monkeypatch)
    monkeypatch.setattr(plan.costs, "deflating", lambda *_: np.inf)
    x = dcr.solve(A, b, graph, alpha).x
    gradient = A.T @ (A @ x.numpy() - b) + alpha * (graph.laplacian() @ x).numpy()
    if not level:  # Only an image with zeros may rest on the bound.
        gradient = np.where(x > 0, gradient, gradient.clip(max=0))
    assert np.linalg.norm(gradient) < 1e-9 * np.linalg.norm(A.T @ b)
    most = 1.5 * len(products)
    monkeypatch.setattr(grounding, "_HELD_PER_ROW", hardly_any_or_all)
    products.clear()
    with pytest.raises(TimeoutError):
        dcr.solve(A, b, graph, alpha)
