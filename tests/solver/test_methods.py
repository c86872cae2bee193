"""The contract that every method keeps when it is the only one, and the choice among them."""

import subprocess
import sys
from functools import partial

import pytest
import torch

import dcr_lightning as dcr
from benchmarks import sweep
from dcr_lightning._linalg import cholesky
from dcr_lightning._problem.design import as_design
from dcr_lightning._solver import adjoint, driver, run
from dcr_lightning._solver.methods import bordered, direct, half, inverse
from dcr_lightning._solver.methods.banded import Banded
from dcr_lightning._solver.methods.base import Step
from dcr_lightning._solver.methods.dual import Dual
from dcr_lightning._solver.methods.half import HalfKrylov
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.sparse import GraphKrylov, LatticeKrylov
from dcr_lightning._solver.plan import Stage
from tests.solver.helpers import blur, close, hessian, randn, relative_error, scipy_solution

GRAPH = dcr.Graph.from_edges(dcr.Graph.grid(4, 5).edge_index, num_nodes=21)  # One node alone.
INVERSE = torch.linalg.pinv(GRAPH.laplacian().to_dense())


def banded(quadratic):
    design = as_design(quadratic.design.dense().to_sparse(), 21, quadratic.b)
    return Banded(quadratic, design, width=20)


STAGES = {
    "cholesky": Stage(direct.Direct),
    "banded": Stage(banded),
    "inverse": Stage(inverse.Inverse),
    "dual": Stage(partial(Dual, pseudoinverse=INVERSE)),
    "cg": Stage(partial(Krylov, limit=200, dtype=torch.float32)),
    "approx-chol": Stage(partial(GraphKrylov, limit=200)),
    "multigrid": Stage(partial(LatticeKrylov, limit=200)),
    "safeguard(cholesky)": Stage(direct.Direct, safeguard=True),
    "safeguard(banded)": Stage(banded, safeguard=True),
    "safeguard(cg)": Stage(partial(Krylov, limit=200), safeguard=True),
    "safeguard(approx-chol)": Stage(partial(GraphKrylov, limit=200), safeguard=True),
}


@pytest.fixture(params=STAGES)
def method(request, monkeypatch):
    monkeypatch.setattr(driver, "plan", lambda *_: [STAGES[request.param]])
    monkeypatch.setattr(adjoint, "plan", lambda *_: pytest.fail("the forward method was not kept"))
    return request.param


def instances(shared):
    A, weights, alpha = randn(4, 30, 21) / 5, randn(4, 30).clamp(min=0), randn(4).abs() + 0.5
    b = randn(4, 30) * torch.tensor([[1], [1e-3], [1e3], [1]])
    return (A[0], b, alpha[0], weights[0]) if shared else (A, b, alpha, weights)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("sparse", [True, False])
def test_values_multipliers_and_gradients(method, shared, sparse):
    A, b, alpha, weights = instances(shared)
    A = A[0] if "banded" in method and not shared else A
    b.requires_grad_()
    s = dcr.solve(A.to_sparse() if sparse else A, b, GRAPH, alpha, weights, l1=1e-5)
    assert s.method == method
    v = randn(4, 21)
    (gradient,) = torch.autograd.grad((s.x * v).sum(), b)
    for i, own_b in enumerate(b.detach()):
        own_A, own_alpha, w = (
            (A, alpha, weights) if shared else (A.expand(4, 30, 21)[i], alpha[i], weights[i])
        )
        x, H = (
            scipy_solution(own_A, own_b, GRAPH, own_alpha, w, 1e-5),
            hessian(own_A, GRAPH, own_alpha, w),
        )
        free, size = x > 1e-12 * x.max(), own_b.norm()
        assert 0 < free.sum() < 21
        assert relative_error(s.x[i], x) < 1e-7
        assert torch.equal(s.x[i] > 0, free)
        close(s.lam[i] / size, w * (own_A @ x - own_b) / size, 1e-7)
        close(s.mu[i] / size, (H @ x - own_A.T @ (w * own_b) + 1e-5) / size, 1e-7)
        close(
            gradient[i],
            w * (own_A[:, free] @ torch.linalg.solve(H[free][:, free], v[i, free])),
            1e-7,
        )


