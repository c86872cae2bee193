"""Measures of accuracy, as torchmetrics classes.

They accumulate in float64 whatever the dtype of the inputs or of the model around them, and a rank
with no update changes nothing. In a `MetricCollection`, pass the arguments by name, and each
metric takes those it needs.

>>> from torchmetrics import MetricCollection
>>> from dcr_lightning import Graph, Problem
>>> report = MetricCollection([MaxAbsoluteError(), RelativeObjectiveGap()])
>>> problem = Problem(None, [3.0, 0.0], Graph.chain(2))
>>> scores = report(preds=[2.0, 2.5], target=[2.0, 1.0], problem=problem)
>>> {name: score.item() for name, score in scores.items()}
{'MaxAbsoluteError': 1.5, 'RelativeObjectiveGap': 1.5}
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
import torchmetrics
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._devices import destination, moved_to
from dcr_lightning._problem import Problem
from dcr_lightning._tensors import Array, as_real, precise_dtype, require_nonnegative

__all__ = [
    "KKTResidual",
    "MaxAbsoluteError",
    "MeanAbsoluteError",
    "RelativeObjectiveGap",
    "RelativeSolutionError",
    "SpectralAlignment",
    "TimeToAccuracy",
]

_Reduction = Literal["mean", "max", "min"]


class _Precise(torchmetrics.Metric):
    """A metric that follows its model to another device, but not to a narrower dtype."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.to(self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Any = "") -> torch.nn.Module:
        def move(tensor: Tensor) -> Tensor:
            device = destination(fn, tensor)
            tensor = moved_to(tensor, device)
            return tensor.to(precise_dtype(device)) if tensor.is_floating_point() else tensor

        return super()._apply(move, exclude_state)

    def _tensor(self, value: Array, name: str) -> Tensor:
        return moved_to(as_real(value, name).detach(), self.device).to(self.dtype)

    def _pair(self, preds: Array, target: Array, axes: int = 1) -> tuple[Tensor, Tensor]:
        preds, target = self._tensor(preds, "preds"), self._tensor(target, "target")
        if preds.shape != target.shape or preds.ndim < axes:
            raise ValueError(
                f"preds has shape {tuple(preds.shape)} and target {tuple(target.shape)}; both "
                f"must have one shape, {'(..., n)' if axes == 1 else '(..., k, n)'}"
            )
        return preds, target


