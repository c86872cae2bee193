"""A stored P by its eigenvalues, so that P† + sI can be inverted for any s with no new factor."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dcr_lightning._pseudoinverse.forms import Form, LowRank
from dcr_lightning._tensors import outside_transforms, precise_dtype

_known: WeakKeyDictionary[Form, LowRank] = WeakKeyDictionary()
"""A layer keeps its form until its buffers are replaced, and so its spectrum for as long."""


def spectrum(form: Form, like: Tensor) -> LowRank:
    """P with its eigenvectors as the basis, in the dtype and on the device of `like`."""
    known = _known.get(form)
    if known is None or (known.basis.device, known.basis.dtype) != (like.device, like.dtype):
        with outside_transforms():
            parts = (part.to(like.dtype).to(like.device) for part in _decomposed(form, like.device))
            known = _known[form] = LowRank(form.topology, form.edge_weight, *parts)
    return known


def _decomposed(form: Form, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(form, LowRank):
        return form.basis, form.gains, form.rest
    place = device if precise_dtype(device) == torch.float64 else "cpu"
    gains, vectors = torch.linalg.eigh(form.dense().to(place).double())
    null = form.topology.num_components
    return vectors.T[null:], gains[null:].clamp(min=0), gains.new_zeros(())


def shifted_inverse(P: LowRank, alpha: Tensor, shift: Tensor, v: Tensor) -> Tensor:
    """(αP† + shift I)⁻¹v, for v (batch, n) and a positive shift (batch, 1)."""
    gains, rest = (gain / (alpha + shift * gain) for gain in (P.gains, P.rest))
    centered = P.topology.center(v)
    return (
        (v - centered) / shift + rest * centered + (centered @ P.basis.T * (gains - rest)) @ P.basis
    )
