"""A singular or nearly singular A with no graph, against the decimal oracle."""

from typing import Any

import numpy as np
from numpy.random import Generator

import dcr_lightning as dcr
from benchmarks.sweep import oracle, small
from benchmarks.sweep.awkward import draw_design
from benchmarks.sweep.verdict import Verdict, attempt

KINDS = ("wide", "tall", "deficient", "kernel", "positive", "scaled", "flat", "decays", "twins")


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 31))
    A = _design(rng, kind := rng.choice(KINDS), n)
    b = A @ (rng.random(n) * (rng.random(n) < rng.choice([0.15, 0.4, 1])))
    b += rng.choice([0, 0, 1e-9, 0.01, 1]) * rng.standard_normal(m := len(A))
    w = np.ones(m) if rng.random() < 0.5 else 10 ** rng.uniform(-2, 2, m) * (rng.random(m) < 0.9)
    bounds, terms = (np.zeros(n), np.full(n, np.inf)), dict[str, Any]()
    if rng.random() < 0.3:
        bounds = rng.choice([0, -np.inf, -1], n), rng.choice([np.inf, 0.5, 1], n)
        terms["lower"], terms["upper"] = bounds
    problem = oracle.Small(A, b, w, np.zeros((2, 0), int), np.zeros(0), 0, *bounds, penalty="none")
    if rng.random() < 0.15:
        terms["ridge"] = 10 ** rng.uniform(-16, -4)
        problem = problem.with_rows(np.eye(n), np.zeros(n), np.full(n, terms["ridge"]))
    label = f"seed {seed}: {kind} {A.shape} alone, {list(terms)}"
    with small.float64_first():
        solution = attempt(label, lambda: dcr.solve(A, b, None, weights=w, **terms))
    if isinstance(solution, Verdict):
        return solution
    x = solution.x.numpy()
    verdict = Verdict(label, solution.method, None)
    return small.compared(verdict, problem, x, oracle.solved(problem, x).x, rng)


def _design(rng: Generator, kind: str, n: int) -> np.ndarray:
    if kind == "flat":
        return rng.random((max(2, n // 4), n))
    if kind == "decays":
        return np.exp(-np.linspace(0.01, 3, rng.integers(5, 50))[:, None] / np.logspace(-2, 1, n))
    if kind == "twins":
        A, factor = rng.standard_normal((2 * n, n)), rng.choice([1, 2, 1 + 1e-9, 3])
        gap = rng.choice([0, 0, 1e-13, 1e-10, 1e-7])
        A[:, -1] = A[:, 0] * factor + gap * rng.standard_normal(2 * n)
        return A
    return draw_design(rng, kind, n)
