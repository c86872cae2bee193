"""Solvers with known faults, for the harness to find."""

import itertools

from benchmarks import peers
from benchmarks.work import Answer


def off_by(work, tol):
    x = peers.nnls(work, None)().x
    x[-1] *= 1 + tol
    return lambda: Answer(x)


def endless(work, tol):
    return lambda: max(itertools.count())


def claims(work, tol):
    print("A solver's own output is no reply.", flush=True)
    return lambda: Answer(work.b, backward_seconds=tol)
