import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dcr_lightning import ConvergenceError, Graph, Problem
from dcr_lightning._reference import cvxpy_solutions
from tests.reference.helpers import GRAPH, exact_batch, random_inputs

each_solver = pytest.mark.parametrize("solver", ["OSQP", "SCS"])


@each_solver
@pytest.mark.parametrize(("tight", "error"), [(False, 1e-4), (True, 1e-10)])
def test_matches_scipy(solver, tight, error):
    A, b, weights, _, alpha, l1 = random_inputs(0)
    x = cvxpy_solutions(Problem(A, b, GRAPH, alpha, weights, l1), solver, tight=tight)
    expected = exact_batch(A, b, weights, GRAPH.edge_weight.expand(3, -1), alpha, l1)
    assert_close(x, expected, atol=error, rtol=0)
    assert (x >= 0).all()


@each_solver
@pytest.mark.parametrize("tight", [False, True])
def test_too_few_iterations_raise(solver, tight):
    A, b, *_ = random_inputs(0)
    with pytest.raises(ConvergenceError, match="more iterations"):
        cvxpy_solutions(Problem(A, b, GRAPH), solver, tight=tight, max_iter=3)


@pytest.mark.parametrize("batch", [(), (0,), (2, 1)])
def test_shape_and_dtype_follow_b(batch):
    b = torch.tensor([3.0, np.nan, np.nan]).expand(*batch, 3)
    problem = Problem(None, b, Graph.from_edges([[0], [1]], num_nodes=3), weights=[1, 0, 0])
    expected = torch.tensor([3.0, 3.0, 0.0]).expand(*batch, 3)
    assert_close(cvxpy_solutions(problem, tight=True), expected)


def test_an_unknown_solver_is_named():
    with pytest.raises(ValueError, match="'OSQP' or 'SCS', not 'ECOS'"):
        cvxpy_solutions(Problem(None, [1.0], Graph.chain(1)), "ECOS")
