from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

import dcr_lightning as dcr
from tests.training.helpers import (
    arguments,
    by_scipy,
    fit,
    parameters,
    published,
    restless,
    small_problem,
    trainer,
)

FIXTURES = Path(__file__).parent / "fixtures"
load = dcr.DualReconstruction.load_from_checkpoint


def saved(model, path, **settings):
    fit(model, may_miss=True, **settings).trainer.save_checkpoint(path, weights_only=False)
    return path


def leaves(value):
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.ckpt"
    return saved(restless(max_updates=np.int64(50), lr=np.float64(0.1)), path)


def test_it_holds_plain_values_in_float64_and_a_version(checkpoint):
    stored = torch.load(checkpoint, weights_only=True)
    assert set(map(type, leaves(stored))) <= {torch.Tensor, int, float, bool, str, type(None)}
    tensors = [leaf for leaf in leaves(stored) if isinstance(leaf, torch.Tensor)]
    assert {tensor.dtype for tensor in tensors if tensor.is_floating_point()} == {torch.float64}
    assert stored["dcr_lightning_format"]["version"] == 1


@pytest.mark.parametrize("kind", ["identity", "sparse", "sparse batch", "float32"])
def test_it_loads_with_no_argument(kind, tmp_path):
    given = arguments(2, alpha=[0.5, 2.0])
    A = given["A"] * (given["A"] > -0.1)
    given |= {
        "identity": {"A": None, "b": given["b"][:, :9], "weights": None},
        "sparse": {"A": scipy.sparse.coo_array(A)},
        "sparse batch": {"A": torch.tensor(np.stack([A, A[::-1]])).to_sparse()},
        "float32": {"b": given["b"].astype(np.float32)},
    }[kind]
    model = dcr.DualReconstruction(dcr.Problem(**given), published, "newton")
    loaded = load(saved(model, tmp_path / "run.ckpt"))
    for name in "x", "objective", "iterations", "converged":
        assert_close(getattr(loaded.solution(), name), getattr(model.solution(), name))
    assert loaded._seconds == model._seconds


def test_an_operator_has_to_be_given_again(tmp_path):
    flip = dcr.Operator(lambda x: x.flip(-1), lambda y: y.flip(-1), shape=(2, 2))
    problem = dcr.Problem(flip, [0.0, 3.0], dcr.Graph.chain(2))
    path = saved(dcr.DualReconstruction(problem, published, "newton"), tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="problem=problem"):
        load(path)
    model = load(path, problem=problem)
    assert model.solution().x.tolist() == pytest.approx([2, 1])
    (new,) = trainer().predict(model, [torch.tensor([[-3.0, 2.0]])])
    assert new["x"][0].tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_a_file_of_format_1_loads_and_resumes(optimizer):
    """Both were saved after the first step, which gave instance 0 alone some updates."""
    path = FIXTURES / f"{optimizer}_v1.ckpt"
    model = load(path)
    assert model.problem.graph.names == ("a", "b")
    assert (model.solution().iterations > 0).tolist() == [True, False]
    x = fit(model, ckpt_path=path).solution().x
    assert_close(x, torch.tensor([[2.0, 1.0], [1.0, 0.0]]).double(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("stop", [4, 6])
def test_a_run_resumes_within_an_epoch_or_at_its_end(stop, tmp_path):
    path = tmp_path / "run.ckpt"

    def save(trainer, *_):
        if trainer.global_step == stop:
            trainer.save_checkpoint(path, weights_only=False)

    def new():
        return restless(batch_size=2, updates_per_step=20)

    whole = fit(
        new(), may_miss=True, max_steps=8, callbacks=LambdaCallback(on_train_batch_end=save)
    )
    resumed = fit(new(), ckpt_path=path, may_miss=True, max_steps=8)
    assert resumed.solution().iterations.tolist() == [60, 60, 60, 60, 40]
    assert torch.equal(parameters(resumed), parameters(whole))


def test_resuming_repeats_neither_phase_1_nor_the_reference(tmp_path, monkeypatch):
    given = arguments(2)
    problem, settings = dcr.Problem(**given), {"target": "osqp", "lr": 0.02, "tol": 1e-3}
    first = dcr.DualReconstruction(problem, published, max_updates=50, **settings)
    path = saved(first, tmp_path / "run.ckpt")
    monkeypatch.setattr("dcr_lightning._reference.cvxpy_solutions", pytest.fail)
    longer = fit(dcr.DualReconstruction(problem, pytest.fail, **settings), ckpt_path=path)
    assert_close(longer.solution().x, by_scipy(**given)[0], rtol=0, atol=1e-2)
    assert torch.equal(parameters(fit(load(path, max_updates=None))), parameters(longer))


def test_a_new_target_is_not_judged_by_the_old_ones_best(tmp_path):
    problem, settings = small_problem(1), {"lr": 0.05, "max_updates": 300}
    model = dcr.DualReconstruction(problem, published, target=np.ones((1, 9)), **settings)
    path = saved(model, tmp_path / "run.ckpt")
    model = fit(load(path, target=np.full((1, 9), 1.5), max_updates=350), may_miss=True)
    assert_close(model.solution().x, torch.full((1, 9), 1.5).double(), rtol=0, atol=0.1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (restless(small_problem(graph=dcr.Graph.chain(9))), "was made for another graph"),
        (restless(small_problem(alpha=0.8)), "was fitted to another problem: its alpha differs"),
        (restless(small_problem(4)), "was fitted to another problem: its b differs"),
        (restless(optimizer="newton", tol=None), "was fitted with optimizer='adam'"),
    ],
)
def test_another_run_is_refused_by_name(checkpoint, model, message):
    with pytest.raises(ValueError, match=f"run.ckpt {message}"):
        fit(model, ckpt_path=checkpoint)


@pytest.mark.parametrize("fault", ["truncated", "newer format", "not a DualReconstruction"])
def test_a_bad_file_is_refused_by_name(checkpoint, fault, tmp_path):
    path, stored = tmp_path / "bad.ckpt", torch.load(checkpoint, weights_only=True)
    if fault == "truncated":
        path.write_bytes(checkpoint.read_bytes()[:-200])
    else:
        stored["dcr_lightning_format"]["version"] = 2 if fault == "newer format" else None
        torch.save(stored, path)
    with pytest.raises(ValueError, match=f"bad.ckpt .*{fault}"):
        load(path)
    with pytest.raises(ValueError, match=f"bad.ckpt .*{fault}"):
        fit(restless(), ckpt_path=path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    model = restless(max_updates=1)
    path = saved(model, tmp_path / "run.ckpt")
    before = path.read_bytes()

    def fail(values, file):
        Path(file).write_bytes(b"half")
        raise OSError("the disk is full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk is full"):
        model.trainer.save_checkpoint(path, weights_only=False)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
