"""Products with AᵀWA that pass over the columns of a sparse A that do not count."""

import numpy as np
import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg.sparse_gram import SparseGram
from dcr_lightning._problem.design import as_design
from tests.solver.helpers import close, no_factors, randn


def gram_of(m, n, density, weights):
    A = scipy.sparse.random_array((m, n), density=density, rng=0, format="csr")
    A = A.multiply(np.arange(n) % 7 > 0).multiply(np.arange(m)[:, None] % 5 > 0).tocsr()
    A.eliminate_zeros()
    return A, as_design(A, n, weights).gram_multiplier(weights)


@pytest.mark.parametrize("density", [0.01, 0.3])
@pytest.mark.parametrize(("count", "own_weights"), [(1, False), (1, True), (3, False), (3, True)])
def test_short_and_long_rows_agree_with_scipy(density, count, own_weights):
    weights = (randn(count, 301) if own_weights else randn(301)).abs()
    (A, gram), v = gram_of(301, 997, density, weights), randn(count, 997).clamp(min=0)
    close(gram(v), (weights.numpy() * (v.numpy() @ A.T)) @ A)


def test_a_face_has_its_own_product_if_it_leaves_out_much():
    weights, free = randn(700).abs(), randn(1, 3000) > 0.5
    (A, gram), v = gram_of(700, 3000, 0.3, weights), randn(1, 3000, seed=1)
    expected = (weights.numpy() * ((v * free).numpy() @ A.T)) @ A * free.numpy()
    close(gram.on(free)(v), expected)
    assert not gram.on(torch.zeros_like(free))(v).any()
    assert gram.on(randn(1, 3000) > -1) is None
    assert gram.on(free.expand(2, -1)) is None


def test_a_solve_and_its_gradient_on_such_faces(monkeypatch):
    A = scipy.sparse.random_array((600, 2500), density=0.3, rng=0, format="csr")
    graph, narrow, on = dcr.Graph.grid(50, 50), [], SparseGram.on
    b = torch.from_numpy(A @ (randn(2500) - 1).clamp(min=0).numpy()).requires_grad_()
    monkeypatch.setattr(SparseGram, "on", lambda *given: narrow.append(on(*given)) or narrow[-1])
    no_factors(monkeypatch)
    x = dcr.solve(A, b, graph, 0.1).x
    x.backward(v := randn(2500, seed=1))
    assert sum(map(callable, narrow)) > 2
    A, x = torch.from_numpy(A.toarray()), x.detach()
    H, free = A.T @ A + 0.1 * graph.laplacian().to_dense(), x > 0
    close(x[free], torch.linalg.solve(H[free][:, free], (b.detach() @ A)[free]), 1e-6)
    assert (H @ x - b @ A)[~free].min() > -1e-6
    close(b.grad, A[:, free] @ torch.linalg.solve(H[free][:, free], v[free]), 1e-6)
