"""The settings of Phase 2, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import torch

from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.solution import default_tolerance
from dcr_lightning._training.adam import Adam
from dcr_lightning._training.newton import Newton

OptimizerName = Literal["adam", "newton"]

_ADAM_TOLERANCE, _ADAM_UPDATES = 1e-5, 30_000  # The paper's solver tolerance, and its budget.
_BLOCK_ROWS = 32  # Enough for a matrix product to run near its peak on a CPU.
_BLOCK_ENTRIES = 2**16
_NEWTON_BLOCKS = 8


@dataclass(frozen=True)
class Settings:
    """The arguments of `DualReconstruction` that are plain values."""

    optimizer: OptimizerName
    lr: float
    tol: float | None
    max_updates: int | None
    updates_per_step: int
    batch_size: int | None
    block_size: int | None

    def __post_init__(self) -> None:
        if self.optimizer not in ("adam", "newton"):
            raise ValueError(f"optimizer must be 'adam' or 'newton', not {self.optimizer!r}")
        if not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be positive and finite, not {self.lr}")
        if self.tol is not None and not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be finite and nonnegative, not {self.tol}")
        if self.tol == 0 and self.optimizer == "newton":
            raise ValueError("tol must be positive for optimizer='newton', not 0")
        for name in ("max_updates", "updates_per_step", "batch_size", "block_size"):
            value = getattr(self, name)
            if value is None and name != "updates_per_step":
                continue
            if not isinstance(value, Integral) or int(value) < 1:
                raise ValueError(f"{name} must be a positive integer, not {value!r}")
            object.__setattr__(self, name, int(value))
        # NumPy's scalars are not plain values, and would keep a checkpoint from loading.
        object.__setattr__(self, "lr", float(self.lr))
        object.__setattr__(self, "tol", None if self.tol is None else float(self.tol))

    def tolerance(self, dtype: torch.dtype) -> float:
        """The relative KKT residual that an x of this dtype must reach."""
        if self.tol is not None:
            return self.tol
        return max(default_tolerance(dtype), _ADAM_TOLERANCE if self.optimizer == "adam" else 0)

    def method(self, dtype: torch.dtype) -> Adam | Newton:
        """The optimizer, for work in `dtype`."""
        if self.optimizer == "newton":
            return Newton(self.tolerance(dtype), self.max_updates)
        budget = self.max_updates or _ADAM_UPDATES
        return Adam(self.lr, self.tolerance(dtype), budget, self.updates_per_step)

    def block_rows(self, quadratic: Quadratic) -> int:
        """As many instances as gain from sharing a product: fewer, the larger each one is."""
        if self.block_size is not None:
            return self.block_size
        entries, design = quadratic.topology.num_nodes, quadratic.design
        if design.values.ndim > design.core_dims:
            entries += design.values.shape[1:].numel()
        rows = min(_BLOCK_ROWS, _BLOCK_ENTRIES // entries)
        if self.optimizer == "newton":  # A call costs little, so leave a block for each of 8 ranks.
            rows = min(rows, math.ceil(len(quadratic.b) / _NEWTON_BLOCKS))
        return max(1, rows)
