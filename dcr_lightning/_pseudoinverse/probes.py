"""The unit vectors yₖ = Lzₖ / ‖Lzₖ‖ that Phase 1 learns from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._graph import Topology

_MIN_SHRINKAGE = 1e-6
_ATTENUATION = 10.0  # The paper's c_γ.


class Probes(NamedTuple):
    """K probes in the range of L, which has dimension d. They span r = min(K, d) dimensions."""

    coordinates: Tensor
    """(K, r), in `basis`."""
    basis: Tensor
    """(r, n), orthonormal rows."""


def rank(topology: Topology) -> int:
    """d, the rank of L."""
    return topology.num_nodes - topology.num_components


def published_count(num_nodes: int) -> int:
    """K(n) = ⌈2√n⌉."""
    return math.ceil(2 * math.sqrt(num_nodes))


def normal(rows: int, columns: int, seed: int, like: Tensor) -> Tensor:
    """Standard normal numbers. They are drawn on the host, so that a seed means one thing."""
    generator = torch.Generator("cpu").manual_seed(seed)
    drawn = torch.randn(rows, columns, generator=generator, dtype=torch.float64, device="cpu")
    return drawn.to(like.dtype).to(like.device)


def gaussian(topology: Topology, weight: Tensor, count: int, seed: int) -> Probes:
    """The paper's probes: zₖ ~ N(0, I)."""
    multiply = topology.pattern.multiplier(topology.entries(weight))
    responses = multiply(normal(count, topology.num_nodes, seed, weight))
    if count >= rank(topology):
        basis = _range_basis(topology, seed, weight)
        return Probes(_unit(responses @ basis.T), basis)
    columns, triangle = torch.linalg.qr(responses.T)
    return Probes(_unit(triangle.T), columns.T)


def frame(topology: Topology, weight: Tensor, seed: int) -> Probes:
    """The zₖ are two orthonormal bases of the range of L, so K = 2d.

    Tyler's estimator returns I on such a tight frame, and is affine equivariant, so on the Lzₖ it
    returns L² with no sampling error. The second basis is the Hartley transform of the first. No
    vector of one is then near a vector of the other, which would slow the iteration.
    """
    basis = _range_basis(topology, seed, weight)
    first = topology.pattern.multiplier(topology.entries(weight))(basis) @ basis.T
    fourier = torch.fft.fft(first, dim=0, norm="ortho")
    return Probes(_unit(torch.cat([first, fourier.real - fourier.imag])), basis)


def adaptive_shrinkage(coordinates: Tensor, d: int, gamma: float) -> float:
    """The paper's ρ = clip(ρ̂ · max(0, 1 − K/d) / (1 + c_γ γ), ρ_min, 1).

    ρ̂ is the plug-in estimate of Chen, Wiesel and Hero (2011), from t = tr(R²), R = (d/K) Σ yyᵀ.
    """
    count = len(coordinates)
    if count >= d:
        return _MIN_SHRINKAGE
    t = (d / count * coordinates.T @ coordinates).square().sum().item()
    plug_in = (d**2 + (1 - 2 / d) * t) / (
        d**2 - count * d - 2 * count + (count + 1 + 2 * (count - 1) / d) * t
    )
    return min(max(plug_in * (1 - count / d) / (1 + _ATTENUATION * gamma), _MIN_SHRINKAGE), 1.0)


def _range_basis(topology: Topology, seed: int, like: Tensor) -> Tensor:
    """A random orthonormal basis (d, n) of the signals with mean zero on each component."""
    rows = topology.center(normal(rank(topology), topology.num_nodes, seed, like))
    return topology.center(torch.linalg.qr(rows.T).Q.T)


def _unit(rows: Tensor) -> Tensor:
    rows = rows / rows.abs().max()  # The squares of extreme weights would overflow.
    return rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True)
