import csv
import json
import shutil

import pytest
from matplotlib.image import imread

from dcr_lightning._cli import main, reproduce
from dcr_lightning._experiments import plan, row, runs, tables


@pytest.fixture(scope="module", autouse=True)
def small():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reproduce, "_QUICK_SIZES", (50,))
        patch.setattr(runs, "_REPEATS", 1)
        patch.setattr(plan, "FINDINGS", {"log_det": plan.FINDINGS["log_det"]})
        yield


def command(output, *options):
    return main(["reproduce", "--quick", "--output", str(output), *map(str, options)])


@pytest.fixture(scope="module")
def finished(small, tmp_path_factory):
    output = tmp_path_factory.mktemp("results")
    (output / "page.md").write_text("Before\n\n<!-- ablation -->\n\nAfter\n")
    assert command(output, "--page", output / "page.md") == 0
    return output


def test_the_table_holds_the_claimed_accuracies(finished):
    with (finished / "performance.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert [(line["topology"], line["n"]) for line in lines] == [("grid2d", "50"), ("er", "50")]
    for line in lines:
        assert float(line["adam-published.gap"]) < 1e-5
        assert 0 < float(line["adam-published.to_accuracy"]) < float(line["adam-published.seconds"])
        assert float(line["newton-published.error"]) < 1e-8
        assert float(line["reference.error_bound"]) < 1e-12


def test_the_whole_time_includes_phase_one_and_the_target(finished):
    own = plan.Plan(finished, [50], []).rows[0]
    parts = own["phase1-published"]["seconds"] + own["osqp"]["seconds"]
    assert tables.published_total(own) == parts + own["adam-published"]["to_accuracy"]


def test_every_figure_is_drawn_and_the_page_holds_its_table(finished):
    figures = list(finished.glob("*.png"))
    assert len(figures) == 8
    assert all(imread(path).std() > 0.05 for path in figures)
    table = (finished / "ablation.md").read_text(encoding="utf-8")
    assert table.count("\n") == 2 + 8
    expected = f"Before\n\n<!-- ablation -->\n\n{table}\nAfter\n"
    assert (finished / "page.md").read_text(encoding="utf-8") == expected
    assert tables.inserted(expected, {"ablation": "| a |\n"}) == expected.replace(table, "| a |\n")


def test_an_accurate_pseudoinverse_saves_iterations_and_none_changes_x(finished):
    assert (finished / "preconditioner.md").read_text(encoding="utf-8").count("\n") == 2 + 6
    for own in plan.Plan(finished, [50], []).rows:
        cell = own["iterations"]
        assert max(run["error"] for runs in cell.values() for run in runs.values()) < 1e-7
        stiff = {kind: run["iterations"] for kind, run in cell["α = 100"].items()}
        assert 0 < 2 * max(stiff["frame"], stiff["exact"]) < min(stiff["none"], stiff["published"])


def test_an_interrupted_run_measures_only_what_is_missing(finished, tmp_path, monkeypatch, capsys):
    cells = shutil.copytree(finished / "cells", tmp_path / "cells")
    missing = [cells / f"{name}-50-newton-exact.json" for name in ("grid2d", "er")]
    for path in missing:
        path.unlink()
    kept = {path: path.read_bytes() for path in cells.iterdir()}

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setitem(row.METHODS, "newton-exact", interrupt)
        assert command(tmp_path, "--only", "ablation") == 130
    assert set(cells.iterdir()) == set(kept)
    assert command(tmp_path, "--only", "ablation", "--minutes", 0) == 3
    assert "1 measurements remain" in capsys.readouterr().out
    assert command(tmp_path, "--only", "ablation") == 0
    assert all(json.loads(path.read_text())["error"] < 1e-8 for path in missing)
    assert all(path.read_bytes() == content for path, content in kept.items())


def test_bad_input_is_named(tmp_path, capsys):
    (tmp_path / "cells").mkdir()
    (tmp_path / "cells" / "finding-log_det.json").write_text("{")
    for options, message in [
        (["--only", "findings"], "finding-log_det.json is damaged; delete it"),
        (["--page", tmp_path / "absent.md"], "absent.md is not one"),
        (["--minutes", "nan"], "--minutes must be nonnegative"),
    ]:
        assert command(tmp_path, *options) == 1
        assert message in capsys.readouterr().err
