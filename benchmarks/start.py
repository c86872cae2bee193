"""A first small solve in a new process, with numba's cache empty and then filled."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROBLEMS = {"dense": "Dense A, 75 × 50", "mask": "20 × 20 grid with gaps"}


def measure() -> dict[str, dict[str, dict[str, float]]]:
    """By problem, and for "cold" and "warm": the seconds of "import", "first" and "second"."""
    figures = {}
    for problem in PROBLEMS:
        with tempfile.TemporaryDirectory() as cache:
            figures[problem] = {state: _launch(problem, cache) for state in ("cold", "warm")}
    return figures


def _launch(problem: str, cache: str) -> dict[str, float]:
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.start", problem],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"the first solve failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def _time(problem: str) -> dict[str, float]:
    start = time.perf_counter()
    import torch

    from dcr_lightning import Graph, solve

    seconds = {"import": time.perf_counter() - start}
    drawn = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(0)}
    if problem == "dense":
        A, b, weights, grid = torch.randn(75, 50, **drawn), torch.randn(75, **drawn), None, (5, 10)
    else:
        A, b, weights, grid = None, torch.randn(400, **drawn), torch.rand(400, **drawn), (20, 20)
        weights = weights.round()
    for call in ("first", "second"):
        start = time.perf_counter()
        solve(A, b, Graph.grid(*grid), weights=weights)
        seconds[call] = time.perf_counter() - start
    return seconds


if __name__ == "__main__":
    print(json.dumps(_time(sys.argv[1])))
