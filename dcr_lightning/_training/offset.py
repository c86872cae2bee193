"""The final correction of c."""

import torch
from torch import Tensor

from dcr_lightning._graph import Topology


def best_offset(topology: Topology, x: Tensor, target: Tensor) -> Tensor:
    """The shift s (batch, components) that minimises ‖max(x + s, 0) − target‖², exactly.

    Sort a component's x downwards. Between −x₍ₖ₎ and −x₍ₖ₊₁₎ just the first k entries are positive,
    so with d = target − x the loss is k s² − 2 s Σd + Σd² over those, plus Σ target² over the rest.
    The loss need not be convex: minimise each piece on its interval, and take the best piece.
    """
    labels = topology.labels.on(x.device)
    sizes = topology.component_sizes.on(x.device)
    x, order = x.sort(dim=-1, descending=True, stable=True)
    grouped = labels[order].argsort(dim=-1, stable=True)
    x, target = x.gather(-1, grouped), target.gather(-1, order.gather(-1, grouped))

    labels = labels.sort().values
    place = torch.arange(len(labels), device=x.device)
    first, last = (sizes.cumsum(0) - sizes)[labels], sizes.cumsum(0)[labels] - 1

    def up_to(values: Tensor) -> Tensor:
        sums = values.cumsum(-1)
        return sums - (sums - values)[:, first]

    # Summed from the small end, so that a good fit is not lost beside the large entries.
    tails = target.square().flip(-1).cumsum(-1).flip(-1).roll(-1, -1)
    tails[:, -1] = 0
    count, misfit = place - first + 1, target - x
    total = up_to(misfit)
    shift = (total / count).clamp(-x, torch.where(place == last, torch.inf, -x.roll(-1, -1)))
    loss = shift * (count * shift - 2 * total) + up_to(misfit.square()) + (tails - tails[:, last])

    labels = labels.expand_as(loss)
    per_component = loss.new_full((len(x), len(sizes)), torch.inf)
    lowest = per_component.scatter_reduce(-1, labels, loss, "amin").gather(-1, labels)
    return per_component.scatter_reduce(
        -1, labels, torch.where(loss == lowest, shift, torch.inf), "amin"
    )
