"""Phase 2 under Lightning on the simulated devices."""

from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close
from torch.utils.data import DataLoader

import dcr_lightning as dcr
from dcr_lightning._cli.lightning import run
from tests.devices.simulator import counted, ranks, simulated, skip_if_unavailable
from tests.training.helpers import arguments, by_scipy, fit, published, small_problem, trainer
from tests.training.test_cli import CONFIGS, filled_by_scipy, report, table

everywhere = simulated("cuda", "mps")
AUTO = {"accelerator": "auto", "devices": 1}


def brief(phase1, optimizer, target="osqp"):
    """Newton to the end, or two short steps of Adam: a simulated kernel is slow."""
    settings = {"max_updates": 20, "updates_per_step": 10} if optimizer == "adam" else {}
    return dcr.DualReconstruction(small_problem(), phase1, optimizer, target, **settings)


def assert_solves(x, given, atol=1e-3):
    assert_close(x.cpu().double(), by_scipy(**given)[0], rtol=0, atol=atol)


@everywhere
@pytest.mark.parametrize(
    ("optimizer", "target"), [("adam", "osqp"), ("adam", None), ("newton", None)]
)
def test_fit_validate_save_and_load(device, optimizer, target, tmp_path):
    phase1 = mock.Mock(wraps=dcr.PseudoinverseLayer.learn)
    model = fit(brief(phase1, optimizer, target), limit_val_batches=None, may_miss=True, **AUTO)
    assert phase1.call_args.args[0].edge_weight.device.type == device
    model.trainer.save_checkpoint(tmp_path / "run.ckpt")
    loaded = dcr.DualReconstruction.load_from_checkpoint(tmp_path / "run.ckpt", device)
    assert loaded.solution().x.device.type == device

    on_host = fit(brief(phase1, optimizer, target), may_miss=True).solution()
    limits = {"rtol": 0, "atol": 1e-3 if device == "mps" else 1e-7, "check_dtype": False}
    for x in model.solution().x, loaded.solution().x.cpu():
        assert_close(x, on_host.x, **limits)
    residual = model.trainer.callback_metrics["val_kkt_residual"].cpu()
    assert_close(residual, model.solution().kkt_residual.max(), **limits)


@everywhere
def test_a_checkpoint_of_the_cpu_loads_and_resumes(device, tmp_path):
    given, path = arguments(2), tmp_path / "run.ckpt"
    model = dcr.DualReconstruction(dcr.Problem(**given), published, "newton", batch_size=1)
    fit(model, may_miss=True, max_steps=1).trainer.save_checkpoint(path)
    loaded = dcr.DualReconstruction.load_from_checkpoint(path, device)
    assert loaded.solution().converged.tolist() == [True, False]
    assert_solves(fit(loaded, ckpt_path=path, **AUTO).solution().x, given)


@everywhere
@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed", "64-true"])
def test_precisions(device, precision):
    given = arguments(1)
    model = dcr.DualReconstruction(dcr.Problem(**given), published, "newton")
    if (device, precision) == ("mps", "64-true"):
        with pytest.raises(ValueError, match="mps has no float64; leave precision unset"):
            fit(model, precision=precision, **AUTO)
    else:
        assert fit(model, precision=precision, **AUTO).trainer.global_step == 1
        assert_solves(model.solution().x, given, 1e-4 if device == "mps" else 1e-9)


@everywhere
@pytest.mark.parametrize("solver", ["osqp", "cvxpylayers"])
def test_the_device_as_the_default_one(device, solver):
    given = arguments(1)
    problem = dcr.Problem(**given)
    with torch.device(device):
        model = fit(dcr.DualReconstruction(problem, published, "newton", solver), **AUTO)
        x = model.solution().x
    assert_solves(x, given)
    assert_solves(model._target, given)


