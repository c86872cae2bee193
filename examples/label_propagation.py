"""Label propagation: classify every node of a graph from the first few labels of each class.

    minimise ½ Σ_labelled (xᵢ − [i is in the class])² + (α/2) xᵀLx  over x ≥ 0

The classes are one batch, and a node takes the class of its largest x. Nodes in a component with
no label cannot be reached, so they are counted and not scored. α is not tuned.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _shared import first_of_each, own_files, parser_for, report
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from sklearn.datasets import load_digits

import dcr_lightning as dcr


def propagate(graph: dcr.Graph, nodes: np.ndarray, classes: np.ndarray, alpha: float) -> np.ndarray:
    """The class of every node, from the `classes` 0, 1, … of some `nodes`."""
    indicators = np.zeros((classes.max() + 1, graph.num_nodes))
    indicators[classes, nodes] = 1
    return dcr.solve(None, indicators, graph, alpha, weights=indicators.sum(0)).x.argmax(0).numpy()


def nearest_label(graph: dcr.Graph, nodes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The class of the labelled node that is fewest edges away, or −1 if there is no path."""
    edges = (np.ones(graph.num_edges), graph.edge_index.numpy())
    adjacency = sparse.csr_matrix(edges, shape=(graph.num_nodes, graph.num_nodes))
    hops = dijkstra(adjacency, directed=False, indices=nodes)
    return np.where(np.isfinite(hops.min(0)), classes[hops.argmin(0)], -1)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--graph", type=Path, help="any file that Graph.read takes")
    parser.add_argument("--labels", type=Path, help="a .csv with a header: node name, class")
    parser.add_argument("--samples", type=int, help="use this many of the digits")
    parser.add_argument("--per-class", type=int, nargs="+", default=[1, 2, 5, 10, 20])
    parser.add_argument("--alpha", type=float, default=1.0)
    args = parser.parse_args(argv)
    if own_files(parser, args, "graph", "labels"):
        graph, table = dcr.Graph.read(args.graph), pd.read_csv(args.labels, dtype=str).dropna()
        nodes = pd.Index(graph.names).get_indexer(table.iloc[:, 0])
        if (nodes < 0).any():
            parser.error(f"{args.graph} has no node {table.iloc[nodes.argmin(), 0]!r}")
        classes = pd.factorize(table.iloc[:, 1])[0]
    else:
        points, digits = load_digits(return_X_y=True)
        graph = dcr.Graph.knn(points[: args.samples], 10)
        nodes = np.random.default_rng(args.seed).permutation(graph.num_nodes)
        classes = digits[nodes]

    rows = {}
    for count in args.per_class:
        given = first_of_each(classes, count)
        nearest = nearest_label(graph, nodes[given], classes[given])[nodes]
        propagated = propagate(graph, nodes[given], classes[given], args.alpha)[nodes]
        scored = ~given & (nearest >= 0)
        rows[f"{count} per class"] = {
            "nearest label": (nearest == classes)[scored].mean(),
            "propagation": (propagated == classes)[scored].mean(),
            "scored": scored.sum(),
            "unreachable": (nearest < 0).sum(),
        }

    figure = Figure(figsize=(5, 3.2), layout="constrained")
    ax = figure.subplots()
    for method in ("propagation", "nearest label"):
        ax.plot(args.per_class, [row[method] for row in rows.values()], "o-", label=method)
    ax.set(xlabel="labels per class", ylabel="accuracy on the other nodes", xticks=args.per_class)
    ax.legend()
    return report(rows, figure, args.figure)


if __name__ == "__main__":
    main()
