"""What Phase 2 asks of a trainer, and the little that it needs to get along with one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch import callbacks, strategies
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch import nn

from dcr_lightning._tensors import precise_dtype

_PRECISIONS = "32-true", "64-true", "16-mixed", "bf16-mixed"
_STRATEGIES = strategies.SingleDeviceStrategy, strategies.DDPStrategy
_OTHER_RUNTIMES = (
    strategies.DeepSpeedStrategy,
    strategies.SingleDeviceXLAStrategy,
    strategies.XLAStrategy,
)
_INAPPLICABLE = {
    callbacks.LearningRateFinder: "one loss for a batch",
    callbacks.SpikeDetection: "one loss for a batch",
    callbacks.ModelPruning: "a network's weights",
    callbacks.BackboneFinetuning: "a network's weights",
}
_AVERAGING = callbacks.StochasticWeightAveraging, callbacks.WeightAveraging


def require_supported(trainer: Trainer) -> None:
    strategy, precision = trainer.strategy, trainer.precision
    if not isinstance(strategy, _STRATEGIES) or isinstance(strategy, _OTHER_RUNTIMES):
        raise ValueError(
            f"DualReconstruction does not run under {type(strategy).__name__}; use one CPU or GPU, "
            "or strategy='ddp', under which it divides its rows among the ranks itself"
        )
    if precision not in _PRECISIONS:
        raise ValueError(f"precision {precision!r} is too low; leave it unset")
    if precision == "64-true" and precise_dtype(strategy.root_device) != torch.float64:
        raise ValueError(
            f"{strategy.root_device.type} has no float64; leave precision unset, or use "
            "accelerator='cpu'"
        )
    for callback in getattr(trainer, "callbacks", ()) if trainer.state.fn == "fit" else ():
        _require_applicable(callback, trainer.world_size)


def _require_applicable(callback: Any, ranks: int) -> None:
    name = type(callback).__name__
    for kind, need in _INAPPLICABLE.items():
        if isinstance(callback, kind):
            raise ValueError(f"{name} needs {need}, which Phase 2 does not have; drop it")
    if isinstance(callback, _AVERAGING) and ranks > 1:
        raise ValueError(
            f"{name} needs whole parameters, which the ranks divide; drop it, as they already "
            "hold each instance's best iterate"
        )
    if type(callback) is callbacks.WeightAveraging and callback._use_buffers:
        raise ValueError(f"{name} cannot average the optimizer's state; give it use_buffers=False")


def is_spawned(trainer: Trainer) -> bool:
    """Whether this process ends with the run, and only a `state_dict` goes back to the user's."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


@contextmanager
def without_scaler(trainer: Trainer) -> Iterator[None]:
    """Under 16-mixed, Lightning would unscale gradients that were never scaled, or computed."""
    plugin: Any = trainer.precision_plugin
    if (scaler := getattr(plugin, "scaler", None)) is None:
        yield
        return
    plugin.scaler = None
    try:
        yield
    finally:
        plugin.scaler = scaler


class StepCounter(torch.optim.Optimizer):
    """Lightning counts steps by those of an optimizer. The updates are `Fitting`'s, row by row."""

    def step(self, closure: Any = None) -> Any:
        return None if closure is None else closure()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """It has no state, and the rate that it shows is this run's."""


class Anchor(nn.Module):
    """DDP wants a parameter that has one shape on all ranks. This one is never used or stored."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1, device="cpu"))

    def _save_to_state_dict(self, *_: Any, **__: Any) -> None:
        pass

    _load_from_state_dict = _save_to_state_dict


class Reunion(callbacks.Callback):
    """Goes before the other callbacks, so that they find the model whole when a fit has ended."""

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        model._unite(model._ranks)

    def on_fit_end(self, trainer: Trainer, model: Any) -> None:
        self.on_train_end(trainer, model)  # A fit with no step to take has no other end.
