"""A "cuda" or "mps" device for torch's CPU build, which computes and keeps the real one's rules.

docs/devices.md says what it can show. It changes a process for good, so it lives in another:

    @simulated("cuda", "mps")
    def test_a_solve_seldom_waits(device):
        with counted() as counts:
            dcr.solve(None, torch.ones(9, device=device), graph)
        assert counts.waits <= 40, counts.sites

`run("cuda", function, *args)` returns a function's result from there, and
``python -m tests.devices.simulator cuda script.py`` runs a script.
"""

from functools import wraps
from importlib import import_module

import pytest

from tests.devices.simulator.build import obstacle
from tests.devices.simulator.counts import counted
from tests.devices.simulator.processes import ranks, run

__all__ = ["counted", "obstacle", "ranks", "run", "simulated", "skip_if_unavailable"]


def skip_if_unavailable():
    if reason := obstacle():
        pytest.skip(reason)


def simulated(*kinds):
    """Run a test with each of the `kinds` as its argument `device`. The others must pickle."""

    def decorate(test):
        @pytest.mark.parametrize("device", kinds)
        @wraps(test)
        def elsewhere(**arguments):
            skip_if_unavailable()
            run(arguments["device"], _call, test.__module__, test.__name__, arguments)

        return elsewhere

    return decorate


def _call(module, name, arguments):
    getattr(import_module(module), name).__wrapped__(**arguments)
