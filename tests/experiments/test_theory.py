"""The paper's statements about Phase 1."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from dcr_lightning import Graph
from dcr_lightning._experiments.majorization import majorize, split
from dcr_lightning._pseudoinverse import probes
from dcr_lightning._pseudoinverse.cccp import Procedure
from dcr_lightning._pseudoinverse.regularizers import REGULARIZERS
from tests.pseudoinverse.helpers import relative_error, signals

DISTINCT = "log_trace", "nuclear", "nuclear_sqrt", "log_det"


def sample(n=6, count=30, seed=0):
    graph = Graph.erdos_renyi(n, seed=seed)
    return probes.gaussian(graph._topology, graph.edge_weight, count, seed).coordinates


def iterate(y, regularizer="log_trace", gamma=0.3, rho=0.0, eps=0.0, steps=1000):
    """Our Σ and its objectives, for probes that span the whole space."""
    procedure = Procedure(REGULARIZERS[regularizer], gamma, rho, eps)
    scatter, history = procedure.run(y, y.shape[1], steps, tol=1e-12)
    return (scatter.root @ scatter.root.T).inverse(), history


def mapping(sigma, y, regularizer="log_trace", gamma=0.3):
    """M_γ(Σ) = ∇g(Σ⁻¹) / a, by autograd."""
    a, _, gradient = split(sigma.inverse(), y, regularizer, gamma)
    return torch.from_numpy(gradient) / a


def normalised(sigma):
    sigma = torch.as_tensor(sigma)
    return len(sigma) * sigma / sigma.trace()


def positive_definite(seed):
    factor = signals(5, 8, seed=seed)
    return factor @ factor.T


@pytest.mark.parametrize("gamma", [0.0, 0.01, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_scale_invariant_objective_descends(gamma, seed):
    _, history = iterate(sample(seed=seed), gamma=gamma)
    assert history[-1] < history[0] - 0.1
    assert np.diff(history).max() < 1e-12


@pytest.mark.parametrize("regularizer", DISTINCT)
def test_every_step_descends_before_its_trace_is_normalised(regularizer):
    y = sample()
    for steps in (1, 2, 5):
        sigma, history = iterate(y, regularizer, steps=steps)
        raw = mapping(sigma, y, regularizer)
        assert split(raw.inverse(), y, regularizer, 0.3)[1] < history[-1]
        assert relative_error(iterate(y, regularizer, steps=steps + 1)[0], normalised(raw)) < 1e-12


@pytest.mark.parametrize("gamma", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_theorem_2(gamma, seed):
    y, sigma = sample(seed=seed), positive_definite(seed)
    image = mapping(sigma, y, gamma=gamma)
    assert relative_error(mapping(7 * sigma, y, gamma=gamma), 7 * image) < 1e-12
    assert torch.linalg.eigvalsh(image).min() > 0
    larger = mapping(sigma + positive_definite(seed + 10), y, gamma=gamma)
    assert torch.linalg.eigvalsh(larger - image).min() > 0
    fixed, _ = iterate(y, gamma=gamma)
    assert fixed.trace().item() == pytest.approx(5)
    assert relative_error(mapping(fixed, y, gamma=gamma), fixed) < 1e-10


def test_spanning_probes_are_not_enough_for_a_fixed_point_at_gamma_zero():
    """M maps any Σ to a diagonal matrix, and diag(s, t) to diag(3s/2, t/2)."""
    y = torch.eye(2, dtype=torch.float64)[[0, 0, 0, 1]]
    sigma, _ = iterate(y, gamma=0.0, steps=20)
    assert (sigma[0, 0] / sigma[1, 1]).item() == pytest.approx(3**20)


def test_the_fixed_point_is_not_unique_with_as_many_probes_as_dimensions():
    y = sample(count=5)
    for seed in range(3):
        sigma = y.T * signals(5, seed=seed).exp() @ y
        assert relative_error(mapping(sigma, y, gamma=0.0), sigma) < 1e-8


@pytest.mark.parametrize("count", [3, 5, 30])
@pytest.mark.parametrize("rho", [0.2, 1.0])
def test_theorem_3_also_with_too_few_probes(count, rho):
    y, d, gamma, eps = sample(count=count), 5, 0.3, 1e-3
    scatter, _ = Procedure(REGULARIZERS["log_trace"], gamma, rho, eps).run(y, d, 1000, 1e-13)
    X = torch.block_diag(
        scatter.root @ scatter.root.T, y.new_ones(d - y.shape[1]).diag() / scatter.rest
    )
    y, eye = torch.nn.functional.pad(y, (0, d - y.shape[1])), torch.eye(d, dtype=y.dtype)
    S = d / count * y.T / ((y @ X * y).sum(1) + eps) @ y
    shrunk = (1 - rho) * (S + gamma / X.trace() * eye) / (1 + gamma / d) + rho * eye
    assert torch.linalg.eigvalsh(X).min() > 0
    assert relative_error(normalised(shrunk), X.inverse()) < 1e-10


@pytest.mark.parametrize("regularizer", DISTINCT)
def test_majorisation_by_cvxpy_reaches_the_same_point(regularizer):
    y = sample()
    ours, history = iterate(y, regularizer)
    theirs, their_history = majorize(y, regularizer, 0.3, 20)
    assert relative_error(theirs, ours) < 1e-4
    np.testing.assert_allclose(their_history[:10], history[:10], atol=1e-4)


def test_frank_wolfe_on_the_epigraph_reaches_the_same_point():
    y = sample()
    X, level, slope = cp.Variable((5, 5), symmetric=True), cp.Variable(), cp.Parameter((5, 5))
    objective = cp.Minimize(level + cp.sum(cp.multiply(slope, X)))
    linear_step = cp.Problem(objective, [-(1 + 0.3 / 5) * cp.log_det(X) <= level])
    X.value = np.eye(5)
    for _ in range(20):
        slope.value = split(torch.tensor(X.value), y, "log_trace", 0.3)[2]
        linear_step.solve("SCS", eps=1e-8)
    assert relative_error(normalised(np.linalg.inv(X.value)), iterate(y)[0]) < 1e-4


def test_the_dccp_package_reaches_the_same_point():
    dccp = pytest.importorskip("dccp")
    y = sample(n=4, count=15)
    outer = np.einsum("ki,kj->kij", y, y).reshape(15, 9)
    X, bound = cp.Variable((3, 3), symmetric=True), cp.Variable()
    concave = 3 / 15 * cp.sum(cp.log(outer @ cp.vec(X, "C"))) + 0.3 * cp.log(cp.trace(X))
    problem = cp.Problem(cp.Minimize(bound - (1 + 0.3 / 3) * cp.log_det(X)), [concave <= bound])
    X.value, bound.value = np.eye(3), 0.0
    dccp.dccp(problem, tau_ini=2.0, tau_max=2.0, ep=1e-8, seed=0, solver="SCS", eps=1e-9)
    assert problem.status == cp.OPTIMAL
    assert relative_error(normalised(np.linalg.inv(X.value)), iterate(y)[0]) < 1e-3


def test_without_regularisation_it_is_the_tyler_estimator_of_pyriemann():
    covariance = pytest.importorskip("pyriemann.geometry.covariance")
    y = sample(n=20, count=200)
    expected = covariance.covariance_mest(
        y.T.numpy(), "tyl", tol=1e-12, n_iter_max=500, assume_centered=True
    )
    assert relative_error(iterate(y, gamma=0.0)[0], expected) < 1e-9
