import copy
import pickle
import sys

import numpy as np
import pytest
import torch
from torch import nn

from dcr_lightning import Graph, PseudoinverseLayer
from tests.pseudoinverse.helpers import (
    ACCURATE,
    BUILDERS,
    laplacian,
    random_graph,
    relative_error,
    signals,
    true_pseudoinverse,
)

accurate = pytest.mark.parametrize("build", ACCURATE.values(), ids=ACCURATE)
every_form = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
GRAPH = random_graph(0)


@accurate
def test_path_of_three(build):
    expected = np.array([[5, -1, -4], [-1, 2, -1], [-4, -1, 5]]) / 9
    np.testing.assert_allclose(build(Graph.chain(3)).to_dense(), expected, atol=1e-9)


@accurate
def test_two_edges_and_an_isolated_node(build):
    expected = np.zeros((5, 5))
    expected[:2, :2] = expected[2:4, 2:4] = np.array([[1, -1], [-1, 1]]) / 4
    graph = Graph.from_edges([[0, 2], [1, 3]], num_nodes=5)
    np.testing.assert_allclose(build(graph).to_dense(), expected, rtol=1e-9, atol=0)


@accurate
def test_a_weight_of_zero_cuts_the_path(build):
    graph = Graph.from_edges([[0, 1], [1, 2]], [1.0, 0.0])
    expected = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]) / 4
    np.testing.assert_allclose(build(graph).to_dense(), expected, atol=1e-12)


@pytest.mark.parametrize("dense", [True, False])
def test_float32_weights_on_a_long_path(dense):
    graph = Graph.from_edges(Graph.chain(1000).edge_index, torch.ones(999))
    current = torch.zeros(1000)
    current[0], current[-1] = 1, -1
    potential = PseudoinverseLayer.exact(graph, dense=dense)(current)
    assert (potential[0] - potential[-1]).item() == pytest.approx(999, rel=1e-6)


@accurate
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("error")
def test_weights_over_six_decades(build, seed):
    graph = random_graph(seed, decades=6)
    layer = build(graph)
    assert relative_error(layer.to_dense(), true_pseudoinverse(graph)) < 1e-7
    assert layer.error < 1e-6


@every_form
@pytest.mark.parametrize("n", [1, 4])
def test_a_graph_without_edges(build, n):
    layer = build(Graph.from_edges([], num_nodes=n))
    assert layer(torch.ones(n)).tolist() == layer._inverse(torch.ones(n)).tolist() == [0] * n
    assert layer.error == 0


def test_error_estimates_the_residual():
    graph = Graph.grid(10, 10)
    layer = PseudoinverseLayer.learn(graph, probes="gaussian", num_samples=300)
    residual = laplacian(graph) @ layer.to_dense().numpy() - (np.eye(100) - 1 / 100)
    assert layer.error == pytest.approx(np.linalg.norm(residual) / np.sqrt(99), rel=0.2)


@every_form
def test_inverse_is_the_pseudoinverse_of_the_layer(build):
    layer, x = build(GRAPH), signals(2, 3, 30)
    expected = x.numpy() @ np.linalg.pinv(layer.to_dense().numpy(), rcond=1e-9)
    assert relative_error(layer._inverse(x), expected) < 1e-9


@every_form
def test_shapes_and_dtypes_follow_the_input(build):
    layer = build(GRAPH)
    assert not list(layer.parameters())
    for shape in [(30,), (1, 30), (0, 30), (2, 3, 30)]:
        v = signals(*shape).float()
        with torch.autocast("cpu", torch.bfloat16):
            result = layer(v)
        torch.testing.assert_close(result, (v.double() @ layer.to_dense()).float())
    assert layer(np.arange(30)).dtype == torch.float64
    with pytest.raises(ValueError, match=r"v has shape \(30, 2\); it must be \(..., 30\)"):
        layer(torch.ones(30, 2))


@every_form
def test_derivatives_and_transforms(build):
    with torch.inference_mode():
        layer = build(GRAPH)
        matrix = layer.to_dense()
    v = signals(30).requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(layer(v)[3], v)[0], matrix[3])
    torch.testing.assert_close(torch.func.jacrev(layer)(v), matrix)
    torch.testing.assert_close(torch.func.jacfwd(layer)(v), matrix)
    columns = signals(30, 4)
    torch.testing.assert_close(torch.vmap(layer, 1, 1)(columns), matrix @ columns)


