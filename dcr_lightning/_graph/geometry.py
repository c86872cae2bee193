"""Edges and weights from distances: between points, or between the values of pixels."""

import math
import warnings
from typing import Literal

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from dcr_lightning._graph import generators
from dcr_lightning._tensors import Array, as_real, require, require_finite, to_numpy

Metric = Literal["euclidean", "lonlat"]
Weighting = Literal["unit", "gaussian"]

_EARTH_RADIUS = 6371.0088
"""The mean radius, in kilometres."""


def scalar(value: Array, name: str, *, zero: bool = False) -> Tensor:
    """One finite number above zero, or with `zero` from zero on. It keeps its gradient."""
    number = as_real(value, name)
    if number.numel() != 1:
        raise ValueError(f"{name} must be one number, but its shape is {tuple(number.shape)}")
    number = number.reshape(())
    good = number.isfinite() & (number >= 0 if zero else number > 0)
    require(good, number, name, f"it must be finite and {'nonnegative' if zero else 'positive'}")
    return number


def gaussian(squares: Tensor, sigma: Array | None) -> Tensor:
    """exp(−d²/2σ²) of the squared lengths d². By default σ² is their mean. None underflows to 0."""
    if sigma is None:
        variance = squares.sum() / max(len(squares), 1)
        variance = torch.where(variance > 0, variance, 1)
    else:
        variance = scalar(sigma, "sigma").to(squares).square()
    return torch.exp(-squares / (2 * variance)).clamp_min(torch.finfo(squares.dtype).tiny)


def image_edges(
    image: Array, channel_axis: int | Literal["ask"] | None, sigma: Array | None, floor: float
) -> tuple[np.ndarray, Tensor, int]:
    """The endpoints, the weights and the number of nodes of `Graph.from_image`."""
    image = _widened(as_real(image, "image"))
    require_finite(image, "image")
    if not 0 <= floor <= 1:
        raise ValueError(f"floor must be from 0 to 1, not {floor}")
    if channel_axis == "ask":
        short = [end for end in (-1, 0) if image.ndim > 2 and 2 <= image.shape[end] <= 4]
        if short:
            warnings.warn(
                f"image has shape {tuple(image.shape)}, and every axis is taken as space; pass "
                f"channel_axis={short[0]} if that axis holds channels, or else channel_axis=None",
                stacklevel=3,
            )
        channel_axis = None
    if channel_axis is None:
        pixels = image[..., None]
    elif isinstance(channel_axis, int | np.integer) and -image.ndim <= channel_axis < image.ndim:
        pixels = image.movedim(channel_axis, -1)
    else:
        raise ValueError(
            f"channel_axis must be None or one of the {image.ndim} axes, not {channel_axis!r}"
        )
    shape = pixels.shape[:-1]
    if not shape or not pixels.numel():
        raise ValueError(f"image has shape {tuple(image.shape)}; it needs an axis of pixels")
    steps = [pixels.diff(dim=axis) for axis in reversed(range(len(shape)))]
    squares = torch.cat([step.square().sum(-1).flatten() for step in steps])
    weight = floor + (1 - floor) * gaussian(squares, sigma)
    return generators.lattice(shape), weight, math.prod(shape)


def embedded(points: Array, metric: Metric) -> Tensor:
    """The points (n, d) in a space where Euclidean distance orders them as `metric` does."""
    if metric not in ("euclidean", "lonlat"):
        raise ValueError(f"metric must be 'euclidean' or 'lonlat', not {metric!r}")
    points = _widened(as_real(points, "points"))
    if points.ndim != 2 or not points.numel():
        raise ValueError(f"points must have shape (n, d), not {tuple(points.shape)}")
    require_finite(points, "points")
    if metric == "euclidean":
        return points
    if points.shape[1] != 2:
        raise ValueError(
            f"points has {points.shape[1]} columns; 'lonlat' takes a longitude and a latitude"
        )
    inside = points.abs() <= points.new_tensor([360, 90])
    require(inside, points, "points", "give the longitude and then the latitude, in degrees")
    lon, lat = points.deg2rad().unbind(1)
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=1)


def neighbours(places: Tensor, k: int | None, radius: float | None, metric: Metric) -> np.ndarray:
    """Each of the `embedded` places to its k nearest others, among those within `radius`."""
    points, reach = to_numpy(places), math.inf
    if k is None and radius is None:
        raise ValueError("give k, the number of neighbours, or radius, or both")
    if radius is not None:
        reach = scalar(radius, "radius", zero=True).item()
        if metric == "lonlat":
            reach = 2 * math.sin(min(reach / _EARTH_RADIUS, math.pi) / 2)
        reach *= 1 + 16 * float(np.finfo(points.dtype).eps)  # A point at the radius is within it.
    tree = KDTree(points)
    if k is None:
        pairs = tree.query_pairs(reach, output_type="ndarray").T
        return pairs[:, np.lexsort(pairs[::-1])]
    generators.require_count(k, "k")
    if k >= len(points):
        raise ValueError(f"k is {k}; it must be below the number of points, {len(points)}")
    nodes = np.arange(len(points))
    lengths, found = tree.query(points, k + 1)
    # Among coincident points a point need not find itself first, or at all.
    others = np.argsort(found == nodes[:, None], axis=1, kind="stable")[:, :k]
    index = np.stack([nodes.repeat(k), np.take_along_axis(found, others, axis=1).ravel()])
    return index[:, np.take_along_axis(lengths, others, axis=1).ravel() <= reach]


def squared_lengths(places: Tensor, index: Tensor, metric: Metric) -> Tensor:
    """The squared length of each edge between `embedded` places."""
    squares = (places[index[0]] - places[index[1]]).square().sum(-1)
    if metric == "euclidean":
        return squares
    limits = torch.finfo(squares.dtype)  # The root has no slope at 0, nor the arcsine at 1.
    half_chords = (squares / 4).clamp(limits.tiny, 1 - limits.eps).sqrt()
    return (2 * _EARTH_RADIUS * half_chords.asin()).square()


def _widened(values: Tensor) -> Tensor:
    """Squares overflow half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
