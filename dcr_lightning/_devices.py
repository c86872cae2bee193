"""Moving to a device that may have no float64."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from dcr_lightning._tensors import precise_dtype


def narrower(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    return first if first.itemsize <= second.itemsize else second


def in_dtype_of(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor`, still where it is, in a dtype that `device` has."""
    return tensor.to(precise_dtype(device)) if tensor.dtype == torch.float64 else tensor


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    return in_dtype_of(tensor, device).to(device)


def destination(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> torch.device:
    """Where the conversion that `Module.to` hands to `_apply` would put `tensor`."""
    return convert(tensor.new_empty(0, dtype=torch.uint8)).device


class Portable(nn.Module):
    """A module that holds float64 by its own choice, and gives that up where a device has none."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        return super()._apply(lambda t: fn(in_dtype_of(t, destination(fn, t))), *args, **kwargs)
