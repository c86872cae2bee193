"""A sparse H on the CPU: a sparse Cholesky factor on each face, for planar-like graphs.

With Ã = √W A, the factor is of the quasi-definite matrix [[αP, Ãᵀ], [Ã, −I]], whose first block of
unknowns is H⁻¹r. So AᵀA is never formed, and a row of A that crosses the graph costs one row of
the factor. One ordering serves every face, instance and training step.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg import bundles
from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._linalg.face_factor import SparseFactor
from dcr_lightning._linalg.threads import for_each
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Sparse
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._sparse import Multiplier, pick

Key = tuple[int, bytes]
"""An instance that has the H, and a face."""


class SparseCholesky(Descent):
    name = "sparse-cholesky"
    exact = True

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        pairs, self._entries, self._diagonal, self._least = _assembled(quadratic)
        adjacency = quadratic.coupling.topology.adjacency
        self._faces = adjacency.ordering(pairs, self._diagonal.shape[1]).faces
        self._factors: dict[Key, tuple[SparseFactor, int]] = {}
        """Each with its place in the bundle, if the factor is one."""

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        entries = 40 * quadratic.design.shape[1] + 4 * quadratic.design.values.shape[-1]
        return max(1, 2 * MAX_ENTRIES // entries)

    def product(self, v: Tensor) -> Tensor:
        return self.quadratic.coupled(v) + self._gram(v)

    @cached_property
    def _gram(self) -> Multiplier:
        return self.quadratic.design.gram_multiplier(self.quadratic.weights)

    def newton_step(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        """λ enters at the rows of A. At the nodes it would lose digits wherever αP is small."""
        design, weights = self.quadratic.design, self.quadratic.weights
        if self._diagonal.shape[1] == design.shape[1]:
            return self._inverse(-gradient)
        misfit = (lam / weights.sqrt()).where(weights > 0, 0)
        sides = torch.cat([design.adjoint(lam) - gradient, -misfit], dim=1)
        return self._inverse(sides)[:, : design.shape[1]]

    def preconditioner(self, free: Tensor) -> Multiplier:
        """Instances with the same H and face share a factor, and keep it while those last."""
        faces, users = host(free), dict[Key, list[int]]()
        for row, face in enumerate(faces):
            own = 0 if self.quadratic.shares_hessian else row
            users.setdefault((own, face.tobytes()), []).append(row)
        self._factors = factors = {key: self._factors[key] for key in users.keys() & self._factors}

        def factorize(keys: list[Key]) -> None:
            factor = self._factor([own for own, _ in keys], faces[users[keys[0]][0]])
            factors.update({key: (factor, place) for place, key in enumerate(keys)})

        for_each(factorize, _bundled(key for key in users if key not in factors))
        tasks = dict[int, tuple[SparseFactor, dict[int, int]]]()
        for key, (factor, place) in factors.items():
            tasks.setdefault(id(factor), (factor, {}))[1].update(dict.fromkeys(users[key], place))

        def precondition(r: Tensor) -> Tensor:
            sides = r.numpy().copy()
            sides[:, : faces.shape[1]] *= faces
            for_each(lambda task: _solve(*task, sides), tasks.values())
            return torch.from_numpy(sides)

        return precondition

    def _factor(self, rows: list[int], free: Array) -> SparseFactor:
        def chosen(part: Array) -> Array:
            own = [part[row % len(part)] for row in rows]
            return np.stack((own * 2)[: bundles.SIZE], axis=1) if len(own) > 1 else own[0]

        entries, diagonal, least = map(chosen, (self._entries, self._diagonal, self._least))
        inside = np.concatenate([free, np.ones(len(diagonal) - len(free), bool)])
        return self._faces.factor(entries, diagonal, inside, least)


def _bundled(keys: Iterable[Key]) -> Iterator[list[Key]]:
    """Matrices on one face go together. Two gain nothing over two threads."""
    by_face = dict[bytes, list[Key]]()
    for key in keys:
        by_face.setdefault(key[1], []).append(key)
    for alike in by_face.values():
        for start in range(0, len(alike), bundles.SIZE):
            part = alike[start : start + bundles.SIZE]
            yield from [part] if len(part) > 2 else ([key] for key in part)


def _solve(factor: SparseFactor, places: dict[int, int], sides: Array) -> None:
    """Overwrite the rows of `sides` that have a place in the factor."""
    if factor.pivots.ndim == 1:
        factor.solve(sides, np.array(list(places)))
        return
    bundle = np.zeros((1, sides.shape[1], bundles.SIZE))
    for row, place in places.items():
        bundle[0, :, place] = sides[row]
    factor.solve(bundle, np.zeros(1, np.int64))
    for row, place in places.items():
        sides[row] = bundle[0, :, place]


def _assembled(quadratic: Quadratic) -> tuple[Array, ...]:
    """The places (2, P) off the diagonal; and each H's entries, diagonal and least pivots."""
    (topology, weight, _), design = quadratic.coupling, quadratic.design
    (m, n), k = design.shape, design.channels
    pairs, entries = [topology.edges.array], [-weight]
    # A pivot of 0 would end the factorisation, where a tiny one only costs CG an iteration.
    diagonal = [quadratic.graph_diagonal + quadratic.data_diagonal]
    least = [1e-14 * quadratic.scale.square()]
    if isinstance(design, Mixing):
        grams, mass = (part.numpy() for part in quadratic.node_grams)
        # Orthogonal columns of E get no entry, and so make no fill.
        tied = np.array(np.triu(grams.reshape(-1, k, k).any(0), 1).nonzero())
        across = k * pairs[0][:, None] + np.arange(k)[:, None]
        pairs = [places.reshape(2, -1) for places in (across, tied[..., None] + np.arange(0, n, k))]
        within = torch.from_numpy(grams[..., *tied] * mass[..., None])
        entries = [*entries * k, within.mT.flatten(-2)]
    elif not design.has_diagonal_gram:
        if isinstance(design := design.thinned, Sparse):
            rows, columns, values = (
                design.pattern.rows.array,
                design.pattern.columns.array,
                design.values,
            )
        else:
            (rows, columns), values = divmod(np.arange(m * n), n), design.dense().flatten(-2)
        pairs.append(np.stack([columns, n + rows]))
        entries.append(pick(quadratic.weights.sqrt(), torch.from_numpy(rows)) * values)
        # αP alone is singular. This floor balances its own error against the rounding it prevents.
        # The last pivot stands for its whole component, even at a node that A hardly reads.
        graph, data = quadratic.graph_diagonal, quadratic.data_diagonal
        data = data.maximum(data.mean(-1, keepdim=True).minimum(1e4 * graph))
        diagonal = [graph, -weight.new_ones(m)]
        least = [least[0] + 1e-10 * data, weight.new_full((m,), -torch.inf)]
    return np.concatenate(pairs, axis=1), *map(_side_by_side, (entries, diagonal, least))


def _side_by_side(parts: list[Tensor]) -> Array:
    count = max(len(part) if part.ndim > 1 else 1 for part in parts)
    return host(torch.cat([part.expand(count, -1) for part in parts], dim=1))
