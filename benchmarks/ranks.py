"""The throughput of Phase 2 on one and on two CPU ranks, each with one thread.

    python -m benchmarks.ranks

Launches on one and on two ranks alternate, and a time is the median over them. The clock runs from
the first step to the last, and takes in the final exchange of rows; starting the processes and
Phase 1 are left out.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

NODES, INSTANCES = 1000, 256
ADAM_UPDATES = 100
LAUNCHES = 5
REPEATS = {"adam": 1, "newton": 3}


def measure(nodes: int = NODES, instances: int = INSTANCES) -> dict[str, dict[str, float]]:
    """For "adam" and "newton": the seconds on `one_rank` and `two_ranks`, and the `speedup`."""
    launches = [
        [launch("benchmarks.ranks", ranks, nodes, instances) for ranks in (1, 2)]
        for _ in range(LAUNCHES)
    ]
    figures = {}
    for optimizer in REPEATS:
        runs = [[run[optimizer] for run in pair] for pair in launches]
        (alone, objective), (shared, other) = np.median(runs, axis=0).tolist()
        if abs(objective - other) > 1e-8 * abs(objective):
            raise RuntimeError(f"{optimizer} ends at {objective} on one rank and {other} on two")
        figures[optimizer] = {"one_rank": alone, "two_ranks": shared, "speedup": alone / shared}
    return figures


def launch(module: str, ranks: int, nodes: int, instances: int) -> Any:
    """What the `--worker` of a benchmark prints last, as JSON, on ranks of one thread each."""
    sizes = [f"--nodes={nodes}", f"--instances={instances}", f"--worker={ranks}"]
    threads = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    done = subprocess.run(
        [sys.executable, "-m", module, *sizes],
        cwd=Path(__file__).parents[1],
        env=os.environ | threads | {"MASTER_ADDR": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"the run on {ranks} ranks failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def _work(ranks: int, nodes: int, instances: int) -> None:
    import lightning

    import dcr_lightning as dcr

    class Timed(dcr.DualReconstruction):
        def on_train_start(self) -> None:
            self.start = time.perf_counter()

        def on_train_end(self) -> None:
            self.seconds = time.perf_counter() - self.start

    problem = dcr.SyntheticData("grid2d", nodes, instances).problem
    layer = dcr.PseudoinverseLayer.exact(problem.graph)
    target = dcr.solve(*problem._quadratic.tensors[:2], problem.graph).x
    settings: dict[str, dict[str, Any]] = {
        "adam": {"target": target, "tol": 0, "max_updates": ADAM_UPDATES},
        "newton": {},
    }
    results = {}
    for optimizer, repeats in REPEATS.items():
        times = []
        for _ in range(repeats):
            model = Timed(problem, layer, optimizer, **settings[optimizer])
            lightning.Trainer(accelerator="cpu", devices=ranks, barebones=True, max_epochs=-1).fit(
                model
            )
            times.append(model.seconds)
        results[optimizer] = np.median(times), model.solution().objective.sum().item()
    if model.global_rank == 0:
        print(json.dumps(results))


def options(module: str, description: str | None, nodes: int, instances: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"python -m {module}", description=description)
    parser.add_argument("--nodes", type=int, default=nodes)
    parser.add_argument("--instances", type=int, default=instances)
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    return parser.parse_args()


def main() -> None:
    args = options("benchmarks.ranks", __doc__, NODES, INSTANCES)
    if args.worker:
        _work(args.worker, args.nodes, args.instances)
        return
    for optimizer, figures in measure(args.nodes, args.instances).items():
        one, two, speedup = figures.values()
        print(f"{optimizer}: {one:.2f} s on one rank, {two:.2f} s on two, {speedup:.2f} times")


if __name__ == "__main__":
    main()
