"""`solve` and `unmix`: one driver, one judge, one plan, the methods, and the derivative."""

from dcr_lightning._solver.driver import minimize
from dcr_lightning._solver.selection import select_alpha
from dcr_lightning._solver.solve import solve
from dcr_lightning._solver.unmix import unmix

__all__ = ["minimize", "select_alpha", "solve", "unmix"]
