"""Giving this process a simulated device, for good."""

import warnings
from contextlib import nullcontext
from functools import cache, partial

import torch
import torch.distributed as dist
from lightning.fabric.accelerators.mps import MPSAccelerator
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.devices.simulator import kernels
from tests.devices.simulator.build import backend


@cache  # The kernels last as long as their libraries, which this keeps.
def install(kind):
    """Add two "cuda" devices, or one "mps". Call it before the first backward pass."""
    getattr(backend(), f"install_{kind}")()
    torch.serialization.register_package(1, lambda storage: None, partial(_restored, kind))
    torch.UntypedStorage.clone = lambda s: _bytes_of(s).clone().untyped_storage()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of overriding the composite kernels.
        return kernels.register(kind), _announce_cuda() if kind == "cuda" else _announce_mps()


def _bytes_of(storage):
    return torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)


def _restored(kind, storage, location):
    if not location.startswith(kind):
        return None
    device = torch.device(kind, torch.device(location).index or 0)
    return kernels.on_device(_bytes_of(storage), device).untyped_storage()


def _returning(value):
    return lambda *args, **kwargs: value


def _announce_mps():
    torch.backends.mps.is_available = _returning(True)
    torch.mps._lazy_init = _returning(None)
    MPSAccelerator.is_available = staticmethod(_returning(True))


def _announce_cuda():
    answers = {
        "is_available": True,
        "device_count": 2,
        "mem_get_info": (2**34, 2**34),
        "get_device_capability": (7, 0),
        "get_device_name": "simulated",
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "get_rng_state": torch.zeros(1),
        "get_rng_state_all": [],
        "stream": nullcontext(),
    }
    idle = "_lazy_init", "synchronize", "empty_cache", "set_rng_state", "set_rng_state_all"
    for name, answer in (answers | dict.fromkeys(idle)).items():
        setattr(torch.cuda, name, _returning(answer))
    for name in "current_device", "_exchange_device", "_maybe_exchange_device":
        setattr(torch.cuda, name, lambda *_: backend().current())
    torch.cuda.set_device = lambda d: backend().select(d if isinstance(d, int) else d.index or 0)
    torch.cuda.Stream = type("Stream", (), {})
    return _collectives_like_nccl()


def _collectives_like_nccl():
    """A group that asks for NCCL travels by gloo, but takes only tensors on the current device."""
    c10d, library = dist.distributed_c10d, torch.library.Library("c10d", "IMPL")
    start = dist.init_process_group

    def init_process_group(name=None, *args, **kwargs):
        if name == "nccl":
            name, kwargs["device_id"] = "gloo", None
            c10d._get_object_coll_device = _returning("cuda")
            for collective in "all_reduce", "all_gather", "broadcast", "all_to_all_single":
                strict = partial(_refusing_the_host, getattr(c10d, collective))
                setattr(c10d, collective, strict)
                setattr(dist, collective, strict)
        return start(name, *args, **kwargs)

    dist.Logger.set_runtime_stats_and_log = _returning(None)  # DDP's statistics need CUDA's events.
    dist.init_process_group = init_process_group
    for name in "allreduce_", "allgather_", "broadcast_", "alltoall_base_", "barrier":
        library.impl(name, partial(_collective, getattr(torch.ops.c10d, name).default), "CUDA")
    return library


def _tensors(args):
    return [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]


def _refusing_the_host(collective, *args, **kwargs):
    if any(tensor.is_cpu for tensor in _tensors(args)):
        raise RuntimeError("No backend type associated with device type cpu")
    return collective(*args, **kwargs)


def _collective(operation, *args):
    if any(tensor.device.index != backend().current() for tensor in _tensors(args)):
        raise RuntimeError("a collective was given a tensor on another rank's device")
    result = operation(*tree_map_only(Tensor, kernels.on_host, args))
    (result[-1] if isinstance(result, tuple) else result).wait()
    return (args[0], result[-1]) if isinstance(result, tuple) else result
