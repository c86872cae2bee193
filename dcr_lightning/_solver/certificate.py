"""A second look at instances whose residual is small, but proves too little about x.

The judge knows only a cautious amplification. Here a random right-hand side measures the true one.
If that is not enough either, Newton's correction is the error itself, and is applied until it is
small. Whatever is still in doubt goes to elimination.
"""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.updated_factor import DEPENDENT
from dcr_lightning._linalg.vectors import norm
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.dependence import left_open
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._tensors import flags, read

_CORRECTIONS = 6
_PROBED = 1e-5
"""What a probe leaves of each entry of its noise."""
_LARGE_CUT = 1e-3
"""A share of a correction's length."""
_ROUGH = 1e7
"""From this amplification on, rounding makes up much of the step, and so of the estimate."""
_MEASURABLE = 1e-2
"""Past this amplification times eps, a solve with H says nothing."""


def uncertain(judge: Judge) -> Array:
    """The instances that need the second look."""
    survey = judge.survey
    share = np.where(survey.spread | (judge.amplification > _ROUGH), 0.1, 1) * ~_unfit(judge)
    doubtful = judge.doubtful(share) | judge.may_hide()
    return doubtful & (judge.marks.residual <= judge.tol) & ~survey.faint


def certify(judge: Judge, method: Method, rows: Array) -> Array:
    """Settle those of the method's instances whose x it can show to be right.

    Returns those that are beyond any method that forms H.
    """
    survey, unfit, wanted = judge.survey, _unfit(judge), uncertain(judge)[rows]
    if not wanted.any():
        return wanted
    quadratic, (x, gradient) = method.quadratic, judge.start(rows)
    feasible, eps = quadratic.feasible, torch.finfo(x.dtype).eps
    # An entry on a bound may belong off it, if its multiplier is within the gradient's own error.
    pull, measured = feasible.multiplier(x, gradient), judge.measured[rows]
    violation, scaled = judge.norms(feasible, quadratic.scale, x, pull)[:2]
    growth = x.new_tensor(np.nan_to_num(measured, nan=_ROUGH).clip(1, 1 / eps) ** 0.25)
    noise = violation + eps * (magnitude := scaled + quadratic.gauge.data)
    margin = (10 * growth * noise)[:, None]
    free = feasible.face(x, pull * (pull.abs() > margin * quadratic.scale))
    free = free if quadratic.unobserved is None else free & ~quadratic.unobserved
    loose, explained, rounding, l1, smoothing, excess = read(
        (free & ~feasible.interior(x)).any(-1),
        noise * magnitude * judge.promise / 10,
        (100 * eps * magnitude) ** 2,
        quadratic.l1[..., 0],
        quadratic.graph_diagonal.sum(-1),
        free.sum(-1) - (quadratic.weights > 0).sum(-1) - _sums(method),
    )
    # With no term but the misfit, and more unknowns than rows, an exact fit is one of many. A
    # misfit far above its gradient is no such fit: it hides in the small singular values of A.
    fits = 2 * judge.objective[rows] <= np.where(np.isnan(measured), explained, rounding)
    if (singular := wanted & fits & (excess > 0) & (l1 + smoothing == 0)).any():
        # Bounds may yet fix it, if few entries are off them. So it must be right on its own face.
        inexact = measured * judge.marks.step[rows] > judge.promise / 10
        singular &= ~(inexact | (survey.heavy | survey.spread)[rows])
        singular &= _fits_each_row(quadratic, x, judge.promise / 100)
        judge.settle(rows[singular], np.inf)
        wanted &= ~singular

    shown = ~np.isnan(measured) & (loose == 0)
    alone = wanted & (smoothing == 0) & ~(shown & (measured * DEPENDENT < 1))
    if method.exact and survey.blind and alone.any():
        alone &= ~(survey.heavy | survey.spread)[rows]
        singular = left_open(method, x, gradient, free, alone)
        judge.settle(rows[singular], np.inf)
        wanted &= ~singular
    amplification = np.where(shown, measured, judge.amplification[rows])
    if (unknown := wanted & ~shown & (amplification * eps > _MEASURABLE)).any():
        amplification = np.where(unknown, _probe(method, free, unknown), amplification)
    beyond = wanted & ~(amplification * eps <= _MEASURABLE)
    wanted &= ~beyond
    judge.amplification[rows[wanted]] = amplification[wanted]
    error = judge.errors()[rows]
    good = wanted & (error <= judge.promise / 10) & ~(unfit | judge.may_hide())[rows]
    judge.settle(rows[good], error[good])
    if (wanted := wanted & ~good).any():
        if 2 * wanted.sum() <= len(rows) and (part := method.select(wanted)):
            method, free = part, free[flags(wanted, x)[:, 0]]
            rows, wanted = rows[wanted], wanted[wanted]
        _correct(judge, method, rows, free, wanted, unfit[rows])
    return beyond


