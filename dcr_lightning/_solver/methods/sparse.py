"""A sparse H on the CPU: a sparse Cholesky factor on each face, for planar-like graphs.

One ordering serves every face, instance and training step.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg import bundles
from dcr_lightning._linalg.border import BorderedFactor
from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._linalg.face_factor import FaceFactors, SparseFactor
from dcr_lightning._linalg.threads import for_each
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.costs import is_local
from dcr_lightning._solver.methods.assembly import assembled, border, is_bordered
from dcr_lightning._solver.methods.barrier import central_guess
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.methods.descent import Descent, Jams
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import flags

Key = tuple[int, bytes]
"""An instance that has the H, and a face."""
Factor = SparseFactor | BorderedFactor

_JAMMED = 20
"""So many short steps have cost about as much as the central path will."""


class SparseCholesky(Descent):
    name = "sparse-cholesky"
    exact = True

    def __init__(self, quadratic: Quadratic, budget: int = 2**62) -> None:
        super().__init__(quadratic, budget)
        pairs, entries, self._diagonal, self._least = assembled(quadratic)
        self._faces, self._entries = self._structure(pairs, entries)
        self._border = border(quadratic)
        self._shared = quadratic.shares_hessian
        self._factors: dict[Key, tuple[Factor, int]] = {}
        """Each with its place in the bundle, if the factor is one."""

    def _structure(self, pairs: Array, entries: Array) -> tuple[FaceFactors, Array]:
        """What makes the factors, and the entries off the diagonal that they take."""
        topology, size = self.quadratic.coupling.topology, self._diagonal.shape[1]
        ordering = topology.adjacency.ordering(pairs, size)
        if size == self.quadratic.design.shape[1]:
            return ordering.faces, entries
        return ordering.faces_with_rows(topology.labels.array, topology.adjacency.depth), entries

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        design, (m, n) = quadratic.design, quadratic.design.shape
        entries = 40 * n + (m * (n + m) if is_bordered(quadratic) else 4 * design.values.shape[-1])
        return max(1, 2 * MAX_ENTRIES // entries)

    def product(self, v: Tensor) -> Tensor:
        return self.quadratic.coupled(v) + self._gram(v)

    @cached_property
    def _gram(self) -> Multiplier:
        return self.quadratic.design.gram_multiplier(self.quadratic.weights)

    def newton_step(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        """λ enters at the rows of A. At the nodes it would lose digits wherever αP is small."""
        design, weights = self.quadratic.design, self.quadratic.weights
        if is_local(self.quadratic):
            return self._inverse(-gradient)
        misfit = (lam / weights.sqrt()).where(weights > 0, 0)
        sides = torch.cat([design.adjoint(lam) - gradient, -misfit], dim=1)
        return self._inverse(sides)[:, : design.shape[1]]

    def preconditioner(self, free: Tensor) -> Multiplier:
        """Instances with the same H and face share a factor, and keep it while those last."""
        faces, users = host(free), dict[Key, list[int]]()
        for row, face in enumerate(faces):
            own = 0 if self._shared else row
            users.setdefault((own, face.tobytes()), []).append(row)
        self._factors = factors = {key: self._factors[key] for key in users.keys() & self._factors}

        def factorize(keys: list[Key]) -> None:
            factor = self._factor([own for own, _ in keys], faces[users[keys[0]][0]])
            factors.update({key: (factor, place) for place, key in enumerate(keys)})

        size = bundles.SIZE if self._border is None else 1
        for_each(factorize, _bundled((key for key in users if key not in factors), size))
        tasks = dict[int, tuple[Factor, dict[int, int]]]()
        for key, (factor, place) in factors.items():
            tasks.setdefault(id(factor), (factor, {}))[1].update(dict.fromkeys(users[key], place))

        def precondition(r: Tensor) -> Tensor:
            sides = r.numpy().copy()
            sides[:, : faces.shape[1]] *= faces
            for_each(lambda task: _solve(*task, sides), tasks.values())
            return torch.from_numpy(sides)

        return precondition

    def detour(
        self, jams: Jams, x: Tensor, gradient: Tensor, free: Tensor, goal: Tensor, running: Array
    ) -> Tensor | None:
        """Exchanges after the first short step, and later again from the central path."""
        if jams.count not in (1, _JAMMED):
            return None
        if jams.count == _JAMMED:
            x, gradient, free = self._central(x, gradient, free, running)
        return self.exchange(x, gradient, free, goal, running)

    def _central(
        self, x: Tensor, gradient: Tensor, free: Tensor, running: Array
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same three at the end of the central path."""
        given = self.product, self._shifted, self.movable(x, running), x, gradient
        guess, face = central_guess(self.quadratic, *given)
        return guess, gradient + self.product(guess - x), face.where(flags(running, x), free)

    def _shifted(self, free: Tensor, shift: Tensor) -> Multiplier:
        own, extra = copy(self), self._diagonal.shape[1] - shift.shape[1]
        own._diagonal = self._diagonal + np.pad(host(shift), ((0, 0), (0, extra)))
        own._factors, own._shared = {}, False
        return own.preconditioner(free)

    def _factor(self, rows: list[int], free: Array) -> Factor:
        def chosen(part: Array) -> Array:
            own = [part[row % len(part)] for row in rows]
            return np.stack((own * 2)[: bundles.SIZE], axis=1) if len(own) > 1 else own[0]

        entries, diagonal, least = map(chosen, (self._entries, self._diagonal, self._least))
        inside = np.concatenate([free, np.ones(len(diagonal) - len(free), bool)])
        factor = self._faces.factor(entries, diagonal, inside, least)
        if self._border is None:
            return factor
        return BorderedFactor(factor, *map(chosen, self._border))


class Gamble(SparseCholesky):
    """For the chance that few bounds bind, where another method would find the faces sooner."""

    gambles = True


def _bundled(keys: Iterable[Key], size: int) -> Iterator[list[Key]]:
    """Matrices on one face go together. Two gain nothing over two threads."""
    by_face = dict[bytes, list[Key]]()
    for key in keys:
        by_face.setdefault(key[1], []).append(key)
    for alike in by_face.values():
        for start in range(0, len(alike), size):
            part = alike[start : start + size]
            yield from [part] if len(part) > 2 else ([key] for key in part)


def _solve(factor: Factor, places: dict[int, int], sides: Array) -> None:
    """Overwrite the rows of `sides` that have a place in the factor."""
    if isinstance(factor, BorderedFactor) or factor.pivots.ndim == 1:
        factor.solve(sides, np.array(list(places)))
        return
    bundle = np.zeros((1, sides.shape[1], bundles.SIZE))
    for row, place in places.items():
        bundle[0, :, place] = sides[row]
    factor.solve(bundle, np.zeros(1, np.int64))
    for row, place in places.items():
        sides[row] = bundle[0, :, place]
