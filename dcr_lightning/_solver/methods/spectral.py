"""Conjugate gradients, preconditioned by the P ≈ L† of Phase 1. One P serves every instance.

P/α alone would treat the smoothest modes as if no data held them. So the preconditioner is
T (αP† + sI)⁻¹ T, where s is how firmly the data and the fixed entries hold an average node, and the
diagonal T allows for each node's departure from that. It only chooses directions, so a poor P
costs iterations and cannot change the answer.
"""

import torch
from torch import Tensor

from dcr_lightning._linalg.multigrid import following
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._pseudoinverse.forms import Sparse
from dcr_lightning._pseudoinverse.spectrum import shifted_inverse, spectrum
from dcr_lightning._solver.methods.grounding import grounding, is_stiff
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._sparse import Multiplier


class Spectral(Krylov):
    name = "pseudoinverse-cg"

    def __init__(self, quadratic: Quadratic, layer: PseudoinverseLayer, budget: int = 200) -> None:
        """An accurate P seldom needs the `budget` of iterations, and a poor one then gives way."""
        super().__init__(quadratic, budget)
        self._spectrum = spectrum(layer._form(), quadratic.b)
        self._degree = quadratic.alpha * quadratic.topology.degrees(quadratic.edge_weight)
        self._ground = grounding(quadratic) + self._excess

    @staticmethod
    def suits(quadratic: Quadratic, layer: PseudoinverseLayer) -> bool:
        """Whether the graph needs a preconditioner, and the layer holds more than the graph."""
        if quadratic.penalty is not LAPLACIAN or isinstance(layer._form(), Sparse):
            return False
        return bool(
            ((quadratic.alpha[..., 0] > 0) & is_stiff(quadratic, grounding(quadratic))).all()
        )

    @property
    def block(self) -> int:
        return 1 if self.scale.is_cpu else 8

    def preconditioner(self, free: Tensor) -> Multiplier:
        degree, ground, alpha = self._degree, self._ground, self.quadratic.alpha
        share = following(degree, ground) * free
        held = torch.where(free, share * ground, degree).sum(-1, keepdim=True)
        least = torch.finfo(held.dtype).eps ** 2 * self.scale.square().mean(-1, keepdim=True)
        shift = (held / share.sum(-1, keepdim=True).clamp(min=1)).maximum(least)
        scaling = ((degree + shift) / (degree + ground)).nan_to_num_(0.0, 0.0).sqrt_() * free
        return lambda r: scaling * shifted_inverse(self._spectrum, alpha, shift, scaling * r)
