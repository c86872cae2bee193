"""The data modules: where the command line gets its problem from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from lightning.pytorch.utilities import rank_zero_only

from dcr_lightning._data.files import Observations, ProblemFiles
from dcr_lightning._data.synthetic import Family, paper_instance
from dcr_lightning._graph import Graph
from dcr_lightning._graph.edges import Symmetrize
from dcr_lightning._graph.file import Distance
from dcr_lightning._graph.generators import require_count
from dcr_lightning._io import FilePath, Kind, TableWriter
from dcr_lightning._problem import Problem
from dcr_lightning._training import instances
from dcr_lightning._training.batches import Chunk, Spans

_NOISE = 0.05


class ProblemData(lightning.LightningDataModule, ABC):
    """A `problem` to build a `DualReconstruction` on, and its rows in batches for `predict`."""

    def __init__(self, predict_batch_size: int) -> None:
        super().__init__()
        require_count(predict_batch_size, "predict_batch_size")
        self._predict_batch_size = predict_batch_size

    @property
    def problem(self) -> Problem:
        """All the instances."""
        return self._whole.problem

    def train_dataloader(self) -> Any:
        assert self.trainer is not None
        return self.trainer.lightning_module.train_dataloader()

    val_dataloader = test_dataloader = train_dataloader

    def predict_dataloader(self) -> "_Stream":
        return _Stream(self._chunks)

    @cached_property
    def _whole(self) -> Chunk:
        return self._load()

    @abstractmethod
    def _load(self) -> Chunk:
        """All the instances, and their labels."""

    def _chunks(self) -> Iterator[Chunk]:
        for span in Spans(instances.count(self.problem), self._predict_batch_size):
            yield Chunk(instances.select(self.problem, slice(*span)))

    def _writer(self, path: FilePath) -> TableWriter:
        return TableWriter(path, self.problem.graph.names)


class SyntheticData(ProblemData):
    """Random instances: the paper's, with a Gaussian A of 1.5 n rows, or gaps to fill on a grid.

    >>> SyntheticData("er", n=20, instances=3).problem
    Problem(m=30, n=20, batch_shape=(3,))

    Args:
        topology: A jittered grid, or a connected Erdős–Rényi graph.
        n: The number of nodes.
        instances: How many right-hand sides share the graph and A.
        alpha: The weight of the Laplacian term.
        l1: The weight of Σx.
        observed: If given, there is no A, and nothing of size n². Each instance is then this
            fraction of the nodes of a noisy wave on the grid, which is zero over whole regions.
        seed: Of the graph and the data.
        predict_batch_size: The rows that `predict` solves at a time, over all ranks.
    """

    def __init__(
        self,
        topology: Family = "grid2d",
        n: int = 200,
        instances: int = 1,
        *,
        alpha: float = 1.0,
        l1: float = 0.0,
        observed: float | None = None,
        seed: int = 0,
        predict_batch_size: int = 256,
    ) -> None:
        super().__init__(predict_batch_size)
        require_count(n, "n")
        require_count(instances, "instances")
        if observed is not None and not (0 < observed <= 1 and topology == "grid2d"):
            raise ValueError(
                f"observed must be above 0 and at most 1, on the topology 'grid2d'; it is "
                f"{observed}, on {topology!r}"
            )
        self._topology, self._n, self._instances, self._seed = topology, n, instances, seed
        self._alpha, self._l1, self._observed = alpha, l1, observed

    def _load(self) -> Chunk:
        if self._observed is None:
            A, b, graph = paper_instance(self._topology, self._n, self._instances, self._seed)
            return Chunk(Problem(A, b, graph, self._alpha, l1=self._l1))
        waves, seen, graph = _waves(self._n, self._instances, self._observed, self._seed)
        return Chunk(Problem(None, waves, graph, self._alpha, seen, self._l1))


class FileData(ProblemData):
    """A problem in files. Columns are matched to nodes by name.

    Args:
        graph: An edge list, or any other file that `Graph.read` reads.
        observations: A row for each instance, under a header of node names. The first column may
            hold labels, and a blank is a value that was not observed. The table may also be
            transposed, or long: time, node, value.
        design: The matrix A, with a column for each node; by default the identity. The
            observations then have a column for each of its rows.
        alpha: The weight of the Laplacian term.
        l1: The weight of Σx.
        symmetrize: How to merge an edge that is listed with different weights.
        kind: What the graph file holds, if that cannot be told from it.
        graph_header: Whether the graph file starts with a header, if that cannot be told.
        header: The same for the observations.
        design_header: The same for A.
        encoding: Of the text files, if it is not UTF-8.
        decimal: The decimal mark of the text files, if that cannot be told.
        ends: The two columns of the edge list that hold nodes.
        distance: The graph's numbers are lengths d. The weights are 1/d, or "gaussian" ones.
        coordinates: The graph file is a table of points. True, or the columns of coordinates.
        neighbours: How many others each point is joined to: 6, if there is no `radius`.
        radius: How far a point reaches; in kilometres, for longitudes and latitudes.
        missing: Codes that stand for a missing value, such as -999.
        transpose: Whether the observations have a row for each node, if that cannot be told.
        predict_batch_size: The rows that `predict` reads and solves at a time, over all ranks.
    """

    def __init__(
        self,
        graph: str | Path,
        observations: str | Path,
        design: str | Path | None = None,
        *,
        alpha: float = 1.0,
        l1: float = 0.0,
        symmetrize: Symmetrize = None,
        kind: Kind = None,
        graph_header: bool | None = None,
        header: bool | None = None,
        design_header: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        ends: list[str | int] | tuple[str | int, ...] | str | None = None,
        distance: Distance = False,
        coordinates: bool | list[str | int] | tuple[str | int, ...] | str = False,
        neighbours: int | None = None,
        radius: float | None = None,
        missing: float | list[float | str] | tuple[float | str, ...] | str | None = None,
        transpose: bool | None = None,
        predict_batch_size: int = 256,
    ) -> None:
        super().__init__(predict_batch_size)
        self._alpha, self._l1 = alpha, l1
        self._files = ProblemFiles(
            graph,
            observations,
            design,
            symmetrize=symmetrize,
            kind=kind,
            graph_header=graph_header,
            header=header,
            design_header=design_header,
            encoding=encoding,
            decimal=decimal,
            ends=ends,
            distance=distance,
            coordinates=coordinates,
            neighbours=neighbours,
            radius=radius,
            missing=missing,
            transpose=transpose,
        )
        self._unsaid = list(self._files.account)

    def setup(self, stage: str) -> None:
        """Say once how each file was read."""
        while self._unsaid:
            rank_zero_only(print)(f"read {self._unsaid.pop(0)}")

    def _load(self) -> Chunk:
        return self._chunk(self._files.read())

    def _chunks(self) -> Iterator[Chunk]:
        return map(self._chunk, self._files.batches(self._predict_batch_size))

    def _writer(self, path: FilePath) -> TableWriter:
        return self._files.writer(path)

    def _chunk(self, rows: Observations) -> Chunk:
        files = self._files
        weights = None if rows.weights.all() else rows.weights  # Then the rows share a Hessian.
        problem = Problem(files.A, rows.b, files.graph, self._alpha, weights, self._l1)
        return Chunk(problem, rows.labels)


@dataclass
class _Stream:
    """Batches that are made as they are asked for, afresh in each pass."""

    start: Callable[[], Iterator[Chunk]]

    def __iter__(self) -> Iterator[Chunk]:
        return self.start()


def _waves(n: int, count: int, observed: float, seed: int) -> tuple[np.ndarray, np.ndarray, Graph]:
    """Noisy signals (count, n) on the squarest grid, and which of their entries are observed."""
    rows = max(r for r in range(1, math.isqrt(n) + 1) if n % r == 0)
    down, across = np.indices((rows, n // rows)).reshape(2, n) * (4 * np.pi * rows / n)
    rng = np.random.default_rng([seed, 1])
    signals, seen = np.empty((count, n)), np.zeros((count, n))
    for signal, mask in zip(signals, seen, strict=True):
        first, second = rng.uniform(0, 2 * np.pi, 2)
        wave = np.sin(down + first) * np.sin(across + second)
        signal[:] = wave.clip(min=0) + _NOISE * rng.standard_normal(n)
        mask[rng.choice(n, math.ceil(observed * n), replace=False)] = 1
    return signals, seen, Graph.grid(rows, n // rows, jitter=0.2, seed=seed)
