"""`train.py` keeps its inputs, and says how it ended."""

import shutil
import signal

import pytest
import torch

from dcr_lightning._cli import main
from dcr_lightning._training import newton
from tests.training.test_cli import CONFIGS, report, train

OBSERVATIONS, EDGES = CONFIGS / "sample/observations.csv", CONFIGS / "sample/edges.csv"


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("command", "option", "source", "name"),
    [
        ("fit", "data.observations", OBSERVATIONS, "solutions.csv"),
        ("fit", "data.graph", EDGES, "solutions.csv"),
        ("fit", "model.target", OBSERVATIONS, "solutions.csv"),
        ("fit", "phase1.load", EDGES, "last.ckpt"),
        ("fit", "ckpt_path", EDGES, "pseudoinverse.pt"),
        ("fit", "config", CONFIGS / "newton.yaml", "config.yaml"),
        ("predict", "data.observations", OBSERVATIONS, "predictions.csv"),
    ],
)
@pytest.mark.parametrize("linked", [False, True])
def test_an_input_is_never_overwritten(command, option, source, name, linked, tmp_path):
    path = shutil.copy(source, tmp_path / name)
    if linked:
        (path := tmp_path / f"link{source.suffix}").symlink_to(name)
    before = contents(tmp_path)
    with pytest.raises(SystemExit, match=rf"would overwrite its input .* \(--{option}\)"):
        train(command, None if option == "config" else "files", tmp_path, **{option: path})
    assert contents(tmp_path) == before


def test_a_run_goes_on_from_its_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path.parent))
    root = f"~/{tmp_path.name}"
    train("fit", "files", root, model__batch_size=2, trainer__max_steps=1)
    layer = tmp_path / "pseudoinverse.pt"
    written = layer.stat().st_ino
    own = {"config": tmp_path / "config.yaml", "phase1__load": layer, "ckpt_path": "last"}
    train("fit", None, root, **own, trainer__max_steps=2)
    assert report(tmp_path)["instances_converged"] == 4
    assert layer.stat().st_ino == written


def test_a_remote_folder_is_refused():
    with pytest.raises(SystemExit, match="the results need a local folder"):
        train("fit", "files", "memory://runs")


def test_memory_that_runs_out_inside_torch_is_one_line(tmp_path, monkeypatch):
    monkeypatch.setattr(newton, "minimize", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(SystemExit, match="not enough memory"):
        train("fit", "files", tmp_path)


def test_ctrl_c_gives_a_message_and_status_130(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(newton, "minimize", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    job = ["fit", "--config=files", f"--trainer.default_root_dir={tmp_path}"]
    with pytest.raises(SystemExit) as stop:
        main([*job, "--trainer.accelerator=cpu"])
    signal.signal(signal.SIGINT, before)
    assert stop.value.code == 130
    assert capsys.readouterr().err.startswith("interrupted")
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]