def test_warm_starts(method):
    A, b, alpha, weights = instances(shared=True)
    cold = dcr.solve(A, b, GRAPH, alpha, weights)
    assert not dcr.solve(A, b, GRAPH, alpha, weights, x0=cold.x).iterations.any()
    for x0 in (1.01 * cold.x, 1e3 * randn(21)):
        assert relative_error(dcr.solve(A, b, GRAPH, alpha, weights, x0=x0).x, cold.x) < 1e-7


@pytest.mark.parametrize("max_iter", [0, 1])
def test_running_out_of_iterations_is_reported(method, max_iter, monkeypatch):
    monkeypatch.setattr(inverse, "_SWEEPS", 0)  # With a good first face, one step would do.
    A, b, alpha, weights = instances(shared=True)
    s = dcr.solve(A, b, GRAPH, alpha, weights, max_iter=max_iter, strict=False)
    assert not s.converged.any()
    assert (s.iterations == max_iter).all()
    assert s.x.min() >= 0
    close(s.kkt_residual, dcr.Problem(A, b, GRAPH, alpha, weights).kkt_residual(s.x))


def test_inputs_are_left_alone(method):
    given = (*instances(shared=True), randn(4, 21))
    A, b, alpha, weights, x0 = copies = [t.clone() for t in given]
    dcr.solve(A, b, GRAPH, alpha, weights, x0=x0)
    assert all(map(torch.equal, given, copies))


def test_a_batch_too_large_for_one_stack_goes_in_parts(monkeypatch):
    expected = [dcr.solve(A, b, GRAPH, *rest).x for A, b, *rest in map(instances, (True, False))]
    monkeypatch.setattr(direct, "MAX_ENTRIES", 3 * 21**2)
    monkeypatch.setattr(bordered, "_CACHED_ENTRIES", 1)
    for (A, b, *rest), x in zip(map(instances, (True, False)), expected, strict=True):
        assert relative_error(dcr.solve(A, b, GRAPH, *rest).x, x) < 1e-10


def test_mostly_zero_solutions_are_factored_on_their_support():
    graph, A, b = dcr.Graph.chain(80), randn(120, 80), randn(3, 120)
    s = dcr.solve(A, b[0], graph, l1=5.0, max_iter=50)
    assert s.method == "cholesky"
    assert s.x.count_nonzero() < 40
    assert relative_error(s.x, scipy_solution(A, b[0], graph, l1=5.0)) < 1e-9


def test_the_backward_pass_makes_no_new_factor(monkeypatch):
    monkeypatch.setattr(driver, "plan", lambda *_: [STAGES["cholesky"]])
    A, b, alpha, weights = instances(shared=False)
    x = dcr.solve(A, b.requires_grad_(), GRAPH, alpha, weights).x
    monkeypatch.setattr(cholesky, "factorize", lambda _: pytest.fail("factorised again"))
    assert torch.autograd.grad(x.sum(), b)[0].any()


def test_a_bad_backward_solve_is_caught_and_redone(monkeypatch):
    A, b, alpha, weights = instances(shared=False)
    x = dcr.solve(A, b.requires_grad_(), GRAPH, alpha, weights).x
    (expected,) = torch.autograd.grad(x.sum(), b, retain_graph=True)
    monkeypatch.setattr(cholesky, "substitute", lambda factor, rhs: rhs)
    close(torch.autograd.grad(x.sum(), b)[0], expected)


