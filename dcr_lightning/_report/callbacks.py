"""The callbacks that write a run's files under the trainer's `default_root_dir`.

Rank 0 alone writes, each file atomically. The other ranks wait, and stop if it fails.
"""

import json
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

from dcr_lightning._io import TableWriter
from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._report import files
from dcr_lightning._report.summary import summary
from dcr_lightning._report.table import print_table
from dcr_lightning._training import DualReconstruction, instances
from dcr_lightning._training.batches import Chunk
from dcr_lightning._training.data import ProblemData


class LastCheckpoint(Checkpoint):
    """Keeps one checkpoint: after a step, when `seconds` have passed, and at the end."""

    def __init__(self, seconds: float) -> None:
        if not seconds >= 0:
            raise ValueError(f"checkpoint_seconds must be nonnegative, not {seconds}")
        self._seconds, self._saved_at, self._saved_step = seconds, 0.0, -1

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        self._saved_at = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, model: Any, *_: Any) -> None:
        due = model._ranks.gather(lambda: time.monotonic() - self._saved_at >= self._seconds)[0]
        # At the last step too, before the report, which may fail to be written.
        if due or trainer.should_stop or trainer.received_sigterm:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        if trainer.global_step != self._saved_step:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(
            Path(trainer.default_root_dir, files.CHECKPOINT), weights_only=False
        )
        self._saved_at, self._saved_step = time.monotonic(), trainer.global_step


class Report(Callback):
    """Ends `fit`, `validate` and `test` with a table and a report, and `fit` with its results."""

    def __init__(self, data: ProblemData | None, loaded: str | None = None) -> None:
        """`loaded` is the file that Phase 1 was read from, which is left as it is."""
        self._data, self._loaded = data, loaded

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        self._report(trainer, model, "fit")

    def on_validation_end(self, trainer: Trainer, model: Any) -> None:
        if trainer.state.fn == "validate":
            self._report(trainer, model, "validate")

    def on_test_end(self, trainer: Trainer, model: Any) -> None:
        self._report(trainer, model, "test")

    def _report(self, trainer: Trainer, model: DualReconstruction, stage: str) -> None:
        scores = model._scores(
            torch.ones(instances.count(model.problem), dtype=torch.bool, device="cpu")
        )
        model._ranks.once(lambda: self._write(Path(trainer.default_root_dir), model, scores, stage))

    def _write(
        self, root: Path, model: DualReconstruction, scores: dict[str, float], stage: str
    ) -> None:
        solution = model._solution()
        report = summary(model, solution, scores)
        with atomic_path(root / files.report_name(stage)) as temporary:
            temporary.write_text(json.dumps(report, indent=2) + "\n")
        if stage == "fit" and self._data is not None:
            from dcr_lightning._report.figure import draw  # Slow to import.

            with self._data._writer(root / files.SOLUTIONS) as writer:
                writer.write(solution.x.cpu(), self._data._whole.labels)
            if not (self._loaded and files.is_same(root / files.LAYER, Path(self._loaded))):
                model.pseudoinverse.save(root / files.LAYER)
            title = f"Phase 2 by {report['optimizer'].title()} on {solution.x.shape[-1]:,} nodes"
            draw(root / files.FIGURE, model._history, report["tolerance"], title)
        print_table(report)
        print(f"Results are in {root}")


class Predictions(Callback):
    """Streams what `predict` solves to predictions.csv, which appears when all of it is there."""

    def __init__(self, data: ProblemData) -> None:
        self._data = data
        self._open = ExitStack()
        self._writer: TableWriter | None = None

    def on_predict_start(self, trainer: Trainer, model: Any) -> None:
        self._path = Path(trainer.default_root_dir, files.PREDICTIONS)
        self._rows, self._worst = 0, 0.0
        self._start = time.perf_counter()
        model._ranks.once(self._begin)

    def on_predict_batch_end(
        self, trainer: Trainer, model: Any, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        model._ranks.once(lambda: self._append(outputs, batch))

    def on_predict_end(self, trainer: Trainer, model: Any) -> None:
        model._ranks.once(self._finish)

    def on_exception(self, trainer: Trainer, model: Any, error: BaseException) -> None:
        self._open.__exit__(type(error), error, error.__traceback__)

    def _begin(self) -> None:
        self._writer = self._open.enter_context(self._data._writer(self._path))

    def _append(self, outputs: dict[str, Tensor], batch: Chunk) -> None:
        assert self._writer is not None
        self._writer.write(outputs["x"], batch.labels)
        self._rows += len(outputs["x"])
        self._worst = max(self._worst, outputs["kkt_residual"].max().item())

    def _finish(self) -> None:
        self._open.close()
        print(
            f"Solved {self._rows:,} rows in {time.perf_counter() - self._start:.2f} s, with a KKT "
            f"residual of at most {self._worst:.1e}. They are in {self._path}"
        )
