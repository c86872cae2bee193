"""A sparse Y and `select_alpha` on the simulated devices, against the CPU."""

import torch

import dcr_lightning as dcr
from tests.devices.test_layers import assert_agrees, everywhere, on
from tests.solver.helpers import randn

GRAPH, E, Y = dcr.Graph.chain(4), randn(9, 2).abs(), randn(4, 9).clamp(min=0)


@everywhere
def test_a_sparse_y_with_gene_weights(device):
    def run(E, Y, weights):
        solution = dcr.unmix(E.requires_grad_(), Y.to_sparse(), GRAPH, weights=weights)
        slope = torch.autograd.grad(solution.x.square().sum(), E)[0]
        return solution.x, solution.objective, solution.lam, slope

    given = E.clone(), Y, randn(9).abs()
    for found, expected in zip(run(*(on(device, t) for t in given)), run(*given), strict=True):
        assert_agrees(found, expected.detach(), device)


@everywhere
def test_select_alpha(device):
    for A, b in (None, E[:4].T), (E, Y):
        found = dcr.select_alpha(A, on(device, b), GRAPH, alphas=[1], folds=2)
        expected = dcr.select_alpha(A, b, GRAPH, alphas=[1], folds=2)
        torch.testing.assert_close(found.errors, expected.errors, rtol=1e-3, atol=0)
