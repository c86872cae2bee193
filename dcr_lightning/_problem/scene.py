"""The data of `unmix`: E, Y and the weights, and their reduction from d bands to k."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot, vector_norm

from dcr_lightning._devices import moved_to
from dcr_lightning._linalg.memory import matmul
from dcr_lightning._problem.inputs import require_observed
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.solution import Solution
from dcr_lightning._problem.sparse_rows import SparseRows
from dcr_lightning._tensors import (
    Array,
    as_real,
    is_sparse,
    is_transformed,
    ordinary,
    outside_transforms,
    precise_dtype,
    require_finite,
    require_nonnegative,
    to_numpy,
    without_autocast,
)


class _Bands(NamedTuple):
    """Dense data with the same minimiser as a scene's. They have k bands, if `reduced`."""

    E: Tensor
    Y: Tensor
    weights: Tensor | None
    reduced: bool

    def misfit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """λ = W ∘ (XEᵀ − Y), and the sum of the weighted squares."""
        misfit = matmul(x, self.E.mT).sub_(self.Y)
        if self.weights is None:
            return misfit, vector_norm(misfit, dim=(-2, -1)).square()
        lam = self.weights * misfit
        return lam, vecdot(lam, misfit).sum(-1)


@dataclass(frozen=True, eq=False)
class Scene:
    """E (..., d, k), Y (..., n, d) and weights that broadcast against it. `dtype` was that of Y."""

    E: Tensor
    Y: Tensor | SparseRows
    weights: Tensor | None
    dtype: torch.dtype

    @classmethod
    def checked(cls, E: Array, Y: Array, weights: Array | None, n: int | None) -> "Scene":
        """Users' arrays in the device's widest dtype, with 0 for each unobserved NaN."""
        if is_sparse(Y) and Y.ndim > 1:
            Y = SparseRows.of(Y, "Y")
            dtype, like = as_real(Y.stored[:0], "Y").dtype, Y.values
        else:
            Y = as_real(Y, "Y")
            dtype, Y = Y.dtype, Y.to(precise_dtype(Y.device))
            like = Y
        E = moved_to(as_real(E, "E"), like.device).to(like)
        if E.ndim < 2 or not E.shape[-2:].numel():
            raise ValueError(f"E has shape {tuple(E.shape)}; it must be (..., d, k), with d, k ≥ 1")
        n, d = n or (1, 1, *Y.shape)[-2], E.shape[-2]
        if Y.shape[-2:] != (n, d):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}; it must be (..., {n}, {d}), a row for each node "
                "and a column for each row of E"
            )
        if weights is not None:
            weights = as_real(weights, "weights").to(like)
            shape, weights = tuple(weights.shape), torch.atleast_2d(weights)
            if weights.shape[-2] not in (1, n) or weights.shape[-1] not in (1, d):
                raise ValueError(
                    f"weights has shape {shape}; it must be (..., {n}, {d}), (..., {n}, 1) or "
                    f"({d},)"
                )
        _require_one_batch(E=E, Y=Y, weights=weights)
        with outside_transforms():
            plain = torch.func.debug_unwrap
            seen = plain(like).new_ones(()) if weights is None else plain(weights)
            require_finite(plain(E), "E")
            require_nonnegative(seen, "weights")
            if isinstance(Y, SparseRows):
                complete = _require_stored(Y.with_values(plain(like)), seen)
            else:
                complete = require_observed(plain(Y), seen, "Y")
        if not complete:
            like = like.nan_to_num(0.0)
            Y = Y.with_values(like) if isinstance(Y, SparseRows) else like
        if isinstance(Y, SparseRows) and _is_tracked(E, E if weights is None else weights):
            Y = Y.copy()  # Autograd would not see the caller change it before the backward pass.
        return cls(E, Y, weights, dtype)

    def within(self, bands: Tensor) -> "Scene":
        """With zeros in E and Y, outside a mask (d,) of bands."""
        Y = self.Y.within(to_numpy(bands)) if isinstance(self.Y, SparseRows) else self.Y * bands
        return replace(self, E=self.E * bands[:, None], Y=Y)

    def vectors(self) -> tuple[Mixing, Tensor, Tensor]:
        """The A, b and weights of `solve` for the same X, a row after another."""
        E, Y, weights, _ = self._bands
        (d, k), n = E.shape[-2:], Y.shape[-2]
        weights = Y.new_ones(1, 1) if weights is None else weights
        weights = weights.expand(*weights.shape[:-2], n, d).flatten(-2)
        return Mixing((n * d, n * k), E), Y.flatten(-2), weights

    def squares(self, x: Tensor) -> Tensor:
        """Σ W ∘ (Y − XEᵀ)²."""
        if isinstance(self.Y, Tensor):
            return _Bands(self.E, self.Y, self.weights, False).misfit(x)[1]
        return self._bands.misfit(x)[1] + (self._lost if self._bands.reduced else 0)

    def in_all_bands(self, solution: Solution) -> Solution:
        """The solution of `vectors` as that of the scene. λ of a sparse Y is made when read."""
        E, Y, weights, dtype, n = self.E, self.Y, self.weights, self.dtype, self.Y.shape[-2]
        x, mu, lam = (v.unflatten(-1, (n, -1)) for v in (solution.x, solution.mu, solution.lam))
        solution = replace(solution, x=x.contiguous(), mu=mu, lam=lam)
        if not self._bands.reduced:
            return solution
        if isinstance(Y, Tensor):
            tracked = _is_tracked(x, E, Y, E if weights is None else weights)
            with nullcontext() if tracked else torch.inference_mode():  # For large pages.
                lam, squares = _Bands(E, Y, weights, False).misfit(x.to(E))
            lam = lam if tracked else ordinary(lam)
            objective = solution.objective + (squares - self._bands.misfit(x.to(E))[1]) / 2
            return replace(solution, lam=lam.to(dtype), objective=objective.to(dtype))

        # The caller may change its arrays before λ is read.
        objective = (solution.objective + self._lost / 2).to(dtype)
        x, E, Y = x.to(E, copy=True), E.clone(), Y.copy()
        weights = None if weights is None else weights.clone()

        def multiplier() -> Tensor:
            with torch.inference_mode(False), torch.enable_grad(), without_autocast(x.device):
                return _Bands(E, Y.dense(), weights, False).misfit(x)[0].to(dtype)

        return replace(solution, objective=objective)._with_later_lam(multiplier)

    @property
    def _band_weights(self) -> Tensor | None:
        """As a column (..., d, 1), if they differ by band alone."""
        weights = self.weights
        return weights.mT if weights is not None and weights.shape[-2] == 1 else None

    @cached_property
    def _bands(self) -> _Bands:
        E, Y, weights = self.E, self.Y, self.weights
        by_node = weights is None or weights.shape[-1] == 1
        if E.shape[-2] > E.shape[-1] and (by_node or self._band_weights is not None):
            bands = None if by_node else self._band_weights
            if factors := _factors(E, bands, isinstance(Y, SparseRows)):
                return _Bands(factors[0], Y @ factors[1], weights if by_node else None, True)
        return _Bands(E, Y if isinstance(Y, Tensor) else Y.dense(), weights, False)

    @cached_property
    def _lost(self) -> Tensor:
        """The weighted squares of a sparse Y that lie outside the span of E."""
        Y, (_, kept, by_node, _) = self.Y, self._bands
        assert isinstance(Y, SparseRows)
        bands = self._band_weights if by_node is None else None
        bands = kept.new_ones(Y.shape[-1], 1) if bands is None else bands
        lost = Y.with_values(Y.values.square()) @ bands - kept.square().sum(-1, keepdim=True)
        lost = lost - lost.detach().clamp(max=0)  # Rounding, where E fits a row exactly.
        return (lost if by_node is None else by_node * lost).sum((-2, -1))


