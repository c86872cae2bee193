import pytest

from dcr_lightning._linalg import compiled


@pytest.fixture(params=["compiled", "plain torch"])
def either_way(request, monkeypatch):
    """Run a test as it is, and again by the route that other devices take."""
    if request.param == "plain torch":
        monkeypatch.setattr(compiled, "_DEVICES", ())
