"""Small problems on which a general solver can be far slower than the obvious tool."""

from dataclasses import replace

import numpy as np
from numpy.random import default_rng
from scipy import sparse

from benchmarks import field, workloads
from benchmarks.work import Work


def line_integrals(lines: int = 60, side: int = 48) -> Work:
    """An image seen along a few random lines: a sparse A with far fewer rows than columns."""
    rng = default_rng(0)
    u, v = (c.ravel() - (side - 1) / 2 for c in np.indices((side, side)))
    angle, offset = rng.uniform(0, np.pi, (lines, 1)), side * rng.uniform(-0.4, 0.4, (lines, 1))
    A = sparse.csr_array((1 - abs(u * np.cos(angle) + v * np.sin(angle) - offset)).clip(0))
    b = A @ field.blobs(rng, side, side).ravel()
    b += 0.01 * b.std() * rng.standard_normal(lines)
    return field.on(field.lattice(side, side), A, b, alpha=1e-4)


def decay_spectra(alpha: float, count: int = 300) -> Work:
    """120 decay times from 32 echoes, with next to no smoothing."""
    A, b = field.decays(default_rng(0), count, 120)
    return field.on(field.lattice(120), A, b, alpha=alpha, singular=True)


def unmixed_path(n: int = 2000) -> Work:
    """Two classes spread from the ends of a path, as an unmixing with E = I."""
    Y = np.zeros((n, 2))
    Y[[0, -1]] = np.eye(2)
    return field.on(field.lattice(n), np.eye(2), Y, weights=Y.sum(1), unmixing=True)


def small_super_resolution() -> Work:
    """A training step on 4 images of 64 × 64."""
    return field.super_resolution(default_rng(0), 1 / 16, count=4)


def all_resistances(rows: int = 10, cols: int = 15) -> Work:
    """Every pair of nodes of a grid with uneven weights."""
    edges, pairs = field.lattice(rows, cols), np.stack(np.triu_indices(rows * cols, 1))
    weight = default_rng(0).uniform(0.5, 2, edges.shape[1])
    return field.on(edges, None, np.empty(0), edge_weight=weight, pairs=pairs)


def unit_weights(n: int = 200, rows: int = 1024) -> Work:
    """The paper's instances with a weight of 1 on each reading, as a table with no blanks gives."""
    work = workloads.paper("grid2d", n, rows)
    return replace(work, weights=np.ones_like(work.b))
