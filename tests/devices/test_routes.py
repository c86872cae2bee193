"""Whole solves on the simulated devices, as the plan chooses: their answers and their counts."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from benchmarks import waits, workloads
from dcr_lightning._solver import costs
from tests.devices.simulator import counted, run, simulated, skip_if_unavailable
from tests.devices.test_layers import assert_agrees, on
from tests.pseudoinverse.helpers import PUBLISHED
from tests.solver.helpers import randn
from tests.training.helpers import by_scipy, fit

everywhere = simulated("cuda", "mps")


@pytest.mark.parametrize("name", waits.WORK)
def test_a_solve_seldom_waits_and_takes_few_iterations(name):
    skip_if_unavailable()
    device, host = run("cuda", waits.cost, name, "cuda"), waits.cost(name, "cpu")
    assert np.linalg.norm(device.x - host.x) < 1e-7 * np.linalg.norm(host.x)
    if name.startswith("Layer"):
        assert device.waits <= 40, device.sites
    else:
        assert device.waits <= 100, device.sites
        assert 0 < device.iterations <= 2 * host.iterations


@simulated("cuda")
@pytest.mark.parametrize("shape", [(48, 48), (1, 2000)])
def test_the_edge_of_a_region_of_zeros_moves_far_in_a_step(device, shape):
    work = workloads.inpainting(*shape)
    given = {"graph": dcr.Graph.grid(*shape), "weights": work.weights, "l1": 1e-4}
    with counted() as counts:
        x = dcr.solve(None, on(device, work.b), **given).x
    assert counts.waits <= 50
    assert_agrees(x, dcr.solve(None, work.b, **given).x, device)


@everywhere
def test_a_dense_batch_whose_solutions_are_mostly_zeros(device):
    graph, A = dcr.Graph.grid(20, 25), randn(750, 500) / 27
    b = (randn(16, 500) - 1.3).clamp(min=0) @ A.T + 0.01 * randn(16, 750)
    x = dcr.solve(on(device, A), on(device, b), graph, 1e-3, l1=0.03).x
    assert (x == 0).sum() > 0.8 * x.numel()
    assert_agrees(x[:1], by_scipy(A.numpy(), b[0].numpy(), graph, 1e-3, l1=0.03)[0], device)


@everywhere
def test_a_weak_edge_is_eliminated_on_the_host(device):
    """Only node 0 is observed, so x is b₀ everywhere."""
    graph = dcr.Graph.from_edges([[0, 1], [1, 2]], [1e-16, 1.0])
    b = on(device, [2.0, 0.0, 0.0]).requires_grad_()
    s = dcr.solve(None, b, graph, weights=[1, 0, 0])
    assert "elimination" in s.method
    assert_agrees(s.x, [2, 2, 2], device)
    assert_agrees(torch.autograd.grad(s.x.sum(), b)[0], [3, 0, 0], device)


@simulated("mps")
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_an_A_in_float64_on_the_host_is_narrowed_before_it_moves(device, storage):
    A, b, graph = randn(30, 20).numpy(), randn(2, 30), dcr.Graph.grid(4, 5)
    x = dcr.solve(storage(A), on(device, b), graph).x
    assert_agrees(x, by_scipy(A, b.numpy(), graph)[0], device)


@simulated("mps")
@pytest.mark.parametrize(("shape", "share"), [((1, 5000), 0.01), ((100, 100), 0.001)])
def test_gradients_in_float32_with_few_nodes_observed(device, shape, share):
    graph = dcr.Graph.grid(*shape)
    seen = np.random.default_rng(0).random(graph.num_nodes) < share

    def gradient(b):
        x = dcr.solve(None, b.requires_grad_(), graph, weights=seen).x
        return torch.autograd.grad(x.square().sum(), b)[0]

    b = randn(graph.num_nodes) + 0.5
    assert_agrees(gradient(on(device, b)), gradient(b), device)


def test_a_large_model_in_float32_on_the_cpu():
    problem = dcr.SyntheticData("grid2d", n=6400, observed=0.01).problem
    narrow, wide = (
        fit(dcr.DualReconstruction(problem, dcr.PseudoinverseLayer.exact, "newton").to(dtype))
        for dtype in (torch.float32, torch.float64)
    )
    assert narrow.lam.dtype == torch.float32
    x, expected = narrow.solution().x, wide.solution().x
    assert (x - expected).norm() < 1e-3 * expected.norm()


LAYERS = {
    "exact": (dcr.PseudoinverseLayer.exact, "pseudoinverse-cg"),
    "published": (
        lambda g: dcr.PseudoinverseLayer.learn(g, **PUBLISHED, max_iter=5),
        "pseudoinverse-cg",
    ),
    "only the graph": (lambda g: dcr.PseudoinverseLayer.exact(g, dense=False), "cg"),
}


@everywhere
@pytest.mark.parametrize("kind", LAYERS)
def test_a_pseudoinverse_preconditions_every_instance_and_call(device, kind):
    graph, A, (make, method) = dcr.Graph.grid(6, 7, jitter=0.2), randn(30, 42) / 5, LAYERS[kind]
    layer = make(graph)
    with (
        mock.patch.object(costs, "dense", return_value=np.inf),  # As for a large problem.
        mock.patch.object(torch.linalg, "eigh", wraps=torch.linalg.eigh) as eigh,
    ):
        for alpha, b in (1.0, randn(3, 30) + A.sum(1) / 9), (20.0, A.sum(1)[None] + randn(30)):
            s = dcr.solve(A, on(device, b), graph, alpha, pseudoinverse=layer)
            assert s.method == method
            assert_agrees(s.x, by_scipy(A.numpy(), b.numpy(), graph, alpha)[0], device)
    assert eigh.call_count == (kind == "exact")


@simulated("cuda")
def test_a_poor_pseudoinverse_gives_way(device):
    graph, seen = dcr.Graph.chain(5000), randn(5000) > 2.8
    layer = dcr.PseudoinverseLayer.learn(graph, **PUBLISHED | {"num_samples": 3}, max_iter=2)
    s = dcr.solve(None, on(device, randn(5000) + 1), graph, weights=seen, pseudoinverse=layer)
    assert s.method == "pseudoinverse-cg+nodes"
    assert_agrees(s.x, dcr.solve(None, randn(5000) + 1, graph, weights=seen).x, device)


@everywhere
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_unmixing_by_levels_with_most_nodes_unobserved(device, sum_to_one):
    graph, E, seen = dcr.Graph.grid(8, 8), randn(5, 3).abs(), randn(64, 1) > 1
    Y = randn(64, 3).softmax(-1) @ E.T + 0.3 * randn(64, 5)

    def result(Y):
        x = dcr.unmix(E, Y.requires_grad_(), graph, 2.0, sum_to_one, weights=seen).x
        return x, torch.autograd.grad(x.square().sum(), Y)[0]

    for ours, theirs in zip(result(on(device, Y.clone())), result(Y), strict=True):
        assert_agrees(ours, theirs.detach(), device)
