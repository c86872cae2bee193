"""Bounds, other penalties and time in ``dcr solve``, against SciPy on the stacked system."""

import re

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tests.cli.test_solve import SOLVE, chain, numbers

STEPS = np.diff(np.eye(4), axis=0)
ROOTS = {
    "laplacian": STEPS,
    "squared": STEPS.T @ STEPS,
    "normalized": STEPS / np.sqrt([1, 2, 2, 1]),
    "D.csv": np.array([[1.0, -2, 1, 0]]),
}
PATH = "from,to\na,b\nb,c\nc,d\n"


def table(values, header="a,b,c,d"):
    return "\n".join([header, *(",".join(map(str, row)) for row in values), ""])


def bounded(blocks, b, lower, upper):
    A = np.vstack(blocks)
    target = np.r_[b, np.zeros(len(A) - len(b))]
    fit = scipy.optimize.lsq_linear(
        A[~np.isnan(target)], target[~np.isnan(target)], (lower, upper), "bvls", 1e-14
    )
    return fit.x, fit.cost


@pytest.mark.parametrize(("time_alpha", "design"), [(0, False), (2, False), (2, True)])
@pytest.mark.parametrize("penalty", ROOTS)
def test_every_term_agrees_with_scipy(dcr, penalty, time_alpha, design):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(4, 4)) if design else np.eye(4), 3 * rng.normal(size=(3, 4))
    b[1, 2] = np.nan
    flags = f"--alpha 0.5 --ridge 0.1 --lower -2e-1 --upper u.csv --penalty {penalty}"
    flags += f" --time-alpha {time_alpha}" * bool(time_alpha) + " --design A.csv" * design
    files = {"g": PATH, "b": table(b), "A": table(A), "D": "c,b,a\n1,-2,1\n"}
    files["u"] = "node,value\nd,0.1\nb,0.5\n"
    status, out, err = dcr(f"{SOLVE} {flags} --output x.npy", **files)
    assert (status, err) == (0, "")
    blocks = [np.kron(np.eye(3), block) for block in (A, 0.5**0.5 * ROOTS[penalty])]
    blocks += [0.1**0.5 * np.eye(12), time_alpha**0.5 * np.kron(STEPS[:2, :3], np.eye(4))]
    x, cost = bounded(blocks, b.ravel(), -0.2, np.tile([np.inf, 0.5, np.inf, 0.1], 3))
    assert_allclose(np.load("x.npy").ravel(), x, atol=1e-8)
    assert float(re.search(r"objective +(\S+),", out)[1]) == pytest.approx(cost)
    assert f"at lower bound   {np.isclose(x, -0.2).sum()}\n" in out


def test_a_design_needs_no_graph(dcr):
    A, b = np.array([[1.0, 2], [3, 1], [0, 1]]), np.array([1.0, -2, 3])
    command = "solve --design A.csv --observations b.csv --output x.csv"
    for flag, lower in ("", 0), ("--lower -inf", -np.inf):
        assert dcr(f"{command} {flag}", A=table(A, "p,q"), b="1,-2,3\n")[0] == 0
        found = np.genfromtxt("x.csv", delimiter=",", names=True)
        assert_allclose([found["p"], found["q"]], bounded([A], b, lower, np.inf)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lower 2 --upper 1", "lower > upper"),
        ("--lower -1 --l1 1", "l1 needs lower ≥ 0"),
        ("--upper u.csv", "u.csv: z are not among the nodes"),
        ("--upper two.csv", "two.csv: it has 2 values for a node"),
        ("--time-alpha auto", "--time-alpha auto needs two rows"),
    ],
)
def test_refusals(dcr, flags, message):
    files = {"g": PATH, "b": table([[1, 2, 3, 4]]), "u": "a,b,z\n1,2,3\n", "two": "a,b\n1,2\n3,4\n"}
    status, _, err = dcr(f"{SOLVE} {flags} --output x.csv", **files)
    assert status == 1
    assert message in err


def test_time_is_advised_and_chosen_only_where_rows_follow_each_other(dcr):
    rng = np.random.default_rng(0)
    truth = 3 + np.sin(np.arange(60)[:, None] / 6 + rng.uniform(0, 6, 8))
    b = np.where(rng.random(truth.shape) < 0.2, np.nan, truth + rng.normal(0, 0.02, truth.shape))
    np.save("b.npy", b)
    np.save("shuffled.npy", rng.permutation(b))
    command = "solve --graph g.csv --output x.npy --observations"
    assert "try --time-alpha auto" in dcr(f"{command} b.npy", g=chain(8))[1]
    assert "time" not in dcr(f"{command} shuffled.npy")[1]
    _, out, err = dcr(f"{command} b.npy --time-alpha auto")
    alpha, time_alpha = re.match(r"chose alpha = (\S+) and time alpha = (\S+)", out).groups()
    chosen = np.load("x.npy")
    assert not err
    assert np.std((chosen - truth)[np.isnan(b)]) < 0.06
    assert "note" not in dcr(f"{command} b.npy --alpha {alpha} --time-alpha {time_alpha}")[1]
    assert_allclose(np.load("x.npy"), chosen)


def test_traffic_in_time(dcr, real_data):
    folder = real_data / "traffic"
    files = f"--graph '{folder}/edges.csv' --observations '{folder}/speeds_with_gaps.csv'"
    status, out, _ = dcr(f"solve {files} --alpha 0.003 --time-alpha 0.3 --output x.csv")
    assert status == 0
    assert "122404.494" in out
    given, truth = (numbers(folder / f"speeds{end}.csv", 207) for end in ("_with_gaps", ""))
    gaps, times = np.isnan(given), np.arange(len(given))
    lines = [
        np.interp(times, times[~gap], own[~gap]) for own, gap in zip(given.T, gaps.T, strict=True)
    ]
    for x, rmse in (numbers("x.csv", 207), 3.815), (np.transpose(lines), 3.832):
        assert np.sqrt(np.mean((x - truth)[gaps] ** 2)) == pytest.approx(rmse, abs=5e-4)
