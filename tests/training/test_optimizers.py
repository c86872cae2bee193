import numpy as np
import pytest
import scipy.sparse
import torch
from torch.nn.functional import softplus
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import dcr_lightning as dcr
from dcr_lightning._data.synthetic import paper_instance
from tests.training.helpers import (
    arguments,
    by_scipy,
    fit,
    parameters,
    published,
    restless,
    small_problem,
)

LAYERS = {
    "published": published,
    "learned": dcr.PseudoinverseLayer.learn,
    "exact": dcr.PseudoinverseLayer.exact,
    "sparse": lambda graph: dcr.PseudoinverseLayer.exact(graph, dense=False),
}


@pytest.mark.parametrize("with_target", [True, False])
def test_the_updates_are_torch_adams_on_the_stated_loss(with_target):
    given = arguments(2)
    problem, layer = dcr.Problem(**given), published(given["graph"])
    target = by_scipy(**given)[0] if with_target else None
    model = dcr.DualReconstruction(problem, layer, target=target, max_updates=70)
    plain = [torch.zeros_like(p, requires_grad=True) for p in (model.lam, model.mu_raw, model.c)]
    adam = torch.optim.Adam(plain, lr=5e-3, amsgrad=not with_target)
    for _ in range(70):
        x = dcr.reconstruct(problem, layer, *plain)
        loss = (x - target).square() if with_target else dcr.envelope_loss(problem, x)
        adam.zero_grad()
        loss.sum().backward()
        adam.step()
    fit(model, may_miss=True)
    # Where a gradient is only rounding, as on an isolated node, Adam divides it by its ε.
    assert_close(model._progress.iterate, torch.cat(plain, -1), rtol=0, atol=1e-7)


@pytest.mark.parametrize("with_target", [True, False])
@pytest.mark.parametrize("topology", ["grid2d", "er"])
def test_the_published_algorithm_at_n_200(topology, with_target):
    A, b, graph = paper_instance(topology, 200)
    problem, (x, _) = dcr.Problem(A, b, graph), by_scipy(A.numpy(), b.numpy(), graph)
    model = fit(dcr.DualReconstruction(problem, published, target=x if with_target else None))
    solution = model.solution()
    assert (solution.objective / problem.objective(x) - 1).abs() <= 1e-5
    assert solution.converged
    assert solution.iterations < 30_000
    assert_close(model().clamp(min=0), solution.x)


def test_the_best_iterate_is_kept():
    given = arguments()
    target = by_scipy(**given)[0]
    model = fit(restless(dcr.Problem(**given), target=target), may_miss=True)
    last = model._progress.iterate.split([13, 9, 3], -1)
    moving = dcr.reconstruct(model.problem, model.pseudoinverse, *last).clamp(min=0)
    assert ((model.solution().x - target).norm(dim=-1) < (moving - target).norm(dim=-1)).all()
    assert [point.updates for point in model._history] == list(range(50, 601, 50))
    assert model._history[-1].objective == pytest.approx(model.solution().objective.max().item())


@pytest.mark.parametrize("name", LAYERS)
def test_newton_writes_the_answer_into_the_parameters(name):
    given = arguments()
    x, gradient = by_scipy(**given)
    model = fit(dcr.DualReconstruction(dcr.Problem(**given), LAYERS[name], "newton"))
    solution = model.solution()
    assert solution.converged.all()
    assert torch.equal(solution.x == 0, x == 0)
    assert_close(solution.x, x, rtol=0, atol=1e-9)
    assert_close(model().detach(), x, rtol=0, atol=1e-8)
    lam = given["weights"] * (x.numpy() @ given["A"].T - given["b"])
    assert_close(model.lam.detach(), torch.from_numpy(lam))
    if name != "published":
        assert_close(softplus(model.mu_raw.detach(), 0.5), gradient, rtol=0, atol=1e-6)


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
@pytest.mark.parametrize("kind", ["identity", "sparse", "batched"])
def test_each_kind_of_A_with_gaps(kind, optimizer):
    given = arguments(2)
    if kind == "identity":
        given |= {"A": None, "b": given["b"][:, :9], "weights": given["weights"][:, :9]}
    given["b"][0, 2], given["weights"][0, 2] = np.nan, 0
    x, _ = by_scipy(**given)
    if kind != "identity":
        A = given["A"]
        given["A"] = scipy.sparse.csr_array(A) if kind == "sparse" else np.stack([A, A])
    target = None if kind == "identity" else x  # Without AMSGrad, this one stalls at 3e-3.
    model = fit(dcr.DualReconstruction(dcr.Problem(**given), published, optimizer, target, lr=0.02))
    assert_close(model.solution().x, x, rtol=0, atol=1e-3 if optimizer == "adam" else 1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_newton_at_any_scale(scale):
    A, b = scale * np.eye(2), scale * np.array([3.0, 0.0])
    problem = dcr.Problem(A, b, dcr.Graph.chain(2), alpha=scale**2)
    model = fit(dcr.DualReconstruction(problem, dcr.PseudoinverseLayer.exact, "newton"))
    assert model().tolist() == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("settings", "steps", "message"),
    [
        ({"max_updates": 20}, -1, "5 of 5 instances missed.* after 20 updates. Raise max_updates"),
        ({"updates_per_step": 7}, 2, "after 14 updates. The trainer stopped first"),
        ({"max_updates": 5, "target": np.ones((5, 9))}, -1, "The target's own residual"),
        ({"optimizer": "newton", "max_updates": 1}, -1, "missed the tolerance 1e-10"),
    ],
)
def test_a_missed_tolerance_is_reported(settings, steps, message):
    model = dcr.DualReconstruction(small_problem(), published, **settings)
    with pytest.raises(RuntimeWarning, match=message):
        fit(model, max_steps=steps)
    assert not model.solution().converged.all()
    assert (model.solution().x >= 0).all()


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_a_row_does_not_depend_on_its_batch(optimizer):
    def run(loader=None, **settings):
        tol = 0 if optimizer == "adam" else None
        model = restless(optimizer=optimizer, tol=tol, max_updates=230, block_size=3, **settings)
        return parameters(fit(model, loader, may_miss=True))

    whole = run()
    order = torch.Generator().manual_seed(0)
    assert torch.equal(run(batch_size=2), whole)
    assert torch.equal(run(DataLoader(range(5), 2, shuffle=True, generator=order)), whole)


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_rows_outside_the_batch_do_not_move(optimizer):
    problem = dcr.Problem(None, [[3.0, 0.0], [2.0, -3.0]], dcr.Graph.chain(2))
    model = dcr.DualReconstruction(problem, published, optimizer, lr=0.05, updates_per_step=50)
    fit(model, DataLoader([0]), may_miss=True, max_steps=1)  # Adam now has momentum in row 0.
    before = {name: rows[0].clone() for name, rows in model._rows().items()}
    assert not parameters(model)[1].any()
    fit(model, DataLoader(TensorDataset(torch.tensor([1]))), may_miss=True)
    assert_close({name: rows[0] for name, rows in model._rows().items()}, before, rtol=0, atol=0)
    assert model.solution().converged[1]


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_the_solution_follows_the_parameters_and_a_new_fit_mends_them(optimizer):
    problem = dcr.Problem(None, [[3.0, 0.0], [2.0, -3.0]], dcr.Graph.chain(2))
    model = fit(dcr.DualReconstruction(problem, published, optimizer, lr=0.05))
    with torch.no_grad():
        model.c[1] += 0.5
    assert model.solution().converged.tolist() == [True, False]
    assert fit(model).solution().converged.all()
