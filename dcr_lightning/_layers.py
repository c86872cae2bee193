"""`solve` and `unmix` as modules."""

from typing import Any

import torch
from torch import Tensor, nn

from dcr_lightning._devices import Portable, moved_to
from dcr_lightning._graph import Graph, Topology, require_graph
from dcr_lightning._problem.inputs import assemble
from dcr_lightning._problem.labels import labelled_vectors
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver import unmix
from dcr_lightning._solver.driver import check_limits
from dcr_lightning._solver.run import Run
from dcr_lightning._solver.solve import require_pseudoinverse, warm_start
from dcr_lightning._tensors import Array, as_real, require_nonnegative, to_numpy, uncompiled


class _GraphLayer(Portable):
    """Holds α and the edge weights, each as a buffer or as the exponential of a parameter."""

    edge_index: Tensor

    def __init__(
        self,
        graph: Graph,
        alpha: float,
        learn_alpha: bool,
        learn_edge_weights: bool,
        l1: float,
        tol: float | None,
        max_iter: int | None,
    ) -> None:
        super().__init__()
        require_graph(graph)
        check_limits(tol, max_iter)
        strength = moved_to(as_real(alpha, "alpha"), graph.edge_weight.device)
        require_nonnegative(strength, "alpha")
        require_nonnegative(as_real(l1, "l1"), "l1")
        if learn_alpha and not strength.all():
            raise ValueError("alpha is 0; a learned alpha is positive, so start it above 0")
        self.l1, self.tol, self.max_iter = l1, tol, max_iter
        self._topology, self._names = graph._topology, graph._names
        self.register_buffer("edge_index", graph.edge_index)
        self._hold("alpha", strength, learn_alpha)
        self._hold("edge_weight", graph.edge_weight, learn_edge_weights)

    @property
    def alpha(self) -> Tensor:
        """The present α."""
        return self._positive("alpha")

    @property
    def edge_weight(self) -> Tensor:
        """The present edge weights, in the order of `edge_index`."""
        return self._positive("edge_weight")

    def extra_repr(self) -> str:
        return f"num_nodes={self._topology.num_nodes}, num_edges={self._topology.num_edges}"

    def _graph(self) -> Graph:
        return Graph(self._topology, self.edge_weight, self._names)

    def _hold(self, name: str, value: Tensor, learned: bool) -> None:
        if learned:
            self.register_parameter(f"log_{name}", nn.Parameter(value.detach().log()))
        else:
            self.register_buffer(f"fixed_{name}", value.clone())

    def _positive(self, name: str) -> Tensor:
        if hasattr(self, f"log_{name}"):
            value = getattr(self, f"log_{name}").exp()
            return value.clamp(min=torch.finfo(value.dtype).tiny)
        # A copy, because DDP rewrites buffers between a forward pass and its backward pass.
        return getattr(self, f"fixed_{name}").clone()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._topology = Topology(to_numpy(self.edge_index).copy(), self._topology.num_nodes)


class LaplacianNNLS(_GraphLayer):
    """(A, b) ↦ the x of `solve`, as a differentiable layer. Failure raises `ConvergenceError`.

    A learned α or edge weight is the exponential of a parameter, so it stays positive.

    >>> layer = LaplacianNNLS(Graph.chain(2), learn_alpha=True)
    >>> layer(None, torch.tensor([3.0, 0.0]))[0].backward()
    >>> round(layer.log_alpha.grad.item(), 6)
    -0.333333
    """

    def __init__(
        self,
        graph: Graph,
        alpha: float = 1.0,
        learn_alpha: bool = False,
        learn_edge_weights: bool = False,
        *,
        l1: float = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        pseudoinverse: PseudoinverseLayer | None = None,
    ) -> None:
        super().__init__(graph, alpha, learn_alpha, learn_edge_weights, l1, tol, max_iter)
        require_pseudoinverse(pseudoinverse, graph)
        if pseudoinverse is not None and learn_edge_weights:
            raise ValueError("a pseudoinverse is for fixed edge weights; drop it to learn them")
        self.pseudoinverse = pseudoinverse

    @uncompiled
    @labelled_vectors
    def forward(
        self,
        A: Array | None,
        b: Array,
        weights: Array | None = None,
        *,
        edge_weight: Array | None = None,
        x0: Array | None = None,
    ) -> Tensor:
        """x (..., n). An `edge_weight` (..., E) replaces the layer's own for this call."""
        b = as_real(b, "b")
        quadratic = assemble(A, b, self._graph(), self.alpha, weights, self.l1, edge_weight)
        pseudoinverse = self.pseudoinverse if edge_weight is None else None
        run = Run(b.dtype, self._names, self.tol, self.max_iter, pseudoinverse)
        return run.primal(quadratic, warm_start(x0, quadratic)).x


class LaplacianUnmixing(_GraphLayer):
    """(E, Y) ↦ the X of `unmix`, as a differentiable layer. See `LaplacianNNLS`.

    >>> layer = LaplacianUnmixing(Graph.grid(4, 4), alpha=0.1, sum_to_one=True)
    >>> layer(torch.eye(5, 3), torch.ones(16, 5)).shape
    torch.Size([16, 3])
    """

    def __init__(
        self,
        graph: Graph,
        alpha: float = 1.0,
        sum_to_one: bool = False,
        learn_alpha: bool = False,
        learn_edge_weights: bool = False,
        *,
        l1: float = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(graph, alpha, learn_alpha, learn_edge_weights, l1, tol, max_iter)
        self.sum_to_one = sum_to_one

    @uncompiled
    def forward(
        self,
        E: Array,
        Y: Array,
        weights: Array | None = None,
        *,
        edge_weight: Array | None = None,
        x0: Array | None = None,
    ) -> Tensor:
        """X (..., n, k). An `edge_weight` (..., E) replaces the layer's own for this call."""
        return unmix(
            E,
            Y,
            self._graph(),
            self.alpha,
            self.sum_to_one,
            weights=weights,
            l1=self.l1,
            tol=self.tol,
            max_iter=self.max_iter,
            x0=x0,
            edge_weight=edge_weight,
        ).x
