import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dcr_lightning as dcr
from dcr_lightning._training.maps import dual, envelope_step
from dcr_lightning._training.offset import best_offset
from tests.training.helpers import arguments, by_scipy, published, small_problem, split_graph


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def test_a_problem_still_works_after_it_was_exported():
    x = torch.tensor([2.0, 1.0]).double()
    problem = dcr.Problem(None, [3.0, 0.0], dcr.Graph.chain(2))

    class Loss(torch.nn.Module):
        def forward(self, x):
            return problem.objective(x)

    exported = torch.export.export(Loss(), (x,)).module()
    assert exported(x).item() == problem.objective(x).item() == 1.5


def test_reconstruct_is_the_formula():
    given = arguments(2)
    graph, lam, mu_raw, c = given["graph"], normal(2, 13), 30 * normal(2, 9), normal(2, 3)
    pinv = np.linalg.pinv(graph.laplacian().to_dense().numpy())
    source = 2 * np.logaddexp(0, mu_raw.numpy() / 2) - lam.numpy() @ given["A"] - 0.02
    expected = source @ pinv / 0.7 + c.numpy()[:, [0, 1, 0, 1, 0, 1, 0, 2, 0]]
    x = dcr.reconstruct(dcr.Problem(**given), dcr.PseudoinverseLayer.exact(graph), lam, mu_raw, c)
    assert_close(x, torch.from_numpy(expected), rtol=0, atol=1e-12)


def test_both_maps_are_differentiable_in_parameters_and_data():
    given = arguments(2)
    layer = published(given["graph"])

    def loss(lam, mu_raw, c, b):
        problem = dcr.Problem(**given | {"b": b})
        return dcr.envelope_loss(problem, dcr.reconstruct(problem, layer, lam, mu_raw, c))

    inputs = normal(2, 13), normal(2, 9), normal(2, 3), normal(2, 13, seed=1)
    assert torch.autograd.gradcheck(loss, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_a_float32_network_can_feed_the_maps():
    problem = small_problem(2)
    lam, mu_raw, c = (torch.zeros(4, 2, size, requires_grad=True) for size in (13, 9, 3))
    with torch.autocast("cpu", torch.bfloat16):
        x = dcr.reconstruct(problem, published(problem.graph), lam, mu_raw, c)
        loss = dcr.envelope_loss(problem, x)
    loss.sum().backward()
    assert (x.shape, x.dtype, loss.shape) == ((4, 2, 9), torch.float32, (4, 2))
    assert lam.grad.abs().min() > 0


def test_reconstruct_names_what_is_wrong():
    problem = small_problem(1)
    layer, zeros = published(problem.graph), torch.zeros
    with pytest.raises(ValueError, match=r"c has shape \(1,\); it must be \(..., 3\)"):
        dcr.reconstruct(problem, layer, zeros(13), zeros(9), zeros(1))
    with pytest.raises(ValueError, match="alpha > 0"):
        dcr.reconstruct(small_problem(1, alpha=0.0), layer, zeros(13), zeros(9), zeros(3))


@pytest.mark.parametrize("seed", range(4))
def test_the_envelope_is_convex_and_least_at_the_solution(seed):
    given = arguments(3, seed=seed, alpha=10.0 ** (seed - 2))
    problem, (x, _) = dcr.Problem(**given), by_scipy(**given)
    least = dcr.envelope_loss(problem, x.requires_grad_())
    assert_close(least, problem.objective(x))
    assert torch.autograd.grad(least.sum(), x)[0].abs().max() < 1e-10
    first, second = x + normal(2, 50, 3, 9, seed=seed)
    ends = dcr.envelope_loss(problem, torch.stack([first, second]))
    assert (ends > least).all()
    assert (dcr.envelope_loss(problem, (first + second) / 2) <= ends.mean(0)).all()

    A, L = given["A"], given["graph"].laplacian().to_dense().numpy()
    norms = [np.linalg.norm(A.T * w @ A + given["alpha"] * L, 2) for w in given["weights"]]
    product = envelope_step(problem._quadratic)[:, 0].numpy() * norms
    assert ((product > 0.49) & (product < 0.7)).all()


@pytest.mark.parametrize("seed", range(5))
def test_no_offset_beats_the_corrected_one(seed):
    topology = split_graph()._topology
    x = (normal(6, 9, seed=seed) * 2).round(decimals=seed % 2)  # With ties.
    target = normal(6, 9, seed=seed + 10).clamp(min=-0.2 * seed)

    def loss(shift):
        return topology.component_sums(((x + topology.spread(shift)).clamp(min=0) - target) ** 2)

    tried = torch.linspace(-10, 10, 4001, dtype=torch.float64)[:, None, None].expand(-1, 6, 3)
    assert (loss(best_offset(topology, x, target)) <= loss(tried).amin(0) + 1e-12).all()


def test_the_offset_undoes_a_shift_exactly():
    topology, x, shift = split_graph()._topology, normal(4, 9) + 1.5, normal(4, 3, seed=1)
    x[:, 7], x[:, 0] = 1, -1
    found = best_offset(topology, x - topology.spread(shift), x.clamp(min=0))
    assert_close(found, shift, rtol=0, atol=1e-13)


@pytest.mark.parametrize("make", [published, dcr.PseudoinverseLayer.learn])
def test_any_x_can_be_written_into_the_parameters(make):
    problem, x = small_problem(), 100 * normal(5, 9)
    layer = make(problem.graph)
    back = dcr.reconstruct(problem, layer, *dual(problem._quadratic, layer, x))
    assert_close(back, x, rtol=0, atol=1e-10)