@every_form
def test_compile_gives_the_eager_result(build):
    layer, v = build(GRAPH), signals(30)
    torch.testing.assert_close(torch.compile(layer, backend="eager")(v), layer(v))


@every_form
def test_copies_before_and_after_a_forward_pass(build):
    layer, v = build(GRAPH), signals(30)
    for _ in range(2):
        loaded = build(Graph.from_edges(29 - GRAPH.edge_index, 2 * GRAPH.edge_weight, 30))
        loaded._inverse(loaded(v))
        loaded.load_state_dict(layer.state_dict())
        for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
            assert torch.equal(twin(v), layer(v))
            assert torch.equal(twin._inverse(v), layer._inverse(v))
            assert twin.error == layer.error


@every_form
def test_the_layer_shares_nothing_with_its_graph(build):
    weight = torch.ones(29, dtype=torch.float64, requires_grad=True)
    graph = Graph.from_edges(Graph.chain(30).edge_index, weight)
    layer = build(graph)
    before = layer.to_dense()
    graph.edge_weight.detach().mul_(2)
    layer.to_dense().zero_()
    assert torch.equal(layer.to_dense(), before)
    assert not before.requires_grad


@every_form
def test_casting_to_float32(build):
    layer, v = build(GRAPH), signals(30)
    expected = layer(v)
    assert relative_error(layer.float()(v), expected) < 1e-5
    assert layer.to_dense().dtype == torch.float32
    layer._require_graph(GRAPH)


@pytest.mark.parametrize("name", ["frame", "dense", "published"])
def test_forward_stays_on_the_device_and_reads_no_value(name):
    layer = BUILDERS[name](GRAPH).to("meta")
    assert layer(torch.empty(2, 30, device="meta")).is_meta


@every_form
def test_nothing_is_made_on_the_default_device(build):
    v = signals(30)
    with torch.device("meta"):
        layer = build(GRAPH)
        result = layer._inverse(layer(v))
    torch.testing.assert_close(result, GRAPH._topology.center(v))


@every_form
@pytest.mark.cuda
def test_cuda(build):
    on_device = Graph.from_edges(GRAPH.edge_index, GRAPH.edge_weight.cuda(), 30)
    v = signals(2, 30)
    for layer in (build(on_device), build(GRAPH).cuda()):
        torch.testing.assert_close(layer(v.cuda()).cpu(), build(GRAPH)(v))


@pytest.fixture
def process_group(monkeypatch):
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@every_form
def test_two_forward_passes_and_one_backward_under_ddp(build, process_group):
    layer, linear = build(GRAPH), nn.Linear(1, 30, dtype=torch.float64)
    model = nn.parallel.DistributedDataParallel(nn.Sequential(linear, layer))
    inputs = torch.ones(1, 1, dtype=torch.float64)
    first = model(inputs)
    for buffer in layer.buffers():  # What the next broadcast does on a rank that receives it.
        buffer.copy_(buffer.clone())
    (first[0, 0] + model(2 * inputs)[0, 0]).backward()
    torch.testing.assert_close(linear.weight.grad[:, 0], 3 * layer.to_dense()[0])


def test_the_constructor_and_a_matrix_for_a_graph_are_refused():
    with pytest.raises(TypeError, match="learn, exact or load"):
        PseudoinverseLayer(GRAPH)
    for build in BUILDERS.values():
        with pytest.raises(TypeError, match="graph must be a Graph"):
            build(np.eye(3))


def test_exact_says_when_rounding_defeats_it():
    edges = [[0, 1, 2], [1, 2, 3]]
    with pytest.warns(RuntimeWarning, match="missed its accuracy"):
        PseudoinverseLayer.exact(Graph.from_edges(edges, [1.0, 1e-13, 1.0]))
    with pytest.raises(ValueError, match="too many orders of magnitude"):
        PseudoinverseLayer.exact(Graph.from_edges(edges, [1.0, 1e-30, 1.0]))
