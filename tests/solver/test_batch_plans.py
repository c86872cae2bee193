"""The routes of a batch that shares A. Most here deconvolve under a sparse one."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import lsq_linear

import dcr_lightning as dcr
from dcr_lightning._linalg.face_factor import FaceFactors
from dcr_lightning._solver.methods import active_set
from tests.solver.helpers import hessian, only, randn, relative_error, scipy_solution, short_blur

N, COUNT, ALPHA = 500, 64, 1e-2
GRAPH, A = dcr.Graph.chain(N), torch.from_numpy(short_blur(N, 3.0))
SPARSE = sparse.csr_array(A.numpy())
SPIKES = (randn(COUNT, N) - 2).clamp(min=0)


def readings(x):
    return x @ A.T + 1e-3 * randn(COUNT, N, seed=1).abs()


@pytest.fixture
def factors(monkeypatch):
    """An entry for each sparse factor that is made."""
    made, factor = [], FaceFactors.factor
    monkeypatch.setattr(FaceFactors, "factor", lambda *a: made.append(1) or factor(*a))
    return made


@pytest.mark.parametrize(("offset", "expected"), [(0.0, 1), (-0.01, 0)], ids=["positive", "signed"])
def test_spikes_are_not_searched_for_with_a_factor_for_each_face(factors, offset, expected):
    b = (readings(SPIKES) + offset).requires_grad_()
    x, v = dcr.solve(SPARSE, b, GRAPH, ALPHA).x, randn(COUNT, N, seed=2)
    x.backward(v)
    assert len(factors) == expected
    for i in 0, COUNT - 1:
        assert relative_error(x[i], scipy_solution(A, b[i].detach(), GRAPH, ALPHA)) < 1e-7
        free = x[i] > 0
        u = torch.linalg.solve(hessian(A, GRAPH, ALPHA)[free][:, free], v[i, free])
        assert relative_error(b.grad[i], A[:, free] @ u) < 1e-7


@pytest.mark.parametrize(
    "given",
    [{}, {"lower": -1.0}, {"lower": -np.inf}, {"upper": 9.0}, {"x0": SPIKES}],
    ids=["default", "negative", "unbounded", "upper", "warm"],
)
def test_one_factor_serves_all_where_no_bound_binds(factors, given):
    b = readings(SPIKES + 1)
    s = dcr.solve(SPARSE, b, GRAPH, ALPHA, **given)
    assert (s.method, len(factors)) == ("sparse-cholesky", 1)
    assert relative_error(s.x, torch.linalg.solve(hessian(A, GRAPH, ALPHA), (b @ A).T).T) < 1e-8


def test_the_factor_goes_on_where_few_bounds_bind():
    b = readings(SPIKES + 1)
    b[5] = readings(SPIKES + (torch.arange(N) > 40))[5]
    s = dcr.solve(SPARSE, b, GRAPH, ALPHA)
    assert s.method == "sparse-cholesky"
    assert (s.x[5] == 0).any()
    assert relative_error(s.x[5], scipy_solution(A, b[5], GRAPH, ALPHA)) < 1e-7


@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (-np.inf, 2.2), (0, 2.2)])
def test_a_batch_that_is_solved_in_its_multipliers_is_refined_in_them(monkeypatch, lower, upper):
    """A positive A has one huge singular value, so the first answer misses the tolerance.

    Between two bounds the first face may be wrong too, and then H itself has to serve.
    """
    n, graph, matrices, run = 400, dcr.Graph.grid(20, 20), [], active_set.run_kernel
    only(monkeypatch, active_set.ActiveSet)
    monkeypatch.setattr(active_set, "run_kernel", lambda *a: matrices.append(a[0]) or run(*a))
    positive = torch.from_numpy(np.random.default_rng(0).random((360, n)))
    b = (1 + randn(16, n) / 2) @ positive.T
    s = dcr.solve(positive, b, graph, 0.01, lower=lower, upper=upper)
    H = hessian(positive, graph, 0.01)
    inverses = [relative_error(G @ H, torch.eye(n)) < 1e-6 for G in matrices]
    assert inverses[:2] == [True, True]
    assert all(inverses) == (upper - lower == np.inf)
    assert (s.x == lower).any() == (lower > -np.inf)
    assert (s.x == upper).any() == (upper < np.inf)
    stacked = np.linalg.cholesky(H.numpy())
    for i in 0, 15:
        target = np.linalg.solve(stacked, (b[i] @ positive).numpy())
        expected = lsq_linear(stacked.T, target, (lower, upper), "bvls", tol=1e-14).x
        assert relative_error(s.x[i], torch.from_numpy(expected)) < 1e-8
