from importlib import import_module

import numpy as np
import pytest
import torch
from PIL import Image


@pytest.fixture
def depth(examples):
    return import_module("depth")


def test_the_layer_keeps_the_means_of_the_blocks(depth):
    corner = (part[200:216, 300:340] for part in depth.motorcycle())
    photograph, coarse, _ = depth.observed(depth.scene(*corner)[0][None])
    x = depth.Upsampler(depth.layer_for(16, 24), 1.0, 1)(photograph, coarse)
    torch.testing.assert_close(x.view(1, 2, 8, 3, 8).mean((2, 4)), coarse, atol=0.05, rtol=0)


def test_a_network_learns_that_depth_jumps_where_colour_does(run, tmp_path, capsys):
    rng = np.random.default_rng(0)
    tiles = np.ix_(np.arange(48) // 11, np.arange(80) // 13)
    Image.fromarray(rng.integers(256, size=(5, 7, 3), dtype="uint8")[tiles]).save(
        tmp_path / "a.png"
    )
    truth = rng.uniform(100, 500, (5, 7))[tiles]
    truth[5, ::9] = np.nan
    errors = run("depth --patch 24 --steps 50", photograph=tmp_path / "a.png", depth=truth)["MAE"]
    assert errors["learned weights"] < 0.5 * errors["uniform weights"]
    assert errors["weights from colour"] < 0.5 * errors["bicubic"]
    with pytest.raises(SystemExit):
        run("depth", photograph=tmp_path / "a.png", depth=truth.T)
    assert "(48, 80) pixels, and the depth (80, 48)" in capsys.readouterr().err
