"""The public `PseudoinverseLayer`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor

from dcr_lightning._devices import Portable
from dcr_lightning._graph import Graph, Topology, require_graph
from dcr_lightning._pseudoinverse import forms, learning, regularizers, saved
from dcr_lightning._pseudoinverse.functional import as_signal
from dcr_lightning._pseudoinverse.memory import require_room
from dcr_lightning._storage import load, save
from dcr_lightning._tensors import (
    Array,
    outside_transforms,
    precise_dtype,
    to_numpy,
    uncompiled,
    without_autocast,
)

_ACCURACY = 1e-6
_MAX_DENSE_NODES = 4096
_DENSE_COPIES = 5  # The n × n matrices that are alive at once while P is built.


class PseudoinverseLayer(Portable):
    """v ↦ Pv for a fixed P ≈ L†, held in buffers. Build one with `learn`, `exact` or `load`.

    >>> layer = PseudoinverseLayer.learn(Graph.chain(3))
    >>> (9 * layer([1.0, 0.0, 0.0])).round().tolist(), layer.error < 1e-6
    ([5.0, -1.0, -4.0], True)
    """

    edge_index: Tensor
    edge_weight: Tensor
    history: tuple[float, ...]
    """The objective of `learn` at each iterate, from Σ = I on. Empty for an exact layer."""

    def __init__(self, form: forms.Form, history: Sequence[float] = ()) -> None:
        if not isinstance(form, forms.Form):
            raise TypeError("build a PseudoinverseLayer with its class method learn, exact or load")
        super().__init__()
        self.history = tuple(history)
        self._topology, self._form_type = form.topology, type(form)
        self._names = [field.name for field in fields(form)[1:]]
        edges = torch.tensor(form.topology.edges.array, device=form.edge_weight.device)
        self.register_buffer("edge_index", edges)
        for name in self._names:
            self.register_buffer(name, getattr(form, name))
        self._cache: tuple[list[Tensor], forms.Form] | None = None

    @classmethod
    def learn(
        cls,
        graph: Graph,
        *,
        probes: Literal["frame", "gaussian"] = "frame",
        num_samples: int | Literal["sqrt"] | None = None,
        regularizer: regularizers.Name = "log_trace",
        gamma: float = 0.0,
        rho: float | Literal["auto"] = "auto",
        eps: float | None = None,
        calibrate: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> "PseudoinverseLayer":
        """Learn P = Σ^(−½), where Σ is Tyler's scatter matrix of the probes Lz / ‖Lz‖.

        The defaults give L† to 1e-6, or warn. The paper's settings are ``probes="gaussian",
        num_samples="sqrt", gamma=1e-2, rho="auto", calibrate=False``; see `error` for their result.

        Args:
            graph: The graph. P is a constant: no gradient reaches its weights.
            probes: The z are two orthonormal bases ("frame"), or standard normal ("gaussian").
            num_samples: K, the number of Gaussian probes; by default "sqrt", which is ⌈2√n⌉.
                With fewer than rank(L), the layer stores about nK numbers instead of n².
            regularizer: The penalty on the spectrum of Σ.
            gamma: The weight of the regularizer.
            rho: The shrinkage towards I. "auto" is the paper's rule, and 0 for a frame.
            eps: The safeguard in Tyler's weights; by default the paper's 1e-6, and 0 for a frame.
            calibrate: Whether to restore the scale of L†, by making tr(PL) = rank(L).
            max_iter: By default the paper's budget, min(3000, 500 + 2 rank(L)).
            tol: Stop early when a step changes Σ by this fraction or less; by default 1e-9 for a
                frame, and 1e-6 for Gaussian probes, whose sampling error is far larger.
            seed: Of the probes.
            progress: Whether a run of over two seconds shows a progress bar on a terminal.
        """
        settings = learning.Settings(
            probes, num_samples, regularizer, gamma, rho, eps, calibrate, max_iter, tol, seed
        )
        with outside_transforms(), without_autocast(_device_of(graph)):
            layer = cls(*learning.learn(graph._topology, _constant(graph), settings, progress))
        if settings.unbiased:
            stopped = len(layer.history) - 1 == max_iter
            layer._warn_if_inaccurate(
                "raise max_iter" if stopped else "lower tol, or use PseudoinverseLayer.exact"
            )
        return layer._beside(graph)

    @classmethod
    def exact(cls, graph: Graph, *, dense: bool | None = None) -> "PseudoinverseLayer":
        """L† itself: a matrix if `dense`, or else sparse solves in memory linear in the edges.

        By default it is dense up to 4096 nodes. No gradient reaches the graph's weights; for that,
        use `apply_pseudoinverse`.
        """
        with outside_transforms(), without_autocast(_device_of(graph)):
            topology, weight, n = graph._topology, _constant(graph), graph.num_nodes
            if not (n <= _MAX_DENSE_NODES if dense is None else dense):
                return cls(forms.Sparse(topology, weight))._beside(graph)
            require_room(_DENSE_COPIES * n * n, weight, f"a dense L† of order {n:,}", "drop dense")
            layer = cls(forms.Dense(topology, weight, forms.dense_pseudoinverse(topology, weight)))
        layer._warn_if_inaccurate("drop the weakest edges, or raise their weights")
        return layer._beside(graph)

    def forward(self, v: Array) -> Tensor:
        """Pv for v of shape (..., n), with the dtype and device of v, differentiable in v."""
        return self._in_own_precision(self._form().apply, v)

    @property
    def error(self) -> float:
        """‖LPv − v‖ / ‖v‖, estimated from random v in the range of L: 0 if P = L†, 1 if P = 0."""
        with without_autocast(self.edge_weight.device):
            return self._form().error

    def to_dense(self) -> Tensor:
        """P as a new (n, n) matrix."""
        n = self._topology.num_nodes
        copies = 2 if self._matrix() is not None else _DENSE_COPIES
        require_room(
            copies * n * n,
            self.edge_weight,
            f"to_dense on {n:,} nodes",
            "call the layer on the vectors you need, or use effective_resistance",
        )
        with without_autocast(self.edge_weight.device):
            return self._form().dense()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the layer to a file, atomically, so that many runs can share one Phase 1."""
        save(self._state(), path)

    @classmethod
    def load(cls, path: str | PathLike[str], graph: Graph | None = None) -> "PseudoinverseLayer":
        """Read a saved layer, onto the CPU. Given a `graph`, refuse a layer made for another."""
        with outside_transforms():
            layer = cls._from_state(load(path), path)
        if graph is not None:
            layer._require_graph(graph, f"the layer in {path}")
        return layer

    def extra_repr(self) -> str:
        return f"num_nodes={self._topology.num_nodes}, form={saved.name_of(self._form_type)}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def _inverse(self, x: Tensor) -> Tensor:
        """P†x."""
        return self._in_own_precision(self._form().inverse, x)

    def _matrix(self) -> Tensor | None:
        """P with no copy, if it is stored densely."""
        return self._buffers.get("matrix")

    def _state(self) -> dict[str, Any]:
        """The layer as tensors and plain values."""
        return saved.pack(self._form(), self.history)

    @classmethod
    def _from_state(cls, state: Any, source: object = "the state") -> "PseudoinverseLayer":
        with outside_transforms():
            return cls(*saved.unpack(state, source))

    @classmethod
    def _from_buffers(cls, buffers: dict[str, Tensor], num_nodes: int) -> "PseudoinverseLayer":
        """A layer for a `state_dict` to be loaded into."""
        return cls._from_state(saved.pack_buffers(buffers, num_nodes), "the state_dict")

    def _beside(self, graph: Graph) -> "PseudoinverseLayer":
        with outside_transforms():
            return self.to(graph.edge_weight.device)

    def _require_graph(self, graph: Graph, subject: str = "the pseudoinverse") -> None:
        """Refuse a graph whose Laplacian is not this layer's. The order of edges is immaterial."""
        require_graph(graph)
        if difference := saved.difference(self._topology, self.edge_weight, graph):
            raise ValueError(
                f"{subject} was made for another graph: {difference}; make one for this graph "
                "with PseudoinverseLayer.learn or PseudoinverseLayer.exact"
            )

    @uncompiled
    def _form(self) -> forms.Form:
        """The buffers as an operator, which keeps its factorisation until they are replaced."""
        buffers = [getattr(self, name) for name in self._names]
        if self._cache is None or any(
            old is not new for old, new in zip(self._cache[0], buffers, strict=True)
        ):
            # DDP rewrites buffers in place before each forward pass. With `data`, autograd does
            # not take that for a change to what an earlier pass saved.
            with outside_transforms():
                self._cache = buffers, self._form_type(self._topology, *(b.data for b in buffers))
        return self._cache[1]

    def _in_own_precision(self, operator: Callable[[Tensor], Tensor], v: Array) -> Tensor:
        v = as_signal(v, self._topology.num_nodes)
        with without_autocast(self.edge_weight.device):
            return operator(v.to(self.edge_weight)).to(v)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._topology = Topology(to_numpy(self.edge_index).copy(), self._topology.num_nodes)
        self._cache = None

    def _warn_if_inaccurate(self, remedy: str) -> None:
        if not self.error <= _ACCURACY:
            warnings.warn(
                f"the pseudoinverse missed its accuracy: its error is {self.error:.1e}, above "
                f"{_ACCURACY:.0e}, with edge weights from {self.edge_weight.min():.0e} to "
                f"{self.edge_weight.max():.0e} in {self.edge_weight.dtype}; {remedy}",
                RuntimeWarning,
                stacklevel=3,
            )


def _device_of(graph: Graph) -> torch.device:
    require_graph(graph)
    return graph.edge_weight.device


def _constant(graph: Graph) -> Tensor:
    """A copy of the edge weights in float64, outside autograd: on the host if it has to be."""
    device = _device_of(graph)
    place = device if precise_dtype(device) == torch.float64 else "cpu"
    return torch.tensor(to_numpy(graph.edge_weight), dtype=torch.float64, device=place)
