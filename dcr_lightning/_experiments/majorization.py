"""Phase 1 on the paper's 20-node example, by our iteration and by CVXPY."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from dcr_lightning._experiments.instance import error
from dcr_lightning._experiments.store import Cell
from dcr_lightning._graph import Graph
from dcr_lightning._problem import ConvergenceError
from dcr_lightning._pseudoinverse import probes
from dcr_lightning._pseudoinverse.cccp import Procedure
from dcr_lightning._pseudoinverse.regularizers import REGULARIZERS

EXAMPLE_SAMPLES, EXAMPLE_GAMMA = 200, 1e-2

# The concave R(X), from the eigenvalues of X = Σ⁻¹. Autograd gives ∇R, so no formula is shared
# with the iteration that this checks.
_PENALTIES: dict[str, Callable[[Tensor], Tensor]] = {
    "log_trace": lambda spectrum: spectrum.sum().log(),
    "nuclear": lambda spectrum: spectrum.sum(),
    "nuclear_sqrt": lambda spectrum: spectrum.sqrt().sum(),
    "log_det": lambda spectrum: spectrum.new_zeros(()),
}


def example_graph(seed: int = 0) -> Graph:
    return Graph.erdos_renyi(20, 0.25, seed=seed)


def split(X: Tensor, y: Tensor, regularizer: str, gamma: float) -> tuple[float, float, np.ndarray]:
    """For F(X) = −a log det X + g(X) on the probes y (K, d): a, F(X) and ∇g(X)."""
    d, X = len(X), X.detach().requires_grad_()
    a = {"log_trace": 1 + gamma / d, "log_det": 1 - gamma}.get(regularizer, 1.0)
    penalty = _PENALTIES[regularizer](torch.linalg.eigvalsh(X))
    concave = d * (y @ X * y).sum(1).log().mean() + gamma * penalty
    return a, (concave - a * X.logdet()).item(), torch.autograd.grad(concave, X)[0].numpy()


def majorize(
    y: Tensor, regularizer: str, gamma: float, iterations: int
) -> tuple[Tensor, list[float]]:
    """Σ and each J, with CVXPY solving min −a log det X + ⟨∇g, X⟩ at every step."""
    d = y.shape[1]
    X = torch.eye(d, dtype=y.dtype)
    a, value, gradient = split(X, y, regularizer, gamma)
    variable, slope, history = cp.Variable((d, d), symmetric=True), cp.Parameter((d, d)), [value]
    step = cp.Problem(cp.Minimize(cp.sum(cp.multiply(slope, variable)) - a * cp.log_det(variable)))
    for _ in range(iterations):
        slope.value = gradient
        step.solve("SCS", eps=1e-7)
        if step.status != cp.OPTIMAL:
            raise ConvergenceError(f"SCS ended a majorisation step as {step.status!r}")
        X = torch.tensor(variable.value)
        X = X * X.inverse().trace() / d
        _, value, gradient = split(X, y, regularizer, gamma)
        history.append(value)
    return X.inverse(), history


def trajectories(regularizer: str, iterations: int = 10) -> Cell:
    """J along both loops on the example, and the relative distance between their last Σ⁻¹."""
    graph = example_graph()
    y = probes.gaussian(graph._topology, graph.edge_weight, EXAMPLE_SAMPLES, seed=0).coordinates
    procedure = Procedure(REGULARIZERS[regularizer], EXAMPLE_GAMMA, rho=0.0, eps=0.0)
    scatter, ours = procedure.run(y, y.shape[1], iterations, tol=0.0)
    sigma, theirs = majorize(y, regularizer, EXAMPLE_GAMMA, iterations)
    distance = error(scatter.root @ scatter.root.T, sigma.inverse())
    return {"cccp": ours, "cvxpy": theirs, "distance": distance}
