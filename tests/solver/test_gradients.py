"""Derivatives against finite differences, cvxpylayers and each of torch's transforms."""

import gc
import weakref

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian
from torch.func import grad, jacrev, vmap
from torch.utils.checkpoint import checkpoint
from torchmetrics import MetricCollection

import dcr_lightning as dcr
from dcr_lightning._solver.adjoint import FaceSystem
from tests.solver.helpers import blur, close, randn, tensor

GRAPH = dcr.Graph.grid(2, 2)


def inputs(shared=True):
    """A, b, weights, alpha, l1 and the edge weights, for a batch of two."""
    lead = () if shared else (2,)
    positive = [randn(*lead, *shape, seed=2).abs() + 0.3 for shape in [(5,), (), (4,)]]
    weights, alpha, edge_weight = positive
    A = 3 * torch.eye(5, 4) + randn(*lead, 5, 4) / 2
    b = tensor([[3, 2, -3, 1, 1], [-3, 3, 2, 2, -1]])
    return A, b, weights, alpha, alpha / 20, edge_weight


def solution(A, b, weights, alpha, l1, edge_weight):
    return dcr.solve(A, b, GRAPH, alpha, weights, l1, edge_weight=edge_weight)


def loss(*arguments):
    return solution(*arguments).x.pow(3).sum()


def tracked(tensors):
    return tuple(t.clone().requires_grad_() for t in tensors)


@pytest.mark.parametrize("shared", [True, False])
def test_first_and_second_derivatives_in_all_inputs_at_once(shared):
    def outputs(*arguments):
        s = solution(*arguments)
        return torch.cat([s.x, s.lam, s.mu, s.objective[:, None]], dim=-1)

    x = solution(*inputs(shared)).x
    assert (x == 0).any()
    assert (x > 0).any(-1).all()
    assert gradcheck(outputs, tracked(inputs(shared)), check_batched_grad=True)
    assert gradgradcheck(lambda *a: solution(*a).x, tracked(inputs(shared)))
    assert gradgradcheck(outputs, tracked(inputs(shared)), fast_mode=True)


def test_gradient_reaches_the_values_of_a_sparse_design():
    A, *rest = inputs()
    index = (A.abs() > 0.3).nonzero().T

    def of_values(values):
        return solution(
            torch.sparse_coo_tensor(index, values, A.shape, check_invariants=True), *rest
        ).x

    assert gradcheck(of_values, tracked([A[tuple(index)]]))


def test_a_shared_design_gets_the_sum_over_the_batch():
    A, b = randn(5, 4).requires_grad_(), randn(3, 5) + 1
    parts = [torch.autograd.grad(dcr.solve(A, row, GRAPH).x.sum(), A)[0] for row in b]
    assert sum(part.any() for part in parts) > 1
    close(torch.autograd.grad(dcr.solve(A, b, GRAPH).x.sum(), A)[0], sum(parts))


def test_missing_values_get_finite_gradients():
    b, weights = tracked([tensor([3, torch.nan, 1, 2]), tensor([1, 0, 1, 1])])
    s = dcr.solve(None, b, GRAPH, weights=weights)
    (s.x.sum() + s.objective).backward()
    assert b.grad[1] == 0
    assert torch.cat([b.grad, weights.grad]).isfinite().all()


def test_a_singular_face_uses_the_pseudoinverse():
    b = tensor([2], requires_grad=True)
    x = dcr.solve([[1, 1]], b, dcr.Graph.from_edges([], num_nodes=2), x0=[1, 1]).x
    close(torch.autograd.grad(x[0], b)[0], [0.5])


def test_gradients_of_an_ill_conditioned_problem():
    A, graph = blur(60, 3), dcr.Graph.chain(60)
    b = (A @ randn(60).clamp(min=0) + 0.01 * randn(60, seed=1)).requires_grad_()
    assert gradcheck(lambda b: dcr.solve(A, b, graph, 1e-6).x, b, eps=1e-7, fast_mode=True)


def test_values_and_gradients_agree_with_cvxpylayers():
    graph = dcr.Graph.grid(4, 5, jitter=0.2)
    A, b, weights, edge_weight = given = tracked(
        [randn(30, 20), randn(3, 30), randn(3, 30, seed=1).abs(), graph.edge_weight]
    )
    results = []
    for layer in (dcr.LaplacianNNLS(graph, 0.5), dcr.CvxpyReference(graph, 0.5)):
        x = layer(A, b, weights, edge_weight=edge_weight)
        results.append([x.detach(), *torch.autograd.grad((x * randn(3, 20)).sum(), given)])
    report = MetricCollection([dcr.metrics.RelativeSolutionError(), dcr.metrics.MaxAbsoluteError()])
    for ours, theirs, bound in zip(*results, [1e-7] + 4 * [1e-5], strict=True):
        assert max(report(ours, theirs).values()) < bound


def test_func_grad_and_jacrev():
    everything = tuple(range(6))
    expected = torch.autograd.grad(loss(*(given := tracked(inputs()))), given)
    torch.testing.assert_close(grad(loss, everything)(*inputs()), expected)
    torch.testing.assert_close(
        jacrev(lambda *a: solution(*a).x, everything)(*inputs()),
        jacobian(lambda *a: solution(*a).x, inputs()),
    )
    torch.testing.assert_close(
        jacrev(jacrev(loss, (1, 3)), (1, 3))(*inputs()),
        hessian(lambda b, a: loss(inputs()[0], b, inputs()[2], a, *inputs()[4:]), inputs()[1:4:2]),
    )


