"""The convergence figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._training.history import Point

_CURVES = {
    "residual": "KKT residual",
    "error": "relative solution error",
    "gap": "relative objective gap",
}
_FEW_POINTS = 40


def draw(path: Path, history: Sequence[Point], tolerance: float, title: str) -> None:
    """Plot the history against the count of updates, and against time."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    by_updates, by_time = panels = figure.subplots(1, 2, sharey=True)
    table = np.array(history).reshape(-1, len(Point._fields))
    columns = dict(zip(Point._fields, table.T, strict=True))
    marker = "o" if len(history) <= _FEW_POINTS else None
    for axes, along in zip(panels, ("updates", "seconds"), strict=True):
        for name, label in _CURVES.items():
            if np.isfinite(columns[name]).any():
                values = columns[name].clip(min=np.finfo(float).eps)  # A log axis has no zero.
                axes.plot(columns[along], values, label=label, marker=marker, markersize=4)
        if tolerance > 0:
            axes.axhline(tolerance, color="0.4", linestyle="--", label="tolerance of the residual")
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
    by_updates.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    by_updates.set(xlabel="updates", ylabel="worst instance still running")
    by_time.set(xlabel="seconds in Phase 2")
    if by_time.lines:
        figure.legend(handles=list(by_time.lines), loc="outside lower center", ncols=4)
    figure.suptitle(title)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
