"""What a checkpoint holds beside Lightning's own entries, and how its file is written."""

import io
from os import PathLike
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
import torch
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from dcr_lightning import _storage
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem
from dcr_lightning._problem.design import Dense, Identity, Sparse
from dcr_lightning._problem.quadratic import FIELDS
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._training.instances import sparse_index, sparse_matrices
from dcr_lightning._training.ranks import Ranks

FORMAT = _storage.Format("DualReconstruction checkpoint", 1)
KEY = "dual_reconstruction"

Source = str | PathLike[str] | IO[bytes]

_KINDS = {Identity: "identity", Dense: "dense", Sparse: "sparse"}


class CheckedIO(TorchCheckpointIO):
    """Writes beside the file and renames, and names a file that it cannot read.

    Lightning's own writes to the system's temporary folder, and its move to another file system
    is a copy that a kill can cut short. Remote paths are left to it.

    Rank 0 alone writes, so it alone reads: the other machines need no copy of the file.
    """

    def __init__(self, ranks: Ranks | None = None) -> None:
        super().__init__()
        self.ranks = ranks or Ranks()

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if storage_options is not None or (local := local_path(path)) is None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        return _storage.save(checkpoint, local)

    def load_checkpoint(
        self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None
    ) -> dict[str, Any]:
        if not isinstance(path, str | PathLike):
            file = path
        elif (local := local_path(path)) is None:
            return super().load_checkpoint(str(path), map_location, weights_only is not False)
        else:
            file = local if self.ranks.count == 1 else self._from_rank_0(local)
        if weights_only is False:
            return torch.load(file, map_location, weights_only=False)
        return _storage.load(file, map_location, name_of(path))

    def _from_rank_0(self, path: Path) -> IO[bytes]:
        ranks, file = self.ranks, io.BytesIO()
        data = ranks.each(
            lambda: np.empty(0, np.uint8) if ranks.rank else np.fromfile(path, np.uint8)
        )
        for _, piece in ranks.stream(torch.from_numpy(data), ranks.once(lambda: len(data)), 0):
            file.write(piece.cpu().numpy().data)
        file.seek(0)
        return file


def local_path(path: str | PathLike[str]) -> Path | None:
    """The file that Lightning means, as by "~/a" or "file:///a"; None if it is not a local one."""
    if fsspec.utils.get_protocol(str(path)) not in LocalFileSystem.protocol:
        return None
    return Path(fsspec.core.url_to_fs(str(path))[1])


def name_of(source: Source) -> object:
    return source if isinstance(source, str | PathLike) else getattr(source, "name", "the file")


def read(source: Source, map_location: Any = "cpu") -> dict[str, Any]:
    """The checkpoint in a file, if it is one of ours that this release can read."""
    checkpoint = CheckedIO().load_checkpoint(source, map_location)
    FORMAT.check(checkpoint, name_of(source))
    return checkpoint


def layer_of(checkpoint: dict[str, Any], graph: Graph, source: object) -> PseudoinverseLayer:
    """The checkpoint's Phase 1, if it was made for this graph."""
    layer = PseudoinverseLayer._from_state(checkpoint[KEY]["pseudoinverse"], source)
    layer._require_graph(graph, str(source))
    return layer


def pack(problem: Problem) -> dict[str, Any]:
    """A problem as tensors and plain values. An A that is code, not numbers, is left out."""
    quadratic, graph = problem._quadratic, problem.graph
    design = quadratic.design
    values: dict[str, Any] = {
        name: _compact(tensor) for name, tensor in zip(FIELDS, quadratic.tensors, strict=True)
    }
    if isinstance(design, Sparse):
        values["A_index"] = sparse_index(design)
    return values | {
        "A_kind": _KINDS.get(type(design), "operator"),
        "edge_index": graph.edge_index,
        "num_nodes": graph.num_nodes,
        "names": list(graph._names or ()),
        "dtype": str(problem._dtype).removeprefix("torch."),
    }


def unpack(values: dict[str, Any]) -> Problem:
    if values["A_kind"] == "operator":
        raise ValueError(
            "the checkpoint's A is an operator, which no file can hold; pass the problem, as in "
            "load_from_checkpoint(path, problem=problem)"
        )
    b, n = values["b"], values["num_nodes"]
    graph = Graph.from_edges(
        values["edge_index"], values["edge_weight"], n, names=values["names"] or None
    )
    A = None if values["A_kind"] == "identity" else values["A"]
    if values["A_kind"] == "sparse":
        A = sparse_matrices(values["A_index"], values["A"], (b.shape[-1], n))
    b = b.to(getattr(torch, values["dtype"]))
    return Problem(A, b, graph, values["alpha"][..., 0], values["weights"], values["l1"][..., 0])


def require_same_problem(stored: dict[str, Any], problem: Problem, source: object) -> None:
    """Refuse to take parameters that were fitted to other data."""
    for name, ours in pack(problem).items():
        if isinstance(ours, Tensor) and not same(ours, stored.get(name)):
            raise ValueError(
                f"{source} was fitted to another problem: its {name} differs. Resume with the "
                "data of that run; for new observations, use predict"
            )


def same(ours: Tensor | None, theirs: Tensor | None) -> bool:
    """Whether two tensors agree up to the rounding that another machine or device may bring."""
    if ours is None or theirs is None:
        return ours is theirs
    if ours.shape != theirs.shape or not ours.is_floating_point() or not ours.numel():
        return torch.equal(ours.cpu(), theirs.cpu())
    ours, theirs = ours.cpu(), theirs.cpu()
    eps = max(torch.finfo(tensor.dtype).eps for tensor in (ours, theirs))
    return bool((ours - theirs).abs().max() <= eps**0.75 * ours.abs().max())


def _compact(tensor: Tensor) -> Tensor:
    """Saving a view would save all of the array that it was cut from."""
    return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor
