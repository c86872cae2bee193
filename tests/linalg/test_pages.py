"""Large arrays as loans of blocks."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import dcr_lightning as dcr
from dcr_lightning._linalg import memory, pages
from dcr_lightning._linalg.pages import LENT, empty, empty_like, reusing_pages
from dcr_lightning._tensors import ordinary

BYTES = 8 * LENT


@pytest.fixture
def traced():
    """The bytes that NumPy holds, now and at most, in units of the smallest loan."""
    tracemalloc.start()
    yield lambda: tuple(round(count / BYTES) for count in tracemalloc.get_traced_memory())
    tracemalloc.stop()


@pytest.mark.parametrize(
    "view",
    [
        lambda array: array,
        lambda array: array.T[1:][::2],
        lambda array: array.data,
        lambda array: torch.from_numpy(array)[1].numpy(),
        lambda array: ordinary(torch.from_numpy(array)),
    ],
)
def test_a_block_is_lent_again_once_no_view_of_it_is_left(view):
    with reusing_pages():
        first = empty(2, LENT)
        first.fill(7)
        kept, first = view(first), None
        (second := empty(2, LENT)).fill(8)
        assert (np.asarray(kept) == 7).all()
        del kept
        assert (empty(LENT, 2) == 7).all()
        assert (second == 8).all()


def test_blocks_never_hold_more_than_was_once_in_use(traced):
    rng = np.random.default_rng(0)
    with reusing_pages():
        for _ in range(50):
            arrays = [empty(size * LENT) for size in rng.choice([1, 2, 4, 8], 3)]
            del arrays
    assert 8 < traced()[1] <= 3 * 8


def test_only_a_kept_array_outlives_the_solve(traced):
    with reusing_pages():
        kept, _ = empty(2 * LENT), len(empty(5 * LENT))
        assert traced()[0] == 7
    assert traced()[0] == 2
    del kept
    assert traced()[0] == 0


def test_threads_and_nested_solves_have_their_own_blocks():
    with reusing_pages(), ThreadPoolExecutor(1) as pool:
        empty(LENT).fill(7)
        pool.submit(lambda: empty(LENT).fill(8)).result()
        with reusing_pages():
            empty(LENT).fill(9)
        assert (empty(LENT) == 7).all()


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_a_loan_keeps_the_layout_of_its_model(axes):
    model = np.zeros((2, 3, LENT)).transpose(axes)
    with reusing_pages():
        loan = empty_like(model)
    assert (loan.shape, loan.strides) == (model.shape, model.strides)


@pytest.mark.parametrize("kind", ["mask", "dense", "unmix"])
def test_what_a_block_held_before_changes_no_answer_or_gradient(kind, monkeypatch):
    rng, graph = np.random.default_rng(0), dcr.Graph.grid(70, 70)
    n, lend, loans = graph.num_nodes, pages._Block.lend, []
    solve, shape = {
        "mask": (lambda b: dcr.solve(None, b, graph, 5.0, b.detach() > 0, l1=0.2), (9, n)),
        "dense": (lambda b: dcr.solve(A, b, dcr.Graph.chain(20)), (300, 30)),
        "unmix": (lambda b: dcr.unmix(A[:, :4], b, graph, 5.0), (n, 30)),
    }[kind]
    A, b = rng.random((30, 20)), torch.tensor(rng.standard_normal(shape), requires_grad=True)

    def results():
        solution = solve(b)
        return solution.x, solution.mu, *torch.autograd.grad(solution.x.square().sum(), b)

    def spoilt(block, size):
        loans.append(size)
        block.memory.fill(np.nan)
        return lend(block, size)

    expected = results()
    monkeypatch.setattr(memory, "LARGE", 1)
    monkeypatch.setattr(pages, "LENT", 1)
    monkeypatch.setattr(pages._Block, "lend", spoilt)
    torch.testing.assert_close(results(), expected, rtol=0, atol=1e-8)
    assert len(loans) > 10
