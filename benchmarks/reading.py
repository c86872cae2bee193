"""Time and peak memory of `Graph.read` on weighted edge lists of growing size.

Run ``python benchmarks/reading.py [EDGES ...]``. Each size is read in a process of its own, and
its memory is counted from the end of the imports. It needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

EDGES_PER_NODE = 10


def write_edges(path: Path, edges: int) -> None:
    """Distinct pairs in random order, which is the worst case for looking up their names."""
    rng, nodes = np.random.default_rng(0), edges // EDGES_PER_NODE
    with path.open("w") as stream:
        stream.write("source,target,weight\n")
        for band in range(EDGES_PER_NODE):
            width = (nodes // 2 - 1) // EDGES_PER_NODE
            tails = rng.permutation(nodes)
            heads = (tails + 1 + band * width + rng.integers(width, size=nodes)) % nodes
            weights = rng.integers(1000, 10000, nodes)
            lines = map("{},{},0.{}\n".format, tails.tolist(), heads.tolist(), weights.tolist())
            stream.writelines(lines)


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path: Path) -> tuple[int, float, int]:
    from dcr_lightning import Graph

    before, start = peak_bytes(), time.perf_counter()
    graph = Graph.read(path)
    return graph.num_edges, time.perf_counter() - start, peak_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges", nargs="*", type=int, default=[1_000_000, 3_000_000, 10_000_000])
    sizes = parser.parse_args().edges
    print("| Edges | File, MB | Time, s | µs per edge | Peak memory, MB | Bytes per edge |")
    print("| ---: " * 6 + "|")
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh,
    ):
        path = Path(folder, "edges.csv")
        for size in sizes:
            fresh.submit(write_edges, path, size).result()
            edges, seconds, memory = fresh.submit(measure, path).result()
            print(
                f"| {edges:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} "
                f"| {seconds / edges * 1e6:.2f} | {memory / 1e6:.0f} | {memory / edges:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