def sharpen(judge: Judge, method: Method, rows: Array) -> None:
    """Win back the digits that forming H has cost, by one correction from the true gradient.

    They are within the promise, but finite differences of x would show them as noise.
    """
    error, direct = judge.errors()[rows], ~np.isnan(judge.measured[rows])
    wanted = direct & (10 * judge.tol < error) & (error <= judge.promise / 10)
    if (wanted := wanted & (judge.marks.residual[rows] <= judge.tol)).any():
        feasible, (x, gradient) = method.quadratic.feasible, judge.start(rows)
        free = feasible.interior(x)
        x = feasible.project(x + correction(method, free, -gradient, wanted)[0], free)
        judge.offer(rows[wanted], x[flags(wanted, x)[:, 0]], exact=True)


def correction(
    method: Method, free: Tensor, remainder: Tensor, running: Array
) -> tuple[Tensor, Array, Array]:
    """H⁻¹ remainder on the face, its length, and that of the step that it leaves to take."""
    quadratic = method.quadratic
    remainder = quadratic.feasible.tangent(remainder, free).where(flags(running, free), 0)
    goal = method.gain * norm(remainder / quadratic.scale)
    step = method.solve_face(free, remainder, goal, running)
    left = quadratic.feasible.tangent(remainder - quadratic.product(step), free)
    length, rest = read(*(norm(v) for v in (step, left / quadratic.scale.square())))
    return step.nan_to_num(0.0, 0.0, 0.0), length, rest


def _unfit(judge: Judge) -> Array:
    """Where no norm can show the error of x."""
    survey, rough = judge.survey, judge.amplification > _ROUGH
    unfit = survey.spread & (not judge.quadratic.is_monotone)
    if survey.blind and rough.any():  # Causes may compound, past the bound of each.
        return unfit | (rough & (np.isnan(judge.measured) | survey.heavy | survey.uneven))
    return unfit


