"""A large batch, which is solved in parts."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg.lanes import WIDTH, whole_runs
from dcr_lightning._solver import parts, run
from dcr_lightning._solver.methods import active_set
from dcr_lightning._solver.methods.elimination import Elimination
from tests.solver.helpers import close, hessian, randn, scipy_solution

GRAPH, COUNT = dcr.Graph.grid(2, 3, jitter=0.2), 100
A, B, WEIGHTS = randn(6, 6), randn(COUNT, 6), randn(COUNT, 6, seed=1).exp()


@pytest.fixture
def records(monkeypatch):
    """Makes parts small, and lists the size and the record of each."""
    seen, minimize = [], run.minimize

    def watched(quadratic, **options):
        seen.append((len(quadratic.b), options["record"]))
        return minimize(quadratic, **options)

    monkeypatch.setattr(run, "minimize", watched)
    monkeypatch.setattr(parts, "LENT", 1)
    return seen


@pytest.mark.parametrize("design", [None, A, randn(COUNT, 6, 6)], ids=["mask", "shared", "own"])
def test_each_instance_agrees_with_scipy(records, design):
    alpha = randn(COUNT).exp()
    s = dcr.solve(design, B, GRAPH, alpha, WEIGHTS, l1=0.05)
    assert records == [(32, None), (32, None), (36, None)]
    matrices = (torch.eye(6).double() if design is None else design).expand(COUNT, 6, 6)
    x = torch.stack([
        scipy_solution(matrices[i], B[i], GRAPH, alpha[i], WEIGHTS[i], 0.05) for i in range(COUNT)
    ])  # fmt: skip
    problem = dcr.Problem(design, B, GRAPH, alpha, WEIGHTS, 0.05)
    lam = WEIGHTS * ((matrices @ x[..., None])[..., 0] - B)
    smoothing = alpha[:, None] * (x @ GRAPH.laplacian().to_dense())
    close(s.x, x)
    close(s.lam, lam)
    close(s.mu, (lam[:, None] @ matrices)[:, 0] + smoothing + 0.05)
    close(s.objective, problem.objective(x))
    assert s.method == "active-set"


def test_a_warm_start_goes_to_its_own_part(records):
    x = dcr.solve(A, B.view(4, 25, 6), GRAPH).x
    x[3, 20] += 1
    again = dcr.solve(A, B.view(4, 25, 6), GRAPH, x0=x)
    assert again.iterations.nonzero().tolist() == [[3, 20]]
    assert again.method == "active-set"
    assert len(records) == 6


def test_unmixing_keeps_the_sums_and_the_dtype(records):
    E, Y = randn(4, 3).float(), randn(COUNT, 6, 4).float()
    s = dcr.unmix(E, Y, GRAPH, sum_to_one=True)
    assert len(records) == 3
    assert s.x.dtype == torch.float32
    close(s.x[[0, 50, 99]], dcr.unmix(E, Y[[0, 50, 99]], GRAPH, sum_to_one=True).x, 1e-6)


@pytest.mark.parametrize("room", [COUNT, COUNT // 2])
def test_gradients_are_right_whether_the_factors_are_kept_or_not(records, monkeypatch, room):
    monkeypatch.setattr(active_set, "MAX_ENTRIES", 36 * room)
    b, v = B.clone().requires_grad_(), randn(COUNT, 6, seed=2)
    x = dcr.solve(A, b, GRAPH, weights=WEIGHTS).x
    assert [len(record.visits) for _, record in records] == [room // COUNT] * 3
    x.backward(v)
    for i, free in enumerate(x > 0):
        H = hessian(A, GRAPH, weights=WEIGHTS[i])[free][:, free]
        close(b.grad[i], WEIGHTS[i] * (A[:, free] @ torch.linalg.solve(H, v[i, free])))


def test_a_warm_start_alone_may_ask_for_a_gradient(records):
    x0 = torch.ones(COUNT, 6, requires_grad=True)
    (dcr.solve(A, B, GRAPH, x0=x0).x + x0).sum().backward()
    close(x0.grad, torch.ones(COUNT, 6))


def test_a_failure_names_its_place_in_the_whole_batch_and_its_own_cause(records, no_elimination):
    weight = torch.ones(COUNT, 2).double()
    weight[77, 0] = 1e-20
    with pytest.raises(dcr.ConvergenceError, match=r"first \[77\].*weak cut.*nodes 1, 2") as error:
        dcr.solve(None, weight.new_ones(3), dcr.Graph.chain(3), 1.0, [1, 0, 0], edge_weight=weight)
    assert len(records) == 3
    close(error.value.solution.x[78:], torch.ones(22, 3))


def test_so_does_a_failure_of_the_backward_pass(records, monkeypatch):
    weight = torch.ones(COUNT, 2).double()
    weight[77, 0] = 1e-20
    b = weight.new_ones(3).requires_grad_()
    x = dcr.solve(None, b, dcr.Graph.chain(3), 1.0, [1, 0, 0], edge_weight=weight).x
    monkeypatch.setattr(Elimination, "solve_face", lambda *_: np.full(3, np.inf))
    with pytest.raises(dcr.ConvergenceError, match="instance 77 overflows"):
        x.sum().backward()


def test_instances_that_share_a_dense_matrix_stay_together_until_they_repay_it(records):
    dcr.solve(randn(40, 6), randn(300, 40), GRAPH)
    assert records == [(300, None)]


def test_only_the_results_grow_with_the_batch():
    graph = dcr.Graph.grid(32, 32)

    def beyond_results(count):
        b = randn(count, 1024)
        tracemalloc.start()
        try:
            dcr.solve(None, b, graph, 0.1)
            return tracemalloc.get_traced_memory()[1] - 3 * b.nbytes
        finally:
            tracemalloc.stop()

    beyond_results(512)  # It compiles.
    assert beyond_results(4096) < 1.2 * beyond_results(1024)


@pytest.mark.parametrize("lanes", [64, 65, 129, 1000, 4111])
def test_shares_of_lanes_are_even_and_end_at_whole_runs(lanes):
    for count in range(1, lanes // (2 * WIDTH) + 1):
        ends = whole_runs(lanes, count)
        assert (ends[0], ends[-1], len(ends)) == (0, lanes, count + 1)
        assert not any(end % WIDTH for end in ends[:-1])
        assert all(abs(last - first - lanes / count) <= WIDTH for first, last in pairwise(ends))
