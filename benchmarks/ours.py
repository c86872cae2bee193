"""The library through its public calls, at its default settings."""

import torch
from torch import Tensor

import dcr_lightning as dcr
from benchmarks.layers import differentiated
from benchmarks.work import Answer, Solve, Work


def prepare(work: Work, tol: None = None) -> Solve:
    """Only the graph, its layer and any reused L† are made here, and so off the clock."""
    graph = dcr.Graph.from_edges(work.edges, work.edge_weight, work.n)
    pseudoinverse = dcr.PseudoinverseLayer.exact(graph) if work.pseudoinverse else None
    A, b, weights = (
        v if v is None else torch.from_numpy(v) for v in (work.A, work.b, work.weights)
    )

    module = dcr.LaplacianNNLS(graph, work.alpha)

    def layer(b: Tensor, edge_weight: Tensor, A: Tensor | None = None) -> Tensor:
        return module(A, b, weights, edge_weight=edge_weight)

    def solve() -> Answer:
        if work.unmixing:
            solution = dcr.unmix(A, b, graph, work.alpha, sum_to_one=work.sum_to_one)
            return Answer(solution.x.numpy().reshape(1, -1), method=solution.method)
        solution = dcr.solve(A, b, graph, work.alpha, weights, pseudoinverse=pseudoinverse)
        return Answer(solution.x.numpy(), method=solution.method)

    return solve if work.incoming is None else differentiated(work, layer)
