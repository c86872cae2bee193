import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from dcr_lightning import ConvergenceError, CvxpyReference, Graph
from dcr_lightning._reference import layer
from tests.reference.helpers import GRAPH, exact_batch, random_inputs

pytestmark = pytest.mark.filterwarnings("error")
PAIR = Graph.chain(2)


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def reference(A, b, weights, edge_weight, alpha, l1):
    return CvxpyReference(GRAPH, alpha, l1)(A, b, weights, edge_weight=edge_weight)


@pytest.mark.parametrize(("seed", "loss_size"), [(0, 1.0), (1, 1e-12), (2, 1e9)])
def test_values_and_all_gradients_match_the_kkt_system(seed, loss_size):
    inputs = [value.requires_grad_() for value in random_inputs(seed)]
    x, expected = reference(*inputs), exact_batch(*inputs)
    assert_close(x, expected, atol=1e-8, rtol=0)
    assert torch.equal(x == 0, expected == 0)
    assert 0 < x.count_nonzero() < x.numel()
    incoming = loss_size * torch.linspace(-1, 2, 18).double().reshape(3, 6)
    gradients = (torch.autograd.grad(y, inputs, incoming) for y in (x, expected))
    assert_close(*gradients, atol=1e-6 * loss_size, rtol=1e-6)


def test_a_multiplier_that_is_mere_rounding_does_not_fix_its_node():
    A, b, weights, edge_weight, alpha, l1 = random_inputs(3, batch=(32,))
    inputs = A, b.requires_grad_(), weights, edge_weight, alpha, l1
    gradients = (torch.autograd.grad(f(*inputs).sum(), b) for f in (reference, exact_batch))
    assert_close(*gradients, atol=1e-6, rtol=0)


def test_gradient_at_alpha_zero():
    alpha = tensor(0.0, requires_grad=True)
    CvxpyReference(PAIR, alpha)(None, [3.0, 1.0])[0].backward()
    assert alpha.grad.item() == pytest.approx(-2)


def test_gradient_reaches_the_graphs_own_weights():
    weight = tensor([1.0], requires_grad=True)
    CvxpyReference(Graph.from_edges([[0], [1]], weight))(None, [3.0, 0.0])[0].backward()
    assert weight.grad.item() == pytest.approx(-1 / 3)


@pytest.mark.parametrize(
    ("b", "x", "jacobian"),
    [
        ([3, 0], [2, 1], [[2 / 3, 1 / 3], [1 / 3, 2 / 3]]),
        ([2, -3], [1, 0], [[0.5, 0], [0, 0]]),
        ([-1, -1], [0, 0], [[0, 0], [0, 0]]),
        ([0, 0], [0, 0], [[0, 0], [0, 0]]),
    ],
)
def test_two_nodes(b, x, jacobian):
    model = CvxpyReference(PAIR)
    assert_close(model(None, b), tensor(x))
    found = torch.autograd.functional.jacobian(lambda b: model(None, b), tensor(b))
    assert_close(found, tensor(jacobian), atol=1e-6, rtol=0)


def test_a_kink_has_a_finite_gradient():
    b = tensor([2, -1], requires_grad=True)
    x = CvxpyReference(PAIR)(None, b)
    assert_close(x, tensor([1, 0]))
    assert torch.autograd.grad(x.sum(), b)[0].isfinite().all()


@pytest.mark.parametrize("s", [1e-12, 1e12])
def test_scale_does_not_matter(s):
    assert_close(CvxpyReference(PAIR, s**2)(s * np.eye(2), [3 * s, 0]), tensor([2, 1]))


def test_a_singular_problem_is_solved_and_a_missing_derivative_refused():
    b = tensor([1], requires_grad=True)
    x = CvxpyReference(PAIR)([[1.0, -1.0]], b)
    assert (x[0] - x[1]).item() == pytest.approx(0.5)
    with pytest.raises(ConvergenceError, match="not unique"):
        x.sum().backward()


def test_one_module_serves_each_storage_and_pattern_of_a():
    model, b = CvxpyReference(PAIR), [3.0, 0.0]
    swap = np.eye(2)[::-1]
    for A in (None, np.eye(2), scipy.sparse.eye_array(2), torch.eye(2).to_sparse()):
        assert_close(model(A, b), tensor([2, 1]))
    assert_close(model(scipy.sparse.csr_array(swap), b), tensor([1, 2]))
    assert_close(model(np.stack([np.eye(2), swap]), b), tensor([[2, 1], [1, 2]]))


def test_a_larger_than_one_compiled_chunk():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((80, 30)), rng.uniform(0.1, 1, 30)
    assert_close(CvxpyReference(Graph.chain(30), 0.0)(A, A @ x), torch.from_numpy(x))


