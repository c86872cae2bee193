"""The contract of tests/solver/test_methods.py, for each method that a device can run."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg import device_factor
from dcr_lightning._solver import adjoint, driver
from dcr_lightning._solver.methods import nodes
from dcr_lightning._solver.methods.spectral import Spectral
from dcr_lightning._solver.plan import Stage
from tests.devices.simulator import simulated
from tests.devices.test_layers import assert_agrees, on
from tests.solver.helpers import hessian, randn, scipy_solution
from tests.solver.test_methods import GRAPH, STAGES, instances

everywhere = simulated("cuda", "mps")
COMPILED_ONLY = "active-set", "sparse-cholesky"
METHODS = {
    stage.method.name: stage for stage in STAGES.values() if stage.method.name not in COMPILED_ONLY
}
METHODS[Spectral.name] = Stage(Spectral, (dcr.PseudoinverseLayer.exact(GRAPH),))
each_method = pytest.mark.parametrize("method", METHODS)


@contextmanager
def only(method):
    with (
        mock.patch.object(driver, "plan", return_value=[METHODS[method]]),
        mock.patch.object(adjoint, "plan", side_effect=AssertionError("the method was not kept")),
    ):
        yield


def solve(device, method, A, b, alpha, weights, **options):
    A, b, alpha, weights = (on(device, value) for value in (A, b, alpha, weights))
    with only(method):
        return dcr.solve(
            A.to_sparse() if method == "nodes" else A, b, GRAPH, alpha, weights, **options
        )


def check_values_multipliers_and_gradients(device, method, shared):
    A, b, alpha, weights = instances(shared, method)
    v = randn(4, 21)
    s = solve(device, method, A, b.requires_grad_(), alpha, weights, l1=1e-5)
    assert s.method == method
    with only(method):
        (gradient,) = torch.autograd.grad(s.x, b, on(device, v))
    for i, own_b in enumerate(b.detach()):
        own_A, own_alpha, w = (A, alpha, weights) if shared else (A[i], alpha[i], weights[i])
        x = scipy_solution(own_A, own_b, GRAPH, own_alpha, w, 1e-5)
        H, free = hessian(own_A, GRAPH, own_alpha, w), x > 1e-12 * x.max()
        assert torch.equal(s.x[i].cpu() > 0, free)
        assert_agrees(s.x[i], x, device)
        assert_agrees(s.lam[i], w * (own_A @ x - own_b), device)
        assert_agrees(s.mu[i], H @ x - own_A.T @ (w * own_b) + 1e-5, device)
        expected = w * (own_A[:, free] @ torch.linalg.solve(H[free][:, free], v[i, free]))
        assert_agrees(on(device, gradient[i]), expected, device)


@everywhere
@each_method
@pytest.mark.parametrize("shared", [True, False])
def test_values_multipliers_and_gradients(device, method, shared):
    check_values_multipliers_and_gradients(device, method, shared)


@everywhere
@pytest.mark.parametrize("method", ["nodes", "cg"])
def test_the_cycle_of_a_graph_too_large_for_a_factor(device, method):
    with mock.patch.object(device_factor, "_DENSE_ENTRIES", 4 * 8**2):
        check_values_multipliers_and_gradients(device, method, shared=True)


@everywhere
@each_method
def test_warm_starts_and_running_out_of_iterations(device, method):
    A, b, alpha, weights = instances(True, method)
    given = [on(device, value) for value in (A, b, alpha, weights, randn(4, 21).abs())]
    *data, x0 = copies = [value.clone() for value in given]
    with mock.patch.object(nodes, "_SWEEPS", 0):  # With them, one step would do.
        early = solve(device, method, *data, max_iter=1, strict=False, x0=x0)
    assert not early.converged.all()
    assert early.iterations.tolist() == [1] * 4
    assert early.x.min() >= 0
    warm = solve(device, method, *data, x0=early.x)
    assert_agrees(warm.x[2], scipy_solution(A, b[2], GRAPH, alpha, weights), device)
    assert not solve(device, method, *data, x0=warm.x).iterations.any()
    assert all(map(torch.equal, given, copies))


@everywhere
@each_method
def test_a_box_with_pins_and_open_sides(device, method):
    A, _, alpha, weights = instances(True, method)
    b, lower, upper = randn(30) / 3, -randn(21).abs(), randn(21, seed=1).abs()
    lower[::5], upper[1::4], lower[2] = -torch.inf, torch.inf, upper[2]
    x = solve(device, method, A, b, alpha, weights, lower=lower, upper=upper).x
    factor = np.linalg.cholesky(hessian(A, GRAPH, alpha, weights))
    target = np.linalg.solve(factor, (A.T @ (weights * b)).numpy())
    bounds = lower.numpy() - 1e-13 * (lower == upper).numpy(), upper.numpy()
    assert_agrees(x, scipy.optimize.lsq_linear(factor.T, target, bounds, "bvls", 1e-14).x, device)
    assert x[2] == on(device, upper)[2]
