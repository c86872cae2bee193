"""The figure of ``dcr solve --plot``."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcr_lightning._cli.summary import Summary
from dcr_lightning._io.atomic import atomic_path

_MOST_POINTS, _MOST_NAMES = 20_000, 30


def draw(summary: Summary, path: str) -> None:
    """The solutions, the fitted values against the observed ones, and the residuals."""
    x, b, misfit = map(np.stack, zip(*summary.shown, strict=True))
    b, misfit = b[~np.isnan(b)], misfit[~np.isnan(b)]
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["x", "x"], ["fit", "residuals"]])
    scope = f", the first {len(x)} of {summary.rows} rows" if len(x) < summary.rows else ""
    figure.suptitle(f"Solution at α = {summary.alpha:g}{scope}")

    top, nodes = axes["x"], x.shape[1]
    if len(x) == 1:
        top.plot(x[0], marker="." if nodes < 200 else None)
        top.set_ylabel("x")
    else:
        image = top.imshow(x, aspect="auto", extent=(-0.5, nodes - 0.5, len(x) + 0.5, 0.5))
        figure.colorbar(image, label="x")
        top.set_ylabel("row")
        top.yaxis.set_major_locator(MaxNLocator(integer=True))
    top.set_xlabel("node")
    if nodes <= _MOST_NAMES:
        top.set_xticks(range(nodes), summary.graph.names, rotation=90, parse_math=False)

    step = 1 + len(b) // _MOST_POINTS
    axes["fit"].plot(b[::step], (b + misfit)[::step], ".", alpha=0.4, rasterized=True)
    axes["fit"].axline((b.mean() if len(b) else 0,) * 2, slope=1, color="grey", linewidth=1)
    axes["fit"].set(xlabel="observed b", ylabel="fitted Ax")
    counts, bins = np.histogram(misfit.astype(np.float32).astype(np.float64), bins=40)
    axes["residuals"].stairs(counts, bins, fill=True)
    axes["residuals"].set(xlabel="residual Ax − b", ylabel="observed values")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)
