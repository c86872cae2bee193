"""The matrix that `sparse-cholesky` factors, as arrays on the host.

With Ã = √W A, it is the quasi-definite [[αP, Ãᵀ], [Ã, −I]], whose first block of unknowns is H⁻¹r.
So AᵀA is never formed, and a row of A that crosses the graph costs one row of the factor. A dense A
is kept apart, as a border. One that ties no two nodes together goes into the first block.
"""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Sparse
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._solver.costs import is_local
from dcr_lightning._sparse import pick


def assembled(quadratic: Quadratic) -> tuple[Array, ...]:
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
        # αP alone is singular. This floor balances its own error against the rounding it prevents.
        # The last pivot stands for its whole component, even at a node that A hardly reads.
        graph, data = quadratic.graph_diagonal, quadratic.data_diagonal
        data = data.maximum(data.mean(-1, keepdim=True).minimum(1e4 * graph))
        diagonal, least = [graph], [least[0] + 1e-10 * data]
        if isinstance(design := design.thinned, Sparse):
            rows, columns = design.pattern.rows.array, design.pattern.columns.array
            pairs.append(np.stack([columns, n + rows]))
            entries.append(pick(quadratic.weights.sqrt(), torch.from_numpy(rows)) * design.values)
            diagonal.append(-weight.new_ones(m))
            least.append(weight.new_full((m,), -torch.inf))
    return np.concatenate(pairs, axis=1), *map(_side_by_side, (entries, diagonal, least))


def is_bordered(quadratic: Quadratic) -> bool:
    return not is_local(quadratic) and not isinstance(quadratic.design.thinned, Sparse)


def border(quadratic: Quadratic) -> tuple[Array, Array] | None:
    """For each H, the transpose of a dense A and the roots of its weights."""
    if not is_bordered(quadratic):
        return None
    columns, roots = host(quadratic.design.dense().mT), _side_by_side([quadratic.weights.sqrt()])
    return columns[None] if columns.ndim == 2 else columns, roots


def _side_by_side(parts: list[Tensor]) -> Array:
    count = max(len(part) if part.ndim > 1 else 1 for part in parts)
    return host(torch.cat([part.expand(count, -1) for part in parts], dim=1))
