"""Laplacian-regularized nonnegative least squares.

    minimise  ½ Σᵢ wᵢ (Ax − b)ᵢ²  +  (α/2) xᵀLx  +  l1 · Σx      subject to x ≥ 0

The names in ``__all__`` are the public interface. Modules that start with an underscore are
private. Each name is imported on first use, so `solve` does not wait for Lightning or CVXPY.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcr_lightning import metrics as metrics
    from dcr_lightning._graph import Graph as Graph
    from dcr_lightning._layers import LaplacianNNLS as LaplacianNNLS
    from dcr_lightning._layers import LaplacianUnmixing as LaplacianUnmixing
    from dcr_lightning._problem import ConvergenceError as ConvergenceError
    from dcr_lightning._problem import Operator as Operator
    from dcr_lightning._problem import Problem as Problem
    from dcr_lightning._problem import Solution as Solution
    from dcr_lightning._pseudoinverse import PseudoinverseLayer as PseudoinverseLayer
    from dcr_lightning._pseudoinverse import apply_pseudoinverse as apply_pseudoinverse
    from dcr_lightning._pseudoinverse import effective_resistance as effective_resistance
    from dcr_lightning._reference import CvxpyReference as CvxpyReference
    from dcr_lightning._solver import select_alpha as select_alpha
    from dcr_lightning._solver import solve as solve
    from dcr_lightning._solver import unmix as unmix
    from dcr_lightning._training import DualReconstruction as DualReconstruction
    from dcr_lightning._training import FileData as FileData
    from dcr_lightning._training import SyntheticData as SyntheticData
    from dcr_lightning._training import envelope_loss as envelope_loss
    from dcr_lightning._training import reconstruct as reconstruct

_HOMES = {
    "ConvergenceError": "_problem",
    "CvxpyReference": "_reference",
    "DualReconstruction": "_training",
    "FileData": "_training",
    "Graph": "_graph",
    "LaplacianNNLS": "_layers",
    "LaplacianUnmixing": "_layers",
    "Operator": "_problem",
    "Problem": "_problem",
    "PseudoinverseLayer": "_pseudoinverse",
    "Solution": "_problem",
    "SyntheticData": "_training",
    "apply_pseudoinverse": "_pseudoinverse",
    "effective_resistance": "_pseudoinverse",
    "envelope_loss": "_training",
    "metrics": "metrics",
    "reconstruct": "_training",
    "select_alpha": "_solver",
    "solve": "_solver",
    "unmix": "_solver",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = home if _HOMES[name] == name else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
