"""Nonnegative sparse coding over a dictionary D whose atoms are the nodes of a graph.

    minimise ½‖Dx − y‖² + (α/2) xᵀLx + l1 Σx  over x ≥ 0

The graph penalty is quadratic, Σ (xᵢ − xⱼ)². It is not the fused penalty Σ |xᵢ − xⱼ| of
graph-guided lasso: neighbours come out close, not equal. A fifth of each signal's entries is held
out. They choose α and l1 on a third of the signals, and the other signals are scored.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from _shared import ARRAY, own_files, parser_for, read_array, report
from matplotlib.figure import Figure

import dcr_lightning as dcr


def make_codes(side: int, count: int, scattered: bool, rng: np.random.Generator) -> np.ndarray:
    """Codes (count, side²): two round bumps on the grid, or the same values in random places."""
    cells = np.indices((side, side)).reshape(2, -1).T
    centres = rng.uniform(0, side - 1, size=(count, 2, 1, 2))
    codes = (1 - ((cells - centres) ** 2).sum(-1) / 5).clip(min=0).sum(1)
    return rng.permuted(codes, axis=1) if scattered else codes


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def encode(
    D: np.ndarray, signals: np.ndarray, graph: dcr.Graph, alpha: float, l1: float
) -> tuple[np.ndarray, float]:
    """The codes from four fifths of the entries, and their relative error on the other fifth."""
    held = np.arange(len(D)) % 5 == 0
    codes = dcr.solve(D, signals, graph, alpha, weights=~held, l1=l1).x.numpy()
    return codes, relative_error(codes @ D[held].T, signals[:, held])


def draw(codes: dict[str, np.ndarray], shape: tuple[int, int]) -> Figure:
    figure = Figure(figsize=(7.5, 1.7 * len(codes)), layout="constrained")
    top = max(X[:5].max() for X in codes.values())
    for row, (name, X) in zip(figure.subfigures(len(codes)), codes.items(), strict=True):
        row.suptitle(name, fontsize=10)
        for ax, code in zip(row.subplots(1, 5), X, strict=False):
            ax.imshow(code.reshape(shape), vmin=0, vmax=top, cmap="Blues", aspect="auto")
            ax.set(xticks=[], yticks=[])
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--dictionary", type=Path, help=f"a column for each atom ({ARRAY})")
    parser.add_argument("--signals", type=Path, help="a row for each signal")
    parser.add_argument("--graph", type=Path, help="on the atoms 0, 1, …; see Graph.read")
    parser.add_argument("--side", type=int, default=14, help="the generated atoms are side²")
    parser.add_argument("--count", type=int, default=60, help="the number of generated signals")
    parser.add_argument("--scattered", action="store_true", help="generate codes unlike the graph")
    args = parser.parse_args(argv)
    if own_files(parser, args, "dictionary", "signals", "graph"):
        D, signals = read_array(args.dictionary), read_array(args.signals)
        graph, truth, shape = dcr.Graph.read(args.graph), None, (1, -1)
    else:
        rng, shape = np.random.default_rng(args.seed), (args.side, args.side)
        graph, m = dcr.Graph.grid(*shape), 2 * args.side**2 // 5
        D = rng.normal(size=(m, graph.num_nodes)) / np.sqrt(m)
        truth = make_codes(args.side, args.count, args.scattered, rng)
        signals = truth @ D.T + 0.05 * rng.normal(size=(args.count, m))

    validation = np.arange(len(signals)) % 3 == 0
    alphas = np.mean((D**2).sum(0)) * np.array([0.001, 0.01, 0.03, 0.1])
    l1s = np.abs(signals @ D).max() * np.array([0.001, 0.01, 0.03, 0.1])
    rows, codes = {}, {}
    for name, choices in {"nonnegative lasso": [0.0], "graph-guided": alphas}.items():
        alpha, l1 = min(
            product(choices, l1s), key=lambda pair: encode(D, signals[validation], graph, *pair)[1]
        )
        codes[name], error = encode(D, signals[~validation], graph, alpha, l1)
        rows[name] = {"α": alpha, "l1": l1, "atoms used": (codes[name] > 0).sum(1).mean()}
        rows[name]["held-out error"] = error
        if truth is not None:
            rows[name]["code error"] = relative_error(codes[name], truth[~validation])
    if truth is not None:
        codes["truth"] = truth[~validation]
    return report(rows, draw(codes, shape), args.figure)


if __name__ == "__main__":
    main()
