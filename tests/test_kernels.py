"""The fast products against the plain ones, at sizes that do not divide evenly."""

import pytest
import torch

import dcr_lightning as dcr
from dcr_lightning import _dense
from dcr_lightning._sparse import sparse_times
from tests.solver.helpers import close, randn


@pytest.fixture(autouse=True, params=[1, 3, 7])
def threads(request, monkeypatch):
    """Cut the work as for so many threads, and into small slabs."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    monkeypatch.setattr(_dense, "_SLAB", 5000)
    monkeypatch.setattr(_dense, "_LARGE", 1)
    with torch.no_grad():
        yield


@pytest.mark.parametrize("m", [1, 5, 503])
@pytest.mark.parametrize("by_columns", [False, True])
def test_products_with_one_vector(m, by_columns):
    A, x, b, w = randn(m, 41), randn(41), randn(m), randn(m, seed=1).abs()
    A = A.T.contiguous().T if by_columns else A
    close(_dense.times(x, A.T), A @ x)
    close(_dense.times(b, A), b @ A)
    close(_dense.times(b.float(), A.float()), b @ A, 1e-4)
    close(_dense.sums_of_squares(A), A.square().sum(0))
    misfit, pull = _dense.there_and_back(x, A, b, w)
    close(misfit, A @ x - b)
    close(pull, w * (A @ x - b) @ A)


@pytest.mark.parametrize("n", [399, 400, 613])
def test_a_symmetric_product(n):
    A, w = randn(30, n), randn(30, 1)
    close(_dense.symmetric_product(A, w * A), A.T @ (w * A))


@pytest.mark.parametrize("share", [0, 0.1, 1])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
def test_a_product_that_skips_zeros(share, dtype):
    matrix = randn(400, 400) + randn(400, 400).T
    rows = randn(6, 400) * (torch.special.ndtr(randn(6, 400, seed=1)) < share) / 20
    rows[[0, 3, 5]] = 0
    product = sparse_times(rows.to(torch.promote_types(dtype, torch.float32)), matrix.to(dtype))
    close(product, rows @ matrix, 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("weight", [0.0, 1.0, 2.0])
@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_a_bad_entry_of_a_large_matrix_is_named(weight, bad):
    A, weights = randn(500, 300), torch.ones(500)
    A[499, 7], weights[499] = bad, weight
    with pytest.raises(ValueError, match=r"A\[499, 7\] is"):
        dcr.solve(A, randn(500), dcr.Graph.chain(300), weights=weights)


def test_the_laplacian_of_a_batch_that_goes_in_parts():
    graph, x = dcr.Graph.grid(20, 20, jitter=0.5), randn(700, 400)
    product = graph._topology.laplacian_product(graph.edge_weight, x)
    close(product, x @ graph.laplacian().to_dense())
