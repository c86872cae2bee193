"""Ranks that hold only their own rows, and that get signals or lose each other on the way."""

import gc
import os
import signal
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch.testing import assert_close

import dcr_lightning as dcr
from dcr_lightning._cli.lightning import run
from dcr_lightning._training import adam
from dcr_lightning._training import ranks as messages
from dcr_lightning._training.division import Division
from tests.devices.simulator import ranks
from tests.training.helpers import arguments, fit, parameters, restless, small_problem
from tests.training.test_cli import CONFIGS, report

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals")

DDP = {"devices": 2, "strategy": "ddp"}


@pytest.fixture(scope="module")
def on_two():
    with ranks("cpu", 2) as call:
        yield call


def test_the_shares_are_even_in_each_batch_and_in_all():
    rng = np.random.default_rng(0)
    for count, instances, size in rng.integers(1, [9, 200, 20], (200, 3)).tolist():
        owners = Division(messages.Ranks(0, count), instances, size).owners
        for batch in owners.split(size):
            assert np.ptp(batch.bincount(minlength=count).numpy()) <= 1
        assert owners.bincount().max() <= instances / count + min(size, count)


def bytes_in_tensors():
    gc.collect()
    tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, torch.nn.Parameter)]
    stores = [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]
    return sum({store.data_ptr(): store.nbytes() for store in stores}.values())


def held(**ddp):
    """The bytes that a model adds to its problem in the midst of a fit, and its parameters."""
    messages._PIECE_BYTES, usual = 2**14, messages._PIECE_BYTES
    given, seen = arguments(2048), []
    # In torch's memory: a fit copies NumPy's if, by chance, it is not aligned.
    problem = dcr.Problem(**given | {name: torch.tensor(given[name]) for name in ("b", "weights")})
    before = bytes_in_tensors()
    model = restless(problem, max_updates=1, block_size=256)
    look = LambdaCallback(on_train_batch_end=lambda *_: seen.append(bytes_in_tensors()))
    fit(model, may_miss=True, callbacks=look, **ddp)
    messages._PIECE_BYTES = usual
    return seen[0] - before, parameters(model)


def test_two_ranks_hold_half_each_and_all_at_the_end():
    with ranks("cpu", 1) as call:
        ((whole, expected),) = call(held)
    assert whole > 2048 * 40 * 25
    with ranks("cpu", 2) as call:
        for share, found in call(held, **DDP):
            assert share < 0.53 * whole
            assert torch.equal(found, expected)


def batched():
    problem = small_problem(b=np.random.default_rng(1).standard_normal((2, 3, 13)), weights=None)
    model = restless(problem, max_updates=30, updates_per_step=10, batch_size=3, block_size=4)
    with torch.no_grad():
        model.c.copy_(torch.arange(18).reshape(2, 3, 3))
    return model


def looked_at(path, **ddp):
    """What callbacks on rank 0 alone see after a step and at the end."""
    seen = []

    def look(trainer, model, *_):
        if trainer.global_step == 2:
            trainer.save_checkpoint(path)
        if trainer.is_global_zero:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                seen.append((model.solution().iterations.tolist(), model().shape, len(caught)))

    hooks = LambdaCallback(on_train_batch_end=look, on_train_end=look)
    return parameters(fit(batched(), may_miss=True, callbacks=hooks, **ddp)), seen[1::5]


def test_batch_axes_a_starting_point_and_callbacks_survive_the_division(on_two, tmp_path):
    expected = parameters(fit(batched(), may_miss=True))
    (first, seen), (second, _) = on_two(looked_at, tmp_path / "run.ckpt", **DDP)
    assert seen == [([[10, 10, 0], [0, 0, 10]], (2, 3, 9), 2), ([[30] * 3] * 2, (2, 3, 9), 0)]
    resumed = fit(batched(), ckpt_path=tmp_path / "run.ckpt", may_miss=True)
    for found in first, second, parameters(resumed):
        assert torch.equal(found, expected)


def after_a_fault():
    def fail(trainer, *_):
        if trainer.global_step == 2:
            raise ZeroDivisionError

    model = batched()
    with pytest.raises(ZeroDivisionError):
        fit(model, callbacks=LambdaCallback(on_train_batch_end=fail), **DDP)
    with pytest.raises(ValueError, match="go on with the same ranks"):
        fit(model)
    with pytest.raises(ValueError, match="needs whole parameters"):
        fit(batched(), callbacks=EMAWeightAveraging(), **DDP)
    return parameters(fit(model, may_miss=True, **DDP))


def test_the_same_ranks_go_on_after_an_error(on_two):
    for found in on_two(after_a_fault):
        assert torch.equal(found, parameters(fit(batched(), may_miss=True)))


