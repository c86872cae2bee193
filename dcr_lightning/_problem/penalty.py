"""The smoothing term ½ xᵀPx, as a function of a graph's weights."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from dcr_lightning._graph import Topology


class Coupling(NamedTuple):
    """L + diag(excess), for the Laplacian L of a graph whose weights may have either sign.

    Every sparse symmetric matrix has this form, and it is all that the methods know of a penalty.
    """

    topology: Topology
    weight: Tensor
    excess: Tensor | None = None


class Penalty(ABC):
    """Signals are (..., n) and weights (..., E). All of it is differentiable in both."""

    @abstractmethod
    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        """Px."""

    @abstractmethod
    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        """xᵀPx, as a sum of squares."""

    @abstractmethod
    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        """P."""


class Laplacian(Penalty):
    """P = L."""

    def product(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, x)

    def energy(self, topology: Topology, weight: Tensor, x: Tensor) -> Tensor:
        return topology.energy(weight, x)

    def coupling(self, topology: Topology, weight: Tensor) -> Coupling:
        return Coupling(topology, weight)


LAPLACIAN = Laplacian()
