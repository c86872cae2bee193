import copy
import pickle

import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import dcr_lightning as dcr
from tests.training.helpers import (
    arguments,
    by_scipy,
    fit,
    published,
    small_problem,
    trainer,
)


@pytest.mark.filterwarnings("ignore:`max_epochs` was not set", "ignore:Starting from v1.9.0")
@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_a_plain_trainer_stops_by_itself(tmp_path):
    graph = dcr.Graph.chain(2)
    layer = dcr.PseudoinverseLayer.learn(graph)
    model = dcr.DualReconstruction(dcr.Problem(None, [2.0, -3.0], graph), layer, "newton")
    plain = lightning.Trainer(accelerator="cpu", default_root_dir=tmp_path)
    plain.fit(model)
    assert plain.global_step == 1
    assert [name for name, _ in model.named_parameters()] == ["lam", "mu_raw", "c"]
    assert (model.lam.shape, model.c.shape) == ((1, 2), (1, 1))
    loaded = dcr.DualReconstruction.load_from_checkpoint(plain.checkpoint_callback.best_model_path)
    for solution in model.solution(), loaded.solution():
        assert solution.x.tolist() == [pytest.approx(1), 0]
        assert solution.mu.tolist() == [0, pytest.approx(2)]
        assert solution.converged.shape == ()


@pytest.mark.filterwarnings("ignore:Total length of")
@pytest.mark.parametrize("shape", [(1,), (2, 3), (0,)])
def test_results_keep_the_batch_axes(shape):
    b = np.random.default_rng(0).standard_normal((*shape, 13))
    given = arguments(b=b, weights=None)
    model = fit(dcr.DualReconstruction(dcr.Problem(**given), published, "newton"))
    solution = model.solution()
    assert (solution.x.shape, solution.objective.shape) == ((*shape, 9), shape)
    if b.size:
        assert_close(solution.x.reshape(-1, 9), by_scipy(**given | {"b": b.reshape(-1, 13)})[0])


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_test_then_predict_then_fit_in_one_process(optimizer):
    given = arguments(2)
    x, _ = by_scipy(**given)
    model = dcr.DualReconstruction(dcr.Problem(**given), published, optimizer, x, lr=0.05)
    (before,) = trainer().test(model, verbose=False)
    assert before["test_max_absolute_error"] == pytest.approx((model.solution().x - x).abs().max())
    assert not trainer().predict(model)[0]["converged"].any()
    fit(model, limit_val_batches=None)
    (after,) = trainer(limit_val_batches=None).validate(model, verbose=False)
    assert after["val_relative_solution_error"] < 1e-3 < before["test_relative_solution_error"]
    assert torch.equal(trainer().predict(model)[0]["x"], model.solution().x)
    model().sum().backward()
    assert model.c.grad.tolist() == [[5, 3, 1]] * 2


def test_predict_solves_new_observations():
    given = arguments(weights=np.linspace(1, 2, 13))
    model = dcr.DualReconstruction(dcr.Problem(**given), published)
    b = arguments(3, seed=1)["b"]
    b[1, 4] = np.nan
    x, _ = by_scipy(**given | {"b": b, "weights": given["weights"] * ~np.isnan(b)})
    batches = trainer().predict(model, DataLoader(b, batch_size=2))
    assert_close(torch.cat([batch["x"] for batch in batches]), x)


@pytest.mark.parametrize("optimizer", ["adam", "newton"])
def test_copies_give_the_same_outputs(optimizer):
    given = arguments(2)
    given["A"] = 1 * torch.tensor(given["A"], requires_grad=True)  # Not a leaf: it has no deepcopy.

    def new():
        layer = published(given["graph"])
        return dcr.DualReconstruction(dcr.Problem(**given), layer, optimizer, max_updates=60)

    model = new()
    for _ in range(2):  # Before and after a fit.
        restored = new()
        restored.load_state_dict(model.state_dict())
        for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)), restored:
            assert torch.equal(other.solution().x, model.solution().x)
            assert torch.equal(other(), model())
        fit(model, may_miss=True)


