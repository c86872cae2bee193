"""Few-chord tomography: a plasma's emission in each cell, from a few dozen line integrals.

    minimise ½ ‖Ax − b‖² + (α/2) ‖Lx‖²  over x ≥ 0,    with x = 0 outside the vessel

All moments of the discharge are one batch. Each fourth of the chords is held out in turn, and
predicted from the others. On those alone `select_alpha` chooses α, and any cameras' gains are
fitted. The vessel is the circle that fits in the square of cells.
"""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _shared import parser_for, read_array, report
from matplotlib.figure import Figure
from numpy.linalg import norm
from scipy import sparse
from scipy.optimize import minimize

import dcr_lightning as dcr

FOLDS, NOISE = 4, 0.02
CHOOSING_MOMENTS = 8
OURS = "‖Lx‖² and pins"


def chord_lengths(side: int, cameras: int = 3, fan: int = 12) -> np.ndarray:
    """(chords, side, side): each chord's length in each cell, for fans from the wall of a disc."""
    edges, along = np.linspace(-1, 1, side + 1), (np.arange(4000) + 0.5) / 4000
    images = []
    for place in np.exp(2j * np.pi * (np.arange(cameras) / cameras + 0.25)):
        for angle in np.linspace(-0.9, 0.9, fan):
            chord = -2 * np.cos(angle) * np.exp(1j * angle) * place
            points = place + along * chord
            counts = np.histogram2d(-points.imag, points.real, [edges, edges])[0]
            images.append(counts * abs(chord) / len(along))
    return np.stack(images)


def emission(side: int, moments: int) -> np.ndarray:
    """(moments, side, side): a column that brightens, circles the axis and becomes hollow."""
    centres = (2 * np.arange(side) + 1) / side - 1
    cells, time = centres - 1j * centres[:, None], np.linspace(0, 1, moments)[:, None, None]
    radius = abs(cells - 0.2 * np.exp(2j * np.pi * time))
    profile = np.exp(-((radius / 0.45) ** 2)) - time * np.exp(-((radius / 0.25) ** 2))
    return (1 + 2 * time) * profile * (1 - abs(cells) ** 4).clip(0)


