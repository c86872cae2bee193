"""The term at each node that stands for AᵀWA, in a preconditioner made from the graph."""

from collections.abc import Iterator
from math import inf

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.levels import Level
from dcr_lightning._linalg.multigrid import following
from dcr_lightning._linalg.sharpening import random_signs
from dcr_lightning._linalg.vectors import dot
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense, Sparse
from dcr_lightning._sparse import Multiplier

_STIFF = 0.5
"""The tr(αP) / tr(AᵀWA) from which the graph is worth a cycle."""
_HELD_PER_ROW = 10
"""The most that a long row adds to the trace of the `grounding`, in mean degrees."""


def is_stiff(quadratic: Quadratic, ground: Tensor) -> Tensor:
    return quadratic.graph_diagonal.sum(-1) >= _STIFF * ground.sum(-1)


def grounding(quadratic: Quadratic) -> Tensor:
    """The diagonal of AᵀWA, with a limit on the part of rows that read much of the graph, if few.

    Such rows hold only as many smooth modes as they number, and their whole diagonal would hide the
    graph from the other modes. With none of it, each row costs an iteration or more on every face.
    """
    if (limited := _limited(quadratic)) is None:
        return quadratic.data_diagonal
    short, room = limited
    return short.lerp(quadratic.data_diagonal, room.clamp(max=1))


def gains(quadratic: Quadratic, gram: Multiplier, frame: Frame, level: Level) -> Iterator[float]:
    """For each coarser level, how much further AᵀWA outgrows its diagonal on the aggregates.

    A mean or a blur holds k nodes that move together up to k times as firmly as its diagonal says,
    and a difference hardly at all. One signal with a random sign on each aggregate shows which.
    The limit on long rows holds here too. The rows of a dense A all overlap, so a few modes would
    take up the whole response, and it gets no gains.
    """
    if isinstance(quadratic.design, Dense):
        return
    stretch = 1.0 if quadratic.stretch is None else quadratic.stretch
    terms = quadratic.levelled.excess
    excess = 0.0 if terms is None else terms.clamp(min=0) / stretch**2
    own, limited, last = quadratic.data_diagonal + excess, _limited(quadratic), 1.0
    share = following(quadratic.graph_diagonal - excess, own).expand(frame.count, -1)
    for parent, count in level.aggregates():
        signs = np.append(random_signs(torch.empty(count, device="cpu")).numpy(), 0)[parent]
        probe = stretch * share * frame.leave(share.new_tensor(signs).view(-1, share.shape[1]))
        ratios = dot(probe, gram(probe) + excess * probe) / dot(probe, own * probe)
        ratios = ratios if limited is None else ratios.minimum(limited[1].clamp(min=1))
        if not 0 < (ratio := ratios.nanmean().item()) < inf:
            return
        yield ratio / last
        last = ratio


def _limited(quadratic: Quadratic) -> tuple[Tensor, Tensor] | None:
    """The diagonal of the short rows, and how many times that of the long ones fits its limit."""
    design, (m, n), data = quadratic.design, quadratic.design.shape, quadratic.data_diagonal
    if isinstance(design, Dense):
        long = np.ones(m, bool)
    elif isinstance(design, Sparse):
        long = np.diff(design.offsets) > max(100, np.sqrt(n))
    else:
        return None
    if not 0 < (count := int(long.sum())) <= n / 8 or not quadratic.graph_diagonal.all():
        return None
    # A cycle that only the limit brings in is dear beside a sparse A, so it needs fewer rows.
    if isinstance(design, Sparse) and count > n / 16 and not is_stiff(quadratic, data).any():
        return None
    short = torch.zeros_like(data)
    if count < m:
        short = design.column_squares(quadratic.weights * torch.from_numpy(~long).to(data.device))
    limit = _HELD_PER_ROW * count * quadratic.graph_diagonal.mean(-1, keepdim=True)
    return short, limit / (data - short).sum(-1, keepdim=True).clamp(min=0)