@pytest.mark.parametrize(
    ("m", "batch", "expected"), [(450, 1, "cg"), (450, 8, "inverse"), (20, 1, "dual")]
)
def test_the_method_follows_the_structure(m, batch, expected):
    graph, A = dcr.Graph.grid(15, 20), randn(m, 300) / m**0.5
    b = (randn(batch, 300) + 1).clamp(min=0) @ A.T
    s = dcr.solve(A, b, graph)
    assert s.method == expected
    assert relative_error(s.x[0], scipy_solution(A, b[0], graph)) < 1e-7


@pytest.mark.parametrize("units", [0, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_float16_products_reach_float64_accuracy(monkeypatch, units, weighted):
    monkeypatch.setattr(HalfKrylov, "suits", lambda _: True)
    monkeypatch.setattr(half, "_BLOCK", 300 * 64)
    graph, A = dcr.Graph.grid(15, 20), randn(900, 300) * 10 ** (units * randn(300).clamp(-2, 2))
    A[:, 7] = 0
    weights = 1e-9 * randn(900).add(2).clamp(min=0) if weighted else torch.ones(900).double()
    b, v, alpha = randn(900).requires_grad_(), randn(300), weights.mean() * 10 ** (-4 * units)
    s = dcr.solve(A, b, graph, alpha, weights)
    assert s.method == "half-cg"
    H = hessian(A, graph, alpha, weights)
    scale, free = H.diagonal().sqrt(), s.x > 0
    H, q = H / scale / scale[:, None], A.T @ (weights * b.detach()) / scale
    z = s.x.detach() * scale
    assert torch.minimum(z, H @ z - q).norm() < 1e-9 * q.norm()
    (gradient,) = torch.autograd.grad((s.x * scale * v).sum(), b)
    expected = weights * ((A / scale)[:, free] @ torch.linalg.solve(H[free][:, free], v[free]))
    assert relative_error(gradient, expected) < 1e-8


@pytest.mark.parametrize(("offset", "expected"), [(0, "half-cg"), (3, "cg")])
def test_float16_is_not_tried_on_a_positive_matrix(monkeypatch, offset, expected):
    monkeypatch.setattr(half, "has_fast_half", lambda _: True)
    A, graph = randn(2000, 1100) + offset, dcr.Graph.chain(1100)
    b = A @ (1 + randn(1100).abs())
    s = dcr.solve(A, b, graph, 2000)
    assert s.method == expected
    assert relative_error(s.x, torch.linalg.solve(hessian(A, graph, 2000), b @ A)) < 1e-6


def test_a_stall_in_float16_does_not_call_the_safeguard(monkeypatch):
    monkeypatch.setattr(HalfKrylov, "suits", lambda _: True)
    monkeypatch.setattr(
        HalfKrylov, "step", lambda _, r: Step(0 * r.gradient, r.gradient, r.free.any(-1))
    )
    assert dcr.solve(randn(600, 300), randn(600), dcr.Graph.chain(300)).method == "half-cg+cg"


def test_a_problem_too_hard_for_float16_goes_on(monkeypatch):
    monkeypatch.setattr(HalfKrylov, "suits", lambda _: True)
    graph, A = dcr.Graph.chain(300), randn(310, 300)
    b = A @ (1 + randn(300).abs())
    s = dcr.solve(A, b, graph, 1e-6)
    assert s.method.startswith("half-cg+")
    assert relative_error(s.x, scipy_solution(A, b, graph, 1e-6)) < 1e-7


@pytest.mark.parametrize("iterates", [True, False])
def test_a_large_batch_iterates_on_its_blocks_or_else_factorises(monkeypatch, iterates):
    if not iterates:
        monkeypatch.setattr(inverse, "_ITERATIONS", 3)
    graph, A = dcr.Graph.grid(20, 20), randn(800, 400) / 800**0.5
    alpha, truth = 0.5, (randn(340, 400) + 0.8).clamp(min=0)
    H, mu = hessian(A, graph, alpha), (truth == 0) * (0.1 + randn(340, 400, seed=1).abs())
    b = torch.linalg.solve(A.T @ A, (truth @ H - mu).T).T @ A.T  # So that H truth − Aᵀb = μ.
    outcomes, iterate = [], inverse._iterate
    monkeypatch.setattr(
        inverse, "_iterate", lambda *a: outcomes.append(iterate(*a)) or outcomes[-1]
    )
    s = dcr.solve(A, b.requires_grad_(), graph, alpha)
    assert s.method.startswith("inverse")
    assert {outcome is not None for outcome in outcomes} == {iterates}
    assert relative_error(s.x, truth) < 1e-7
    assert torch.equal(s.x == 0, truth == 0)
    (gradient,) = torch.autograd.grad(s.x.sum(), b)
    for i in (0, 339):
        free = truth[i] > 0
        expected = A[:, free] @ torch.linalg.inv(H[free][:, free]).sum(1)
        assert relative_error(gradient[i], expected) < 1e-7


def test_an_ill_conditioned_problem_ends_in_the_safeguard():
    A = blur(100, 5)
    assert dcr.solve(A, randn(100) + 1, dcr.Graph.chain(100), 0).method.endswith("(cholesky)")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "dual"),
        ({"gamma": 1e-3}, "dual"),
        ({"probes": "gaussian", "gamma": 1e-2, "calibrate": False}, "cholesky"),
    ],
)
def test_one_pseudoinverse_serves_many_masks_however_inexact(settings, expected):
    graph, b = dcr.Graph.grid(8, 10, jitter=0.2), randn(3, 80) + 0.5
    layer, weights = (
        dcr.PseudoinverseLayer.learn(graph, **settings),
        (randn(3, 80, seed=1) > 1.2) * 1.0,
    )
    s = dcr.solve(None, b, graph, 0.01, weights, pseudoinverse=layer)
    assert s.method == expected
    for x, own_b, w in zip(s.x, b, weights.double(), strict=True):
        assert (
            relative_error(x, scipy_solution(torch.eye(80).double(), own_b, graph, 0.01, w)) < 1e-7
        )


