"""Time one solver on one work, in a process of its own so that thread pools stay apart."""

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

from benchmarks.work import Answer, Work

LONG_RUN = 5.0
"""A peer's first run of more seconds than this is the measurement; a shorter one is the warm-up."""
_MIN_REPEATS, _MIN_SECONDS = 3, 2.0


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


def measure(job: Job, work_file: Path) -> tuple[Answer, dict[str, float]]:
    """The last answer, the median times, and the peak memory in bytes up to the first answer."""
    import_module(job.library)
    prepare, idle = pkgutil.resolve_name(job.function), _peak_bytes()
    with work_file.open("rb") as file:
        work: Work = pickle.load(file)
    if job.function.startswith("benchmarks.peers"):
        _ = work.laplacian  # Every solver is given the graph in its own form.
    solve = prepare(work, job.tol) if job.kept else lambda: prepare(work, job.tol)()

    def timed() -> tuple[Answer, tuple[float, float]]:
        start = time.perf_counter()
        answer = solve()
        return answer, (time.perf_counter() - start, answer.backward_seconds or 0.0)

    signal.setitimer(signal.ITIMER_REAL, job.cap)  # Unhandled, so it ends compiled code too.
    answer, first = timed()
    signal.setitimer(signal.ITIMER_REAL, 0)
    peak, runs = _peak_bytes(), []
    # Our sizes are compared with each other, so none of ours may be a cold run.
    if job.once or (first[0] > LONG_RUN and not job.function.startswith("benchmarks.ours")):
        runs = [first]
    else:
        deadline = time.perf_counter() + _MIN_SECONDS
        while len(runs) < _MIN_REPEATS or time.perf_counter() < deadline:
            answer, times = timed()
            runs.append(times)
    seconds, backward = map(statistics.median, zip(*runs, strict=True))
    figures = {"seconds": seconds, "runs": len(runs), "peak_bytes": peak, "idle_bytes": idle}
    if answer.backward_seconds is not None:
        figures["backward_seconds"] = backward
    return answer, figures


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    outcome = measure(pickle.loads((folder / "job").read_bytes()), folder / "work")
    (folder / "outcome").write_bytes(pickle.dumps(outcome))
