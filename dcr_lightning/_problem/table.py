"""A solution as a pandas object."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labels:
    """What the last two `axes` of x run over, and the labels `of` those that have any."""

    axes: tuple[str, ...] = ("instance", "node")
    of: Mapping[str, Any] = field(default_factory=dict)

    def table(self, x: np.ndarray) -> Any:
        """A Series or a DataFrame. Further batch axes become the outer levels of its index."""
        import pandas as pd

        levels: list[Any] = [pd.RangeIndex(size) for size in x.shape]
        for at, axis in zip(range(x.ndim)[::-1], self.axes[::-1], strict=False):
            if len(labels := self.of.get(axis, ())) == x.shape[at]:
                levels[at] = labels if isinstance(labels, pd.Index) else pd.Index(labels)
        *rows, columns = levels
        if not rows:
            return pd.Series(x, columns, copy=True)
        flat = [level.to_flat_index() for level in rows]
        index = rows[0] if len(rows) == 1 else pd.MultiIndex.from_product(flat)
        return pd.DataFrame(x.reshape(-1, len(columns)), index, columns, copy=True)
