"""Stored results become the right tables, and only those reach the manual."""

import pytest

from benchmarks import report, runner
from benchmarks.__main__ import main


def run(seconds, **more):
    return {"status": "accurate", "seconds": seconds, "subset": None, "cap": 300} | more


@pytest.fixture
def folder(tmp_path):
    for name, result in {
        "sensor_gaps/ours": run(0.5),
        "sensor_gaps/piqp-sparse": run(3.0),
        "sensor_gaps/fista": run(1.0),
        "paper-50/ours": run(0.001),
        "paper-50/piqp-dense": run(0.002),
        "paper-50/nnls": run(0.003),
        "growth/volume": {
            "figures": [
                run(1.0, size=1, input_bytes=5, peak_bytes=11e6, idle_bytes=10e6),
                run(12.0, size=10, input_bytes=50, peak_bytes=18e6, idle_bytes=10e6),
            ]
        },
    }.items():
        runner.store(tmp_path / f"{name}.json", result)
    return tmp_path


def test_only_our_own_page_has_targets(folder):
    report.write(folder, [])
    own, users = ((folder / name).read_text("utf-8") for name in ("targets.md", "users.md"))
    assert "| 500 ms | PIQP sparse | 3 s | 6× |  | 8× | **missed** |" in own
    assert "| 1 ms | PIQP dense (fastest) | 2 ms | 2× |  | 1× | met |" in own
    assert "| 500 ms | FISTA† (fastest) | 1 s | 2× |  |\n" in users
    assert "| 1 to 10 | 10× | 12× | 8× | 12 s | 18 MB |" in users
    assert not any(word in users for word in ("Target", "| met", "missed"))
    assert users.index("Sensors with gaps") < users.index("Paper instance")


def test_the_lead_at_other_sizes_comes_from_their_own_results(folder):
    for solver, seconds in ("ours", 4.0), ("piqp-sparse", 60.0):
        runner.store(folder / f"size-10-seed-0/sensor_gaps/{solver}.json", run(seconds))
    report.write(folder, [])
    users = (folder / "users.md").read_text("utf-8")
    assert "| Sensors with gaps | PIQP sparse | not run | 15× | 20× |" in users


def test_publishing_rewrites_the_marked_tables_alone(folder):
    page = folder / "page.md"
    page.write_text("Before.\n\n<!-- real -->\n\n| stale |\n\nBetween.\n", "utf-8")
    with pytest.raises(ValueError, match="<!-- synthetic -->"):
        report.publish(folder, page)
    markers = "".join(
        f"\n<!-- {name} -->\n" for name in ("synthetic", "growth", "method", "solvers")
    )
    page.write_text(page.read_text("utf-8") + markers, "utf-8")
    remarks = report.publish(folder, page)
    text = page.read_text("utf-8")
    assert text.startswith("Before.\n\n<!-- real -->\n\n| Work |")
    assert "| 1 s | 2× |  |\n\nBetween.\n" in text
    assert "stale" not in text
    assert "Rows measured on another source: sensor_gaps, paper-50." in remarks
    report.publish(folder, page)
    assert page.read_text("utf-8") == text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--size", "2", "--only", "paper-50"], "not paper-50"),
        (["--size", "0"], "must be positive"),
        (["--publish"], "holds no results"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(tmp_path, capsys, arguments, cause):
    with pytest.raises(SystemExit):
        main([*arguments, "--output", str(tmp_path)])
    assert cause in capsys.readouterr().err


def test_a_lone_peer_that_is_not_accurate_is_shown_with_no_ratio(folder):
    runner.store(folder / "few-chain/ours.json", run(0.05))
    runner.store(folder / "few-chain/piqp-sparse.json", run(0.1, status="inaccurate"))
    report.write(folder, [])
    own = (folder / "targets.md").read_text("utf-8")
    assert "| 50 ms | PIQP sparse | 100 ms, not accurate |  |  | 1.41× | not judged |" in own
