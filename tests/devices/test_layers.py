"""The functions, layers and metrics on the simulated devices, against SciPy and the CPU."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch
import torchmetrics
from torch.testing import assert_close

import dcr_lightning as dcr
from dcr_lightning import metrics
from tests.devices.simulator import simulated
from tests.pseudoinverse.helpers import PUBLISHED, true_pseudoinverse
from tests.training.helpers import arguments, by_scipy, split_graph

everywhere = simulated("cuda", "mps")


def on(device, value):
    return torch.as_tensor(value).to(torch.float32 if device == "mps" else torch.float64).to(device)


def assert_agrees(found, expected, device):
    assert found.device.type == device
    expected = torch.as_tensor(expected).double()
    limit = (1e-3 if device == "mps" else 1e-6) * expected.abs().max().item()
    assert_close(found.detach().cpu().double(), expected, rtol=0, atol=limit)


def graph_on(device):
    graph = split_graph()
    return dcr.Graph.from_edges(graph.edge_index, on(device, graph.edge_weight), graph.num_nodes)


def result_and_gradients(layer, *inputs):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    x = layer(*inputs)
    return x, *torch.autograd.grad(x.square().sum(), [*inputs, *layer.parameters()])


@everywhere
@pytest.mark.parametrize("storage", ["identity", "dense", "sparse", "operator"])
def test_solve_with_each_storage_of_A(device, storage):
    given = arguments(2)
    if storage == "identity":
        given |= {"A": np.eye(9), "b": given["b"][:, :9], "weights": given["weights"][:, :9]}
    A = on(device, given["A"])
    stored = {
        "identity": None,
        "dense": A,
        "sparse": scipy.sparse.csr_array(A.cpu().numpy()),
        "operator": dcr.Operator(lambda x: x @ A.T, lambda y: y @ A, A.shape),
    }[storage]
    solution = dcr.solve(**given | {"A": stored, "b": on(device, given["b"])})
    x, gradient = by_scipy(**given)
    assert solution.converged.all()
    assert torch.equal(solution.x.cpu() == 0, x == 0)
    assert_agrees(solution.x, x, device)
    assert_agrees(solution.mu, gradient, device)


@everywhere
@pytest.mark.parametrize("made", ["on the host", "on the device"])
def test_the_solver_as_a_layer(device, made):
    given = arguments(3)
    options = {"alpha": 0.7, "learn_alpha": True, "learn_edge_weights": True, "l1": 0.02}
    layer = dcr.LaplacianNNLS(given["graph"], **options)
    inputs = [torch.from_numpy(given[name]) for name in ("A", "b", "weights")]
    expected = result_and_gradients(layer, *inputs)
    if made == "on the host":
        layer = torch.nn.Sequential(layer).to(device)[0]
    else:
        layer = dcr.LaplacianNNLS(graph_on(device), **options)
    found = result_and_gradients(layer, *(on(device, tensor) for tensor in inputs))
    assert_agrees(found[0], by_scipy(**given)[0], device)
    for ours, theirs in zip(found, expected, strict=True):
        assert_agrees(ours, theirs.detach(), device)


@everywhere
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_unmixing_as_a_layer(device, sum_to_one):
    rng = np.random.default_rng(0)
    inputs = torch.tensor(rng.uniform(size=(6, 3))), torch.tensor(rng.uniform(size=(9, 6)))
    layer = dcr.LaplacianUnmixing(split_graph(), 0.3, sum_to_one, learn_alpha=True)
    expected = result_and_gradients(layer, *inputs)
    found = result_and_gradients(layer.to(device), *(on(device, tensor) for tensor in inputs))
    for ours, theirs in zip(found, expected, strict=True):
        assert_agrees(ours, theirs.detach(), device)


@everywhere
def test_the_reference_under_another_default_device(device):
    given = arguments(2)
    reference = dcr.CvxpyReference(graph_on(device), given["alpha"], given["l1"])
    inputs = [on(device, given[name]) for name in ("A", "b", "weights")]
    with torch.device(device):
        x, *gradients = result_and_gradients(reference, *inputs)
    assert_agrees(x, by_scipy(**given)[0], device)
    layer = dcr.LaplacianNNLS(given["graph"], given["alpha"], l1=given["l1"])
    _, *expected = result_and_gradients(layer, *(tensor.cpu().double() for tensor in inputs))
    for ours, theirs in zip(gradients, expected, strict=True):
        assert_agrees(ours, theirs, device)


@everywhere
@pytest.mark.parametrize("form", ["learned", "low rank", "dense", "sparse"])
def test_phase_1(device, form, tmp_path):
    make = {
        "learned": dcr.PseudoinverseLayer.learn,
        "low rank": lambda g: dcr.PseudoinverseLayer.learn(g, **PUBLISHED | {"num_samples": 3}),
        "dense": dcr.PseudoinverseLayer.exact,
        "sparse": lambda g: dcr.PseudoinverseLayer.exact(g, dense=False),
    }[form]
    host = make(split_graph())
    expected = host.to_dense() if form == "low rank" else true_pseudoinverse(split_graph())
    there = make(graph_on(device))
    there.save(tmp_path / "p.pt")
    loaded = dcr.PseudoinverseLayer.load(tmp_path / "p.pt", split_graph())
    for layer in there, host.to(device), loaded.to(device), copy.deepcopy(there):
        assert_agrees(layer(on(device, np.eye(9))), expected, device)
        assert_agrees(layer.to_dense(), expected, device)


@everywhere
def test_the_functions_of_a_problem_that_stays_on_the_host(device):
    given, rng = arguments(2), np.random.default_rng(1)
    problem, layer = dcr.Problem(**given), dcr.PseudoinverseLayer.exact(given["graph"])
    dual = [torch.tensor(rng.standard_normal((2, size))) for size in (13, 9, 3)]
    x = dcr.reconstruct(problem, layer, *dual)
    found = dcr.reconstruct(problem, layer.to(device), *(on(device, part) for part in dual))
    assert_agrees(found, x, device)
    assert_agrees(dcr.envelope_loss(problem, found), dcr.envelope_loss(problem, x), device)
    expected = x @ torch.as_tensor(true_pseudoinverse(given["graph"]))
    assert_agrees(dcr.apply_pseudoinverse(given["graph"], found), expected, device)


@everywhere
def test_the_metrics(device):
    problem = dcr.Problem(None, [3.0, 0.0], dcr.Graph.chain(2))
    chosen = [getattr(metrics, name)() for name in metrics.__all__]
    collection = torchmetrics.MetricCollection(chosen).to(device)
    preds, target = on(device, [[2.0, 2.5]]), np.array([[2.0, 1.0]])
    collection.update(preds=preds, target=target, problem=problem, gap=0.0, seconds=3.0)
    expected = {
        "KKTResidual": problem.kkt_residual(preds.cpu()[0]),
        "MaxAbsoluteError": 1.5,
        "MeanAbsoluteError": 0.75,
        "RelativeObjectiveGap": 1.5,
        "RelativeSolutionError": 1.5 / 5**0.5,
        "SpectralAlignment": 6.5 / (5 * 10.25) ** 0.5,
        "TimeToAccuracy": 3.0,
    }
    for name, value in collection.compute().items():
        assert_agrees(value, expected[name], device)
    assert collection.cpu()["MaxAbsoluteError"].compute().dtype == torch.float64
