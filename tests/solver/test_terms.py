"""Bounds, pins, a ridge and each penalty, in every combination, against a dense QP."""

import itertools
import math

import pytest
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg import compiled
from tests.solver import oracle
from tests.solver.helpers import close, randn
from tests.solver.test_methods import STAGES, only

GRAPH = dcr.Graph.grid(3, 4, jitter=0.5)
PENALTIES = "laplacian", "squared", "normalized", "matrix", "no graph"
BOUNDS = "default", "free", "box", "pins"
COMBINATIONS = list(itertools.product(PENALTIES, BOUNDS, (False, True)))


def drawn(penalty, bounds, ridge, shape, seed, count=2):
    """The graph and the keywords. Every tensor has a row for each instance."""
    draws = (randn(count, *shape, seed=10 * seed + i) for i in itertools.count())
    terms = {"alpha": randn(count, seed=seed).abs() + 0.1}
    if bounds == "default":
        terms["l1"] = terms["alpha"] / 20
    elif bounds == "free":
        terms["lower"] = torch.full((count, *shape), -math.inf, dtype=torch.float64)
    else:
        lower, upper = -next(draws).abs() / 4, 0.4 + next(draws).abs() / 4
        lower.flatten(1)[:, 1::5], upper.flatten(1)[:, 2::7] = -math.inf, math.inf
        if bounds == "pins":
            lower.flatten(1)[:, ::9] = upper.flatten(1)[:, ::9] = 0.3
        terms |= {"lower": lower, "upper": upper}
    if ridge:
        terms |= {"ridge": next(draws).clamp(min=0), "prior": next(draws)}
    if penalty == "matrix":
        terms["penalty"] = randn(count, 9, 12, seed=seed) * (randn(9, 12) > 0.5)
    elif penalty != "no graph":
        terms |= {"penalty": penalty, "edge_weight": randn(count, GRAPH.num_edges, seed=seed).exp()}
    return None if penalty in ("matrix", "no graph") else GRAPH, terms


def compare(function, A, b, graph, terms, shared, **options):
    """x, μ, the objective, and the gradient in every input."""
    if shared:
        terms = {name: v[0] if torch.is_tensor(v) else v for name, v in terms.items()}
    leaves = {name: v.clone().requires_grad_() for name, v in terms.items() if torch.is_tensor(v)}
    terms, (A, b) = terms | leaves, (t.clone().requires_grad_() for t in (A, b))
    s = function(A, b, graph, **terms, **options)
    answers = [
        oracle.minimiser(
            A,
            own,
            graph,
            **terms | {k: v if shared else v[i] for k, v in leaves.items()},
            **options,
        )
        for i, own in enumerate(b)
    ]
    x, mu, objective = map(torch.stack, zip(*answers, strict=True))
    close(s.x, x, 1e-8)
    close(s.mu, mu, 1e-7)
    close(s.objective, objective)
    lower, upper = terms.get("lower", 0), terms.get("upper", math.inf)
    assert torch.equal((s.x == lower) | (s.x == upper), mu.abs() > 1e-9)

    inputs, v = {"A": A, "b": b, **leaves}, randn(*x.shape)
    ours, theirs = (
        dict(
            zip(
                inputs,
                torch.autograd.grad(loss, [*inputs.values()], materialize_grads=True),
                strict=True,
            )
        )
        for loss in ((s.x * v).sum() + s.objective.sum(), (x * v).sum() + objective.sum())
    )
    for grads in ours, theirs:
        if "upper" in grads:  # The two bounds of a pin can only move together.
            grads["lower"] = grads["lower"] + grads["upper"] * (lower == upper)
            grads["upper"] = grads["upper"] * (lower != upper)
        for name in "A", "penalty":
            if name in grads:
                grads[name] = grads[name] * (inputs[name] != 0)
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-6)
    return s


def sparse_solve(A, b, graph, penalty="laplacian", **terms):
    penalty = penalty if isinstance(penalty, str) else penalty.to_sparse()
    return dcr.solve(A.to_sparse(), b, graph, penalty=penalty, **terms)


def measurements(local, seed):
    A = randn(24, 12, seed=seed) / 3
    return (A.sign() + A) * torch.eye(12).repeat(2, 1) if local else A, randn(2, 24, seed=seed)


