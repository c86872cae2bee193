"""`unmix` on simulated tissue, beside FlashDeconv's solver on the same problem and threads.

    python -m benchmarks.cell_types            # times and errors at 100,000 spots
    python -m benchmarks.cell_types --memory   # peak memory, up to a million spots

FlashDeconv is given what its own `fit` would give its solver: log-CPM counts scaled by its gene
weights, the graph of 6 nearest neighbours, its α and its l1. It keeps its default tolerance. Both
start from a sparse Y and the graph in their own form, which for us is a list of edges: building
the `Graph` is timed. We run at the loosest tolerance that is at least as accurate, and at our
default. An error is relative, to a solution whose KKT conditions are checked here in SciPy.

FlashDeconv asks for an older NumPy than it needs, so: pip install --no-deps flashdeconv
"""

import argparse
import multiprocessing
import pickle
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.linalg import norm
from threadpoolctl import threadpool_limits

import dcr_lightning as dcr
from benchmarks.cells import duration, megabytes, times
from benchmarks.scoring import error
from benchmarks.worker import _peak_bytes
from dcr_lightning._experiments.tables import markdown

GENES, TYPES, DENSITY, NEIGHBOURS = 2000, 12, 0.02, 6
TOLERANCES = [10.0**-power for power in range(2, 11)]
_BLOCK = 20_000