def simulated(side: int, moments: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Projections, signals and the truth. The signals come from cells a third as wide."""
    fine = emission(3 * side, moments)
    clean = np.tensordot(fine, chord_lengths(3 * side), [(1, 2), (1, 2)])
    noise = NOISE * clean.max() * np.random.default_rng(seed).standard_normal(clean.shape)
    truth = fine.reshape(moments, side, 3, side, 3).mean((2, 4))
    return chord_lengths(side), clean + noise, truth


def methods(side: int) -> dict[str, dict]:
    """The keywords of `solve` for each."""
    offsets = np.arange(side) - (side - 1) / 2
    outside = np.hypot(offsets, offsets[:, None]).ravel() > (side - 1) / 2
    pins, grid = np.where(outside, 0, np.inf), dcr.Graph.grid(side, side)
    return {
        "‖x‖² and pins": {"penalty": sparse.eye_array(side**2, format="csr"), "upper": pins},
        "xᵀLx and pins": {"graph": grid, "upper": pins},
        "‖Lx‖², no pins": {"graph": grid, "penalty": "squared"},
        OURS: {"graph": grid, "penalty": "squared", "upper": pins},
    }


def gains(A: np.ndarray, b: np.ndarray, cameras: np.ndarray, options: dict) -> np.ndarray:
    """For each camera, the factor on its rows of A with which one image best fits the mean of b."""

    def factors(logs: np.ndarray) -> np.ndarray:
        return np.exp(np.append(logs, -logs.sum()))  # Only their ratios matter.

    def objective(logs: np.ndarray) -> float:
        scaled, slight = factors(logs)[cameras, None] * A, 1e-2 * np.square(A).sum(0).mean()
        return dcr.solve(scaled, b.mean(0), alpha=slight, **options).objective.log().item()

    if not cameras.any():
        return np.ones(1)
    return factors(minimize(objective, np.zeros(cameras.max()), method="Powell", tol=1e-3).x)


def invert(A: np.ndarray, b: np.ndarray, options: dict) -> tuple[np.ndarray, float]:
    """x for every moment, with the α that suits a few of the brighter ones."""
    brighter = b[b.sum(1) >= b.sum(1).max() / 2]
    few = brighter[:: math.ceil(len(brighter) / CHOOSING_MOMENTS)]
    with warnings.catch_warnings():  # With ‖x‖², a cell that no chord crosses is simply 0.
        warnings.filterwarnings("ignore", "no observation reaches")
        alpha = dcr.select_alpha(A, few, **options).alpha
        return dcr.solve(A, b, alpha=alpha, **options).x.numpy(), alpha


def held_out(designs: list[np.ndarray], b: np.ndarray, options: dict | None) -> np.ndarray:
    """Each signal, predicted without its chord. With no options, from the chords beside it."""
    chords, predicted = np.arange(b.shape[1]), np.empty_like(b)
    for A, kept in zip(designs, folds(len(chords)), strict=True):
        if options is None:
            means = [np.interp(chords, chords[kept], row[kept]) for row in b / A.sum(1)]
            signals = means * A.sum(1)
        else:
            signals = invert(A[kept], b[:, kept], options)[0] @ A.T
        predicted[:, ~kept] = signals[:, ~kept]
    return predicted


def folds(chords: int) -> list[np.ndarray]:
    """Masks of the chords that are kept."""
    return [np.arange(chords) % FOLDS != fold for fold in range(FOLDS)]


def draw(images: dict[str, np.ndarray], b: np.ndarray, predicted: np.ndarray) -> Figure:
    """The brightest moment."""
    moment = b.sum(1).argmax()
    figure = Figure(figsize=(1.9 * len(images), 4.3), layout="constrained")
    axes = figure.subplot_mosaic([list(images), ["chords"] * len(images)])
    for name, x in images.items():
        shown = axes[name].imshow(
            x[moment], "inferno", vmin=0, vmax=1.2 * images[OURS][moment].max()
        )
        axes[name].set_title(name, fontsize=10)
        axes[name].set_axis_off()
    figure.colorbar(shown, ax=axes[name], label="emission", extend="max", shrink=0.8)
    axes["chords"].plot(b[moment], "o", color="black", label="measured")
    axes["chords"].plot(predicted[moment], "x", color="C1", label=f"held out, by {OURS}")
    axes["chords"].set(xlabel="chord", ylabel="signal", ylim=(None, 1.4 * b[moment].max()))
    axes["chords"].legend(ncols=2, loc="upper right", frameon=False)
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with projections.npy (chords, side, side) and signals_data.npy (chords, "
        "moments), as ISTTOK's data set has. If a cameras.csv names each chord's camera in its "
        "first column, under a header, a gain is fitted for each camera",
    )
    parser.add_argument("--side", type=int, default=21, help="of the simulated cells")
    parser.add_argument("--moments", type=int, default=100, help="how many to simulate")
    args = parser.parse_args(argv)
    if args.data is None:
        projections, b, truth = simulated(args.side, args.moments, args.seed)
    else:
        projections, truth = read_array(args.data / "projections.npy"), None
        b = read_array(args.data / "signals_data.npy").T
    side = projections.shape[-1]
    if b.ndim != 2 or projections.shape != (b.shape[1], side, side):
        parser.error(f"projections {projections.shape} do not fit signals {b.T.shape}; see --help")
    given, penalties = projections.reshape(-1, side**2), methods(side)
    cameras = np.zeros(len(given), int)
    if args.data and (args.data / "cameras.csv").exists():
        cameras = pd.factorize(pd.read_csv(args.data / "cameras.csv").iloc[:, 0])[0]
        if len(cameras) != len(given):
            parser.error(f"cameras.csv has {len(cameras)} rows for {len(given)} chords")
    *by_fold, overall = (
        gains(given[kept], b[:, kept], cameras[kept], penalties[OURS])
        for kept in [*folds(len(given)), slice(None)]
    )
    A, *designs = (gain[cameras, None] * given for gain in (overall, *by_fold))
    cases = {"neighbouring chords": (A, designs, None)}
    if cameras.any():
        print("The cameras' gains:", (overall / overall[0]).round(2))
        cases["gains left at 1"] = (given, FOLDS * [given], penalties[OURS])
    cases |= {name: (A, designs, options) for name, options in penalties.items()}

    rows, images, predicted = {}, {}, {}
    for name, (A, designs, options) in cases.items():
        predicted[name] = held_out(designs, b, options)
        rows[name] = {"held-out error": norm(predicted[name] - b) / norm(b)}
        if options is not None:
            x, rows[name]["α"] = invert(A, b, options)
            images[name] = x.reshape(-1, side, side)
            if truth is not None:
                rows[name]["image error"] = norm(images[name] - truth) / norm(truth)
    if truth is not None:
        images["truth"] = truth
    return report(rows, draw(images, b, predicted[OURS]), args.figure)


if __name__ == "__main__":
    main()
