"""The time that memory bandwidth alone allows a method that only multiplies by A and Aᵀ."""

import statistics
import timeit

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.scoring import SOLUTION_ERROR
from benchmarks.work import Work


def bandwidth_floor(work: Work, x: np.ndarray) -> dict[str, float]:
    """Passes over A, times its bytes, over the bandwidth of NumPy's product with it.

    The passes are those of Jacobi-preconditioned conjugate gradients that are told which entries
    of the solution `x` are zero, and when they are accurate enough: one for Aᵀb, and two a step.
    """
    A, L, free = work.A, work.alpha * work.laplacian, x > 0
    H = LinearOperator(L.shape, lambda v: free * (A.T @ (A @ v) + L @ v), dtype=float)
    diagonal = np.square(A).sum(0) + L.diagonal()
    jacobi = LinearOperator(L.shape, lambda v: v / diagonal, dtype=float)
    errors = []
    q = free * (work.b[0] @ A)
    cg(H, q, rtol=1e-12, M=jacobi, callback=lambda v: errors.append(norm(v - x) / norm(x)))
    passes = 1 + 2 * next(step for step, e in enumerate(errors, 1) if e <= SOLUTION_ERROR)
    one_pass = statistics.median(timeit.repeat(lambda: A @ x, number=1, repeat=200))
    bandwidth = A.nbytes / one_pass
    return {
        "passes": passes,
        "bytes": A.nbytes,
        "bandwidth": bandwidth,
        "seconds": passes * one_pass,
    }
