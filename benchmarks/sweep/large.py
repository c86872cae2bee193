"""Problems of up to 10,000 unknowns, at which each method is planned, with known answers."""

from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from numpy.random import Generator
from scipy import ndimage

import dcr_lightning as dcr
from benchmarks.field import blobs, lattice, nearest
from benchmarks.sweep import graphs, oracle
from benchmarks.sweep.verdict import Verdict, attempt

Drawn = tuple[dict[str, Any], np.ndarray]
"""The arguments, and the exact x."""


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    family = rng.choice([constant, constant, classes, quotient, planted])
    call, exact = family(rng)
    label = f"seed {seed}: {family.__name__}, {exact.shape}"
    solution = attempt(label, lambda: (dcr.unmix if "E" in call else dcr.solve)(**call))
    if isinstance(solution, Verdict):
        return solution
    x = solution.x.numpy()
    if family is classes:  # The maximum principle, and a constant as the sum.
        x = x.reshape(exact.size, 3) if "E" in call else x.T
        x = np.where(x.max(1) <= 1 + 1e-6, x.sum(1), np.inf)
    error = float(np.linalg.norm(x - exact) / np.linalg.norm(exact))
    return Verdict(label, solution.method, None, error <= 1e-6, error)


def constant(rng: Generator) -> Drawn:
    """b = A1 exactly, as the entries of A are dyadic. So x = 1 on any connected graph."""
    graph, kind = _graph(rng), rng.choice(["mask", "few", "pooled", "operator"])
    n, call = graph.num_nodes, {}
    if kind == "mask":
        A, b, call["weights"] = None, np.ones(n), _seeds(rng, n)
    elif kind == "few":
        A = rng.integers(64, size=(rng.integers(2, 30), n)) / 64
        b, call["weights"] = A.sum(1), 10 ** (rng.choice([0, 16]) * (np.arange(len(A)) < 1) * 1.0)
        if n < 1000 and rng.random() < 0.3 and np.ptp(graph.edge_weight.log10().numpy()) < 4:
            call["pseudoinverse"] = dcr.PseudoinverseLayer.exact(graph)
    else:
        A = scipy.sparse.csr_array((np.ones(n), (np.arange(n) // 4, np.arange(n))))
        b = A.sum(1)
        A = as_operator(A) if kind == "operator" else A
    return call | {"A": A, "b": b, "graph": graph, "alpha": 10 ** rng.uniform(-4, 2)}, np.ones(n)


def classes(rng: Generator) -> Drawn:
    """Three classes spread from seeds, by `solve` or by `unmix`."""
    graph = _graph(rng)
    n, common = graph.num_nodes, {"graph": graph, "alpha": 10 ** rng.uniform(-4, 2)}
    Y, seeds = np.eye(3)[rng.integers(3, size=n)], _seeds(rng, n)
    if rng.random() < 0.5:
        return common | {"A": None, "b": Y.T, "weights": seeds}, np.ones(n)
    sums = bool(rng.random() < 0.5)
    return common | {
        "E": np.eye(3),
        "Y": Y,
        "weights": seeds[:, None],
        "sum_to_one": sums,
    }, np.ones(n)


def quotient(rng: Generator) -> Drawn:
    """Grids joined by very weak edges move as wholes, so the oracle can solve for their levels."""
    count, side = int(rng.integers(3, 9)), int(rng.integers(8, 30))
    between, weak = graphs.draw(rng, "decades", count)
    weak, size = weak.clip(1e-250) * 1e-14, side**2
    inner = [lattice(side, side) + size * i for i in range(count)]
    edges = np.concatenate([*inner, size * between + rng.integers(size, size=between.shape)], 1)
    weight = np.r_[rng.uniform(0.5, 2, edges.shape[1] - len(weak)), weak]
    levels, seen = rng.uniform(0.1, 1, count), (np.arange(count) % 3 == 0) * 1.0
    upper = np.where(seen, np.inf, rng.choice([np.inf, 0.5]))
    whole = oracle.Small(np.eye(count), levels, seen, between, weak, 1.0, 0 * seen, upper)
    call = {"A": None, "b": levels.repeat(size), "graph": dcr.Graph.from_edges(edges, weight)}
    call |= {"weights": np.kron(seen, _seeds(rng, size)), "upper": upper.repeat(size)}
    return call, oracle.solved(whole, levels).x.repeat(size)


def planted(rng: Generator) -> Drawn:
    """b is chosen so that a given x, half of it zeros, meets the KKT conditions."""
    graph, alpha, l1 = _graph(rng), 10 ** rng.uniform(-4, 1), rng.choice([0, 0.1])
    n = graph.num_nodes
    x = rng.random(n) * (rng.random(n) < 0.5)
    pull = alpha * (graph.laplacian() @ torch.from_numpy(x)).numpy() + l1 - rng.random(n) * (x == 0)
    blur = scipy.sparse.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    b = blur @ x + scipy.sparse.linalg.spsolve(blur, pull)
    A = (blur, as_operator(blur), blur.toarray() if n < 1000 else blur)[rng.integers(3)]
    return {"A": A, "b": b, "graph": graph, "alpha": alpha, "l1": l1}, x


def _graph(rng: Generator) -> dcr.Graph:
    """An image, or near neighbours with a path through them, under a kernel of any width."""
    side = int(10 ** rng.uniform(1.2, 2 if rng.random() < 0.1 else 1.6))
    if rng.random() < 0.5:
        edges = lattice(side, side)
        noise = ndimage.gaussian_filter(rng.standard_normal((side, side)), rng.uniform(0, 2))
        points = (blobs(rng, side, side) + 0.1 * noise).reshape(-1, 1)
    else:
        points = rng.standard_normal((side**2, rng.choice([2, 6])))
        points = points[np.argsort(points[:, 0])]
        edges = np.unique(np.concatenate([nearest(points, 5), lattice(side**2)], axis=1), axis=1)
    squares = np.square(points[edges[0]] - points[edges[1]]).sum(1)
    decades = 10 ** rng.uniform(0, 2.47)
    return dcr.Graph.from_edges(edges, 10 ** (-decades * squares / squares.max()))


def _seeds(rng: Generator, n: int) -> np.ndarray:
    return 1.0 * (rng.permutation(n) < rng.choice([1, 6, n // 20]))


def as_operator(A: scipy.sparse.sparray | np.ndarray) -> dcr.Operator:
    def times(matrix: scipy.sparse.sparray | np.ndarray, rows: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(rows.numpy() @ matrix)

    return dcr.Operator(lambda x: times(A.T, x), lambda y: times(A, y), A.shape)
