"""`converged` is a promise about x: weak edges, heavy rows and a tiny α."""

from fractions import Fraction
from weakref import WeakSet

import networkx
import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.spatial.distance import pdist
from skimage import data
from sklearn.datasets import load_wine

import dcr_lightning as dcr
from benchmarks.field import nearest
from benchmarks.sweep import awkward, graphs
from dcr_lightning._linalg.graded import Graded
from dcr_lightning._pseudoinverse import solves
from dcr_lightning._solver import faces, single
from dcr_lightning._solver.methods import elimination
from tests.solver.helpers import blur, close, randn, relative_error, tensor


def path(*weights):
    return dcr.Graph.from_edges(dcr.Graph.chain(len(weights) + 1).edge_index, tensor(weights))


def exactly(A, b, graph, alpha, weights, start):
    return torch.from_numpy(awkward.decimal_solution(A, b, graph, alpha, weights, start.numpy()))


def wine(width):
    points, classes = load_wine(return_X_y=True)
    squares = pdist((points - points.mean(0)) / points.std(0), "sqeuclidean")
    graph = dcr.Graph.from_edges(np.triu_indices(178, 1), np.exp(-width * squares))
    return graph, np.eye(3)[classes], 1.0 * (np.arange(178) % 10 == 0)


def photograph(side):
    """A grid with the unfloored weights of a random walker, and six seeds."""
    grid, image = (
        dcr.Graph.grid(side, side),
        tensor(data.camera()[100 : 100 + side, 200 : 200 + side]),
    )
    jumps = image.flatten()[grid.edge_index].diff(dim=0)[0]
    weight = torch.exp(-130 * (jumps / image.std()) ** 2).clamp(min=1e-300)
    return grid, weight, 1.0 * (np.random.default_rng(0).permutation(side**2) < 6)


@pytest.mark.parametrize(
    "weights", [(1e-16, 1), (1e-9, 1), (5e-324, 1), (1, 1e17), (1e-150, 1e150)]
)
@pytest.mark.usefixtures("either_way")
def test_a_path_with_a_weak_edge(weights):
    s = dcr.solve(None, [1.0, 0, 0], path(*weights), weights=[1, 0, 0])
    close(s.x, [1, 1, 1], 1e-7)
    assert s.error < 1e-6


@pytest.mark.parametrize("width", [1, 5, 20])
def test_labels_on_wine_by_solve_and_by_unmix(width):
    graph, Y, seen = wine(width)
    X = dcr.solve(None, Y.T, graph, weights=seen).x.T
    assert X.max() <= 1 + 1e-9
    close(X.sum(1), np.ones(178), 1e-7)
    # Each unlabelled point is the weighted mean of the others, however far away they are.
    W = graph.laplacian().to_dense().neg().fill_diagonal_(0)
    close((W / W.sum(1, keepdim=True) @ X)[seen == 0], X[seen == 0], 1e-7)
    for sum_to_one in (False, True):
        close(dcr.unmix(np.eye(3), Y, graph, 1, sum_to_one, weights=seen[:, None]).x, X, 1e-6)


def test_an_image_with_unfloored_weights_reproduces_a_constant():
    grid, weight, seen = photograph(64)
    assert weight.min() < 1e-100
    b = torch.ones(64**2, dtype=torch.float64, requires_grad=True)
    x = dcr.solve(None, b, grid, weights=seen, edge_weight=weight).x
    close(x, b.detach())
    for i in (0, 2000, int(weight.argmin()) % 64**2):
        close(torch.autograd.grad(x[i], b, retain_graph=True)[0].sum(), 1.0)
    E = tensor([[1, 0.2], [0.3, 1], [0.5, 0.5]])
    Y = (E @ tensor([0.3, 0.7])).expand(64**2, 3)
    X = dcr.unmix(E, Y, grid, weights=seen[:, None], edge_weight=weight).x
    close(X, tensor([0.3, 0.7]).expand_as(X), 1e-7)


