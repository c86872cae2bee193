"""The device's kernels: each keeps the real one's rules, then runs the CPU's on the same memory.

An operation has a kernel only if torch's native_functions.yaml lists one for that backend.
"""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
import torchgen
from torch import Tensor
from torch._C import DispatchKey

from tests.devices.simulator import counts
from tests.devices.simulator.build import backend

# These touch a tensor's description and not its numbers, so the CPU's code serves as it is.
_DESCRIPTIVE = re.compile(
    r"as_strided|view|_reshape_alias|unfold|view_as_(real|complex)|set_|resize_|is_set_to|_nnz"
    r"|c?(row|col)_indices|_?values|_?indices|(sparse|dense)_dim|_dim[IV]|is_coalesced|_coalesced_"
    r"|_sparse_coo_tensor_with_dims.*|sparse_resize_.*|resize_as_sparse_|copy_sparse_to_sparse_"
)
_SPARSE_CONTAINERS = {"empty", "empty_like", "copy_", "clone"}
_DISPATCHED_BY_HAND = {"copy_", "convolution", "convolution_backward"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host needs a value, or the size of the result, before it can go on.
_WAITING = re.compile(
    r"_local_scalar_dense|nonzero|equal|masked_select|_unique2|unique_(dim|consecutive)|bincount"
    r"|_linalg_(svd|eigh)|_coalesce|_to_sparse(_csr)?"
)
_NO_LAUNCH = {"empty", "empty_strided", "_local_scalar_dense"}
_TAKES_NUMBERS = re.compile(r"(add|sub|mul|div)_?")


def register(kind):
    """Give the device `kind` its kernels. They last as long as the returned library."""
    library, key = torch.library.Library("aten", "IMPL"), kind.upper()
    for name, backends in _backends().items():
        base, _, overload = name.partition(".")
        for layout in "", "Sparse", "SparseCsr":
            if f"{layout}CPU" not in backends and (layout or name not in _DISPATCHED_BY_HAND):
                continue
            operation = getattr(getattr(torch.ops.aten, base), overload or "default")
            if _DESCRIPTIVE.fullmatch(base) or (layout and base in _SPARSE_CONTAINERS):
                kernel = partial(operation._op_dk, getattr(DispatchKey, f"{layout}CPU"))
            elif layout + key in backends or any(b.startswith("Composite") for b in backends):
                kernel = partial(_run, kind, operation, name)
            else:
                kernel = partial(_missing, layout + key, name)
            with suppress(*[ValueError] * bool(layout)):  # Not every sparse backend has a key.
                library.impl(name, kernel, layout + key)
    return library


def on_host(tensor):
    return _aliased(tensor, backend().on_host, "cpu")


def on_device(tensor, device):
    if device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype, which MPS does not support")
    return _aliased(tensor, lambda part: backend().on_device(part, device.index), device)


def _aliased(tensor, alias, device):
    if tensor.layout == torch.strided:
        return alias(tensor)
    options = {"size": tensor.shape, "device": device, "check_invariants": False}
    if tensor.layout == torch.sparse_coo:
        parts = alias(tensor._indices()), alias(tensor._values())
        return torch.sparse_coo_tensor(*parts, is_coalesced=tensor.is_coalesced(), **options)
    if tensor.layout == torch.sparse_csr:
        parts = tensor.crow_indices(), tensor.col_indices(), tensor.values()
    else:
        parts = tensor.ccol_indices(), tensor.row_indices(), tensor.values()
    return torch.sparse_compressed_tensor(*map(alias, parts), layout=tensor.layout, **options)


def _backends():
    """The dispatch keys that each operation has a kernel for. A YAML parser would take seconds."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    own, delegates = {}, {}
    for entry in table.read_text("utf-8").split("\n- func: ")[1:]:
        name, lines = entry.partition("(")[0], re.findall(r"^    ([A-Za-z, ]+):", entry, re.M)
        own[name] = {key.strip() for line in lines for key in line.split(",")}
        if "ufunc_inner_loop" in entry:
            own[name] |= {"CPU", "CUDA"}
        if delegate := re.search(r"^  structured_delegate: (\S+)", entry, re.M):
            delegates[name] = delegate[1]
    return {name: keys | own[delegates.get(name, name)] for name, keys in own.items()}


def _missing(key, name, /, *args, **kwargs):
    raise NotImplementedError(f"aten::{name} has no {key} kernel in torch {torch.__version__}")


def _run(kind, operation, name, /, *args, **kwargs):
    base, call = name.partition(".")[0], _Call(kind)
    kwargs.pop("pin_memory", None)
    if base in _INDEXING:
        _check_indexing(base, *args)
    host_args = [call.lowered(a, base in _INDEXING and i == 1) for i, a in enumerate(args)]
    host_kwargs = {key: call.lowered(value) for key, value in kwargs.items()}
    written = args[0] if base.endswith("_") else kwargs.get("out")
    into_host = isinstance(written, Tensor) and written.is_cpu
    if base == "copy_":
        if into_host:
            counts.wait("copy to the host")
    elif call.has_host_array or len(call.indices) > 1 or into_host:
        raise RuntimeError(f"Expected all tensors to be on the same device, in aten::{name}")
    if _WAITING.fullmatch(base):
        counts.wait(base)
    if base not in _NO_LAUNCH:
        counts.launch(name)
    if not _TAKES_NUMBERS.fullmatch(base):
        _restore_tensors(operation, host_args)
    result = operation(*host_args, **host_kwargs)
    call.follow_resizes()
    return args[0] if base == "copy_" else call.raised(result)


def _check_indexing(base, indexed, indices, values=None, *_):
    if indexed.is_cpu:
        raise RuntimeError("indices should be on the CPU or on the device of the indexed tensor")
    fills = base != "index" and len(indices) == 1 and values.numel() == 1 and values.is_cpu
    for index in indices:
        if index is not None and index.is_cpu and index.ndim:
            counts.wait("index copied from the host")
        elif index is not None and not index.is_cpu and index.dtype == torch.bool and not fills:
            counts.wait("indexing by a mask")


def _restore_tensors(operation, args):
    """The dispatcher hands Python a number for each tensor that was made from one."""
    for place, (value, slot) in enumerate(zip(args, operation._schema.arguments, strict=False)):
        if isinstance(value, int | float) and str(slot.type) in ("Tensor", "Optional[Tensor]"):
            like = next(other for other in args if isinstance(other, Tensor))
            args[place] = torch.tensor(value, dtype=torch.result_type(like, value), device="cpu")


class _Call:
    """Takes the arguments of one call to the host, and its results back."""

    def __init__(self, kind):
        self.kind, self.indices, self.has_host_array = kind, set(), False
        self._pairs = {}

    def lowered(self, value, is_index=False):
        if isinstance(value, list | tuple):
            return [self.lowered(part, is_index) for part in value]
        if isinstance(value, torch.Generator):
            raise RuntimeError(
                f"Expected a '{self.kind}' device type for generator but found 'cpu'"
            )
        if isinstance(value, torch.device) and value.type == self.kind:
            self.indices.add(backend().current() if value.index is None else value.index)
            return torch.device("cpu")
        if not isinstance(value, Tensor):
            return value
        if value.is_cpu:  # A real kernel takes scalars and indices from the host, and no more.
            self.has_host_array |= value.ndim > 0 and not is_index
            return value
        self.indices.add(value.device.index)
        alias = on_host(value)
        self._pairs[id(alias)] = value, alias
        return alias

    def raised(self, value):
        if isinstance(value, list | tuple):
            return type(value)(map(self.raised, value))
        if not isinstance(value, Tensor):
            return value
        if id(value) in self._pairs:
            return self._pairs[id(value)][0]
        index = next(iter(self.indices), backend().current())
        return on_device(value, torch.device(self.kind, index))

    def follow_resizes(self):
        """Give each output the shape, and then the values, that the kernel gave its alias."""
        for tensor, alias in self._pairs.values():
            if tensor.layout != torch.strided:
                continue
            if (tensor.shape, tensor.stride()) != (alias.shape, alias.stride()):
                size = alias.untyped_storage().nbytes() // alias.itemsize - tensor.storage_offset()
                torch.ops.aten.resize_.default._op_dk(DispatchKey.CPU, tensor, [size])
                tensor.as_strided_(alias.shape, alias.stride(), alias.storage_offset())
                if tensor.data_ptr() != alias.data_ptr():
                    on_host(tensor).copy_(alias)
