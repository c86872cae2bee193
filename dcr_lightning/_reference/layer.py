"""The public `CvxpyReference`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Identity, Sparse
from dcr_lightning._problem.inputs import assemble, checked, warn_unreached
from dcr_lightning._problem.labels import labelled_vectors
from dcr_lightning._problem.terms import Terms, terms_for_call
from dcr_lightning._reference.cone import ConeProgram
from dcr_lightning._reference.program import Stacked, certified, equilibrated, stacked
from dcr_lightning._tensors import Array, as_real, require_nonnegative

_MARGIN = 100  # SCS measures other residuals than ours, so it is asked for this much more.


class CvxpyReference(nn.Module):
    """The minimiser by cvxpylayers: slow, and independent of `solve`, to check it against.

    It takes the arguments of `solve`, and is once differentiable in every array among them
    and in the edge weights. It works in float64 on the CPU; x has the dtype and device of b.
    A KKT residual above `tol` is a `ConvergenceError`. A problem with more than `max_size`
    coefficients (the entries of A, and two for each edge) is refused before it is compiled.

    >>> CvxpyReference(Graph.chain(2))(None, [2.0, -3.0]).round(decimals=8).tolist()
    [1.0, 0.0]
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Array = 1.0,
        l1: Array = 0.0,
        *,
        lower: Array = 0.0,
        upper: Array = math.inf,
        ridge: Array = 0.0,
        prior: Array | None = None,
        penalty: Array = "laplacian",
        tol: float = 1e-9,
        max_iter: int = 100_000,
        max_size: int = 1_000_000,
    ) -> None:
        super().__init__()
        if graph is not None:
            require_graph(graph)
        require_nonnegative(as_real(alpha, "alpha"), "alpha")
        require_nonnegative(as_real(l1, "l1"), "l1")
        if not 0 < tol < math.inf or max_iter < 1:
            raise ValueError(f"tol and max_iter must be positive, not {tol} and {max_iter}")
        self.graph, self.alpha, self.l1 = graph, alpha, l1
        self.lower, self.upper, self.ridge = lower, upper, ridge
        self.prior, self.penalty = prior, penalty
        self.tol, self.max_iter, self.max_size = tol, max_iter, max_size
        self._compiled: ConeProgram | None = None

    @torch.compiler.disable
    def forward(
        self,
        A: Array | None,
        b: Array,
        weights: Array | None = None,
        *,
        graph: Graph | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
        ridge: Array | None = None,
        prior: Array | None = None,
        penalty: Array | None = None,
        edge_weight: Array | None = None,
    ) -> Tensor:
        """x (..., n). A graph, a term or `edge_weight` replaces the layer's own for this call."""
        terms = terms_for_call(self, lower, upper, ridge, prior, penalty)
        return self._run(
            A, b, self.graph if graph is None else graph, weights, edge_weight, **terms
        )

    @labelled_vectors
    def _run(
        self, A: Array | None, b: Array, graph: Graph | None, weights: Array | None,
        edge_weight: Array | None, lower: Array, upper: Array, ridge: Array, prior: Array | None,
        penalty: Array,
    ) -> Tensor:  # fmt: skip
        b, terms = as_real(b, "b"), Terms(lower, upper, ridge, prior, penalty)
        quadratic = assemble(A, b.cpu(), graph, self.alpha, weights, self.l1, edge_weight, terms)
        self._require_small(quadratic)
        quadratic = checked(quadratic)
        flat, shape = quadratic.flattened(), (*quadratic.batch_shape, quadratic.design.shape[1])
        warn_unreached(flat, graph._names if graph else None)
        if not len(flat.b) or (flat.unobserved is not None and flat.unobserved.all()):
            nothing = torch.cat([tensor.flatten()[:0] for tensor in flat.tensors]).sum()
            return (quadratic.feasible.clamp(flat.b.new_zeros(shape)) + nothing).to(b)
        x = self._solve(flat).reshape(shape)
        return certified(quadratic, x, self.tol, "SCS").to(b.device, b.dtype)

    def extra_repr(self) -> str:
        return f"{self.graph}, tol={self.tol}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled": None}

    def _solve(self, flat: Quadratic) -> Tensor:
        data = stacked(flat)
        pinned = data.lower == data.upper
        moving_pins = (data.lower.requires_grad or data.upper.requires_grad) and pinned.any()
        if torch.is_grad_enabled() and (moving_pins or _has_vanished_terms(flat)):
            with torch.no_grad():
                x = self._solve(flat)
            # This is 0 in value. Added to c, it moves x to first order as vanished terms would.
            missed = (gradient := flat.gradient(x)) - data.gradient(x)
            # A pin is read from `lower`, and follows the bound that holds it.
            lower = torch.where(pinned & (gradient < 0), data.upper, data.lower)
            data = data._replace(cost=data.cost + (missed - missed.detach()), lower=lower)
        data, unit = equilibrated(data, flat.scale)
        kinds, kind = np.unique(data.limits(), axis=0, return_inverse=True)
        x = torch.zeros_like(data.lower)
        for number, limits in enumerate(kinds):
            if self._compiled is None or not self._compiled.fits(data.pattern, limits):
                self._compiled = ConeProgram(data.pattern, limits)
            rows = torch.from_numpy(kind == number)
            part = Stacked(data.pattern, *(tensor[rows] for tensor in data[1:]))
            x[rows] = self._compiled.solve(part, self.tol / _MARGIN, self.max_iter)
        return unit * x

    def _require_small(self, quadratic: Quadratic) -> None:
        design = quadratic.design
        m, n = design.shape
        entries = design.values.shape[-1] if isinstance(design, Sparse) else m * n
        size = (n if isinstance(design, Identity) else entries) + 2 * quadratic.edge_weight.shape[
            -1
        ]
        if size > self.max_size:
            raise ValueError(
                f"the problem has {size:,} coefficients, above max_size = {self.max_size:,}, and "
                "cvxpylayers would be slow to solve it; use solve, or raise max_size"
            )


def _has_vanished_terms(quadratic: Quadratic) -> bool:
    """Whether a weight is 0 and wants a gradient, which √w cannot pass."""
    factors = quadratic.weights, quadratic.alpha * quadratic.edge_weight, quadratic.ridge
    return any(f is not None and f.requires_grad and not f.all() for f in factors)