@pytest.mark.parametrize("weak", [1e-8, 1e-14, 1e-40, 1e-250])
def test_gradients_across_weak_cuts_have_their_closed_form(weak):
    """A triangle hangs between two seeds, by edges in the ratio 1 : 3."""
    graph = dcr.Graph.from_edges([[0, 1, 1, 2, 3], [1, 2, 3, 3, 4]])
    logs = tensor([weak, 0.7, 1.3, 0.9, 3 * weak]).log().requires_grad_()
    b, alpha = tensor([1, 0, 0, 0, 2], requires_grad=True), tensor(2.0, requires_grad=True)
    x = dcr.solve(None, b, graph, alpha, [1, 0, 0, 0, 1], edge_weight=logs.exp()).x
    x[2].backward()
    close(x[2], 1.75, 1e-6)
    close(b.grad, [0.25, 0, 0, 0, 0.75], 1e-6)
    close(logs.grad, [-3 / 16, 0, 0, 0, 3 / 16], 1e-6)
    close(alpha.grad, 0.0, 1e-6)


@pytest.mark.parametrize("heavy", [1e6, 1e10, 9e14, 1e25])
@pytest.mark.usefixtures("either_precision")
def test_a_heavy_row(heavy):
    A, graph = torch.cat([blur(30, 3.0), torch.ones(1, 30)]), dcr.Graph.chain(30)
    b, weights = A @ randn(30).clamp(min=0) + randn(31) / 100, tensor([1] * 30 + [heavy])
    x = dcr.solve(A, b, graph, 1e-2, weights).x
    assert relative_error(x, exactly(A, b, graph, 1e-2, weights, x)) < 1e-6


@pytest.mark.parametrize("alpha", [1e-10, 1e-16, 1e-30])
@pytest.mark.usefixtures("either_precision")
def test_a_tiny_alpha_still_picks_the_smoothest_fit(alpha):
    A, graph = randn(5, 16).abs(), dcr.Graph.grid(4, 4)
    b = A @ randn(16).clamp(min=0)
    x = dcr.solve(A, b, graph, alpha).x
    assert relative_error(x, exactly(A, b, graph, alpha, np.ones(5), x)) < 1e-6


@pytest.mark.parametrize("alpha", [0, 1e-25])
@pytest.mark.usefixtures("either_precision")
def test_a_singular_design_is_no_cause_for_alarm(alpha):
    A, b = randn(30, 4) @ randn(4, 12), randn(30)
    s = dcr.solve(A, b, dcr.Graph.chain(12), alpha, lower=-torch.inf)
    close(s.objective, (A @ torch.linalg.pinv(A, rtol=1e-10) @ b - b).square().sum() / 2)
    assert s.x.abs().max() < 1e3
    assert s.error > 1e-6


def test_the_normalized_penalty_spreads_the_roots_of_the_degrees_over_any_range():
    weight = np.array([1e-3, 1e-52, 1e-255])
    graph = path(*weight)
    Y, E = np.ones((4, 2)), np.array([[2.0, 1.0], [1.0, 2.0]])
    s = dcr.unmix(E, 3 * Y, graph, weights=np.eye(4)[:, 3:], penalty="normalized")
    degrees = np.r_[weight, 0] + np.r_[0, weight]
    close(s.x / torch.from_numpy(degrees / degrees[3]).sqrt()[:, None], Y)
    assert s.error < 1e-6


@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_weak_cut_that_cannot_be_eliminated_is_named(dtype):
    graph = dcr.Graph.from_networkx(
        networkx.Graph([("a", "b", {"weight": 1e-20}), ("b", "c", {"weight": 1.0})])
    )
    given = None, torch.ones(3, dtype=dtype), graph, 1.0, [1, 0, 0]
    with pytest.raises(dcr.ConvergenceError, match=r"weak cut.* 1e-20 .*nodes b, c; put a floor"):
        dcr.solve(*given)
    s = dcr.solve(*given, strict=False)
    assert not s.converged
    assert s.error > 1e-3


@pytest.mark.usefixtures("no_elimination")
def test_a_floor_that_the_weights_already_have_is_not_the_remedy():
    graph = dcr.Graph.from_edges([[0, 1, 2, 3, 4], [1, 2, 3, 4, 5]], [1, 1, 3e-8, 1, 1])
    with pytest.raises(dcr.ConvergenceError, match=r"weak cut.*; put a higher floor under"):
        dcr.solve(None, torch.ones(6).double(), graph, 1.0, [1, 0, 0, 0, 0, 0], penalty="squared")


