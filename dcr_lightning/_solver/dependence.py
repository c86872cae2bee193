"""Show, for a whole batch at once, that dependent columns of A leave x open.

Take independent columns among the entries that are off their bounds. Move all the other entries
that no multiplier holds, and let the first make up for it. If A takes that direction v to 0 within
its last digits, then a change of those digits gives a segment of minimisers (Oettli and Prager).
"""

import math

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.products import times
from dcr_lightning._linalg.vectors import norm
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._solver.methods.base import MAX_ENTRIES, Method
from dcr_lightning._solver.pivoting import OPEN, RIGHT
from dcr_lightning._tensors import flags, read

_ROUNDING = 0.2
"""The root mean square of Av over eps |A||v| that rounding the entries of A explains."""
_DUST = 1e-9
_GAIN = 1e-6


def left_open(method: Method, x: Tensor, gradient: Tensor, free: Tensor, running: Array) -> Array:
    """Where that is so, for a problem with no penalty. Multipliers hold all but the `free`."""
    quadratic, eps = method.quadratic, torch.finfo(x.dtype).eps
    design, feasible, scale = quadratic.design, quadratic.feasible, quadratic.scale
    if not running.any() or isinstance(design, Mixing) or math.prod(design.shape) > MAX_ENTRIES:
        return np.zeros_like(running)
    basic = method.independent(free & feasible.interior(x), running)

    def undo(force: Tensor, face: Tensor) -> Tensor:
        force = force.where(face & flags(running, x), 0)
        goal = _GAIN * norm(force / scale)
        return -method.solve_face(face, force, goal, running).where(face, 0).nan_to_num(0.0)

    def pull(image: Tensor) -> Tensor:
        return design.adjoint(quadratic.weights * image)

    generator = torch.Generator().manual_seed(0)
    sizes = 1 + torch.rand(x.shape[-1], generator=generator, device="cpu").to(x)
    v = torch.where(x < feasible.bounds(x)[1], sizes, -sizes) * (free & ~basic) / scale
    v = v + undo(pull(design.apply(v)), basic)
    image = design.apply(v)
    left, length = read(norm(pull(image) / scale), norm(v * scale))
    if not (running := running & (left < _GAIN * length)).any():
        return running

    # Rounding has spread v over columns that take no part, and rows of zeros would show that.
    v = v + undo(pull(image), basic)
    taking_part = (size := (v * scale).abs()) > _DUST * size.amax(-1, keepdim=True)
    v, face, matrix = v * taking_part, basic & taking_part, design.dense().mT
    image, total = _precise_product(v, matrix), v.sum(-1)
    for _ in range(2):
        step = undo(pull(image), face)
        image, total = image + design.apply(step), total + step.sum(-1)

    digits = eps * times(v.abs(), matrix.abs()) * (quadratic.weights > 0)
    shares = (image / digits).where(digits > 0, 0)
    spare = ((digits > 0).sum(-1) - face.sum(-1)).clamp(min=0) + 0.01
    null = (shares.square().sum(-1) <= _ROUNDING**2 * spare) & (shares.abs() <= 1).all(-1)
    level = (quadratic.l1[..., 0] == 0) | (total.abs() <= eps / 2 * v.abs().sum(-1))
    moves, error, size = (norm(u) for u in (v, undo(gradient, basic), x))
    long = feasible.reach(x, v).amin(-1) * moves > OPEN * size
    return running & (read(null & level & long & (error <= RIGHT * size))[0] > 0)


def _precise_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """With half as many digits again, since the leading bits multiply and add up exactly."""
    bits = int(-math.log2(torch.finfo(rows.dtype).eps * rows.shape[-1]) / 2)

    def head(values: Tensor, axis: int) -> Tensor:
        largest = values.abs().amax(axis, keepdim=True)
        unit = torch.exp2(largest.where(largest > 0, 1).log2().ceil() - bits)
        return (values / unit).round() * unit

    first, second = head(rows, -1), head(matrix, -2)
    return times(first, second) + (times(rows - first, matrix) + times(first, matrix - second))
