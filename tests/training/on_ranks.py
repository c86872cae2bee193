"""What each rank of a launch runs. On two: python -m tests.training.on_ranks FOLDER CHECKPOINT

A process takes seconds to start, so one launch runs every scenario and saves what each rank saw.
It ends badly, on purpose: one rank raises.
"""

import atexit
import io
import os
import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader

import dcr_lightning as dcr
from dcr_lightning._cli.lightning import run
from dcr_lightning._report.callbacks import LastCheckpoint
from dcr_lightning._training import newton
from tests.training.helpers import (
    arguments,
    fit,
    parameters,
    published,
    restless,
    small_problem,
    trainer,
)

CONFIGS = Path(__file__).parents[2] / "configs"
NEWTON = {"optimizer": "newton", "tol": None, "max_updates": None}


def fits(**ddp):
    """The parameters after each kind of fit. With no argument, on one rank."""

    def after(model, loader=None, **settings):
        return parameters(fit(model, loader, may_miss=True, **settings, **ddp))

    return {
        "adam": after(restless(), max_steps=3),
        "envelope": after(restless(target=None, updates_per_step=30), max_steps=2),
        "batches": after(restless(batch_size=2, updates_per_step=30), max_steps=5),
        "one instance": after(restless(small_problem(1)), max_steps=1),
        "padded loader": after(restless(max_updates=200), DataLoader(range(5), 2, shuffle=True)),
        "newton": after(restless(**NEWTON)),
        "newton on two": after(restless(small_problem(2), **NEWTON)),
    }


def interruptible():
    return restless(batch_size=3, max_updates=300)


def work_done(**ddp):
    """How often this rank ran Phase 1, and how many references and instances it solved."""
    from dcr_lightning import _reference

    phase1 = mock.Mock(wraps=published)
    with (
        mock.patch.object(_reference, "cvxpy_solutions", wraps=_reference.cvxpy_solutions) as cvxpy,
        mock.patch.object(newton, "minimize", wraps=newton.minimize) as minimize,
    ):
        model = fit(dcr.DualReconstruction(small_problem(), phase1, "newton", "osqp"), **ddp)
    return {
        "phase1": phase1.call_count,
        "references": sum(call.args[0].batch_shape[0] for call in cvxpy.call_args_list),
        "instances": sum(len(call.args[0].b) for call in minimize.call_args_list),
        "steps": model.trainer.global_step,
        "target": model._target,
    }


def traffic(**ddp):
    """The most bytes that a collective moved in the steps of a fit, and the size of P."""
    graph = dcr.Graph.chain(100)
    layer, sizes = dcr.PseudoinverseLayer.exact(graph), []
    model = dcr.DualReconstruction(small_problem(graph=graph), layer, updates_per_step=1)
    profile = torch.profiler.profile(record_shapes=True)
    hooks = LambdaCallback(
        on_train_start=lambda *_: profile.start(), on_train_end=lambda *_: profile.stop()
    )
    fit(model, may_miss=True, max_steps=2, callbacks=hooks, **ddp)
    for event in profile.events():
        if event.name.startswith("gloo:"):
            sizes += [torch.Size(shape).numel() for shape in event.input_shapes]
    return sizes


def scores(**ddp):
    """Five instances with errors (10, 0, 0, 0, 0), by the model's loader and by a padded one."""
    target = torch.zeros(5, 2, dtype=torch.float64)
    target[0] = 10
    problem = dcr.Problem(None, torch.zeros_like(target), dcr.Graph.chain(2))
    model = dcr.DualReconstruction(problem, dcr.PseudoinverseLayer.exact, target=target)
    loaders = None, DataLoader(range(5)), DataLoader([0])
    return [trainer(**ddp).test(model, loader, verbose=False)[0] for loader in loaders]


class UsersModel(torch.nn.Module):
    def __init__(self):
        super().__init__()
        graph = arguments()["graph"]
        self.gain = torch.nn.Parameter(torch.ones(13, dtype=torch.float64))
        self.solver = dcr.LaplacianNNLS(graph, learn_alpha=True)
        self.reference = dcr.CvxpyReference(graph)
        self.pseudoinverse = dcr.PseudoinverseLayer.learn(graph)

    def forward(self, b):
        A, b = arguments()["A"], self.gain * b
        return self.pseudoinverse(self.solver(A, b) + self.reference(A, b))


def nested(**ddp):
    """A user's parameters after two steps, each of two forward passes and one backward pass.

    One process alone takes the two ranks' batches in turn, and averages as DDP does.
    """
    model = network = UsersModel()
    batches = torch.from_numpy(arguments(4)["b"]).chunk(2)
    if ddp:
        network = torch.nn.parallel.DistributedDataParallel(model)
        batches = [batches[torch.distributed.get_rank()]]
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    for _ in range(2):
        optimizer.zero_grad()
        for b in batches:
            ((network(b) - network(2 * b + 1)).square().mean() / len(batches)).backward()
        optimizer.step()
    return torch.cat([model.gain, model.solver.alpha[None]]).detach()


def refusal(**ddp):
    try:
        fit(restless(small_problem(seed=int(os.environ["LOCAL_RANK"]))), **ddp)
    except ValueError as error:
        return str(error)


def predict(folder, count):
    settings = [f"--trainer.devices={count}", "--trainer.accelerator=cpu"]
    settings += [f"--trainer.default_root_dir={folder}", "--data.predict_batch_size=3"]
    run(["predict", f"--config={CONFIGS}/files.yaml", *settings])


def scenarios(folder, count, *chosen):
    """What this rank saw of the fits, the scores and the `chosen` scenarios. It predicts, too."""
    ddp = {"devices": count, "strategy": "ddp"}
    seen = {scenario.__name__: scenario(**ddp) for scenario in (fits, scores, *chosen)}
    with redirect_stdout(io.StringIO()) as printed:
        predict(folder, count)
    return seen | {"printed": printed.getvalue()}


def lose_a_rank(folder, count):
    """Rank 1 is killed after three steps. The others end as a script does, if they raise."""

    def kill(trainer, *_):
        if trainer.global_rank == 1 and trainer.global_step == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    callbacks = [LastCheckpoint(0), LambdaCallback(on_train_batch_start=kill)]
    settings = {"default_root_dir": folder, "enable_checkpointing": True}
    try:
        fit(interruptible(), callbacks=callbacks, devices=count, strategy="ddp", **settings)
    except RuntimeError:
        os._exit(1)


def main(folder, checkpoint):
    atexit.register(lambda: print(f"joined at exit: {torch.distributed.is_initialized()}"))
    seen = scenarios(folder, 2, work_done, traffic, nested, refusal)
    resumed = fit(interruptible(), ckpt_path=checkpoint, may_miss=True, devices=2, strategy="ddp")
    rank = torch.distributed.get_rank()
    torch.save(seen | {"resumed": parameters(resumed)}, Path(folder, f"rank{rank}.pt"))
    if rank == 1:
        newton.minimize = mock.Mock(side_effect=ValueError("a fault on one rank"))
    root = f"--trainer.default_root_dir={folder}/failed"
    settings = ["--trainer.devices=2", "--trainer.accelerator=cpu"]
    run(["fit", f"--config={CONFIGS}/files.yaml", root, *settings])


if __name__ == "__main__":
    main(*sys.argv[1:])
