"""The simulated device refuses what a real one does, so that passing on it means something."""

import copy

import pytest
import torch

from tests.devices.simulator import counted, run, simulated


@simulated("cuda", "mps")
def test_it_computes_differentiates_and_stores(device, tmp_path):
    x = torch.tensor([1.0, 2.0], device=device, requires_grad=True)
    (x @ x).backward()
    torch.save(x.grad, tmp_path / "x.pt")
    for gradient in x.grad, copy.deepcopy(x.grad), torch.load(tmp_path / "x.pt"):
        assert (gradient.device.type, gradient.tolist()) == (device, [2, 4])


@simulated("cuda", "mps")
def test_it_does_not_mix_with_the_host(device):
    x = torch.ones(2, device=device)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(2)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(2, device=device, generator=torch.Generator())


@simulated("mps")
def test_mps_has_no_float64_and_lacks_some_kernels(device):
    with pytest.raises(TypeError, match="float64"):
        torch.ones(2, dtype=torch.float64).to(device)
    with pytest.raises(NotImplementedError, match="aten::take"):
        torch.ones(2, device=device).take(torch.tensor([0], device=device))


@simulated("cuda")
def test_waits_and_kernels_are_counted(device):
    x = torch.ones(3, device=device)
    with counted() as counts:
        y = x + x
    assert (counts.waits, counts.kernels) == (0, 1)
    with counted() as counts:
        y[0].item(), y.cpu(), y[y > 0]
    assert counts.waits == 3


def test_a_failure_in_the_other_process_is_one_here():
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        run("cpu", divmod, 1, 0)
