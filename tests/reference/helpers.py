"""Random problems, and their answers by SciPy and by the KKT system."""

import numpy as np
import scipy.optimize
import torch

from dcr_lightning import Graph

GRAPH = Graph.grid(2, 3, jitter=0.5)


def random_inputs(seed, batch=(3,)):
    """A shared A; b, weights and edge weights for each instance. Some weights are 0."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, (*batch, 9))
    edge_weight = rng.uniform(0.5, 2, (*batch, GRAPH.num_edges))
    weights[..., 0] = edge_weight[..., 1] = 0
    arrays = rng.standard_normal((9, 6)), rng.standard_normal((*batch, 9)), weights, edge_weight
    return [torch.tensor(array) for array in (*arrays, np.array(0.3), np.array(0.05))]


def exact(A, b, weights, edge_weight, alpha, l1):
    """One instance: the free set from SciPy's nnls, then a differentiable solve on it."""
    tails, heads = GRAPH.edge_index
    B = torch.eye(6, dtype=torch.float64)[tails] - torch.eye(6)[heads]
    H = A.T * weights @ A + alpha * B.T * edge_weight @ B
    q = A.T @ (weights * b) - l1
    root = np.linalg.cholesky(H.detach().numpy())
    free = scipy.optimize.nnls(root.T, np.linalg.solve(root, q.detach().numpy()))[0] > 0
    keep = torch.eye(6, dtype=torch.float64)[free]
    return keep.T @ torch.linalg.solve(keep @ H @ keep.T, keep @ q)


def exact_batch(A, b, weights, edge_weight, alpha, l1):
    rows = zip(b, weights, edge_weight, strict=True)
    return torch.stack([exact(A, *row, alpha, l1) for row in rows])
