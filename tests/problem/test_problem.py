import numpy as np
import pytest
import torch

import dcr_lightning as dcr
from dcr_lightning._data.synthetic import paper_instance
from dcr_lightning._linalg.products import times
from tests.solver.helpers import close, randn


def test_objective_is_the_formula():
    graph, A, b, x = dcr.Graph.grid(2, 3, jitter=0.5), randn(4, 6), randn(3, 4), randn(3, 6).abs()
    weights, L = randn(4).abs(), graph.laplacian().to_dense()
    expected = (x @ A.T - b) ** 2 @ weights / 2 + 0.15 * ((x @ L) * x).sum(-1) + 0.2 * x.sum(-1)
    problem = dcr.Problem(A, b, graph, 0.3, weights, 0.2)
    assert problem.batch_shape == (3,)
    close(problem.objective(x), expected)


def test_residual_is_one_at_zero_and_ignores_units():
    graph, A, b, x = dcr.Graph.chain(6), randn(9, 6), randn(9), randn(6)
    sizes = torch.logspace(-6, 6, 6, dtype=torch.float64)
    problem = dcr.Problem(A, b, graph, 0)
    assert problem.kkt_residual(np.zeros(6)) == pytest.approx(1, abs=1e-2)
    close(
        dcr.Problem(A * sizes, 1e9 * b, graph, 0).kkt_residual(1e9 * x / sizes),
        problem.kkt_residual(x),
    )


def test_a_negative_entry_is_a_violation():
    assert dcr.Problem(None, [1, -1], dcr.Graph.chain(2), 0).kkt_residual([1, -1]) > 0.9


def test_bad_input_is_refused_at_once():
    with pytest.raises(ValueError, match=r"b\[1\] is nan"):
        dcr.Problem(None, [1, np.nan], dcr.Graph.chain(2))
    with pytest.raises(ValueError, match=r"x has shape \(3,\)"):
        dcr.Problem(None, [1, 2], dcr.Graph.chain(2)).objective([1, 2, 3])


@pytest.mark.parametrize("topology", ["grid2d", "er"])
def test_paper_instance(topology):
    A, b, graph = paper_instance(topology, 50, instances=3)
    signals = torch.linalg.lstsq(A, b.T).solution.T
    assert A.shape == (75, 50)
    assert graph.num_components == 1
    close(A.norm(dim=0), np.ones(50))
    assert (signals.abs() > 1e-9).sum(-1).tolist() == [5, 5, 5]
    close(paper_instance(topology, 50)[1][0], b[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("threads", [1, 3])
def test_large_vector_products_in_every_layout(monkeypatch, dtype, threads):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    matrix = randn(1001, 601).to(dtype)
    for view in (matrix, matrix.T, matrix[:, ::2]):
        vector = randn(1, 2 * len(view)).to(dtype)[:, ::2]
        with torch.inference_mode():
            close(times(vector, view), vector @ view, 3000 * torch.finfo(dtype).eps)
