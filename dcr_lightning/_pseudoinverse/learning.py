"""Phase 1 from end to end: the settings, the probes, the iteration, and P = Σ^(−½)."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import torch
from torch import Tensor

from dcr_lightning._graph import Topology
from dcr_lightning._graph.generators import require_count
from dcr_lightning._pseudoinverse import probes
from dcr_lightning._pseudoinverse.cccp import Procedure, published_budget
from dcr_lightning._pseudoinverse.forms import (
    Dense,
    Form,
    LearnedDense,
    LowRank,
    symmetric_centered,
)
from dcr_lightning._pseudoinverse.memory import require_room
from dcr_lightning._pseudoinverse.regularizers import REGULARIZERS
from dcr_lightning._pseudoinverse.scatter import Scatter

_PUBLISHED_EPS = 1e-6
_TOLERANCES = {"frame": 1e-9, "gaussian": 1e-6}


@dataclass(frozen=True)
class Settings:
    """The arguments of `PseudoinverseLayer.learn`, checked."""

    probes: str
    num_samples: int | str | None
    regularizer: str
    gamma: float
    rho: float | str
    eps: float | None
    calibrate: bool
    max_iter: int | None
    tol: float | None
    seed: int

    def __post_init__(self) -> None:
        if self.probes not in ("frame", "gaussian"):
            raise ValueError(f"probes must be 'frame' or 'gaussian', not {self.probes!r}")
        if self.regularizer not in REGULARIZERS:
            raise ValueError(
                f"regularizer must be one of {', '.join(REGULARIZERS)}, not {self.regularizer!r}"
            )
        if self.probes == "frame" and self.num_samples is not None:
            raise ValueError("a frame has a fixed size; drop num_samples, or set probes='gaussian'")
        for name in ("num_samples", "max_iter"):
            count = getattr(self, name)
            if count is not None and (name, count) != ("num_samples", "sqrt"):
                require_count(count, name)
        for name, value in {
            "gamma": self.gamma,
            "eps": self.eps or 0,
            "tol": self.tol or 0,
        }.items():
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise ValueError(f"{name} must be a finite, nonnegative number, not {value!r}")
        if self.rho != "auto" and not (isinstance(self.rho, Real) and 0 <= float(self.rho) <= 1):
            raise ValueError(f"rho must be 'auto' or a number from 0 to 1, not {self.rho!r}")
        if not isinstance(self.seed, Integral):
            raise TypeError(f"seed must be an integer, not {self.seed!r}")

    @property
    def unbiased(self) -> bool:
        """Whether the fixed point is L† itself."""
        shrunk = self.gamma or self.eps or self.rho not in ("auto", 0)
        return self.probes == "frame" and self.calibrate and not shrunk

    def count(self, topology: Topology) -> int:
        """K."""
        if self.probes == "frame":
            return 2 * probes.rank(topology)
        if self.num_samples in (None, "sqrt"):
            return probes.published_count(topology.num_nodes)
        return int(self.num_samples)

    def procedure(self, coordinates: Tensor, d: int) -> Procedure:
        sampled = self.probes == "gaussian"
        if self.rho == "auto":
            rho = probes.adaptive_shrinkage(coordinates, d, self.gamma) if sampled else 0.0
        else:
            rho = float(self.rho)
        eps = _PUBLISHED_EPS * sampled if self.eps is None else self.eps
        return Procedure(REGULARIZERS[self.regularizer], self.gamma, rho, eps)


def learn(
    topology: Topology, weight: Tensor, settings: Settings, progress: bool
) -> tuple[Form, list[float]]:
    """P, and the objective at each iterate."""
    n, d, count = topology.num_nodes, probes.rank(topology), settings.count(topology)
    if count < d and settings.rho == 0:
        raise ValueError(
            f"{count} probes cannot span the {d} dimensions of the range of L, so rho must be "
            "positive; set rho='auto'"
        )
    span = min(count, d)
    require_room(
        4 * n * count + 8 * span * (count + span) if d else n * n,
        weight,
        f"learning from {count:,} probes on {n:,} nodes",
        "use PseudoinverseLayer.exact, or probes='gaussian' with a smaller num_samples",
    )
    if not d:
        return Dense(topology, weight, weight.new_zeros(n, n)), []
    if not settings.unbiased or topology.num_components == 1:
        return _estimate(topology, weight, settings, progress)
    # L† has a block for each component, so each may be learned in its own unit of weight.
    labels, tails = topology.labels.on(weight.device), topology.edges.on(weight.device)[0]
    unit = topology.spread(topology.component_means(topology.degrees(weight)))
    scaled, history = _estimate(topology, weight / unit[tails], settings, progress)
    blocks = (labels[:, None] == labels) & (unit > 0)
    return LearnedDense(topology, weight, torch.where(blocks, scaled.dense() / unit, 0)), history


def _estimate(
    topology: Topology, weight: Tensor, settings: Settings, progress: bool
) -> tuple[Form, list[float]]:
    d, count = probes.rank(topology), settings.count(topology)
    if settings.probes == "frame":
        coordinates, basis = probes.frame(topology, weight, int(settings.seed))
    else:
        coordinates, basis = probes.gaussian(topology, weight, count, int(settings.seed))
    default = max(_TOLERANCES[settings.probes], 20 * torch.finfo(weight.dtype).eps)
    tol = default if settings.tol is None else settings.tol
    scatter, history = settings.procedure(coordinates, d).run(
        coordinates, d, settings.max_iter or published_budget(d), tol, progress
    )
    if not math.isfinite(history[-1]):
        raise ValueError(
            f"the probes are linearly dependent in {weight.dtype}, as the edge weights span too "
            "many orders of magnitude; set a positive rho, or use PseudoinverseLayer.exact"
        )
    return _inverse_root(topology, weight, scatter, basis, settings.calibrate), history


def _inverse_root(
    topology: Topology, weight: Tensor, scatter: Scatter, basis: Tensor, calibrate: bool
) -> Form:
    """P = Σ^(−½) on the nodes. Calibration restores the scale of L† by making tr(PL) = d."""
    left, gains, _ = scatter.svd
    basis = topology.center(left.T @ basis).contiguous()
    rest = weight.new_tensor(scatter.rest**-0.5 if scatter.unspanned else 0.0)
    if calibrate:
        responses = topology.pattern.multiplier(topology.entries(weight))(basis)
        trace = (gains - rest) @ (basis * responses).sum(1) + rest * 2 * weight.sum()
        gains, rest = gains * scatter.d / trace, rest * scatter.d / trace
    if scatter.unspanned:
        return LowRank(topology, weight, basis, gains, rest)
    return LearnedDense(topology, weight, symmetric_centered(topology, basis.T * gains @ basis))
