"""Lightning's own callbacks, loggers, paths and launchers."""

import io
import os
from functools import partial

import pytest
import torch
from lightning.pytorch import callbacks, loggers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import dcr_lightning as dcr
from tests.devices.simulator.processes import run
from tests.training.helpers import (
    arguments,
    by_scipy,
    fit,
    parameters,
    restless,
    small_problem,
    trainer,
)
from tests.training.test_checkpoints import FIXTURES, load

exact = dcr.PseudoinverseLayer.exact


def newton(phase1=exact, target=None):
    return dcr.DualReconstruction(small_problem(), phase1, "newton", target)


def short():
    return restless(max_updates=6, updates_per_step=2)


@pytest.mark.parametrize(
    "callback",
    [
        partial(callbacks.DeviceStatsMonitor, cpu_stats=False),
        partial(callbacks.EarlyStopping, "val_kkt_residual"),
        partial(callbacks.LearningRateMonitor, log_momentum=True, log_weight_decay=True),
        partial(callbacks.ModelCheckpoint, monitor="kkt_residual", save_last=True),
        partial(callbacks.RichModelSummary),
        partial(callbacks.RichProgressBar),
        partial(callbacks.ThroughputMonitor, lambda batch: 5),
        partial(callbacks.Timer, "01:00:00:00"),
        partial(callbacks.TQDMProgressBar),
    ],
    ids=lambda callback: callback.func.__name__,
)
def test_a_callback_that_watches_changes_nothing(callback, tmp_path):
    shown = {"enable_checkpointing": True, "enable_progress_bar": True, "log_every_n_steps": 1}
    logged = {"logger": loggers.CSVLogger(tmp_path), "limit_val_batches": None}
    model = fit(short(), may_miss=True, callbacks=callback(), **shown, **logged)
    assert torch.equal(parameters(model), parameters(fit(short(), may_miss=True)))


@pytest.mark.parametrize(
    ("callback", "remedy"),
    [
        (callbacks.LearningRateFinder, "drop it"),
        (callbacks.SpikeDetection, "drop it"),
        (partial(callbacks.ModelPruning, "l1_unstructured"), "drop it"),
        (callbacks.WeightAveraging, "use_buffers=False"),
    ],
)
def test_a_callback_that_cannot_apply_is_refused_before_phase_1(callback, remedy):
    with pytest.raises(ValueError, match=remedy):
        fit(newton(pytest.fail), callbacks=callback())


def test_tensorboard_gets_the_residual_and_the_rate_of_a_resumed_run(tmp_path):
    path, logger = FIXTURES / "adam_v1.ckpt", loggers.TensorBoardLogger(tmp_path)
    watched = {"callbacks": callbacks.LearningRateMonitor(), "log_every_n_steps": 1}
    model = fit(load(path, lr=0.0625), ckpt_path=path, logger=logger, **watched)
    events = EventAccumulator(logger.log_dir).Reload()
    first, *_, last = events.Scalars("kkt_residual")
    assert last.value <= 1e-5 < first.value
    assert {event.value for event in events.Scalars("lr-StepCounter")} == {model._settings.lr}


@pytest.mark.parametrize("path", ["~/a/run.ckpt", "file://{}/a/run.ckpt", "memory://a/run.ckpt"])
def test_a_checkpoint_goes_where_lightning_would_put_it(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model, path = fit(newton()), path.format(tmp_path)
    model.trainer.save_checkpoint(path)
    written = [str(file.relative_to(tmp_path)) for file in tmp_path.rglob("*.ckpt")]
    assert written == ([] if path.startswith("memory") else ["a/run.ckpt"])
    for other in load(path), fit(newton(pytest.fail), ckpt_path=path):
        assert torch.equal(parameters(other), parameters(model))


def test_a_checkpoint_loads_from_an_open_file():
    path = FIXTURES / "newton_v1.ckpt"
    with path.open("rb") as file:
        for source in file, io.BytesIO(path.read_bytes()):
            assert torch.equal(parameters(load(source)), parameters(load(path)))
    with pytest.raises(ValueError, match="the file is truncated"):
        load(io.BytesIO(path.read_bytes()[:-200]))


def unseeded(graph):
    return dcr.PseudoinverseLayer.learn(
        graph, probes="gaussian", num_samples=3, gamma=1e-2, max_iter=5, seed=os.getpid()
    )


@pytest.mark.parametrize("phase1", [unseeded, exact, partial(exact, dense=False)])
def test_a_state_dict_brings_phase_1_to_a_model_that_has_not_run_it(phase1):
    model, other = fit(newton(phase1)), newton(pytest.fail)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(), model())
    assert other.solution().converged.all()


def fit_by_forks(path):
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    model, forking = newton(unseeded, "osqp"), trainer(devices=2, strategy="ddp_notebook")
    forking.fit(model)
    forking.save_checkpoint(path)
    return model.solution().x, set(model.state_dict())


@pytest.mark.skipif(os.name != "posix", reason="forks")
def test_ranks_that_end_with_the_fit_hand_back_all_that_they_found(tmp_path):
    x, keys = run("cpu", fit_by_forks, tmp_path / "run.ckpt")
    assert_close(x, by_scipy(**arguments())[0])
    model = load(tmp_path / "run.ckpt")
    assert keys == set(model.state_dict())
    assert_close(model._target, x, rtol=0, atol=1e-3)
    assert set(model._seconds) == {"phase1", "reference", "phase2"}
    assert model._history[-1].residual < 1e-10 < model._history[0].residual
    assert len(model.pseudoinverse.history) == 6
