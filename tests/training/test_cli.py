import csv
import json
import tracemalloc
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

import dcr_lightning as dcr
from dcr_lightning._cli.lightning import run
from tests.training.helpers import by_scipy

CONFIGS = Path(__file__).parents[2] / "configs"


def train(command, config, root, /, **options):
    """Run train.py in this process. `data__alpha=1` stands for `--data.alpha=1`."""
    options |= {"trainer__default_root_dir": root, "trainer__accelerator": "cpu"}
    flags = [f"--{key.replace('__', '.')}={value}" for key, value in options.items()]
    run([command, *([f"--config={CONFIGS / config}.yaml"] if config else []), *flags])


def report(root, name="report"):
    return json.loads((root / f"{name}.json").read_text())


def table(path):
    """The header, the first column and the numbers of a CSV file."""
    header, *rows = csv.reader(path.read_text().splitlines())
    values = [[float(cell or "nan") for cell in row[1:]] for row in rows]
    return header, [row[0] for row in rows], np.array(values)


def filled_by_scipy(observations, alpha=1.0):
    header, _, b = table(observations)
    _, *edges = csv.reader((CONFIGS / "sample/edges.csv").read_text().splitlines())
    index = [[header.index(edge[end]) - 1 for edge in edges] for end in (0, 1)]
    graph = dcr.Graph.from_edges(index, [float(edge[2]) for edge in edges])
    return by_scipy(None, b, graph, alpha, 1.0 * ~np.isnan(b))[0].numpy()


@pytest.fixture(scope="module")
def sample_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("sample")
    train("fit", "files", root)
    return root


def test_the_default_run_is_quiet_and_writes_everything(tmp_path, capsys):
    train("fit", "grid2d", tmp_path)
    shown, noise = capsys.readouterr()
    assert noise == ""
    for row in "Time of Phase 1", "Time of cvxpylayers (Phase 2 trains on it)", "Time of Phase 2":
        assert row in shown
    names = "config.yaml convergence.png last.ckpt pseudoinverse.pt report.json solutions.csv"
    assert sorted(path.name for path in tmp_path.iterdir()) == names.split()
    figures = report(tmp_path)
    seconds = figures["seconds"]
    assert figures["converged"]
    assert figures["trained_on_reference"]
    assert figures["metrics"]["relative_objective_gap"] <= 1e-5
    assert seconds["total"] == seconds["phase1"] + seconds["reference"] + seconds["phase2"]
    assert 0 < seconds["phase2_to_accuracy"] < seconds["phase2"]
    assert matplotlib.image.imread(tmp_path / "convergence.png").std() > 0.05
    model = dcr.DualReconstruction.load_from_checkpoint(tmp_path / "last.ckpt")
    written = np.loadtxt(tmp_path / "solutions.csv", delimiter=",", skiprows=1, ndmin=2)
    np.testing.assert_array_equal(written, model.solution().x)


@pytest.mark.parametrize("config", ["er", "newton"])
def test_the_other_configurations_converge(config, tmp_path):
    train("fit", config, tmp_path, data__n=30, model__target="osqp")
    assert report(tmp_path)["metrics"]["relative_objective_gap"] <= 1e-5


