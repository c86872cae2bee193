"""What the paper reports (Tao and Tan, Tables II and III), to set beside our measurements."""

from typing import Any, NamedTuple

from dcr_lightning._data.synthetic import Family

TOPOLOGIES: tuple[Family, ...] = "grid2d", "er"
SIZES = 50, 100, 200, 500, 700, 1000, 1500, 2000
ACCURACY = 1e-3
"""The relative objective gap that time-to-accuracy waits for."""

PHASE_ONE: dict[str, Any] = {
    "probes": "gaussian",
    "num_samples": "sqrt",
    "gamma": 1e-2,
    "rho": "auto",
    "calibrate": False,
    "tol": 1e-9,  # The paper has no early stop, so ours waits until nothing moves.
}


class Reported(NamedTuple):
    cvxpy_seconds: float
    chebyshev_error: float
    chebyshev_gap: float
    error: float
    gap: float
    seconds: float
    speedup: float


REPORTED: dict[tuple[str, int], Reported] = {
    ("grid2d", 50): Reported(0.05, 5.26e-1, 1.92e-1, 5.79e-5, 3.93e-6, 1.40, 0.04),
    ("grid2d", 100): Reported(0.06, 9.22e-1, 3.66e-1, 1.51e-5, 4.81e-7, 1.76, 0.03),
    ("grid2d", 200): Reported(0.14, 4.91e-1, 8.17e-2, 1.02e-10, 2.13e-12, 2.47, 0.06),
    ("grid2d", 500): Reported(1.33, 3.61e-1, 4.54e-2, 3.96e-4, 9.48e-6, 2.27, 0.6),
    ("grid2d", 700): Reported(2.90, 7.44e-1, 1.62e-1, 4.08e-4, 1.35e-5, 2.97, 1.0),
    ("grid2d", 1000): Reported(10.47, 4.77e-1, 6.94e-2, 3.32e-9, 5.87e-11, 2.76, 3.8),
    ("grid2d", 1500): Reported(24.89, 4.11e-1, 4.93e-2, 1.27e-3, 2.78e-5, 13.41, 1.9),
    ("grid2d", 2000): Reported(78.56, 4.47e-1, 6.24e-2, 2.22e-3, 5.83e-5, 5.94, 13.2),
    ("er", 50): Reported(0.02, 9.63e-2, 1.82e-3, 2.39e-4, 7.85e-8, 1.16, 0.02),
    ("er", 100): Reported(0.03, 3.91e-1, 3.15e-2, 1.22e-3, 2.59e-6, 1.04, 0.03),
    ("er", 200): Reported(0.16, 4.46e-1, 3.51e-2, 1.45e-4, 1.07e-6, 1.85, 0.08),
    ("er", 500): Reported(1.67, 1.20, 2.18e-1, 1.25e-7, 8.17e-10, 1.54, 1.1),
    ("er", 700): Reported(4.20, 1.17, 2.67e-1, 8.45e-4, 1.41e-5, 2.97, 1.4),
    ("er", 1000): Reported(14.14, 1.78, 5.32e-1, 6.85e-9, 2.32e-11, 3.19, 4.4),
    ("er", 1500): Reported(38.98, 3.88e-1, 2.63e-2, 8.43e-4, 2.68e-6, 3.60, 10.8),
    ("er", 2000): Reported(105.39, 2.62e-1, 7.92e-3, 4.09e-3, 2.74e-5, 11.89, 8.9),
}
