"""What the driver asks of a linear solver."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic
from dcr_lightning._tensors import Rows, select_rows


class Request(NamedTuple):
    """Minimise gᵀd + ½ dᵀ(H + diag(shift))d over d = move + (a direction within the face).

    Each tensor has a row for each instance in `rows`. An iterative method may stop once the
    model's gradient within the face, divided by the problem's `scale`, has a norm below `goal`
    or has shrunk by the factor `forcing`.
    """

    rows: Rows
    free: Tensor
    gradient: Tensor
    goal: Tensor
    forcing: Tensor | float = 0.0
    move: Tensor | None = None
    shift: Tensor | None = None


class Step(NamedTuple):
    change: Tensor
    """d."""
    gradient: Tensor
    """The model's gradient at d, by recurrence: as accurate as the method, and no more."""
    solved: Tensor
    """False where the method does not suit the instance: too slow, or H singular on the face."""


class Method(ABC):
    """Solves Newton systems for the instances of one flattened problem."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether a step ignores `goal` and `forcing`, and solves to ten digits or more."""
    rough: ClassVar[bool] = False
    """Whether rounding alone may stall its steps, so that a stall is no sign of a cycle."""
    precision: float = 0.0
    """The factor by which a residual can fall before the recurrence for it is mere rounding."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic

    def first_face(self, rows: Rows, x: Tensor, gradient: Tensor, default: Tensor) -> Tensor:
        """A cheap guess of each solution's face; `default` where the method has none."""
        return default

    def subset(self, rows: Tensor) -> Tensor | None:
        """`rows` as a request takes them: None if they are all of the method's instances."""
        return None if len(rows) == len(self.quadratic.b) else rows

    def numbered(self, request: Request) -> Tensor:
        """The instances of a request as indices, also where it is for all of them."""
        everyone = torch.arange(len(self.quadratic.b), device=request.free.device)
        return select_rows(everyone, request.rows, 0)

    @abstractmethod
    def step(self, request: Request) -> Step: ...
