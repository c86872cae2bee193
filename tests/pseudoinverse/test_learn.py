import io
import sys
from functools import partial

import numpy as np
import pytest
import torch

from dcr_lightning import Graph, PseudoinverseLayer
from dcr_lightning._pseudoinverse import cccp, memory, probes
from dcr_lightning._pseudoinverse.regularizers import REGULARIZERS
from tests.pseudoinverse.helpers import (
    PUBLISHED,
    laplacian,
    literal_algorithm,
    random_graph,
    relative_error,
    true_pseudoinverse,
)

learn = PseudoinverseLayer.learn
GRID = Graph.grid(5, 6, jitter=0.2)


def draws(graph, count, seed=0):
    return probes.normal(count, graph.num_nodes, seed, graph.edge_weight).numpy()


@pytest.mark.parametrize("graph", [GRID, Graph.erdos_renyi(40), random_graph(0)], ids=repr)
def test_published_settings_are_algorithm_one(graph):
    count = int(np.ceil(2 * np.sqrt(graph.num_nodes)))
    budget = 500 + 2 * (graph.num_nodes - graph.num_components)
    expected, _ = literal_algorithm(
        graph, draws(graph, count), budget, "log_trace", 1e-2, "auto", 1e-6
    )
    layer = learn(graph, **PUBLISHED, tol=1e-9)
    assert layer._matrix() is None
    assert len(layer.history) < budget, "it stops early"
    assert relative_error(layer.to_dense(), expected) < 1e-7
    assert relative_error(learn(graph, **PUBLISHED).to_dense(), expected) < 1e-4


def test_without_an_early_stop_it_runs_the_published_budget():
    assert len(learn(GRID, **PUBLISHED, tol=0).history) == 1 + 500 + 2 * 29
    assert cccp.published_budget(1999) == 3000


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize(("count", "rho"), [(8, 0.3), (28, 0.1), (29, 0.1), (90, 0.0)])
def test_low_rank_and_dense_paths_follow_the_literal_iteration(regularizer, count, rho):
    settings = {"regularizer": regularizer, "gamma": 0.2, "rho": rho, "eps": 1e-3}
    expected, history = literal_algorithm(GRID, draws(GRID, count, 3), 12, **settings)
    layer = learn(
        GRID, probes="gaussian", num_samples=count, calibrate=False, max_iter=12, seed=3, **settings
    )
    assert (layer._matrix() is None) == (count < 29)
    assert relative_error(layer.to_dense(), expected) < 1e-10
    np.testing.assert_allclose(layer.history, history, rtol=1e-9, atol=1e-9)


def test_the_published_layer_is_small_and_admits_its_error():
    layer = learn(Graph.erdos_renyi(2000), **PUBLISHED, max_iter=5)
    assert sum(buffer.numel() for buffer in layer.buffers()) < 0.1 * 2000**2
    assert layer.error > 0.9


def test_few_probes_need_nothing_of_size_n_squared():
    graph = Graph.grid(250, 400)
    layer = learn(graph, **{**PUBLISHED, "num_samples": 8}, max_iter=5)
    v = graph._topology.center(torch.arange(100_000.0, dtype=torch.float64))
    assert relative_error(layer._inverse(layer(v)), v) < 1e-10


@pytest.mark.parametrize("count", [6, 100])
def test_calibration_only_rescales_to_the_trace_of_the_projector(count):
    graph = random_graph(1)
    raw, calibrated = (
        learn(graph, probes="gaussian", num_samples=count, calibrate=flag, max_iter=20)
        .to_dense()
        .numpy()
        for flag in (False, True)
    )
    factor = (graph.num_nodes - graph.num_components) / np.trace(raw @ laplacian(graph))
    assert relative_error(calibrated, factor * raw) < 1e-12