@pytest.mark.parametrize("mapped", range(6))
def test_vmap_over_each_input(mapped):
    def with_input(function):
        return lambda value: function(*inputs()[:mapped], value, *inputs()[mapped + 1 :])

    values = torch.stack([inputs()[mapped] * size for size in (1, 0.5, 2)], dim=-1)
    x = with_input(lambda *a: solution(*a).x)
    for function in (x, grad(with_input(loss)), jacrev(x)):
        close(vmap(function, -1)(values), torch.stack([function(v) for v in values.unbind(-1)]))
    total = grad(lambda values: vmap(with_input(loss), -1)(values).sum())(values)
    close(total, vmap(grad(with_input(loss)), -1, -1)(values))


def test_autograd_through_vmap_reaches_the_multipliers():
    A, b = randn(5, 4), randn(3, 5).requires_grad_()
    mapped = vmap(lambda b: dcr.solve(A, b, GRAPH).objective)(b)
    close(torch.autograd.grad(mapped.sum(), b)[0], -dcr.solve(A, b, GRAPH).lam.detach())


def test_forward_mode_is_refused():
    with pytest.raises(NotImplementedError, match="jvp"):
        torch.func.jvp(lambda b: dcr.solve(None, b, GRAPH).x, (randn(4),), (randn(4),))


def test_what_is_saved_does_not_grow_with_the_iterations():
    def saved(A):
        sizes, b = [], (randn(60) + 1).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            return dcr.solve(A, b, dcr.Graph.chain(60), 1e-6).iterations, sum(sizes)

    (few, small), (many, large) = saved(torch.eye(60)), saved(blur(60, 5))
    assert many > 4 * few
    assert small == large


def test_a_solve_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        x = solution(*tracked(inputs())).x
        system = weakref.ref(x.grad_fn.link.system)
        del x
        assert system() is None
    finally:
        gc.enable()


def test_overflow_upstream_passes_through():
    b = (randn(4).abs() + 1).requires_grad_()
    dcr.solve(None, b, GRAPH).x.mul(torch.inf).sum().backward()
    assert not b.grad.isfinite().any()


def test_a_second_derivative_in_b_alone():
    b, graph = tensor([3, 1, 2], requires_grad=True), dcr.Graph.chain(3)
    inverse = torch.linalg.inv(torch.eye(3) + graph.laplacian().to_dense())
    second = hessian(lambda b: dcr.solve(None, b, graph).x.pow(3).sum(), b)
    close(second, inverse @ torch.diag(6 * inverse @ b.detach()) @ inverse)


def test_backward_inside_inference_mode():
    b = tensor([3, 1, 2], requires_grad=True)
    total = dcr.solve(None, b, dcr.Graph.chain(3)).x.sum()
    with torch.inference_mode():
        (gradient,) = torch.autograd.grad(total, b)
    close(gradient, [1, 1, 1])


@pytest.mark.parametrize("A", [None, dcr.Operator(lambda x: x, lambda y: y, (3, 3))])
def test_inside_a_vmap_that_maps_over_something_else(A):
    b, graph, factors = tensor([3, 1, 2], requires_grad=True), dcr.Graph.chain(3), tensor([1, 2])
    x = dcr.solve(A, b, graph).x
    close(vmap(lambda c: c * dcr.solve(A, b.detach(), graph).x)(factors)[1], 2 * x)
    total = x.sum()
    close(vmap(lambda c: c * torch.autograd.grad(total, b)[0])(factors)[1], [2, 2, 2])


def test_forward_mode_is_refused_in_either_pass():
    b, graph = tensor([3, 1, 2], requires_grad=True), dcr.Graph.chain(3)
    x = dcr.solve(None, b, graph).x
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(tensor([3, 1, 2]), tensor([1, 0, 0]))
        with pytest.raises(NotImplementedError):
            dcr.solve(None, dual, graph)
        with pytest.raises(NotImplementedError):
            torch.autograd.grad(x, b, dual)


@pytest.fixture
def systems(monkeypatch):
    """Those that hold a forward pass's factors, and are still alive."""
    alive, build = weakref.WeakSet(), FaceSystem.__init__
    monkeypatch.setattr(FaceSystem, "__init__", lambda s, *a: alive.add(s) or build(s, *a))
    return alive


def test_the_backward_pass_frees_the_factors(systems):
    value = loss(*tracked(inputs()))
    value.backward(retain_graph=True)
    assert len(systems) == 1
    value.backward()
    assert not systems


@pytest.mark.parametrize("way", ["checkpoint", "copies"])
def test_factors_go_with_the_saved_tensors_and_the_gradient_stays(systems, way):
    expected, given = grad(loss, argnums=1)(*inputs()), tracked(inputs())
    if way == "checkpoint":
        value = checkpoint(loss, *given, use_reentrant=False)
    else:
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            value = loss(*given)
    assert not systems
    value.backward()
    assert not systems
    close(given[1].grad, expected)


def test_a_vectorized_jacobian_is_the_plain_one():
    def of(*arguments):
        return solution(*arguments).x

    for fast, slow in zip(
        *(jacobian(of, inputs(), vectorize=v) for v in (True, False)), strict=True
    ):
        close(fast, slow)
