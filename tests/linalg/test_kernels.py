"""The compiled kernels against NumPy and SciPy, at sizes that do not divide evenly."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import dcr_lightning as dcr
from benchmarks.sparse_families import FAMILIES
from dcr_lightning._linalg import compiled, flows, products, vectors
from dcr_lightning._linalg.cg import Stopping, conjugate_gradient
from dcr_lightning._linalg.dense_gram import weighted_gram
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._problem.design import Dense
from dcr_lightning._problem.mixture import extreme_eigenvalues
from dcr_lightning._sparse import Pattern
from tests.solver.helpers import close, randn


@pytest.fixture(params=[1, 3, 7])
def threads(request, monkeypatch):
    """Cut even small work, as for so many threads."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    monkeypatch.setattr(compiled, "SHARED_WORK", 1)


@pytest.mark.parametrize("m", [1, 5, 503])
def test_passes_over_a_dense_matrix(threads, m):
    A, x, b, w = randn(m, 41), randn(41), randn(m), randn(m, seed=1).clamp(min=0)
    close(products.combine_rows(w, A), w @ A)
    close(products.combine_rows(w, A, squared=True), w @ A.square())
    misfit, pull = products.there_and_back(A, x, b, w)
    close(misfit, A @ x - b)
    close(pull, w * (A @ x - b) @ A)


@pytest.mark.parametrize("lanes", [1, 2, 8, 9, 16, 37])
def test_a_sparse_product_with_many_right_hand_sides(threads, lanes):
    matrix = scipy.sparse.random_array((53, 31), density=0.1, rng=0, format="csr")
    csr = products.Csr(*map(products.as_indices, (matrix.indptr, matrix.indices)), matrix.data)
    x = randn(31, lanes).numpy()
    np.testing.assert_allclose(products.csr_product(csr, x), matrix @ x, atol=1e-14)


@pytest.mark.parametrize("own_values", [True, False])
def test_a_sparse_matrix_and_its_transpose_in_one_pass(threads, own_values):
    matrix = scipy.sparse.random_array((530, 310), density=0.05, rng=0)
    pattern = Pattern(*(index.astype(np.int64) for index in matrix.coords), matrix.shape)
    values = randn(5, matrix.nnz) if own_values else randn(matrix.nnz)
    for side in pattern, pattern.transposed:
        x = randn(5, side.shape[1], seed=1)
        assert flows.suits_one_pass(values, x)
        close(flows.sparse_product(side, values, x), (side.dense(values) @ x[..., None])[..., 0])


def test_threads_take_an_array_of_another_type_than_the_last(threads):
    matrix = products.Csr(*np.array([[0, 1, 2], [1, 0, 0]], np.uint32), np.array([2.0, 3.0]))
    x = np.array([[1.0], [5.0], [7.0], [9.0]])
    assert products.csr_product(matrix, x[:2]).tolist() == [[10], [3]]
    strided = matrix._replace(values=x[::2, 0])
    assert products.csr_product(strided, x[:2]).tolist() == [[5], [7]]


def test_a_failure_on_a_thread_is_raised(threads):
    def greedy(start, stop, sizes):
        sizes[start] = np.ones(sizes[start]).sum()

    with pytest.raises(MemoryError):
        compiled.Kernel(greedy).over(2, 2, np.full(2, 2**55))


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3), (8,)])
def test_the_fit_of_a_few_vectors(threads, batch):
    A, x = randn(203, 2601), randn(2601, *batch, seed=1).movedim(0, -1)
    for shapes in itertools.product([(), batch, (2, *batch)], repeat=2):
        b, w = (randn(*shape, 203, seed=seed) for seed, shape in enumerate(shapes, 2))
        misfit = x @ A.T - b
        with torch.inference_mode():
            found = Dense(A.shape, A).fit(x, b, w)
        for own, expected in zip(found, (misfit, w * misfit, (w * misfit) @ A), strict=True):
            close(own, expected)
        with torch.inference_mode():
            gaps = w.clamp(min=0)
            close(Dense(A.shape, A).column_squares(gaps), gaps @ A.square())


def test_inner_products_of_lanes(threads):
    left, right = randn(40_001, 7).T, randn(7, 40_001)
    close(vectors.dot(left, right)[:, 0], (left * right).sum(-1))


@pytest.mark.parametrize("n", [399, 400, 613])
def test_a_symmetric_product(n):
    A, w = randn(30, n), randn(30, 1)
    with torch.no_grad():
        close(weighted_gram(A, w[:, 0]), A.T @ (w * A))