@pytest.mark.usefixtures("no_elimination")
def test_a_heavy_row_that_cannot_be_eliminated_is_named():
    A = torch.cat([blur(12, 2.0), torch.eye(12)[3:6].sum(0, keepdim=True)])
    with pytest.raises(dcr.ConvergenceError, match=r"row 12 of A is heavy.*nodes 3, 4, 5; lower"):
        dcr.solve(A, A @ randn(12).abs(), dcr.Graph.chain(12), 1e-2, [1] * 12 + [1e18])


@pytest.mark.usefixtures("no_elimination")
def test_one_of_two_rows_is_weighed_against_the_other():
    with pytest.raises(dcr.ConvergenceError, match=r"about \de\+1[78] times"):
        dcr.solve([[1, -1], [1e-9, 1e-9]], np.array([[1.0, 1.0], [2.0, 1.0]]), None)


def test_a_tiny_alpha_that_fixes_hundreds_of_entries_gets_the_time_it_needs():
    rng, n, alpha = np.random.default_rng(0), 340, 1e-12
    A = rng.standard_normal((400, 113)) @ rng.standard_normal((113, n))
    b = A @ (rng.random(n) * (rng.random(n) < 0.3))
    stacked = np.vstack([A, alpha**0.5 * np.diff(np.eye(n), axis=0)])
    expected = nnls(stacked, np.concatenate([b, np.zeros(n - 1)]), maxiter=100 * n)[0]
    close(dcr.solve(A, b, dcr.Graph.chain(n), alpha).x, tensor(expected), 1e-6)


@pytest.mark.usefixtures("no_elimination")
def test_outliers_on_a_graph_that_is_only_iterated_on():
    """Nodes with tiny degrees, but no weak cluster: x and its gradient need no elimination."""
    edges = nearest(randn(5000, 6).numpy(), 6)
    scales = 10.0 ** -np.where(np.arange(5000) % 50 == 7, np.arange(5000) / 50, 0)
    graph = dcr.Graph.from_edges(edges, scales[edges].prod(0))
    b = torch.ones(5000, dtype=torch.float64, requires_grad=True)
    s = dcr.solve(None, b, graph, weights=np.arange(5000) % 20 == 0)
    close(s.x, b.detach(), 1e-5)
    close(torch.autograd.grad(s.x.mean(), b)[0].sum(), 1.0, 1e-6)


def test_a_fit_keeps_its_result_where_solve_would_refuse():
    problem = dcr.Problem(None, tensor([1, 1]), path(1e17))
    model = dcr.DualReconstruction(problem, dcr.PseudoinverseLayer.exact(problem.graph))
    solution = model._judged(problem._quadratic.flattened(), tensor([[1, 1]]), torch.zeros(1))
    assert solution.kkt_residual == 0
    assert not solution.converged


def test_a_fit_is_not_called_converged_on_its_residual_alone():
    problem = dcr.Problem(None, tensor([1, 0, 0]), path(1e-14, 1), weights=[1, 0, 0])
    model = dcr.DualReconstruction(
        problem, dcr.PseudoinverseLayer.exact(problem.graph, dense=False)
    )
    solution = model._judged(
        problem._quadratic.flattened(), tensor([[1, 0.09, 0.09]]), torch.zeros(1)
    )
    assert solution.kkt_residual < 1e-12
    assert not solution.converged


@pytest.mark.parametrize(
    "weights", [(1, 1e-15, 1), (1e-20, 1), (1,) * 2500 + (1e-40,) + (1,) * 2498]
)
def test_resistances_along_a_path_add_up(weights):
    graph, n = path(*weights), len(weights) + 1
    pairs = [[0, 0, n - 2], [n - 1, 1, n - 1]]
    expected = tensor([sum(1 / w for w in weights), 1 / weights[0], 1 / weights[-1]])
    close(dcr.effective_resistance(graph, pairs) / expected, [1, 1, 1])
    potentials = tensor([0, *weights]).reciprocal().nan_to_num(posinf=0).cumsum(0)
    v = tensor([-1] + [0] * (n - 2) + [1])
    assert relative_error(dcr.apply_pseudoinverse(graph, v), potentials - potentials.mean()) < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_the_pseudoinverse_against_fractions(seed):
    rng, n = np.random.default_rng(seed), 7
    graph = dcr.Graph.from_edges(*graphs.draw(rng, ["cuts", "kernel", "decades"][seed % 3], n))
    L = np.full((n, n), Fraction(0))
    for (i, j), weight in zip(graph.edge_index.T.tolist(), graph.edge_weight.tolist(), strict=True):
        L[np.ix_([i, j], [i, j])] += Fraction(weight) * np.array([[1, -1], [-1, 1]])
    system = np.concatenate([L + Fraction(1, n), np.eye(n, dtype=int) - Fraction(1, n)], axis=1)
    for j in range(n):
        system[j] /= system[j, j]
        system -= np.outer(system[:, j] * (np.arange(n) != j), system[j])
    pairs = np.array(np.triu_indices(n, 1))
    currents = np.eye(n, dtype=int)[pairs[0]] - np.eye(n, dtype=int)[pairs[1]]
    potentials = currents @ system[:, n:]
    size = tensor((potentials * currents).sum(1).astype(float))
    close(dcr.effective_resistance(graph, pairs) / size, np.ones(21))
    found = dcr.apply_pseudoinverse(graph, currents)
    close(found / size[:, None], tensor(potentials.astype(float)) / size[:, None])


