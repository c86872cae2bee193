"""Hyperspectral unmixing: abundance maps from a noisy scene, with and without the pixel grid.

    minimise ½‖Y − XEᵀ‖² + (α/2) tr(XᵀLX)  over X ≥ 0 with rows that sum to one

Each method's setting is the one that best predicts held-out bands, which needs no ground truth.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _shared import ARRAY, own_files, parser_for, read_array, report
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

import dcr_lightning as dcr


def make_scene(size: int, snr: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A cube (size, size, 100), four similar spectra (100, 4), and their true abundances."""
    rng = np.random.default_rng(seed)
    E = 0.5 + 0.3 * gaussian_filter(rng.normal(size=(100, 4)), (6, 0))
    fields = gaussian_filter(rng.normal(size=(size, size, 4)), (size / 16, size / 16, 0))
    truth = softmax(4 * fields / fields.std(), axis=-1)
    clean = truth @ E.T
    noise = np.sqrt(np.mean(clean**2)) * 10 ** (-snr / 20)
    return clean + noise * rng.normal(size=clean.shape), E, truth


def abundances(cube: np.ndarray, E: np.ndarray, alpha: float = 0, blur: float = 0) -> np.ndarray:
    """Maps (rows, cols, k). With α = 0 each pixel is on its own; `blur` smooths them afterwards."""
    rows, cols, bands = cube.shape
    graph = dcr.Graph.grid(rows, cols)
    X = dcr.unmix(E, cube.reshape(-1, bands), graph, alpha, sum_to_one=True).x
    return gaussian_filter(X.numpy().reshape(rows, cols, -1), (blur, blur, 0))


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return np.sqrt(np.mean((estimate - truth) ** 2))


def draw(maps: dict[str, np.ndarray]) -> Figure:
    count = next(iter(maps.values())).shape[-1]
    figure = Figure(figsize=(1.9 * len(maps), 1.8 * count), layout="constrained")
    axes = figure.subplots(count, len(maps), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for column, (name, X) in zip(axes.T, maps.items(), strict=True):
        column[0].set_title(name, fontsize=10)
        for material, ax in enumerate(column):
            ax.imshow(X[..., material], vmin=0, vmax=1, cmap="magma", interpolation="nearest")
            axes[material, 0].set_ylabel(f"material {material + 1}")
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--cube", type=Path, help="your scene: (rows, cols, bands), .npy")
    parser.add_argument("--endmembers", type=Path, help=f"its spectra: (bands, k), {ARRAY}")
    parser.add_argument("--size", type=int, default=64, help="the side of the generated scene")
    parser.add_argument("--snr", type=float, default=10, help="its signal-to-noise ratio, in dB")
    args = parser.parse_args(argv)
    if own_files(parser, args, "cube", "endmembers"):
        cube, E, truth = read_array(args.cube), read_array(args.endmembers), None
    else:
        cube, E, truth = make_scene(args.size, args.snr, args.seed)

    held = np.arange(len(E)) % 5 == 2
    contrast = E.var(axis=1).sum()  # α scales with the square of the data's unit.
    candidates = {
        "each pixel alone": [{}],
        "then blurred by {blur}": [{"blur": blur} for blur in (0.5, 0.75, 1, 1.5, 2)],
        "graph, α = {alpha:.2g}": [{"alpha": contrast * 2.0**power} for power in range(-6, 4)],
    }
    maps, rows = {}, {}
    for name, settings in candidates.items():
        fits = (abundances(cube[..., ~held], E[~held], **setting) for setting in settings)
        errors = [rmse(X @ E[held].T, cube[..., held]) for X in fits]
        best = settings[np.argmin(errors)]
        label = name.format(**best)
        maps[label], rows[label] = abundances(cube, E, **best), {"held-out RMSE": min(errors)}
        if truth is not None:
            rows[label]["abundance RMSE"] = rmse(maps[label], truth)
    return report(rows, draw(maps if truth is None else {**maps, "truth": truth}), args.figure)


if __name__ == "__main__":
    main()
