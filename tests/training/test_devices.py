"""What can be seen of other devices without one: tensors on `meta` have no values to read."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import dcr_lightning as dcr
from dcr_lightning._training import module
from dcr_lightning._training.blocks import Block
from dcr_lightning._training.maps import dual, envelope_step
from tests.training.helpers import (
    arguments,
    by_scipy,
    fit,
    published,
    small_problem,
    trainer,
)


class HostReads(TorchDispatchMode):
    """Counts the operations that make the host wait for a device."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.__name__.startswith(("_local_scalar_dense", "nonzero", "_unique"))
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("with_target", [True, False])
def test_adams_updates_stay_on_the_device_and_read_nothing(with_target):
    problem = small_problem()
    model = dcr.DualReconstruction(problem, dcr.PseudoinverseLayer.exact(problem.graph)).to("meta")
    quadratic = model._flat_problem()._quadratic
    target = torch.empty(5, 9, device="meta", dtype=torch.float64) if with_target else None
    block = Block(quadratic, model.pseudoinverse, target, model._rows())
    step = None if with_target else envelope_step(quadratic)
    new = model._settings.method(torch.float64).updated(block, model.pseudoinverse, 2, step)
    assert all(tensor.is_meta for tensor in new.values())
    assert all(tensor.is_meta for tensor in dual(quadratic, model.pseudoinverse, new["x"]))
    assert dcr.envelope_loss(problem, model()).is_meta


def test_a_step_of_adam_waits_for_the_device_once_in_50_updates():
    def reads(updates):
        model = dcr.DualReconstruction(small_problem(), published, tol=0, updates_per_step=updates)
        model.trainer = trainer()
        model.on_fit_start()
        with HostReads() as mode:
            list(model._fitting.step(torch.arange(5), 0.0))
        return mode.count

    assert reads(100) - reads(50) == 1


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_no_tensor_is_made_on_the_default_device(optimizer):
    given = arguments(2)
    problem, layer, (x, _) = dcr.Problem(**given), published(given["graph"]), by_scipy(**given)
    rows, plain = torch.arange(2), trainer()
    with torch.device("meta"):
        model = dcr.DualReconstruction(problem, layer, optimizer, x, lr=0.05)
        model.trainer = plain
        model.on_fit_start()
        while model._fitting.running.any():
            list(model._fitting.step(rows, 0.0))
        assert (model.solution().x - x).abs().max() < 1e-3


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_a_device_with_no_float64_gets_float32(optimizer, monkeypatch):
    monkeypatch.setattr(module, "precise_dtype", lambda device: torch.float32)
    given = arguments(2)
    x, _ = by_scipy(**given)
    model = fit(dcr.DualReconstruction(dcr.Problem(**given), published, optimizer, x, lr=0.05))
    assert torch.float64 not in {tensor.dtype for tensor in model.state_dict().values()}
    assert_close(model.solution().x, x.float(), rtol=0, atol=1e-3)


@pytest.mark.cuda
@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_on_cuda(optimizer, tmp_path):
    given = arguments()
    x, _ = by_scipy(**given)
    model = dcr.DualReconstruction(dcr.Problem(**given), published, optimizer, x, lr=0.05)
    fit(model, accelerator="cuda", devices=1, limit_val_batches=None)
    model.trainer.save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    loaded = dcr.DualReconstruction.load_from_checkpoint(tmp_path / "run.ckpt", "cuda")
    assert_close(loaded.solution().x, x.cuda(), rtol=0, atol=1e-3)