class _PerInstance(_Precise):
    """The mean, largest or smallest of one score for each instance; NaN if there was none."""

    count: Tensor

    def __init__(self, reduction: _Reduction = "mean", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        neutral = {"mean": 0.0, "max": -math.inf, "min": math.inf}
        if reduction not in neutral:
            raise ValueError(f"reduction must be 'mean', 'max' or 'min', not {reduction!r}")
        self.reduction = reduction
        # A MetricCollection merges for good the metrics whose states have the same names and are
        # close after one update, as any two small errors are. So each state has its own name.
        self._state = f"{type(self).__name__}_{reduction}"
        start = torch.tensor(neutral[reduction], dtype=self.dtype)
        self.add_state(self._state, start, "sum" if reduction == "mean" else reduction)
        self.add_state("count", torch.tensor(0), "sum")

    def _add(self, scores: Tensor) -> None:
        reduce = getattr(torch, "sum" if self.reduction == "mean" else self.reduction)
        values = [getattr(self, self._state)[None], self._tensor(scores, "scores").flatten()]
        setattr(self, self._state, reduce(torch.cat(values)))
        self.count = self.count + scores.numel()

    def compute(self) -> Tensor:
        value = getattr(self, self._state)
        value = value / self.count if self.reduction == "mean" else value
        return torch.where(self.count > 0, value, torch.nan)


def _relative(error: Tensor, size: Tensor) -> Tensor:
    """error / size, or the error itself where the size is 0."""
    return error / torch.where(size == 0, 1, size)


def _beside(problem: Problem, x: Tensor) -> Tensor:
    """x on the problem's device: A costs more to move, and as an `Operator` it cannot be moved."""
    return moved_to(x, problem._quadratic.b.device)


class MaxAbsoluteError(_PerInstance):
    """maxᵢ |xᵢ − x*ᵢ| for `preds` x and `target` x* (..., n); by default, of the worst instance."""

    def __init__(self, reduction: _Reduction = "max", **kwargs: Any) -> None:
        super().__init__(reduction, **kwargs)

    def update(self, preds: Array, target: Array) -> None:
        preds, target = self._pair(preds, target)
        self._add((preds - target).abs().amax(-1))


class MeanAbsoluteError(_Precise, torchmetrics.MeanAbsoluteError):
    """The mean of |xᵢ − x*ᵢ| over all entries: torchmetrics' own, in float64."""

    def update(self, preds: Array, target: Array) -> None:
        preds, target = self._pair(preds, target)
        # The parent adds in place, which a state made in inference mode forbids outside it.
        self.sum_abs_error, self.total = self.sum_abs_error.clone(), self.total.clone()
        super().update(preds.contiguous(), target.contiguous())


class RelativeSolutionError(_PerInstance):
    """‖x − x*‖ / ‖x*‖ for `preds` x and `target` x* (..., n); ‖x‖ where x* = 0.

    >>> RelativeSolutionError("max")([[3.0, 5.0], [3.0, 4.0]], [[3.0, 4.0], [3.0, 4.0]]).item()
    0.2
    """

    def update(self, preds: Array, target: Array) -> None:
        preds, target = self._pair(preds, target)
        self._add(_relative(vector_norm(preds - target, dim=-1), vector_norm(target, dim=-1)))


class RelativeObjectiveGap(_PerInstance):
    """|f(x) − f(x*)| / |f(x*)| for the objective f of `problem`; |f(x)| where f(x*) = 0."""

    def update(self, preds: Array, target: Array, problem: Problem) -> None:
        reached, best = (problem.objective(_beside(problem, x)) for x in self._pair(preds, target))
        self._add(_relative((reached - best).abs(), best.abs()))


class KKTResidual(_PerInstance):
    """`problem.kkt_residual` at `preds` (..., n). It is 0 at a solution, and needs no reference."""

    def update(self, preds: Array, problem: Problem) -> None:
        self._add(problem.kkt_residual(_beside(problem, as_real(preds, "preds"))))


class SpectralAlignment(_PerInstance):
    """The cosine ⟨P, Q⟩ / (‖P‖ ‖Q‖) between matrices `preds` and `target` (..., k, n).

    It is 1 where P is a positive multiple of Q, or both are 0. Pass a learned pseudoinverse and
    the exact one, or what they make of the same k vectors.

    >>> SpectralAlignment()([[3.0, 0.0], [0.0, 4.0]], [[1.0, 0.0], [0.0, 0.0]]).item()
    0.6
    """

    higher_is_better = True

    def update(self, preds: Array, target: Array) -> None:
        preds, target = (matrix.flatten(-2) for matrix in self._pair(preds, target, axes=2))
        sizes = vector_norm(preds, dim=-1) * vector_norm(target, dim=-1)
        cosine = _relative((preds * target).sum(-1), sizes)
        self._add(torch.where((preds == target).all(-1), 1, cosine))


class TimeToAccuracy(_Precise):
    """The least `seconds` of an update whose every `gap` is within `threshold`; inf if none is.

    Update it as a run goes, with the gaps of all the rank's instances. The slowest rank counts.

    >>> metric = TimeToAccuracy(threshold=1e-3)
    >>> for seconds, gap in enumerate([[1.0, 1.0], [1e-4, 0.1], [1e-4, 1e-3], [0.0, 0.0]]):
    ...     metric.update(gap, seconds)
    >>> metric.compute().item()
    2.0
    """

    full_state_update = True  # Updates combine by their minimum, and ranks by their maximum.

    def __init__(self, threshold: float = 1e-3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_nonnegative(as_real(threshold, "threshold"), "threshold")
        self.threshold = threshold
        self._state = f"seconds_to_{threshold}"  # Its own name, as in `_PerInstance`.
        self.add_state(self._state, torch.tensor(-math.inf, dtype=self.dtype), "max")

    def update(self, gap: Array, seconds: float | Tensor) -> None:
        gap, now = self._tensor(gap, "gap"), self._tensor(seconds, "seconds").reshape(())
        require_nonnegative(now, "seconds")
        if gap.numel():
            reached = torch.where((gap.abs() <= self.threshold).all(), now, math.inf)
            # −inf stands for no update: it loses among ranks, and as +inf it loses here.
            setattr(self, self._state, torch.minimum(getattr(self, self._state).abs(), reached))

    def compute(self) -> Tensor:
        seconds = getattr(self, self._state)
        return torch.where(seconds >= 0, seconds, torch.nan)
