"""The public `Problem`."""

from torch import Tensor

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem.inputs import assemble, checked
from dcr_lightning._problem.labels import labelled_vectors
from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._tensors import Array, as_real


class Problem:
    """Validated instances of min ½ Σ w (Ax − b)² + (α/2) xᵀLx + l1 Σx over x ≥ 0, on one graph.

    `b` and `weights` are (..., m). `A` is (m, n) or (..., m, n), dense or sparse, or None for the
    identity. `alpha` and `l1` are numbers, or have the batch shape. Leading axes broadcast.
    A weight of 0 means "not observed", and only there may `b` be NaN.

    >>> problem = Problem(None, [3.0, 0.0], Graph.chain(2))
    >>> problem.objective([2.0, 1.0]).item(), problem.kkt_residual([2.0, 1.0]).item()
    (1.5, 0.0)
    """

    @labelled_vectors
    def __init__(
        self,
        A: Array | None,
        b: Array,
        graph: Graph,
        alpha: Array = 1.0,
        weights: Array | None = None,
        l1: Array = 0.0,
    ) -> None:
        require_graph(graph)
        b = as_real(b, "b")
        self._quadratic = checked(assemble(A, b, graph, alpha, weights, l1))
        self._dtype = b.dtype
        self.graph = graph

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast of the leading axes: () for a single instance."""
        return self._quadratic.batch_shape

    @labelled_vectors
    def objective(self, x: Array) -> Tensor:
        """The objective of each instance at x (..., n), in float64 where the device has it."""
        quadratic, x = self._at(as_real(x, "x"))
        return quadratic.objective(x)

    @labelled_vectors
    def kkt_residual(self, x: Array) -> Tensor:
        """The relative violation of the optimality conditions at x (..., n); 0 at a solution."""
        given = as_real(x, "x")
        quadratic, x = self._at(given)
        return quadratic.kkt_residual(x, dtype=given.dtype)

    def __repr__(self) -> str:
        m, n = self._quadratic.design.shape
        return f"Problem(m={m}, n={n}, batch_shape={self.batch_shape})"

    def _at(self, x: Tensor) -> tuple[Quadratic, Tensor]:
        if x.shape[-1:] != (self.graph.num_nodes,):
            raise ValueError(
                f"x has shape {tuple(x.shape)}; it must be (..., {self.graph.num_nodes})"
            )
        dtype = self._quadratic.b.dtype
        return self._quadratic.to(x.device, dtype), x.to(dtype)
