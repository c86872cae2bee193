"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.judge import Judge

MAX_ENTRIES = 2**26
"""The most entries in one stack of matrices. A larger batch goes in parts, and keeps no factor."""


class Method(ABC):
    """Proposes solutions for the instances of one flattened problem. It judges none of them.

    `running` marks the instances that an answer is wanted for.
    """

    name: ClassVar[str]
    narrows: ClassVar[bool] = False
    """Whether finished instances cost as much as the rest, so that it pays to build it anew."""
    exact: bool = False
    """Whether it works with the inverse of H on a face, rounding apart."""
    gain: ClassVar[float] = 1e-5
    """How far a correction should bring its residual down."""
    final: bool = True
    """Whether no later method is likely to certify an x that it cannot."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        """How many instances it can hold at once."""
        return len(quadratic.b)

    @abstractmethod
    def improve(self, judge: Judge, rows: Array, running: Array) -> tuple[Tensor, Array]:
        """Feasible points below the judge's best for `rows`, and which of them were cut short.

        Those get another round whatever they have gained.
        """

    @abstractmethod
    def solve_face(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        """u within the face with Hu = v there, until ‖(Hu − v) / scale‖ is below `goal`."""

    def estimate(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        """The same for a caller that checks u itself, so that a factor may skip its own check."""
        return self.solve_face(free, v, goal, running)

    def independent(self, free: Tensor, running: Array) -> Tensor:
        """The face less any columns that it finds to depend on the others."""
        return free

    def select(self, chosen: Array) -> Self | None:
        """The method for some of its instances, if that takes no new set-up."""
        return None

    @property
    def spent(self) -> bool:
        """Whether it has used up the work that the plan allowed it."""
        return False
