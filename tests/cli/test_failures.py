"""What goes wrong outside the mathematics takes one line, and leaves no file behind."""

import signal
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

from dcr_lightning._cli.summary import Summary
from dcr_lightning._io import rows

SOLVE = "solve --graph g.csv --observations b.csv"
FILES = {"g": "u,v\na,b\n", "b": "a,b\n3,0\n"}


def folder():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("output", ["g.csv/x.csv", "b.csv/new/x.parquet"])
def test_an_output_that_cannot_be_written(dcr, output):
    status, _, err = dcr(f"{SOLVE} --output {output}", **FILES)
    assert (status, err.count("\n")) == (1, 1)
    assert err.startswith(f"error: {output} cannot be written: ")
    assert folder() == ["b.csv", "g.csv"]


@pytest.mark.parametrize(
    ("accident", "status", "message"),
    [
        (lambda: torch.empty(2**58), 1, "error: there is not enough memory for this problem\n"),
        (lambda: signal.raise_signal(signal.SIGINT), 130, "interrupted\n"),
    ],
)
def test_an_accident_in_the_middle(dcr, monkeypatch, accident, status, message):
    monkeypatch.setattr(Summary, "add", lambda *_: accident())
    assert dcr(f"{SOLVE} --output x.csv", **FILES)[::2] == (status, message)
    assert folder() == ["b.csv", "g.csv"]


def test_termination(dcr, monkeypatch):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(Summary, "add", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        dcr(f"{SOLVE} --output x.npz", **FILES)
    assert folder() == ["b.csv", "g.csv"]
    assert signal.getsignal(signal.SIGTERM) is before


@pytest.mark.parametrize("delimiter", ", ")
def test_a_row_of_too_many_cells(dcr, delimiter):
    status, _, err = dcr("inspect g.csv", g=f"1{delimiter}" * (rows.MAX_CELLS + 1))
    assert status == 1
    assert "line 1: the limit for a row" in err


@pytest.mark.parametrize(
    "text",
    [
        f"%%MatrixMarket matrix coordinate pattern symmetric\n{10**8} {10**8} 3\n2 1\n3 2\n4 3\n",
        f"*Vertices {10**8}\n*Edges\n1 2\n2 3\n3 4\n",
    ],
)
def test_a_size_far_beyond_the_content(dcr, text):
    assert "declares 100,000,000 nodes, but has only" in dcr("inspect g.csv", g=text)[2]


@pytest.mark.parametrize("name", ["Zürich", "北京", "\U0010fffd"])
def test_a_figure_shows_the_labels_and_no_missing_glyph(dcr, monkeypatch, name):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (figures.append(f), save(f, *a, **k)))
    files = {"g": f"u,v\n{name},b\n", "b": f"day,{name},b\nmon,3,0\ntue,1,2\n"}
    status, _, err = dcr(f"{SOLVE} --output x.csv --plot", **files)
    across, down = (
        [t.get_text() for t in a.get_ticklabels()]
        for a in (figures[0].axes[0].xaxis, figures[0].axes[0].yaxis)
    )
    assert (status, down) == (0, ["mon", "tue"])
    assert "Glyph" not in err
    assert across == (["0", "1"] if "no installed font" in err else [name, "b"])
    assert name != "Zürich" or not err
