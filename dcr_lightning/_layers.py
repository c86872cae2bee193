"""`solve` and `unmix` as modules."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dcr_lightning._devices import Portable, moved_to
from dcr_lightning._graph import Graph, Topology, require_graph
from dcr_lightning._graph.names import pandas_types
from dcr_lightning._problem.design import Sparse
from dcr_lightning._problem.inputs import assemble
from dcr_lightning._problem.labels import labelled_vectors
from dcr_lightning._problem.terms import Terms, penalty_matrix, require_penalty_name, terms_for_call
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver import unmix
from dcr_lightning._solver.driver import check_limits
from dcr_lightning._solver.run import Run
from dcr_lightning._solver.solve import require_pseudoinverse, warm_start
from dcr_lightning._sparse import Pattern
from dcr_lightning._tensors import (
    Array,
    as_real,
    is_sparse,
    require_nonnegative,
    to_numpy,
    uncompiled,
)


class _GraphLayer(Portable):
    """Holds α and the edge weights, each as a buffer or as the exponential of a parameter.

    An array among the terms is a buffer, unless it is a parameter or has labels to be matched.
    """

    edge_index: Tensor
    penalty_index: Tensor
    _pattern: Pattern | None = None
    """Of a sparse penalty, whose entries are then the buffer `penalty`."""

    def __init__(
        self,
        graph: Graph | None,
        alpha: float,
        learn_alpha: bool,
        learn_edge_weights: bool,
        l1: float,
        terms: Terms,
        tol: float | None,
        max_iter: int | None,
    ) -> None:
        super().__init__()
        if learn_edge_weights and (graph is None or not isinstance(terms.penalty, str)):
            cause = "graph is None" if graph is None else "a matrix as the penalty replaces them"
            raise ValueError(f"there are no edge weights to learn, as {cause}")
        self._topology = None
        if graph is None:
            graph = Graph.chain(1)  # It lends its empty tensors.
        else:
            require_graph(graph)
            self._topology = graph._topology
        check_limits(tol, max_iter)
        strength = moved_to(as_real(alpha, "alpha"), graph.edge_weight.device)
        require_nonnegative(strength, "alpha")
        require_nonnegative(as_real(l1, "l1"), "l1")
        if learn_alpha and not strength.all():
            raise ValueError("alpha is 0; a learned alpha is positive, so start it above 0")
        self.l1, self.tol, self.max_iter = l1, tol, max_iter
        self._names = graph._names
        self.register_buffer("edge_index", graph.edge_index)
        self._hold("alpha", strength, learn_alpha)
        self._hold("edge_weight", graph.edge_weight, learn_edge_weights)
        for name, value in vars(terms).items():
            self._keep(name, value)

    @property
    def alpha(self) -> Tensor:
        """The present α."""
        return self._positive("alpha")

    @property
    def edge_weight(self) -> Tensor:
        """The present edge weights, in the order of `edge_index`."""
        return self._positive("edge_weight")

    def extra_repr(self) -> str:
        if self._topology is None:
            return "graph=None"
        return f"num_nodes={self._topology.num_nodes}, num_edges={self._topology.num_edges}"

    def _graph(self) -> Graph | None:
        return Graph(self._topology, self.edge_weight, self._names) if self._topology else None

    def _terms(self, *given: Array | None) -> dict[str, Array]:
        terms = terms_for_call(self, *given)
        for name, value in terms.items():
            if isinstance(value, Tensor) and value is self._buffers.get(name):
                terms[name] = value.clone()  # As in `_positive`.
        if self._pattern is not None and given[-1] is None:
            terms["penalty"] = Sparse(self._pattern.shape, terms["penalty"], self._pattern)
        return terms

    def _keep(self, name: str, value: Array) -> None:
        if name == "penalty" and isinstance(value, str):
            require_penalty_name(value)
        if value is None or isinstance(value, (str, Real, nn.Parameter, *pandas_types())):
            setattr(self, name, value)
            return
        if name == "penalty":
            value = value if is_sparse(value) else as_real(value, name)
            n = self._topology.num_nodes if self._topology else (1, *value.shape)[-1]
            D = penalty_matrix(value, n, self.edge_index)
            self._pattern, value = D.pattern, D.values
            index = np.stack([D.pattern.rows.array, D.pattern.columns.array])
            self.register_buffer("penalty_index", torch.from_numpy(index).to(value.device))
        self.register_buffer(name, as_real(value, name).clone())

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
        if self._topology is not None:
            self._topology = Topology(to_numpy(self.edge_index).copy(), self._topology.num_nodes)
        if self._pattern is not None:
            rows, columns = to_numpy(self.penalty_index).copy()
            self._pattern = Pattern(
                rows, columns, (rows.max(initial=0) + 1, self._pattern.shape[1])
            )


class LaplacianNNLS(_GraphLayer):
    """(A, b) ↦ the x of `solve`, as a differentiable layer. Failure raises `ConvergenceError`.

    A learned α or edge weight is the exponential of a parameter, so it stays positive. To learn
    `lower`, `upper`, `ridge`, `prior` or a matrix as the `penalty`, pass an `nn.Parameter`.

    >>> layer = LaplacianNNLS(Graph.chain(2), learn_alpha=True)
    >>> layer(None, torch.tensor([3.0, 0.0]))[0].backward()
    >>> round(layer.log_alpha.grad.item(), 6)
    -0.333333
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: float = 1.0,
        learn_alpha: bool = False,
        learn_edge_weights: bool = False,
        *,
        l1: float = 0.0,
        lower: Array = 0.0,
        upper: Array = math.inf,
        ridge: Array = 0.0,
        prior: Array | None = None,
        penalty: Array = "laplacian",
        tol: float | None = None,
        max_iter: int | None = None,
        pseudoinverse: PseudoinverseLayer | None = None,
    ) -> None:
        terms = Terms(lower, upper, ridge, prior, penalty)
        super().__init__(graph, alpha, learn_alpha, learn_edge_weights, l1, terms, tol, max_iter)
        require_pseudoinverse(pseudoinverse, graph)
        if pseudoinverse is not None and learn_edge_weights:
            raise ValueError("a pseudoinverse is for fixed edge weights; drop it to learn them")
        self.pseudoinverse = pseudoinverse

    @uncompiled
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
        x0: Array | None = None,
    ) -> Tensor:
        """x (..., n). A graph, a term or `edge_weight` replaces the layer's own for this call."""
        own = graph is None and edge_weight is None
        return self._solve(
            A,
            b,
            self._graph() if graph is None else graph,
            weights,
            edge_weight,
            x0,
            self.pseudoinverse if own else None,
            **self._terms(lower, upper, ridge, prior, penalty),
        )

    @labelled_vectors
    def _solve(
        self, A: Array | None, b: Array, graph: Graph | None, weights: Array | None,
        edge_weight: Array | None, x0: Array | None, pseudoinverse: PseudoinverseLayer | None,
        lower: Array, upper: Array, ridge: Array, prior: Array | None, penalty: Array,
    ) -> Tensor:  # fmt: skip
        b, terms = as_real(b, "b"), Terms(lower, upper, ridge, prior, penalty)
        quadratic = assemble(A, b, graph, self.alpha, weights, self.l1, edge_weight, terms)
        run = Run(b.dtype, graph._names if graph else None, self.tol, self.max_iter, pseudoinverse)
        return run.primal(quadratic, warm_start(x0, quadratic)).x


