"""Small experiments on single statements of the paper, and on what it leaves open."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from dcr_lightning._experiments import baselines, majorization, published, runs
from dcr_lightning._experiments.instance import Instance, cosine, error, laplacian
from dcr_lightning._experiments.row import LAYERS
from dcr_lightning._graph import Graph
from dcr_lightning._pseudoinverse import PseudoinverseLayer, probes
from dcr_lightning._reference import cvxpy_solutions

_DRAWS = 20


class Measured(NamedTuple):
    quantity: str
    value: float
    paper: str = ""


def recovery() -> list[Measured]:
    """Theorem 1 by the three rules of Example 1, and with no active constraint."""

    def level(instance: Instance) -> tuple[np.ndarray, np.ndarray]:
        x = cvxpy_solutions(instance.problem, tight=True).numpy()
        lam = instance.A @ x - instance.b
        mu = np.where(x > 0, 0, instance.A.T @ lam + instance.L @ x)
        return x, PseudoinverseLayer.exact(instance.graph)(mu - instance.A.T @ lam).numpy()

    x, base = level(Instance.drawn(50, Graph.erdos_renyi(30)))
    dense = Instance.drawn(50, Graph.erdos_renyi(30), seed=1)
    positive, positive_base = level(Instance(dense.A, dense.A.sum(1) + dense.b, dense.graph))
    return [
        Measured("error of x, c from the active set", error(base - base[x == 0].mean(), x), "1e-6"),
        Measured("error of x, c by least squares", error(base + (x - base).mean(), x), "1e-6"),
        Measured("error of x, c = 0", error(base, x), "0.62"),
        Measured(
            "error of x, c = 0, no active constraint",
            error(positive_base, positive),
            "any c serves",
        ),
    ]


def example_layer(seed: int = 0) -> PseudoinverseLayer:
    """Phase 1 with the settings of Example 2."""
    settings = {"num_samples": majorization.EXAMPLE_SAMPLES, "seed": seed}
    return LAYERS["published"](majorization.example_graph(seed), **settings)


def similarities() -> list[Measured]:
    """Example 2, averaged over draws of its graph and its probes."""
    table = []
    for seed in range(_DRAWS):
        graph = majorization.example_graph(seed)
        P, exact = example_layer(seed).to_dense(), PseudoinverseLayer.exact(graph).to_dense()
        tests = torch.from_numpy(
            np.random.default_rng(seed).normal(size=(50, 20)) @ laplacian(graph)
        )
        responses = cosine((tests @ P)[:, None], (tests @ exact)[:, None])
        table.append([cosine(P @ P, exact @ exact), cosine(P, exact), responses])
    squared, plain, applied = np.mean(table, axis=0).tolist()
    return [
        Measured("similarity of Σ⁻¹ and (L²)†", squared, "0.987"),
        Measured("similarity of L̃† and L†", plain, "0.992"),
        Measured("similarity of L̃†r and L†r", applied, "0.984"),
    ]


def sample_budget(n: int = 500) -> list[Measured]:
    """What Phase 1 learns of L† on the grid, by the number and kind of its probes."""
    graph = Instance.of_paper("grid2d", n).graph
    exact = PseudoinverseLayer.exact(graph).to_dense()
    learned = {
        "no probes (I − 11ᵀ/n)": LAYERS["identity"](graph),
        "K = ⌈2√n⌉": LAYERS["published"](graph),
        "K = 10n": LAYERS["published"](graph, num_samples=10 * n),
        "a frame, K = 2(n − 1)": LAYERS["frame"](graph, calibrate=False),
    }
    matrices = {name: layer.to_dense() for name, layer in learned.items()}
    scale = (matrices["a frame, K = 2(n − 1)"].norm() / exact.norm()).item()
    return [
        *(Measured(f"similarity to L†, {name}", cosine(P, exact)) for name, P in matrices.items()),
        Measured("‖L̃†‖ / ‖L†‖ for the frame, uncalibrated", scale),
    ]


def descent() -> list[Measured]:
    """The largest rise of J in one step, where the descent theorem holds and where it does not."""
    graph = majorization.example_graph()

    def rise(**settings: object) -> float:
        plain = {"num_samples": 40, "rho": 0.0, "eps": 0.0, "gamma": 1.0, "max_iter": 100}
        return max(0.0, np.diff(LAYERS["published"](graph, **(plain | settings)).history).max())

    return [
        Measured("largest rise of J, log-trace, ρ = ε = 0", rise(), "0"),
        Measured("largest rise of J, ‖Σ⁻¹‖*, trace normalised", rise(regularizer="nuclear")),
    ]


def log_det() -> list[Measured]:
    """The factor 1/(1 − γ) cancels in the trace normalisation."""
    settings = {"num_samples": 200, "regularizer": "log_det", "rho": 0.0}
    weak, strong = (
        LAYERS["published"](majorization.example_graph(), gamma=gamma, **settings).to_dense()
        for gamma in (0.0, 0.9)
    )
    return [Measured("change of L̃† from γ = 0 to γ = 0.9", error(strong, weak))]


def any_target(n: int = 200, updates: int = 5000) -> list[Measured]:
    """The published Phase 2 reaches a target that has nothing to do with the problem."""
    instance, target = Instance.of_paper("grid2d", n), np.random.default_rng(0).uniform(size=n)
    layer = LAYERS["published"](instance.graph)
    x = runs.fitted(instance.problem, layer, target=target, max_updates=updates).solution().x
    return [Measured(f"error to a random target within {updates:,} updates", error(x, target))]


def shrinkage(n: int = 200) -> list[Measured]:
    """The paper gives no ρ_max, and not which iterate it keeps. All 30,000 updates run here."""
    instance = Instance.of_paper("grid2d", n)
    graph, (target, _) = instance.graph, instance.certified_solution()
    y = probes.gaussian(graph._topology, graph.edge_weight, probes.published_count(n), seed=0)
    rho = probes.adaptive_shrinkage(y.coordinates, n - 1, published.PHASE_ONE["gamma"])
    free, clipped = (
        runs.fitted(instance.problem, LAYERS["published"](graph, rho=value), target=target, tol=0)
        for value in (rho, 0.02)
    )
    return [
        Measured("ρ by the paper's rule, unclipped", rho),
        Measured("error of the best iterate", error(free.solution().x, target), "1.0e-10"),
        Measured("error of the last iterate", error(runs.last_iterate(free), target)),
        Measured("error of the best iterate, ρ = 0.02", error(clipped.solution().x, target)),
    ]


def filtered_gradient(n: int = 200) -> list[Measured]:
    """Another reading of the Chebyshev baseline, x ← [x − ηC∇f]₊, given the exact C = L†."""
    instance = Instance.of_paper("grid2d", n)
    inverse = PseudoinverseLayer.exact(instance.graph).to_dense().numpy()
    matrix, offset = inverse @ instance.hessian(), inverse @ instance.A.T @ instance.b
    step, x = 1 / np.linalg.norm(matrix, 2), np.zeros(n)
    for _ in range(30_000):
        x = (x - step * (matrix @ x - offset)).clip(min=0)
    target, _ = instance.certified_solution()
    return [
        Measured("error of x after 30,000 steps", error(x, target), "0.49"),
        Measured("its objective gap", instance.gap(x, target), "0.082"),
    ]


def chain_run() -> tuple[Instance, list[runs.Iterate]]:
    """3000 projected gradient steps on the paper's chain: n = 500, m = 25, weights 0.01."""
    graph = Graph.from_edges(Graph.chain(500).edge_index, np.full(499, 0.01))
    instance = Instance.drawn(25, graph)
    return instance, runs.follow(baselines.projected_gradient(instance), tol=0.0, budget=3000)


def chain() -> list[Measured]:
    instance, iterates = chain_run()
    gap = instance.gap(iterates[-1].x, instance.certified_solution()[0])
    return [
        Measured("κ(AᵀA + L)", float(np.linalg.cond(instance.hessian())), "3.64e4"),
        Measured("‖G(x)‖ after 3,000 steps", iterates[-1].stationarity, "above 1e-3"),
        Measured("objective gap after 3,000 steps", gap, "near rounding"),
    ]


FINDINGS: dict[str, Callable[[], list[Measured]]] = {
    finding.__name__: finding
    for finding in (
        recovery,
        similarities,
        sample_budget,
        descent,
        log_det,
        any_target,
        shrinkage,
        filtered_gradient,
        chain,
    )
}
