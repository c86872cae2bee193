"""A sparse Y gives what the same dense one does, and is not made dense on the way."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.autograd import gradcheck, gradgradcheck

import dcr_lightning as dcr
from dcr_lightning._problem.sparse_rows import SparseRows
from tests.solver.helpers import close, randn

GRAPH = dcr.Graph.grid(2, 3)
E, Y, GENES = randn(7, 3).abs(), (randn(6, 7) * 3).round().clamp(min=0), randn(7).abs() + 0.1


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(SparseRows, "dense", lambda _: pytest.fail("Y was made dense"))


def by_nnls(E, Y, weights):
    root = torch.as_tensor(1.0 if weights is None else weights).expand_as(Y).sqrt().ravel().numpy()
    steps = np.subtract(*np.eye(6)[GRAPH.edge_index.numpy()])
    A = np.vstack([root[:, None] * np.kron(np.eye(6), E), np.kron(steps, np.eye(E.shape[1]))])
    x, norm = scipy.optimize.nnls(A, np.r_[root * Y.ravel().numpy(), np.zeros(7 * E.shape[1])])
    return x.reshape(6, -1), norm**2 / 2


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize("weights", [None, GENES * (GENES > 0.5), randn(6, 1).abs()])
@pytest.mark.parametrize(
    "store",
    [
        scipy.sparse.csr_array,
        lambda Y: scipy.sparse.csc_matrix(Y.numpy().astype(np.uint8)),
        scipy.sparse.coo_array,
        torch.Tensor.to_sparse,
    ],
)
def test_agrees_with_scipy(store, weights):
    solution, (x, objective) = (
        dcr.unmix(E, store(Y), GRAPH, weights=weights),
        by_nnls(E, Y, weights),
    )
    close(solution.x, x, 1e-7)
    close(solution.objective, objective)


@pytest.mark.usefixtures("never_dense")
def test_columns_that_repeat_or_are_empty():
    wider = torch.cat([E[:, :1], E, 0 * E[:, :1]], 1)
    solution = dcr.unmix(wider, scipy.sparse.csr_array(Y), GRAPH, weights=GENES)
    close(solution.objective, by_nnls(wider, Y, GENES)[1])


@pytest.mark.usefixtures("never_dense")
def test_gradients():
    places = Y.nonzero().T

    def outputs(E, values, weights, alpha):
        sparse = torch.sparse_coo_tensor(places, values, Y.shape, check_invariants=True)
        solution = dcr.unmix(E, sparse, GRAPH, alpha, weights=weights, tol=1e-13)
        return solution.x, solution.objective

    given = [t.clone().requires_grad_() for t in (E, Y[*places], GENES, GENES[0])]
    assert gradcheck(outputs, given, fast_mode=True)
    layer, stored = dcr.LaplacianUnmixing(GRAPH, tol=1e-13), scipy.sparse.csr_array(Y)
    assert gradgradcheck(lambda E, w: layer(E, stored, w), given[::2], fast_mode=True)


def test_a_weight_of_zero_has_its_slope():
    def total(weights):
        return dcr.unmix(E, Y.to_sparse(), GRAPH, weights=weights).x.sum()

    weights = GENES * (torch.arange(7) > 0)
    slope = (total(weights + 1e-6 * torch.eye(7)[0]) - total(weights)) / 1e-6
    close(torch.autograd.grad(total(weights.requires_grad_()), weights)[0][0], slope.detach(), 1e-3)


@pytest.mark.usefixtures("never_dense")
def test_batches_and_transforms():
    scenes, many, stored = torch.stack([Y, Y.flip(0)]), torch.stack([E, E + 1]), Y.to_sparse()
    found, dense = (dcr.unmix(many[:, None], data, GRAPH) for data in (scenes.to_sparse(), scenes))
    close(found.x, dense.x, 1e-7)
    close(found.objective, dense.objective)
    stored = scipy.sparse.csr_array(Y)
    close(torch.vmap(lambda E: dcr.unmix(E, stored, GRAPH).x)(many), dense.x[:, 0], 1e-7)
    jacobians = (torch.func.jacrev(lambda E, y=y: dcr.unmix(E, y, GRAPH).x)(E) for y in (stored, Y))
    close(*jacobians, 1e-7)


def test_no_entries_and_repeated_ones():
    assert not dcr.unmix(E, scipy.sparse.csr_array(Y.shape), GRAPH).x.any()
    twice = scipy.sparse.csr_array((np.uint8([200, 200]), [1, 1], [0, *[2] * 6]), Y.shape)
    solution = dcr.unmix(E, twice, GRAPH)
    assert twice.nnz == 2
    close(solution.objective, by_nnls(E, 400 * torch.eye(6)[0, :, None] * torch.eye(7)[1], None)[1])


def test_a_stored_nan_needs_a_weight_of_zero():
    gap = scipy.sparse.csr_array(Y.index_fill(1, torch.tensor([2]), torch.nan))
    with pytest.raises(ValueError, match=r"Y\[0, 2\] is nan"):
        dcr.unmix(E, gap, GRAPH)
    for weights in (torch.arange(7) != 2).double(), (torch.arange(7) != 2).double().expand(6, 7):
        close(dcr.unmix(E, gap, GRAPH, weights=weights).x, by_nnls(E, Y, weights)[0], 1e-7)


@pytest.mark.parametrize(
    "use",
    [
        lambda s: s.lam,
        lambda s: dataclasses.replace(s, method="").lam,
        lambda s: dataclasses.asdict(s)["lam"],
        lambda s: pickle.loads(pickle.dumps(s)).lam,
        lambda s: copy.deepcopy(s).lam,
    ],
)
def test_lam_is_made_when_read_from_the_arrays_as_they_were(use):
    given = E.clone(), scipy.sparse.csr_array(Y.float()), GENES.clone()
    solution = dcr.unmix(*given[:2], GRAPH, weights=given[2])
    expected = GENES * (solution.x.double() @ E.T - Y)
    assert "lam=<made when read>" in repr(solution)
    for array in given[0], given[1].data, given[2], solution.x:
        array *= 2
    close(use(solution), expected, 1e-6)
    assert solution.lam is solution.lam
    assert solution.lam.dtype == torch.float32
    assert not hasattr(solution, "lamb")


def test_lam_has_its_gradient_wherever_it_is_first_read():
    own, slopes = E.clone().requires_grad_(), []
    for data in Y, scipy.sparse.csr_array(Y):
        solution = dcr.unmix(own, data, GRAPH, weights=GENES)
        with torch.inference_mode():
            assert solution.lam.shape == Y.shape
        slopes += torch.autograd.grad(solution.lam.square().sum(), own)
    close(*slopes, 1e-7)


@pytest.mark.usefixtures("never_dense")
def test_a_y_of_80_dense_gigabytes():
    rng = np.random.default_rng(0)
    wide = scipy.sparse.random_array((20_000, 500_000), density=1e-5, format="csr", rng=rng)
    flat = torch.ones(500_000, 1, dtype=torch.float64, requires_grad=True)
    weights = rng.random(500_000)
    solution = dcr.unmix(flat, wide, weights=weights)
    means = wide @ weights / weights.sum()
    close(solution.x[:, 0] * 1e6, means * 1e6)
    solution.objective.backward()
    close(flat.grad[:, 0] * 1e6, weights * (means @ means - means @ wide) * 1e6, 1e-7)