class LaplacianUnmixing(_GraphLayer):
    """(E, Y) ↦ the X of `unmix`, as a differentiable layer. See `LaplacianNNLS`.

    >>> layer = LaplacianUnmixing(Graph.grid(4, 4), alpha=0.1, sum_to_one=True)
    >>> layer(torch.eye(5, 3), torch.ones(16, 5)).shape
    torch.Size([16, 3])
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: float = 1.0,
        sum_to_one: bool = False,
        learn_alpha: bool = False,
        learn_edge_weights: bool = False,
        *,
        l1: float = 0.0,
        lower: Array = 0.0,
        upper: Array = math.inf,
        ridge: Array = 0.0,
        prior: Array | None = None,
        penalty: Array = "laplacian",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        terms = Terms(lower, upper, ridge, prior, penalty)
        super().__init__(graph, alpha, learn_alpha, learn_edge_weights, l1, terms, tol, max_iter)
        self.sum_to_one = sum_to_one

    @uncompiled
    def forward(
        self,
        E: Array,
        Y: Array,
        weights: Array | None = None,
        *,
        graph: Graph | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
        ridge: Array | None = None,
        prior: Array | None = None,
        penalty: Array | None = None,
        edge_weight: Array | None = None,
        x0: Array | None = None,
    ) -> Tensor:
        """X (..., n, k). A graph, a term or `edge_weight` replaces the layer's own for the call."""
        return unmix(
            E,
            Y,
            self._graph() if graph is None else graph,
            self.alpha,
            self.sum_to_one,
            weights=weights,
            l1=self.l1,
            tol=self.tol,
            max_iter=self.max_iter,
            x0=x0,
            edge_weight=edge_weight,
            **self._terms(lower, upper, ridge, prior, penalty),
        ).x
