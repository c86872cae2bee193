"""Solves on five kinds of large graph, beside other preconditioners on one of their systems.

    python -m benchmarks.sparse_families [NODES]

1% of the nodes are observed, and the edge weights are log-uniform over six orders of magnitude.
The preconditioners are compared on one system, L + diag(observed), solved to 1e-10 by SciPy's CG
with their set-up included. SuperLU in symmetric mode stands for a sparse Cholesky factor.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from importlib import import_module

import networkx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg as sparse_linalg
import scipy.spatial
import torch
from scipy.sparse.csgraph import minimum_spanning_tree

import dcr_lightning as dcr

CAP = 10
"""Seconds that a preconditioner may take."""


def road_like(n: int, rng: np.random.Generator) -> np.ndarray:
    """A planar graph of mean degree near 2.8: a spanning tree and some more Delaunay edges."""
    points = rng.random((n, 2))
    triangles = scipy.spatial.Delaunay(points).simplices
    mesh = dcr.Graph.from_edges([triangles.ravel(), np.roll(triangles, 1, 1).ravel()])
    edges = mesh.edge_index.numpy()
    lengths = np.linalg.norm(points[edges[0]] - points[edges[1]], axis=1)
    tree = minimum_spanning_tree(scipy.sparse.csr_array((lengths, edges), (n, n)))
    return np.hstack([tree.nonzero(), edges[:, rng.random(len(lengths)) < 0.2]])


FAMILIES: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "grid": lambda n, _: dcr.Graph.grid(round(n**0.5), round(n**0.5)).edge_index.numpy(),
    "chain": lambda n, _: dcr.Graph.chain(n).edge_index.numpy(),
    "road-like": road_like,
    "10 nearest neighbours": lambda n, rng: dcr.Graph.knn(
        rng.random((n, 3)), 10
    ).edge_index.numpy(),
    "power law": lambda n, _: np.array(list(networkx.barabasi_albert_graph(n, 3, seed=0).edges)).T,
}


def superlu(H: scipy.sparse.csr_array) -> sparse_linalg.LinearOperator:
    factor = sparse_linalg.splu(H.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return sparse_linalg.LinearOperator(H.shape, factor.solve, dtype=float)


PRECONDITIONERS = {
    "approx-chol": lambda H: import_module("approx_chol").factorize(H),
    "pyamg": lambda H: (
        import_module("pyamg")
        .ruge_stuben_solver(H, CF=("RS", {"second_pass": True}))
        .aspreconditioner()
    ),
    "SuperLU": superlu,
}


def time_system(name: str, H: scipy.sparse.csr_array, q: np.ndarray) -> str:
    start = time.perf_counter()
    failed = sparse_linalg.cg(H, q, rtol=1e-10, maxiter=2000, M=PRECONDITIONERS[name](H))[1]
    return "failed" if failed else f"{time.perf_counter() - start:.2f} s"


def capped(*arguments: object) -> str:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(time_system, arguments).get(CAP)
        except multiprocessing.TimeoutError:
            return f"> {CAP} s"


def measure(family: str, nodes: int) -> list[str]:
    rng = np.random.default_rng(0)
    edges = dcr.Graph.from_edges(FAMILIES[family](nodes, rng)).edge_index
    graph = dcr.Graph.from_edges(edges, 10 ** rng.uniform(-3, 3, edges.shape[1]))
    n = graph.num_nodes
    observed = rng.random(n) < 0.01
    b = observed * (np.sin(np.linspace(0, 9, n)).clip(0) + 0.1 * rng.standard_normal(n))

    dcr.solve(None, b, graph, 1e-3, observed)  # It may have to compile.
    graph, start = dcr.Graph.from_edges(edges, graph.edge_weight), time.perf_counter()
    s = dcr.solve(None, b, graph, 1e-3, observed)
    seconds = time.perf_counter() - start

    L = graph.laplacian()
    L = scipy.sparse.csr_array((L.values().numpy(), L.indices().numpy().astype(np.int32)))
    H = (1e-3 * L + scipy.sparse.diags_array(observed * 1.0)).tocsr()
    solved = [f"{seconds:.2f} s", s.method, f"{s.iterations}", f"{s.kkt_residual:.0e}"]
    active = torch.count_nonzero(s.mu)
    return [
        family,
        f"{graph.num_edges:,}",
        f"{active}",
        *solved,
        *(capped(p, H, b) for p in PRECONDITIONERS),
    ]


def main(nodes: int = 100_000) -> None:
    for library in ("approx_chol", "pyamg"):
        import_module(library)
    head = ["Graph", "Edges", "Active", "`solve`", "Method", "Steps", "Residual", *PRECONDITIONERS]
    for row in (head, ["---"] * len(head)):
        print("|", " | ".join(row), "|")
    for family in FAMILIES:
        print("|", " | ".join(measure(family, nodes)), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