def test_a_pseudoinverse_beyond_reach_is_refused(monkeypatch):
    monkeypatch.setattr(solves, "LONGEST", 0)
    monkeypatch.setattr(solves, "_FACTOR_COST", (0, 0))
    with pytest.raises(dcr.ConvergenceError, match="weak cut"):
        dcr.effective_resistance(path(1, 1e-20, 1), [[0], [3]])


def test_a_light_row_survives_a_heavy_residual():
    factor = Graded(np.array([[1e9, 0.0], [1e9, 0.0]]), np.array([0, 1e-30]))
    close(torch.from_numpy(factor.solve(np.array([1e9, 3e9]), np.array([0, 5e-60]))[0]), [2, 5])


@pytest.mark.parametrize("batch", [(), (1,)])
def test_one_small_problem_gets_the_answer_of_the_driver(monkeypatch, batch):
    given = randn(30, 20), randn(*batch, 30), dcr.Graph.grid(4, 5), 0.7, randn(30).abs(), 0.05
    taken, solve = [], single.solve_single
    monkeypatch.setattr(
        "dcr_lightning._solver.run.solve_single", lambda *a: taken.append(solve(*a))
    )
    slow = dcr.solve(*given)
    for name in ("x", "lam", "mu", "objective", "kkt_residual", "converged", "error"):
        close(getattr(taken[0], name), getattr(slow, name))
    assert 0 < (slow.x == 0).sum() < 20


@pytest.mark.parametrize("penalty", ["squared", "normalized"])
@pytest.mark.parametrize("weak", [1e-25, 1e-120])
def test_other_penalties_keep_a_weak_cut(penalty, weak):
    """One observed node fixes the penalty's null vector, and so the gradient is that vector too."""
    weights = 1 + randn(59).abs()
    weights[[20, 41]] = weak
    graph, b = path(*weights), torch.ones(60, dtype=torch.float64, requires_grad=True)
    roots = graph.laplacian().to_dense().diagonal().sqrt()
    expected = roots / roots[0] if penalty == "normalized" else b.detach()
    x = dcr.solve(None, b, graph, weights=np.arange(60) == 0, penalty=penalty).x
    close(x, expected, 1e-9)
    close(torch.autograd.grad(x[50], b)[0][0], expected[50], 1e-9)


@pytest.mark.parametrize("weak", [1e-12, 1e-20, 1e-32, 1e-60])
def test_a_node_that_hangs_by_weak_edges_follows_the_squared_penalty(weak):
    rng, edges = np.random.default_rng(0), [[0, 1, 2, 1, 2, 3], [1, 2, 3, 4, 4, 4]]
    for _ in range(20):
        graph = dcr.Graph.from_edges(edges, rng.uniform(0.3, 2, 6) * np.repeat([1, weak], 3))
        b, terms = rng.random(5), {"penalty": "squared", "lower": -np.inf}
        x = dcr.solve(None, b, graph, weights=np.eye(5)[1], **terms).x
        assert relative_error(x, tensor(np.full(5, b[1]))) < 1e-6


@pytest.mark.parametrize(
    ("penalty", "weak", "alpha"),
    [("laplacian", 2e-322, 1), ("laplacian", 1e-320, 1e-6), ("squared", 1e-158, 1e-6)],
)
def test_edges_that_underflow_in_the_hessian_still_hold_their_node(penalty, weak, alpha):
    x = dcr.solve(None, [0.3, 0, 0.7], path(weak, 3 * weak), alpha, [1, 0, 1], penalty=penalty).x
    share = {"laplacian": 3 / 4, "squared": 21 / 26}[penalty]
    close(x, tensor([0.3, 0.3 + 0.4 * share, 0.7]), 1e-9)


