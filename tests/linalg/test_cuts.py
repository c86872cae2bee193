"""The weakest cut of a graph."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcr_lightning._linalg.cuts import weakest_cuts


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


def test_edges_of_weight_zero_leave_each_node_to_its_own_ground():
    rng, n = np.random.default_rng(0), 40
    edges, sums = np.array(np.triu_indices(n, 1)), rng.random((3, n))
    worst = np.zeros((1, 2, 3))
    weakest_cuts(0, 1, np.zeros(1, np.int64), edges, np.zeros((1, len(edges.T))), sums[None], worst)
    np.testing.assert_allclose(worst[0, :, 0], (sums[0] / sums[1:]).max(1))