def test_a_wrong_pseudoinverse_costs_only_time(monkeypatch):
    wrong = Stage(partial(Dual, pseudoinverse=torch.eye(21)))
    monkeypatch.setattr(run, "solve_small", lambda *_: None)
    monkeypatch.setattr(driver, "plan", lambda *_: [wrong, STAGES["safeguard(cholesky)"]])
    A, b = randn(5, 21), randn(5)
    assert relative_error(dcr.solve(A, b, GRAPH).x, scipy_solution(A, b, GRAPH)) < 1e-7


@pytest.mark.parametrize("first", range(0, 150, 30))
def test_a_slice_of_the_sweep(first):
    for verdict in map(sweep.judge, range(first, first + 30)):
        assert verdict.converged, verdict
        assert verdict.right, verdict


@pytest.mark.cuda
@pytest.mark.parametrize("n", [20, 600])
def test_on_cuda(n):
    A, b, graph = randn(2 * n, n), randn(3, 2 * n), dcr.Graph.chain(n)
    x = dcr.solve(A.cuda(), b.cuda(), graph).x
    assert x.is_cuda
    assert relative_error(x.cpu(), dcr.solve(A, b, graph).x) < 1e-6


AFTER_SETTING_THREADS = """
import torch
import dcr_lightning as dcr

torch.set_num_threads(2)
torch.manual_seed(0)
graph, weights = dcr.Graph.grid(30, 30), torch.rand(2, 900) < 0.2
layer = dcr.PseudoinverseLayer.exact(graph)
print(dcr.solve(None, torch.rand(2, 900), graph, weights=weights, pseudoinverse=layer).method)
print(dcr.unmix(torch.randn(400, 200), torch.randn(3, 400), dcr.Graph.chain(3)).method)
"""


def test_batches_of_large_blocks_do_not_hang_once_threads_are_set():
    command = [sys.executable, "-c", AFTER_SETTING_THREADS]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert printed.stdout.split() == ["dual", "block-cg"]
