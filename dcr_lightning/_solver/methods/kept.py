"""Factors for the methods that build them one instance at a time."""

from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

from dcr_lightning._solver.methods.base import Request

Factor = TypeVar("Factor")
Build = Callable[[int, Tensor, Tensor | None], Factor]
"""From an instance's number, its face and its shift."""


class KeptFactors(Generic[Factor]):
    """Each instance's last factor. It serves until over `slack` of the nodes have changed sides.

    A predictor and its corrector share one, because they pass the same tensor as their shift.
    """

    def __init__(self, slack: float = 0.0) -> None:
        self._slack = slack
        self._kept: dict[int, tuple[Tensor, Tensor | None, Factor]] = {}

    def of(self, request: Request, rows: list[int], build: Build[Factor]) -> list[Factor]:
        """The factors for a request, whose instances are `rows`."""
        shift = request.shift
        for place, (row, free) in enumerate(zip(rows, request.free, strict=True)):
            if not self._serves(row, free, shift):
                self._kept.pop(row, None)  # Free it before its successor is built.
                own_shift = None if shift is None else shift[place]
                self._kept[row] = free.clone(), shift, build(row, free, own_shift)
        return [self._kept[row][2] for row in rows]

    def _serves(self, row: int, free: Tensor, shift: Tensor | None) -> bool:
        if row not in self._kept or self._kept[row][1] is not shift:
            return False
        return bool((self._kept[row][0] ^ free).count_nonzero() <= self._slack * len(free))
