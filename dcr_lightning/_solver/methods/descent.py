"""Projected Newton steps, for every method that solves linear systems on a face.

A step frees the entries that no bound holds, solves for the minimiser of that face by conjugate
gradients, and projects the result back onto the feasible set. If that does not lower f enough the
step is shortened, but never to less than the first bound on its way. After a shortened step the
face only shrinks. So every point is feasible, f never rises, and a run of short steps is finite.

A method is then a product with H and a preconditioner. An exact factor makes one iteration enough,
and one that rounding or a stale L† has spoilt costs a few more.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.cg import Deflate, Stopping, conjugate_gradient
from dcr_lightning._linalg.compiled import Array, runs_compiled
from dcr_lightning._linalg.memory import anew, into
from dcr_lightning._linalg.vectors import dot, norm
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.feasible import Box
from dcr_lightning._solver.judge import Judge, Marks
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.methods.exchange import exchanged
from dcr_lightning._solver.methods.line_search import Step, projected_search
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import flags, read, select_rows

_WRONG_FACE = 1.5
"""CG stops once the whole violation is this many times what is left of it on the face."""
_PAUSE = 3
"""The iterations between such tests, where each takes a product of its own."""
_PATIENCE = 8
_STRAIN = 4
"""The short steps of an average instance between detours. A few do no harm."""


@dataclass
class Jams:
    """The steps in which some instance was cut short."""

    count: int = 0
    strain: float = 0.0
    """Those since the last detour, each counted by the share of the running instances it held."""
    last: bool = False
    """Whether the last step was one."""
    missed: bool = False
    """Whether some instance has fallen short of the aim of a detour."""


@dataclass
class _State:
    """Where a batch has got to. The gradient is the method's own, and so not to be trusted."""

    x: Tensor
    gradient: Tensor
    free: Tensor
    running: Array
    marks: Marks
    lowest: Array
    """The lowest residual so far."""
    gained: Array
    strikes: Array
    """The steps since the residual or f last fell by more than rounding would explain."""
    stalled: Array
    """The steps since the residual last halved. Rounding can feign a gain for ever."""
    jams: Jams = field(default_factory=Jams)

    def record(self, step: Step, marks: Marks, tol: float) -> None:
        """A short step that gains nothing still shrinks the face, so it counts for little."""
        eps = torch.finfo(self.x.dtype).eps
        # A step in the last digits of x can feign a gain, but it leaves the residual as it was.
        felt = abs(marks.residual - self.marks.residual) > eps * marks.residual
        self.marks, self.gained = marks, self.gained + step.gain
        halved = marks.residual < self.lowest / 2
        real = halved | (felt & (step.gain > eps * self.gained))
        self.stalled = ~halved * (self.stalled + 1)
        short = (step.length >= 0) & (step.length < 1)
        held = float((short & self.running).sum() / max(self.running.sum(), 1))
        jams = self.jams
        jams.count, jams.strain, jams.last = jams.count + (held > 0), jams.strain + held, held > 0
        self.strikes = np.where(real, 0, self.strikes + np.where(short, 0.05, 1))
        self.lowest = np.fmin(self.lowest, marks.residual)
        # Within the tolerance, the certificate is a surer way on than more steps.
        longest = np.where(self.lowest <= tol, 2 * _PATIENCE, 100 + 3 * self.x.shape[-1])
        patient = (self.strikes < _PATIENCE) & (self.stalled < longest)
        self.running = self.running & (marks.residual > marks.target) & patient


