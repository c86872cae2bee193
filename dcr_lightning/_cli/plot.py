"""The figure of ``dcr solve --plot``."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.ticker import MaxNLocator

from dcr_lightning._cli.summary import Summary
from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._io.source import listed

_MOST_POINTS, _MOST_NAMES, _MOST_LABELS, _LONGEST = 20_000, 30, 12, 30


def draw(summary: Summary, path: str) -> None:
    """The solutions, the fitted values against the observed ones, and the residuals."""
    x, b, misfit = map(np.stack, zip(*summary.shown, strict=True))
    b, misfit = b[~np.isnan(b)], misfit[~np.isnan(b)]
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["x", "x"], ["fit", "residuals"]])
    scope = f", the first {len(x)} of {summary.rows} rows" if len(x) < summary.rows else ""
    in_time = f", and {summary.time_alpha:g} in time" if summary.time_alpha else ""
    figure.suptitle(f"Solution at α = {summary.alpha:g}{in_time}{scope}")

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
        _name_ticks(top.xaxis, range(nodes), summary.graph.names, rotation=90)
    if summary.labels and len(x) == 1:
        if families := fonts_for(summary.labels):
            top.set_title(summary.labels[0], family=families, parse_math=False)
    elif summary.labels:
        every = -(-len(x) // _MOST_LABELS)
        _name_ticks(top.yaxis, range(1, len(x) + 1, every), summary.labels[::every])

    step = 1 + len(b) // _MOST_POINTS
    axes["fit"].plot(b[::step], (b + misfit)[::step], ".", alpha=0.4, rasterized=True)
    axes["fit"].axline((b.mean() if len(b) else 0,) * 2, slope=1, color="grey", linewidth=1)
    axes["fit"].set(xlabel="observed b", ylabel="fitted Ax")
    counts, bins = np.histogram(misfit.astype(np.float32).astype(np.float64), bins=40)
    axes["residuals"].stairs(counts, bins, fill=True)
    axes["residuals"].set(xlabel="residual Ax − b", ylabel="observed values")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)


def _name_ticks(axis: Axis, places: range, names: Sequence[str], rotation: int = 0) -> None:
    """Name the ticks, or leave them numbered if no font has the letters."""
    names = list(map(shortened, names))
    if families := fonts_for(names):
        axis.set_ticks(places, names, family=families, rotation=rotation, parse_math=False)
    else:
        axis.set_ticks(places)


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…"


def fonts_for(names: Sequence[str]) -> list[str]:
    """The usual font, and those installed that add the letters it lacks; none if they do not."""
    families = list(matplotlib.rcParams["font.family"])
    lacking = {ord(letter) for name in names for letter in name if letter != "\n"}
    lacking -= get_font(findfont(FontProperties())).get_charmap().keys()
    for entry in fontManager.ttflist:
        # The Last Resort font has a box for every letter.
        if (
            lacking
            and entry.style == "normal"
            and "lastresort" not in entry.name.lower().replace(" ", "")
        ):
            with suppress(OSError, RuntimeError):  # The list of fonts is cached, and may be stale.
                if found := lacking & get_font(entry.fname).get_charmap().keys():
                    families.append(entry.name)
                    lacking -= found
    if lacking:
        warnings.warn(
            f"no installed font has the letters {listed(sorted(map(chr, lacking)))}, so the figure "
            "shows numbers in place of those names; install one, such as Noto Sans CJK",
            stacklevel=2,
        )
    return [] if lacking else families
