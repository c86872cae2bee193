"""A singular A with no smoothing, and edges that weigh nothing or are missing."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear, nnls

import dcr_lightning as dcr
from benchmarks.sweep import alone
from dcr_lightning._linalg.tableau import Tableau, compressed
from dcr_lightning._solver.exact import Exact
from dcr_lightning._solver.methods.active_set import ActiveSet
from dcr_lightning._solver.methods.deflated import Deflated
from dcr_lightning._solver.methods.krylov import Krylov
from tests.solver.helpers import only, randn, relative_error


def exact_fit(kind):
    rng = np.random.default_rng(0)
    A = {
        "gaussian": lambda: rng.standard_normal((400, 300)),
        "wide": lambda: rng.random((50, 400)),
        "low rank": lambda: rng.random((300, 20)) @ rng.random((20, 200)),
    }[kind]()
    x = rng.random((3, A.shape[1])) * (rng.random((3, A.shape[1])) < 0.1)
    return A, x, x @ A.T


@pytest.mark.parametrize("seed", range(12))
def test_the_tableau_against_bvls(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(3, 30, 2)
    rank = rng.integers(1, 30)
    A, b = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)), rng.standard_normal(m)
    lower, upper = rng.choice([0, -0.1], n), rng.choice([0.1, 10], n)
    matrix, basis = compressed(A)
    tableau = Tableau(matrix, b @ basis, rng.uniform(0, 0.1, n), lower, upper, 1)
    while not tableau.finished:
        tableau.advance()
    assert ((lower <= tableau.x) & (tableau.x <= upper)).all()
    least = np.linalg.norm(lsq_linear(A, b, (lower, upper), "bvls", tol=1e-15, max_iter=999).fun)
    assert np.linalg.norm(A @ tableau.x - b) == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize("kind", ["wide", "low rank"])
def test_one_exact_fit_of_many_needs_no_long_numbers(monkeypatch, kind):
    monkeypatch.delattr(Exact, "minimize")
    A, _, b = exact_fit(kind)
    solution = dcr.solve(A, b, None)
    assert solution.error.isinf().all()
    assert relative_error(solution.x @ torch.tensor(A.T), torch.tensor(b)) < 1e-13


def test_a_rank_that_rounding_has_filled_needs_neither_cg_nor_long_numbers(monkeypatch):
    monkeypatch.delattr(Exact, "minimize")
    monkeypatch.delattr(Krylov, "preconditioner")
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((195, 50)) @ rng.standard_normal((50, 150))).astype("f4").astype("f8")
    b = rng.random((8, 150)) @ A.T + 5 * rng.standard_normal((8, 195))
    for x, target in zip(dcr.solve(A, b, None).x, b, strict=True):
        assert relative_error(x, torch.tensor(nnls(A, target, maxiter=10_000)[0])) < 1e-6


def collinear(kind):
    rng = np.random.default_rng(0)
    A = rng.random((100, 20))
    if kind == "repeated":
        A[:, -1] = A[:, 0]
    elif kind == "mixed":
        A[:, -1] = A[:, 0] + A[:, 1] / 3
    elif kind == "dummies":
        A[:, :6] = np.c_[np.ones(100), np.eye(5)[rng.integers(5, size=100)]]
    elif kind == "low rank":
        A = A[:, :5] @ rng.random((5, 20))
    else:
        A[:, -1] = A[:, 0] * (1 + kind * rng.standard_normal(100))
    return A, rng.uniform(0.5, 1, (12, 20)) @ A.T + 0.05 * rng.standard_normal((12, 100))


@pytest.mark.parametrize("terms", [{}, {"lower": -np.inf}, {"upper": 0.9}], ids=str)
@pytest.mark.parametrize("kind", ["repeated", "mixed", "dummies", "low rank"])
def test_dependent_columns_need_no_elimination(kind, terms):
    A, b = collinear(kind)
    solution = dcr.solve(A, b, **terms)
    assert solution.method == "active-set"
    bounds = terms.get("lower", 0), terms.get("upper", np.inf)
    for x, target, error in zip(solution.x.numpy(), b, solution.error, strict=True):
        least = lsq_linear(A, target, bounds, "trf", tol=1e-14).fun
        assert np.linalg.norm(A @ x - target) <= (1 + 1e-9) * np.linalg.norm(least)
        assert error.isinf() or "upper" in terms


def test_l1_leaves_repeated_columns_open_and_chooses_between_others():
    A, b = collinear("repeated")
    assert dcr.solve(A, b, l1=0.1).error.isinf().all()
    A[:, -1] *= 2
    solution = dcr.solve(A, b, l1=0.1)
    assert (solution.error < 1e-6).all()
    assert not solution.x[:, 0].any()


@pytest.mark.parametrize("gap", [1e-13, 1e-10])
def test_columns_that_differ_by_more_than_rounding_fix_x(gap):
    A, b = collinear(gap)
    x = dcr.solve(A, b).x.numpy()
    gains = (b - x @ A.T) @ (A[:, -1] - A[:, 0])
    assert np.array_equal(x[:, -1] > 0, gains > 0)
    assert np.array_equal(x[:, 0] > 0, gains < 0)


def test_multipliers_that_are_all_rounding_do_not_cycle():
    A, x, b = exact_fit("gaussian")
    solution = dcr.solve(A, b, None)
    assert solution.iterations.max() < 100
    assert relative_error(solution.x, torch.tensor(x)) < 1e-12


def test_the_gradient_of_an_open_x_does_not_wait_for_cg(monkeypatch):
    monkeypatch.delattr(Krylov, "preconditioner")
    A, _, b = exact_fit("wide")
    b = torch.tensor(b, requires_grad=True)
    x = dcr.solve(A, b, None).x
    (gradient,) = torch.autograd.grad((x @ torch.tensor(A.T)).square().sum() / 2, b, None, True)
    assert relative_error(gradient, b.detach()) < 1e-6
    assert torch.autograd.grad(x.sum(), b)[0].isfinite().all()


def test_a_noisy_smooth_fit_against_scipy():
    A = np.exp(-(((np.linspace(0, 1, 100)[:, None] - np.linspace(0, 1, 300)) / 0.05) ** 2))
    b = A.sum(1) + 1e-6 * randn(100).numpy()
    ours = np.linalg.norm(A @ dcr.solve(A, b, None).x.numpy() - b)
    assert ours <= (1 + 1e-6) * nnls(A, b, maxiter=100_000)[1]


@pytest.mark.parametrize("seed", [360, 3008, 3365, 3426, 4961, 4972, 5510, 8209, 8240])
def test_columns_that_differ_by_less_than_float64_sees_still_decide_x(seed):
    verdict = alone.judge(seed)
    assert verdict.right
    assert verdict.error is not None


def test_edges_that_weigh_nothing_are_as_good_as_none():
    graph, b = dcr.Graph.grid(60, 60), randn(3600)
    weight = randn(graph.num_edges).sub(1).relu()
    pruned = dcr.Graph.from_edges(graph.edge_index[:, weight > 0], weight[weight > 0], 3600)
    x = dcr.solve(None, b, graph, 1.0, edge_weight=weight).x
    assert relative_error(x, dcr.solve(None, b, pruned, 1.0).x) < 1e-7


@pytest.mark.usefixtures("no_elimination")
def test_a_small_residual_far_uphill_is_no_answer(monkeypatch):
    """Rounding can send a method along a direction that A all but cancels, as it does here."""

    def run_away(self, judge, rows, running):
        return torch.full_like(judge.start(rows)[0], 1e11), np.zeros_like(running)

    monkeypatch.setattr(ActiveSet, "improve", run_away)
    A, b = np.array([[1, -1], [1, 1e-9 - 1]]), np.array([[1.0, 1.0], [2.0, 2.0]])
    assert dcr.solve(A, b, None).objective.max() < 1e-12


@pytest.mark.usefixtures("either_way", "no_elimination")
def test_a_probe_of_a_singular_face_ends_early(monkeypatch, iterations):
    """More nodes have no edge than A has rows, so many x fit exactly."""
    only(monkeypatch, Deflated)
    rng, edges = np.random.default_rng(0), dcr.Graph.lattice(10, 10, 10).edge_index
    b = (A := rng.random((5, 1030))) @ rng.random(1030)
    found = dcr.solve(A, b, dcr.Graph.from_edges(edges, num_nodes=1030), 30.0)
    assert found.objective < 1e-12
    assert found.error > 1
    assert max(iterations) < 500
