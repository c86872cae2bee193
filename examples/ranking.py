"""Semi-supervised ranking: score every item from a few preferences "i beats j" and a graph.

    minimise ½ Σ max(0, 1 − (xᵢ − xⱼ))² + (α/2) (xᵀLx + 10⁻⁴‖x‖²)  over x ≥ 0

Since max(0, 1 − t)² is the least (t − s − 1)² over s ≥ 0, this is least squares with a slack s for
each preference, as a node with no edge. The small ridge makes the answer unique: without it, adding
a constant to x changes nothing. A fifth of the known preferences chooses α.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _shared import ARRAY, own_files, parser_for, read_array, report
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LogisticRegression

import dcr_lightning as dcr


def rank(graph: dcr.Graph, pairs: np.ndarray, alpha: float) -> np.ndarray:
    """Scores (n,) from rows of (winner, loser)."""
    n, m = graph.num_nodes, len(pairs)
    items = sparse.eye_array(n, format="csr")
    hinge = [items[pairs[:, 0]] - items[pairs[:, 1]], -sparse.eye_array(m)]
    A = sparse.block_array([hinge, [np.sqrt(1e-4 * alpha) * items, None]])
    b = np.repeat([1.0, 0.0], [m, n])
    with_slacks = dcr.Graph.from_edges(graph.edge_index, graph.edge_weight, num_nodes=n + m)
    return dcr.solve(A, b, with_slacks, alpha).x[:n].numpy()


def linear_scores(points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Logistic regression on the differences of the features."""
    gaps = points[pairs[:, 0]] - points[pairs[:, 1]]
    model = LogisticRegression(fit_intercept=False, max_iter=1000)
    model.fit(np.vstack([gaps, -gaps]), np.repeat([1, 0], len(gaps)))
    return model.decision_function(points)


def accuracy(scores: np.ndarray, pairs: np.ndarray) -> float:
    """The share of pairs in the right order. A tie counts as half."""
    return (1 + np.sign(scores[pairs[:, 0]] - scores[pairs[:, 1]]).mean()) / 2


def make_preferences(dataset: str, items: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and random pairs of them: the larger digit, or the worse progression, wins."""
    points, value = {"digits": load_digits, "diabetes": load_diabetes}[dataset](return_X_y=True)
    points = points[:items]
    pairs = np.random.default_rng(seed).integers(len(points), size=(20_000, 2))
    return points / points.std(), pairs[value[pairs[:, 0]] > value[pairs[:, 1]]]


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--points", type=Path, help=f"a row of features for each item ({ARRAY})")
    parser.add_argument("--preferences", type=Path, help="rows of winner, loser, counted from 0")
    parser.add_argument("--dataset", choices=["digits", "diabetes"], default="digits")
    parser.add_argument("--items", type=int, help="use this many items of the data set")
    parser.add_argument("--known", type=int, default=300, help="the other preferences are the test")
    args = parser.parse_args(argv)
    if own_files(parser, args, "points", "preferences"):
        points, pairs = read_array(args.points), read_array(args.preferences).astype(int)
    else:
        points, pairs = make_preferences(args.dataset, args.items, args.seed)
    pairs = np.random.default_rng(args.seed).permutation(np.unique(pairs, axis=0))
    if not 5 <= args.known < len(pairs):
        parser.error(f"--known must be at least 5 and below the {len(pairs)} distinct preferences")
    known, test = np.split(pairs, [args.known])
    validation, training = np.split(known, [len(known) // 5])

    graph = dcr.Graph.knn(points, 10)
    alpha = max([0.01, 0.1, 1, 10], key=lambda a: accuracy(rank(graph, training, a), validation))
    wins, losses = (np.bincount(side, minlength=len(points)) for side in known.T)
    scores = {
        "wins minus losses": wins - losses,
        "linear in the features": linear_scores(points, known),
        f"graph, α = {alpha:g}": rank(graph, known, alpha),
    }

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for ax, (name, x) in zip(figure.subplots(1, 3), scores.items(), strict=True):
        margins = x[test[:, 0]] - x[test[:, 1]]
        ax.hist(margins, bins=41, range=(-abs(margins).max(), abs(margins).max()))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(title=name, xlabel="winner's score − loser's, on test pairs", yticks=[])
    rows = {name: {"test pairs in order": accuracy(x, test)} for name, x in scores.items()}
    return report(rows, figure, args.figure)


if __name__ == "__main__":
    main()
