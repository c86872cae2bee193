from pathlib import Path

import numpy as np
import pytest
import torch

from dcr_lightning import Graph, PseudoinverseLayer, _storage
from tests.pseudoinverse.helpers import BUILDERS, random_graph, signals

GRAPH = random_graph(0)
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    PseudoinverseLayer.exact(GRAPH).save(tmp_path / "layer.pt")
    return tmp_path / "layer.pt"


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_round_trip(build, tmp_path):
    layer, v, path = build(GRAPH), signals(30), tmp_path / "new" / "layer.pt"
    layer.save(str(path))
    assert torch.load(path, weights_only=True)["tensors"]["edge_weight"].dtype == torch.float64
    with torch.inference_mode():
        loaded = PseudoinverseLayer.load(path, GRAPH)
    assert torch.equal(loaded(v.requires_grad_()), layer(v))
    assert (loaded.history, loaded.error) == (layer.history, layer.error)


@pytest.mark.parametrize("form", ["dense", "sparse", "learned_dense"])
def test_files_of_version_one_still_load(form):
    layer = PseudoinverseLayer.load(FIXTURES / f"{form}_v1.pt", Graph.chain(3))
    np.testing.assert_allclose(layer([9.0, 0, 0]), [5, -1, -4])


def test_a_low_rank_file_of_version_one_still_loads():
    """It has the gain 1 on (1, 0, −1), and ⅓ on the rest of the range."""
    layer = PseudoinverseLayer.load(FIXTURES / "low_rank_v1.pt", Graph.chain(3))
    np.testing.assert_allclose(layer([9.0, 0, 0]), [5, -1, -4])


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_named(path, kept):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"layer\.pt is truncated"):
        PseudoinverseLayer.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_storage.Format("PseudoinverseLayer", 2).stamp, "newer format version 2.*upgrade"),
        (_storage.Format("checkpoint", 1).stamp, "holds a checkpoint, not a PseudoinverseLayer"),
        (lambda state: state["tensors"], "is not a PseudoinverseLayer"),
        (lambda state: {**state, "num_nodes": 31}, "is damaged.*matrix has shape"),
        (lambda state: {**state, "history": Path()}, "not a file of tensors and plain values"),
    ],
)
def test_other_contents_are_named(path, change, message):
    torch.save(change(torch.load(path)), path)
    with pytest.raises(ValueError, match=rf"layer\.pt .*{message}"):
        PseudoinverseLayer.load(path)


def test_a_missing_file_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        PseudoinverseLayer.load(tmp_path / "absent.pt")


def test_a_bad_device_is_not_blamed_on_the_file(path):
    with pytest.raises(RuntimeError, match="nowhere"):
        _storage.load(path, "nowhere")


def test_a_failed_save_keeps_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="pickle"):
        _storage.save({"unsaveable": (i for i in ())}, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Graph.chain(4), "it has 3 nodes and 2 edges, not 4 and 3"),
        (Graph.from_edges([[0, 0], [1, 2]], names="abc"), r"it has no edge \(a, c\)"),
        (
            Graph.from_edges([[2, 0], [1, 1]], [1.5, 1]),
            r"its edge \(2, 1\) has weight 1.0, not 1.5",
        ),
    ],
)
def test_another_graph_is_refused(other, message):
    with pytest.raises(ValueError, match=f"dense_v1.pt was made for another graph: {message}"):
        PseudoinverseLayer.load(FIXTURES / "dense_v1.pt", other)


def test_the_same_graph_may_be_listed_differently(path):
    order = np.random.default_rng(0).permutation(GRAPH.num_edges)
    same = Graph.from_edges(
        GRAPH.edge_index.flip(0)[:, order], GRAPH.edge_weight[order].float(), 30
    )
    assert PseudoinverseLayer.load(path, same).error < 1e-12
