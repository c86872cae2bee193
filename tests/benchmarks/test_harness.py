"""The harness must tell a right solver from a wrong one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cells, certificate, scoring, workloads
from benchmarks.trial import Trial
from benchmarks.work import Answer, Work
from benchmarks.worker import Job


def job(solver, tol=None, cap=60.0):
    return Job(f"tests.benchmarks.solvers:{solver}", "numpy", tol, True, cap, once=True)


def test_a_wrong_solver_is_scored_as_wrong(tmp_path):
    trial = Trial(workloads.paper("grid2d", 20, instances=3), tmp_path)
    wrong = trial.run(job("off_by", 3e-6))  # First, so that its answer is the guess of the truth.
    right = trial.run(job("off_by", 0.0))
    assert (wrong["status"], right["status"]) == ("inaccurate", "accurate")
    assert wrong["error"] == pytest.approx(3e-6)
    assert cells.comparison(wrong, right | {"seconds": 1e9}, target=2)[1] == "**missed**"
    assert cells.comparison(right, right | {"seconds": 1e9}, target=2)[1] == "met"


@pytest.mark.parametrize(
    ("solver", "status", "shown"),
    [("endless", "capped", "> 10 ms"), ("absent", "failed", "absent")],
)
def test_a_solver_with_no_answer_is_shown(tmp_path, solver, status, shown):
    result = Trial(workloads.paper("grid2d", 4), tmp_path).run(job(solver, cap=0.01))
    assert result["status"] == status
    assert shown in cells.timing(result)


def test_turns_are_credited_to_their_own_solver(tmp_path):
    trial = Trial(workloads.paper("grid2d", 4), tmp_path)
    first, second = trial.take_turns([(job("claims", 1.0), None), (job("claims", 2.0), None)], 1)
    assert [[turn["backward_seconds"] for turn in own] for own in (first, second)] == [[1], [2]]


@pytest.mark.parametrize("guess", [None, [[0.0, 1.0]], [[1.0, 1.0]], [[np.nan, np.nan]]])
def test_the_truth_does_not_depend_on_the_guess(guess):
    edge, b = np.array([[0], [1]]), np.array([[2.0, -3.0]])
    work = Work(2, edge, np.ones(1), np.eye(2), b, incoming=np.ones((1, 2)))
    truth = certificate.certified(work, guess and np.array(guess))
    assert_allclose(truth.x, [[1, 0]])
    expected = {"b": [[0.5, 0]], "edge_weight": [-0.5], "A": [[0, 0], [-1.5, 0]]}
    for name, gradient in expected.items():
        assert_allclose(truth.gradients[name], gradient, atol=1e-15)
    assert scoring.score(work, truth, truth)["accurate"]
    for wrong in (
        Answer(truth.x),
        replace(truth, x=truth.x * np.nan),
        replace(truth, gradients=truth.gradients | {"A": 1.001 * truth.gradients["A"]}),
    ):
        assert not scoring.score(work, wrong, truth)["accurate"]
