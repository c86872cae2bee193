"""The shortcut for one small problem gives what the driver gives, or stands aside."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import dcr_lightning as dcr
from dcr_lightning._solver import small
from tests.solver.helpers import blur, close, randn, relative_error, scipy_solution

GRAPH = dcr.Graph.grid(4, 5, jitter=0.5)


def instance(seed=0):
    return {
        "A": randn(30, 20, seed=seed) * randn(20, seed=seed).exp(),
        "b": randn(30, seed=seed),
        "alpha": torch.tensor(0.7).double(),
        "weights": randn(30, seed=seed + 1).add(1).clamp(min=0),
        "l1": torch.tensor(0.1).double(),
        "edge_weight": GRAPH.edge_weight.clone(),
    }


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("mostly", ["zero", "positive"])
def test_every_field_matches_the_driver(seed, mostly):
    given = instance(seed)
    given["b"] = given["b"] + given["A"] @ (randn(20, seed=seed) + (-1 if mostly == "zero" else 1))
    given["b"][given["weights"] == 0] = torch.nan
    quick, driven = (dcr.solve(graph=GRAPH, max_iter=limit, **given) for limit in (None, 100))
    assert (quick.method, driven.method) == ("nnls", "cholesky")
    assert torch.equal(quick.x == 0, driven.x == 0)
    for name in ("x", "lam", "mu", "objective", "kkt_residual", "converged"):
        close(getattr(quick, name), getattr(driven, name), 1e-10)
        assert getattr(quick, name).dtype == getattr(driven, name).dtype


def test_its_residual_is_that_of_the_problem(monkeypatch):
    exact = small._minimizer
    monkeypatch.setattr(small, "_minimizer", lambda *args: 1.001 * exact(*args))
    given = instance()
    del given["edge_weight"]
    s = dcr.solve(graph=GRAPH, tol=0.1, **given)
    assert s.method == "nnls"
    assert s.kkt_residual > 1e-4
    close(s.kkt_residual, dcr.Problem(graph=GRAPH, **given).kkt_residual(s.x), 1e-12)


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_failure_of_scipy_falls_to_the_driver(monkeypatch, fault):
    def nnls(matrix, target):
        if fault == "raises":
            raise RuntimeError("Maximum number of iterations reached.")
        return np.ones_like(target), 0.0

    monkeypatch.setattr(small, "nnls", nnls)
    A, b = randn(30, 20), randn(30)
    s = dcr.solve(A, b, GRAPH)
    assert s.method == "cholesky"
    assert relative_error(s.x, scipy_solution(A, b, GRAPH)) < 1e-10


def test_an_ill_conditioned_problem_is_left_to_the_driver():
    assert "nnls" not in dcr.solve(blur(20, 2), randn(20) + 1, GRAPH, 1e-8).method


@pytest.mark.parametrize("name", instance())
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, -1e-9])
@pytest.mark.parametrize("observed", [True, False])
def test_bad_values_are_still_refused(name, bad, observed):
    given = instance()
    given["weights"][0] = float(observed)
    given[name].view(-1)[0] = bad
    allowed = name in ("A", "b") and bad == -1e-9
    if allowed or (name == "b" and np.isnan(bad) and not observed):
        assert dcr.solve(graph=GRAPH, **given).method == "nnls"
    else:
        with pytest.raises(ValueError, match=f"^{name}"):
            dcr.solve(graph=GRAPH, **given)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_squares_out_of_range_are_still_refused(size):
    with pytest.raises(ValueError, match="beyond the range"):
        dcr.solve(randn(30, 20), size * randn(30), GRAPH)


@pytest.mark.parametrize("lead", [(), (1,), (1, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("storage", ["dense", "sparse", "identity"])
def test_shapes_dtypes_and_storages(lead, dtype, storage):
    A = torch.eye(20).double() if storage == "identity" else randn(30, 20)
    b = randn(len(A)).to(dtype)
    given = {"dense": A.expand(*lead, -1, -1), "sparse": A.to_sparse(), "identity": None}[storage]
    s = dcr.solve(given, b, GRAPH, alpha=torch.ones(lead))
    assert s.method == "nnls"
    assert (s.x.shape, s.x.dtype, s.lam.shape) == ((*lead, 20), dtype, (*lead, len(A)))
    assert s.objective.shape == s.iterations.shape == s.converged.shape == lead
    error = relative_error(s.x.double(), scipy_solution(A, b.double(), GRAPH))
    assert error < max(1e-12, torch.finfo(dtype).eps)


def test_solves_on_many_threads_leave_the_blas_as_it_was():
    A, graph = randn(150, 100), dcr.Graph.chain(100)
    dcr.solve(A, randn(150), graph)
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda b: dcr.solve(A, b, graph), randn(100, 150)))
    assert {s.method for s in solutions} == {"nnls"}
    assert threadpool_info() == before


def test_gradients_match_the_driver_with_missing_readings():
    def gradients(max_iter):
        given = instance()
        given["b"][given["weights"] == 0] = torch.nan
        leaves = [value.requires_grad_() for value in given.values()]
        s = dcr.solve(graph=GRAPH, max_iter=max_iter, **given)
        return s.method, torch.autograd.grad(s.x @ randn(20) + s.objective, leaves)

    (quick, ours), (driven, theirs) = gradients(None), gradients(100)
    assert (quick, driven) == ("nnls", "cholesky")
    for one, other in zip(ours, theirs, strict=True):
        close(one, other)
