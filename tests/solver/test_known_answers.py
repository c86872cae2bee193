"""Small problems whose answers can be worked out by hand, and faults that solvers are prone to."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import torch
from torch.autograd.functional import jacobian

import dcr_lightning as dcr
from tests.solver.helpers import EDGE, blur, close, randn, relative_error, scipy_solution, tensor

pytestmark = pytest.mark.usefixtures("either_way")

NO_EDGES = dcr.Graph.from_edges([], num_nodes=2)


def jacobian_in_b(b):
    return jacobian(lambda b: dcr.solve(None, b, EDGE).x, tensor(b))


def test_interior_solution():
    s = dcr.solve(torch.eye(2), tensor([3, 0]), EDGE)
    close(s.x, [2, 1])
    close(s.objective, 1.5)
    close(s.lam, [-1, 1])
    close(jacobian_in_b([3, 0]), tensor([[2, 1], [1, 2]]) / 3)

    def of_weight(weight):
        return dcr.solve(None, [3, 0], dcr.Graph.from_edges([[0], [1]], weight)).x

    close(jacobian(of_weight, tensor([1]))[:, 0], [-1 / 3, 1 / 3])


def test_active_constraint():
    s = dcr.solve(None, [2, -3], EDGE)
    close(s.x, [1, 0])
    close(s.mu, [0, 2])
    assert s.x[1] == 0
    close(jacobian_in_b([2, -3]), [[0.5, 0], [0, 0]])


def test_a_kink_counts_as_active():
    assert dcr.solve(None, [2, -1], EDGE).x[1] == 0
    close(jacobian_in_b([2, -1]), [[0.5, 0], [0, 0]])


@pytest.mark.parametrize("b", [[-1, -1], [0, 0]])
def test_zero_solution(b):
    s = dcr.solve(None, b, EDGE)
    assert s.converged
    assert s.x.tolist() == [0, 0]
    assert not jacobian_in_b(b).any()


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scale_does_not_matter(size, dtype):
    A, b = size * torch.eye(2, dtype=dtype), size * torch.tensor([3, 0], dtype=dtype)
    close(dcr.solve(A, b, EDGE, alpha=size**2).x, [2, 1], 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1e-60, 1e-12, 1e12, 1e60])
def test_scale_does_not_matter_to_float32_iterations(size):
    A, b, graph = randn(450, 300), randn(450), dcr.Graph.grid(15, 20)
    x = dcr.solve(size * A, size * b, graph, 400 * size**2).x
    assert relative_error(x, dcr.solve(A, b, graph, 400).x) < 1e-7


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_data_beyond_the_range_of_squares_is_refused(size):
    with pytest.raises(ValueError, match="rescale"):
        dcr.solve(None, [3 * size, 0], EDGE)


def test_rounding_to_float32_does_not_hide_an_unfinished_solve():
    s = dcr.solve(None, torch.tensor([3.0, 1.0]), EDGE, 1e8, x0=[1, 1], max_iter=0, strict=False)
    assert not s.converged


def test_the_graph_fills_in_a_node():
    close(dcr.solve([[1, 0]], [2], EDGE).x, [2, 2])


def test_singular_hessian_has_no_ridge():
    b = tensor([1], requires_grad=True)
    s = dcr.solve([[1, -1]], b, EDGE)
    close(s.objective, 0.25, 1e-13)
    close(s.x[0] - s.x[1], 0.5, 1e-12)
    close(torch.autograd.grad(s.x[0] - s.x[1], b)[0], [0.5])


def test_plain_nnls():
    s = dcr.solve([[1, 1], [1, 2]], [2, 5], NO_EDGES)
    close(s.x, [0, 2.4])
    close(s.objective, 0.1)


def test_gram_matrix_that_is_singular_in_float32():
    A, b = torch.tensor([[1, 1], [1e-4, 0], [0, 1e-4]]), torch.tensor([3, 1e-4, 2e-4])
    x = dcr.solve(A, b, NO_EDGES).x
    assert x.dtype == torch.float32
    close(x, [1, 2], 1e-6)


def test_isolated_node():
    close(dcr.solve(None, [3, 0, 5], dcr.Graph.from_edges([[0], [1]], num_nodes=3)).x, [2, 1, 5])


@pytest.mark.parametrize("pairs", [([0, 1], [1, 0]), ([0, 1, 0], [1, 0, 0])])
def test_an_edge_counts_once(pairs):
    graph = dcr.Graph.from_edges(pairs, [1, 1, 10][: len(pairs[0])])
    close(dcr.solve(None, [3, 0], graph).x, [2, 1])


@pytest.mark.parametrize("l1", [0, 0.5])
def test_unobserved_component_is_zero_and_named(l1):
    graph = dcr.Graph.from_edges([[0, 2], [1, 3]], names="abcd")
    b = tensor([3 + l1, l1, np.nan, np.nan], requires_grad=True)
    with pytest.warns(UserWarning, match="x is 0 there: c, d"):
        s = dcr.solve(None, b, graph, weights=[1, 1, 0, 0], l1=l1, x0=np.ones(4))
    close(s.x, [2, 1, 0, 0])
    close(torch.autograd.grad(s.x.sum(), b)[0], [1, 1, 0, 0])


@pytest.mark.parametrize("alpha", [1e-6, 0])
@pytest.mark.parametrize("cutoff", [0, 1e-9])
def test_deblurring(alpha, cutoff):
    A, graph = torch.threshold(blur(300, 5), cutoff, 0), dcr.Graph.chain(300)
    b = A @ (randn(300) - 1).clamp(min=0) + 0.01 * randn(300, seed=1)
    stacked = torch.cat([A, alpha**0.5 * torch.eye(300, dtype=A.dtype).diff(dim=0)])
    distance = scipy.optimize.nnls(stacked, torch.cat([b, torch.zeros(299)]), maxiter=30_000)[1]
    s = dcr.solve(A, b, graph, alpha)
    assert s.objective == pytest.approx(distance**2 / 2, rel=1e-10)


def test_columns_of_very_different_sizes():
    sizes, A, b = torch.logspace(4, 9, 20, dtype=torch.float64), randn(40, 20), randn(40)
    x = dcr.solve(A * sizes, b, dcr.Graph.chain(20), alpha=0).x
    close(x * sizes, scipy.optimize.nnls(A, b)[0])
    close(dcr.solve(A * sizes, b, dcr.Graph.chain(20)).x * sizes, x * sizes, 1e-6)


def test_a_weak_graph_is_not_lost_behind_the_data():
    A, graph = randn(200, 60) @ randn(60, 280), dcr.Graph.chain(280)
    truth = torch.full((280,), 0.5, dtype=torch.float64)  # It fits exactly, and is smoothest.
    assert relative_error(dcr.solve(A, A @ truth, graph, 1e-5).x, truth) < 1e-4


def test_a_warm_start_that_only_fits_the_data_is_not_taken_for_the_answer():
    assert relative_error(dcr.solve([[1, 1]], [2], EDGE, 1e-11, x0=[2, 0]).x, tensor([1, 1])) < 1e-3


def test_each_instance_stops_on_its_own():
    graph, A = dcr.Graph.chain(60), torch.stack([torch.eye(60), blur(60, 4)])
    b = torch.stack([1 + randn(60).abs(), randn(60) + 1])
    s = dcr.solve(A, b, graph, 1e-6, max_iter=2, strict=False)
    assert s.converged.tolist() == [True, False]
    assert s.iterations.tolist() == [1, 2]
    assert s.x.min() >= 0
    close(s.x[0], dcr.solve(A[0], b[0], graph, 1e-6).x, 1e-14)
    close(s.kkt_residual, dcr.Problem(A, b, graph, 1e-6).kkt_residual(s.x))

    with pytest.raises(dcr.ConvergenceError, match=r"1 of 2 .*\[1\].*raise max_iter") as caught:
        dcr.solve(A, b, graph, 1e-6, max_iter=2)
    assert torch.equal(pickle.loads(pickle.dumps(caught.value)).solution.x, s.x)


def test_a_tolerance_beyond_the_precision_is_an_error():
    with pytest.raises(dcr.ConvergenceError, match=r"raise tol.*float32"):
        dcr.solve(randn(30, 20).float(), randn(30).float(), dcr.Graph.chain(20), tol=1e-12)


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 0), (1, 3)])
@pytest.mark.parametrize(("m", "n"), [(3, 2), (0, 2), (2, 1)])
@pytest.mark.filterwarnings("ignore:no observation reaches")
def test_shapes(batch, m, n):
    A, b = randn(m, n).requires_grad_(), randn(*batch, m).requires_grad_()
    s = dcr.solve(A, b, dcr.Graph.chain(n))
    assert s.x.shape == s.mu.shape == (*batch, n)
    assert s.lam.shape == (*batch, m)
    assert s.objective.shape == s.kkt_residual.shape == s.iterations.shape == batch
    assert s.converged.shape == batch
    s.x.sum().backward()
    assert A.grad.isfinite().all()
    assert b.grad.shape == b.shape


def test_every_argument_broadcasts():
    graph, A, b = dcr.Graph.chain(5), randn(2, 1, 7, 5), randn(3, 7)
    alpha, l1, weights = tensor([[0.1], [2]]), tensor([0, 0.1, 0.2]), randn(2, 3, 7).abs()
    edge_weight = randn(3, 4).abs()
    x = dcr.solve(A, b, graph, alpha, weights, l1, edge_weight=edge_weight).x
    for i, j in np.ndindex(2, 3):
        own = dcr.Graph.from_edges(graph.edge_index, edge_weight[j])
        close(x[i, j], scipy_solution(A[i, 0], b[j], own, alpha[i], weights[i, j], l1[j]))


@pytest.mark.parametrize(
    "store",
    [
        torch.Tensor.numpy,
        torch.Tensor.tolist,
        torch.Tensor.to_sparse,
        lambda A: A.numpy()[::-1].copy()[::-1],
        lambda A: scipy.sparse.csc_matrix(A.numpy()),
        lambda A: torch.stack([A, A.flip(0)]).to_sparse(),
    ],
)
def test_storage_of_the_design(store):
    A, b, graph = randn(9, 6) * (randn(9, 6, seed=1) > 0), randn(9), dcr.Graph.chain(6)
    close(dcr.solve(store(A), b, graph).x.reshape(-1, 6)[0], scipy_solution(A, b, graph))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"A": [[1, 0], [np.inf, 1]]}, ValueError, r"A\[1, 0\] is inf"),
        ({"A": scipy.sparse.csr_array([[1, np.nan], [0, 1]])}, ValueError, r"A\[0, 1\] is nan"),
        ({"b": [[1, 2], [3, np.nan]]}, ValueError, r"b\[1, 1\] is nan.*weight 0"),
        ({"b": [np.inf, 0], "weights": [0, 1]}, ValueError, r"b\[0\] is inf"),
        ({"weights": [1, np.nan]}, ValueError, r"weights\[1\] is nan"),
        ({"weights": [-1, 1]}, ValueError, r"weights\[0\] is -1"),
        ({"edge_weight": [-1]}, ValueError, r"edge_weight\[0\] is -1"),
        ({"alpha": -1}, ValueError, "alpha is -1"),
        ({"alpha": 1e15}, ValueError, "lost in the rounding"),
        ({"l1": [0, -2]}, ValueError, r"l1\[1\] is -2"),
        ({"x0": [0, np.nan]}, ValueError, r"x0\[1\] is nan"),
        ({"x0": [0, 0, 0]}, ValueError, r"x0 has shape \(3,\)"),
        ({"A": np.ones((2, 3))}, ValueError, r"A has shape \(2, 3\)"),
        ({"b": [1, 2, 3]}, ValueError, r"b has shape \(3,\)"),
        ({"b": np.ones((3, 2)), "alpha": [1, 2]}, ValueError, r"b \(3,\), alpha \(2,\)"),
        ({"b": [1j, 0]}, TypeError, "b is complex"),
        ({"b": ["a", "b"]}, TypeError, "b must hold numbers"),
        ({"graph": np.eye(2)}, TypeError, "must be a Graph"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"max_iter": 1.5}, ValueError, "max_iter must be"),
        ({"pseudoinverse": np.eye(2)}, TypeError, "must be a PseudoinverseLayer"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        dcr.solve(**{"A": np.eye(2), "b": [3, 0], "graph": EDGE, **change})


def test_a_pseudoinverse_of_another_graph_is_refused():
    other = dcr.PseudoinverseLayer.exact(dcr.Graph.from_edges([[0], [1]], [2.0]))
    with pytest.raises(ValueError, match="another graph"):
        dcr.solve(None, [3, 0], EDGE, pseudoinverse=other)


def test_progress_is_shown_on_request_alone(capsys):
    dcr.solve(None, [3, -3], EDGE)
    assert not capsys.readouterr().err
    dcr.solve(None, [3, -3], EDGE, progress=True)
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "alpha", "objective", "zeros"),
    [
        ("well1033", 0, 1.008167162e6, 59),
        ("well1033", 0.01, 1.055840903e6, 51),
        ("illc1033", 0, 1.881016678e6, 157),
        ("illc1033", 0.01, 1.916962494e6, 127),
    ],
)
def test_harwell_boeing_problems(real_data, name, alpha, objective, zeros):
    A, b = (scipy.io.mmread(real_data / f"least_squares/{name}{s}.mtx.gz") for s in ("", "_rhs1"))
    s = dcr.solve(A, b.ravel(), dcr.Graph.chain(A.shape[1]), alpha)
    assert s.objective == pytest.approx(objective, rel=1e-9)
    assert (s.x == 0).sum() == zeros


@pytest.mark.parametrize("other_weight", [1.0, 1e17])
def test_a_component_whose_data_are_lost_in_rounding_is_refused(other_weight):
    def solve(stiff):
        graph = dcr.Graph.from_edges([[0, 2, 3], [1, 3, 4]], [1.0, stiff, stiff])
        return dcr.solve(None, [1, 1, 1, 2, 6], graph, weights=[other_weight] * 2 + [1, 1, 1])

    close(solve(1e9).x, [1, 1, 3, 3, 3], 1e-6)
    with pytest.raises(ValueError, match="outweighs"):
        solve(1e17)
