import pytest
import torch
from torch.testing import assert_close

from dcr_lightning import Graph, Problem

INDEX = torch.tensor([[0, 1, 2], [1, 2, 3]])
X = torch.tensor([0.0, 1.0, 3.0, 6.0], dtype=torch.float64)
SQUARED_DIFFERENCES = torch.tensor([1.0, 4.0, 9.0], dtype=torch.float64)


def adjacency(weight):
    return torch.diag(weight, 1) + torch.diag(weight, -1)


BUILDERS = {
    "edges": lambda w: Graph.from_edges(INDEX, w),
    "both ways": lambda w: Graph.from_edges(torch.cat([INDEX, INDEX.flip(0)], 1), w.repeat(2)),
    "adjacency": lambda w: Graph.from_adjacency(adjacency(w)),
    "max": lambda w: Graph.from_adjacency(torch.diag(w, 1) + torch.diag(w / 2, -1), "max"),
    "mean": lambda w: Graph.from_adjacency(torch.diag(2 * w, 1), "mean"),
    "sum": lambda w: Graph.from_adjacency(adjacency(w / 2), "sum"),
    "laplacian": lambda w: Graph.from_laplacian(torch.diag(adjacency(w).sum(1)) - adjacency(w)),
}


def weights():
    return torch.tensor([0.5, 2.0, 3.0], dtype=torch.float64, requires_grad=True)


def energy(graph):
    """xᵀLx, whose derivative in the weight of (i, j) is (xᵢ − xⱼ)²."""
    return X @ graph.laplacian().to_dense() @ X


@pytest.mark.parametrize("builder", BUILDERS)
def test_autograd(builder):
    weight = weights()
    energy(BUILDERS[builder](weight)).backward()
    assert_close(weight.grad, SQUARED_DIFFERENCES)


@pytest.mark.parametrize("builder", BUILDERS)
def test_func_grad(builder):
    def objective(weight):
        return 2 * Problem(None, X, BUILDERS[builder](weight)).objective(X)

    assert_close(torch.func.grad(objective)(weights()), SQUARED_DIFFERENCES)


def test_func_grad_of_the_sparse_laplacian():
    gradient = torch.func.grad(lambda weight: energy(Graph.from_edges(INDEX, weight)))(weights())
    assert_close(gradient, SQUARED_DIFFERENCES)


def test_sparse_adjacency():
    weight = weights()
    energy(Graph.from_adjacency(adjacency(weight).to_sparse())).backward()
    assert_close(weight.grad, SQUARED_DIFFERENCES)


def test_a_self_loop_has_no_gradient():
    weight = weights()
    energy(Graph.from_edges([[0, 1, 2], [1, 1, 3]], weight)).backward()
    assert weight.grad.tolist() == [1, 0, 9]


def test_repeated_eigenvalues():
    weight = torch.ones(6, dtype=torch.float64, requires_grad=True)
    L = Graph.from_edges(torch.triu_indices(4, 4, 1), weight).laplacian().to_dense()
    trace = torch.linalg.inv(L + 1 / 4).trace() - 1
    trace.backward()
    assert trace.item() == pytest.approx(3 / 4)
    assert_close(weight.grad, torch.full_like(weight, -1 / 8))


def test_a_graph_first_used_in_inference_mode_still_has_gradients():
    weight = weights()
    graph = Graph.from_edges(INDEX, weight)
    with torch.inference_mode():
        energy(graph)
    energy(graph).backward()
    assert_close(weight.grad, SQUARED_DIFFERENCES)


@pytest.mark.parametrize("build", [lambda: Graph.chain(4), lambda: Graph.from_edges(INDEX)])
def test_a_graph_built_in_inference_mode_can_be_used_in_training(build):
    with torch.inference_mode():
        graph = build()
        energy(graph)
    x = X.clone().requires_grad_()
    Problem(None, X, graph).objective(x).backward()
    assert x.grad.tolist() == [-1, -1, -1, 3]


def test_building_inside_vmap_is_refused():
    with pytest.raises(ValueError, match="inside vmap"):
        torch.vmap(lambda weight: Graph.from_edges(INDEX, weight).edge_weight)(torch.ones(2, 3))


@pytest.mark.cuda
def test_weights_stay_on_their_device():
    weight = weights()
    L = Graph.from_edges(INDEX.cuda(), weight.cuda()).laplacian()
    (X.cuda() @ L.to_dense() @ X.cuda()).backward()
    assert_close(weight.grad, SQUARED_DIFFERENCES)
