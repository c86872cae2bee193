"""One work, on which solvers are run and scored."""

import hashlib
import pickle
import signal
import subprocess
import sys
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.work import Answer, Work
from benchmarks.worker import Job
from dcr_lightning._io.atomic import atomic_path

ROOT = Path(__file__).parent.parent
Result = dict[str, Any]
"""`status` is "accurate", "inaccurate", "capped" or "failed"; the first two come with figures."""


class Trial:
    """Runs jobs on `work`. Its certified solution is kept in `folder` for later runs."""

    def __init__(self, work: Work, folder: Path) -> None:
        self.work, self.folder = work, folder
        values = (getattr(work, field.name) for field in fields(work))
        # Rounded sums and not bytes: the last digits of b depend on the number of threads.
        summary = [
            (v.shape, f"{v.sum():.8e} {np.vdot(v, v):.8e}") if isinstance(v, np.ndarray) else v
            for v in values
        ]
        self.fingerprint = digest(repr(summary).encode())

    def run(self, job: Job, subset: int | None = None) -> Result:
        """Measure and score a job, on all instances or on the first `subset`, scaled to all."""
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            (scratch / "job").write_bytes(pickle.dumps(job))
            (scratch / "work").write_bytes(pickle.dumps(self.work.first(subset), protocol=5))
            command = [sys.executable, "-m", "benchmarks.worker", name]
            ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
            scale = 1 if subset is None else len(self.work.b) / subset
            result = {"tol": job.tol, "subset": subset, "cap": scale * job.cap}
            if ended.returncode == -signal.SIGALRM:
                return result | {"status": "capped"}
            if ended.returncode:
                lines = ended.stderr.strip().splitlines() or [f"exit status {ended.returncode}"]
                return result | {"status": "failed", "reason": lines[-1]}
            answer, figures = pickle.loads((scratch / "outcome").read_bytes())
        truth = self.truth(answer.x)
        scores = scoring.score(answer, Answer(truth.x[:subset], truth.gradients))
        status = "accurate" if scores.pop("accurate") else "inaccurate"
        figures["seconds"] *= scale
        zeros = float(np.mean(truth.x == 0))
        return (
            result | figures | scores | {"status": status, "method": answer.method, "zeros": zeros}
        )

    def truth(self, guess: np.ndarray | None = None) -> Answer:
        path = self.folder / f"solution-{self.fingerprint}.npz"
        if not path.exists():
            truth = scoring.certified(self.work, guess)
            with atomic_path(path) as temporary:
                np.savez(temporary, x=truth.x, **truth.gradients)
        with np.load(path) as stored:
            return Answer(stored["x"], {name: stored[name] for name in stored if name != "x"})


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
