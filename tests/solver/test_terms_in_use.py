"""The terms beyond the paper's: known answers, what is refused, and what the layers keep."""

import copy
import pickle
import re
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch import nn

import dcr_lightning as dcr
from benchmarks.certificate import certified
from benchmarks.terms import few_chords
from tests.solver.helpers import EDGE, close, randn, tensor

PATH = dcr.Graph.chain(4)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_with_no_graph_it_is_nnls():
    A, b = randn(9, 6).abs(), randn(20, 9) + 1
    close(dcr.solve(A, b).x, [scipy.optimize.nnls(A, own)[0] for own in b])
    close(dcr.unmix(A, b).x, dcr.solve(A.tolist(), b).x)
    close(dcr.solve(None, [-1, 0.5, 2], upper=1).mu, [1, 0, -1])


def test_pins_alone_give_a_line_and_curvature_extends_it():
    lower, upper, unseen = [-1, -inf, -inf, 2], [-1, inf, inf, 2], np.zeros(4)
    close(dcr.solve(None, unseen, PATH, weights=unseen, lower=lower, upper=upper).x, [-1, 0, 1, 2])
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(2, 4))
    close(dcr.solve(None, [1, 2, nan, nan], weights=[1, 1, 0, 0], penalty=D).x, [1, 2, 3, 4])


def test_a_float32_answer_is_exactly_on_its_bounds():
    upper = tensor(0.7, requires_grad=True)
    s = dcr.solve(None, torch.tensor([-5.0, 5.0]), EDGE, lower=0.1, upper=upper)
    assert torch.equal(s.x, torch.tensor([0.1, 0.7]))
    close(s.mu, [4.5, -3.7], 1e-6)
    assert torch.autograd.grad(s.x.sum(), upper)[0] == 1
    shares = [0.1, 0.2, 0.7]
    s = dcr.unmix(torch.eye(3), torch.ones(1, 3), sum_to_one=True, lower=shares, upper=shares)
    assert torch.equal(s.x[0], torch.tensor(shares))


@pytest.mark.usefixtures("either_way")
def test_with_no_bounds_and_dependent_columns_x_does_not_run_off():
    A, b = randn(30, 4).abs() @ randn(4, 20).abs(), randn(20, 30)
    best = torch.linalg.pinv(A, rtol=1e-12) @ b.T
    wide = scipy.sparse.random_array((300, 1200), density=0.04, rng=0)
    for s, fit in [
        (dcr.solve(A, b, lower=-inf), (A @ best - b.T).square().sum(0) / 2),
        (dcr.solve(wide, randn(300), lower=-inf), 0.0),
    ]:
        close(s.objective, fit, 1e-12)
        assert s.x.abs().max() < 1e4


def test_a_dense_A_of_mostly_zeros_takes_the_sparse_factor():
    work = few_chords(np.random.default_rng(0), 0.8).first(1)
    graph, terms = dcr.Graph.from_edges(work.edges), {"upper": work.upper, "penalty": "squared"}
    s = dcr.solve(work.A.toarray(), work.b, graph, work.alpha, **terms)
    assert s.method == "sparse-cholesky"
    close(s.x, certified(work, s.x.numpy()).x)


def test_a_huge_ridge_is_a_pin():
    close(dcr.solve(None, [0, 0], EDGE, ridge=[1e20, 0], prior=2).x, [2, 1])


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("terms", "expected", "warned"),
    [
        ({"lower": -inf}, [0, 0], True),
        ({"lower": 2}, [2, 2], True),
        ({"lower": [0, 0, 3, -inf], "upper": [9, 9, 9, 1]}, [3, 1], True),
        ({"lower": [0, 0, 1, 0], "l1": 0.5}, [1, 0.5], True),
        ({"lower": [0, 0, 3, 0], "upper": [9, 9, 3, 9]}, [3, 3], False),
        ({"ridge": [0, 0, 0, 1], "prior": 5}, [5, 5], False),
        ({"penalty": "squared"}, [0, 0], True),
    ],
)
def test_nodes_that_no_observation_reaches(terms, expected, warned, recwarn):
    graph = dcr.Graph.from_edges([[0, 2], [1, 3]])
    close(dcr.solve(None, [4, 4, nan, nan], graph, weights=[1, 1, 0, 0], **terms).x[2:], expected)
    assert [str(w.message)[-11:] for w in recwarn] == ["there: 2, 3"] * warned


