"""Small problems, their answers by SciPy, and a quiet trainer."""

import warnings

import lightning
import numpy as np
import scipy.optimize
import torch

import dcr_lightning as dcr
from tests.pseudoinverse.helpers import PUBLISHED


def published(graph):
    """Phase 1 as published, cut short on a tiny graph, where any P will do for Phase 2."""
    max_iter = 10 if graph.num_nodes < 20 else None
    return dcr.PseudoinverseLayer.learn(graph, **PUBLISHED, max_iter=max_iter)


def split_graph():
    """A weighted path of 5 nodes, a triangle and an isolated node, numbered out of order."""
    edges = [[0, 2, 4, 6, 1, 3, 1], [2, 4, 6, 8, 3, 5, 5]]
    return dcr.Graph.from_edges(edges, [1.0, 0.5, 2.0, 1.0, 1.0, 0.7, 1.5], num_nodes=9)


def arguments(instances=5, graph=None, seed=0, **changes):
    """The arguments of a `Problem` with active constraints, weights, α and l1."""
    rng = np.random.default_rng(seed)
    graph = graph or split_graph()
    n, m = graph.num_nodes, graph.num_nodes + 4
    return {
        "A": rng.standard_normal((m, n)) / np.sqrt(m),
        "b": rng.standard_normal((instances, m)),
        "graph": graph,
        "alpha": 0.7,
        "weights": rng.uniform(0.5, 2, (instances, m)),
        "l1": 0.02,
    } | changes


def small_problem(instances=5, **changes):
    return dcr.Problem(**arguments(instances, **changes))


def by_scipy(A, b, graph, alpha=1.0, weights=None, l1=0.0):
    """x and ∇f(x), each (instances, n), by Lawson and Hanson's NNLS on a Cholesky factor of H."""
    L = graph.laplacian().to_dense().numpy()
    A, b = np.eye(len(L)) if A is None else A, np.atleast_2d(b)
    weights = np.broadcast_to(1.0 if weights is None else weights, b.shape)
    answers = []
    for row, w in zip(np.nan_to_num(b), weights, strict=True):
        H, q = A.T @ (w[:, None] * A) + alpha * L, A.T @ (w * row) - l1
        factor = np.linalg.cholesky(H)
        x = scipy.optimize.nnls(factor.T, np.linalg.solve(factor, q))[0]
        answers.append((x, H @ x - q))
    return torch.tensor(np.array(answers)).unbind(1)


def trainer(**settings):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "max_epochs": -1,
        "limit_val_batches": 0,
    }
    return lightning.Trainer(**quiet | settings)


def fit(model, loader=None, ckpt_path=None, *, may_miss=False, **settings):
    """Fit `model`, and fail if it says that it missed its tolerance."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if may_miss else "error", ".*missed the tolerance")
        trainer(**settings).fit(model, loader, ckpt_path=ckpt_path)
    return model


def parameters(model):
    """(λ, μ̃, c) side by side."""
    return torch.cat([model.lam, model.mu_raw, model.c], -1).detach()


def restless(problem=None, **settings):
    """Adam at a rate where it never settles, so that one changed bit soon shows."""
    problem = problem or small_problem()
    target = np.random.default_rng(0).uniform(size=(*problem.batch_shape, problem.graph.num_nodes))
    usual = {"target": target, "lr": 0.2, "tol": 0, "max_updates": 600, "updates_per_step": 100}
    return dcr.DualReconstruction(problem, published, **usual | settings)
