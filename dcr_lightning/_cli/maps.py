"""The figure of ``dcr unmix``: a map for each type."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from dcr_lightning._cli.plot import fonts_for, shortened
from dcr_lightning._data.tissue import Tissue
from dcr_lightning._io.atomic import atomic_path

_MOST_MAPS, _MOST_DISCS, _MOST_PIXELS, _INCHES = 60, 10_000, 300, 3.0

_Painter = Callable[[Axes, np.ndarray], Any]
"""Draws a value for each spot, and returns what a colour bar can describe."""


def draw_maps(x: np.ndarray, tissue: Tissue, title: str, path: str) -> None:
    """Each map has a scale of its own from 0, so that a rare type shows too."""
    shown = np.sort(np.argsort(-x.sum(0), kind="stable")[:_MOST_MAPS])
    if len(shown) < x.shape[1]:
        warnings.warn(f"the figure shows the {len(shown)} most abundant types", stacklevel=1)
    paint, aspect = _painter(tissue)
    aspect = min(max(aspect, 0.25), 2.5)
    rows = math.ceil(len(shown) / min(len(shown), math.ceil(math.sqrt(len(shown) * aspect))))
    columns = math.ceil(len(shown) / rows)
    width = _INCHES / math.sqrt(aspect)
    size = columns * (width + 0.7), rows * (width * aspect + 0.4) + 0.4
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    names = [shortened(tissue.types[at]) for at in shown]
    families = fonts_for(names)
    for place, (at, name) in enumerate(zip(shown, names, strict=True)):
        axes = figure.add_subplot(rows, columns, place + 1, xticks=[], yticks=[])
        painted = paint(axes, x[:, at])
        painted.set_clim(0, painted.get_array().max() or 1)
        figure.colorbar(painted, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
        axes.set_title(name if families else f"{at + 1}", family=families or None, parse_math=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _painter(tissue: Tissue) -> tuple[_Painter, float]:
    """And the height of a map over its width."""
    if tissue.places is None:
        if (shape := tissue.image) is not None:
            return lambda axes, values: axes.imshow(values.reshape(shape)), shape[0] / shape[1]

        def strip(axes: Axes, values: np.ndarray) -> Any:
            axes.set_xlabel("spots in order, with no coordinates")
            return axes.imshow(values[None], aspect="auto")

        return strip, 0.25
    points = np.pad(tissue.places.values, ((0, 0), (0, 1)))[:, :2]
    if tissue.places.by_rows:
        points = points[:, ::-1] * [1, -1]
    some = points[:: 1 + len(points) // _MOST_DISCS]
    gaps = KDTree(points).query(some, [min(3, len(points))])[0]
    spacing = np.median(gaps) or np.ptp(points) / math.sqrt(len(points)) or 1.0
    low, high = points.min(0) - spacing, points.max(0) + spacing
    width, height = high - low

    def discs(axes: Axes, values: np.ndarray) -> Any:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        size = max(1.1 * spacing, max(width, height) / _MOST_PIXELS)
        placed = {"offsets": points, "offset_transform": axes.transData, "array": values}
        return axes.add_collection(EllipseCollection(size, size, 0, units="xy", **placed))

    if len(points) <= _MOST_DISCS:
        return discs, height / width
    side = max(3.5 * spacing, max(width, height) / _MOST_PIXELS)  # Few pixels are then empty.
    grid = math.ceil(height / side), math.ceil(width / side)
    pixels = np.ravel_multi_index(tuple(((points - low) / side).astype(int).T[::-1]), grid)
    members = np.ma.masked_equal(np.bincount(pixels, minlength=math.prod(grid)), 0)

    def means(axes: Axes, values: np.ndarray) -> Any:
        image = np.bincount(pixels, values, len(members)) / members
        return axes.imshow(image.reshape(grid), origin="lower")

    return means, height / width
