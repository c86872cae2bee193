"""Time one solver on one work, in a process of its own so that thread pools stay apart."""

import json
import os
import pickle
import pkgutil
import resource
import signal
import statistics
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.work import Answer, Solve, Work

LONG_RUN = 2.0
"""A peer's first run of more seconds than this is the measurement; a shorter one is the warm-up."""
TURN_SECONDS = 0.2
OUR_MODULE = "benchmarks.ours"


@dataclass(frozen=True)
class Job:
    function: str
    library: str
    tol: float | None
    kept: bool
    """Whether set-up is off the clock."""
    cap: float
    """Seconds, after which the first run is ended, and the process with it."""
    once: bool = False
    told: bool = False
    """Whether it is given the true x."""
    seconds: float = 1.0
    """For how long it is repeated."""


def measure(job: Job, work_file: Path) -> tuple[Answer, dict[str, float]]:
    """The last answer, the median times, and the peak memory in bytes up to the first answer."""
    import_module(job.library)
    pkgutil.resolve_name(job.function)
    idle = _peak_bytes()
    solve = _load(job, work_file)
    signal.setitimer(signal.ITIMER_REAL, job.cap)  # Unhandled, so it ends compiled code too.
    answer, times = _repeat(solve, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    peak = _peak_bytes()
    # Our first run may compile, so it is never the measurement.
    long = times["seconds"] > LONG_RUN and not job.function.startswith(OUR_MODULE)
    if not (job.once or long):
        answer, times = _repeat(solve, job.seconds)
    return answer, times | {"peak_bytes": peak, "idle_bytes": idle}


def take_turns(job: Job, folder: Path) -> None:
    """For each line of input, run for a moment, and write the median times as a line of JSON."""
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # A solver may print.
        solve = _load(job, folder / "work")
        for _ in sys.stdin:
            print(json.dumps(_repeat(solve, TURN_SECONDS)[1]), file=replies, flush=True)


def _load(job: Job, work_file: Path) -> Solve:
    prepare = pkgutil.resolve_name(job.function)
    with work_file.open("rb") as file:
        work: Work = pickle.load(file)
    if not job.function.startswith(OUR_MODULE):
        np.empty(2**25 - 2**16, np.uint8)  # As in `_linalg/pages.py`, which would import torch.
        if work.edge_weight.ndim == 1:
            _ = work.laplacian  # Every solver is given the graph in its own form.
    return prepare(work, job.tol) if job.kept else lambda: prepare(work, job.tol)()


def _repeat(solve: Solve, seconds: float) -> tuple[Answer, dict[str, float]]:
    """The last answer and the median times of as many runs as start within `seconds`, or one."""
    runs, deadline = [], time.perf_counter() + seconds
    while not runs or time.perf_counter() < deadline:
        start = time.perf_counter()
        answer = solve()
        runs.append({"seconds": time.perf_counter() - start})
        if answer.backward_seconds is not None:
            runs[-1]["backward_seconds"] = answer.backward_seconds
    return answer, medians(runs)


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    job = pickle.loads((folder / "job").read_bytes())
    if "--turns" in sys.argv:
        take_turns(job, folder)
    else:
        (folder / "outcome").write_bytes(pickle.dumps(measure(job, folder / "work")))
