import pytest
from torch.testing import assert_close

import dcr_lightning as dcr
from dcr_lightning._linalg.flows import suits_one_pass
from tests.solver.helpers import randn


def test_one_pass_is_the_laplacians_product():
    graph, rows = dcr.Graph.grid(100, 100, jitter=0.5), randn(10_000, 12)
    weight, x = graph.edge_weight[None], rows.T[None]
    assert suits_one_pass(weight, x)
    assert_close(graph._topology.laplacian_product(weight, x), (graph.laplacian() @ rows).T[None])
    assert not suits_one_pass(weight.clone().requires_grad_(), x)


@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_in_one_pass(shared):
    graph, x = dcr.Graph.grid(100, 100), randn(6, 10_000)
    weight = randn(1 if shared else 6, graph.num_edges).exp()
    assert suits_one_pass(weight, x)
    found = graph._topology.laplacian_product(weight, x)
    for row, own in enumerate(weight.expand(6, -1)):
        assert_close(found[row], dcr.Graph.from_edges(graph.edge_index, own).laplacian() @ x[row])