@pytest.mark.parametrize("narrow_model", [False, True])
def test_float32_in_and_out_even_under_autocast(narrow_model):
    given = arguments(2)
    x, _ = by_scipy(**given)
    problem = dcr.Problem(**given | {"b": given["b"].astype(np.float32)})
    model = dcr.DualReconstruction(problem, published, "newton")
    fit(model.float() if narrow_model else model, precision="bf16-mixed")
    with torch.autocast("cpu", torch.bfloat16):
        solution, unprojected = model.solution(), model()
    assert model.lam.dtype == (torch.float32 if narrow_model else torch.float64)
    assert_close(solution.x, x.float(), rtol=0, atol=1e-4)
    assert_close(unprojected, x.float(), rtol=0, atol=1e-4)


def test_an_unobserved_component_is_zero_and_named():
    graph = dcr.Graph.from_edges([[0, 2], [1, 3]], names="abcd")
    problem = dcr.Problem(None, [3.0, 0.0, np.nan, np.nan], graph, weights=[1, 1, 0, 0])
    for optimizer in "adam", "newton":
        with pytest.warns(UserWarning, match="so x is 0 there: c, d"):
            model = fit(dcr.DualReconstruction(problem, published, optimizer, lr=0.05))
        assert model.solution().x[:2].tolist() == pytest.approx([2, 1], abs=1e-3)
        assert model.solution().x[2:].tolist() == [0, 0]


@pytest.mark.parametrize("solver", ["cvxpylayers", "OSQP", "scs"])
def test_a_target_from_a_solver(solver):
    given = arguments(2)
    model = fit(dcr.DualReconstruction(dcr.Problem(**given), published, "newton", solver))
    assert_close(model._target, by_scipy(**given)[0], rtol=0, atol=1e-3)
    assert set(model._seconds) == {"phase1", "reference", "phase2"}


def test_a_target_from_a_file_is_matched_by_name(tmp_path):
    graph = dcr.Graph.from_edges([[0, 1], [1, 2]], names="abc")
    problem, path = dcr.Problem(None, np.ones((2, 3)), graph), tmp_path / "x.csv"
    path.write_text("day,c,a,b\nmon,3,1,2\ntue,6,4,5\n")
    model = dcr.DualReconstruction(problem, published, target=path)
    assert model._target.tolist() == [[1, 2, 3], [4, 5, 6]]
    path.write_text("c,a\n3,1\n6,4\n")
    with pytest.raises(ValueError, match=r"x\.csv has no column for the node b"):
        dcr.DualReconstruction(problem, published, target=path)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"problem": np.eye(2)}, TypeError, "problem must be a Problem"),
        ({"problem": small_problem(alpha=0.0)}, ValueError, "alpha is 0.0; .* use solve"),
        ({"pseudoinverse": torch.eye(9)}, TypeError, "must be a PseudoinverseLayer"),
        ({"pseudoinverse": published(dcr.Graph.chain(9))}, ValueError, "another graph"),
        ({"optimizer": "sgd"}, ValueError, "'adam' or 'newton'"),
        ({"target": np.ones(9)}, ValueError, r"target has shape \(9,\); it must be \(5, 9\)"),
        ({"target": np.full((5, 9), np.nan)}, ValueError, r"target\[0, 0\] is nan"),
        ({"target": "gurobi"}, ValueError, "neither a file nor one of"),
        ({"lr": 0}, ValueError, "lr must be positive"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"batch_size": 0}, ValueError, "batch_size must be a positive integer"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        dcr.DualReconstruction(**{"problem": small_problem(), "pseudoinverse": published} | changes)


def test_bad_batches_and_precision():
    model = dcr.DualReconstruction(small_problem(), published)
    with pytest.raises(ValueError, match="names instance 5; the problem has 0 to 4"):
        fit(model, DataLoader([5]))
    with pytest.raises(TypeError, match="tensor of instance numbers"):
        fit(model, DataLoader(torch.ones(5, 13)))
    with pytest.raises(ValueError, match="'bf16-true' is too low"):
        fit(model, precision="bf16-true")