def _factors(E: Tensor, bands: Tensor | None, sparse: bool) -> tuple[Tensor, Tensor] | None:
    """R (k, k) and M (d, k) with RᵀR = EᵀWE and MR = WE. Then R and YM can stand for E and Y.

    With √W E = QR, M is √W Q. But the root has no slope at a weight of 0, so derivatives take
    another way: T = ER⁻¹ with R held fixed, whose TᵀWT = CᵀC is near the identity and so loses no
    digits, gives the factors CR and WTC⁻¹. That needs independent columns. Without them the result
    is None, unless Y is `sparse` and no derivative is wanted.
    """
    bands = E.new_ones(1, 1) if bands is None else bands
    root = bands.detach().sqrt()
    weighted = root * E.detach()
    Q, R = torch.linalg.qr(weighted)
    share = R.diagonal(dim1=-2, dim2=-1).abs() / vector_norm(weighted, dim=-2)
    with outside_transforms():
        least = max(1e-6, 1e3 * torch.finfo(E.dtype).eps)
        independent = bool((torch.func.debug_unwrap(share) > least).all())
    if not _is_tracked(E, bands):
        return (R, root * Q) if independent or sparse else None
    if not independent:
        return None
    T = solve_triangular(R, E, upper=True, left=False)
    C = torch.linalg.cholesky(T.mT @ (bands * T), upper=True)
    return C @ R, solve_triangular(C, bands * T, upper=True, left=False)


def _is_tracked(*tensors: Tensor) -> bool:
    wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return wanted or is_transformed(*tensors)


def _require_one_batch(**matrices: Tensor | SparseRows | None) -> None:
    shapes = {name: tuple(m.shape[:-2]) for name, m in matrices.items() if m is not None}
    try:
        if any(shapes.values()):
            torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        axes = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the leading (batch) axes do not broadcast: {axes}") from None


def _require_stored(Y: SparseRows, weights: Tensor) -> bool:
    """`require_observed` for the stored entries."""
    if math.isfinite(Y.values.sum().item()):
        return True
    values = to_numpy(Y.values)
    entries = to_numpy(~Y.values.isfinite()).nonzero()[0]
    index = Y.index(entries)
    shape = torch.broadcast_shapes(Y.shape, weights.shape)
    places: Any = (..., *index)
    seen = np.broadcast_to(to_numpy(weights), shape)[places] != 0
    bad = seen.reshape(-1, len(entries)).any(0) | np.isinf(values[entries])
    for at in np.flatnonzero(bad)[:1]:
        raise ValueError(
            f"Y{[int(axis[at]) for axis in index]} is {values[entries[at]]}; Y must be finite; to "
            "mark a NaN as not observed, give it weight 0"
        )
    return False
