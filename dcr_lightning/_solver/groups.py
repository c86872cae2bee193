"""Which instances of a batch should iterate together.

They share the choice of a preconditioner, and wait for each other. So a batch whose smoothing
spans decades, as in a sweep of α, is faster in groups of like strength.
"""

import math

import numpy as np

from dcr_lightning._linalg.compiled import Array, runs_compiled
from dcr_lightning._problem import Quadratic
from dcr_lightning._tensors import read

_ALIKE = 30
"""The most that the smoothing, over the data, differs within a group."""
_LEAST_ENTRIES = 10_000
"""Of x in an average group. With fewer, the fixed cost of its iterations outweighs the gain."""
_EXTREME = 1e9


def alike(quadratic: Quadratic, rows: Array) -> list[Array]:
    """The `rows` in groups, each in its order. Off the CPU, one wide batch is better."""
    most = len(rows) * quadratic.design.shape[1] // _LEAST_ENTRIES
    if min(most, len(rows)) < 2 or quadratic.shares_hessian or not runs_compiled(quadratic.b):
        return [rows]
    ratio = quadratic.graph_diagonal.sum(-1) / quadratic.data_diagonal.sum(-1)
    ratio = ratio.nan_to_num(1.0).clamp(1 / _EXTREME, _EXTREME).expand(len(quadratic.b))
    strength = read(ratio.log())[0][rows]
    count = min(most, math.ceil(np.ptp(strength) / math.log(_ALIKE)))
    labels = np.digitize(strength, np.linspace(strength.min(), strength.max(), count + 1)[1:-1])
    return [rows[labels == label] for label in np.unique(labels)]