@pytest.mark.usefixtures("no_elimination")
def test_only_a_true_underflow_is_refused_where_there_is_no_elimination():
    x = dcr.solve(None, [0.3, 0, 0.7], path(1e-300, 3e-300), weights=[1, 0, 1]).x
    close(x, tensor([0.3, 0.6, 0.7]), 1e-9)
    with pytest.raises(dcr.ConvergenceError, match=r"end of the range .* nodes 1;"):
        dcr.solve(None, [0.3, 0, 0.7], path(2e-322, 6e-322), weights=[1, 0, 1])


@pytest.mark.usefixtures("no_elimination")
def test_a_pinned_node_may_have_edges_that_underflow():
    pins = {"lower": [0, 0.5, 0], "upper": [1, 0.5, 1]}
    x = dcr.solve(None, [0.3, 0, 0.7], path(1e-315, 3e-315), weights=[1, 0, 1], **pins).x
    close(x, tensor([0.3, 0.5, 0.7]), 1e-9)


def test_a_batch_shares_one_factor_in_long_numbers():
    A, graph = randn(3, 10), path(1, 1e-60, 2, 1, 1e-200, 1, 3, 1e-90, 1)
    b, weights = randn(6, 3), [1e20, 1, 1]
    s = dcr.solve(A, b, graph, 1e-3, weights)
    for x, row in zip(s.x, b, strict=True):
        assert relative_error(x, exactly(A, row, graph, 1e-3, weights, x)) < 1e-12


def test_many_solutions_beside_a_weak_cut_show_in_the_error():
    """Nothing but x₀ + x₃ = 1 ties the two pieces of the graph."""
    graph = dcr.Graph.from_edges([[0, 1, 3, 4], [1, 2, 4, 5]], [1, 1e-40, 1e-50, 1])
    s = dcr.solve([[1.0, 0, 0, 1, 0, 0]], [1.0], graph)
    close(s.x, s.x[[0, 3]].repeat_interleave(3))
    close(s.x[0] + s.x[3], 1.0)
    assert s.error > 1e-3


def test_x_has_the_digits_that_forming_the_hessian_loses():
    A, alpha = blur(60, 3), 1e-6
    b = A @ randn(60).clamp(min=0) + 0.01 * randn(60, seed=1)
    stacked = np.vstack([A, alpha**0.5 * np.diff(np.eye(60), axis=0)])
    expected = tensor(nnls(stacked, np.concatenate([b, np.zeros(59)]))[0])
    assert relative_error(dcr.solve(A, b, dcr.Graph.chain(60), alpha).x, expected) < 1e-11


def test_a_search_keeps_no_more_dense_factors_than_its_memory_allows(monkeypatch):
    n, alive, held = 200, WeakSet(), []

    def counted(*arguments):
        alive.add(factor := Graded(*arguments))
        held.append(len(alive))
        return factor

    monkeypatch.setattr(faces, "Graded", counted)
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 16 * n * n)
    A, weights = randn(4, n), [1e16, 1, 1, 1]
    b = (A @ (1 + 3 * randn(n, 6, seed=1))).T
    assert "elimination" in dcr.solve(A, b, dcr.Graph.chain(n), 1.0, weights).method
    assert len(held) > 8
    assert max(held) <= 5


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("kind", ["normalized", "matrix"])
@pytest.mark.parametrize("growth", [2.0, 3.0])
def test_a_penalty_whose_null_vector_all_but_misses_the_observed_node(kind, growth):
    """x is that vector, scaled to fit the one observation, though all of P's entries are alike."""
    n = 16 if growth == 2 else 11
    graph, null = dcr.Graph.chain(n), growth ** np.arange(n)
    penalty = growth * np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    if kind == "normalized":
        graph, penalty = dcr.Graph.from_edges(graph.edge_index, null[:-1] ** 2), kind
        null = graph.laplacian().to_dense().diagonal().sqrt().numpy()
    b = np.outer([1, 2], np.eye(n)[0])
    x = dcr.solve(None, b, graph, 1e4, np.eye(n)[0], penalty=penalty).x
    assert relative_error(x, torch.tensor(np.outer([1, 2], null / null[0]))) < 1e-6
