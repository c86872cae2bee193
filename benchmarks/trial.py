"""One work, on which solvers are run and scored."""

import hashlib
import json
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import certificate, scoring
from benchmarks.work import Answer, Work
from benchmarks.worker import Job
from dcr_lightning._io.atomic import atomic_path

ROOT = Path(__file__).parent.parent
Result = dict[str, Any]
"""`status` is "accurate", "inaccurate" or "unscored", with figures; or "capped" or "failed"."""
Times = dict[str, float]
REST = 0.15
"""Seconds between turns, in which the last solver's threads stop spinning."""


class Trial:
    """Runs jobs on `work`. Its certified solution is kept in `folder` for later runs."""

    def __init__(self, work: Work, folder: Path) -> None:
        self.work, self.folder = work, folder
        values = {k: v.data if sparse.issparse(v) else v for k, v in work.given().items()}
        # Rounded sums and not bytes: the last digits of b depend on the number of threads.
        summary = {
            k: (v.shape, f"{v.sum():.8e} {np.vdot(v, v):.8e}") if isinstance(v, np.ndarray) else v
            for k, v in values.items()
        }
        self.fingerprint = digest(repr(summary).encode())

    def run(self, job: Job, subset: int | None = None, scored: bool = True) -> Result:
        """Measure and score a job, on all instances or on the first `subset`, scaled to all."""
        with self._staged(job, subset) as (command, scratch):
            ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
            scale = self.scale(subset)
            result = {"tol": job.tol, "subset": subset, "cap": scale * job.cap}
            if ended.returncode == -signal.SIGALRM:
                return result | {"status": "capped"}
            if ended.returncode:
                lines = ended.stderr.strip().splitlines() or [f"exit status {ended.returncode}"]
                return result | {"status": "failed", "reason": lines[-1]}
            answer, figures = pickle.loads((scratch / "outcome").read_bytes())
        figures["seconds"] *= scale
        result |= figures | {"method": answer.method}
        if not scored:
            return result | {"status": "unscored"}
        truth = self.truth(answer.x)
        scores = scoring.score(self.work, answer, Answer(truth.x[:subset], truth.gradients))
        status = "accurate" if scores.pop("accurate") else "inaccurate"
        return result | scores | {"status": status, "zeros": float(np.mean(truth.x == 0))}

    def take_turns(self, entries: list[tuple[Job, int | None]], turns: int) -> list[list[Times]]:
        """Each job's times in each of `turns` short turns, after one to warm up.

        The speed of a shared machine drifts from second to second. Turns share that out evenly.
        """
        with ExitStack() as stack:
            workers = []
            for entry in entries:
                command, _ = stack.enter_context(self._staged(*entry))
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                worker = subprocess.Popen([*command, "--turns"], cwd=ROOT, **pipes)
                workers.append(stack.enter_context(worker))

            def turn(worker: subprocess.Popen, subset: int | None) -> Times:
                time.sleep(REST)
                print(file=worker.stdin, flush=True)
                times = json.loads(worker.stdout.readline())
                return times | {"seconds": times["seconds"] * self.scale(subset)}

            subsets = [subset for _, subset in entries]
            rounds = [list(map(turn, workers, subsets)) for _ in range(1 + turns)]
        return [list(own) for own in zip(*rounds[1:], strict=True)]

    def scale(self, subset: int | None) -> float:
        """How many times more instances the work has than `subset`."""
        return 1 if subset is None else len(self.work.b) / subset

    def truth(self, guess: np.ndarray | None = None) -> Answer:
        path = self.folder / f"solution-{self.fingerprint}.npz"
        if not path.exists():
            truth = certificate.certified(self.work, guess)
            with atomic_path(path) as temporary:
                np.savez(temporary, x=truth.x, **truth.gradients)
        with np.load(path) as stored:
            return Answer(stored["x"], {name: stored[name] for name in stored if name != "x"})

    @contextmanager
    def _staged(self, job: Job, subset: int | None) -> Iterator[tuple[list[str], Path]]:
        """The command that runs a job, and the folder that it works in."""
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            (scratch / "job").write_bytes(pickle.dumps(job))
            solution = self.truth().x[:subset] if job.told else None
            with (scratch / "work").open("wb") as file:
                pickle.dump(replace(self.work.first(subset), solution=solution), file, protocol=5)
            yield [sys.executable, "-m", "benchmarks.worker", name], scratch


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
