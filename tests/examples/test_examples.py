"""Each example, small: on its own data, on a user's files, and against independent answers."""

import ast
from importlib import import_module

import numpy as np
import pytest
import scipy.optimize
from PIL import Image
from skimage import data
from sklearn.datasets import make_blobs

import dcr_lightning as dcr


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def blobs():
    """Three separate groups of nonnegative points, with the classes 5, 6, 7 last."""
    points, classes = make_blobs(60, centers=1 + 4 * np.eye(3, 6), cluster_std=0.5, random_state=0)
    return np.column_stack([np.abs(points), classes + 5])


@pytest.fixture
def chain(tmp_path):
    """The file of a path on 8 nodes."""
    path = tmp_path / "chain.csv"
    path.write_text("source,target\n" + "".join(f"{i},{i + 1}\n" for i in range(7)))
    return path


def test_scripts_use_public_names_and_are_in_the_gallery(examples):
    gallery = (examples.parent / "docs/gallery.md").read_text(encoding="utf-8")
    scripts = list(examples.glob("[!_]*.py"))
    assert scripts
    for script in scripts:
        source = script.read_text(encoding="utf-8")
        attributes = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Attribute)]
        assert not [n.attr for n in attributes if n.attr[0] == "_" and n.attr[-1] != "_"]
        assert "dcr_lightning." not in source
        assert f"python examples/{script.name}" in gallery


def test_options_that_belong_together(run, chain, capsys):
    with pytest.raises(SystemExit):
        run("label_propagation", graph=chain)
    assert "--graph and --labels together" in capsys.readouterr().err


def test_unmixing(run):
    alone, _, graph = run("unmixing --size 24")["abundance RMSE"]
    assert graph < 0.9 * alone


def test_unmixing_own_files(run, rng):
    E = rng.random((15, 3))
    cube = E @ [0.2, 0.3, 0.5] + 0.1 * rng.normal(size=(6, 9, 15))
    alone, _, graph = run("unmixing", cube=cube, endmembers=E)["held-out RMSE"]
    assert graph < alone
    assert graph == pytest.approx(0.1, rel=0.15)


def test_graph_nmf(run):
    scores = run("graph_nmf --samples 300 --alphas 1 --rounds 3")["NMI"]
    assert scores["α = 1"] > scores["scikit-learn NMF"]


def test_graph_nmf_descends(examples, rng):
    Y = rng.random((30, 8))
    _, objectives = import_module("graph_nmf").factorize(Y, Y[:3].T, dcr.Graph.knn(Y, 3), 0.1, 6)
    assert (np.diff(objectives) < 0).all()


def test_self_representation(run):
    assert run("self_representation --samples 120 --alphas 0.1")["NMI"]["α = 0.1"] > 0.6


def test_self_representation_is_nnls_without_the_graph(examples, rng):
    Y = rng.random((10, 12))
    C = import_module("self_representation").represent(Y, 0.0)
    assert not C.diagonal().any()
    np.testing.assert_allclose(C[0, 1::2], scipy.optimize.nnls(Y[1::2].T, Y[0])[0], atol=1e-8)


@pytest.mark.filterwarnings("ignore:Graph is not fully connected")
@pytest.mark.parametrize("command", ["graph_nmf --rounds 2", "self_representation"])
def test_clustering_own_files(run, blobs, command):
    assert run(f"{command} --alphas 1", data=blobs)["NMI"]["α = 1"] == pytest.approx(1)


def test_sparse_coding(run):
    lasso, guided = run("sparse_coding --side 8 --count 12")["code error"]
    assert guided < lasso


def test_sparse_coding_own_files(run, rng, chain):
    D = rng.normal(size=(30, 8))
    table = run("sparse_coding", dictionary=D, signals=rng.random((6, 8)) @ D.T, graph=chain)
    assert (table["held-out error"] < 0.02).all()


def test_ranking(run):
    counting, _, graph = run("ranking --items 300 --known 100")["test pairs in order"]
    assert graph > counting + 0.1


def test_slacks_give_the_squared_hinge(examples):
    graph, pairs = dcr.Graph.chain(6), np.array([[0, 2], [2, 4], [0, 5], [3, 1], [4, 5]])

    def objective(x):
        hinge = np.maximum(0, 1 - x[pairs[:, 0]] + x[pairs[:, 1]])
        return (hinge @ hinge + 0.1 * (np.sum(np.diff(x) ** 2) + 1e-4 * x @ x)) / 2

    best = scipy.optimize.minimize(objective, np.zeros(6), bounds=[(0, None)] * 6, tol=1e-14)
    x = import_module("ranking").rank(graph, pairs, 0.1)
    assert x[0] - x[5] > 1  # So one slack is in use.
    np.testing.assert_allclose(x, best.x, atol=1e-4)


def test_ranking_own_files(run):
    points, preferences = np.arange(40.0)[:, None], np.column_stack(np.tril_indices(40, -1))
    table = run("ranking --known 60", points=points, preferences=preferences)
    assert table["test pairs in order"].iloc[-1] > 0.9


def test_label_propagation(run):
    row = run("label_propagation --samples 500 --per-class 5").iloc[0]
    assert row["propagation"] > row["nearest label"]


def test_label_propagation_matches_nodes_by_name(run, tmp_path, chain, capsys):
    labels = tmp_path / "labels.csv"
    labels.write_text("node,class\n7,right\n0,left\n2,left\n5,right\n")
    row = run("label_propagation --per-class 1", graph=chain, labels=labels).iloc[0]
    assert (row["propagation"], row["scored"]) == (1, 2)
    labels.write_text("node,class\n7,right\nnine,left\n")
    with pytest.raises(SystemExit):
        run("label_propagation", graph=chain, labels=labels)
    assert "no node 'nine'" in capsys.readouterr().err


def test_cora(run, real_data):
    files = {
        "graph": real_data / "cora/cora_edges.csv",
        "labels": real_data / "cora/cora_labels.csv",
    }
    with pytest.warns(UserWarning, match="no observation reaches"):
        row = run("label_propagation --per-class 20", **files).iloc[0]
    assert (row["unreachable"], row["scored"]) == (179, 2389)
    assert row["propagation"] == pytest.approx(0.7585, abs=5e-5)


def test_learned_weights_beat_the_best_uniform_ones(run):
    table = run("inpainting --size 64 --patch 10 --steps 120 --timed-steps 0")
    uniform, learned = table["mean PSNR, dB"]
    assert learned > uniform + 0.2


def test_inpainting_own_files_on_both_layers(run, tmp_path):
    files = {"train": tmp_path / "train.jpg", "test": tmp_path / "test.png"}
    Image.fromarray(data.coffee()).save(files["train"])
    Image.fromarray(data.camera()).save(files["test"])
    table = run("inpainting --size 16 --patch 6 --steps 2 --timed-steps 1", **files)
    assert table["mean PSNR, dB"]["learned weights"] > 15
    assert table["step, ms"].dropna().index.tolist() == ["LaplacianNNLS", "CvxpyReference"]
