"""How much work `elimination` may spend on one instance, in estimated nanoseconds."""

from dcr_lightning._linalg.elimination import LONGEST
from dcr_lightning._solver.stack import BeyondError

_GLANCE = 2e9
"""For each route, on an x that may well be open, and that counts as converged as it is."""
_FIXED = 6e10
"""For an x that the inputs seem to fix, and that may well be wrong."""


class Allowance:
    """An instance is `at_stake` if it would otherwise be refused. `steps` counts faces."""

    def __init__(self, at_stake: bool, steps: int) -> None:
        self.at_stake, self.steps, self.left = at_stake, steps, LONGEST if at_stake else _GLANCE
        self._begun = self._cut_short = False

    def spend(self, cost: float) -> None:
        """On a face."""
        if cost > self.left or not self.steps:
            self._cut_short = self._begun
            raise BeyondError
        self.left, self.steps, self._begun = self.left - cost, self.steps - 1, True

    def renew(self) -> None:
        """For the next route. If the last one ran out of time, none of its faces left x open."""
        self.grant(fixed=self._cut_short)

    def grant(self, fixed: bool) -> None:
        if not self.at_stake:
            self.left = _FIXED if fixed else _GLANCE
