"""What became of one problem."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import dcr_lightning as dcr

_Result = TypeVar("_Result")
_CAUSES = {
    "weak cut": "a weak cut",
    "is heavy": "a heavy row",
    "outweighs": "α outweighs the data",
    "beyond the range": "squares beyond the range of float64",
}


class Verdict(NamedTuple):
    label: str
    method: str
    refusal: str | None
    """The cause that the library named, if it gave no answer."""
    right: bool = False
    error: float | None = None
    """The relative error of x, or None if the inputs do not fix x."""

    @property
    def converged(self) -> bool:
        return self.refusal is None


def attempt(label: str, solve: Callable[[], _Result]) -> _Result | Verdict:
    """The result, or the verdict on a refusal."""
    try:
        return solve()
    except (dcr.ConvergenceError, ValueError) as error:
        cause = next((name for words, name in _CAUSES.items() if words in str(error)), None)
        if cause is None and isinstance(error, ValueError):
            raise
        return Verdict(label, "none", cause or "no convergence")
