"""The contract that every method keeps when it is the only one, and the choice among them."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import dcr_lightning as dcr
from benchmarks.sweep import awkward
from dcr_lightning._linalg import compiled
from dcr_lightning._linalg.face_factor import FaceFactors
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._solver import adjoint, driver, single
from dcr_lightning._solver.methods import nodes
from dcr_lightning._solver.methods.active_set import ActiveSet
from dcr_lightning._solver.methods.cholesky import Cholesky
from dcr_lightning._solver.methods.dual import Dual
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.lumped import Lumped
from dcr_lightning._solver.methods.nodes import Nodes
from dcr_lightning._solver.methods.sparse import SparseCholesky
from dcr_lightning._solver.plan import Stage
from tests.solver.helpers import blur, close, hessian, randn, relative_error, scipy_solution

GRAPH = dcr.Graph.from_edges(dcr.Graph.grid(4, 5).edge_index, num_nodes=21)  # One node alone.
INVERSE = torch.linalg.pinv(GRAPH.laplacian().to_dense())
STAGES = {
    "active-set": Stage(ActiveSet),
    "sparse-cholesky": Stage(SparseCholesky),
    "nodes": Stage(Nodes),
    "cg": Stage(Krylov),
    "cg lumped": Stage(Lumped),
    "dual": Stage(Dual, (INVERSE,)),
    "cholesky in torch": Stage(Cholesky),
    "nodes in torch": Stage(Nodes),
    "cg in torch": Stage(Krylov),
}


def only(monkeypatch, name):
    """Make one method the whole plan. Returns its name."""
    if name.endswith("in torch"):
        monkeypatch.setattr(compiled, "_DEVICES", ())
    monkeypatch.setattr(single, "_LARGEST", 0)
    monkeypatch.setattr(driver, "plan", lambda *_: [STAGES[name]])
    monkeypatch.setattr(adjoint, "plan", lambda *_: pytest.fail("the forward method was not kept"))
    return name.split()[0]


@pytest.fixture(params=STAGES)
def method(request, monkeypatch):
    return only(monkeypatch, request.param)


def instances(shared, method=None):
    """A, b, α and the weights. For the method on nodes, each row of A reads one."""
    A, weights, alpha = randn(4, 30, 21) / 5, randn(4, 30).clamp(min=0), randn(4).abs() + 0.5
    b = randn(4, 30) * torch.tensor([[1], [1e-3], [1e3], [1]])
    if method == "nodes":
        A, weights = A * torch.eye(21).repeat(2, 1)[-30:] * 20, weights + 0.1
    return (A[0], b, alpha[0], weights[0]) if shared else (A, b, alpha, weights)


def solve(method, A, *rest, **options):
    return dcr.solve(A.to_sparse() if method == "nodes" else A, *rest, **options)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("sparse", [True, False])
def test_values_multipliers_and_gradients(method, shared, sparse):
    A, b, alpha, weights = instances(shared, method)
    b.requires_grad_()
    s = solve(method, A.to_sparse() if sparse else A, b, GRAPH, alpha, weights, l1=1e-5)
    assert s.method == method
    v = randn(4, 21)
    (gradient,) = torch.autograd.grad((s.x * v).sum(), b)
    for i, own_b in enumerate(b.detach()):
        own_A, own_alpha, w = (A, alpha, weights) if shared else (A[i], alpha[i], weights[i])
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
    A, b, alpha, weights = instances(True, method)
    cold = solve(method, A, b, GRAPH, alpha, weights)
    assert not solve(method, A, b, GRAPH, alpha, weights, x0=cold.x).iterations.any()
    for x0 in (1.01 * cold.x, 1e3 * randn(21)):
        assert relative_error(solve(method, A, b, GRAPH, alpha, weights, x0=x0).x, cold.x) < 1e-7


@pytest.mark.parametrize("max_iter", [0, 1])
def test_running_out_of_iterations_is_reported(method, max_iter, monkeypatch):
    monkeypatch.setattr(nodes, "_SWEEPS", 0)  # With them, one step would do.
    A, b, alpha, weights = instances(True, method)
    s = solve(method, A, b, GRAPH, alpha, weights, max_iter=max_iter, strict=False)
    assert not s.converged.any()
    assert (s.iterations == max_iter).all()
    assert s.x.min() >= 0
    close(s.kkt_residual, dcr.Problem(A, b, GRAPH, alpha, weights).kkt_residual(s.x))


def test_inputs_are_left_alone(method):
    given = (*instances(True, method), randn(4, 21))
    A, b, alpha, weights, x0 = copies = [t.clone() for t in given]
    solve(method, A, b, GRAPH, alpha, weights, x0=x0)
    assert all(map(torch.equal, given, copies))


@pytest.mark.parametrize("count", [1, 12])
def test_a_box_with_pins_and_open_sides(method, count):
    A, _, alpha, weights = instances(True, method)
    b, lower, upper = randn(count, 30) / 3, -randn(count, 21).abs(), randn(21, seed=1).abs()
    lower[:, ::5], upper[1::4], lower[:, 2] = -torch.inf, torch.inf, upper[2]
    s = solve(method, A, b, GRAPH, alpha, weights, lower=lower, upper=upper)
    assert s.converged.all()
    factor = np.linalg.cholesky(hessian(A, GRAPH, alpha, weights))
    for x, own, low in zip(s.x, b, lower, strict=True):
        bounds = low.numpy() - 1e-13 * (low == upper).numpy(), upper.numpy()
        target = np.linalg.solve(factor, (A.T @ (weights * own)).numpy())
        close(x, scipy.optimize.lsq_linear(factor.T, target, bounds, "bvls", 1e-14).x, 1e-7)
    assert (s.x == upper).sum() > count
    assert (s.x[:, 2] == upper[2]).all()


@pytest.mark.parametrize("name", ["active-set", "sparse-cholesky", "cg", "cholesky in torch"])
@pytest.mark.parametrize("alpha", [1e-6, 1e-3])
def test_an_ill_conditioned_problem_only_ever_goes_downhill(monkeypatch, name, alpha):
    only(monkeypatch, name)
    A, graph = blur(60, 3), dcr.Graph.chain(60)
    b = A @ (randn(60) - 0.5).clamp(min=0) + 0.01 * randn(60, seed=1)
    s = dcr.solve(A, b, graph, alpha)
    assert relative_error(s.x, scipy_solution(A, b, graph, alpha)) < 1e-6
    steps = range(0, int(s.iterations), 1 + int(s.iterations) // 8)
    early = [dcr.solve(A, b, graph, alpha, max_iter=k, strict=False) for k in steps]
    assert all(stop.x.min() >= 0 for stop in early)
    assert all(a.objective >= b.objective * (1 - 1e-12) for a, b in itertools.pairwise([*early, s]))


@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_too_large_for_one_stack_goes_in_parts(monkeypatch, shared):
    A, b, *rest = instances(shared)

    def outputs():
        x = dcr.solve(A, b.requires_grad_(), GRAPH, *rest).x
        return x, torch.autograd.grad(x.sum(), b)[0]

    expected = outputs()
    monkeypatch.setattr(ActiveSet, "capacity", lambda _: 3)
    assert max(map(relative_error, outputs(), expected)) < 1e-10


def test_instances_that_finish_early_leave_the_batch(monkeypatch):
    graph, sizes, build = dcr.Graph.grid(30, 30), [], Nodes.__init__
    only(monkeypatch, "nodes in torch")
    monkeypatch.setattr(Nodes, "__init__", lambda m, q: sizes.append(len(q.b)) or build(m, q))
    b = torch.cat([randn(2, 900), torch.ones(198, 900)])
    x = dcr.solve(None, b, graph, 3.0).x
    assert sizes == [200, 2]
    root = np.linalg.cholesky(hessian(torch.eye(900).double(), graph, 3.0))
    expected = scipy.optimize.nnls(root.T, np.linalg.solve(root, b[0]))[0]
    assert relative_error(x[0], torch.from_numpy(expected)) < 1e-7
    close(x[2:], b[2:], 1e-7)


def test_one_ordering_and_one_factor_each_serve_training(monkeypatch):
    graph, counts = dcr.Graph.grid(40, 40), {"__init__": 0, "factor": 0}
    for owner, name in (Ordering, "__init__"), (FaceFactors, "factor"):
        original = getattr(owner, name)

        def counting(*given, name=name, original=original):
            counts[name] += 1
            return original(*given)

        monkeypatch.setattr(owner, name, counting)
    layer, seen = dcr.LaplacianNNLS(graph, 0.1), randn(3, 1600) > 1.5
    for step in range(2):
        weight = randn(3, graph.num_edges, seed=step).exp().requires_grad_()
        layer(None, 1 + randn(3, 1600).abs(), seen, edge_weight=weight).square().sum().backward()
        assert weight.grad.any()
    assert counts == {"__init__": 1, "factor": 2}  # A step's three matrices are one bundle.


def test_a_bad_backward_solve_is_caught_and_redone(monkeypatch):
    A, b, alpha, weights = instances(shared=False)
    x = dcr.solve(A, b.requires_grad_(), GRAPH, alpha, weights).x
    (expected,) = torch.autograd.grad(x.sum(), b, retain_graph=True)
    monkeypatch.setattr(ActiveSet, "solve_face", lambda _, free, v, *rest: v)
    close(torch.autograd.grad(x.sum(), b)[0], expected)


def pooling(side):
    pool = scipy.sparse.kron(scipy.sparse.eye(side // 4), np.full((1, 4), 0.25))
    return scipy.sparse.csr_array(scipy.sparse.kron(pool, pool))


@pytest.mark.parametrize(
    ("design", "graph", "batch", "expected"),
    [
        (lambda: randn(450, 300), dcr.Graph.grid(15, 20), 8, "active-set"),
        (lambda: randn(2400, 1600) / 30, dcr.Graph.grid(40, 40), 1, "cg"),
        (lambda: randn(20, 3600), dcr.Graph.grid(60, 60), 1, "sparse-cholesky"),
        (lambda: pooling(64), dcr.Graph.grid(64, 64), 1, "sparse-cholesky"),
        (lambda: None, dcr.Graph.chain(5000), 1, "sparse-cholesky"),
        (lambda: None, dcr.Graph.lattice(16, 16, 16), 1, "nodes"),
        (lambda: None, dcr.Graph.grid(15, 20), 200, "nodes"),
    ],
)
def test_the_method_follows_the_structure(design, graph, batch, expected):
    A = design()
    b = randn(batch, graph.num_nodes if A is None else A.shape[0])
    s = dcr.solve(A, b, graph)
    assert s.method == expected
    x, A = s.x[0].numpy(), scipy.sparse.eye(graph.num_nodes) if A is None else A
    A = A.numpy() if torch.is_tensor(A) else A
    gradient = A.T @ (A @ x - b[0].numpy()) + (graph.laplacian() @ s.x[0]).numpy()
    assert abs(np.minimum(x, gradient)).max() < 1e-8


def test_iterating_gives_way_to_a_factor():
    A, graph = blur(1500, 6), dcr.Graph.chain(1500)
    A, b = torch.cat([A, A]), torch.cat(2 * [A @ (randn(1500) - 1).clamp(min=0)]) + randn(3000) / 99
    s = dcr.solve(A, b, graph, 1e-5)
    assert s.method == "cg+active-set"
    assert s.kkt_residual < 1e-13


def test_a_large_batch_with_few_zeros_is_solved_in_its_multipliers():
    graph, A = dcr.Graph.grid(20, 20), randn(800, 400) / 800**0.5
    alpha, truth = 0.5, (randn(40, 400) + torch.linspace(-1, 2, 40)[:, None]).clamp(min=0)
    H, mu = hessian(A, graph, alpha), (truth == 0) * (0.1 + randn(40, 400, seed=1).abs())
    b = torch.linalg.solve(A.T @ A, (truth @ H - mu).T).T @ A.T  # So that H truth − Aᵀb = μ.
    s = dcr.solve(A, b.requires_grad_(), graph, alpha)
    assert s.method == "active-set"
    assert relative_error(s.x, truth) < 1e-7
    assert torch.equal(s.x == 0, truth == 0)
    (gradient,) = torch.autograd.grad(s.x.sum(), b)
    for i in (0, 39):
        free = truth[i] > 0
        expected = A[:, free] @ torch.linalg.inv(H[free][:, free]).sum(1)
        assert relative_error(gradient[i], expected) < 1e-7


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "dual"),
        ({"gamma": 1e-3}, "dual"),
        ({"probes": "gaussian", "gamma": 1e-2, "calibrate": False}, "active-set"),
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
    wrong = Stage(Dual, (torch.eye(21),))
    monkeypatch.setattr(driver, "plan", lambda *_: [wrong, STAGES["active-set"]])
    A, b = randn(5, 21), randn(5)
    assert relative_error(dcr.solve(A, b, GRAPH).x, scipy_solution(A, b, GRAPH)) < 1e-7


@pytest.mark.parametrize("first", range(0, 150, 30))
@pytest.mark.usefixtures("either_way")
@pytest.mark.filterwarnings("ignore:no observation reaches")
def test_a_slice_of_the_sweep(first):
    for verdict in map(awkward.judge, range(first, first + 30)):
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
    assert printed.stdout.split() == ["dual", "nodes"]
