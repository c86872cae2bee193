"""Seeded draws of the sweep: a quick slice, and those that are hard."""

import math
from unittest.mock import patch

import numpy as np
import pytest

import dcr_lightning as dcr
from benchmarks import sweep
from benchmarks.sweep import large, oracle, positive
from dcr_lightning._solver.exact import Exact
from dcr_lightning._solver.methods.descent import Descent


@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize("seed", [5058185, 5063942])
def test_an_open_x_goes_on_while_the_objective_falls(seed):
    assert sweep.judge(seed).right


def test_a_cluster_that_weak_edges_press_against_a_bound():
    for seed in (100596, 101808):
        assert large.judge(seed).right


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_a_slice_of_the_sweep(first):
    verdicts = [sweep.judge(seed) for seed in range(first, first + 100)]
    assert [v for v in verdicts if v.converged and not v.right] == []
    assert sum(not v.converged for v in verdicts) <= 1


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param([304614, 323924, 353985, 393805, 353099], id="bounds fix x under a wide A"),
        pytest.param([313195, 336571, 374463], id="a heavy row blurs the objective"),
        pytest.param([307847, 350708], id="a tiny l1 on a null space"),
        pytest.param([331262, 391103], id="a correction frees an entry"),
        pytest.param([391394], id="a correction exceeds the estimate"),
        pytest.param([368014, 381709], id="bounds alone hold a piece of the graph"),
        pytest.param([404658], id="a ridge finds the face, and must leave no trace"),
        pytest.param([447645, 497856, 532388, 537006], id="an estimate that is near the promise"),
        pytest.param([448174], id="a penalty and A have too few rows"),
        pytest.param([554558], id="a multiplier is amplified rounding"),
        pytest.param([363228, 382564, 440479, 504741], id="the least objective, where x is open"),
        pytest.param([344479], id="A all but cancels a constant"),
        pytest.param([651978, 654298], id="a multiplier is the rounding of an exact fit"),
        pytest.param([660071], id="a stiff graph on similar endmembers"),
        pytest.param([675783], id="a correction fails on a singular face"),
        pytest.param([741252], id="a heavy row's rounding holds an entry on its bound"),
        pytest.param([878538, 735568], id="x seems open, but the inputs fix it"),
        pytest.param([810991], id="bounds fix an exact fit of too few rows"),
        pytest.param([862054, 814452, 810527, 756491], id="an open x must still fit"),
        pytest.param([709847], id="a bound cuts off a correction that no norm sees"),
        pytest.param([949048, 703076, 829850, 843332, 858413], id="only long numbers show x fixed"),
        pytest.param([703163, 791129], id="a far larger x fits better"),
        pytest.param([1008788], id="few positive rows hide the smooth modes from the residual"),
        pytest.param([1007270], id="the squared penalty amplifies the error of a sum"),
        pytest.param([2006207], id="a heavy row and a hub compound"),
        pytest.param([2013278], id="light rows of a penalty set the level of rounding"),
        pytest.param([3028625], id="a null space holds a mode that is nearly constant"),
        pytest.param([6070324], id="the error lies in an entry of small scale"),
        pytest.param([7018999], id="both of SciPy's methods stop short"),
        pytest.param([8070196], id="an x of 1e48 is one of many"),
        pytest.param([10044590], id="a weak cut holds heavy nodes under the normalized penalty"),
        pytest.param([11044780], id="a huge correction loses a node's sum"),
        pytest.param([12046653], id="two orthogonal solves agree by chance"),
        pytest.param([12051770], id="a smooth A confuses the levels of components"),
        pytest.param([12097961], id="the slight ridge moves an x of 1e18"),
        pytest.param([13042384], id="signed weights lose the diagonal of the squared penalty"),
        pytest.param([14027078], id="the square of a weight is subnormal"),
        pytest.param([14080208], id="one node's error is lost in the length of x"),
        pytest.param([14086284], id="bounds leave open a piece with no data"),
        pytest.param([15079468], id="the normalized penalty leaves the observed node no weight"),
        pytest.param([32000824], id="the rounding of a heavy row hides the sign of a multiplier"),
        pytest.param([40031428], id="bounds fix a fit that only seems exact"),
        pytest.param([40102332], id="a negative pivot hides a tiny one"),
        pytest.param([42066376], id="the inputs fix an x of 1e19"),
        pytest.param([43004971, 43309890], id="a huge x fits within its rounding"),
        pytest.param([44321909], id="tiny observations fix an exact fit"),
        pytest.param([19090017], id="a correction passes a bound by less than rounding"),
        pytest.param([23040043], id="a correction below rounding turns a multiplier"),
        pytest.param([24077671], id="a bound fixes an exact fit of twin columns"),
        pytest.param([25092317], id="a twin column drops out of the factor, off its bound"),
        pytest.param([27000749], id="heavy rows fit exactly, and hide the misfit of a light one"),
        pytest.param([945069], id="QR fills the zeros of A"),
        pytest.param([954000, 993194], id="weak edges hold nodes whose sums are fixed"),
    ],
)
@pytest.mark.usefixtures("either_precision")
def test_hard_draws_are_solved(seeds):
    assert [verdict for verdict in map(sweep.judge, seeds) if not verdict.right] == []


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(7095758, id="x is open, and long numbers find a lower objective"),
        pytest.param(7061819, id="x would be refused, though no cut or row is to blame"),
    ],
)
def test_elimination_takes_the_time_that_the_answer_needs(seed):
    verdict = sweep.judge(seed)
    assert verdict.right
    assert verdict.method.endswith("elimination")


