"""`select_alpha` against leave-one-out errors in closed form, and against known signals."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from dcr_lightning._solver.held_out import HeldOut
from tests.solver.helpers import close, randn

CHAIN = dcr.Graph.chain(8)
L = CHAIN.laplacian().to_dense().numpy()


def left_out(A, b, w, P):
    """The weighted RMS error of predicting each entry of b from the others, with no bounds."""
    hat = A @ np.linalg.solve(A.T @ (w[:, None] * A) + P, A.T * w)
    errors = (b - b @ hat.T) / (1 - hat.diagonal())
    return np.sqrt(np.mean(errors**2 @ w) / w.sum())


@pytest.mark.parametrize(("penalty", "P"), [("laplacian", L), ("squared", L @ L), (L, L @ L)])
def test_a_fold_for_each_entry_gives_the_closed_form(penalty, P):
    A, b, w = randn(6, 8).numpy(), randn(2, 6).numpy(), np.arange(1.0, 7)
    terms = {"lower": -np.inf, "ridge": 0.1, "penalty": penalty}
    found = dcr.select_alpha(A, b, CHAIN, w, alphas=[10, 0.1], folds=6, **terms)
    expected = [left_out(A, b, w, alpha * P + 0.1 * np.eye(8)) for alpha in (0.1, 10)]
    assert found.alphas.tolist() == [0.1, 10]
    close(found.errors, expected, 1e-6)
    assert found.alpha == [0.1, 10][np.argmin(expected)]


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("w", [np.arange(1.0, 10), np.arange(1.0, 9)[:, None]])
def test_unmix_holds_out_whole_bands(store, w):
    E, Y = randn(9, 2).numpy(), randn(8, 9).clamp(min=0).numpy()
    found = dcr.select_alpha(E, store(Y), CHAIN, w, alphas=[2], folds=9, lower=-np.inf)
    W, A, squares = np.broadcast_to(w, Y.shape), np.kron(np.eye(8), E), 0
    for held in np.eye(9):
        kept = (W * (1 - held)).ravel()
        H = A.T @ (kept[:, None] * A) + 2 * np.kron(L, np.eye(2))
        misfit = A @ np.linalg.solve(H, A.T @ (kept * Y.ravel())) - Y.ravel()
        squares += (W * held).ravel() @ misfit**2
    close(found.errors, [np.sqrt(squares / W.sum())], 1e-6)


def test_unmix_holds_out_entries_of_few_bands():
    E, Y, graph = randn(3, 2).numpy(), randn(3, 3).numpy(), dcr.Graph.chain(3)
    found = dcr.select_alpha(E, Y, graph, alphas=[2], folds=9, lower=-np.inf)
    P = 2 * np.kron(graph.laplacian().to_dense(), np.eye(2))
    close(found.errors, [left_out(np.kron(np.eye(3), E), Y.ravel(), np.ones(9), P)], 1e-6)


def test_it_goes_on_while_the_error_falls():
    truth = 2 + torch.linspace(0, 3, 1500, dtype=torch.float64).sin()
    b, graph = truth + 0.3 * randn(1500), dcr.Graph.chain(1500)
    found = dcr.select_alpha(None, b, graph, penalty="squared", folds=2)
    assert 1e4 < found.alpha < found.alphas[-1]  # The first candidates end at 100.
    assert (dcr.solve(None, b, graph, found.alpha, penalty="squared").x - truth).std() < 0.04

    A = randn(30, 8)
    found = dcr.select_alpha(A, A @ randn(8).abs() + 1e-6 * randn(30), CHAIN)
    assert found.alpha < 1e-4
    assert found.errors.min() < 2e-6


def test_each_solve_starts_from_its_folds_last():
    held = HeldOut(dcr.solve, randn(12, 8), randn(12), CHAIN)
    error, points = held.error({"alpha": 1.0})
    assert held.error({"alpha": 1.0, "max_iter": 0}) is None
    assert held.error({"alpha": 1.0, "max_iter": 0}, points)[0] == pytest.approx(error)


def test_labels_and_masks_are_applied():
    names, b, upper = list("abcdefgh"), 3 + randn(2, 8).numpy(), np.linspace(2, 4, 8)
    graph, seen = dcr.Graph.from_edges(CHAIN.edge_index, names=names), np.ones((2, 8))
    seen[:, 0] = 0
    plain = dcr.select_alpha(None, b, graph, seen, upper=upper, alphas=[1])
    table, bound = pd.DataFrame(b, columns=names).iloc[:, :0:-1], pd.Series(upper, names)[::-1]
    for data in table, np.ma.masked_array(b, 1 - seen):
        close(dcr.select_alpha(None, data, graph, upper=bound, alphas=[1]).errors, plain.errors)


def test_doubt_and_failure_are_told():
    with pytest.warns(UserWarning, match="could be the Y of unmix"):
        dcr.select_alpha(randn(5, 8), randn(8, 5), CHAIN, alphas=[1])
    with (
        pytest.warns(UserWarning, match="alpha = 1 is left out"),
        pytest.raises(dcr.ConvergenceError, match="no candidate"),
    ):
        dcr.select_alpha(None, randn(8).abs(), CHAIN, alphas=[1], max_iter=0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"graph": None}, ValueError, "alpha has no effect"),
        ({"weights": np.eye(8)[0]}, ValueError, "two observed values"),
        ({"weights": -np.ones(8)}, ValueError, r"weights\[0\] is -1"),
        ({"folds": 1}, ValueError, "folds must be"),
        ({"alphas": [-1]}, ValueError, r"alphas\[0\] is -1"),
        ({"alpha": 1}, TypeError, "pass alphas"),
        ({"uper": 1}, TypeError, "uper"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        dcr.select_alpha(**{"A": None, "b": randn(8), "graph": CHAIN, **change})