@everywhere
@pytest.mark.parametrize("home", ["the host", "the device"])
def test_an_operator_whose_tensors_cannot_be_moved(device, home):
    given = arguments(2, weights=None)
    A, b = (torch.from_numpy(given[name]) for name in ("A", "b"))
    if home == "the device":
        A, b = (t.to(torch.float32 if device == "mps" else t.dtype).to(device) for t in (A, b))
    operator = dcr.Operator(lambda x: x @ A.T, lambda y: y @ A, A.shape)
    problem = dcr.Problem(**given | {"A": operator, "b": b})
    model = dcr.DualReconstruction(problem, published, "newton", "osqp")
    fit(model, limit_val_batches=None, **AUTO)
    (new,) = trainer(**AUTO).predict(model, DataLoader(b, 2))
    for x in model.solution().x, model().detach(), model._target, new["x"]:
        assert_solves(x, given)


@everywhere
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_predict(device, dtype):
    given = arguments(3, weights=None)
    model = dcr.DualReconstruction(dcr.Problem(**given), published, "newton")
    batches = trainer(**AUTO).predict(model, DataLoader(given["b"].astype(dtype), 2))
    assert_solves(torch.cat([batch["x"] for batch in batches]), given)


@everywhere
def test_the_command_line(device, tmp_path):
    for command in "fit", "predict":
        run([command, f"--config={CONFIGS}/files.yaml", f"--trainer.default_root_dir={tmp_path}"])
    assert report(tmp_path)["converged"]
    assert (report(tmp_path)["tolerance"] > 1e-6) == (device == "mps")
    expected = filled_by_scipy(CONFIGS / "sample/observations.csv")
    for name in "solutions.csv", "predictions.csv":
        np.testing.assert_allclose(table(tmp_path / name)[2], expected, rtol=1e-4)


@simulated("cuda")
def test_adam_waits_for_the_device_only_at_its_checks(device):
    def waits(updates):
        model = dcr.DualReconstruction(small_problem(1), published, tol=0, max_updates=updates)
        with counted() as counts:
            fit(model, may_miss=True, **AUTO)
        return counts.waits

    assert waits(1) == waits(50) == waits(51) - 2


def on_two_gpus(optimizer, path):
    """The x of a fit and of its checkpoint, and the most rows that any of it had on the device."""
    model, rows = brief(dcr.PseudoinverseLayer.exact, optimizer), set()

    def look(trainer, *_):
        rows.update((len(t), str(t.device)) for t in model._rows().values() if not t.is_cpu)

    def save(trainer, *_):
        trainer.save_checkpoint(path)

    hooks = LambdaCallback(on_fit_start=look, on_train_batch_end=save, on_train_end=look)
    ddp = {"accelerator": "cuda", "devices": 2, "strategy": "ddp", "precision": "16-mixed"}
    fit(model, callbacks=hooks, limit_val_batches=None, may_miss=True, **ddp)
    resumed = brief(pytest.fail, optimizer)
    (scores,) = trainer(**ddp).test(resumed, ckpt_path=path, verbose=False)
    return model.solution().x, resumed.solution().x, scores["test_kkt_residual"], rows


def test_two_ranks_hold_only_their_share_on_their_gpus(tmp_path):
    skip_if_unavailable()
    with ranks("cuda", 2) as call:
        for optimizer in "adam", "newton":
            first, second = call(on_two_gpus, optimizer, tmp_path / "run.ckpt")
            assert (first[-1], second[-1]) == ({(3, "cuda:0")}, {(2, "cuda:1")})
            alone = fit(brief(dcr.PseudoinverseLayer.exact, optimizer), may_miss=True).solution()
            for x, resumed, residual, _ in first, second:
                assert_close(x, alone.x, rtol=0, atol=1e-8)
                assert torch.equal(x, resumed)
                assert residual == pytest.approx(alone.kkt_residual.max().item(), abs=1e-6)


@simulated("cuda")
def test_fsdp_is_refused_with_a_remedy(device):
    model = dcr.DualReconstruction(small_problem(), published)
    model.trainer = trainer(strategy="fsdp", accelerator="cuda", devices=2)
    with pytest.raises(ValueError, match=r"not run under FSDPStrategy; .* strategy='ddp'"):
        model.setup("fit")
