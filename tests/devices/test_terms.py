"""Bounds, a ridge and the penalties on the simulated devices, against the CPU."""

import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from tests.devices.test_layers import assert_agrees, everywhere, on
from tests.solver.helpers import randn
from tests.solver.test_terms import PENALTIES, drawn, measurements


@everywhere
@pytest.mark.parametrize("penalty", PENALTIES)
def test_values_and_gradients(device, penalty):
    def results(move):
        given = {k: move(v).requires_grad_() for k, v in terms.items() if torch.is_tensor(v)}
        x = dcr.solve(graph=graph, **terms | given).x
        return x, *torch.autograd.grad(x.square().sum(), list(given.values()))

    graph, terms = drawn(penalty, "pins", True, (12,), 0)
    terms |= dict(zip("Ab", measurements(False, 0), strict=True))
    for found, expected in zip(results(lambda v: on(device, v)), results(torch.clone), strict=True):
        assert_agrees(found, expected.detach(), device)


@everywhere
def test_a_layer_takes_its_terms_along(device):
    D, E, Y = scipy.sparse.random_array((9, 12), density=0.3, rng=0), randn(5, 3), randn(12, 5)
    layer = dcr.LaplacianUnmixing(sum_to_one=True, lower=-randn(12, 3).abs(), penalty=D)
    expected = layer(E, Y, upper=0.8)
    assert_agrees(layer.to(device)(on(device, E), on(device, Y), upper=0.8), expected, device)