def tissue(spots: int, genes: int = GENES, density: float = DENSITY) -> tuple[Any, ...]:
    """Signatures (genes, types), Poisson counts (spots, genes) in float32, and places (spots, 2).

    Each type has markers of its own over a shared profile, and lives in smooth patches.
    """
    rng = np.random.default_rng(0)
    E = rng.gamma(2, size=(genes, 1)) * rng.lognormal(0, 0.5, (genes, TYPES))
    E *= 1 + 9 * (rng.random(E.shape) < 0.03)
    E /= E.sum(0)
    places = rng.random((spots, 2)) * np.sqrt(spots)
    waves, phases = rng.normal(0, 0.05, (2, 4 * TYPES)), rng.uniform(0, 7, 4 * TYPES)
    blocks = []
    for block in np.array_split(places, -(-spots // _BLOCK)):
        shares = np.exp(1.5 * np.sin(block @ waves + phases).reshape(-1, TYPES, 4).sum(-1))
        molecules = rng.poisson(1.04 * density * genes * shares / shares.sum(1, keepdims=True))
        rows = np.concatenate([np.repeat(np.arange(len(block)), own) for own in molecules.T])
        drawn = [rng.choice(genes, own.sum(), p=p) for own, p in zip(molecules.T, E.T, strict=True)]
        index = rows.astype(np.int32), np.concatenate(drawn).astype(np.int32)
        ones = np.ones(len(rows), np.float32)
        blocks.append(scipy.sparse.csr_array((ones, index), (len(block), genes)))
    return E, scipy.sparse.vstack(blocks, "csr"), places


def kkt_residual(E: np.ndarray, Y: Any, W: Any, alpha: float, l1: float, X: np.ndarray) -> float:
    linear, gram = Y @ E - l1, E.T @ E
    gradient = X @ gram + alpha * (scipy.sparse.csgraph.laplacian(W) @ X) - linear
    return float(norm(np.minimum(X * gram.diagonal(), gradient)) / norm(linear))


def race(spots: int, turns: int) -> list[dict[str, str]]:
    import numba
    from flashdeconv import FlashDeconv
    from flashdeconv.core.solver import bcd_solve

    numba.set_num_threads(torch.get_num_threads())
    signatures, counts, places = tissue(spots)
    model = FlashDeconv(max_iter=1).fit(scipy.sparse.csr_matrix(counts), signatures.T, places)
    E, Y, W = model.X_repr_.T, model.Y_repr_.tocsr().astype(np.float64), model.adjacency_
    edges = np.stack(scipy.sparse.triu(W, 1, "csr").nonzero())
    l1, lines = model.rho_sparsity * np.mean(np.sum(E**2, 0)), []
    for factor in 1, 100:
        alpha = factor * model.lambda_used_

        def ours(tol: float | None, alpha: float = alpha) -> np.ndarray:
            graph = dcr.Graph.from_edges(edges, num_nodes=spots)
            return dcr.unmix(E, Y, graph, alpha, l1=l1, tol=tol).x.numpy()

        def theirs(alpha: float = alpha) -> np.ndarray:
            with threadpool_limits(1, "blas"):  # Its threads call BLAS, which should add none.
                return bcd_solve(Y, E.T, W, alpha, model.rho_sparsity)[0]

        truth = ours(1e-13)
        if (residual := kkt_residual(E, Y, W, alpha, l1, truth)) > 1e-11:
            raise RuntimeError(f"the reference has a KKT residual of {residual:.1e}")

        def off(X: np.ndarray, truth: np.ndarray = truth) -> float:
            return error(X.reshape(1, -1), truth.reshape(1, -1))

        allowed = off(theirs())
        tol = next(tol for tol in TOLERANCES if off(ours(tol)) <= allowed)
        solvers = {
            "FlashDeconv": theirs,
            f"`unmix`, tol = {tol:.0e}": lambda tol=tol: ours(tol),
            "`unmix`, default": lambda: ours(None),
        }
        runs = [[_timed(solver) for solver in solvers.values()] for _ in range(turns)]
        seconds = [statistics.median(run[at][0] for run in runs) for at in range(len(solvers))]
        for name, own, (_, X) in zip(solvers, seconds, runs[0], strict=True):
            lines.append(
                {
                    "α": "FlashDeconv's" if factor == 1 else f"{factor} times that",
                    "Solver": name,
                    "Time": duration(own),
                    "Error": f"{off(X):.0e}",
                    "Speed-up": times(seconds[0] / own),
                }
            )
    return lines


def save_tissue(path: Path, *size: Any) -> None:
    with path.open("wb") as file:
        pickle.dump(tissue(*size), file, protocol=5)


def footprint(path: Path) -> dict[str, str]:
    """Of a process that loads the counts, builds the graph and solves with gene weights."""
    small = tissue(2000, 100, 0.2)  # The kernels are loaded, or compiled, before the clock starts.
    dcr.unmix(*small[:2], dcr.Graph.knn(small[2], NEIGHBOURS), 0.01)
    with path.open("rb") as file:
        E, Y, places = pickle.load(file)
    spots, genes = Y.shape
    before = _peak_bytes()
    weights = 1 / E.mean(1)
    alpha = 0.1 * np.mean(weights @ E**2) / NEIGHBOURS
    dcr.unmix(E, Y, dcr.Graph.knn(places, NEIGHBOURS), alpha, weights=weights)
    return {
        "Spots × genes": f"{spots:,} × {genes:,}",
        "Density": f"{Y.nnz / spots / genes:.1%}",
        "Y": megabytes(Y.data.nbytes + Y.indices.nbytes + Y.indptr.nbytes),
        "Peak before the solve": megabytes(before),
        "Peak": megabytes(_peak_bytes()),
    }


def _timed(solver: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    X = solver()
    return time.perf_counter() - start, X


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.cell_types",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--memory", action="store_true", help="measure memory, with no peer")
    parser.add_argument("--spots", type=int, help="100,000, or with --memory a million")
    parser.add_argument("--turns", type=int, default=3, help="the median of so many is shown")
    args = parser.parse_args()
    if not args.memory:
        print(markdown(race(args.spots or 100_000, args.turns)))
        return
    sizes = (10_000, 8_000, 0.003), (args.spots or 1_000_000, GENES, DENSITY)
    spawn, lines = multiprocessing.get_context("spawn"), []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh,
    ):
        for size in sizes:
            fresh.submit(save_tissue, Path(folder, "tissue"), *size).result()
            lines.append(fresh.submit(footprint, Path(folder, "tissue")).result())
    print(markdown(lines))


if __name__ == "__main__":
    main()
