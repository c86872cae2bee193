import subprocess
import sys
from pathlib import Path

import pytest

import dcr_lightning
from dcr_lightning._cli import configs


@pytest.mark.parametrize("command", [[], ["solve"], ["unmix"], ["inspect"], ["reproduce"]])
def test_help_imports_nothing_heavy(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dcr_lightning", *command, "--help"],
        capture_output=True,
        check=True,
        text=True,
        cwd=Path(dcr_lightning.__file__).parents[1],
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith("usage: dcr")
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "scipy", "lightning"}


def test_inspect_reports_what_is_dropped_and_merged(dcr):
    text = "Roads\nfrom,to,weight,note\na,b,2,x\nb,a,2,x\nc,c,1,x\nb,d,0,x\ne,b,3,x\n"
    status, out, _ = dcr("inspect g.csv", g=text)
    assert status == 0
    assert out.splitlines() == [
        "read as     an edge list; header on line 2; ends 'from' and 'to'; weights from 'weight'",
        "nodes       5",
        "edges       2",
        "components  3",
        "largest     3 nodes",
        "isolated    2: c, d",
        "weights     2 to 3",
        "dropped     self-loops (1), edges of weight 0 (1)",
        "merged      repeated or reversed listings (1)",
        "note        skipped line 1, a title: Roads",
        "note        not used: 'note'",
    ]


def test_an_ambiguous_graph_needs_a_flag(dcr):
    status, _, err = dcr("inspect g.csv", g="0,1\n1,0\n")
    assert status == 1
    assert "--kind" in err
    assert "an adjacency matrix" in dcr("inspect g.csv --kind adjacency")[1]


def test_shipped_configs_are_found_by_name(dcr):
    path = configs.shipped()["newton"]
    assert configs.resolved(["fit", "--config=newton", "-c", "configs/newton.yaml", "newton"]) == [
        *("fit", f"--config={path}", "-c", str(path), "newton")
    ]
    Path("newton.yaml").touch()
    assert configs.resolved(["--config", "newton.yaml"]) == ["--config", "newton.yaml"]
    status, _, err = dcr("fit --config nwton")
    assert status == 1
    assert "newton" in err


def test_fit_is_lightning(dcr, capsys):
    with pytest.raises(SystemExit, match="0"):
        dcr("fit --config newton --print_config")
    assert "optimizer: newton" in capsys.readouterr().out
