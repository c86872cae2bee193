"""Problems, and answers to them that owe nothing to the solver."""

import numpy as np
import scipy.optimize
import torch

import dcr_lightning as dcr
from dcr_lightning._solver import costs, driver, single
from dcr_lightning._solver.plan import Stage

EDGE = dcr.Graph.chain(2)


def only(monkeypatch, method):
    """Make that method the whole plan."""
    monkeypatch.setattr(single, "_LARGEST", 0)
    monkeypatch.setattr(driver, "plan", lambda *_: [Stage(method)])


def no_factors(monkeypatch):
    """Leave the plan nothing to fall back on from iterating."""
    for factor in "dense", "sparse", "lumped":
        monkeypatch.setattr(costs, factor, lambda *_: np.inf)


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).standard_normal(shape))


def close(actual, expected, tol=1e-9):
    expected = torch.as_tensor(np.asarray(expected)) if not torch.is_tensor(expected) else expected
    torch.testing.assert_close(actual.double(), expected.double(), rtol=tol, atol=tol)


def relative_error(x, reference):
    return ((x - reference).norm(dim=-1) / reference.norm(dim=-1)).max().item()


def hessian(A, graph, alpha=1.0, weights=None):
    weighted = A if weights is None else weights[:, None] * A
    return A.T @ weighted + alpha * graph.laplacian().to_dense()


def scipy_solution(A, b, graph, alpha=1.0, weights=None, l1=0.0):
    """Bounded least squares on the Cholesky factor of a definite H, for one instance."""
    factor = np.linalg.cholesky(hessian(A, graph, alpha, weights).numpy())
    linear = (A.T @ (b if weights is None else weights * b) - l1).numpy()
    target = np.linalg.solve(factor, linear)
    return torch.from_numpy(
        scipy.optimize.lsq_linear(factor.T, target, (0, np.inf), "bvls", 1e-14).x
    )


def blur(n, sigma):
    distance = torch.arange(n, dtype=torch.float64)
    return torch.exp(-(((distance[:, None] - distance) / sigma) ** 2) / 2)


def waves(shape, count):
    places = np.indices(shape).reshape(len(shape), -1) / shape[0]
    return np.sin(12 * np.random.default_rng(0).random((count, len(shape))) @ places).clip(0)


def noisy(b):
    return b + 0.01 * b.std() * np.random.default_rng(1).standard_normal(b.shape)


def short_blur(n, width):
    distance = abs(np.subtract.outer(np.arange(n), np.arange(n))) / width
    return np.exp(-(distance**2) / 2) * (distance <= 2)
