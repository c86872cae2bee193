"""`unmix` with a diagonal E, whose columns are solved apart."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import dcr_lightning as dcr
from dcr_lightning._solver import run
from tests.solver.helpers import close, randn, scipy_solution, tensor

pytestmark = pytest.mark.usefixtures("either_way")

GRAPH = dcr.Graph.grid(3, 4, jitter=0.2)
E, Y = tensor([2.0, -0.5, 1.0]).diag(), randn(12, 3)


@pytest.fixture
def batches(monkeypatch):
    """The instances and channels of each problem that reaches the driver."""
    seen, minimize = [], run.minimize

    def watched(quadratic, **options):
        seen.append((len(quadratic.b), quadratic.design.channels))
        return minimize(quadratic, **options)

    monkeypatch.setattr(run, "minimize", watched)
    return seen


@pytest.mark.parametrize("weight_shape", [(12, 1), (12, 3), (3,)])
def test_each_column_agrees_with_scipy(batches, weight_shape):
    weights = (randn(*weight_shape) + 2).clamp(min=0).expand(12, 3)
    gaps = Y.masked_fill(weights == 0, torch.nan)
    s = dcr.unmix(E, gaps, GRAPH, 0.3, weights=weights, l1=0.01)
    columns = [
        scipy_solution(E[j, j] * torch.eye(12).double(), Y[:, j], GRAPH, 0.3, weights[:, j], 0.01)
        for j in range(3)
    ]
    X = torch.stack(columns, 1)
    lam, rough = weights * (X @ E - Y), 0.3 * GRAPH.laplacian() @ X
    assert batches == [(3, 1)]
    assert (X == 0).any()
    close(s.x, X)
    close(s.lam, lam)
    close(s.mu, lam @ E + rough + 0.01)
    close(s.objective, (lam * (X @ E - Y) + X * rough).sum() / 2 + 0.01 * X.sum())


@pytest.mark.parametrize("seed", range(12))
def test_any_term_and_batch_gives_what_the_whole_does(batches, monkeypatch, seed):
    rng = np.random.default_rng(seed)

    def drawn(*core):
        return torch.from_numpy(rng.uniform(0.2, 1, (2,) * rng.integers(2) + core))

    def like_x():
        return drawn(*[(12, 3), (12, 1), (1, 3)][rng.integers(3)])

    given = drawn(3).diag_embed(), 4 * randn(2, 12, 3, seed=seed), GRAPH, drawn()
    options = {name: like_x() for name in ("weights", "ridge", "prior")}
    options |= {"lower": like_x() / 10, "upper": like_x(), "l1": drawn(), "x0": drawn(12, 3)}
    options |= {"edge_weight": drawn(GRAPH.num_edges)}
    options["penalty"] = ["laplacian", "squared", "normalized"][seed % 3]
    apart = dcr.unmix(*given, **options)
    monkeypatch.setattr(run.Channels, "of", lambda _: None)
    whole = dcr.unmix(*given, **options)
    assert batches == [(6, 1), (2, 3)]
    for name in "x", "lam", "mu", "objective", "converged":
        close(getattr(apart, name), getattr(whole, name), 1e-7)
    assert apart.kkt_residual.shape == apart.error.shape == apart.iterations.shape == (2,)


def test_derivatives_reach_the_zeros_of_e():
    inputs = [v.clone().requires_grad_() for v in (E, randn(2, 12, 3), tensor(0.3))]

    def solved(E, Y, alpha):
        return dcr.unmix(E, Y, GRAPH, alpha).x

    assert gradcheck(solved, inputs, fast_mode=True)
    assert gradgradcheck(solved, inputs, fast_mode=True)
    assert torch.autograd.grad(solved(*inputs).sum(), inputs[0])[0][0, 1] != 0


@pytest.mark.parametrize(
    ("endmembers", "sum_to_one"),
    [(E, True), (E + 1e-300, False), (E * tensor([1, 0, 1]), False), (E * 1e-60, False)],
)
def test_columns_stay_together_where_that_is_needed(batches, endmembers, sum_to_one):
    dcr.unmix(endmembers, Y, GRAPH, 0.3 * endmembers.max() ** 2, sum_to_one)
    assert batches == [(1, 3)]


def test_a_column_that_would_be_refused_alone_goes_with_the_others(batches):
    data = Y.abs().requires_grad_()
    X = dcr.unmix(tensor([1, 1, 1e-8]).diag(), data * tensor([1, 1, 1e-8]), GRAPH).x
    X.sum().backward()
    assert batches == [(3, 1), (1, 3)]
    close(X.sum(0), data.sum(0), 1e-6)
    close(data.grad, torch.ones(12, 3), 1e-6)


def test_only_a_node_that_no_column_reaches_is_named():
    graph, weights = dcr.Graph.from_edges([[0], [1]], num_nodes=4), torch.ones(4, 3)
    weights[2, 0] = weights[3] = 0
    with pytest.warns(UserWarning, match="through the graph, so x is 0 there: 3$"):
        dcr.unmix(E, Y[:4], graph, weights=weights)


def test_a_failure_names_the_instance_and_not_the_column():
    Ys = torch.stack([0 * Y, Y * tensor([0, 0, 1])])
    with pytest.raises(dcr.ConvergenceError, match=r"1 of 2 instances, first \[1\]") as failure:
        dcr.unmix(E, Ys, GRAPH, max_iter=0)
    assert failure.value.solution.converged.tolist() == [True, False]
    assert failure.value.solution.x.shape == Ys.shape
