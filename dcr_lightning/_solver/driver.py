"""One solve: each instance goes through the planned stages until one of them solves it."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.pages import reusing_pages
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.operator import MatrixFree
from dcr_lightning._problem.solution import default_tolerance, solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.certificate import certify, sharpen, uncertain
from dcr_lightning._solver.groups import alike
from dcr_lightning._solver.judge import Judge, Monitor, promised_error
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.methods.elimination import Elimination
from dcr_lightning._solver.plan import Stage, plan
from dcr_lightning._solver.survey import Survey
from dcr_lightning._tensors import without_autocast

_STALLS = 40
"""The rounds that a factor gets in which only f falls, and not the residual."""


class Visit(NamedTuple):
    """A method with its factors, and the instances that it was built for."""

    method: Method
    rows: Array


@dataclass
class Record:
    """What a solve leaves for its backward pass."""

    whole: Quadratic | None = None
    """The batch that will have that pass, of which the solve may be a part."""
    first: int = 0
    """Where in it that part starts."""
    visits: list[Visit] = field(default_factory=list)
    survey: Survey = field(init=False)
    amplification: Array = field(init=False)
    open: Array = field(init=False)
    """Where the inputs were found to leave x open."""
    elimination: Elimination = field(init=False)

    def has_room(self, method: type[Method], count: int, part: Quadratic) -> bool:
        """For the factors of so many instances, if each part of the whole keeps as many."""
        whole = self.whole or part
        return count * len(whole.b) <= method.capacity(whole) * len(part.b)


@reusing_pages()
def minimize(
    quadratic: Quadratic,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Tensor | None = None,
    pseudoinverse: PseudoinverseLayer | None = None,
    monitor: Monitor | None = None,
    record: Record | None = None,
    stages: list[Stage] | None = None,
) -> Solution:
    """Solve a checked, flattened problem, with no autograd. Failure shows in `converged` alone.

    Pass a `record` to keep the factorisations for a backward pass. `stages` replace the plan.
    """
    check_limits(tol, max_iter)
    tol = default_tolerance(quadratic.b.dtype) if tol is None else tol
    with torch.no_grad(), without_autocast(quadratic.b.device), np.errstate(all="ignore"):
        if not len(quadratic.b):
            nothing = quadratic.b.new_zeros(0, quadratic.design.shape[1])
            empty = solution_at(quadratic, nothing, tol, nothing[:, 0].long(), "none")
            return replace(empty, error=empty.kkt_residual.clone())
        judge, names = Judge(quadratic, tol, max_iter, x0, monitor), []
        survey, elimination = judge.survey, Elimination(quadratic, judge.survey)
        if survey.hopeless.any():
            names += elimination.settle(judge, survey.hopeless, cold=True)
        pending = (judge.wants_more() | judge.doubtful()).nonzero()[0]
        beyond, tried, unchecked = np.zeros((3, judge.count), bool)
        training = record is not None and record.whole is not None
        planned = stages or plan(quadratic, pseudoinverse, training, judge.face_size)
        for stage in planned if len(pending) else ():
            names.append(stage.method.name)
            for visit in visits_of(stage, quadratic, pending):
                _rounds(judge, stage, *visit)
                unchecked[visit.rows] = visit.method.spent or not visit.method.final
                if not visit.method.spent:
                    sharpen(judge, *visit)
                    beyond[visit.rows] = certify(judge, *visit)
                if record is not None and record.has_room(stage.method, len(pending), quadratic):
                    record.visits.append(visit)
            # Where a factor finds H singular to rounding, any other method would only grind.
            if (stuck := judge.is_flat(judge.all) & judge.doubtful() & ~tried).any():
                names += elimination.settle(judge, stuck, cold=False)
                tried |= stuck
            wanted = judge.wants_more() & ~beyond
            if unchecked.any():
                wanted |= unchecked & uncertain(judge)
            if not len(pending := wanted.nonzero()[0]):
                break
        if (doubtful := judge.doubtful() & ~tried).any():
            names += elimination.settle(judge, doubtful, cold=False)
        names += elimination.rescue(judge)
        if record is not None:
            record.survey, record.elimination = survey, elimination
            record.amplification, record.open = judge.amplification, np.isinf(judge.errors())
        return judge.solution("+".join(dict.fromkeys(names)) or "none")


def cross_checked(quadratic: Quadratic, solution: Solution, tol: float) -> Solution:
    """For an x that was found by other means, and judged by its residual alone.

    Where a weak cut or a heavy row could deceive that, it must agree with the solver's.
    """
    if not solution.converged.any():
        return solution
    with torch.no_grad(), np.errstate(all="ignore"):
        try:
            survey = Survey(quadratic)
        except ValueError:  # `solve` would refuse the problem, but a fit must keep its result.
            return replace(solution, converged=torch.zeros_like(solution.converged))
        rows = torch.from_numpy(np.flatnonzero(survey.weak | survey.heavy)).to(solution.x.device)
    if not len(rows):
        return solution
    found, allowed = minimize(quadratic.select(rows)), promised_error(tol)
    assert found.error is not None
    near = (solution.x[rows] - found.x).norm(dim=-1) <= allowed * found.x.norm(dim=-1)
    right = solution.converged[rows] & found.converged & (near | (found.error > allowed))
    return replace(solution, converged=solution.converged.index_copy(0, rows, right))


def visits_of(stage: Stage, quadratic: Quadratic, rows: Array) -> Iterator[Visit]:
    """The stage's method for those instances, in as many parts as its pace and memory need."""
    size = stage.method.capacity(quadratic)
    for group in alike(quadratic, rows) if stage.method.narrows else [rows]:
        for start in range(0, len(group), size):
            yield _visit(stage, quadratic, group[start : start + size])


def _visit(stage: Stage, quadratic: Quadratic, rows: Array) -> Visit:
    index = None if len(rows) == len(quadratic.b) else torch.from_numpy(rows).to(quadratic.b.device)
    return Visit(stage.method(quadratic.select(index), *stage.options), rows)


def _rounds(judge: Judge, stage: Stage, method: Method, rows: Array) -> None:
    """Let the method work from true gradients, for as long as each round gains."""
    running, stalls = judge.wants_more()[rows], 0
    while running.any() and not method.spent:
        if method.narrows and 4 * running.sum() <= len(rows):
            method, rows = _visit(stage, judge.quadratic, rows[running])
            running = running[running]
        before, objective = judge.marks.residual[rows], judge.objective[rows]
        x, unfinished = method.improve(judge, rows, running)
        judge.offer(
            rows[running],
            x if running.all() else x[torch.from_numpy(running.nonzero()[0]).to(x.device)],
        )
        gained = judge.marks.residual[rows] < before / 4
        going = judge.wants_more()[rows] & (gained | unfinished)
        if method.exact and stalls < _STALLS:
            sliding = judge.is_sliding(rows, objective) & ~going
            going, stalls = going | sliding, stalls + (sliding & running).any()
        running = running & going


def without_tracking(quadratic: Quadratic) -> AbstractContextManager[Any]:
    """Inference mode, for faster small operations. Give the caller `ordinary` tensors.

    The functions of an `Operator` may use autograd, so they run in plain `no_grad`.
    """
    return torch.no_grad() if isinstance(quadratic.design, MatrixFree) else torch.inference_mode()


def check_limits(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number or None, not {tol!r}")
    if max_iter is not None and not (isinstance(max_iter, Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a nonnegative integer or None, not {max_iter!r}")
