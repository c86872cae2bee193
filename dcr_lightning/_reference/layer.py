"""The public `CvxpyReference`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Identity, Sparse
from dcr_lightning._problem.inputs import assemble, checked, unobserved_nodes, warn_unobserved
from dcr_lightning._reference.cone import ConeProgram
from dcr_lightning._reference.program import certified, equilibrated, stacked
from dcr_lightning._tensors import Array, as_real, require_nonnegative

_MARGIN = 100  # SCS measures other residuals than ours, so it is asked for this much more.


class CvxpyReference(nn.Module):
    """The minimiser by cvxpylayers: slow, and independent of `solve`, to check it against.

    It takes the arguments of `solve`, and is once differentiable in A, b, the weights, `alpha`,
    `l1` and the edge weights. It works in float64 on the CPU; x has the dtype and device of b.
    A KKT residual above `tol` is a `ConvergenceError`. A problem with more than `max_size`
    coefficients (the entries of A, and two for each edge) is refused before it is compiled.

    >>> CvxpyReference(Graph.chain(2))(None, [2.0, -3.0]).round(decimals=8).tolist()
    [1.0, 0.0]
    """

    def __init__(
        self,
        graph: Graph,
        alpha: Array = 1.0,
        l1: Array = 0.0,
        *,
        tol: float = 1e-9,
        max_iter: int = 100_000,
        max_size: int = 1_000_000,
    ) -> None:
        super().__init__()
        require_graph(graph)
        require_nonnegative(as_real(alpha, "alpha"), "alpha")
        require_nonnegative(as_real(l1, "l1"), "l1")
        if not 0 < tol < math.inf or max_iter < 1:
            raise ValueError(f"tol and max_iter must be positive, not {tol} and {max_iter}")
        self.graph, self.alpha, self.l1 = graph, alpha, l1
        self.tol, self.max_iter, self.max_size = tol, max_iter, max_size
        self._compiled: ConeProgram | None = None

    @torch.compiler.disable
    def forward(
        self,
        A: Array | None,
        b: Array,
        weights: Array | None = None,
        *,
        edge_weight: Array | None = None,
    ) -> Tensor:
        """x (..., n). `edge_weight` (..., E) stands in for the graph's own weights."""
        b = as_real(b, "b")
        quadratic = assemble(A, b.cpu(), self.graph, self.alpha, weights, self.l1, edge_weight)
        self._require_small(quadratic)
        quadratic = checked(quadratic)
        flat, shape = quadratic.flattened(), (*quadratic.batch_shape, self.graph.num_nodes)
        if (unobserved := unobserved_nodes(flat)) is not None:
            warn_unobserved(unobserved, self.graph._names)
        if not flat.b.numel():  # No instance, or no observation: x = 0, and so is each gradient.
            nothing = torch.cat([tensor.flatten()[:0] for tensor in flat.tensors])
            return b.new_zeros(shape) + nothing.sum().to(b)
        x = self._solve(flat).reshape(shape)
        return certified(quadratic, x, self.tol, "SCS").to(b.device, b.dtype)

    def extra_repr(self) -> str:
        return f"{self.graph}, tol={self.tol}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled": None}

    def _solve(self, flat: Quadratic) -> Tensor:
        data = stacked(flat)
        if self._compiled is None or not self._compiled.fits(data.pattern):
            self._compiled = ConeProgram(data.pattern)
        if (vanished := _vanished_terms(flat)) is not None:
            with torch.no_grad():
                x = self._solve(flat)
            data = data._replace(cost=data.cost + vanished.gradient(x))
        data, unit = equilibrated(data, flat.scale)
        return unit * self._compiled.solve(data, self.tol / _MARGIN, self.max_iter)

    def _require_small(self, quadratic: Quadratic) -> None:
        design = quadratic.design
        m, n = design.shape
        entries = design.values.shape[-1] if isinstance(design, Sparse) else m * n
        size = (n if isinstance(design, Identity) else entries) + 2 * self.graph.num_edges
        if size > self.max_size:
            raise ValueError(
                f"the problem has {size:,} coefficients, above max_size = {self.max_size:,}, and "
                "cvxpylayers would be slow to solve it; use solve, or raise max_size"
            )


def _vanished_terms(quadratic: Quadratic) -> Quadratic | None:
    """The terms whose weight is 0 and wants a gradient, which √w cannot pass; None if none does.

    Their gradient at x is 0 in value. Added to c, it moves x to first order just as they would.
    """
    weights, coupling = quadratic.weights, quadratic.alpha * quadratic.edge_weight
    wanted = (factor.requires_grad and not factor.all() for factor in (weights, coupling))
    if not (torch.is_grad_enabled() and any(wanted)):
        return None
    return replace(
        quadratic,
        weights=weights * (weights == 0),
        edge_weight=coupling * (coupling == 0),
        alpha=weights.new_ones(1),
        l1=weights.new_zeros(1),
    )
