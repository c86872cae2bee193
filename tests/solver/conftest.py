import pytest

from dcr_lightning._linalg import compiled
from dcr_lightning._solver import allowance
from dcr_lightning._solver.methods import elimination


@pytest.fixture(params=["compiled", "plain torch"])
def either_way(request, monkeypatch):
    """Run a test as it is, and again by the route that other devices take."""
    if request.param == "plain torch":
        monkeypatch.setattr(compiled, "_DEVICES", ())


@pytest.fixture(params=["long numbers first", "float64 first"])
def either_precision(request, monkeypatch):
    """The second is the order for all but small problems."""
    if request.param == "float64 first":
        monkeypatch.setattr(elimination, "_CHEAP", 0)


@pytest.fixture
def no_elimination(monkeypatch):
    for name in ("_GLANCE", "_NEEDED", "LONGEST"):
        monkeypatch.setattr(allowance, name, 0)