class Descent(Method):
    """All its tensors are in the layout that `enter` gives them."""

    gambles = False
    """Whether it gives way if the minimiser without bounds crosses more than a few of them."""

    def __init__(self, quadratic: Quadratic, budget: int = 2**62) -> None:
        super().__init__(quadratic)
        self._budget = budget
        self.iterations = 0
        """Those of conjugate gradients, on all faces so far."""
        self._inverse: Multiplier = torch.clone
        self._prepared: Tensor | None = None
        self._damps = False

    @abstractmethod
    def product(self, v: Tensor) -> Tensor:
        """Hv."""

    @abstractmethod
    def preconditioner(self, free: Tensor) -> Multiplier:
        """r ↦ roughly H⁻¹r on the face, and exactly a direction within it."""

    def face_product(self, free: Tensor) -> Multiplier | None:
        """A cheaper `product` for a v within the face, that need be right only there."""
        return None

    def deflation(self, face: Tensor | None) -> Deflate | None:
        """For the prepared face. If that is given, its products need be right only there."""
        return None

    def relax(self, x: Tensor, gradient: Tensor, goal: Array) -> tuple[Tensor, Tensor]:
        """A cheap move downhill that finds much of the face, if the method has one.

        It need not bring an instance's violation below its `goal`.
        """
        return x, gradient

    def detour(
        self, jams: Jams, x: Tensor, gradient: Tensor, free: Tensor, goal: Tensor, running: Array
    ) -> Tensor | None:
        """A feasible point to aim at next, after so many short steps.

        Exchanges, on the CPU. They are hasty until they miss, and thorough from then on.
        """
        if jams.strain < _STRAIN or self.quadratic.sum_to_one or not runs_compiled(x):
            return None
        return self.exchange(x, gradient, free, goal, running, thorough=jams.missed)

    def movable(self, x: Tensor, running: Array) -> Tensor:
        """The entries that a detour may change."""
        return self._face(x, x.new_zeros(1)) & flags(running, x)

    def exchange(
        self, x: Tensor, gradient: Tensor, free: Tensor, goal: Tensor, running: Array,
        thorough: bool = False,
    ) -> Tensor:  # fmt: skip
        """The point that exchanges lead to from the face `free`, for a detour.

        `thorough` ones solve even on a face that is plainly wrong, and go on for longer.
        """

        def newton(x: Tensor, gradient: Tensor, free: Tensor, running: Array) -> Tensor:
            if self.spent:
                return torch.zeros_like(x)
            return self.direction(free, -gradient, goal, running, None if thorough else x)[0]

        movable = self.movable(x, running)
        return exchanged(self.product, newton, thorough, self.feasible, movable, x, gradient, free)

    def newton_step(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        """By the prepared preconditioner alone. Aᵀλ is a part of the gradient at x."""
        return self._inverse(-gradient)

    def enter(self, v: Tensor) -> Tensor:
        return v

    def leave(self, v: Tensor) -> Tensor:
        return v

    @property
    def block(self) -> int:
        """How many iterations go by between checks."""
        return 1

    @property
    def stint(self) -> int:
        """After so many iterations in one step, it would rather change its preconditioner."""
        return 2**62

    @property
    def knows_face(self) -> bool:
        """Whether it is certain that no bound but a pin holds an entry."""
        return False

    @property
    def spent(self) -> bool:
        return self._budget <= 0

    @cached_property
    def feasible(self) -> Box:
        return self.quadratic.feasible.map(self.enter)

    @cached_property
    def scale(self) -> Tensor:
        return self.enter(self.quadratic.scale)

    def improve(self, judge: Judge, rows: Array, running: Array) -> tuple[Tensor, Array]:
        x, gradient = map(self.enter, judge.start(rows))
        x, gradient = self.relax(x, gradient, judge.marks.goal[rows] / 5)
        singular = judge.survey.exposed[rows].max() * torch.finfo(x.dtype).eps > 1e-4
        self._damps = singular or self._is_open
        # From nothing, a factor's first step is to the minimiser without bounds.
        hopeful = self.exact and (judge.cold or self.gambles) and not judge.iterations[rows].any()
        leap = self._leap(judge, rows, x, gradient) if hopeful else None
        if leap is not None:
            if (clamped := self.feasible.clamp(point := x + leap)).equal(point):
                judge.iterations[rows] += running  # It meets no bound, so only the judge need look.
                return self.leave(point), running
            if self.gambles and not _are_few(clamped != point):
                self._budget = 0
                return self.leave(x), running
        pull = self.feasible.multiplier(x, gradient)
        marks = self._marks(judge, rows, x, pull)
        few = len(rows) // 4 if self.narrows and x.numel() > 2**17 else 0
        if (left := running & ~(marks.residual <= marks.target)).sum() <= few:
            judge.iterations[rows] += running
            return self.leave(x), left
        free = self._face(x, torch.zeros_like(pull) if hopeful else pull)
        zeros = np.zeros(len(rows))
        state = _State(x, gradient, free, running, marks, marks.residual, zeros, zeros, zeros)
        brief = hopeful and not x.is_cpu
        del x, gradient, pull  # The state moves on from them, and they may be large.
        while True:
            self._step(state, judge, rows, brief, leap)
            brief, leap = False, None
            if state.running.sum() <= few or self.spent:
                return self.leave(state.x), state.running

    def solve_face(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        self._budget = max(self._budget, 1000 + 2 * v.shape[-1])
        return self.leave(self.direction(self.enter(free), self.enter(v), goal, running)[0])

    def estimate(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        if not (self.exact and v.is_cpu):
            return self.solve_face(free, v, goal, running)
        self.prepare(self.enter(free))
        return self.leave(self._inverse(self.enter(v)))

    def _leap(self, judge: Judge, rows: Array, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The step that ignores the bounds. The factor's own needs no check, unless H is damped."""
        if (self._damps and not self.gambles) or self.quadratic.sum_to_one or not x.is_cpu:
            return None
        self.prepare(free := self._face(x, x.new_zeros(1)))
        if self._damps:
            goal = x.new_tensor(judge.marks.goal[rows])
            step = self.direction(free, -gradient, goal, np.ones(len(rows), bool), x)[0]
        else:
            step = self.newton_step(x, gradient, select_rows(judge.best.lam, judge.index(rows)))
        own = (gradient * free).div_(self.scale).div_(self.scale)
        judge.observe(rows, np.divide(*read(*(norm(v) for v in (step, own)))))
        return step

    def _step(
        self, state: _State, judge: Judge, rows: Array, brief: bool, leap: Tensor | None
    ) -> None:
        """`brief` is for a step that may go uphill at every length, where each trial is a wait."""
        x, free, running, feasible = state.x, state.free, state.running, self.feasible
        pull = feasible.multiplier(x, state.gradient)
        goal = x.new_tensor(state.marks.goal)
        aim = self.detour(state.jams, x, pull, free, goal, running) if state.jams.last else None
        if aim is not None:  # Rounding must not leave an entry just short of its bound.
            stretch = (~feasible.interior(aim)).to(x.dtype) * 8 * torch.finfo(x.dtype).eps + 1
            direction, unfinished = (aim - x).mul_(stretch).nan_to_num_(0, 0, 0), True
        elif leap is None:
            direction, unfinished = self.direction(free, anew(torch.neg, pull), goal, running, x)
        else:
            direction, unfinished = leap.where(flags(running, x), 0), True
        step = projected_search(
            self.product, feasible, self.scale, x, pull, direction, free, brief, self._is_open
        )
        state.x, state.gradient = step.x, anew(torch.add, state.gradient, step.image)
        if aim is not None:
            state.jams.strain = 0.0
            state.jams.missed |= bool((running & (step.length < 1)).any())
        if unfinished:
            state.x, state.gradient = self.relax(state.x, state.gradient, state.marks.goal / 5)

        pull = feasible.multiplier(state.x, state.gradient)
        judge.observe(rows, step.amplification)
        judge.iterations[rows] += running
        state.record(step, self._marks(judge, rows, state.x, pull), judge.tol)
        state.running &= judge.steps_left(rows) > 0
        if judge.monitor is not None:
            points = self.leave(state.x)[flags(running, x)[:, 0]]
            judge.report(rows[running], points, state.marks.residual[running])
        if not state.running.any():
            return

        state.free = self._face(state.x, pull)
        if (short := (step.length >= 0) & (step.length < 1)).any():
            blocked = feasible.reach(x, direction) <= x.new_tensor(step.length)[:, None]
            kept = feasible.interior(state.x) | (free & ~blocked)
            state.free = torch.where(flags(short, x), kept, state.free)
        if self.exact and not state.running.all():  # A finished instance keeps its factor.
            state.free = torch.where(flags(state.running, x), state.free, free)

    def _marks(self, judge: Judge, rows: Array, x: Tensor, pull: Tensor) -> Marks:
        return judge.measure(rows, read(*judge.norms(self.feasible, self.scale, x, pull)))

    def _face(self, x: Tensor, pull: Tensor) -> Tensor:
        free = self.feasible.face(x, pull)
        return free if self._observed is None else free & self._observed

    @cached_property
    def _observed(self) -> Tensor | None:
        unobserved = self.quadratic.unobserved
        return None if unobserved is None else self.enter(~unobserved)

    @cached_property
    def _is_open(self) -> bool:
        """Whether x may be negative. No bound need then end a step in the null space of H."""
        return self.quadratic.lower is not None and bool(self.quadratic.lower.min() < 0)

    def _damped(self, product: Callable[..., Tensor], v: Tensor, *others: Tensor) -> Tensor:
        """With a curvature just above rounding, so that rounding cannot send a step far."""
        return product(v, *others).addcmul_(self._damping, v)

    @cached_property
    def _damping(self) -> Tensor:
        return 32 * torch.finfo(self.scale.dtype).eps * self.scale.square()

    def differs(self, free: Tensor, last: Tensor) -> bool:
        return not last.equal(free)

    def prepare(self, free: Tensor) -> bool:
        """Make the preconditioner for a face, unless the last one is it. Returns whether it did."""
        if self._prepared is free or not (
            self._prepared is None or self.differs(free, self._prepared)
        ):
            return False
        self._prepared, self._inverse = None, torch.clone  # Free the old one first.
        self._inverse, self._prepared = self.preconditioner(free), free
        return True

    def direction(
        self, free: Tensor, rhs: Tensor, goal: Tensor, running: Array, x: Tensor | None = None
    ) -> tuple[Tensor, bool]:
        """CG on the face. From a point x, it stops early once the face is plainly the wrong one.

        Returns the step, and whether any row stopped short of its goal.
        """
        # A new factor's step is seldom worth a check of its own, where that means a wait.
        unchecked = self.prepare(free) and self.exact and x is not None and not x.is_cpu
        feasible, scale, inverse = self.feasible, self.scale, self._inverse
        reciprocal = into(anew(torch.reciprocal, scale), torch.mul, free)
        # Each row gets a unit size, so that none is lost beside another or out of range.
        unit = norm(anew(torch.mul, rhs, reciprocal))[:, None]
        unit = unit.where(unit > 0, 1)
        rhs, near = anew(torch.mul, rhs, flags(running, rhs) / unit), None
        damped = self._damps and x is not None
        whole = partial(self._damped, self.product) if damped else self.product
        narrow = None if self._damps else self.face_product(free)
        deflate = self.deflation(None if narrow is None else free)
        # A mask is exact, but rounding in a preconditioner would let the sums drift.
        within = partial(feasible.tangent, free=free) if self.quadratic.sum_to_one else None

        def wrong_face(change: Tensor, remainder: Tensor, left: Tensor) -> Tensor:
            nonlocal near
            assert x is not None
            near = near or feasible.violation_near(x, scale, unit)
            violation = near(change, remainder if narrow is None else rhs - whole(change))
            return dot(violation, violation) > _WRONG_FACE**2 * left

        goal = (goal.unsqueeze(-1) / unit).clamp(min=10 * torch.finfo(rhs.dtype).eps).square()
        limit = min(self._budget, 30 if self.exact else min(5000, 100 + 10 * rhs.shape[-1]))
        limit = limit if x is None else min(limit, self.stint)
        limit, block = (1, 2) if unchecked else (limit, self.block)
        enough = None if x is None or self.knows_face else wrong_face
        stopping = Stopping(reciprocal, goal, limit, block, enough, within, _PAUSE if narrow else 0)
        change, unfinished, used = conjugate_gradient(
            narrow or whole,
            inverse if within is None else lambda r: within(inverse(within(r))),
            rhs,
            stopping,
            deflate if deflate is None or not damped else partial(self._damped, deflate),
        )
        self._budget, self.iterations = self._budget - used, self.iterations + used
        return change.mul_(unit), unfinished


def _are_few(crossed: Tensor) -> bool:
    """Whether the bounds that are crossed leave a short search, for few of the instances."""
    counts = crossed.count_nonzero(-1)
    return bool(100 * counts.sum() <= crossed.numel() and 8 * (counts > 0).sum() <= 8 + len(counts))
