"""Refusing an allocation that cannot succeed, before it is tried."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity(device: torch.device) -> float:
    """The bytes of memory that a device has; infinite where the system does not say."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_room(numbers: int, like: Tensor, task: str, remedy: str) -> None:
    """Refuse a `task` that holds so many `numbers` of the dtype and device of `like` at once."""
    needed, available = numbers * like.element_size(), capacity(like.device)
    if needed > available:
        raise ValueError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and the {like.device.type} has "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )
