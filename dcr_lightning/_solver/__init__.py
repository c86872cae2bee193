"""The Newton driver, its linear solvers and its derivative."""

from dcr_lightning._solver.driver import minimize
from dcr_lightning._solver.matrix import unmix
from dcr_lightning._solver.vector import solve

__all__ = ["minimize", "solve", "unmix"]
