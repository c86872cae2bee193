"""Clustering by nonnegative self-representation: write each sample y as a mix of the others, D.

    minimise ½‖Dc − y‖² + (α/2) cᵀLc  over c ≥ 0

L joins similar columns of D, so they get similar coefficients. The coefficients are then the
affinities for spectral clustering. The classes only score it, and every α that is tried is shown.
"""

import numpy as np
import pandas as pd
from _shared import add_sample_options, parser_for, read_samples, report
from matplotlib.figure import Figure
from sklearn.cluster import spectral_clustering
from sklearn.metrics import normalized_mutual_info_score
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

import dcr_lightning as dcr


def represent(Y: np.ndarray, alpha: float) -> np.ndarray:
    """C (n, n) with Y ≈ CY.

    Each half of the samples is written in terms of the other half. So no sample can pick itself,
    and a half is one batch that shares its matrix.
    """
    C = np.zeros((len(Y), len(Y)))
    even, odd = slice(0, None, 2), slice(1, None, 2)
    for targets, atoms in ((even, odd), (odd, even)):
        C[targets, atoms] = dcr.solve(Y[atoms].T, Y[targets], dcr.Graph.knn(Y[atoms], 3), alpha).x
    return C


def draw(affinities: dict[str, np.ndarray], classes: np.ndarray) -> Figure:
    order = np.argsort(classes, kind="stable")
    figure = Figure(figsize=(2.1 * len(affinities), 2.6), layout="constrained")
    for ax, (name, W) in zip(figure.subplots(1, len(affinities)), affinities.items(), strict=True):
        ax.imshow(W[order][:, order], aspect="auto", cmap="Greys", vmax=np.quantile(W[W > 0], 0.5))
        ax.set(title=name, xticks=[], yticks=[])
    figure.supxlabel("affinities, with the samples sorted by class", fontsize=10)
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    add_sample_options(parser, samples=500)
    parser.add_argument("--alphas", type=float, nargs="+", default=[0, 0.1, 1, 10])
    args = parser.parse_args(argv)
    points, classes = read_samples(args)
    Y, k = normalize(points), classes.max() + 1

    directed = {"10 nearest neighbours": kneighbors_graph(Y, 10).toarray()}
    directed |= {f"α = {alpha:g}": represent(Y, alpha) for alpha in args.alphas}
    affinities = {name: C + C.T for name, C in directed.items()}
    rows = {}
    for name, W in affinities.items():
        clusters = spectral_clustering(W, n_clusters=k, random_state=args.seed)
        rows[name] = {
            "NMI": normalized_mutual_info_score(classes, clusters),
            "affinity within classes": W[classes[:, None] == classes].sum() / W.sum(),
        }
    return report(rows, draw(affinities, classes), args.figure)


if __name__ == "__main__":
    main()
