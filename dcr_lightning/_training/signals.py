"""Putting off Lightning's signal handlers until all the ranks can run them together.

Its handlers for SLURM's requeue signal and for SIGTERM talk to the other ranks. A signal finds
each rank at another place, so their messages would cross those of the step.
"""

import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.trainer.connectors.signal_connector import _HandlersCompose


@dataclass
class _Deferred:
    handler: Callable[..., Any]
    received: bool = False

    def __call__(self, *_: Any) -> None:
        self.received = True


_deferred: dict[int, _Deferred] = {}


def defer() -> None:
    """Only note the signals that a running trainer handles. It restores the old ones at its end."""
    if threading.current_thread() is threading.main_thread():
        for number in signal.valid_signals():
            if isinstance(handler := signal.getsignal(number), _HandlersCompose):
                _deferred[number] = _Deferred(handler)
                signal.signal(number, _deferred[number])


def pending() -> set[int]:
    return {n for n, held in _deferred.items() if held.received and signal.getsignal(n) is held}


def handle(numbers: set[int]) -> None:
    """Run the handlers, whether or not this process is one that got the signal."""
    for number in sorted(numbers & _deferred.keys()):
        _deferred[number].handler(number, None)
        _deferred[number].received = False
