from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image


@pytest.fixture
def examples(monkeypatch):
    """The folder of scripts, importable as it is when one of them runs."""
    folder = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(folder)
    return folder


@pytest.fixture
def run(examples, tmp_path, capsys):
    """Run a command and return its table. A keyword is a file option: a path, or an array."""

    def run(command, **files):
        name, *argv = command.split()
        for option, value in files.items():
            if isinstance(value, np.ndarray):
                path = tmp_path / f"{option}.{'csv' if value.ndim == 2 else 'npy'}"
                np.savetxt(path, value, delimiter=",") if value.ndim == 2 else np.save(path, value)
                value = path
            argv += [f"--{option}", str(value)]
        figure = tmp_path / "figures" / f"{name}.png"
        with torch.random.fork_rng(devices=[]):
            table = import_module(name).main([*argv, "--figure", str(figure)])
        printed = capsys.readouterr().out
        assert all(method in printed for method in table.index)
        with Image.open(figure) as image:
            assert np.asarray(image.convert("L")).std() > 10
        return table

    return run