def test_print_config_shows_overrides(capsys):
    with pytest.raises(SystemExit) as stop:
        run(["fit", f"--config={CONFIGS}/er.yaml", "--model.lr=0.1", "--print_config"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert (stop.value.code, config["model"]["lr"], config["phase1"]["gamma"]) == (0, 0.1, 0.01)


def test_solutions_keep_the_names_labels_and_order(sample_run):
    given = CONFIGS / "sample/observations.csv"
    header, labels, x = table(sample_run / "solutions.csv")
    assert (header, labels) == table(given)[:2]
    np.testing.assert_allclose(x, filled_by_scipy(given), atol=1e-9)


def test_a_design_matrix_from_a_file(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\nu,v\n")
    (tmp_path / "A.csv").write_text("v,u\n0,1\n")
    (tmp_path / "b.csv").write_text("case,reading\nfirst,2\nsecond,-1\n")
    files = {"data__graph": "edges.csv", "data__design": "A.csv", "data__observations": "b.csv"}
    train("fit", "files", tmp_path, **{key: tmp_path / name for key, name in files.items()})
    header, labels, x = table(tmp_path / "solutions.csv")
    assert (header, labels) == (["case", "v", "u"], ["first", "second"])
    np.testing.assert_allclose(x, [[2, 2], [0, 0]])


def test_a_run_that_misses_says_so_and_can_go_on(tmp_path, capsys):
    options = {"data__n": 20, "model__target": "null", "ckpt_path": "last"}
    train("fit", "er", tmp_path, model__max_updates=10, **options)
    shown, warned = capsys.readouterr()
    assert "MISSED" in shown
    assert warned.startswith("warning: 1 of 1 instances missed the tolerance")
    first = report(tmp_path)
    train("fit", "er", tmp_path, **options)
    assert (first["converged"], report(tmp_path)["converged"]) == (False, True)
    assert report(tmp_path)["seconds"]["phase1"] == first["seconds"]["phase1"]


def test_validate_and_test_score_a_checkpoint(sample_run, tmp_path):
    stored = sample_run / "last.ckpt"
    train(
        "validate", "files", tmp_path, ckpt_path=stored, model__target=sample_run / "solutions.csv"
    )
    train("test", None, tmp_path, ckpt_path=stored, model__target="cvxpylayers")
    assert report(tmp_path, "validate_report")["metrics"]["max_absolute_error"] == 0
    assert 0 < report(tmp_path, "test_report")["metrics"]["max_absolute_error"] < 1e-6


def write_observations(path, rows, label="r"):
    rng = np.random.default_rng(rows)
    lines = [f"{label}{i},,{','.join(map(str, rng.normal(1, 2, 5)))}\n" for i in range(rows)]
    path.write_text("when,mill,ford,harbour,bridge,marsh,spring\n" + "".join(lines))
    return path


@pytest.mark.parametrize(
    ("flag", "name"), [("ckpt_path", "last.ckpt"), ("phase1__load", "pseudoinverse.pt")]
)
def test_predict_uses_a_stored_phase_1(sample_run, flag, name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(dcr.PseudoinverseLayer, "exact", pytest.fail)
    new = write_observations(tmp_path / "new.csv", 7)
    options = {"data__observations": new, "data__predict_batch_size": 3, "data__alpha": 0.5}
    train("predict", "files", tmp_path, **options, **{flag: sample_run / name})
    header, labels, x = table(tmp_path / "predictions.csv")
    assert (header, labels) == table(new)[:2]
    np.testing.assert_allclose(x, filled_by_scipy(new, 0.5), atol=1e-9)
    assert ("predict uses data.alpha = 0.5" in capsys.readouterr().err) == (flag == "ckpt_path")


def test_a_bad_row_stops_predict_and_leaves_the_old_predictions(tmp_path):
    new = write_observations(tmp_path / "new.csv", 3000)
    new.write_text(new.read_text() + "last,1,2,three,4,5,6\n")
    (tmp_path / "predictions.csv").write_text("old")
    with pytest.raises(SystemExit, match=r"error: .*new\.csv.*three"):
        train("predict", "files", tmp_path, data__observations=new, data__predict_batch_size=1000)
    assert {path.name for path in tmp_path.iterdir()} == {"new.csv", "predictions.csv"}
    assert (tmp_path / "predictions.csv").read_text() == "old"


def test_predicts_batches_are_read_one_at_a_time(tmp_path):
    def peak(rows):
        new = write_observations(tmp_path / f"{rows}.csv", rows, label="r" * 1000)
        data = dcr.FileData(CONFIGS / "sample/edges.csv", new, predict_batch_size=500)
        tracemalloc.start()
        try:
            assert sum(len(chunk.labels) for chunk in data.predict_dataloader()) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(9000) < 1.2 * peak(3000)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.size = max(self.size, result.numel())
        return result


def test_a_large_grid_needs_nothing_of_size_n_squared(tmp_path):
    n = 72 * 72
    with LargestTensor() as largest:
        train("fit", "large_grid", tmp_path, data__n=n)
    assert report(tmp_path)["converged"]
    assert largest.size < 100 * n


@pytest.mark.parametrize(
    ("command", "config", "options", "message"),
    [
        ("fit", None, {}, "fit has no data"),
        ("fit", "files", {"data__graph": "absent.csv"}, r"absent\.csv"),
        ("fit", "er", {"phase1__load": "{run}/pseudoinverse.pt"}, "made for another graph"),
        ("predict", "er", {"ckpt_path": "{run}/last.ckpt"}, "last.ckpt was made for another graph"),
        ("fit", "files", {"ckpt_path": "{run}/report.json"}, "report.json is truncated, damaged"),
    ],
)
def test_a_mistake_is_one_line_and_no_file(sample_run, command, config, options, message, tmp_path):
    options = {key: value.format(run=sample_run) for key, value in options.items()}
    with pytest.raises(SystemExit, match=f"error: .*{message}"):
        train(command, config, tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_the_gaps_in_a_day_of_traffic(real_data, tmp_path):
    folder = real_data / "traffic"
    files = {"data__graph": folder / "edges.csv"}
    files["data__observations"] = folder / "speeds_with_gaps.csv"
    train("fit", "files", tmp_path, data__alpha=0.01, model__target="cvxpylayers", **files)
    header, labels, x = table(tmp_path / "solutions.csv")
    *names, gapped = table(folder / "speeds_with_gaps.csv")
    assert [header, labels] == names
    errors = (x - table(folder / "speeds.csv")[2])[np.isnan(gapped)]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(10.026, abs=5e-4)
    figures = report(tmp_path)
    assert figures["instances_converged"] == 288
    assert figures["objective"] == pytest.approx(1.07762251e5, abs=5e-4)
    assert figures["metrics"]["max_absolute_error"] <= 1e-6
