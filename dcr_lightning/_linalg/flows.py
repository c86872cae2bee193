"""The Laplacian's product for a large signal whose channels lie side by side, in one pass."""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import SHARED_WORK, Array, host, kernel, runs_compiled, unsigned
from dcr_lightning._tensors import is_transformed


def suits_one_pass(weight: Tensor, x: Tensor) -> bool:
    """Whether x is one signal (..., channels, n) on one set of weights, and needs no gradient."""
    if x.ndim < 2 or x.shape[-2] < 2 or x.shape[-2] * weight.shape[-1] < SHARED_WORK:
        return False
    single = x.shape[:-2].numel() == weight.shape[:-1].numel() == 1 and weight.ndim <= x.ndim
    plain = not (x.requires_grad or weight.requires_grad or is_transformed(x, weight))
    return single and plain and runs_compiled(x) and runs_compiled(weight) and x.mT.is_contiguous()


def net_flows(edges: Array, weight: Tensor, x: Tensor) -> Tensor:
    """Lx, with no array that has an entry for each edge and channel."""
    rows = host(x.mT).reshape(x.shape[-1], -1)
    result = np.zeros_like(rows)
    _add_flows(edges, host(weight).ravel(), rows, result)
    return torch.from_numpy(result).T.reshape(x.shape)


@kernel
def _add_flows(edges: Array, weight: Array, x: Array, result: Array) -> None:
    for e in range(len(weight)):
        i, j = unsigned(edges[0, e]), unsigned(edges[1, e])
        for c in range(x.shape[1]):
            flow = weight[e] * (x[i, c] - x[j, c])
            result[i, c] += flow
            result[j, c] -= flow