@pytest.mark.parametrize("n", range(2, 10))
def test_frames_converge_quickly_on_the_smallest_graphs(n):
    for seed in range(3):
        layer = learn(Graph.chain(n), seed=seed)
        assert len(layer.history) < 100
        assert relative_error(layer.to_dense(), true_pseudoinverse(Graph.chain(n))) < 1e-7


def test_a_long_chain_matches_its_closed_form():
    n = 500
    centring, nodes = np.eye(n) - 1 / n, np.arange(n)
    expected = -centring @ np.abs(nodes[:, None] - nodes) @ centring / 2
    assert relative_error(learn(Graph.chain(n)).to_dense(), expected) < 1e-8


def test_each_component_may_have_its_own_unit_of_weight():
    graph = Graph.from_edges([[0, 1, 3, 4], [1, 2, 4, 5]], [1e-12, 1e-12, 1e12, 1e12])
    matrix, path = learn(graph).to_dense(), true_pseudoinverse(Graph.chain(3))
    assert relative_error(matrix[:3, :3], 1e12 * path) < 1e-7
    assert relative_error(matrix[3:, 3:], 1e-12 * path) < 1e-7
    assert not matrix[:3, 3:].any()


def test_the_traffic_graph(real_data):
    graph = Graph.from_adjacency(np.loadtxt(real_data / "traffic/adjacency.csv", delimiter=","))
    assert relative_error(learn(graph).to_dense(), true_pseudoinverse(graph)) < 1e-8


def test_a_missed_accuracy_is_reported_with_its_remedy():
    with pytest.warns(RuntimeWarning, match="missed its accuracy.*raise max_iter"):
        learn(GRID, max_iter=3)
    graph = Graph.from_edges([[0, 1, 2], [1, 2, 3]], [1.0, 1e-13, 1.0])
    with pytest.warns(RuntimeWarning, match="from 1e-13 to 1e.00.*PseudoinverseLayer.exact"):
        learn(graph)


def test_the_seed_alone_decides_the_probes():
    state = torch.get_rng_state()
    first, again, other = (learn(GRID, **PUBLISHED, max_iter=5, seed=s) for s in (1, 1, 2))
    assert torch.equal(first.to_dense(), again.to_dense())
    assert not torch.allclose(first.to_dense(), other.to_dense())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("progress", [True, False])
def test_a_terminal_sees_progress(monkeypatch, progress):
    terminal, tqdm = io.StringIO(), cccp.tqdm
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(cccp, "tqdm", lambda **options: tqdm(**{**options, "delay": 0}))
    learn(GRID, progress=progress)
    assert ("Phase 1" in terminal.getvalue()) == progress


def test_what_cannot_fit_is_refused_with_the_call_to_use(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 16e9)
    graph = Graph.chain(100_000)
    for call, remedy in [
        (partial(learn, graph), "use PseudoinverseLayer.exact"),
        (partial(PseudoinverseLayer.exact, graph, dense=True), "drop dense"),
        (PseudoinverseLayer.exact(graph).to_dense, "call the layer"),
    ]:
        with pytest.raises(ValueError, match=f"GB of memory.*16.0 GB; {remedy}"):
            call()


def test_the_host_reports_its_memory():
    assert 1e8 < memory.capacity(torch.device("cpu")) < 1e15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"probes": "sobol"}, "probes must be"),
        ({"regularizer": "l2"}, "one of log_trace"),
        ({"num_samples": 10}, "probes='gaussian'"),
        ({"probes": "gaussian", "num_samples": 0}, "num_samples must be at least 1"),
        ({"probes": "gaussian", "num_samples": "all"}, "num_samples must be an integer"),
        ({"probes": "gaussian", "rho": 0}, "rho must be positive"),
        ({"rho": 1.5}, "rho must be"),
        ({"gamma": -1}, "gamma must be"),
        ({"eps": float("nan")}, "eps must be"),
        ({"tol": "tight"}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"regularizer": "log_det", "gamma": 1.0}, "gamma below 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(GRID, **settings)