def test_an_edge_of_weight_zero_carries_no_observation():
    with pytest.warns(UserWarning, match="in at least one instance, so x is 0 there: 2, 3"):
        s = dcr.solve(None, [4] * 4, PATH, weights=[1, 0, 0, 0], edge_weight=[[1, 1, 1], [1, 0, 1]])
    close(s.x, [[4, 4, 4, 4], [4, 4, 0, 0]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"lower": [0, 2], "upper": 1}, "lower > upper at [1], where they are 2.0 and 1.0"),
        ({"upper": -1}, "lower is 0 unless it is given"),
        ({"lower": inf}, "lower[0] is inf"),
        ({"upper": [1, nan]}, "upper[1] is nan"),
        ({"lower": [0, -1], "l1": 0.1}, "lower[1] is -1.0; l1 needs lower ≥ 0"),
        ({"lower": -inf, "l1": 0.1, "weights": [0, 0]}, "the problem is unbounded"),
        ({"ridge": [0, -1]}, "ridge[1] is -1.0"),
        ({"ridge": 1, "prior": [nan, 0]}, "prior[0] is nan"),
        ({"lower": [0, 0, 0]}, "lower has shape (3,); it must broadcast against x"),
        ({"lower": np.zeros((3, 2)), "ridge": np.ones((4, 2))}, "lower (3,), ridge (4,)"),
        ({"penalty": "cubic"}, "penalty must be 'laplacian', 'squared', 'normalized' or a matrix"),
        ({"penalty": [[1, 2, 3]]}, "penalty has shape (1, 3)"),
        ({"penalty": [[1, inf]]}, "penalty[0, 1] is inf"),
        ({"penalty": [[1, 2]], "edge_weight": [1]}, "edge_weight has no effect"),
        ({"graph": None, "penalty": "squared"}, "needs a graph"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        dcr.solve(None, [1, 2], **{"graph": EDGE} | terms)


@pytest.mark.parametrize("bounds", [{"lower": [[0, 0], [0.6, 0.5]]}, {"upper": [[1], [0.4]]}])
def test_bounds_that_no_row_summing_to_one_can_meet(bounds):
    with pytest.raises(ValueError, match=r"er\[1\] is .*no row that sums to one can meet"):
        dcr.unmix(np.eye(2), np.eye(2), EDGE, sum_to_one=True, **bounds)


def test_a_prior_with_no_ridge_draws_a_warning():
    with pytest.warns(UserWarning, match="prior has no effect"):
        dcr.solve(None, [1, 2], EDGE, prior=[3, 4])


LAYERS = [
    (dcr.LaplacianNNLS, dcr.solve, (randn(6, 4), randn(3, 6)), (4,)),
    (dcr.LaplacianUnmixing, dcr.unmix, (randn(3, 2), randn(4, 3)), (4, 2)),
]


@pytest.mark.parametrize(("kind", "function", "data", "shape"), LAYERS)
def test_a_layer_keeps_learns_and_saves_its_terms(kind, function, data, shape):
    def terms(seed):
        D = scipy.sparse.random_array((3, 4), density=0.5, rng=seed)
        prior = nn.Parameter(randn(*shape, seed=seed))
        return {"lower": -randn(*shape, seed=seed).abs(), "ridge": 2, "prior": prior, "penalty": D}

    given = terms(0)
    layer, other, expected = kind(**given), kind(**terms(1)), function(*data, **given).x
    other.load_state_dict(layer.state_dict())
    for twin in layer, other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        close(twin(*data), expected)
    (parameter,) = layer.parameters()
    close(*(torch.autograd.grad(x.sum(), parameter)[0] for x in (layer(*data), expected)))
    close(layer(*data, upper=0.1, ridge=1), function(*data, **given | {"upper": 0.1, "ridge": 1}).x)


@pytest.mark.parametrize(("kind", "function", "data", "shape"), LAYERS)
@pytest.mark.parametrize("own", [None, dcr.Graph.chain(7)])
def test_a_layer_takes_another_graph_for_one_call(kind, function, data, shape, own):
    layer, weight = kind(own, 0.5, penalty="squared"), tensor([1, 2], requires_grad=True)
    both_ways = [[0, 2, 1, 3], [1, 3, 0, 2]]  # As a batch of PyTorch Geometric lists them.
    graph = dcr.Graph.from_edges(both_ways, weight.repeat(2))
    x, expected = layer(*data, graph=graph), function(*data, graph, 0.5, penalty="squared").x
    close(x, expected)
    close(*(torch.autograd.grad(v.sum(), weight, retain_graph=True)[0] for v in (x, expected)))


def test_what_the_first_release_saved_still_works():
    saved = torch.load(Path(__file__).parent / "fixtures/layers_v1.pt", weights_only=False)
    nnls = dcr.LaplacianNNLS(EDGE, 5.0, learn_alpha=True)
    unmixing = dcr.LaplacianUnmixing(EDGE, 5.0, learn_edge_weights=True)
    nnls.load_state_dict(saved["states"]["nnls"])
    unmixing.load_state_dict(saved["states"]["unmixing"])
    for layer in nnls, saved["nnls"], saved["reference"]:
        close(layer(None, [3, 0]), [2, 1])
        close(layer(None, [3, 0], upper=1), [1, 0.5])
    for layer in unmixing, saved["unmixing"]:
        close(layer([[1]], [[3], [0]]), [[2], [1]])
    assert saved["problem"].objective([2, 1]) == 1.5
    assert saved["problem"].kkt_residual([2, 1]) == 0


def test_plasma_tomography(real_data):
    A = np.load(real_data / "isttok/projections.npy").reshape(32, -1)
    b = np.load(real_data / "isttok/signals_data.npy").T.astype(np.float64)
    outside = np.hypot(*(np.indices((15, 15)) - 7)).ravel() > 7
    upper = np.where(outside, 0, inf)
    s = dcr.solve(A, b, dcr.Graph.grid(15, 15), 100, upper=upper, penalty="squared")
    assert s.objective.sum().item() == pytest.approx(643.103249, abs=1e-6)
    assert not s.x[:, outside].any()
