"""Small cases with known answers."""

import math

import pytest
import torch
from torchmetrics import MetricCollection

from dcr_lightning import Graph, Problem, metrics


@pytest.mark.parametrize("make", [metrics.MeanAbsoluteError, metrics.RelativeSolutionError])
def test_float32_updates_add_exactly(make):
    metric = make()
    for error in (1e8, 1.0):
        metric.update(torch.tensor([error]), torch.zeros(1))
    assert 2 * metric.compute().item() == 100_000_001


@pytest.mark.parametrize(("reduction", "value"), [("mean", 2.0), ("max", 10.0), ("min", 0.0)])
def test_reductions(reduction, value):
    metric = metrics.MaxAbsoluteError(reduction)
    assert metric([[10], [0], [0], [0], [0]], torch.zeros(5, 1)).item() == value
    assert metric.count == 5


def test_a_zero_reference_gives_the_absolute_figure():
    zero, problem = [0.0, 0.0], Problem(None, [0.0, 0.0], Graph.chain(2))
    assert metrics.RelativeSolutionError()([3.0, 4.0], zero) == 5
    assert metrics.RelativeSolutionError()(zero, zero) == 0
    assert metrics.RelativeObjectiveGap()([1.0, 1.0], zero, problem) == 1
    assert metrics.KKTResidual()(zero, problem) == 0
    assert metrics.SpectralAlignment()([[1.0, 0.0]], [zero]) == 0
    assert metrics.SpectralAlignment()([zero], [zero]) == 1


@pytest.mark.parametrize("reduction", ["mean", "max", "min"])
def test_a_nan_prediction_is_never_hidden(reduction):
    metric = metrics.RelativeSolutionError(reduction)
    for preds in ([1.0], [math.nan], [2.0]):
        metric(preds, [1.0])
    assert metric.compute().isnan()


def test_time_to_accuracy_is_the_first_time_that_all_are_within():
    collection = MetricCollection({str(k): metrics.TimeToAccuracy(10**-k) for k in (1, 3, 9)})
    for seconds, gap in enumerate([[1, math.nan], [1e-2, 1e-5], [1e-4, -1], [0, 1e-3], [1, 1]]):
        collection(gap=gap, seconds=seconds)
    assert collection.compute() == {"1": 1, "3": 3, "9": math.inf}


def test_the_slowest_rank_sets_the_time():
    other = torch.tensor(7.0, dtype=torch.float64)
    metric = metrics.TimeToAccuracy(
        distributed_available_fn=lambda: True, dist_sync_fn=lambda own, group: [own, other]
    )
    metric.update(0.0, 2.0)
    assert metric.compute() == 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.RelativeSolutionError()([[1.0], [2.0]], [1.0, 2.0]), r"\(2, 1\) and"),
        (lambda: metrics.SpectralAlignment()([1.0], [1.0]), "k, n"),
        (lambda: metrics.KKTResidual("median"), "reduction must be"),
        (lambda: metrics.TimeToAccuracy(-1), "threshold is -1"),
        (lambda: metrics.TimeToAccuracy()(0.0, -1), "seconds is -1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
