"""Several signals that lie side by side in an array (nodes, lanes), in vector registers.

LLVM vectorises only long loops, and keeps their sums in memory. With a few right-hand sides that
is no faster than taking them one by one. So a kernel goes through the lanes in runs,

    for run in runs(width, 0, x.shape[1]):
        x[i, run] += weight * x[j, run]

where ``x[i, run]`` is a bundle. It is compiled for each `width_of` the lanes that it meets.
"""

from typing import Any

from dcr_lightning._linalg.compiled import Intrinsic

WIDTH = 16
Width = tuple[int, ...]
"""Zeros. It is their number that counts, because numba knows that from the type."""
Run = Any
Bundle = Any
HALF, FULL = (0,) * (WIDTH // 2), (0,) * WIDTH


def width_of(lanes: int) -> Width:
    """Up to four lanes have a width of their own. `HALF` and `FULL` must be half filled."""
    return (0,) * lanes if lanes <= 4 else HALF if lanes <= len(HALF) else FULL


def whole_runs(lanes: int, count: int) -> list[int]:
    """The ends of `count` even shares of the lanes. Only the last may end within a run."""
    return [round(lanes * i / count / WIDTH) * WIDTH for i in range(count)] + [lanes]


@Intrinsic
def runs(_: Any, width: Any, first: Any, last: Any) -> tuple[Any, ...]:
    """The runs that cover the lanes from `first` to `last`."""
    from dcr_lightning._linalg.lane_type import runs_of

    return runs_of(width)


@Intrinsic
def zeros(_: Any, run: Any) -> tuple[Any, ...]:
    from dcr_lightning._linalg.lane_type import zeros_for

    return zeros_for(run)


@Intrinsic
def broadcast(_: Any, array: Any, row: Any, run: Any) -> tuple[Any, ...]:
    """``array[row, run]``, for an array that may have one lane for all."""
    from dcr_lightning._linalg.lane_type import broadcast_of

    return broadcast_of(array, run)
