"""Independent answers for Phase 1, in NumPy."""

import numpy as np
import torch

from dcr_lightning import Graph, PseudoinverseLayer

PUBLISHED = {
    "probes": "gaussian",
    "num_samples": "sqrt",
    "gamma": 1e-2,
    "rho": "auto",
    "calibrate": False,
}
ACCURATE = {
    "frame": PseudoinverseLayer.learn,
    "dense": PseudoinverseLayer.exact,
    "sparse": lambda graph: PseudoinverseLayer.exact(graph, dense=False),
}
BUILDERS = {
    **ACCURATE,
    "published": lambda graph: PseudoinverseLayer.learn(graph, **PUBLISHED, max_iter=20),
}


def laplacian(graph):
    return graph.laplacian().to_dense().detach().double().numpy()


def true_pseudoinverse(graph):
    """By NumPy's eigenvectors, leaving out one for each component."""
    values, vectors = np.linalg.eigh(laplacian(graph))
    values, vectors = values[graph.num_components :], vectors[:, graph.num_components :]
    return vectors / values @ vectors.T


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - np.asarray(expected)) / np.linalg.norm(expected)


def random_graph(seed, n=30, decades=1.0):
    """Sparse enough to have several components and isolated nodes."""
    rng = np.random.default_rng(seed)
    weight = 10 ** rng.uniform(-decades / 2, decades / 2, n)
    return Graph.from_edges(rng.integers(n - 1, size=(2, n)), weight, n, symmetrize="sum")


def signals(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def literal_algorithm(graph, z, iterations, regularizer, gamma, rho, eps):
    """Algorithm 1 and the appendix, line by line on dense matrices. Returns L̃† and each J."""
    L = laplacian(graph)
    Q = np.linalg.eigh(L)[1][:, graph.num_components :]
    r = z @ L
    y = r / np.linalg.norm(r, axis=1, keepdims=True) @ Q
    K, d = y.shape
    if rho == "auto":
        t = np.trace(np.linalg.matrix_power(d / K * y.T @ y, 2))
        plug_in = (d**2 + (1 - 2 / d) * t) / (d**2 - K * d - 2 * K + (K + 1 + 2 * (K - 1) / d) * t)
        rho = np.clip(plug_in * max(0, 1 - K / d) / (1 + 10 * gamma), 1e-6, 1)
    sigma, eye, history = np.eye(d), np.eye(d), []
    for iteration in range(iterations + 1):
        X, log_det = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
        q = ((y @ X) * y).sum(1)
        S = d / K * y.T / (q + eps) @ y
        if regularizer == "log_trace":
            F = (S + gamma / np.trace(X) * eye) / (1 + gamma / d)
            penalty = log_det / d + np.log(np.trace(X))
        elif regularizer in ("trace", "nuclear"):
            F, penalty = S + gamma * eye, np.linalg.norm(X, "nuc")
        elif regularizer in ("trace_sqrt", "nuclear_sqrt"):
            F, penalty = S + gamma / 2 * power(sigma, 0.5), np.linalg.norm(power(X, 0.5), "nuc")
        else:
            F, penalty = S / (1 - gamma), -log_det
        history.append(log_det + d / K * np.log(q).sum() + gamma * penalty)
        if iteration < iterations:
            shrunk = (1 - rho) * F + rho * eye
            sigma = shrunk / (np.trace(shrunk) / d)
    return Q @ power(sigma, -0.5) @ Q.T, history
