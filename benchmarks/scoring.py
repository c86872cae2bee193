"""The one scoring of every solver: its error against the certified solution."""

import numpy as np
from numpy.linalg import norm

from benchmarks.work import Answer, Work

SOLUTION_ERROR, GRADIENT_ERROR = 1e-6, 1e-4


def error(x: np.ndarray, truth: np.ndarray) -> float:
    """The relative error of the worst instance."""
    return float(np.max(norm(x - truth, axis=1) / norm(truth, axis=1).clip(1e-150)))


def score(work: Work, answer: Answer, truth: Answer) -> dict[str, float | bool]:
    """The relative errors of the worst instance's x and of the worst gradient, and the verdict."""
    if answer.x.shape != truth.x.shape or answer.gradients.keys() != truth.gradients.keys():
        return {"error": np.inf, "accurate": False}
    if work.singular:  # H's norm alone would pass a point that fits as well outside the bounds.
        R, feasible = work.root(), answer.x.clip(work.lower, work.upper)
        errors = [error(answer.x @ R.T, truth.x @ R.T), error(answer.x, feasible)]
        scores = {"error": float(np.max(errors))}
    else:
        scores = {"error": error(answer.x, truth.x)}
    if truth.gradients:
        errors = [norm(answer.gradients[k] - v) / norm(v) for k, v in truth.gradients.items()]
        scores["gradient_error"] = float(np.max(errors))
    accurate = scores["error"] <= SOLUTION_ERROR
    return scores | {"accurate": accurate and scores.get("gradient_error", 0) <= GRADIENT_ERROR}