@pytest.mark.usefixtures("no_elimination")
def test_a_corner_of_a_segment_of_solutions_does_not_count_as_fixed():
    """Six rows fit seven columns exactly, and entry 0 may be anything from 0 to 0.1."""
    verdict = sweep.judge(19037509)
    assert (verdict.right, verdict.error) == (True, None)


@pytest.mark.usefixtures("either_way")
def test_heavy_rows_that_fit_exactly_do_not_make_x_open():
    """Three rows are constraints. The two others, which cannot be fitted, still fix x."""
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, 5), np.linspace(0, 1, 7)) ** 2) / 0.3)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        b = A @ rng.random(7) + [0, 0, 0, 0.1, -0.1]
        w, bounds = np.array([1e22] * 3 + [1] * 2), (np.zeros(7), np.full(7, np.inf))
        problem = oracle.Small(A, b, w, np.zeros((2, 0), int), b[:0], 0, *bounds, penalty="none")
        x = dcr.solve(A, b, None, weights=w).x.numpy()
        np.testing.assert_allclose(x, oracle.solved(problem, x).x, atol=1e-6)


def test_long_numbers_follow_an_x_whose_last_digits_a_heavy_row_magnifies():
    """Elimination in float64 finds x to 1e-16, with a residual of twice the tolerance."""
    assert sweep.judge(22032123).right


def test_an_open_x_minimises_f_though_long_numbers_have_no_time(monkeypatch):
    monkeypatch.setattr(Exact, "cost", math.inf)
    assert sweep.judge(14045061).right


@pytest.mark.parametrize("seed", [372914, 431900, 441920, 452210, 549762, 680139, 758906, 791401])
def test_harder_draws_are_solved_or_refused_by_name(seed):
    verdict = sweep.judge(seed)
    assert verdict.right or verdict.refusal not in (None, "no convergence")


@pytest.mark.parametrize("seed", [4, 7, 10])
def test_one_mode_of_a_positive_matrix_does_not_hide_the_rest(seed):
    verdict = positive.judge(seed)
    assert verdict.right
    assert verdict.error < 2e-7


@pytest.mark.parametrize("seed", [91, 322, 323])
def test_a_sparse_factor_serves_rows_that_hardly_read_its_last_node(seed):
    verdict = positive.judge(seed)
    assert (verdict.right, verdict.method) == (True, "sparse-cholesky")


@pytest.mark.parametrize("seed", [402469, 412526])
def test_gains_that_are_only_rounding_come_to_an_end(seed):
    verdict = sweep.judge(seed)
    assert verdict.right or not verdict.converged


def test_steps_in_the_last_digits_of_x_soon_give_way_to_elimination():
    with patch.object(Descent, "_step", autospec=True, side_effect=Descent._step) as step:
        assert sweep.judge(412526).right
    assert 0 < step.call_count < 40
