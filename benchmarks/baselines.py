"""The short scripts that a capable user would write for a problem.

The iterative ones read the true x, only to stop when they are accurate. That favours them.
"""

import time
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.optimize
from numpy.linalg import norm
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from benchmarks.scoring import SOLUTION_ERROR, error
from benchmarks.work import Answer, Product, Solve, Work, adjoint_gradients


def _until_accurate(work: Work, iterates: Iterator[np.ndarray], every: int) -> Solve:
    """The first accurate one of every so many iterates, each with a column for each instance."""

    def solve() -> Answer:
        tried = (x.reshape(-1, len(work.solution)).T for x in islice(iterates, 0, None, every))
        return Answer(next(x for x in tried if error(x, work.solution) < SOLUTION_ERROR))

    return solve


def accelerated(H: Product, q: np.ndarray) -> Iterator[np.ndarray]:
    """The iterates of accelerated projected gradient with restarts, for x ≥ 0."""
    v = np.random.default_rng(0).standard_normal(q.shape)
    for _ in range(20):
        v = H(v / norm(v))
    step, t = 1 / (1.05 * norm(v)), 1.0
    x = y = np.zeros_like(q)
    while True:
        z = np.maximum(y - step * (H(y) - q), 0)
        t = 1.0 if np.vdot(y - z, z - x) > 0 else t
        later = (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = z, z + (t - 1) / later * (z - x), later
        yield x


def fista(work: Work, tol: None) -> Solve:
    """On one instance, or on all at once where each has its own mask."""
    q = work.linear_terms()
    if work.shares_hessian:
        return _until_accurate(work, accelerated(work.product(), q[0]), 20)
    L, masks = work.smoothing, work.weights.T.copy()
    return _until_accurate(work, accelerated(lambda X: masks * X + L @ X, q.T.copy()), 20)


def lbfgsb(work: Work, tol: None) -> Solve:
    """On one instance. It starts again from x if rounding hides the descent too soon."""
    H, (q,) = work.product(), work.linear_terms()

    def change(step: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        image = H(step)
        return step @ (image / 2 + slope), image + slope

    def iterates() -> Iterator[np.ndarray]:
        def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            if error((x + intermediate_result.x)[None], work.solution) < SOLUTION_ERROR:
                raise StopIteration

        x, options = np.zeros(len(q)), {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
        while True:
            box = scipy.optimize.Bounds(work.lower - x, work.upper - x)
            settings = {"jac": True, "bounds": box, "callback": stop, "options": options}
            x = x + scipy.optimize.minimize(change, 0 * x, (H(x) - q,), "L-BFGS-B", **settings).x
            yield x

    return _until_accurate(work, iterates(), 1)


def jacobi_cg(work: Work, tol: None) -> Solve:
    """Conjugate gradients on all right-hand sides at once. It serves where no bound is active."""
    H = work.hessian().tocsr()
    diagonal = H.diagonal()[:, None]

    def iterates() -> Iterator[np.ndarray]:
        r = work.linear_terms().T.copy()
        x, p = np.zeros_like(r), r / diagonal
        previous = np.einsum("ij,ij->j", r, p)
        while True:
            image = H @ p
            length = previous / np.einsum("ij,ij->j", p, image)
            x += length * p
            r -= length * image
            z = r / diagonal
            current = np.einsum("ij,ij->j", r, z)
            p, previous = z + current / previous * p, current
            yield x

    return _until_accurate(work, iterates(), 10)


def admm(work: Work, tol: None) -> Solve:
    """For a square scene: the cosine transform and the eigenvectors of EᵀE diagonalise H."""
    side, q = round(work.n**0.5), work.linear_terms().reshape(work.n, -1)
    spectrum, V = np.linalg.eigh(work.A.T @ work.A)
    path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    grid = work.alpha * (path[:, None] + path)[..., None]
    rho = np.median(spectrum) + grid.mean()
    inverse, over_grid = 1 / (grid + spectrum + rho), {"axes": (0, 1), "norm": "ortho"}

    def iterates() -> Iterator[np.ndarray]:
        z = u = np.zeros_like(q)
        while True:
            modes = fft.dctn(((q + rho * (z - u)) @ V).reshape(side, side, -1), **over_grid)
            x = fft.idctn(modes * inverse, **over_grid).reshape(work.n, -1) @ V.T
            v = 1.7 * x - 0.7 * z + u
            z, u = np.maximum(v, 0), np.minimum(v, 0)
            yield z

    return _until_accurate(work, iterates(), 10)


def _factored(work: Work, inverse_of: Callable[[Work], Product]) -> Solve:
    """A factor for each instance, and an adjoint by hand. It serves where no bound is active."""

    def solve() -> Answer:
        xs, us, backward = [], [], 0.0
        for one in map(work.instance, range(len(work.b))):
            inverse = inverse_of(one)
            xs.append(inverse(one.linear_terms()[0]))
            start = time.perf_counter()
            us.append(inverse(one.incoming[0]))
            backward += time.perf_counter() - start
        x, start = np.stack(xs), time.perf_counter()
        gradients = adjoint_gradients(work, x, np.stack(us))
        return Answer(x, gradients, backward + time.perf_counter() - start)

    return solve


def superlu(work: Work, tol: None) -> Solve:
    options = {"SymmetricMode": True}
    return _factored(
        work, lambda one: splu(one.hessian().tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve
    )


def qdldl(work: Work, tol: None) -> Solve:
    """One ordering serves all instances and calls. With an A it factors [[αL, Aᵀ], [A, −I]]."""
    from qdldl import Solver

    spare = 0 if work.A is None else work.A.shape[0]

    def upper(one: Work) -> sparse.csc_array:
        if one.A is None:
            return sparse.triu(one.hessian(), format="csc")
        blocks = [[sparse.triu(one.smoothing), one.A.T], [None, -sparse.eye_array(spare)]]
        return sparse.block_array(blocks, format="csc")

    solver = Solver(upper(work.instance(0)), upper=True)

    def inverse_of(one: Work) -> Product:
        solver.update(upper(one), upper=True)
        return lambda r: solver.solve(np.pad(r, (0, spare)))[: work.n]

    return _factored(work, inverse_of)


def networkx(work: Work, tol: None) -> Solve:
    import networkx as nx

    graph = nx.empty_graph(work.n)
    graph.add_weighted_edges_from(zip(*work.edges.tolist(), work.edge_weight, strict=True))
    pairs = work.pairs.T.tolist()

    def solve() -> Answer:
        between = nx.resistance_distance(graph, weight="weight", invert_weight=False)
        return Answer(np.array([[between[i][j] for i, j in pairs]]))

    return solve
