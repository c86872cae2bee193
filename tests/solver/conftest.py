import pytest

from dcr_lightning._linalg import cg, compiled
from dcr_lightning._solver import allowance
from dcr_lightning._solver.methods import descent, elimination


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


@pytest.fixture
def iterations(monkeypatch):
    """Those of each run of conjugate gradients."""
    used, solve = [], cg.conjugate_gradient
    monkeypatch.setattr(
        descent, "conjugate_gradient", lambda *v: used.append((r := solve(*v))[2]) or r
    )
    return used