@pytest.mark.parametrize("batch", [(0,), (1,), (2, 3)])
def test_shape_and_dtype_follow_b(batch):
    b = torch.tensor([3.0, 0.0]).expand(*batch, 2).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        x = CvxpyReference(PAIR)(None, b)
    assert_close(x, torch.tensor([2.0, 1.0]).expand(*batch, 2))
    assert_close(torch.autograd.grad(x.sum(), b)[0], torch.ones_like(b))


def test_no_edges_and_no_observations():
    lone = Graph.chain(1)
    assert_close(CvxpyReference(lone)(None, [4.0]), tensor([4]))
    with pytest.warns(UserWarning, match="no observation"):
        assert CvxpyReference(lone)(np.zeros((0, 1)), np.zeros(0)).tolist() == [0]


def test_gaps_are_filled_and_an_unobserved_component_is_zero():
    graph = Graph.from_edges([[0, 2], [1, 3]], names="abcd")
    b = tensor([2, np.nan, np.nan, np.nan], requires_grad=True)
    with pytest.warns(UserWarning, match="c, d"):
        x = CvxpyReference(graph)(None, b, [1, 0, 0, 0])
    assert_close(x[:2], tensor([2, 2]))
    assert x[2:].tolist() == [0, 0]
    assert_close(torch.autograd.grad(x.sum(), b)[0], tensor([2, 0, 0, 0]), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("max_iter", [1, 10])
def test_an_unconverged_answer_is_raised(max_iter):
    A, b, *_ = random_inputs(0)
    with pytest.raises(ConvergenceError, match=r"max_iter|more iterations"):
        CvxpyReference(GRAPH, max_iter=max_iter)(A, b)


def test_the_size_guard_fires_before_compiling(monkeypatch):
    monkeypatch.delattr(layer, "ConeProgram")
    with pytest.raises(ValueError, match=r"1,501,998 coefficients.*raise max_size"):
        CvxpyReference(Graph.chain(1000))(torch.zeros(1500, 1000), torch.zeros(1500))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CvxpyReference(PAIR, -1), "alpha is -1"),
        (lambda: CvxpyReference(PAIR, tol=0), "tol and max_iter"),
        (lambda: CvxpyReference(PAIR)(None, [1, np.nan]), r"b\[1\] is nan"),
        (lambda: CvxpyReference(PAIR)(None, [1, 2], edge_weight=[1, 1]), "edge_weight has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_agree_before_and_after_a_forward_pass(clone):
    model = CvxpyReference(PAIR, alpha=2.0)
    for _ in range(2):
        twin = clone(model)
        twin.load_state_dict(model.state_dict())
        assert torch.equal(twin(None, [5.0, 0.0]), model(None, [5.0, 0.0]))
    # DDP broadcasts every buffer in the module tree, and cannot broadcast sparse ones.
    assert not list(model.buffers())


def test_trains_after_compiling_in_inference_mode():
    model, b = CvxpyReference(PAIR), tensor([3, 0], requires_grad=True)
    with torch.inference_mode():
        assert_close(model(None, b), tensor([2, 1]))
    (model(None, b)[0] + model(None, 2 * b)[0]).backward()
    assert_close(b.grad, tensor([2, 1]), atol=1e-6, rtol=0)


def test_double_backward_is_an_error_and_not_zero():
    b = tensor([3, 0], requires_grad=True)
    x = CvxpyReference(PAIR)(None, b)
    (gradient,) = torch.autograd.grad(x.square().sum(), b, create_graph=True)
    with pytest.raises(RuntimeError, match="twice"):
        gradient.sum().backward()


@pytest.mark.filterwarnings("ignore:no observation")
def test_traffic_gaps(real_data):
    adjacency = np.loadtxt(real_data / "traffic/adjacency.csv", delimiter=",")
    graph = Graph.from_adjacency(adjacency, symmetrize="max")
    table = np.genfromtxt(real_data / "traffic/speeds_with_gaps.csv", delimiter=",", max_rows=9)
    b = table[1:, -graph.num_nodes :]
    x = CvxpyReference(graph, 0.01)(None, b, ~np.isnan(b))
    L = graph.laplacian().to_dense().numpy()
    for found, row in zip(x.numpy(), b, strict=True):  # Speeds are positive, so x ≥ 0 never binds.
        expected = np.linalg.lstsq(np.diag(~np.isnan(row)) + 0.01 * L, np.nan_to_num(row))[0]
        assert np.linalg.norm(found - expected) < 1e-7 * np.linalg.norm(expected)
