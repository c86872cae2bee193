"""How much work `elimination` may spend on one instance, in estimated nanoseconds."""

from collections.abc import Iterator
from contextlib import contextmanager

from dcr_lightning._linalg.elimination import LONGEST
from dcr_lightning._solver.stack import BeyondError

_GLANCE = 2e9
"""For each route, on an x that may well be open, and that counts as converged as it is."""
_BRIEF = 3e8
"""For an x that a face has shown to be open. The answer of the other methods is likely as good."""
_NEEDED = 6e10
"""For an x that may well be wrong: the inputs seem to fix it, or another has a lower f."""


class Allowance:
    """An instance is `at_stake` if it would otherwise be refused. `steps` counts faces."""

    def __init__(self, at_stake: bool, steps: int) -> None:
        self.at_stake, self.steps, self.left = at_stake, steps, LONGEST if at_stake else _GLANCE
        self._begun = self._cut_short = False
        self.is_short = not at_stake
        """Whether there is more time to `grant`."""

    def spend(self, cost: float) -> None:
        """On a face."""
        if cost > self.left or not self.steps:
            self._cut_short = self._begun
            raise BeyondError
        self.left, self.steps, self._begun = self.left - cost, self.steps - 1, True

    @contextmanager
    def apart(self, needed: bool) -> Iterator[None]:
        """For a route that takes nothing from the others' time."""
        before = self.left, self._begun, self._cut_short
        self.left = max(self.left, _NEEDED if needed else _GLANCE)
        try:
            yield
        finally:
            self.left, self._begun, self._cut_short = before

    def renew(self) -> None:
        """For the next route. If the last one ran out of time, none of its faces left x open."""
        self.grant(needed=self._cut_short)

    def grant(self, needed: bool) -> None:
        if not self.at_stake:
            self.left, self.is_short = _NEEDED if needed else _GLANCE, not needed

    def shorten(self) -> None:
        self.left = min(self.left, _BRIEF)
