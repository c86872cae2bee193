"""A large error of Phase 1 is explained, by what the run did and not by its file's name."""

import json
from pathlib import Path

import pytest

from dcr_lightning._cli.lightning import run

CONFIGS = Path(__file__).parents[2] / "configs"
PAPER = "the paper's setting of only 12 probes"


@pytest.fixture
def remark(tmp_path, capsys):
    def remark(flags):
        small = "--data.n=36 --model.optimizer=newton --model.target=null --trainer.accelerator=cpu"
        run(["validate", *flags.split(), *small.split(), f"--trainer.default_root_dir={tmp_path}"])
        text = json.loads((tmp_path / "validate_report.json").read_text())["phase1"]["remark"]
        assert (text or "Results are in") in capsys.readouterr().out
        return text

    return remark


def test_the_papers_probes_are_named_under_any_file(remark):
    text = remark(f"--config={CONFIGS}/newton.yaml --phase1.probes=gaussian")
    assert PAPER in text
    assert "configs/newton.yaml is accurate" in text


def test_other_settings_are_not_laid_to_the_paper(remark):
    text = remark(f"--config={CONFIGS}/grid2d.yaml --phase1.num_samples=5")
    assert "paper" not in text
    assert "configs/newton.yaml is accurate" in text


@pytest.mark.parametrize("advice", ["newton.yaml", "grid2d.yaml --phase1.method=exact"])
def test_the_advice_ends_the_remark(remark, advice):
    assert remark(f"--config={CONFIGS}/{advice}") is None
