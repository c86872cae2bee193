"""Lattices, products, and graphs from images and points, against independent constructions."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import kneighbors_graph

from dcr_lightning import Graph


def adjacency(graph):
    L = graph.laplacian().to_dense().detach().numpy()
    return np.diag(L.diagonal()) - L


def random(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0.1, 1, shape)


@pytest.mark.parametrize("shape", [(1,), (5,), (3, 4), (2, 1, 3), (2, 3, 4), (2, 2, 2, 3)])
def test_a_lattice_joins_cells_one_step_apart(shape):
    cells = np.array(list(np.ndindex(shape)))
    assert (adjacency(Graph.lattice(*shape)) == (cdist(cells, cells, "cityblock") == 1)).all()


def test_a_lattice_of_two_axes_is_the_grid():
    assert Graph.lattice(3, 4).edge_index.equal(Graph.grid(3, 4).edge_index)


@pytest.mark.parametrize("sigma", [None, 0.2])
@pytest.mark.parametrize(
    ("shape", "axis"), [((4, 5), None), ((3, 4, 2), None), ((4, 5, 3), -1), ((2, 3, 2, 4), 0)]
)
def test_an_image_weighs_neighbours_by_their_difference(shape, axis, sigma):
    image = random(*shape)
    pixels = image[..., None] if axis is None else np.moveaxis(image, axis, -1)
    cells = np.array(list(np.ndindex(pixels.shape[:-1])))
    joined = cdist(cells, cells, "cityblock") == 1
    squares = cdist(*[pixels.reshape(len(cells), -1)] * 2, "sqeuclidean")
    variance = squares[joined].mean() if sigma is None else sigma**2
    expected = joined * (0.01 + 0.99 * np.exp(-squares / (2 * variance)))
    graph = Graph.from_image(image, channel_axis=axis, sigma=sigma, floor=0.01)
    np.testing.assert_allclose(adjacency(graph), expected, atol=1e-14)


def test_an_image_of_bytes_does_not_wrap_and_a_flat_one_has_unit_weights():
    step = np.array([[200, 0, 0]], dtype=np.uint8)
    assert Graph.from_image(step, sigma=1).edge_weight.tolist() == pytest.approx([1e-3, 1])
    assert Graph.from_image(step, sigma=1, floor=0).edge_weight.min() > 0
    flat = torch.ones(3, 3, requires_grad=True)
    weight = Graph.from_image(flat).edge_weight
    assert weight.eq(1).all()
    assert torch.autograd.grad(weight.sum(), flat)[0].eq(0).all()


def test_an_axis_that_could_hold_colours_draws_a_warning():
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        assert Graph.from_image(random(6, 5, 3)).num_nodes == 90


@pytest.mark.parametrize(("k", "radius"), [(3, None), (None, 0.3), (3, 0.2)])
def test_points_are_joined_to_their_neighbours(k, radius):
    points = random(30, 2)
    lengths, joined = cdist(points, points), ~np.eye(30, dtype=bool)
    if k:
        nearest = kneighbors_graph(points, k).toarray()
        joined &= nearest + nearest.T > 0
    if radius:
        joined &= lengths <= radius
    assert (adjacency(Graph.from_points(points, k, radius)) == joined).all()
    expected = joined * np.exp(-(lengths**2) / (2 * np.mean(lengths[joined] ** 2)))
    graph = Graph.from_points(points, k, radius, weights="gaussian")
    np.testing.assert_allclose(adjacency(graph), expected, atol=1e-14)


def test_points_at_the_radius_are_within_it():
    points = 0.1 * np.array(list(itertools.product(range(4), range(5))))
    assert (adjacency(Graph.from_points(points, radius=0.1)) == adjacency(Graph.grid(4, 5))).all()


def test_longitudes_and_latitudes_are_kilometres_apart_on_great_circles():
    points = np.random.default_rng(1).uniform([-180, -90], [180, 90], (60, 2))
    lengths = 6371.0088 * haversine_distances(np.radians(points[:, ::-1]))
    expected = ((lengths > 0) & (lengths < 4000)) * np.exp(-((lengths / 2000) ** 2) / 2)
    graph = Graph.from_points(points, radius=4000, weights="gaussian", sigma=2000, metric="lonlat")
    np.testing.assert_allclose(adjacency(graph), expected, atol=1e-12)


@pytest.mark.parametrize("weight", [0, 0.3])
def test_a_product_has_the_kronecker_sum_as_its_laplacian(weight):
    first, second = (Graph.from_adjacency(random(n, n, seed=n), "mean") for n in (3, 4))
    L1, L2 = (graph.laplacian().to_dense().numpy() for graph in (first, second))
    product = first.product(second, weight)
    expected = np.kron(L1, np.eye(4)) + weight * np.kron(np.eye(3), L2)
    np.testing.assert_allclose(product.laplacian().to_dense(), expected, atol=1e-14)
    assert product.num_components == (1 if weight else 4)


def test_a_product_names_its_nodes_after_both_factors():
    product = Graph.from_networkx(nx.path_graph("ab")).product(Graph.chain(2))
    assert product.names == ("(a, 0)", "(a, 1)", "(b, 0)", "(b, 1)")


def product_of_paths(first, second, weight):
    path = [[0, 1], [1, 2]]
    return Graph.from_edges(path, first).product(Graph.from_edges(path, second), weight)


@pytest.mark.parametrize(
    ("build", "shapes"),
    [
        (lambda image: Graph.from_image(image, channel_axis=-1), [(3, 3, 2)]),
        (lambda image, sigma: Graph.from_image(image, sigma=sigma), [(3, 3), ()]),
        (lambda points: Graph.from_points(points, 2, weights="gaussian"), [(6, 2)]),
        (
            lambda points: Graph.from_points(points, 2, weights="gaussian", metric="lonlat"),
            [(6, 2)],
        ),
        (product_of_paths, [(2,), (2,), ()]),
    ],
)
def test_gradients_match_finite_differences(build, shapes):
    inputs = [torch.tensor(random(*shape), requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(lambda *args: build(*args).edge_weight, inputs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.lattice(3, 0), "axis 1 must be at least 1"),
        (lambda: Graph.lattice((3, 4)), "axis 0 must be an integer"),
        (lambda: Graph.lattice(2**20, 2**20), "a graph has from 1 to"),
        (lambda: Graph.from_image([[1, np.nan]]), r"image\[0, 1\] is nan"),
        (lambda: Graph.from_image(random(3, 3), channel_axis=2), "one of the 2 axes"),
        (lambda: Graph.from_image(random(3, 3), sigma=0), "sigma is 0"),
        (lambda: Graph.from_points(random(3, 2)), "give k"),
        (lambda: Graph.from_points(random(3, 2), 1, sigma=1), "weights='gaussian'"),
        (lambda: Graph.from_points([[34, -118], [35, -117]], 1, metric="lonlat"), "then the lat"),
        (lambda: Graph.chain(2).product(np.eye(2)), "other must be a Graph"),
        (lambda: Graph.chain(2).product(Graph.chain(2), -1), "weight is -1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("points", [[[0], [0.1], [5]], [[0], [5], [10.5]]])
def test_the_rounding_that_a_self_loop_leaves_in_a_laplacian_is_accepted(points):
    kernel = np.exp(-cdist(points, points, "sqeuclidean"))
    graph = Graph.from_laplacian(laplacian(scipy.sparse.csr_array(kernel)))
    np.testing.assert_allclose(graph.edge_weight, kernel[np.triu_indices(3, 1)], rtol=1e-15)
    with pytest.raises(ValueError, match="row 0 of L sums to"):
        Graph.from_laplacian(1e-20 * np.array([[2, -1], [-1, 1]]))
