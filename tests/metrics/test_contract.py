"""One harness that every metric passes. Expected values are computed with NumPy alone."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from dcr_lightning import Graph, Problem, metrics

N, INSTANCES = 4, 6
RNG = np.random.default_rng(0)
A = RNG.standard_normal((7, N))
L = np.diag([1.0, 2, 2, 1]) - np.eye(N, k=1) - np.eye(N, k=-1)
DATA = {
    "preds": RNG.uniform(size=(INSTANCES, 2, N)),
    "target": RNG.uniform(size=(INSTANCES, 2, N)),
    "b": RNG.standard_normal((INSTANCES, 2, 7)),
    "gap": np.zeros(INSTANCES),
}


def objective(x, b):
    return (((x @ A.T - b) ** 2).sum(-1) + (x @ L * x).sum(-1)) / 2


def kkt_residual(x, b):
    H, norm = A.T @ A + L, lambda v: np.linalg.norm(v, axis=-1)
    s, q = np.sqrt(H.diagonal()), b @ A
    size = norm(q.clip(0) / s) + np.finfo(float).eps ** 0.25 * (norm(s * x) + norm(b))
    return norm(np.minimum(s * x, (x @ H - q) / s)) / size


def expected(name, rows=slice(None)):
    x, y, b = (DATA[key][rows] for key in ("preds", "target", "b"))
    norm = np.linalg.norm
    return {
        "MaxAbsoluteError": abs(x - y).max(),
        "MeanAbsoluteError": abs(x - y).mean(),
        "RelativeSolutionError": (norm(x - y, axis=-1) / norm(y, axis=-1)).mean(),
        "RelativeObjectiveGap": abs(objective(x, b) / objective(y, b) - 1).mean(),
        "KKTResidual": kkt_residual(x, b).mean(),
        "SpectralAlignment": np.mean(
            [np.vdot(p, q) / norm(p) / norm(q) for p, q in zip(x, y, strict=True)]
        ),
        "TimeToAccuracy": 2.5,
    }[name]


def arguments(rows=slice(None), metric=None):
    given = {key: torch.from_numpy(DATA[key][rows]) for key in ("preds", "target", "gap")}
    given |= {"problem": Problem(A, DATA["b"][rows], Graph.chain(N)), "seconds": 2.5}
    return given if metric is None else metric._filter_kwargs(**given)


def feed(metric, rows=slice(None)):
    metric.update(**arguments(rows, metric))
    return metric


def assert_right(metric):
    value = metric.compute()
    assert (value.shape, value.dtype) == ((), torch.float64)
    assert value.item() == pytest.approx(expected(type(metric).__name__), rel=1e-12)


@pytest.fixture(params=metrics.__all__)
def make(request):
    return getattr(metrics, request.param)


def test_uneven_and_empty_batches_give_the_value_of_the_whole(make):
    metric = make()
    for rows in (slice(0, 0), slice(0, 1), slice(1, None)):
        feed(metric, rows)
    assert_right(metric)


def test_forward_scores_the_batch_and_accumulates(make):
    metric = make()
    for rows in (slice(0, 2), slice(2, None)):
        value = metric(**arguments(rows, metric))
        assert value.item() == pytest.approx(expected(make.__name__, rows), rel=1e-12)
    assert_right(metric)


def test_reset_forgets_and_nothing_seen_is_nan(make):
    metric = feed(make())
    metric.reset()
    assert feed(metric, slice(0, 0)).compute().isnan()


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("asking", range(3))
def test_ranks_combine_and_an_idle_one_changes_nothing(make, asking):
    ranks = [feed(make(), slice(0, 1)), make(), feed(make(), slice(1, None))]
    states = iter(zip(*(rank.metric_state.values() for rank in ranks), strict=True))
    ranks[asking].distributed_available_fn = lambda: True
    ranks[asking].dist_sync_fn = lambda tensor, group: list(next(states))
    assert_right(ranks[asking])


@pytest.mark.parametrize(
    "narrow", [lambda m: m.to(torch.float32), lambda m: m.half(), lambda m: m.bfloat16()]
)
def test_stays_float64_in_a_narrower_model(make, narrow):
    metric = feed(make(), slice(0, 2))
    narrow(torch.nn.ModuleList([metric]))
    with torch.autocast("cpu", torch.bfloat16):
        assert_right(feed(metric, slice(2, None)))


def test_updates_outside_inference_mode_after_use_inside_it(make):
    metric = make()
    with torch.inference_mode():
        metric.reset()
        metric(**arguments(slice(0, 2), metric))
    assert_right(feed(metric, slice(2, None)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_carry_on_apart(make, clone):
    metric = feed(clone(make()), slice(0, 2))
    assert_right(feed(clone(metric), slice(2, None)))
    assert metric.compute().item() == pytest.approx(expected(make.__name__, slice(0, 2)))


def test_state_dict_is_empty_unless_persistent(make):
    metric, restored = feed(make(), slice(0, 2)), make()
    assert not metric.state_dict()
    metric.persistent(True)
    restored.load_state_dict(metric.state_dict())
    assert_right(feed(restored, slice(2, None)))


def test_keeps_no_autograd_graph(make):
    metric, given = make(), arguments()
    given["preds"] = given["preds"].clone().requires_grad_()
    assert not metric(**metric._filter_kwargs(**given)).requires_grad


def test_a_collection_keeps_them_apart_after_a_perfect_first_batch():
    collection = MetricCollection([getattr(metrics, name)() for name in metrics.__all__])
    first = arguments()
    collection.update(**first | {"preds": first["target"]})
    collection.reset()
    collection.update(**arguments())
    assert collection.compute() == pytest.approx({name: expected(name) for name in metrics.__all__})


@pytest.mark.cuda
def test_follows_its_model_to_the_gpu(make):
    metric = feed(make().cuda())
    assert metric.compute().is_cuda
    assert_right(metric)
