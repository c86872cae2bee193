"""Large results, and the weakest cut of a graph."""

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcr_lightning._linalg.cuts import weakest_cuts
from dcr_lightning._linalg.memory import LARGE, anew, matmul, positive_part

ROWS = np.random.default_rng(0).standard_normal((4, LARGE))


@pytest.mark.parametrize("first", [ROWS, np.asfortranarray(ROWS), ROWS[:1], ROWS[:, ::2]])
def test_a_large_result_has_its_own_memory_and_the_right_values(first):
    given, other = first.copy(), ROWS[:, :1]
    with torch.inference_mode():
        results = anew(torch.sub, *map(torch.from_numpy, (first, other)))
        clamped = positive_part(torch.from_numpy(first))
        product = matmul(torch.from_numpy(first), torch.from_numpy(first.T))
    np.testing.assert_array_equal(results, given - other)
    np.testing.assert_array_equal(clamped, given.clip(0))
    np.testing.assert_allclose(product, given @ given.T, atol=1e-8)
    np.testing.assert_array_equal(first, given)


def test_gradients_pass_through_large_results():
    v = torch.tensor(ROWS, requires_grad=True)
    matmul(positive_part(v), torch.ones(LARGE, 1, dtype=v.dtype)).sum().backward()
    np.testing.assert_array_equal(v.grad, ROWS > 0)


@pytest.mark.parametrize("seed", range(5))
def test_the_weakest_cut_is_that_of_the_components_at_some_threshold(seed):
    rng, n = np.random.default_rng(seed), 60
    edges, levels = rng.integers(n, size=(2, 150)), 1e-4 ** np.arange(5)
    weight, sums = rng.choice(levels, 150), rng.random((3, n)) * [[1], [1e-9], [0]]
    expected = np.zeros(2)
    for level in levels:
        strong = edges[:, weight > level]
        labels = connected_components(coo_array((strong[0] + 1.0, strong), (n, n)), False)[1]
        ends = labels[edges[:, weight == level]]
        cut = level * np.bincount(ends[:, ends[0] != ends[1]].ravel(), minlength=labels.max() + 1)
        volume, *grounds = (np.bincount(labels, part)[cut > 0] for part in sums)
        ratios = volume / (cut[cut > 0] + np.array(grounds))
        expected = np.maximum(expected, ratios.max(1, initial=0))
    worst = np.zeros((1, 2, 3))
    weakest_cuts(0, 1, np.zeros(1, np.int64), edges, weight[None], sums[None], worst)
    np.testing.assert_allclose(worst[0, :, 0], expected)
