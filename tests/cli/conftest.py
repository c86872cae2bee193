import shlex
from pathlib import Path

import pytest

from dcr_lightning._cli import main


@pytest.fixture
def dcr(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder with the given CSV files: (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(command, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        return main(shlex.split(command)), *capsys.readouterr()

    return run
