"""Linear algebra that knows nothing of the nonnegativity constraint."""

from dcr_lightning._linalg.cg import conjugate_gradient
from dcr_lightning._linalg.laplacian import laplacian_solver

__all__ = ["conjugate_gradient", "laplacian_solver"]
