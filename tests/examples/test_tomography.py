from importlib import import_module

import numpy as np
import pytest
from scipy.optimize import nnls

import dcr_lightning as dcr


@pytest.fixture
def tomography(examples, monkeypatch):
    module = import_module("tomography")
    monkeypatch.setattr(module, "CHOOSING_MOMENTS", 1)
    return module


def test_chords_have_the_lengths_of_geometry(tomography):
    lengths = tomography.chord_lengths(7, cameras=2, fan=3)
    np.testing.assert_allclose(lengths.sum((1, 2)), 2 * np.cos(2 * [-0.9, 0, 0.9]))
    np.testing.assert_allclose(lengths[1, :, 3], 2 / 7, atol=1e-3)


def test_the_inversion_is_nnls_on_the_cells_inside(tomography):
    projections, b, _ = tomography.simulated(9, 2, 0)
    A, options = projections.reshape(36, -1), tomography.methods(9)[tomography.OURS]
    x, alpha = tomography.invert(A, b, options)
    inside, L = options["upper"] > 0, dcr.Graph.grid(9, 9).laplacian().to_dense().numpy()
    expected = nnls(np.vstack([A, alpha**0.5 * L])[:, inside], np.r_[b[1], np.zeros(81)])[0]
    np.testing.assert_allclose(x[1, inside], expected, atol=1e-7)
    assert not x[:, ~inside].any()


def test_a_held_out_signal_has_no_part_in_its_prediction(tomography):
    projections, b, _ = tomography.simulated(7, 1, 0)
    designs, options = 4 * [projections.reshape(36, -1)], tomography.methods(7)[tomography.OURS]
    changed = b + 5 * (np.arange(36) == 17)
    before, after = (tomography.held_out(designs, signals, options)[0] for signals in (b, changed))
    assert after[17] == before[17]
    assert after[18] != before[18]


def test_the_graph_makes_the_image(run, tomography):
    errors = run("tomography --side 9 --moments 3")["image error"]
    assert errors[tomography.OURS] < 0.7 * errors["‖x‖² and pins"]


def test_own_files_with_a_camera_that_reads_high(run, tomography, tmp_path):
    projections, b, _ = tomography.simulated(9, 3, 0)
    np.save(tmp_path / "projections.npy", projections[:24])
    np.save(tmp_path / "signals_data.npy", (b[:, :24] * np.repeat([1, 3], 12)).T)
    (tmp_path / "cameras.csv").write_text("camera\n" + 12 * "top\n" + 12 * "side\n")
    errors = run("tomography", data=tmp_path)["held-out error"]
    assert errors[tomography.OURS] < 0.6 * errors["gains left at 1"]
