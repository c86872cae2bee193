"""`unmix` against CVXPY, finite differences and a public scene."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import torch
from torch.autograd import gradcheck, gradgradcheck

import dcr_lightning as dcr
from tests.solver.helpers import close, randn

pytestmark = pytest.mark.usefixtures("either_way")

GRAPH = dcr.Graph.grid(3, 4, jitter=0.2)


def scene(d=6, k=3, n=12, correlation=1.0):
    E = correlation + randn(d, k) / 3
    return E, randn(n, k).clamp(min=0) @ E.T / 2 + 0.1 * randn(n, d, seed=1)


def by_cvxpy(E, Y, alpha, sum_to_one, weights, l1):
    X, (tails, heads) = cp.Variable((len(Y), E.shape[1])), GRAPH.edge_index.numpy()
    weights = np.ones(Y.shape) if weights is None else weights.expand_as(Y).numpy()
    fit = cp.sum(cp.multiply(weights, cp.square(X @ E.numpy().T - Y.nan_to_num().numpy())))
    roughness = cp.sum(GRAPH.edge_weight.numpy() @ cp.square(X[tails] - X[heads]))
    constraints = [X >= 0] + [cp.sum(X, axis=1) == 1] * sum_to_one
    problem = cp.Problem(cp.Minimize((fit + alpha * roughness) / 2 + l1 * cp.sum(X)), constraints)
    problem.solve(cp.OSQP, eps_abs=1e-11, eps_rel=1e-11, max_iter=200_000)
    return X.value, constraints[0].dual_value, problem.value


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("weight_shape", [None, (12, 1), (12, 6), (6,)])
def test_agrees_with_cvxpy(sum_to_one, weight_shape):
    E, Y = scene()
    weights = weight_shape and (randn(*weight_shape) + 1).clamp(min=0)
    if weights is not None:
        Y = Y.masked_fill(weights == 0, torch.nan)
    s = dcr.unmix(E, Y, GRAPH, 0.05, sum_to_one, weights=weights, l1=0.01)
    x, mu, objective = by_cvxpy(E, Y, 0.05, sum_to_one, weights, 0.01)
    assert (s.x == 0).any()
    close(s.x, x, 1e-7)
    close(s.mu, mu, 1e-7)
    close(s.objective, objective)
    close(s.lam, (1 if weights is None else weights) * (s.x @ E.T - Y.nan_to_num()))


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize(
    ("d", "k", "alpha", "correlation"),
    [(6, 3, 0, 1), (6, 3, 1e3, 1), (3, 5, 0, 1), (3, 5, 0.1, 1), (14, 10, 1e-3, 30), (6, 1, 1, 1)],
)
def test_hard_scenes(sum_to_one, d, k, alpha, correlation):
    E, Y = scene(d, k, correlation=correlation)
    X = dcr.unmix(E, Y, GRAPH, alpha, sum_to_one).x
    gradient = (X @ E.T - Y) @ E + alpha * GRAPH.laplacian() @ X
    if sum_to_one:
        close(X.sum(-1), torch.ones(12), 1e-14)
        gradient -= gradient.amin(-1, keepdim=True)
    assert X.min() >= 0
    assert gradient.where(X > 0, gradient.clamp(max=0)).norm() < 1e-9 * (Y @ E).norm()


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_gradients(sum_to_one):
    graph = dcr.Graph.grid(2, 2)

    def outputs(E, Y, alpha, edge_weight, weights, l1):
        s = dcr.unmix(
            E,
            Y,
            graph,
            alpha,
            sum_to_one,
            weights=weights,
            l1=l1,
            edge_weight=edge_weight,
            tol=1e-13,
        )
        return s.x, s.objective

    positive = [randn(*shape).abs() + 0.1 for shape in [(), (4,), (4, 1)]]
    given = [t.requires_grad_() for t in (*scene(4, 3, 4), *positive, positive[0].detach() / 50)]
    assert (outputs(*given)[0] == 0).any()
    assert gradcheck(outputs, given, fast_mode=True)
    assert gradgradcheck(outputs, given, fast_mode=True)


def test_batches_warm_starts_and_transforms():
    (E, Y), alphas = scene(), torch.tensor([0.1, 2.0])
    scenes = torch.stack([Y, Y.flip(0)])
    s = dcr.unmix(E, scenes, GRAPH, alphas, True)
    for x, own, alpha in zip(s.x, scenes, alphas, strict=True):
        close(x, dcr.unmix(E, own, GRAPH, alpha, True).x, 1e-7)
    assert not dcr.unmix(E, scenes, GRAPH, alphas, True, x0=s.x).iterations.any()
    close(torch.vmap(lambda Y, a: dcr.unmix(E, Y, GRAPH, a, True).x)(scenes, alphas), s.x)
    close(
        torch.func.grad(lambda Y: dcr.unmix(E, Y, GRAPH).objective)(Y),
        -dcr.unmix(E, Y, GRAPH).lam,
        1e-7,
    )


def test_a_dark_endmember_takes_up_the_rest():
    x = dcr.unmix([[1, 0]], [[0.25], [0.25]], dcr.Graph.chain(2), sum_to_one=True).x
    close(x, [[0.25, 0.75]] * 2)


@pytest.mark.parametrize(("sum_to_one", "word", "value"), [(False, "0", 0), (True, "uniform", 0.5)])
def test_an_unobserved_node_is_named(sum_to_one, word, value):
    graph = dcr.Graph.from_edges([[0], [1]], num_nodes=3)
    with pytest.warns(UserWarning, match=f"x is {word} there: 2"):
        s = dcr.unmix(np.eye(2), [[1, 0]] * 3, graph, 1, sum_to_one, weights=[[1], [1], [0]])
    close(s.x, [[1, 0], [1, 0], [value, value]])


def test_failure_carries_a_solution_in_matrix_form():
    with pytest.raises(dcr.ConvergenceError, match="raise max_iter") as caught:
        dcr.unmix(*scene(), GRAPH, max_iter=1)
    assert caught.value.solution.x.shape == (12, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": np.ones((6, 12))}, r"Y has shape \(6, 12\)"),
        ({"E": np.ones(6)}, r"E has shape \(6,\)"),
        ({"E": np.full((6, 3), np.inf)}, r"E\[0, 0\] is inf"),
        ({"Y": np.where(np.eye(12, 6, 2), np.nan, 1)}, r"Y\[0, 2\] is nan"),
        ({"weights": np.ones(12)}, r"weights has shape \(12,\)"),
        ({"x0": np.ones((3, 12))}, r"x0 has shape \(3, 12\)"),
        ({"alpha": -1}, "alpha is -1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dcr.unmix(**{**dict(zip("EY", scene(), strict=True)), "graph": GRAPH, **change})


@pytest.mark.parametrize(
    ("sum_to_one", "objective", "rmse"), [(False, 383.321298, 0.0883), (True, 1907.43777, 0.0846)]
)
def test_jasper_ridge(real_data, sum_to_one, objective, rmse):
    Y = scipy.io.loadmat(real_data / "jasper_ridge/jasperRidge2_R198.mat")["Y"].T / 5000
    truth = scipy.io.loadmat(real_data / "jasper_ridge/Jasper_GT.mat")
    s = dcr.unmix(truth["M"], Y, dcr.Graph.grid(100, 100), 0.1, sum_to_one)
    assert s.objective == pytest.approx(objective, rel=5e-9)
    assert np.sqrt(np.mean((s.x.numpy() - truth["A"].T) ** 2)) == pytest.approx(rmse, abs=5e-5)
