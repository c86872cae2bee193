from dataclasses import replace

import numpy as np
import pytest

from benchmarks import certificate, field, learned_graph


@pytest.fixture(scope="module")
def step():
    work = field.super_resolution(np.random.default_rng(0), size=1 / 256, count=2)
    work = replace(work, b=work.b + 5)  # No bound is active, as the peers have none.
    return work, certificate.certified(work)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("name", learned_graph.LAYERS)
def test_a_layer_reaches_the_certified_answer_and_no_other(name, step):
    work, truth = step
    if name.startswith("torch"):
        pytest.importorskip(name.split(",")[0].replace("-", "_"))
    assert learned_graph.accurate_layer(name, work, truth)[1]["gradient_error"] < 1e-4
    with pytest.raises(ArithmeticError, match="does not reach"):
        learned_graph.accurate_layer(name, work, replace(truth, x=1.001 * truth.x))
