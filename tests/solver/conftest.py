import pytest

from dcr_lightning._solver import run


@pytest.fixture(params=["shortcut", "driver"])
def either_way(request, monkeypatch):
    """Run a test as it is, and again with small problems sent through the driver."""
    if request.param == "driver":
        monkeypatch.setattr(run, "solve_small", lambda *_: None)
