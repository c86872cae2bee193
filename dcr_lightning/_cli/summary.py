"""What ``dcr solve`` keeps of each batch, for its report and its figure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcr_lightning._data.files import Observations
from dcr_lightning._graph import Graph
from dcr_lightning._io.names import cells_of
from dcr_lightning._problem import Solution

_SHOWN_ROWS, _SHOWN_NUMBERS = 500, 2**21


class Summary:
    """Totals over all rows, and the first rows themselves."""

    def __init__(
        self, graph: Graph, alpha: float, time_alpha: float | None, terms: Mapping[str, Any]
    ) -> None:
        self.graph, self.alpha, self.time_alpha = graph, alpha, time_alpha
        self._bounds = {name: terms[name] for name in ("lower", "upper") if name in terms}
        self.bounded = dict.fromkeys(self._bounds, 0)
        self.rows = self.entries = self.observed = self.zeros = 0
        self.objective = self.squares = self.largest = self.kkt_residual = 0.0
        self.unconverged: list[str] = []
        self.shown: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        """For the first rows: x, and b and Ax − b with NaN where b is missing."""
        self.labels: list[str] = []
        """Of those rows, if they have any."""

    def add(self, batch: Observations, solution: Solution) -> None:
        for i in (~solution.converged).nonzero().ravel().tolist():
            label = f" ({_text(batch.labels[i])})" if batch.labels else ""
            self.unconverged.append(f"row {self.rows + i + 1}{label}")
        misfit = solution.lam  # λ = w (Ax − b), and w is 0 or 1.
        self.rows += len(misfit)
        self.entries += misfit.numel()
        self.observed += int(batch.weights.sum())
        self.zeros += int((solution.x == 0).sum())
        for name, bound in self._bounds.items():
            self.bounded[name] += int((solution.x == bound).sum())
        self.objective += solution.objective.sum().item()
        self.squares += misfit.square().sum().item()
        self.largest = max(self.largest, misfit.abs().max().item())
        self.kkt_residual = max(self.kkt_residual, solution.kkt_residual.max().item())
        room = min(_SHOWN_ROWS, 1 + _SHOWN_NUMBERS // max(misfit.shape[1], self.graph.num_nodes))
        for i in range(min(room - len(self.shown), len(misfit))):
            seen = np.where(batch.weights[i].numpy() > 0, 1, np.nan)
            x = solution.x[i].numpy().copy()
            self.shown.append((x, seen * batch.b[i].numpy(), seen * misfit[i].numpy()))
            self.labels += [_text(batch.labels[i])] if batch.labels else []

    def __str__(self) -> str:
        graph, rms = self.graph, math.sqrt(self.squares / max(1, self.observed))
        facts = {
            "graph": describe(graph),
            "observations": f"{self.observed} values, {self.entries - self.observed} missing",
            "alpha": f"{self.alpha:g}",
            **({} if self.time_alpha is None else {"time alpha": f"{self.time_alpha:g}"}),
            "converged": f"{self.rows - len(self.unconverged)} of {self.rows} rows",
            "objective": f"{self.objective:.9g}, summed over the rows",
            "residual Ax - b": f"RMS {rms:.4g}, largest {self.largest:.4g}",
            "KKT residual": f"at most {self.kkt_residual:.1e}",
            "zeros in x": f"{self.zeros} of {self.rows * graph.num_nodes}",
            **{f"at {name} bound": f"{count}" for name, count in self.bounded.items()},
        }
        return "\n".join(f"{name:<17}{fact}" for name, fact in facts.items())


def describe(graph: Graph) -> str:
    components = f"{graph.num_components} component{'s' * (graph.num_components > 1)}"
    return f"{graph.num_nodes} nodes, {graph.num_edges} edges, {components}"


def _text(label: str) -> str:
    return " ".join(cells_of(label))
