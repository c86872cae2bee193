"""The spectral regularizers R of the paper's Table I.

With X = Σ⁻¹, Phase 1 minimises

    J = a log det Σ + (d/K) Σₖ log(yₖᵀXyₖ) + γ R(X),

whose first term is convex in X and whose others are concave. To add a regularizer, write a class
with R and ∇R, and name it in `REGULARIZERS`.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

from dcr_lightning._pseudoinverse.scatter import Scatter

Name = Literal["log_trace", "trace", "trace_sqrt", "log_det", "nuclear", "nuclear_sqrt"]


class Regularizer(ABC):
    def log_det_weight(self, gamma: float, d: int) -> float:
        """a."""
        return 1.0

    @abstractmethod
    def value(self, scatter: Scatter) -> float:
        """R(X)."""

    @abstractmethod
    def gradient(self, scatter: Scatter) -> dict[float, float]:
        """∇R(X) = Σₚ cₚ Σᵖ, as {p: cₚ}."""


class LogTrace(Regularizer):
    """log tr Σ⁻¹. Its weight on log det Σ makes J independent of the scale of Σ."""

    def log_det_weight(self, gamma: float, d: int) -> float:
        return 1 + gamma / d

    def value(self, scatter: Scatter) -> float:
        return math.log(scatter.trace(-1))

    def gradient(self, scatter: Scatter) -> dict[float, float]:
        return {0: 1 / scatter.trace(-1)}


class Trace(Regularizer):
    """tr Σ⁻¹, which is ‖Σ⁻¹‖*."""

    def value(self, scatter: Scatter) -> float:
        return scatter.trace(-1)

    def gradient(self, scatter: Scatter) -> dict[float, float]:
        return {0: 1.0}


class TraceSqrt(Regularizer):
    """tr Σ^(−½), which is ‖Σ^(−½)‖*."""

    def value(self, scatter: Scatter) -> float:
        return scatter.trace(-0.5)

    def gradient(self, scatter: Scatter) -> dict[float, float]:
        return {0.5: 0.5}


class LogDet(Regularizer):
    """−log det Σ. As in the paper's appendix it joins the convex term, and leaves no concave R."""

    def log_det_weight(self, gamma: float, d: int) -> float:
        if gamma >= 1:
            raise ValueError(f"gamma is {gamma}; regularizer='log_det' needs gamma below 1")
        return 1 - gamma

    def value(self, scatter: Scatter) -> float:
        return 0.0

    def gradient(self, scatter: Scatter) -> dict[float, float]:
        return {}


REGULARIZERS: dict[str, Regularizer] = {
    "log_trace": LogTrace(),
    "trace": Trace(),
    "trace_sqrt": TraceSqrt(),
    "log_det": LogDet(),
    "nuclear": Trace(),
    "nuclear_sqrt": TraceSqrt(),
}
