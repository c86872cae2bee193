"""What some work would cost on a real device, in events that do not depend on its speed."""

import traceback
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

_open = []


@dataclass(eq=False)
class Counts:
    sites: Counter = field(default_factory=Counter)
    """The waits, by the library's line and the cause."""
    operations: Counter = field(default_factory=Counter)
    """The kernels, by name."""

    @property
    def waits(self):
        """How often the host waited for the device: a lower bound on a real one's."""
        return self.sites.total()

    @property
    def kernels(self):
        return self.operations.total()


@contextmanager
def counted():
    """Yield the `Counts` of the block."""
    _open.append(counts := Counts())
    try:
        yield counts
    finally:
        _open.remove(counts)


def wait(cause):
    for counts in _open:
        counts.sites[f"{_site()} {cause}"] += 1


def launch(name):
    for counts in _open:
        counts.operations[name] += 1


def _site():
    for frame, line in traceback.walk_stack(None):
        if (module := frame.f_globals.get("__name__", "")).startswith("dcr_lightning."):
            return f"{module.removeprefix('dcr_lightning.')}:{line}"
    return "outside"
