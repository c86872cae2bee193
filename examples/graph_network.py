"""`PseudoinverseLayer` as the propagation step of a small graph network that classifies nodes.

    logits = standardise(propagate(MLP(features)))

L† carries each node's output to its whole component in one step. The baselines put nothing, or
rounds of averaging over neighbours, in its place. All share one untuned training recipe.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from _shared import add_sample_options, first_of_each, parser_for, read_samples, report
from matplotlib.figure import Figure
from torch import Tensor, nn

import dcr_lightning as dcr

Propagation = Callable[[Tensor], Tensor]


class GraphNetwork(nn.Module):
    def __init__(self, features: int, classes: int, propagate: Propagation) -> None:
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, classes))
        self.propagate = propagate
        self.standardise = nn.BatchNorm1d(classes, track_running_stats=False)

    def forward(self, points: Tensor) -> Tensor:
        return self.standardise(self.propagate(self.encode(points).T).T)  # Nodes are the last axis.


def averaging(graph: dcr.Graph, rounds: int) -> Propagation:
    """Replace each value by the mean over the node and its neighbours, `rounds` times."""
    L = graph.laplacian().to_dense().float()
    step = torch.eye(len(L)) - L / (1 + L.diagonal())
    matrix = torch.linalg.matrix_power(step, rounds)
    return lambda v: v @ matrix


def train(model: GraphNetwork, points: Tensor, classes: Tensor, given: Tensor, steps: int) -> float:
    """Fit the `given` nodes, and return the accuracy on the others."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(points)[given], classes[given]).backward()
        optimizer.step()
    return (model(points).argmax(1) == classes)[~given].float().mean().item()


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    add_sample_options(parser)
    parser.add_argument("--per-class", type=int, default=2, help="the labels to train on")
    parser.add_argument("--draws", type=int, default=5, help="of the labelled nodes")
    parser.add_argument("--steps", type=int, default=60)
    args = parser.parse_args(argv)
    points, classes = read_samples(args)
    graph = dcr.Graph.knn(points, 10)
    propagations = {
        "no propagation": nn.Identity(),
        "2 rounds of averaging": averaging(graph, 2),
        "16 rounds of averaging": averaging(graph, 16),
        "pseudoinverse": dcr.PseudoinverseLayer.exact(graph).float(),
    }

    torch.manual_seed(args.seed)
    rng, scores = np.random.default_rng(args.seed), {name: [] for name in propagations}
    for _ in range(args.draws):
        order = rng.permutation(len(classes))
        given = first_of_each(classes[order], args.per_class)[order.argsort()]
        task = torch.tensor(points).float(), torch.tensor(classes), torch.tensor(given)
        for name, propagate in propagations.items():
            model = GraphNetwork(points.shape[1], classes.max() + 1, propagate)
            scores[name].append(train(model, *task, args.steps))

    figure = Figure(figsize=(6.5, 2.8), layout="constrained")
    ax = figure.subplots()
    ax.plot(list(scores.values()), list(scores), "o-", linewidth=0.5)
    ax.set(xlabel="accuracy on unlabelled nodes; a line for each draw of the labels")
    rows = {name: {"accuracy": np.mean(s), "deviation": np.std(s)} for name, s in scores.items()}
    return report(rows, figure, args.figure)


if __name__ == "__main__":
    main()