class OwnIO(TorchCheckpointIO):
    """With it, each rank reads for itself."""


def out_of_step(path):
    path = path if os.environ["LOCAL_RANK"] == "0" else None
    with pytest.raises(ValueError, match="different checkpoints") as refusal:
        fit(batched(), ckpt_path=path, plugins=OwnIO(), **DDP)
    return str(refusal.value)


def test_ranks_that_resume_from_different_checkpoints_are_refused(on_two, tmp_path):
    fit(batched(), may_miss=True, max_steps=2).trainer.save_checkpoint(tmp_path / "run.ckpt")
    for message in on_two(out_of_step, tmp_path / "run.ckpt"):
        assert "give all the same one" in message


def from_own_folder(root):
    """Each rank as a machine, with a working folder of its own."""
    rank = os.environ["LOCAL_RANK"]
    os.environ.update(NODE_RANK=rank, LOCAL_RANK="0")
    (root / rank).mkdir(exist_ok=True)
    os.chdir(root / rank)
    job = ["fit", f"--config={CONFIGS}/multi_gpu.yaml", "--data.n=12", "--data.instances=4"]
    job += ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.num_nodes=2"]
    job += ["--trainer.default_root_dir=out", "--model.batch_size=2", "--ckpt_path=last"]
    run([*job, "--trainer.max_steps=1"])
    run([*job, "--phase1.load=no_such_file"])  # Only a resumed run gets by without Phase 1.


def test_a_machine_with_no_copy_of_the_checkpoint_resumes(tmp_path):
    with ranks("cpu", 2) as call:
        call(from_own_folder, tmp_path)
    assert not any((tmp_path / "1").iterdir())
    assert report(tmp_path / "0/out")["instances_converged"] == 4


def signal_on_rank_1(number):
    """Send it from within the first block that this rank works on."""
    step = adam.Adam.step

    def signalled(*args):
        adam.Adam.step = step
        signal.raise_signal(number)
        step(*args)

    if os.environ["LOCAL_RANK"] == "1":
        adam.Adam.step = signalled


def in_blocks():
    return restless(small_problem(6), block_size=1, max_updates=20, updates_per_step=20)


def under_slurm(root, number):
    rank = os.environ["LOCAL_RANK"]
    os.environ.update(SLURM_PROCID=rank, SLURM_LOCALID=rank, SLURM_NODEID="0", SLURM_JOB_ID="7")
    os.environ.update(SLURM_NTASKS="2", SLURM_NTASKS_PER_NODE="2", SLURM_JOB_NAME="job")
    signal_on_rank_1(number)
    settings = {"default_root_dir": root, "plugins": SLURMEnvironment(), **DDP}
    try:
        return parameters(fit(in_blocks(), may_miss=True, **settings))
    except SystemExit as error:
        return type(error).__name__


def test_slurms_signal_in_the_midst_of_a_step_saves_and_requeues(tmp_path):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n')
    scontrol.chmod(0o755)
    whole = parameters(fit(in_blocks(), may_miss=True))
    with ranks("cpu", 2, PATH=f"{tmp_path}:{os.environ['PATH']}") as call:
        for found in call(under_slurm, tmp_path, signal.SIGUSR1):
            assert torch.equal(found, whole)
        assert (tmp_path / "calls").read_text() == "requeue 7\n"
        saved = dcr.DualReconstruction.load_from_checkpoint(tmp_path / "hpc_ckpt_1.ckpt")
        assert saved.solution().iterations.tolist() == [20, 20, 20, 20, 0, 0]
        for found in call(under_slurm, tmp_path, signal.SIGUSR1):  # It finds the checkpoint.
            assert_close(found, whole, rtol=0, atol=0)


def terminated(root):
    signal_on_rank_1(signal.SIGTERM)
    job = ["fit", f"--config={CONFIGS}/multi_gpu.yaml", "--data.n=12", "--data.instances=4"]
    job += ["--trainer.accelerator=cpu", "--trainer.devices=2", "--model.optimizer=adam"]
    job += ["--model.block_size=1", "--model.updates_per_step=5"]
    with pytest.raises(SystemExit) as stop:
        run([*job, f"--trainer.default_root_dir={root}"])
    return stop.value.code


def test_sigterm_on_one_rank_stops_all_with_a_checkpoint(on_two, tmp_path):
    assert on_two(terminated, tmp_path) == [143, 143]
    saved = dcr.DualReconstruction.load_from_checkpoint(tmp_path / "last.ckpt")
    assert saved.solution().iterations.tolist() == [5, 5, 5, 0]
