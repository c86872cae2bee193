"""A network that predicts (λ, μ̃, c) from b, trained with no reference solutions, as a warm start.

`reconstruct` maps the prediction to x, and `envelope_loss`, which is least at the solution, trains
it. The baseline is the same network predicting x itself. On unseen b, each prediction then starts
`solve`, to see whether it saves any work.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from _shared import ARRAY, own_files, parser_for, read_array, report
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

import dcr_lightning as dcr


class Primal(nn.Module):
    """b ↦ x."""

    rate = 0.01  # For each model, the best of 0.001, 0.003 and 0.01.

    def __init__(self, m: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(m, outputs)
        self.deep = nn.Sequential(nn.Linear(m, 256), nn.ReLU(), nn.Linear(256, outputs))

    def forward(self, problem: dcr.Problem, b: Tensor) -> Tensor:
        return self.linear(b.float()) + self.deep(b.float())


class Dual(Primal):
    """b ↦ (λ, μ̃, c) ↦ x."""

    rate = 0.003

    def __init__(self, m: int, graph: dcr.Graph) -> None:
        sizes = [m, graph.num_nodes, graph.num_components]
        super().__init__(m, sum(sizes))
        self.sizes, self.pseudoinverse = sizes, dcr.PseudoinverseLayer.exact(graph)

    def forward(self, problem: dcr.Problem, b: Tensor) -> Tensor:
        lam, mu_raw, c = super().forward(problem, b).split(self.sizes, dim=-1)
        return dcr.reconstruct(problem, self.pseudoinverse, lam, mu_raw, c)


def train(model: Primal, A: Tensor, b: Tensor, graph: dcr.Graph, alpha: float, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, model.rate, total_steps=steps)
    for _ in range(steps):
        batch = b[torch.randint(len(b), (64,))]
        problem = dcr.Problem(A, batch, graph, alpha)
        optimizer.zero_grad()
        dcr.envelope_loss(problem, model(problem, batch)).mean().backward()
        optimizer.step()
        schedule.step()


def make_instances(side: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian A, and noisy measurements of smooth fields on the grid that are half negative."""
    rng, n = np.random.default_rng(seed), side**2
    A = rng.normal(size=(3 * n // 2, n)) / np.sqrt(n)
    fields = gaussian_filter(rng.normal(size=(count, side, side)), (0, 1.5, 1.5)).reshape(count, n)
    return A, fields / fields.std() @ A.T + 0.1 * rng.normal(size=(count, len(A)))


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--design", type=Path, help=f"A ({ARRAY})")
    parser.add_argument("--observations", type=Path, help="a row for each b; a tenth is the test")
    parser.add_argument("--graph", type=Path, help="on the columns 0, 1, … of A; see Graph.read")
    parser.add_argument("--alpha", type=float, default=1.0)
    parser.add_argument("--side", type=int, default=10, help="of the generated grid")
    parser.add_argument("--count", type=int, default=5000, help="the number of generated b")
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args(argv)
    if own_files(parser, args, "design", "observations", "graph"):
        arrays = read_array(args.design), read_array(args.observations)
        graph = dcr.Graph.read(args.graph)
    else:
        arrays = make_instances(args.side, args.count, args.seed)
        graph = dcr.Graph.grid(args.side, args.side)
    A, b = map(torch.from_numpy, arrays)
    test, training = b.tensor_split([max(1, len(b) // 10)])

    torch.manual_seed(args.seed)
    models = {"predicted x": Primal(len(A), A.shape[1]), "predicted (λ, μ̃, c)": Dual(len(A), graph)}
    starts = {"cold start": test.new_zeros(len(test), A.shape[1])}
    for name, model in models.items():
        train(model, A, training, graph, args.alpha, args.steps)
        starts[name] = model(dcr.Problem(A, test, graph, args.alpha), test).detach().clamp(min=0)

    rows, counts = {}, {}
    for name, x0 in starts.items():
        solve = partial(dcr.solve, A, graph=graph, alpha=args.alpha)
        solution, start = solve(test, x0=x0), time.perf_counter()
        alone = [solve(b, x0=x0[i]) for i, b in enumerate(test)]
        counts[name] = np.array([one.iterations for one in alone])
        rows[name] = {
            "iterations": counts[name].mean(),
            "ms each": 1000 * (time.perf_counter() - start) / len(test),
            "iterations in one batch": solution.iterations.double().mean().item(),
        }
        if name in models:
            rows[name]["error of the start"] = float((x0 - solution.x).norm() / solution.x.norm())

    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    ax, ticks = figure.subplots(), np.arange(max(map(max, counts.values())) + 2)
    ax.hist(list(counts.values()), ticks - 0.5, label=list(counts))
    ax.set(xlabel="linear systems that solve needs", ylabel="test instances", xticks=ticks[:-1])
    ax.legend()
    return report(rows, figure, args.figure)


if __name__ == "__main__":
    main()
