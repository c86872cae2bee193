"""The paper's figures that stand apart from its performance table."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcr_lightning._experiments import findings, majorization
from dcr_lightning._experiments.instance import cosine, laplacian
from dcr_lightning._experiments.store import Cell
from dcr_lightning._graph import Graph
from dcr_lightning._pseudoinverse import PseudoinverseLayer

TRAJECTORIES = {
    "log_trace": "log tr Σ⁻¹",
    "nuclear_sqrt": r"$\|\Sigma^{-1/2}\|_*$",
    "log_det": "−log det Σ",
}


def sparsity() -> Figure:
    """A sparse L beside its dense L†."""
    graph = Graph.grid(7, 7)
    matrices = {
        "L": laplacian(graph).toarray(),
        "L†": PseudoinverseLayer.exact(graph).to_dense().numpy(),
    }
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    for axes, (name, matrix) in zip(figure.subplots(1, 2), matrices.items(), strict=True):
        limit = np.abs(matrix).max()
        figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
        axes.set_title(f"{name} of a 7 × 7 grid: {np.mean(matrix != 0):.0%} nonzero")
    return figure


def chain() -> Figure:
    """The spectrum of the chain's Hessian, and projected gradient on it."""
    instance, iterates = findings.chain_run()
    spectrum, (target, _) = np.linalg.eigvalsh(instance.hessian()), instance.certified_solution()
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(spectrum, ".")
    left.set(title=f"AᵀA + L: κ = {spectrum[-1] / spectrum[0]:.2e}", xlabel="index")
    left.set_ylabel("eigenvalue")
    steps = [iterate.number for iterate in iterates]
    right.semilogy(steps, [instance.gap(it.x, target) for it in iterates], label="objective gap")
    right.semilogy(steps, [it.stationarity for it in iterates], label="gradient mapping ‖G(x)‖")
    right.set(title="Projected gradient: chain, n = 500, m = 25", xlabel="iteration")
    right.legend()
    return figure


def alignment() -> Figure:
    """Example 2: Σ⁻¹ against (L²)†, and L̃† against L†, each scaled to unit norm."""
    graph = majorization.example_graph()
    learned = findings.example_layer().to_dense().numpy()
    values, vectors = np.linalg.eigh(laplacian(graph).toarray())
    gains, vectors = 1 / values[1:], vectors[:, 1:]
    learned, gains = vectors.T @ learned @ vectors / np.linalg.norm(learned), _unit(gains)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(_unit(gains**2), color="black", label="(L²)†")
    left.semilogy(_unit(np.linalg.eigvalsh(learned)[::-1] ** 2), "o", label="Σ⁻¹")
    left.set_title(f"Eigenvalues: similarity {cosine(learned @ learned, np.diag(gains**2)):.3f}")
    left.set_xlabel("index")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend()
    right.plot(gains, gains, color="black")
    right.plot(gains, learned.diagonal(), "o")
    right.set_title(f"On the eigenvectors u of L: similarity {cosine(learned, np.diag(gains)):.3f}")
    right.set(xlabel="uᵀL†u", ylabel="uᵀPu, for the learned P")
    return figure


def trajectories(cells: dict[str, Cell]) -> Figure:
    """The objective along our iteration and along CVXPY's, for each of `TRAJECTORIES`."""
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (name, cell) in zip(figure.subplots(1, len(cells)), cells.items(), strict=True):
        axes.plot(cell["cvxpy"], color="black", label="CVXPY")
        axes.plot(cell["cccp"], "o", label="fixed-point iteration")
        axes.set_title(f"{TRAJECTORIES[name]}: distance {cell['distance']:.1e}")
        axes.set(xlabel="iteration", ylabel="J")
        axes.legend()
    return figure


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
