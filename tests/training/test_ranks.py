"""Real processes, joined by gloo on the loopback address. See on_ranks.py for what they run."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dcr_lightning as dcr
from tests.devices.simulator.processes import LOOPBACK, free_port, ranks
from tests.training import on_ranks
from tests.training.helpers import arguments, by_scipy, fit, parameters
from tests.training.test_cli import CONFIGS, filled_by_scipy, report, table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses process groups and signals")

HANG = 240  # Seconds after which a launch counts as hung.


@contextmanager
def started(*args, **variables):
    """Python in a process group of its own, none of which outlives the block."""
    variables |= {"GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, *map(str, args)],
        cwd=CONFIGS.parent,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class Launch(NamedTuple):
    folder: object
    seen: list
    status: int | None = None
    output: str = ""


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """Ranks that are started from outside, as by torchrun. In the end one of them is killed."""
    folder = tmp_path_factory.mktemp("three")
    with ranks("cpu", 3) as call:
        seen = call(on_ranks.scenarios, folder, 3)
        with pytest.raises(EOFError):  # Rank 0 has ended too. Had it hung, this would time out.
            call(on_ranks.lose_a_rank, folder, 3)
    return Launch(folder, seen)


@pytest.fixture(scope="module")
def two(tmp_path_factory, three):
    """Ranks that Lightning starts."""
    folder = tmp_path_factory.mktemp("two")
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    with started("-m", on_ranks.__name__, folder, three.folder / "last.ckpt", **address) as process:
        output, _ = process.communicate(timeout=HANG)  # Ends when every rank has closed the pipe.
    files = [folder / f"rank{rank}.pt" for rank in range(2)]
    assert all(file.exists() for file in files), output
    return Launch(folder, [torch.load(file) for file in files], process.returncode, output)


def test_every_rank_of_1_2_or_3_ends_with_the_same_parameters(two, three):
    alone = on_ranks.fits()
    for seen in two.seen + three.seen:
        assert_close(seen["fits"], alone, rtol=0, atol=1e-12)


def test_the_work_is_divided_and_done_once(two):
    first, second = (seen["work_done"] for seen in two.seen)
    counts = {name: (first[name], second[name]) for name in first if name != "target"}
    assert counts == {"phase1": (1, 0), "references": (3, 2), "instances": (3, 2), "steps": (1, 1)}
    assert_close(second["target"], by_scipy(**arguments())[0], rtol=0, atol=1e-3)


def test_a_step_sends_nothing_as_large_as_the_pseudoinverse(two):
    assert 0 < max(two.seen[0]["traffic"]) < 100 * 100 / 4


def test_padding_counts_nowhere_and_an_idle_rank_does_not_hang(two, three):
    for seen in two.seen + three.seen:
        assert [scores["test_mean_absolute_error"] for scores in seen["scores"]] == [2, 2, 10]
        assert [scores["test_max_absolute_error"] for scores in seen["scores"]] == [10, 10, 10]


def test_the_layers_train_inside_a_users_model(two):
    alone = on_ranks.nested()
    assert (alone - 1).abs().min() > 1e-5
    for seen in two.seen:
        assert_close(seen["nested"], alone, rtol=0, atol=1e-7)


def test_ranks_with_different_data_are_refused(two):
    for seen in two.seen:
        assert seen["refusal"].startswith("rank 1 has another problem than rank 0")


def test_predict_writes_each_row_once_and_in_order(two, three):
    given = CONFIGS / "sample/observations.csv"
    for each in two, three:
        header, labels, x = table(each.folder / "predictions.csv")
        assert (header, labels) == table(given)[:2]
        np.testing.assert_allclose(x, filled_by_scipy(given), atol=1e-9)
        assert sum(seen["printed"].count("Solved 4 rows") for seen in each.seen) == 1


def test_a_killed_run_resumes_on_other_numbers_of_ranks(two, three):
    path = three.folder / "last.ckpt"
    midway = dcr.DualReconstruction.load_from_checkpoint(path)
    assert midway.solution().iterations.tolist() == [200, 200, 200, 100, 100]
    whole = parameters(fit(on_ranks.interruptible(), may_miss=True))
    alone = parameters(fit(midway, ckpt_path=path, may_miss=True))
    for resumed in alone, *(seen["resumed"] for seen in two.seen):
        assert_close(resumed, whole, rtol=0, atol=1e-12)


def test_an_error_on_one_rank_ends_the_job_with_its_message(two):
    assert two.status != 0
    assert "error: rank 1 failed with ValueError: a fault on one rank" in two.output
    assert not (two.folder / "failed/report.json").exists()


def test_the_ranks_part_before_python_shuts_down(two):
    assert set(re.findall("joined at exit: (True|False)", two.output)) == {"False"}


def two_nodes(folder, *options):
    """Fit multi_gpu.yaml by two torchrun agents, each with a folder of its own, like two hosts."""
    agent = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    agent += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "--local-addr=127.0.0.1"]
    job = ["train.py", "fit", "--config=configs/multi_gpu.yaml", *options]
    root = f"--trainer.default_root_dir={folder}"
    with (
        started(*agent, "--node-rank=0", *job, f"{root}/0") as first,
        started(*agent, "--node-rank=1", *job, f"{root}/1") as second,
    ):
        for process in first, second:
            output, _ = process.communicate(timeout=HANG)
            assert process.returncode == 0, output


def test_two_nodes_under_torchrun(tmp_path):
    two_nodes(tmp_path, "--data.n=30", "--data.instances=5", "--trainer.accelerator=cpu")
    assert [path.name for path in tmp_path.iterdir()] == ["0"]
    figures = report(tmp_path / "0")
    assert (figures["ranks"], figures["instances_converged"]) == (2, 5)
    problem = dcr.SyntheticData("grid2d", 30, 5).problem
    A, b = (tensor.numpy() for tensor in problem._quadratic.tensors[:2])
    written = np.loadtxt(tmp_path / "0/solutions.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(written, by_scipy(A, b, problem.graph)[0], atol=1e-8)


@pytest.mark.cuda
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_all_the_gpus_of_a_machine(optimizer, tmp_path):
    job = ["train.py", "fit", "--config=configs/multi_gpu.yaml", "--data.n=100"]
    job += [f"--model.optimizer={optimizer}", f"--trainer.default_root_dir={tmp_path}"]
    with started(*job, "--model.tol=1e-3", MASTER_ADDR="127.0.0.1") as process:
        output, _ = process.communicate(timeout=HANG)
    assert process.returncode == 0, output
    figures = report(tmp_path)
    assert (figures["ranks"], figures["converged"]) == (torch.cuda.device_count(), True)
