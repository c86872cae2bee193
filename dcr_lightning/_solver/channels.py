"""An `unmix` with a diagonal E, as a batch of problems with a mask: one for each column of X.

Nothing then ties the columns together. So they can share a factor or a pass over the edges, and
each stops on its own. Derivatives are still those of the whole, also for the zeros of E.
"""

import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.design import Identity
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._sparse import Multiplier


class Channels:
    def __init__(self, whole: Quadratic, gains: Tensor) -> None:
        """`gains` is the diagonal of E."""
        count, k, n = len(whole.b), gains.shape[-1], whole.topology.num_nodes
        self._shape, self._gains = (count, k, n), gains.unsqueeze(-1)
        tensors: dict[str, Any] = dict(zip(whole.fields[1:], whole.tensors[1:], strict=True))
        for name, v in tensors.items():
            if name in ("alpha", "l1", "edge_weight"):
                tensors[name] = v if v.ndim == 1 else v.repeat_interleave(k, 0)
                continue
            v = whole.split(v).contiguous()  # torch is slow on a few rows that lie side by side.
            if name == "b":
                tensors[name] = (v / self._gains).view(-1, n)
            else:
                tensors[name] = self._rows(v * self._gains.square() if name == "weights" else v)
        self.quadratic = replace(whole, design=Identity((n, n), gains.new_empty(0)), **tensors)
        """Flattened. The channels of an instance follow one another."""

    @classmethod
    def of(cls, whole: Quadratic) -> Self | None:
        """For a flattened problem. None if E or the sum to one ties its channels together."""
        E, (m, n) = whole.design.values, whole.design.shape
        if not isinstance(whole.design, Mixing) or whole.sum_to_one or m != n or not len(whole.b):
            return None
        gains = E.diagonal(0, -2, -1)
        if not E.equal(gains.diag_embed()):
            return None
        # The gains move into b and the weights, where they may use up only a part of the range.
        moderate = gains.abs().log().abs().max().item() < math.log(torch.finfo(E.dtype).max) / 8
        return cls(whole, gains) if moderate else None

    def apart(self, v: Tensor) -> Tensor:
        """(batch, n k) as (batch k, n)."""
        count, k, n = self._shape
        return v.reshape(count, n, k).mT.reshape(-1, n)

    def through(self, function: Multiplier, v: Tensor) -> Tensor:
        """A function on the channels, for a v of the whole."""
        return self._together(function(self.apart(v)))

    def solution(self, parts: Solution) -> Solution:
        """An instance is as far from done as its worst channel."""
        assert parts.error is not None
        numbers = (
            parts.objective,
            parts.kkt_residual,
            parts.iterations,
            parts.converged,
            parts.error,
        )
        objective, residual, steps, converged, error = (v.view(self._shape[:2]) for v in numbers)
        lam = parts.lam.reshape(self._shape) / self._gains
        x, lam, mu = map(self._together, (parts.x, lam, parts.mu))
        worst = residual.amax(1), steps.amax(1), converged.all(1)
        return Solution(x, lam, mu, objective.sum(1), *worst, parts.method, error.amax(1))

    def _together(self, v: Tensor) -> Tensor:
        return v.reshape(self._shape).mT.flatten(1)

    def _rows(self, v: Tensor) -> Tensor:
        """(..., k, n) with a row for each channel of each instance, or one for all."""
        first = v.flatten(0, -2)[0]
        same = v.equal(first.expand_as(v))
        return first if same else v.expand(self._shape).flatten(0, 1)
