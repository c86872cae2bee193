"""The smoothing term ½ xᵀPx, as a function of a graph's weights or of a matrix's entries."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from dcr_lightning._graph import Topology
from dcr_lightning._graph.gram import Gram
from dcr_lightning._sparse import Pattern, pick
from dcr_lightning._tensors import require_nonnegative, to_numpy


class Coupling(NamedTuple):
    """L + diag(excess), for the Laplacian L of a graph whose weights may have either sign.

    Every sparse symmetric matrix has this form, and it is all that the methods know of a penalty.
    """

    topology: Topology
    weight: Tensor
    excess: Tensor | None = None


class Root(NamedTuple):
    """P = Dᵀ diag(w) D, on the host."""

    rows: csr_array
    w: np.ndarray | float = 1.0


class Penalty(ABC):
    """Signals are (..., n) and weights (..., E). The tensors are differentiable in both."""

    order: ClassVar[int] = 1
    """The power of a cut's weight in the energy of the step across it."""

    @abstractmethod
    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        """Px."""

    @abstractmethod
    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        """xᵀPx, as a sum of squares."""

    @abstractmethod
    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        """P."""

    @abstractmethod
    def diagonal(self, topology: Topology, weight: Tensor) -> Tensor:
        """With no subtraction. The signed weights of a `coupling` lose a weakly joined node's."""

    @abstractmethod
    def root(self, topology: Topology, weight: Tensor) -> Root | None:
        """For one instance. None for L, whose edges say more."""

    def stretch(self, topology: Topology, weight: Tensor) -> Tensor | None:
        """The v for which the penalty is L's on x / v, if there is one other than the constant."""
        return None

    def check(self, weight: Tensor) -> None:
        require_nonnegative(weight, "edge_weight")


class Laplacian(Penalty):
    """P = L."""

    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, x)

    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.energy(weight, x)

    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        return Coupling(topology, weight)

    def diagonal(self, topology: Topology, weight: Tensor) -> Tensor:
        return topology.degrees(weight)

    def root(self, topology: Topology, weight: Tensor) -> None:
        return None

    def __reduce__(self) -> str:
        return "LAPLACIAN"


class Squared(Penalty):
    """P = L², which joins the neighbours of each node to each other."""

    order = 2

    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, topology.laplacian_product(weight, x))

    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, x).square().sum(-1)

    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        gram = Gram.of(topology.pattern)
        return Coupling(gram.topology, -gram.off_diagonal(topology.entries(weight)))

    def diagonal(self, topology: Topology, weight: Tensor) -> Tensor:
        return topology.degrees(weight).square() + topology.degrees(weight.square())

    def root(self, topology: Topology, weight: Tensor) -> Root:
        return Root(topology.pattern.scipy(topology.entries(weight)))


class Normalized(Penalty):
    """P = SLS, with S = diag(degrees)^(−½). A node of degree 0 has a row of zeros."""

    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        scale = self.scale(topology, weight)
        return scale * topology.laplacian_product(weight, scale * x)

    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.energy(weight, self.scale(topology, weight) * x)

    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        scale, (tails, heads) = self.scale(topology, weight), topology.edges.on(weight.device)
        excess = scale * topology.laplacian_product(weight, scale)
        return Coupling(topology, weight * pick(scale, tails) * pick(scale, heads), excess)

    def diagonal(self, topology: Topology, weight: Tensor) -> Tensor:
        return topology.degrees(weight).sign()

    def root(self, topology: Topology, weight: Tensor) -> Root:
        ends, count = topology.edges.array, topology.num_edges
        entries = self.scale(topology, weight)[topology.edges.on(weight.device)]
        pattern = Pattern(np.tile(np.arange(count), 2), ends.ravel(), (count, topology.num_nodes))
        return Root(pattern.scipy(torch.cat([entries[0], -entries[1]])), to_numpy(weight))

    def stretch(self, topology: Topology, weight: Tensor) -> Tensor:
        return self.scale(topology, weight).reciprocal()

    @staticmethod
    def scale(topology: Topology, weight: Tensor) -> Tensor:
        degrees = topology.degrees(weight)
        return degrees.where(degrees > 0, 1).rsqrt()


@dataclass(frozen=True, eq=False)
class Matrix(Penalty):
    """P = DᵀD. The weights are the entries of D, and the topology is that of P."""

    pattern: Pattern

    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return self.pattern.transposed.multiply(weight, self._image(weight, x))

    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return self._image(weight, x).square().sum(-1)

    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        excess = self.pattern.transposed.multiply(weight, self.pattern.row_sums(weight))
        return Coupling(topology, -Gram.of(self.pattern).off_diagonal(weight), excess)

    def diagonal(self, topology: Topology, weight: Tensor) -> Tensor:
        return self.pattern.transposed.row_sums(weight.square())

    def root(self, topology: Topology, weight: Tensor) -> Root:
        return Root(self.pattern.scipy(weight))

    def check(self, weight: Tensor) -> None:
        self.pattern.require_finite(weight, "penalty")

    def _image(self, weight: Tensor, x: Tensor) -> Tensor:
        """Dx. A row reads x less its first entry, so a nearly constant x loses no digits."""
        pattern = self.pattern
        level = pick(x, Gram.of(pattern).leaders.on(x.device))
        differences = pick(x, pattern.columns.on(x.device)) - pick(level, pattern.rows.on(x.device))
        return torch.addcmul(
            pattern.row_sums(weight * differences), pattern.row_sums(weight), level
        )


LAPLACIAN = Laplacian()
NAMED = {"laplacian": LAPLACIAN, "squared": Squared(), "normalized": Normalized()}
