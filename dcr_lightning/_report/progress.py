"""The progress bar."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


class Progress(ProgressBar):
    """Counts the instances that are done, on a terminal. Lightning's own counts epochs."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        self._open("Phase 2", len(model._fitting.running))

    def on_train_batch_end(self, trainer: Trainer, model: Any, *_: Any) -> None:
        if self._bar is not None and model._history:
            latest = model._history[-1]
            self._bar.n = int((~model._fitting.running).sum())
            self._bar.set_postfix_str(f"{latest.updates:,} updates, KKT {latest.residual:.1e}")

    def on_predict_start(self, trainer: Trainer, model: Any) -> None:
        self._open("Predict", None)

    def on_predict_batch_end(self, trainer: Trainer, model: Any, outputs: Any, *_: Any) -> None:
        if self._bar is not None:
            self._bar.update(len(outputs["x"]))

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    on_predict_end = on_exception = on_train_end

    def _open(self, title: str, total: int | None) -> None:
        if self._enabled:
            self._bar = tqdm(desc=title, total=total, unit=" instances", leave=False, disable=None)
