"""Phase 1: the pseudoinverse L† of a graph's Laplacian, learned or exact."""

from dcr_lightning._pseudoinverse.functional import apply_pseudoinverse, effective_resistance
from dcr_lightning._pseudoinverse.layer import PseudoinverseLayer

__all__ = ["PseudoinverseLayer", "apply_pseudoinverse", "effective_resistance"]
