"""Graph-regularized NMF by alternating exact solves, to cluster handwritten digits.

    minimise ½‖Y − XEᵀ‖² + (α/2) tr(XᵀLX)  over E ≥ 0, and X ≥ 0 with rows that sum to one

Without the row sums, shrinking X and growing E would remove the penalty for free. The classes only
score the clusters, and every α that is tried is shown.
"""

import numpy as np
import pandas as pd
from _shared import add_sample_options, parser_for, read_samples, report
from matplotlib.figure import Figure
from sklearn.cluster import KMeans, spectral_clustering
from sklearn.decomposition import NMF
from sklearn.metrics import normalized_mutual_info_score
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import minmax_scale

import dcr_lightning as dcr


def factorize(
    Y: np.ndarray, E: np.ndarray, graph: dcr.Graph, alpha: float, rounds: int
) -> tuple[np.ndarray, list[float]]:
    """X (n, k) from a first E (d, k), and the objective of each round, which cannot rise."""
    no_edges = dcr.Graph.from_edges([[], []], num_nodes=E.shape[1])
    X, objectives = None, []
    for _ in range(rounds):
        solution = dcr.unmix(E, Y, graph, alpha, sum_to_one=True, x0=X)
        X = solution.x
        E = dcr.solve(X, Y.T, no_edges, x0=E).x  # Plain NNLS: an instance for each feature.
        objectives.append(solution.objective.item())
    return X.numpy(), objectives


def draw(factors: dict[str, np.ndarray], curves: dict[str, list], classes: np.ndarray) -> Figure:
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    *panels, progress = figure.subplots(1, len(factors) + 1)
    for ax, (name, X) in zip(panels, factors.items(), strict=True):
        X = minmax_scale(X)[np.argsort(classes, kind="stable")]
        ax.imshow(X, aspect="auto", cmap="Greys", interpolation="nearest")
        ax.set(
            title=name,
            xlabel="factor, scaled to its range",
            ylabel="samples, sorted by class",
            yticks=[],
        )
    for name, curve in curves.items():
        progress.plot(range(1, len(curve) + 1), curve, label=name)
    progress.set(xlabel="round", ylabel="objective", yscale="log")
    progress.legend(fontsize=8)
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    add_sample_options(parser)
    parser.add_argument("--alphas", type=float, nargs="+", default=[0, 1, 10, 100])
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args(argv)
    Y, classes = read_samples(args)
    k = classes.max() + 1
    neighbours = kneighbors_graph(Y, 10)
    graph = dcr.Graph.from_adjacency(neighbours, symmetrize="max")

    kmeans = KMeans(k, n_init=10, random_state=args.seed)
    start = kmeans.fit(Y).cluster_centers_.T
    nmf = NMF(k, max_iter=2000, random_state=args.seed)
    # Its factors have arbitrary scales, which would mislead k-means, so give them unit length.
    factors = {"scikit-learn NMF": nmf.fit_transform(Y) * np.linalg.norm(nmf.components_, axis=1)}
    curves = {}
    for alpha in args.alphas:
        name = f"α = {alpha:g}"
        factors[name], curves[name] = factorize(Y, start, graph, alpha, args.rounds)

    clusters = {
        "k-means": kmeans.labels_,
        "spectral clustering": spectral_clustering(
            neighbours.maximum(neighbours.T), n_clusters=k, random_state=args.seed
        ),
        **{name: kmeans.fit_predict(X) for name, X in factors.items()},
    }
    rows = {name: {"NMI": normalized_mutual_info_score(classes, c)} for name, c in clusters.items()}
    best = max(curves, key=lambda name: rows[name]["NMI"])
    shown = {name: factors[name] for name in ("scikit-learn NMF", best)}
    return report(rows, draw(shown, curves, classes), args.figure)


if __name__ == "__main__":
    main()