@pytest.mark.parametrize(("count", "m", "n"), [(700, 40, 11), (3, 90, 401), (9, 500, 100)])
def test_the_weighted_products_of_a_batch(count, m, n):
    A, w = randn(count, m, n), randn(count, m, seed=1)
    for matrix, weights in (A, w), (A[0], w), (A, w[0]):
        with torch.inference_mode():
            product = weighted_gram(matrix, weights)
        close(product, torch.einsum("...ki,...k,...kj->...ij", matrix, weights, matrix))


def test_the_extreme_eigenvalues_of_many_blocks(threads):
    turn, values = torch.linalg.qr(randn(2, 700, 4, 4))[0], randn(2, 700, 4, seed=1)
    ends = extreme_eigenvalues(turn @ values.diag_embed() @ turn.mT)
    close(ends, torch.stack(values.aminmax(dim=-1), -1))


@pytest.mark.parametrize("count", [12, 13, 4000])
@pytest.mark.parametrize("own", ["weights", "alpha", "both"])
def test_a_batch_with_one_matrix_and_a_hessian_each(count, own):
    A, b, graph = randn(30, 12), randn(count, 30), dcr.Graph.grid(3, 4, jitter=0.5)
    weights = randn(30).abs() if own == "alpha" else randn(count, 30, seed=1).clamp(min=0)
    alpha = randn().abs() if own == "weights" else randn(count).abs()
    expected = torch.einsum("ki,...k,kj->...ij", A, weights, A)
    expected = expected + alpha[..., None, None] * graph.laplacian().to_dense()
    for mode in torch.inference_mode, torch.enable_grad:
        with mode():
            close(dcr.Problem(A, b, graph, alpha, weights)._quadratic.hessian(), expected)


def test_the_laplacian_of_a_batch_that_goes_in_parts():
    graph, x = dcr.Graph.grid(20, 20, jitter=0.5), randn(700, 400)
    product = graph._topology.laplacian_product(graph.edge_weight, x)
    close(product, x @ graph.laplacian().to_dense())


@pytest.mark.parametrize("weight", [0.0, 1.0, 2.0])
@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_a_bad_entry_of_a_large_matrix_is_named(weight, bad):
    A, weights = randn(800, 300), torch.ones(800)
    A[799, 7], weights[799] = bad, weight
    with pytest.raises(ValueError, match=r"A\[799, 7\] is"):
        dcr.solve(A, randn(800), dcr.Graph.chain(300), weights=weights)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("decades", [0, 3])
def test_multigrid_takes_few_iterations_on_any_graph_and_face(family, decades):
    rng = np.random.default_rng(0)
    graph = dcr.Graph.from_edges(FAMILIES[family](4900, rng))
    weight = torch.from_numpy(10 ** rng.uniform(-decades, decades, graph.num_edges))
    ground, free = 1e3 * (randn(4900) > 2.3).double(), randn(2, 4900, seed=1) < 2.5
    frame = Frame(graph._topology.adjacency, 2, 1, lanes=True)
    system, truth = frame.scalar_system(frame.level(weight), ground), randn(2, 4900) * free
    rhs = (graph._topology.laplacian_product(weight, truth) + ground * truth) * free
    stopping = Stopping(free.double(), rhs.norm() ** 2 / 1e24, 70)
    cycle = frame.outside(frame.preconditioner(system, frame.enter(free)))
    x, unfinished, _ = conjugate_gradient(
        frame.outside(frame.product(system)), cycle, rhs, stopping
    )
    assert not unfinished
    close(x, truth, 1e-5)


@pytest.mark.parametrize(
    "work",
    [
        lambda: dcr.solve(randn(60, 50), randn(300, 60), dcr.Graph.chain(50)),
        lambda: dcr.solve(None, randn(44**3), dcr.Graph.lattice(44, 44, 44), 30.0),
        lambda: dcr.solve(None, randn(300, 400), dcr.Graph.grid(20, 20)),
        lambda: dcr.unmix(randn(9, 6) + 2, randn(8100, 9) + 1, dcr.Graph.grid(90, 90), 30.0),
    ],
)
def test_the_answer_does_not_depend_on_how_the_work_is_shared(monkeypatch, work):
    answers = []
    for count in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        answers.append(work().x)
    assert all(torch.equal(answers[0], other) for other in answers[1:])
