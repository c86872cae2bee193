"""The guess for a large batch, and the Laplacian as a preconditioner."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import dcr_lightning as dcr
from dcr_lightning._linalg.splitting import Splitting
from dcr_lightning._solver import plan
from dcr_lightning._solver.methods import krylov
from tests.solver.helpers import randn, relative_error


@pytest.mark.parametrize("upper", [np.inf, 0.8])
def test_a_guessed_batch_is_exact(upper, monkeypatch):
    rng, sizes, guess = np.random.default_rng(0), [], Splitting.guess
    monkeypatch.setattr(
        Splitting, "guess", lambda s, q, *bounds: sizes.append(len(q)) or guess(s, q, *bounds)
    )
    A = rng.random((96, 60))
    b = rng.random((300, 60)) * (rng.random((300, 60)) < 0.4) @ A.T
    b += 0.1 * rng.standard_normal(b.shape)
    x = dcr.solve(A, b, upper=upper).x
    assert sizes[-1] == 300
    for row in range(0, 300, 10):
        expected = scipy.optimize.lsq_linear(A, b[row], (0, upper), "bvls", tol=1e-14).x
        assert_allclose(x[row], expected, atol=1e-8)


def test_a_blur_takes_fewer_products_with_the_laplacians_help(monkeypatch):
    line = scipy.sparse.csr_array(scipy.ndimage.gaussian_filter1d(np.eye(40), 1.0))
    blur, products = torch.from_numpy(scipy.sparse.kron(line, line).toarray()), []
    A = dcr.Operator(lambda x: products.append(1) or x @ blur.T, lambda y: y @ blur, blur.shape)
    graph, b = dcr.Graph.grid(40, 40), blur @ (2 + randn(1600).abs())
    monkeypatch.setattr(plan.costs, "dense", lambda _: np.inf)
    helped, count = dcr.solve(A, b, graph, 1e-3, lower=-np.inf), len(products)
    monkeypatch.setattr(krylov, "best_shifts", lambda *_: None)
    products.clear()
    dcr.solve(A, b, graph, 1e-3, lower=-np.inf)
    assert helped.method == "cg"
    assert count < 0.8 * len(products)
    H = blur.T @ blur + 1e-3 * graph.laplacian().to_dense()
    assert relative_error(helped.x, torch.linalg.solve(H, blur.T @ b)) < 1e-6
