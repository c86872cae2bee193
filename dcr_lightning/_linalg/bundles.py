"""Four numbers that a kernel treats as one, so that the same code works on four matrices at once.

A sparse factor spends its time on finding its way, and not on arithmetic. So four on one pattern
take little longer than one.
"""

from typing import Any

from dcr_lightning._linalg.compiled import Intrinsic

SIZE = 4
PANEL = 4
"""The columns of a factor that are made together. `face_factor` spells out all four."""
SINGLES = 16
"""The numbers in a bundle of float32, for work that is all arithmetic."""
DOUBLES = 8
"""Likewise of float64."""


@Intrinsic
def elements(_: Any, array: Any) -> tuple[Any, ...]:
    """A contiguous array (n,) as it is, or one (n, SIZE) as n bundles, with + − × / and max."""
    from dcr_lightning._linalg.bundle_type import view_of

    return view_of(array, SIZE if array.ndim > 1 else 1)


@Intrinsic
def panel_rows(_: Any, array: Any) -> tuple[Any, ...]:
    """Each `PANEL` of some `elements` as one bundle, which an element can multiply."""
    from dcr_lightning._linalg.bundle_type import view_of

    return view_of(array, PANEL * getattr(array.dtype, "size", 1))


@Intrinsic
def singles(_: Any, array: Any) -> tuple[Any, ...]:
    """A contiguous float32 array (n, SINGLES) as n bundles."""
    from dcr_lightning._linalg.bundle_type import view_of

    return view_of(array, SINGLES)


@Intrinsic
def doubles(_: Any, array: Any) -> tuple[Any, ...]:
    """A contiguous float64 array whose rows are whole bundles, as all of those in turn."""
    from dcr_lightning._linalg.bundle_type import view_of

    return view_of(array, DOUBLES)
