"""Problems on which nothing of size n² may be built."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.nn.functional import conv1d, conv_transpose1d
from torch.overrides import TorchFunctionMode

import dcr_lightning as dcr
from dcr_lightning._linalg import compiled
from dcr_lightning._linalg.sweeps import Sweep
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._solver.methods.nodes import Nodes
from tests.solver.helpers import close, randn, relative_error

SIDE = 70
N = SIDE**2
GRID = dcr.Graph.grid(SIDE, SIDE, jitter=0.2)
SIGNAL = torch.linspace(0, 9, N, dtype=torch.float64).sin().clamp(min=0)
SEEN = np.random.default_rng(0).choice(N, N // 30, replace=False)
MASK = scipy.sparse.eye_array(N, format="csr")[SEEN]


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and result.layout == torch.strided:
            self.size = max(self.size, result.numel())
        return result


def certify(A, b, x, graph, alpha=1.0, l1=0.0):
    """Check x by a sparse LU solve on its support. Returns the gradient of Σx in b."""
    L = graph.laplacian()
    L = alpha * scipy.sparse.csr_array((L.values().numpy(), tuple(L.indices().numpy())), L.shape)
    free, b, m = x.detach().numpy() > 0, b.detach().numpy(), A.shape[0]
    blocks = [[L[free][:, free], A[:, free].T], [A[:, free], -scipy.sparse.eye_array(m)]]
    factor = scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc"))
    exact = np.zeros(len(free))
    exact[free] = factor.solve(np.r_[np.full(free.sum(), -l1), b])[:-m]
    assert relative_error(x, torch.from_numpy(exact)) < 1e-6
    assert (A.T @ (A @ exact - b) + L @ exact + l1).min() > -1e-9
    assert 0 < free.sum() < len(free)
    return factor.solve(np.r_[np.ones(free.sum()), np.zeros(m)])[-m:]


@pytest.mark.parametrize(("dense_rows", "l1"), [(0, 0), (3, 0), (0, 0.01)])
def test_sparse_design_in_linear_memory(dense_rows, l1):
    A = scipy.sparse.vstack([MASK, np.abs(randn(dense_rows, N).numpy()) / SIDE]).tocsr()
    b = (torch.from_numpy(A @ SIGNAL.numpy()) + 0.1 * randn(A.shape[0])).requires_grad_()
    with LargestTensor() as largest:
        s = dcr.solve(A, b, GRID, l1=l1)
        s.x.sum().backward()
    assert N < largest.size < 10 * N
    assert relative_error(b.grad, torch.from_numpy(certify(A, b, s.x, GRID, l1=l1))) < 1e-6


def test_a_few_dense_measurements():
    A = randn(6, N)
    b = A @ SIGNAL * 1e-2 + randn(6)
    with LargestTensor() as largest:
        x = dcr.solve(A, b, GRID, 1e3).x
    assert largest.size < 10 * N
    certify(scipy.sparse.csr_array(A.numpy()), b, x, GRID, 1e3)


@pytest.mark.parametrize("alpha", [1e-5, 1])
def test_a_batch_of_masks_on_weights_of_six_orders(alpha):
    spread = 10 ** np.random.default_rng(0).uniform(-3, 3, GRID.num_edges)
    graph, b = dcr.Graph.from_edges(GRID.edge_index, spread), SIGNAL - 0.3 + 0.1 * randn(2, N)
    weights = randn(2, N, seed=1) > 2
    for x, own, seen in zip(dcr.solve(None, b, graph, alpha, weights).x, b, weights, strict=True):
        certify(scipy.sparse.eye_array(N, format="csr")[seen.numpy()], own[seen], x, graph, alpha)


def test_a_large_even_lattice_gets_multigrid():
    graph, n = dcr.Graph.grid(224, 224, jitter=0.5), 224**2
    A = scipy.sparse.eye_array(n, format="csr")[::37]
    b = (randn(A.shape[0]) + 0.3).requires_grad_()
    s = dcr.solve(A, b, graph)
    s.x.sum().backward()
    assert s.method == "nodes"
    assert relative_error(b.grad, torch.from_numpy(certify(A, b, s.x, graph))) < 1e-6


def test_the_path_for_other_devices_needs_no_factor(monkeypatch):
    monkeypatch.setattr(compiled, "_DEVICES", ())
    b = SIGNAL[SEEN] + 0.1 * randn(len(SEEN))
    certify(MASK, b, dcr.solve(MASK, b, GRID).x, GRID)


def test_an_interrupt_stops_the_solve(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Descent, "prepare", interrupt)
    with pytest.raises(KeyboardInterrupt):
        dcr.solve(MASK, SIGNAL[SEEN], GRID, progress=True)
    assert torch.is_grad_enabled()


def convolution(kernel, n):
    return dcr.Operator(
        lambda x, kernel: conv1d(x[:, None], kernel[None, None])[:, 0],
        lambda y, kernel: conv_transpose1d(y[:, None], kernel[None, None])[:, 0],
        (n - len(kernel) + 1, n),
        kernel,
    )


def test_a_convolution_in_linear_memory():
    kernel, graph = torch.tensor([0.1, 0.2, 0.5, 0.2], dtype=torch.float64), dcr.Graph.chain(N)
    A = scipy.sparse.diags_array(kernel.tolist(), offsets=range(4), shape=(N - 3, N)).tocsr()
    b = (torch.from_numpy(A @ SIGNAL.numpy()) + 0.05 * randn(N - 3)).requires_grad_()
    with LargestTensor() as largest:
        x = dcr.solve(convolution(kernel, N), b, graph, 0.05).x
        x.sum().backward()
    assert largest.size < 10 * N
    close(b.grad, certify(A, b, x, graph, 0.05), 1e-6)


def test_an_ill_conditioned_sparse_blur_in_linear_memory():
    kernel, graph = np.exp(-(np.linspace(-5, 5, 21) ** 2) / 2), dcr.Graph.chain(N)
    A = scipy.sparse.diags_array(kernel, offsets=range(-10, 11), shape=(N, N)).tocsr()
    b = torch.from_numpy(A @ SIGNAL.numpy()) + 0.05 * randn(N)
    with LargestTensor() as largest:
        x = dcr.solve(A, b, graph, 1e-6).x
    assert largest.size <= 2 * A.nnz
    certify(A, b, x, graph, 1e-6)


def test_gradients_reach_the_parameter_of_an_operator():
    def x(kernel, b):
        return dcr.solve(convolution(kernel, 7), b, dcr.Graph.chain(7)).x

    given = randn(3).abs().requires_grad_(), randn(2, 5).requires_grad_()
    assert x(*given).any()
    assert torch.autograd.gradcheck(x, given)
    close(torch.vmap(x, (None, 0))(*given), x(*given))


@pytest.mark.parametrize("smooth", [True, False])
def test_a_smooth_dense_matrix_gets_no_trial_of_iterations(monkeypatch, smooth):
    n, steps, step = 1600, [], Descent._step
    monkeypatch.setattr(Descent, "_step", lambda *given: steps.append(step(*given)))
    distance = torch.linspace(0, n, 2400).double()[:, None] - torch.arange(n)
    A = (-((distance / 4) ** 2)).exp() if smooth else randn(2400, n)
    b, graph = A @ randn(n, seed=1).clamp(min=0), dcr.Graph.chain(n)
    s = dcr.solve(A, b, graph, 0.01)
    assert (not steps, s.method) == (smooth, "cg+active-set" if smooth else "cg")
    certify(scipy.sparse.csr_array(A.numpy()), b, s.x, graph, 0.01)


def test_sweeps_learn_their_over_relaxation(monkeypatch):
    points, sweeps, sweep = randn(300, 2).numpy(), [], Sweep.__call__
    monkeypatch.setattr(Sweep, "__call__", lambda *given: sweeps.append(sweep(*given)))
    given = (
        None,
        randn(400, 300),
        dcr.Graph.from_points(points, 6),
        0.3,
        randn(400, 300, seed=1) > -0.5,
    )
    x, learning = dcr.solve(*given).x, len(sweeps)
    monkeypatch.setattr(Nodes, "_learn", lambda *_: None)
    close(dcr.solve(*given).x, x, 1e-8)
    assert 0 < learning < 0.8 * (len(sweeps) - learning)


def test_inference_mode_leaves_large_inputs_and_results_as_they_are():
    b, graph = randn(3, 40_000), dcr.Graph.chain(40_000)
    x, problem = b.abs(), dcr.Problem(None, b.clone(), graph, 0.5, l1=0.1)
    expected = problem.kkt_residual(x)
    with torch.inference_mode():
        close(problem.kkt_residual(x), expected)
    assert x.equal(b.abs())


@pytest.mark.parametrize("even", [True, False])
def test_a_gram_function_serves_where_the_weights_are_even(even):
    kernel, graph, calls = torch.tensor([0.2, 0.5, 0.3]).double(), dcr.Graph.chain(N), []
    plain = convolution(kernel, N)

    def gram(x, kernel):
        calls.append(len(x))
        return plain.adjoint(plain.forward(x, kernel), kernel)

    b, weights = randn(2, N - 2), torch.tensor([[2.0], [0.5]]) + (not even) * randn(2, N - 2).abs()
    x = dcr.solve(replace(plain, gram=gram), b, graph, 0.05, weights).x
    assert (len(calls) > 1) == even
    A = scipy.sparse.diags_array(kernel.tolist(), offsets=range(3), shape=(N - 2, N)).tocsr()
    close(x, dcr.solve(A, b, graph, 0.05, weights).x, 1e-6)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (
            dcr.Operator(torch.neg, torch.neg, (3, 3), gram=torch.neg),
            "A.gram is not A.adjoint",
        ),
        (dcr.Operator(lambda x: x.cumsum(-1), lambda y: y.cumsum(-1), (3, 3)), "not the transpose"),
        (dcr.Operator(lambda x: x[:, :2], lambda y: y, (3, 3)), r"A.forward took .* \(1, 2\)"),
        (dcr.Operator(lambda x: x / 0, lambda y: y, (3, 3)), "must be finite"),
        (dcr.Operator(lambda x: x, lambda y: y, (3, 4)), r"it must be \(m, 3\)"),
        (dcr.Operator(torch.nn.Linear(3, 3).double(), lambda y: y, (3, 3)), "no gradient would"),
    ],
)
def test_a_bad_operator_is_named(operator, message):
    with pytest.raises(ValueError, match=message):
        dcr.solve(operator, [1, 2, 3], dcr.Graph.chain(3))


def test_only_the_instances_that_sweeps_leave_take_newton_steps(monkeypatch):
    graph, b, weights = dcr.Graph.grid(20, 20), randn(400, 400) + 1, torch.ones(400, 400)
    weights[:3, 1:] = 0
    b[:3, 0], sizes, direction = 2.0, [], Nodes.direction

    def counted(self, free, *rest):
        sizes.append(len(free))
        return direction(self, free, *rest)

    monkeypatch.setattr(Nodes, "direction", counted)
    x = dcr.solve(None, b, graph, 0.1, weights).x
    assert set(sizes) == {3}
    assert relative_error(x[:3], torch.full_like(x[:3], 2)) < 1e-7
    assert relative_error(x[-1], dcr.solve(None, b[-1], graph, 0.1).x) < 1e-7


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_sparse_factor_of_endmembers_that_are_in_part_orthogonal(batch):
    E = torch.block_diag(randn(2, 2) + 2 * torch.eye(2), randn(1, 1).abs() + 1)
    E = E * (1 + randn(*batch, 1, 3).abs())
    graph, Y, weights = dcr.Graph.chain(40), 5 + randn(40, 3), 1 + randn(40, 1).abs()
    given = [v.requires_grad_() for v in (E, weights)]

    def dense(E, weights):
        L, eye = graph.laplacian().to_dense(), torch.eye(3).double()
        H = torch.kron(weights[:, 0].diag(), (E.T @ E).contiguous()) + torch.kron(L, eye)
        return torch.linalg.solve(H, (weights * Y @ E).flatten()).view(40, 3)

    def with_derivatives(x):
        first = torch.autograd.grad(x.square().sum(), given, create_graph=True)
        return x, *first, *torch.autograd.grad(first[0].square().sum(), given)

    solution = dcr.unmix(E, Y, graph, weights=weights, lower=-torch.inf)
    expected = torch.stack([dense(one, weights) for one in E.view(-1, 3, 3)]).view_as(solution.x)
    assert solution.method == "sparse-cholesky"
    torch.testing.assert_close(with_derivatives(solution.x), with_derivatives(expected))
