"""Moving users' arrays into torch, and checking what they hold."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

Array = Any
"""A torch tensor, a NumPy array, a SciPy sparse matrix or nested sequences of numbers."""

Rows = Tensor | slice | None
"""Some instances of a batch, in order; None for all of them."""


def as_real(value: Array, name: str) -> Tensor:
    """`value` as a dense floating-point tensor. Integers and booleans become float64."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if not isinstance(value, Tensor):
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            raise ValueError(
                f"{name} has masked entries, and only observations may; say what they stand for, "
                f"as in {name}.filled(0)"
            )
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
        if array.dtype == object and hasattr(value, "iloc"):  # pandas' nullable or mixed columns.
            with suppress(TypeError, ValueError):
                array = value.infer_objects().mul(1.0).to_numpy(np.float64, na_value=np.nan)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, but it holds {array.dtype}")
        # torch shares only memory that is writable, natively ordered and strided forwards.
        shareable = array.flags.writeable and array.dtype.isnative
        if not shareable or any(stride < 0 for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        value = torch.from_numpy(array)
    require_real(value, name)
    if value.layout != torch.strided:
        value = value.to_dense()
    return value if value.is_floating_point() else value.to(precise_dtype(value.device))


def require_real(values: Tensor, name: str) -> None:
    if values.is_complex():
        raise TypeError(
            f"{name} is complex; pass real numbers. For complex measurements, stack the real and "
            "imaginary parts of Ax, and of b, as twice as many rows"
        )


def is_sparse(value: Array) -> bool:
    """Whether `value` is a SciPy or torch sparse matrix."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return bool(scipy.sparse.issparse(value))


def sparse_entries(matrix: Array, name: str) -> tuple[np.ndarray, Tensor]:
    """The indices (axes, nnz) and values (nnz,) of a sparse matrix, sorted, repeats summed."""
    if isinstance(matrix, Tensor):
        coo = matrix.to_sparse_coo()
        if coo.dense_dim():
            coo = coo.to_dense().to_sparse_coo()
        coo = coo.coalesce()
        return to_numpy(coo.indices()), as_real(coo.values(), name)
    # Floats first: repeats in a narrow integer type would overflow when summed.
    dtype = matrix.dtype if matrix.dtype.kind in "fc" else np.float64
    if matrix.format == "csr" and matrix.ndim == 2 and matrix.has_canonical_format:
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        index = np.stack([rows, matrix.indices[: len(rows)]]).astype(np.int64, copy=False)
        return index, as_real(matrix.data[: len(rows)].astype(dtype), name)
    coo = scipy.sparse.coo_array(matrix, dtype=dtype, copy=True)
    if coo.ndim == 2:
        coo = coo.tocsr().tocoo()
    coo.sum_duplicates()
    return np.stack(coo.coords).astype(np.int64), as_real(coo.data, name)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The values of `tensor` on the host, also inside `torch.func.grad`."""
    with outside_transforms():
        plain = torch.func.debug_unwrap(tensor)
        if plain.shape != tensor.shape:
            raise ValueError(
                "a graph or a Problem cannot be built inside vmap; build it outside, and map "
                "over the tensor arguments of solve, such as edge_weight"
            )
        plain = plain.detach().cpu()
        return (plain.float() if plain.dtype == torch.bfloat16 else plain).numpy()


def read(*tensors: Tensor) -> np.ndarray:
    """Tensors that broadcast, as the rows of a float64 array, for one wait for their device."""
    return torch.stack(torch.broadcast_tensors(*tensors)).numpy(force=True).astype(np.float64)


def flags(values: np.ndarray, like: Tensor) -> Tensor:
    """A flag for each instance, as a column on the device of `like`."""
    return torch.from_numpy(values).to(like.device)[:, None]


def tracks_gradient(tensor: Tensor) -> bool:
    """`requires_grad`, which `vmap` hides."""
    inner = torch.func.debug_unwrap(tensor, recurse=False)
    return tensor.requires_grad or (inner is not tensor and tracks_gradient(inner))


def is_transformed(*tensors: Tensor) -> bool:
    """Whether a `torch.func` transform is running or has wrapped a tensor, or one has a tangent."""
    return torch._C._are_functorch_transforms_active() or any(
        torch.func.debug_unwrap(t, recurse=False) is not t or unpack_dual(t).tangent is not None
        for t in tensors
    )


def over_batched_gradients(apply: Callable[[Tensor], Tensor], v: Tensor, level: int = 1) -> Tensor:
    """`apply`, which takes any leading axes, also for a v of ``is_grads_batched=True``.

    That is torch's older vmap, which never calls a function's own. It hides an axis at each level.
    """
    if not torch._C._functorch.is_legacy_batchedtensor(v):
        return apply(v)
    rows = torch._remove_batch_dim(v, level, 0, 0)  # Empty, if this level has no axis in v.
    if not len(rows):
        return over_batched_gradients(apply, v, level + 1)
    return torch._add_batch_dim(over_batched_gradients(apply, rows, level + 1), 0, level)


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Make plain tensors, which may outlive `torch.inference_mode` or a `torch.func` call."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False):
        yield


def ordinary(tensor: Tensor) -> Tensor:
    """The memory of a tensor that inference mode made, as one that autograd may use."""
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    return tensor.new_empty(0).set_(tensor.untyped_storage(), *layout)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Keep matrix products in the dtype of their arguments."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without the seconds that importing the compiler takes."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def precise_dtype(device: torch.device) -> torch.dtype:
    """The widest floating-point type of a device."""
    return torch.float32 if device.type == "mps" else torch.float64


def select_rows(tensor: Tensor, rows: Rows, core_dims: int = 1) -> Tensor:
    """The `rows` of a tensor with one batch axis. A shared tensor has none, and stays whole."""
    return tensor[rows] if rows is not None and tensor.ndim > core_dims else tensor


def require(good: Tensor, values: Tensor, name: str, remedy: str) -> None:
    """Raise a ValueError that names the first entry of `values` where `good` is false."""
    if not good.all():
        index = tuple((~good).nonzero()[0].tolist())
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name}{place} is {values.expand_as(good)[index].item()}; {remedy}")


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinity."""
    if not math.isfinite(values.sum().item()):  # One pass and no mask, when all is well.
        require(values.isfinite(), values, name, f"{name} must be finite")


def require_nonnegative(values: Tensor, name: str) -> None:
    """Refuse NaN, infinity and negative numbers."""
    require_all_nonnegative(**{name: values})


def require_all_nonnegative(**named: Tensor) -> None:
    """`require_nonnegative` for each, at one wait for their device if all is well."""
    ends = [end for values in named.values() if values.numel() for end in torch.aminmax(values)]
    if ends and not all(0 <= end < math.inf for end in torch.stack(ends).tolist()):
        for name, values in named.items():
            good = (values >= 0) & (values < torch.inf)
            require(good, values, name, f"{name} must be finite and nonnegative")


def csr_matrix(offsets: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A sparse CSR tensor from parts that are known to be valid."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            offsets, columns, values, shape, device=values.device, check_invariants=False
        )
