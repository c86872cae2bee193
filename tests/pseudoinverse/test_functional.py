import networkx as nx
import numpy as np
import pytest
import torch

from dcr_lightning import Graph, PseudoinverseLayer, apply_pseudoinverse, effective_resistance
from dcr_lightning._pseudoinverse import functional
from tests.pseudoinverse.helpers import random_graph, relative_error, signals, true_pseudoinverse

EDGES = [[0, 1, 0, 2, 4], [1, 2, 2, 3, 5]]
WEIGHT = torch.tensor([1.0, 2.0, 0.5, 3.0, 1.5], dtype=torch.float64)


def applied(weight, v):
    return apply_pseudoinverse(Graph.from_edges(EDGES, weight, 7), v)


@pytest.mark.parametrize("seed", range(3))
def test_against_eigenvectors(seed):
    graph, v = random_graph(seed, decades=4), signals(2, 3, 30)
    expected = v.numpy() @ true_pseudoinverse(graph)
    assert relative_error(apply_pseudoinverse(graph, v), expected) < 1e-9
    assert apply_pseudoinverse(graph, v.float()).dtype == torch.float32


def test_a_vectorized_jacobian_and_hessian():
    graph = Graph.chain(5)
    v, exact = torch.arange(5.0).double(), torch.as_tensor(true_pseudoinverse(graph))
    derivatives = torch.autograd.functional
    jacobian = derivatives.jacobian(lambda v: apply_pseudoinverse(graph, v), v, vectorize=True)
    hessian = derivatives.hessian(lambda v: v @ apply_pseudoinverse(graph, v), v, vectorize=True)
    torch.testing.assert_close((jacobian, hessian), (exact, 2 * exact))

    def by_weight(weight):
        return apply_pseudoinverse(Graph.from_edges(graph.edge_index, weight), v)

    assert torch.autograd.gradcheck(
        by_weight, ((1 + v[1:]).requires_grad_(),), check_batched_grad=True
    )


def test_the_gradient_of_the_trace_at_repeated_eigenvalues():
    weight = torch.ones(6, dtype=torch.float64, requires_grad=True)
    graph = Graph.from_edges(torch.triu_indices(4, 4, 1), weight)
    trace = apply_pseudoinverse(graph, torch.eye(4, dtype=torch.float64)).trace()
    assert trace.item() == pytest.approx(3 / 4)
    np.testing.assert_allclose(torch.autograd.grad(trace, weight)[0], -1 / 8)


def test_first_and_second_derivatives_against_differences():
    inputs = WEIGHT.clone().requires_grad_(), signals(2, 7).requires_grad_()
    assert torch.autograd.gradcheck(applied, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(applied, inputs, fast_mode=True)


def test_function_transforms_agree_with_autograd():
    v = signals(7)
    expected = torch.autograd.functional.jacobian(applied, (WEIGHT, v))
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(applied, (0, 1))(WEIGHT, v), expected)


def test_the_backward_pass_reuses_the_solver(monkeypatch):
    built, build = [], functional.laplacian_solver
    monkeypatch.setattr(functional, "laplacian_solver", lambda *a: built.append(a) or build(*a))
    applied(WEIGHT.clone().requires_grad_(), signals(7)).square().sum().backward()
    assert len(built) == 1


def test_resistances_against_networkx(monkeypatch):
    monkeypatch.setattr(functional, "_NUMBERS_PER_SOLVE", 100)  # Several batches of pairs.
    network = nx.karate_club_graph()
    pairs = np.random.default_rng(0).integers(34, size=(2, 9))
    expected = nx.resistance_distance(network, weight="weight", invert_weight=False)
    np.testing.assert_allclose(
        effective_resistance(Graph.from_networkx(network), pairs),
        [expected[i][j] for i, j in pairs.T],
    )


def test_resistances_in_series_between_components_and_of_no_pair():
    weight = torch.tensor([2.0, 4.0], requires_grad=True)
    graph = Graph.from_edges([[0, 1], [1, 2]], weight, 4)
    resistances = effective_resistance(graph, [[0, 0, 3], [2, 3, 3]])
    assert resistances.tolist() == pytest.approx([0.75, np.inf, 0])
    torch.testing.assert_close(torch.autograd.grad(resistances[0], weight)[0], -(weight**-2))
    assert effective_resistance(graph, []).shape == (0,)


def test_the_resistance_of_a_long_float32_path():
    graph = Graph.from_edges(Graph.chain(1000).edge_index, torch.ones(999))
    resistance = effective_resistance(graph, [[0], [999]])
    assert (resistance.item(), resistance.dtype) == (999, torch.float32)


def test_a_large_grid_against_an_eigenvector():
    side = 200
    wave = torch.cos(torch.pi * (torch.arange(side, dtype=torch.float64) + 0.5) / side).repeat(side)
    layer = PseudoinverseLayer.exact(Graph.grid(side, side))
    assert sum(buffer.numel() for buffer in layer.buffers()) < 6 * side**2
    assert relative_error(layer(wave), wave / (2 - 2 * np.cos(np.pi / side))) < 1e-9


def test_bad_arguments_are_named():
    graph = Graph.chain(3)
    with pytest.raises(ValueError, match=r"v\[1\] is nan"):
        apply_pseudoinverse(graph, [0, np.nan, 0])
    with pytest.raises(ValueError, match=r"pairs\[1, 0\] is 3"):
        effective_resistance(graph, [[0], [3]])
    with pytest.raises(ValueError, match=r"pairs must have shape \(2, "):
        effective_resistance(graph, [[0, 1]])