def _fits_each_row(quadratic: Quadratic, x: Tensor, share: float) -> Array:
    """To that share of the row's own size, since the misfit of a light one is lost in f."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(x.shape[-1], generator=generator, device="cpu").to(x)
    design, b = quadratic.design, quadratic.b
    size = b.abs() + design.apply(noise * x.abs().amax(-1, keepdim=True)).abs()
    missed = ((design.apply(x) - b).abs() > share * size) & (quadratic.weights > 0)
    return read(missed.any(-1))[0] == 0


def _sums(method: Method) -> int:
    return method.quadratic.topology.num_nodes * method.quadratic.sum_to_one


def _probe(method: Method, free: Tensor, running: Array) -> Array:
    """The amplification, or infinity, by two steps of inverse iteration.

    Noise has a share of about 1 in each eigenvector, so none hides if far less of it is left. Its
    mean gives it more of those that are constant on a cluster.
    """
    scale, generator = method.quadratic.scale, torch.Generator().manual_seed(0)
    noise = torch.randn(free.shape[-1], generator=generator, device="cpu").to(scale) + 1
    z, first = _inverse(method, free, noise, _PROBED, running)
    z = z / norm(z)[:, None].clamp(min=1)
    second = _inverse(method, free, z, 0.1, running & np.isfinite(first))[1]
    return np.where(np.isfinite(first), np.maximum(second, 1), np.inf)


def _inverse(
    method: Method, free: Tensor, z: Tensor, goal: float, running: Array
) -> tuple[Tensor, Array]:
    """Solve with H scaled to a unit diagonal. The length is infinite where that fails."""
    quadratic, eps = method.quadratic, torch.finfo(z.dtype).eps
    scale, tangent = quadratic.scale, quadratic.feasible.tangent
    v = tangent(z * scale, free)
    u, left, size = torch.zeros_like(v), v, np.inf
    for _ in range(_CORRECTIONS):
        u = u + method.solve_face(free, left, v.new_full((len(v),), goal / 2), running)
        left, last = tangent(v - quadratic.product(u), free), size
        size, length = read(*(norm(t) for t in (left / scale, scale * u)))
        solved, left = size <= goal + 10 * eps * length, left.nan_to_num(0.0, 0.0, 0.0)
        if not (running := running & ~solved & (size < last / 4)).any():
            break
    return (scale * u).nan_to_num(0.0, 0.0, 0.0), np.where(solved, length, np.inf)


def _inward(
    method: Method, x: Tensor, gradient: Tensor, free: Tensor, running: Array, promise: float
) -> tuple[Tensor, Array, Array, Tensor]:
    """A `correction` and its face, without the entries on a bound that it would push through it.

    Under a smooth A, to cut them from the step would spoil the fit, and with it every multiplier.
    """
    for left in reversed(range(_CORRECTIONS)):
        step, length, rest = correction(method, free, -gradient, running)
        outward = method.quadratic.feasible.reach(x, step) == 0
        felt = step.abs().amax(-1) > promise / 100 * x.abs().amax(-1)
        again = felt & (norm(step * outward) > _LARGE_CUT * norm(step))
        if not (left and again.any()):
            break
        free = free & ~(outward & again[:, None])
    return step, length, rest, free


def _correct(
    judge: Judge, method: Method, rows: Array, free: Tensor, running: Array, unfit: Array
) -> None:
    """A correction is the error only on the right face.

    So at its end the bounds must hold all that they held, and no entry may want to move on its own.
    A multiplier that has lost half of itself on the way may be only what the correction has left.
    Where norms are `unfit` to show how much a bound has cut off the correction, it may cut nothing.
    """
    quadratic, (x, gradient), last = method.quadratic, judge.start(rows), np.inf
    feasible, amplification = quadratic.feasible, judge.amplification[rows]
    pull, eps = feasible.multiplier(x, gradient), torch.finfo(x.dtype).eps
    unbounded = judge.survey.feared[rows] * eps > _MEASURABLE
    for moves in range(_CORRECTIONS):
        step, length, rest, free = _inward(method, x, gradient, free, running, judge.promise)
        held = ~free if quadratic.unobserved is None else ~(free | quadratic.unobserved)
        moved = feasible.project(x + step, free)
        if quadratic.sum_to_one:  # A huge step loses the sum, which the judge would restore.
            moved = feasible.restore(moved)
        gradient, known = quadratic.gradient(moved), gradient
        pull, before = feasible.multiplier(moved, gradient), pull
        felt, blocked = pull, torch.zeros_like(free)
        if unfit.any():  # x + step may round to x, and still pass a bound or turn a multiplier.
            blocked = flags(unfit, x) & (feasible.reach(x, step) < 1)
            rounded_off = (step - (moved - x)).where(flags(unfit, x) & ~blocked, 0)
            # The step has cancelled the rounding of the last gradient, and not that of a new one.
            carried = known + quadratic.product(moved - x + rounded_off)
            felt = feasible.multiplier(moved, carried.where(flags(unfit, x), gradient))
        released = held & (feasible.face(moved, felt) | (2 * felt.abs() < before.abs()))
        own = judge.norms(feasible, quadratic.scale, moved, pull)[2]
        worst = step.abs().amax(-1) / x.abs().amax(-1)  # One node's error is lost in a long x.
        size, own, worst, changes = read(norm(x), own, worst, (released | blocked).any(-1))
        error = np.fmax(length / size, worst / 2) + (amplification * rest + own) / size
        error += changes * 2 * judge.promise
        error[np.isnan(error)] = np.inf  # The face is singular to rounding.
        if not moves:
            doubt = running & ~(error <= judge.promise)
            judge.suspect(rows[doubt], error[doubt])
        if (good := running & (error <= judge.promise / 10)).any():
            if moves:
                judge.iterations[rows[good]] += 1
                good[good] = judge.offer(rows[good], x[flags(good, x)[:, 0]], exact=True)
            judge.settle(rows[good], error[good])
        gains = (error < last / 2) | (changes > 0)
        running, last = running & ~good & gains & (judge.steps_left(rows) > 0), error
        if not running.any():
            return
        x, free = moved, (free | released) & ~blocked
        # What was measured on the smaller face says nothing of a null space in this one.
        if (grown := running & (changes > 0) & unbounded).any():
            found = np.where(grown, _probe(method, free, grown), 0)
            amplification = np.maximum(amplification, found)
            running = running & (amplification * eps <= _MEASURABLE)