@pytest.mark.parametrize(("seed", "combination"), list(enumerate(COMBINATIONS)), ids=str)
def test_solve(seed, combination):
    graph, terms = drawn(*combination, (12,), seed)
    compare(dcr.solve, *measurements(False, seed), graph, terms, shared=seed % 3 == 0)


@pytest.mark.parametrize("name", [name for name in STAGES if name not in ("active-set", "dual")])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_method(monkeypatch, name, penalty):
    method = only(monkeypatch, name)
    for seed, (bounds, ridge) in enumerate([("pins", True), ("box", False)]):
        graph, terms = drawn(penalty, bounds, ridge, (12,), seed)
        A, b = measurements(method == "nodes", seed)
        assert compare(sparse_solve, A, b, graph, terms, shared=ridge).method == method


@pytest.mark.parametrize(("seed", "combination"), list(enumerate(COMBINATIONS)), ids=str)
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_unmix(seed, combination, sum_to_one):
    graph, terms = drawn(*combination, (12, 3), seed)
    E, Y = randn(5, 3, seed=seed), randn(2, 12, 5, seed=seed)
    compare(dcr.unmix, E, Y, graph, terms, shared=seed % 3 == 0, sum_to_one=sum_to_one)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_unmix_in_plain_torch(monkeypatch, penalty, sum_to_one):
    monkeypatch.setattr(compiled, "_DEVICES", ())
    graph, terms = drawn(penalty, "pins", True, (12, 3), 0)
    compare(dcr.unmix, randn(5, 3), randn(2, 12, 5), graph, terms, False, sum_to_one=sum_to_one)


def test_the_dual_method_takes_bounds_and_other_terms_take_another():
    graph = dcr.Graph.grid(4, 5)
    A, b, inverse = randn(3, 20), randn(3), dcr.PseudoinverseLayer.exact(graph)
    for terms in {"lower": -0.05, "upper": 0.1}, {"ridge": 0.5}, {"penalty": "squared"}:
        s = dcr.solve(A, b, graph, pseudoinverse=inverse, **terms)
        assert (s.method == "dual") == ("lower" in terms)
        close(s.x, oracle.minimiser(A, b, graph, **terms)[0])


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_reference(penalty):
    def reference(A, b, graph, alpha, l1=0.0, **terms):
        return dcr.CvxpyReference(graph, alpha, l1)(A, b, **terms)

    seed = PENALTIES.index(penalty)
    graph, terms = drawn(penalty, BOUNDS[(3 - seed) % 4], seed != 1, (12,), seed)
    terms |= dict(zip("Ab", measurements(False, seed), strict=True))
    leaves = [v.requires_grad_() for v in terms.values() if torch.is_tensor(v)]
    ours, theirs = dcr.solve(graph=graph, **terms).x, reference(graph=graph, **terms)
    close(theirs, ours, 1e-7)
    grads = (torch.autograd.grad(x, leaves, randn(2, 12)) for x in (ours, theirs))
    torch.testing.assert_close(*grads, rtol=1e-5, atol=1e-5)


def test_the_reference_takes_other_kinds_of_bounds_in_each_instance():
    lower = [[1, -math.inf], [-math.inf, -math.inf], [0, 4]]
    x = dcr.CvxpyReference(dcr.Graph.chain(2), lower=lower, upper=4)(None, [-3, 0])
    close(x, [[1, 0.5], [-2, -1], [0.5, 4]], 1e-8)


@pytest.mark.parametrize("penalty", ["squared", "normalized", "matrix"])
def test_second_derivatives_and_vmap(penalty):
    graph, terms = drawn(penalty, "box", True, (12,), 0)
    names, (A, b) = [k for k, v in terms.items() if torch.is_tensor(v)], measurements(False, 0)

    def x(*values):
        return dcr.solve(A, b[0], graph, **terms | dict(zip(names, values, strict=True))).x

    values = [terms[name] + 0.1 * (name == "ridge") for name in names]
    close(torch.vmap(x)(*values), x(*values))
    leaves = [value[0].clone().requires_grad_() for value in values]
    assert torch.autograd.gradgradcheck(x, leaves, fast_mode=True)
