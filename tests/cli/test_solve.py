import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose

from dcr_lightning._cli import solve

SOLVE = "solve --graph g.csv --observations b.csv"
EDGE = "source,target\n007,NA\n"


def chain(n):
    return "source,target\n" + "".join(f"{i},{i + 1}\n" for i in range(n - 1))


def numbers(path, width):
    return np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(1, width + 1))


def test_names_labels_and_gaps(dcr, monkeypatch):
    monkeypatch.setattr(solve, "_BATCH_ROWS", 2)
    b = "day,NA,z,007\nmon,0,5,3\ntue,-3,1,2\nwed,,1,4\n"
    status, out, err = dcr(f"{SOLVE} --output new/x.csv", g=EDGE, b=b)
    assert status == 0
    assert err.startswith("warning: b.csv")
    assert err.endswith("isolated nodes: z\n")
    lines = Path("new/x.csv").read_text().splitlines()
    assert lines[0] == "day,NA,z,007"
    assert [line[:3] for line in lines[1:]] == ["mon", "tue", "wed"]
    assert_allclose(numbers("new/x.csv", 3), [[1, 5, 2], [0, 1, 1], [4, 1, 4]], atol=1e-8)
    assert re.search(r"8 values, 1 missing\n.*\n.* 3 of 3 rows\nobjective +7,.*\n.*largest 3", out)


def test_a_design_agrees_with_scipy(dcr):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(9, 6)), rng.normal(size=9)
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", b)
    command = "solve --graph g.csv --observations b.npy --design A.mtx --alpha 0.25 --output x.npy"
    assert dcr(command, g=chain(6))[0] == 0
    stacked = np.vstack([A, 0.5 * np.diff(np.eye(6), axis=0)])
    expected = scipy.optimize.nnls(stacked, np.r_[b, np.zeros(5)])[0]
    assert_allclose(np.load("x.npy"), [expected], atol=1e-8)


def test_unconverged_rows_are_named_and_kept(dcr):
    grid = np.arange(40)
    blur = np.exp(-((grid - grid[:, None]) ** 2) / 18)
    np.save("A.npy", blur)
    hard = blur[10] + blur[14] + np.random.default_rng(0).normal(0, 0.01, 40)
    b = f"easy{',0' * 40}\nhard,{','.join(map(str, hard))}\n"
    command = f"{SOLVE} --design A.npy --no-header --alpha 1e-6 --max-iter 1 --output x.npz"
    status, _, err = dcr(command, g=chain(40), b=b)
    assert status == 3
    assert re.fullmatch(r"error: 1 of 2 rows did not converge.*: row 2 \(hard\)\n", err)
    with np.load("x.npz") as saved:
        assert saved["labels"].tolist() == ["easy", "hard"]
        assert saved["x"].min() >= 0


def test_auto_alpha_follows_the_noise_and_prints_what_it_uses(dcr):
    truth, rng, chosen = 3 + np.sin(np.arange(60) / 8), np.random.default_rng(0), []
    for noise in 0.01, 0.7:
        b = truth + rng.normal(0, noise, (4, 60))
        np.savetxt("b.csv", b, delimiter=",")
        _, out, err = dcr(f"{SOLVE} --alpha auto --output x.npy", g=chain(60))
        assert not err
        chosen.append(float(re.match(r"chose alpha = (\S+)", out)[1]))
        D = np.diff(np.eye(60), axis=0)
        expected = np.linalg.solve(np.eye(60) + chosen[-1] * D.T @ D, b.T).T
        assert_allclose(np.load("x.npy"), expected, rtol=1e-6)
    assert chosen[0] < 1 < chosen[1]
    assert np.std(np.load("x.npy") - truth) < 0.7 / 2


@pytest.mark.parametrize("rows", ["3,3\n", "3,0\n1,\n"])
def test_plot(dcr, rows):
    assert dcr(f"{SOLVE} --output x.csv --plot", g="$a^$,b\n", b=f"$a^$,b\n{rows}")[0] == 0
    assert matplotlib.image.imread("x.png").std() > 0


@pytest.mark.parametrize(
    ("options", "b", "message"),
    [
        ("--output x.csv", "007,NA\n1,2\n3,x\n", "b.csv, line 3, column 2: 'x' is not a number"),
        ("--output x.json", "007,NA\n1,2\n", "x.json: the name must end in"),
        ("--output x.csv --plot x.doc", "007,NA\n1,2\n", "x.doc: the name must end in"),
        ("--output b.csv", "007,NA\n1,2\n", "b.csv is one of the inputs"),
        ("--output x.csv --design A.csv", "007,NA\n1,2\n", "A.csv: there is no such file"),
        ("--output x.csv --encoding klingon", "007,NA\n1,2\n", "encoding 'klingon' is unknown"),
        ("--output x.csv --alpha auto", "007,NA\n1,\n", "--alpha auto needs"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(dcr, monkeypatch, options, b, message):
    monkeypatch.setattr(solve, "_BATCH_ROWS", 1)
    status, _, err = dcr(f"{SOLVE} {options}", g=EDGE, b=b, x="old")
    assert (status, err.count("\n")) == (1, 1)
    assert err.startswith(f"error: {message}")
    assert sorted(path.read_text() for path in Path().iterdir()) == sorted([EDGE, b, "old"])


def test_traffic(dcr, real_data):
    folder = real_data / "traffic"
    files = f"--graph '{folder}/edges.csv' --observations '{folder}/speeds_with_gaps.csv'"
    status, out, _ = dcr(f"solve {files} --alpha 0.01 --output x.csv")
    assert status == 0
    assert "107762.251" in out
    gaps = np.isnan(numbers(folder / "speeds_with_gaps.csv", 207))
    errors = (numbers("x.csv", 207) - numbers(folder / "speeds.csv", 207))[gaps]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(10.026, abs=5e-4)
