"""The Newton driver, its linear solvers and its derivative."""

from dcr_lightning._solver.driver import minimize
from dcr_lightning._solver.solve import solve
from dcr_lightning._solver.unmix import unmix

__all__ = ["minimize", "solve", "unmix"]
