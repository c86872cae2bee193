"""The seeded problems that are timed. To profile the library on one of them:

from benchmarks import ours, workloads
solve = ours.prepare(workloads.paper("grid2d", 2000))
solve()
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks.field import smooth_spectra
from benchmarks.work import Work
from dcr_lightning import Graph
from dcr_lightning._data.synthetic import Family, paper_instance


class MissingData(Exception):
    """A workload needs a data set that is not part of the project."""


def paper(topology: Family, n: int, instances: int = 1) -> Work:
    """The paper's instance: a Gaussian A with m = 1.5 n, and 10% sparse signals."""
    A, b, graph = paper_instance(topology, n, instances)
    return _on(graph, A=A.numpy(), b=b.numpy())


def layer(n: int, batch: int, shared: bool = True) -> Work:
    """Forward and backward on the paper's grid instances, with one A for all or one for each."""
    work = paper("grid2d", n, batch)
    if not shared:
        drawn = [paper_instance("grid2d", n, seed=seed) for seed in range(batch)]
        A, b = np.stack([A for A, _, _ in drawn]), np.stack([b[0] for _, b, _ in drawn])
        work = replace(work, A=A, b=b)
    return replace(work, incoming=np.random.default_rng(0).standard_normal((batch, n)))


def few_measurements(rows: int, cols: int, m: int = 50) -> Work:
    """m noisy Gaussian measurements of a smooth signal on a grid or, with one row, a chain."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, rows * cols))
    A /= np.linalg.norm(A, axis=0)
    b = A @ _hills(rows, cols) + 0.01 * rng.standard_normal(m)
    graph = Graph.grid(rows, cols, jitter=0.2)
    return _on(graph, A=A, b=b[None], alpha=0.01, pseudoinverse=True)


def deblurring(n: int, sigma: float = 5.0) -> Work:
    """The paper's kind of sparse signal on a chain, under a Gaussian blur and noise."""
    rng = np.random.default_rng(0)
    distance = np.subtract.outer(np.arange(n), np.arange(n)) / sigma
    # Cut where the kernel is 1e-14: subnormal numbers would slow every solver.
    A = np.where(abs(distance) <= 8, np.exp(-(distance**2) / 2), 0) / (sigma * np.sqrt(2 * np.pi))
    signal = rng.uniform(size=n) * (rng.uniform(size=n) < 0.1)
    b = A @ signal + 1e-3 * rng.standard_normal(n)
    return _on(Graph.chain(n), A=A, b=b[None], alpha=1e-6)


def inpainting(rows: int, cols: int, backward: bool = False) -> Work:
    """A noisy signal that is zero over whole regions, seen at 1% of a jittered grid's nodes."""
    rng, n = np.random.default_rng(0), rows * cols
    weights = np.zeros(n)
    weights[rng.choice(n, n // 100, replace=False)] = 1
    b = weights * (_hills(rows, cols) + 0.1 * rng.standard_normal(n))
    incoming = rng.standard_normal((1, n)) if backward else None
    graph = Graph.grid(rows, cols, jitter=0.2)
    return _on(graph, A=None, b=b[None], weights=weights, incoming=incoming)


def jasper_ridge(sum_to_one: bool) -> Work:
    """The 100 × 100 hyperspectral scene with 4 endmembers (Zhu, 2017), from DCR_DATA."""
    folder = Path(os.environ.get("DCR_DATA", ""), "jasper_ridge")
    if "DCR_DATA" not in os.environ or not folder.is_dir():
        raise MissingData("DCR_DATA does not name a folder that holds jasper_ridge")
    Y = scipy.io.loadmat(folder / "jasperRidge2_R198.mat")["Y"].T / 5000
    E = scipy.io.loadmat(folder / "Jasper_GT.mat")["M"]
    E, Y = np.ascontiguousarray(E), np.ascontiguousarray(Y)
    return _on(Graph.grid(100, 100), A=E, b=Y, alpha=0.1, unmixing=True, sum_to_one=sum_to_one)


def scene(side: int, endmembers: int = 6, bands: int = 198) -> Work:
    """A noisy square scene, mixed from smooth and strongly correlated spectra."""
    rng = np.random.default_rng(0)
    E = smooth_spectra(bands, endmembers)
    X = np.stack([_hills(side, side, phase) for phase in range(endmembers)], axis=1)
    Y = X @ E.T + 0.02 * rng.standard_normal((side * side, bands))
    return _on(Graph.grid(side, side), A=E, b=Y, alpha=0.1, unmixing=True)


def _hills(rows: int, cols: int, phase: float = 0.0) -> np.ndarray:
    """A smooth signal on a grid, zero on about half of it."""
    down, across = np.ogrid[0 : 1 : rows * 1j, 0 : 1 : cols * 1j]
    return (np.cos(2 * np.pi * down + phase) * np.sin(3 * np.pi * across + phase)).clip(0).ravel()


def _on(graph: Graph, **fields: Any) -> Work:
    return Work(graph.num_nodes, graph.edge_index.numpy(), graph.edge_weight.numpy(), **fields)
