"""The library through its public calls, at its default settings."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import dcr_lightning as dcr
from benchmarks.layers import differentiated
from benchmarks.terms import BETA, FLOOR
from benchmarks.work import Answer, Solve, Work

_KEYWORDS = ("l1", "lower", "upper", "penalty")
"""Fields of a work that the library takes under their names."""


def prepare(work: Work, tol: None = None, gram: bool = True) -> Solve:
    """Only the graph, its layer and any reused L† are made here, and so off the clock.

    The graph of an `image` is made on the clock, as its peer makes it.
    """
    own_weight = work.edge_weight if work.edge_weight.ndim == 1 else None
    graph = dcr.Graph.from_edges(work.edges, own_weight, work.n) if work.edges.size else None
    pseudoinverse = dcr.PseudoinverseLayer.exact(graph) if work.pseudoinverse else None
    A, b, weights, pairs = (
        torch.from_numpy(v) if isinstance(v, np.ndarray) else v
        for v in (work.A, work.b, work.weights, work.pairs)
    )
    A = A if work.kernel is None else _convolution(torch.from_numpy(work.kernel), gram)
    keywords = {name: value for name, value in work.given().items() if name in _KEYWORDS}

    if work.incoming is not None:
        module = dcr.LaplacianNNLS(graph, work.alpha, **keywords)
        return differentiated(
            work, lambda b, edge_weight, A=A: module(A, b, weights, edge_weight=edge_weight)
        )
    if pairs is not None:
        return lambda: Answer(dcr.effective_resistance(graph, pairs).numpy()[None])

    def unmix() -> Answer:
        of_nodes = None if weights is None else weights[:, None]
        solution = dcr.unmix(A, b, graph, work.alpha, work.sum_to_one, weights=of_nodes, **keywords)
        return Answer(solution.x.numpy().reshape(1, -1), method=solution.method)

    def solve() -> Answer:
        given = {"pseudoinverse": pseudoinverse, **keywords}
        own = graph if work.image is None else _image_graph(work.image)
        solution = dcr.solve(A, b, own, work.alpha, weights, **given)
        return Answer(solution.x.numpy(), method=solution.method)

    return unmix if work.unmixing else solve


def unweighted(work: Work, tol: None) -> Solve:
    """A work whose weights are all 1, without them."""
    return prepare(replace(work, weights=None))


def without_gram(work: Work, tol: None) -> Solve:
    """A convolution, given as its forward and adjoint maps alone."""
    return prepare(work, gram=False)


def densified(work: Work, tol: None) -> Solve:
    """A work with a sparse A, given it as a dense one."""
    return prepare(replace(work, A=work.A.toarray()))


def by_column(work: Work, tol: None) -> Solve:
    """An unmixing with E = I, as one `solve` with an instance for each column."""
    solve = prepare(replace(work, A=None, b=work.b.T.copy(), unmixing=False))

    def transposed() -> Answer:
        answer = solve()
        return replace(answer, x=answer.x.T.reshape(1, -1))

    return transposed


def _image_graph(image: np.ndarray) -> "dcr.Graph":
    return dcr.Graph.from_image(image, sigma=(5 * image.std() / BETA) ** 0.5, floor=FLOOR)


def _convolution(kernel: Tensor, gram: bool) -> "dcr.Operator":
    spectrum, shape = torch.fft.rfft2(kernel), kernel.shape
    conjugate = spectrum.conj_physical()

    def filtered(v: Tensor, by: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(v.unflatten(-1, shape)) * by, shape).flatten(-2)

    forward, adjoint, both = (
        partial(filtered, by=by) for by in (spectrum, conjugate, spectrum * conjugate)
    )
    return dcr.Operator(forward, adjoint, (kernel.numel(),) * 2, gram=both if gram else None)
